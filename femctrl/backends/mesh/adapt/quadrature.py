"""The error of element quadrature in every coefficient and integrand that is no polynomial, from a second rule.

A steep weight, a kink or a table leaves the solution smooth, so the residual indicator does not see it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.adapt.data import has_cut_cells
from femctrl.backends.mesh.elements.layout import TWO_RULES
from femctrl.backends.mesh.elements.system import MeshState, MeshSystem
from femctrl.base.arrays import Array
from femctrl.expressions.callables import probing
from femctrl.expressions.kinds import is_polynomial_in
from femctrl.expressions.tree import Node, walk
from femctrl.model.domain.equations import DomainEquations, gives_value, part_of
from femctrl.model.domain.scope import BOUNDARY, CELLS, only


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
        system = state.system
        worst = QuadratureMiss(np.zeros(system.space.elements), "")
        disturbed = state.y.copy()
        for name, scale in zip(system.equations.names.fields, scales, strict=False):
            disturbed[system.layout.slices[name]] += tolerance * scale
        times = np.full(2, state.t)
        at_both = system.at(times, np.array([state.y, disturbed]))
        at_state = system.at(times[:1], state.y[None])
        for key, region, tree in self._integrands:
            usual, closed = (system.regions[name] for name in TWO_RULES[region])
            with probing():
                values, moved = _finite(at_both(TWO_RULES[region][0], [tree])[0]) * usual.weights
                exact = _finite(at_state(TWO_RULES[region][1], [tree])[0][0]) * closed.weights
            count = system.space.elements
            errors = abs(np.bincount(usual.cells, values, count) - np.bincount(closed.cells, exact, count))
            allowed = tolerance * abs(exact).sum() + abs(moved - values).sum()
            ratios = errors * (errors.sum() / (errors.max() * allowed or np.inf))
            worst = QuadratureMiss(
                np.maximum(ratios, worst.ratios), key if ratios.max() > worst.ratios.max() else worst.key
            )
        return worst


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _integrands(equations: DomainEquations) -> Iterator[Integrand]:
    """Yield the coefficients, the data in the equations for a flux, and what stands in an integral."""
    for field in equations.fields:
        inside = {"capacity": [field.capacity], "diffusion": [field.diffusion], "reaction": [field.reaction]}
        for entry, trees in (inside | {"convection": list(field.drift)}).items():
            yield from (Integrand(f"{field.key}.{entry}", CELLS, tree) for tree in trees)
        for name in (name for name in field.boundaries if not gives_value(field, name)):
            for data in _largest_parts(field.boundaries[name], {*equations.domain.axes, "t"}):
                yield Integrand(f"{field.key}.boundaries.{name}", BOUNDARY, only(part_of(field.name, name), data))
    yield from (Integrand("plant.terms", CELLS, tree) for tree in equations.terms)
    for key, tree in equations.written.everything.items():
        integrals = [each.args for each in walk([tree]) if each.op == "integral"]
        yield from (Integrand(key.name, region.data, inner) for inner, region in integrals if region.data in TWO_RULES)


def _largest_parts(tree: Node, names: set[str]) -> list[Node]:
    """Return those that depend on these variables alone."""
    return [arg for each in walk([tree]) if not each.names <= names for arg in each.args if arg.names <= names]
