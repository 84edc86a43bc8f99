"""The linear-quadratic regulator on a small model, with integrators of the outputs that have set points."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from femctrl.base import checks
from femctrl.base.types import SAME, Array, Entries
from femctrl.control.design import Gains, design_for, left_modes, placed_like, point_keys, riccati
from femctrl.control.objective import is_quadratic
from femctrl.control.protocol import Law, given_keys
from femctrl.expressions.function import Given
from femctrl.expressions.tree import Node, variable
from femctrl.linear.design import Design, Linearised, OperatingPoint, design_needs
from femctrl.linear.model import derivative_at
from femctrl.linear.refinement import Finding
from femctrl.model.base import BasePlant, required_plant
from femctrl.model.parts import Parts, for_each
from femctrl.system.backend import MeshLike
from femctrl.system.system import State

_BETWEEN_MESHES = 5.0  # times the accuracy of designs: the change of the poles at which one stops
_ACCEPTABLE = 1e-2  # and that which it must reach on the last


class LQR(Law):
    """v = ∫ gain(x) u dx, which minimises ∫ (2V + Σ input_weight · v²) dt on the linearised plant.

    Further fields and states have gains too. With a set point, all are measured from their steady values.

    Parameters
    ----------
    input_weight
        One number for all inputs, or a table by name.
    set_point, output
        Regulate about the steady state at which ``output``, by default v itself, has this value.
        With several inputs, a table of as many outputs by name.
    integral_weight
        That of the square of each output's integrated error, so that a constant disturbance leaves no offset.
    cost
        A quadratic of the outputs, in place of 2V. It is taken of their distance from the steady state.
    guess
        The u from which Newton's method seeks that state.
    mesh
        For a plant with no domain: the mesh, as ``simulate`` takes it, on whose refinements the gain is designed.
    about
        A steady state from ``steady``, in place of a set point and a mesh. If its mesh did not adapt, the gain is
        designed on that mesh alone.
    """

    def __init__(
        self,
        plant: BasePlant,
        *,
        input_weight: float | Mapping[str, float] = 1.0,
        assumed_diffusion: float | None = None,
        set_point: float | Mapping[str, float] | None = None,
        integral_weight: float | Mapping[str, float] | None = None,
        cost: Given | None = None,
        output: Given = "v",
        guess: Given | None = None,
        mesh: MeshLike = None,
        about: object = None,
    ) -> None:
        super().__init__(required_plant(plant), assumed_diffusion)
        names = plant.inputs
        point = OperatingPoint.checked(output, set_point, guess, about)
        design = design_for(plant, "LQR", point, diffusion=self.assumed_diffusion, mesh=mesh)
        weights = Weights.of(design, input_weight, integral_weight, cost)
        self.plant = placed_like(plant, design)
        linear, rows, _ = _settled(design, weights)
        gains, of_integrators = _smoothed_gains(design, linear, rows)
        self.parts = Parts("controller", states=weights.states(design))
        self._gains = dict(zip(names, gains, strict=True))
        laws = [steady + each.tree(linear) for steady, each in zip(linear.steady.inputs, gains, strict=True)]
        for name, column in zip(weights.integrators, of_integrators.T.tolist(), strict=True):
            laws = [law + gain * variable(name) for law, gain in zip(laws, column, strict=True)]
        self.expression = laws[0] if len(names) == 1 else dict(zip(names, laws, strict=True))
        own = given_keys(input_weight=input_weight, integral_weight=integral_weight, cost=cost)
        self.describe("lqr", **own, **point_keys(point))

    def gain(self, x: ArrayLike, field: str | None = None, input: str | None = None) -> Array:
        """The gain from a field or a component such as ``"u[0]"`` to an input, by default the first of each."""
        gains = self._gains[checks.choice("input", input or next(iter(self._gains)), self._gains)]
        return gains.fields[checks.choice("field", field or next(iter(gains.fields)), gains.fields)](x)


class Weights(NamedTuple):
    """Those of each input's square, and of each integrated error's. ``cost`` takes the place of 2V."""

    inputs: list[float]
    integrals: list[float]
    cost: Node | None

    @classmethod
    def of(
        cls,
        design: Design,
        inputs: float | Mapping[str, float],
        integrals: float | Mapping[str, float] | None,
        cost: Given | None,
    ) -> "Weights":
        """Return them from a law's arguments."""
        names = [str(output) for output, _ in design.point.targets]
        if integrals is not None and not names:
            raise ValueError("controller.integral_weight needs a set_point, whose error is integrated")
        tree = None if cost is None else design.equations.scalar(cost, "controller.cost")
        if tree is not None and not is_quadratic(tree, design.equations.domain):
            raise ValueError('controller.cost must be a quadratic of the outputs, such as "10*far^2 + near^2"')
        return cls(
            for_each("controller.input_weight", inputs, design.equations.names.inputs, checks.positive),
            [] if integrals is None else for_each("controller.integral_weight", integrals, names, checks.positive),
            tree,
        )

    @property
    def integrators(self) -> list[str]:
        """The names of the law's states that integrate the errors."""
        return [f"error_integral_{k}" for k in range(len(self.integrals))]

    def states(self, design: Design) -> dict[str, Entries]:
        """Return the integrators as a law declares them."""
        tracked = zip(self.integrators, design.point.targets, design.tracked, strict=False)
        return {
            name: {"rate": f"{output} - ({target!r})" if isinstance(output, str) else tree - target, "initial": 0}
            for name, (output, target), tree in tracked
        }


class _Regulator(NamedTuple):
    """The gains on one mesh's model, with a row for each input, and the poles that they give the loop."""

    linear: Linearised
    rows: Array
    poles: Array


def _settled(design: Design, weights: Weights) -> _Regulator:
    """Return the regulator on the first mesh on which its slow poles hardly differ from those on the mesh before."""
    accuracy = _BETWEEN_MESHES * design.backend.defaults.accuracy

    def examine(state: State, before: _Regulator | None) -> Finding[_Regulator]:
        linear = design.linearised(state)
        rows = regulator(design, linear, weights, "LQR")
        A, B = with_integrators(design, linear, weights)
        poles = np.linalg.eigvals(A + B @ rows)
        slowest = poles[np.argsort(-poles.real)[:3]]
        change = abs(slowest[:, None] - before.poles).min(axis=1).max() / abs(slowest).max() if before else np.inf
        return Finding(_Regulator(linear, rows, poles), design_needs(linear), change / accuracy)

    found = design.settled(examine)
    if not found.excess * accuracy <= _ACCEPTABLE:
        raise ValueError(
            "LQR's gain did not converge on the design meshes: the diffusion is too weak, or the first mesh too coarse"
        )
    return found.value


def _smoothed_gains(design: Design, linear: Linearised, rows: Array) -> tuple[list[Gains], Array]:
    """Return each input's gains, and those of the integrators.

    Smoothed ones also read what the inputs set at once, which is divided out.
    """
    order = len(linear.model.A)
    trees = [Gains.of(design, linear, row[:order], is_smoothed=True).tree(linear) for row in rows]
    steady = linear.steady
    own = np.array([[steady._replace(y=steady.y + y).value(tree) for y in linear.model.direct.T] for tree in trees])
    rows = np.linalg.solve(np.eye(len(own)) + own, rows)
    return [Gains.of(design, linear, row[:order], is_smoothed=True) for row in rows], rows[:, order:]


def with_integrators(design: Design, linear: Linearised, weights: Weights) -> tuple[Array, Array]:
    """Return the model's A and B, with the integrators as further states."""
    A, B, *_ = linear.model
    if not weights.integrals:
        return A, B
    C, D = design.readout(linear, dict(zip(weights.integrators, design.tracked, strict=True)))
    return np.pad(np.vstack([A, C]), ((0, 0), (0, len(C)))), np.vstack([B, D])


def _cost_form(design: Design, linear: Linearised, cost: Node | None) -> Array:
    """Return the matrix of the cost, in the model's coordinates and then the inputs."""
    steady = linear.steady
    directions = np.hstack([linear.model.basis, linear.model.direct])
    if cost is None:
        return directions.T @ design.meshes.energy_matrix(steady.system) @ directions
    steps = (abs(steady.y).max() or 1.0) / abs(directions).max(axis=0) / SAME  # a quadratic allows any
    slopes = [derivative_at(steady._replace(y=steady.y + moved), cost) for moved in (steps * directions).T]
    form = (slopes - derivative_at(steady, cost)) / steps[:, None] @ directions
    form = (form + form.T) / 4
    if np.linalg.eigvalsh(form)[0] < -1e-9 * abs(form).max():
        raise ValueError("controller.cost must not fall without bound; write it as a sum of squares")
    return form


def regulator(design: Design, linear: Linearised, weights: Weights, law: str) -> Array:
    """Return the gain that costs least, from the model's coordinates and the integrators to each input."""
    left_modes(linear, law)
    A, B = with_integrators(design, linear, weights)
    form = _cost_form(design, linear, weights.cost)
    order = len(linear.model.A)
    # An input may be part of u at once. Then it has a share in V, and a product with ξ that is taken out first.
    R = np.diag(weights.inputs) + form[order:, order:]
    cross = np.pad(np.linalg.solve(R, form[order:, :order]), ((0, 0), (0, len(A) - order)))
    Q = linalg.block_diag(form[:order, :order], *weights.integrals) - cross.T @ R @ cross
    return -np.linalg.solve(R, B.T @ riccati(A - B @ cross, B, Q, R, law)) - cross
