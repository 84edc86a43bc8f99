"""The error of element quadrature in every coefficient and integrand that is no polynomial, from further rules.

A steep weight, a kink or a table leaves the solution smooth, so the residual indicator does not see it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.assembly.layout import under_rule
from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem
from femctrl.backends.mesh.data import has_cut_cells
from femctrl.base.types import Array
from femctrl.expressions.function import probing
from femctrl.expressions.kinds import is_polynomial_in
from femctrl.expressions.tree import Node, walk
from femctrl.model.domain import BOUNDARY, CELLS, only
from femctrl.model.equations import WeakEquations
from femctrl.model.mesh.boundaries import boundaries_with, part_of

#: The further points of two closed rules. One alone may agree with the usual rule on a step, by chance.
_CLOSED_RULES = (3, 2)
_SMOOTH = 1e-4  # of the allowed error, below which an agreement is no chance
_SAFETY = 2.0


class Integrand(NamedTuple):
    """``key`` is that of the expression in which it stands."""

    key: str
    region: str
    tree: Node


class QuadratureMiss(NamedTuple):
    """``ratios`` has each cell's share of the error, scaled so that the largest is the whole over what is allowed."""

    ratios: Array
    key: str


class QuadratureCheck:
    """For the runs and spectra that start from the mesh of ``system``. Jumps inside its cells have a note instead."""

    def __init__(self, system: MeshSystem) -> None:
        equations = system.equations
        varying = {name for name in equations.scope.pointwise if not name.startswith("@")}
        self._integrands = [
            each
            for each in dict.fromkeys(_integrands(equations))
            if not is_polynomial_in(each.tree, varying) and not has_cut_cells(each.tree, system)
        ]

    def miss(self, state: MeshState, scales: Sequence[float], tolerance: float) -> QuadratureMiss:
        """An integral may be off by the tolerance of its size, and by what the fields' own errors do to it."""
        worst = QuadratureMiss(np.zeros(state.system.space.elements), "")
        if not self._integrands:
            return worst
        disturbed = state._replace(y=state.y.copy())
        for name, scale in zip(state.system.equations.names.fields, scales, strict=False):
            disturbed.y[state.system.layout.slices[name]] += tolerance * scale * (1 + state.abscissae(name)) / 2
        for integrand in self._integrands:
            ratios = _ratios(integrand, state, disturbed, tolerance)
            key = integrand.key if ratios.max() > worst.ratios.max() else worst.key
            worst = QuadratureMiss(np.maximum(ratios, worst.ratios), key)
        return worst


def _ratios(integrand: Integrand, state: MeshState, disturbed: MeshState, tolerance: float) -> Array:
    cells, values = _terms(integrand, state, 0)
    allowed = tolerance * abs(values).sum() + abs(_terms(integrand, disturbed, 0)[1] - values).sum()
    count = state.system.space.elements
    usual = np.bincount(cells, values, count)
    errors = np.zeros(count)
    for closed in _CLOSED_RULES:
        errors = np.maximum(errors, abs(np.bincount(*_terms(integrand, state, closed), count) - usual))
        if errors.sum() <= _SMOOTH * allowed:
            break
    allowed = max(allowed, tolerance * errors.sum())  # the usual rule may have missed all of it
    return _SAFETY * errors * (errors.sum() / (errors.max() * allowed or np.inf))


def _terms(integrand: Integrand, state: MeshState, closed: int) -> tuple[Array, Array]:
    """Return the cell of each point of a rule, and the integrand there times the point's weight."""
    name = under_rule(integrand.region, closed)
    region = state.system.regions[name]
    with probing():
        values = state.system.at(*state.rows)(name, [integrand.tree])[0][0]
    return region.cells, np.where(np.isfinite(values), values, 0.0) * region.weights


def _integrands(equations: WeakEquations) -> Iterator[Integrand]:
    """Yield the coefficients, the data in the equations for a flux, and what stands in an integral."""
    for field in equations.fields:
        for key, tree in field.written.items():
            if tree not in field.boundaries.values():
                yield Integrand(key.name, BOUNDARY if ".boundaries." in key.name else CELLS, tree)
        yield Integrand(f"the mass of {field.name}", CELLS, field.capacity)
        for name in boundaries_with(field, "slope"):
            for data in _largest_parts(field.boundaries[name], {*equations.domain.axes, "t"}):
                yield Integrand(f"{field.key}.boundaries.{name}", BOUNDARY, only(part_of(field.name, name), data))
    for key, tree in equations.written.everything.items():
        integrals = [each.args for each in walk([tree]) if each.op == "integral"]
        yield from (
            Integrand(key.name, region.data, inner) for inner, region in integrals if region.data in (CELLS, BOUNDARY)
        )


def _largest_parts(tree: Node, names: set[str]) -> list[Node]:
    """Return those that depend on these variables alone."""
    return [arg for each in walk([tree]) if not each.names <= names for arg in each.args if arg.names <= names]
