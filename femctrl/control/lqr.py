"""The linear-quadratic regulator of the finite-element linearisation."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.control.design import Gains, design_for, placed_like, point_keys
from femctrl.control.protocol import Law, given_keys
from femctrl.control.regulator import Weights, regulator, with_integrators
from femctrl.expressions.function import Given
from femctrl.expressions.tree import variable
from femctrl.linear.design import Design, Linearised, OperatingPoint, design_needs
from femctrl.linear.refinement import Finding
from femctrl.model.base import BasePlant, required_plant
from femctrl.model.parts import Parts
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
