"""The linear-quadratic regulator of the finite-element linearisation."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.control.design import Gains, design_for, placed_like, point_keys, regulator
from femctrl.control.protocol import Law
from femctrl.expressions.function import Given
from femctrl.linear.design import Design, Linearised, OperatingPoint, design_needs
from femctrl.linear.refinement import Finding
from femctrl.model.base import BasePlant, required_plant
from femctrl.model.parts import for_each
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
        set_point: float | None = None,
        output: Given = "v",
        guess: Given | None = None,
        mesh: MeshLike = None,
        about: object = None,
    ) -> None:
        super().__init__(required_plant(plant), assumed_diffusion)
        names = plant.inputs
        weights = for_each("controller.input_weight", input_weight, names, checks.positive)
        point = OperatingPoint.checked(output, set_point, guess, about)
        design = design_for(plant, "LQR", point, diffusion=self.assumed_diffusion, mesh=mesh)
        self.plant = placed_like(plant, design)
        linear, rows, _ = _settled(design, weights)
        gains = _smoothed_gains(design, linear, rows)
        self._gains = dict(zip(names, gains, strict=True))
        laws = [steady + each.tree(linear) for steady, each in zip(linear.steady.inputs, gains, strict=True)]
        self.expression = laws[0] if len(names) == 1 else dict(zip(names, laws, strict=True))
        described = dict(zip(names, weights, strict=True)) if isinstance(input_weight, Mapping) else weights[0]
        self.describe("lqr", input_weight=described, **point_keys(point))

    def gain(self, x: ArrayLike, field: str | None = None, input: str | None = None) -> Array:
        """The gain from a field or a component such as ``"u[0]"`` to an input, by default the first of each."""
        gains = self._gains[checks.choice("input", input or next(iter(self._gains)), self._gains)]
        return gains.fields[checks.choice("field", field or next(iter(gains.fields)), gains.fields)](x)


class _Regulator(NamedTuple):
    """The gains on one mesh's model, with a row for each input, and the poles that they give the loop."""

    linear: Linearised
    rows: Array
    poles: Array


def _settled(design: Design, weights: list[float]) -> _Regulator:
    """Return the regulator on the first mesh on which its slow poles hardly differ from those on the mesh before."""
    accuracy = _BETWEEN_MESHES * design.backend.defaults.accuracy

    def examine(state: State, before: _Regulator | None) -> Finding[_Regulator]:
        linear = design.linearised(state)
        rows = regulator(design, linear, weights, "LQR")
        poles = np.linalg.eigvals(linear.model.A + linear.model.B @ rows)
        slowest = poles[np.argsort(-poles.real)[:3]]
        change = abs(slowest[:, None] - before.poles).min(axis=1).max() / abs(slowest).max() if before else np.inf
        return Finding(_Regulator(linear, rows, poles), design_needs(linear), change / accuracy)

    found = design.settled(examine)
    if not found.excess * accuracy <= _ACCEPTABLE:
        raise ValueError(
            "LQR's gain did not converge on the design meshes: the diffusion is too weak, or the first mesh too coarse"
        )
    return found.value


def _smoothed_gains(design: Design, linear: Linearised, rows: Array) -> list[Gains]:
    """Return each input's gains. Smoothed ones also read what the inputs set at once, which is divided out."""
    trees = [Gains.of(design, linear, row, is_smoothed=True).tree(linear) for row in rows]
    steady = linear.steady
    own = np.array([[steady._replace(y=steady.y + y).value(tree) for y in linear.model.direct.T] for tree in trees])
    return [Gains.of(design, linear, row, is_smoothed=True) for row in np.linalg.solve(np.eye(len(own)) + own, rows)]
