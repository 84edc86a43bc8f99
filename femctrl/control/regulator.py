"""The gain that minimises a quadratic cost on a small model, with integrators of the outputs that have set points."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from femctrl.base import checks
from femctrl.base.types import Array, Entries
from femctrl.control.design import left_modes, riccati
from femctrl.control.optimal.problem import is_quadratic
from femctrl.expressions.function import Given
from femctrl.expressions.tree import Node
from femctrl.linear.design import Design, Linearised
from femctrl.linear.model import derivative_at
from femctrl.model.parts import for_each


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
    steps = (abs(steady.y).max() or 1.0) / abs(directions).max(axis=0)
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
