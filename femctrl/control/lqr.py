"""The linear-quadratic regulator of the finite-element linearisation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.control.gains import Gains, left_modes, riccati
from femctrl.control.protocol import Law, required_plant
from femctrl.expressions.function import text_of
from femctrl.fem.element import to_legendre
from femctrl.fem.ends import held_ends
from femctrl.fem.field import Field
from femctrl.linear.design import Design, Linearised, OperatingPoint
from femctrl.linear.meshdesign import design_for
from femctrl.mesh.roots import placed
from femctrl.model.equations import Equations
from femctrl.model.inputs import for_each
from femctrl.model.plant import Plant
from femctrl.model.scope import at_end

_SETTLED, _ACCEPTABLE = 2e-7, 1e-4  # the gain's squared change from one mesh to the next, relative to its own square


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
        For a plant with boundaries and no domain: the ``skfem.Mesh`` on whose refinements the gain is designed.
    """

    def __init__(
        self,
        plant: Plant,
        *,
        input_weight: float | Mapping[str, float] = 1.0,
        assumed_diffusion: float | None = None,
        set_point: float | None = None,
        output: Any = "v",
        guess: Any = None,
        mesh: Any = None,
    ) -> None:
        super().__init__(required_plant(plant), assumed_diffusion)
        names = plant.inputs
        weights = for_each("controller.input_weight", input_weight, names, checks.positive)
        design = design_for(plant, "LQR", OperatingPoint(output, set_point, guess), self.assumed_diffusion, mesh)
        if not plant.is_line:
            self.plant = placed(plant, mesh)
        linear, gains = (_settled_on_line if plant.is_line else _settled_on_mesh)(design, weights)
        self._gains = dict(zip(names, gains, strict=True))
        laws = [steady + each.tree(linear) for steady, each in zip(linear.steady.inputs, gains, strict=True)]
        self.expression = laws[0] if len(names) == 1 else dict(zip(names, laws, strict=True))
        described = dict(zip(names, weights, strict=True)) if isinstance(input_weight, Mapping) else weights[0]
        self.describe("lqr", input_weight=described, **point_keys(output, set_point))

    def gain(self, x: Any, field: str = "u", input: str | None = None) -> Array:
        """The gain from a field to an input, by default the first."""
        gains = self._gains[checks.choice("input", input or next(iter(self._gains)), self._gains)]
        return gains.fields[checks.choice("field", field, gains.fields)](x)


def _settled_on_line(design: Design, weights: list[float]) -> tuple[Linearised, list[Gains]]:
    coarse = _gains(design, design.on(design.ladder[0]), weights)
    for elements in design.ladder[1:]:
        gains = _gains(design, linear := design.on(elements), weights)
        change, size = sum(map(_squared_change, gains, coarse)), sum(each.square for each in gains)
        if change <= _SETTLED * size:
            break
        coarse = gains
    if not change <= _ACCEPTABLE * size:
        raise ValueError("LQR's gain did not converge on the design meshes: the diffusion is too weak")
    return linear, gains


def _settled_on_mesh(design: Design, weights: list[float]) -> tuple[Linearised, list[Gains]]:
    """There the gain is one on the slow modes, so it is judged by the slowest poles that it gives the loop."""
    coarse, change = None, np.inf
    for level in design.ladder:
        rows = _feedback(design, linear := design.on(level), weights)
        poles = np.linalg.eigvals(linear.model.A + linear.model.B @ rows)
        slowest = poles[np.argsort(-poles.real)[:3]]
        if (
            coarse is not None
            and (change := abs(slowest[:, None] - coarse).min(axis=1).max() / abs(slowest).max()) <= _SETTLED**0.5
        ):
            break
        coarse = poles
    if not change <= _ACCEPTABLE**0.5:
        raise ValueError("LQR's gain did not converge on the design meshes; give it a mesh that is finer where needed")
    return linear, [Gains.of(linear, row) for row in rows]


def _squared_change(fine: Gains, coarse: Gains) -> float:
    fields = {name: Field(g.space, g.u - coarse.fields[name](g.space.x)) for name, g in fine.fields.items()}
    return Gains(fields, {name: g - coarse.states[name] for name, g in fine.states.items()}).square


def point_keys(output: Any, set_point: float | None) -> dict[str, Any]:
    return {} if set_point is None else {"output": text_of(output), "set_point": set_point}


def _gains(design: Design, linear: Linearised, weights: list[float]) -> list[Gains]:
    """Those of each input, on a line."""
    return [_smoothed(Gains.of(linear, row), linear) for row in _feedback(design, linear, weights)]


def _feedback(design: Design, linear: Linearised, weights: list[float]) -> Array:
    """From the model's coordinates to each input."""
    left_modes(linear, "LQR")
    model, W = linear.model, design.energy_matrix(linear.steady)
    # An input may be part of u at once. Then it has a share in V, and a product with ξ that is taken out first.
    R = np.diag(weights) + model.direct.T @ W @ model.direct
    cross = np.linalg.solve(R, model.direct.T @ W @ model.basis)
    Q = model.basis.T @ W @ model.basis - cross.T @ R @ cross
    P = riccati(model.A - model.B @ cross, model.B, Q, R, "LQR")
    return -np.linalg.solve(R, model.B.T @ P) - cross


def _smoothed(gains: Gains, linear: Linearised) -> Gains:
    """The true gain is not zero where v sets the value. A multiple of the lift, which ξ cannot see, smooths it."""
    space, held = linear.steady.system.space, held_ends(linear.steady)
    top_mode = to_legendre(space.degree)[:, -1]
    for name, side in held:
        ends = [float(end == side) if (name, end) in held else None for end in (0, 1)]
        gain, lift = gains.fields[name].u, space.solve_mass(np.zeros(space.dofs), ends)
        gain -= (space.gather(gain)[-side] @ top_mode) / (space.gather(lift)[-side] @ top_mode) * lift
    for name, side in _dynamic_ends(linear.steady.system.equations):
        gain, point = (
            gains.fields[name].u,
            space.solve_mass(np.eye(1, space.dofs, side * (space.dofs - 1))[0], (None, None)),
        )
        share = (space.gather(gain)[-side] @ top_mode) / (space.gather(point)[-side] @ top_mode)
        gain -= share * point
        gains.states[at_end(name, side).data] = float(share)
    return gains


def _dynamic_ends(equations: Equations) -> list[tuple[str, int]]:
    """Where an end's equation has the field's rate, the value there is a state, and has a gain of its own."""
    return [
        (field.name, side)
        for field in equations.rated
        for side in (0, 1)
        if any(at_end(field.rate, side).data in tree.names for tree in field.ends[side])
    ]
