"""Trees evaluated on the regions of a mesh, for many states at once."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, cast

import numpy as np

from femctrl.backends.mesh.elements.extremes import largest
from femctrl.backends.mesh.elements.regions import CellRegion, PointRegion, Region, RegionLayout
from femctrl.base.arrays import Array
from femctrl.expressions.program import Program, program
from femctrl.expressions.tree import Node, constant, leaves, substitute, variable
from femctrl.model.domain.equations import Term
from femctrl.model.domain.scope import BOUNDARY, CELLS

_MOST_KEPT = 256  # programs and regions on one mesh; a law may ask for a new tree or point at every call


@lru_cache(maxsize=512)
def _compiled(trees: tuple[Node, ...], fixed: tuple[str, ...]) -> tuple[Program, list[Node]]:
    """The program, and the variables and integrals that it takes."""
    taken = [leaf for leaf in leaves(trees) if leaf.data not in fixed]
    renamed = {leaf: variable(f"@{k}") for k, leaf in enumerate(taken)}
    plain = tuple(substitute(tree, renamed) for tree in trees)
    return program(plain, tuple(each.data for each in renamed.values()), fixed), taken


class Regions:
    """The regions of one mesh by their names, and the programs that are bound to their fixed values."""

    def __init__(self, layout: RegionLayout) -> None:
        self.layout = layout
        self._regions: dict[str, Region] = {}
        self._bound: dict[tuple[str | None, tuple[Node, ...]], tuple[Callable[..., Any], list[Node]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Regions, (self.layout,)

    def __getitem__(self, name: str) -> Region:
        if name not in self._regions:
            if len(self._regions) > _MOST_KEPT:
                self._regions.clear()
            self._regions[name] = self.layout.region(name)
        return self._regions[name]

    @property
    def cells(self) -> CellRegion:
        return cast(CellRegion, self[CELLS])

    @property
    def boundary(self) -> PointRegion:
        return cast(PointRegion, self[BOUNDARY])

    def bound(self, region: str | None, trees: tuple[Node, ...]) -> tuple[Callable[..., Any], list[Node]]:
        """The function that computes these trees there, and what it takes. Scalars need no region."""
        if (region, trees) not in self._bound:
            if len(self._bound) > _MOST_KEPT:
                self._bound.clear()
            fixed = self[region].fixed if region else {}
            compiled, taken = _compiled(trees, tuple(fixed))
            self._bound[region, trees] = compiled.bind(list(fixed.values())), taken
        return self._bound[region, trees]


class Evaluation:
    """Trees at some states, which are rows. Each field is read once, and each integral is taken once."""

    def __init__(self, regions: Regions, times: Array, states: Array, rates: Array | None = None) -> None:
        self._regions = regions
        self._times = times
        self._states = states
        self._rates = np.zeros(states.shape) if rates is None else rates
        self._known: dict[tuple[str | None, Node], Array] = {}
        self._shared: dict[tuple[str, bool], dict[tuple[int, bool], Array]] = {}

    def __call__(self, region: str | None, trees: Sequence[Node]) -> list[Array]:
        """Each tree with a row for each state, and a column for each point of the region."""
        run, taken = self._regions.bound(region, tuple(trees))
        shape = len(self._states), len(self._regions[region].weights) if region else 1
        found = run([self._value(region, leaf) for leaf in taken])
        return [values if np.shape(values) == shape else np.broadcast_to(values, shape) for values in found]

    def _value(self, region: str | None, leaf: Node) -> Array:
        key = region if leaf.op == "variable" else None, leaf
        if key not in self._known and leaf.op == "variable":
            self._known[key] = self._variable(region, leaf.data)
        elif key not in self._known:
            self._known[key] = self._integral(leaf) if leaf.op == "integral" else self._largest(leaf)
        return self._known[key]

    def _integral(self, leaf: Node) -> Array:
        integrand = leaf.args[0]
        region = leaf.args[1].data
        return (self(region, [integrand])[0] @ self._regions[region].weights)[:, None]

    def _largest(self, leaf: Node) -> Array:
        tree, _, *scalars = leaf.args
        known = self(None, scalars) if scalars else []
        regions = [BOUNDARY] if str(leaf.data).startswith("@on:") else [CELLS, BOUNDARY]
        ranked = [(self._regions[name], self(name, [tree])[0]) for name in regions]
        found = np.empty((len(self._states), 1))
        for row, y in enumerate(self._states):
            own = substitute(
                tree, {each: constant(values[row, 0]) for each, values in zip(scalars, known, strict=True)}
            )
            found[row] = largest(
                self._regions.layout, own, leaf.data, y, [(each, values[row]) for each, values in ranked]
            )
        return found

    def _variable(self, region: str | None, name: str) -> Array:
        if name == "t":
            return self._times[:, None]
        is_rate = name.endswith("'")
        name = name.removesuffix("'")
        layout = self._regions.layout
        states = self._rates if is_rate else self._states
        if name in layout.places:
            return states[:, layout.places[name], None]
        if region is None or name.partition("@")[0].removesuffix("_n") not in layout.readings:
            raise ValueError(f"{name} belongs to a controller, and has no value without it")
        return self._regions[region].read(name, states, self._shared.setdefault((region, is_rate), {}))


def scalar_values(values: Evaluation, trees: Sequence[Node]) -> Array:
    """Return a row for each state, with the value of each tree."""
    return np.concatenate(values(None, trees), axis=1)


def weak_residual(values: Evaluation, regions: Regions, terms: Iterable[Term], count: int) -> Array:
    """Return the sum of these terms against every test function, with a row for each of so many states."""
    by_region: dict[str, dict[str, Node]] = {}
    for region, test, tree in terms:
        by_region.setdefault(region, {})[test] = tree
    parts = []
    for region, trees in by_region.items():
        loads = dict(zip(trees, values(region, list(trees.values())), strict=True))
        parts.append(regions[region].tested(loads, count))
    return sum(parts[1:], parts[0])
