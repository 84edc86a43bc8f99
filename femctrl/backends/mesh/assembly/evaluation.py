"""Trees evaluated on the regions of a mesh, for many states at once."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.assembly.cells import CellBlock, CellRegion
from femctrl.backends.mesh.assembly.regions import PointRegion, Region, RegionLayout
from femctrl.base.types import Array
from femctrl.expressions.kinds import Product, separated
from femctrl.expressions.program import Program, program, values_of
from femctrl.expressions.tree import ONE, ZERO, Node, leaves, substitute, total, variable
from femctrl.model.domain import BOUNDARY, CELLS
from femctrl.system.field import CANDIDATES, greatest

_MOST_KEPT = 256  # programs, regions and vectors on one mesh; a law may ask for a new tree or point at every call
_MOST_MATRICES = 24

Kept = TypeVar("Kept")
Key = TypeVar("Key")
#: The coefficient of each pair of a test and a trial
Pairs = Mapping[tuple[str, str], Node]


@lru_cache(maxsize=512)
def _compiled(trees: tuple[Node, ...], fixed: frozenset[str]) -> tuple[Program, list[Node], tuple[str, ...]]:
    """The program, the variables and integrals that it takes, and the fixed values that it needs."""
    taken = [leaf for leaf in leaves(trees) if leaf.data not in fixed or leaf.op != "variable"]
    needed = tuple(leaf.data for leaf in leaves(trees) if leaf not in taken)
    renamed = {leaf: variable(f"@{k}") for k, leaf in enumerate(taken)}
    plain = tuple(substitute(tree, renamed) for tree in trees)
    return program(plain, tuple(each.data for each in renamed.values()), needed), taken, needed


class Regions:
    """The regions of one mesh by their names, with the programs, vectors and matrices that do not change on it."""

    def __init__(self, layout: RegionLayout) -> None:
        self.layout = layout
        self._scalars = frozenset(["t", *layout.places, *(f"{name}'" for name in layout.places)])
        self._regions: dict[Hashable, Region] = {}
        self._known: dict[Hashable, Any] = {}
        self._matrices: dict[Hashable, sparse.csr_array] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Regions, (self.layout,)

    def __getitem__(self, name: str) -> Region:
        return self._regions.get(name) or _kept(self._regions, name, lambda: self.layout.region(name), _MOST_KEPT)

    @property
    def cells(self) -> CellRegion:
        return cast(CellRegion, self[CELLS])

    @property
    def boundary(self) -> PointRegion:
        return cast(PointRegion, self[BOUNDARY])

    def remembered(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Return what belongs to this mesh under a key, and make it on first use."""
        return _kept(self._known, key, make, _MOST_KEPT)

    def forget(self) -> None:
        """Free all that can be made again."""
        for known in (self._regions, self._known, self._matrices):
            known.clear()

    def fixed_names(self, region: str | None) -> frozenset[str]:
        return self.remembered(("names", region), lambda: frozenset(self[region].fixed if region else ()))

    def products(self, region: str, tree: Node) -> tuple[Product, ...]:
        """Return a tree there as a sum of products."""
        return separated(tree, self.fixed_names(region), self._scalars)

    def bound(
        self, region: str | None, trees: tuple[Node, ...]
    ) -> tuple[list[Callable[[list[Array]], Sequence[Array]]], list[Node]]:
        """The function that computes these trees on each block, and what it takes. Scalars need no region."""

        def bind() -> tuple[list[Callable[[list[Array]], Sequence[Array]]], list[Node]]:
            compiled, taken, needed = _compiled(trees, self.fixed_names(region))
            fixed: list[Mapping[str, Array]] = [block.fixed for block in self[region].blocks] if region else [{}]
            return [compiled.bind([own[name] for name in needed]) for own in fixed], taken

        return self._known.get((region, trees)) or self.remembered((region, trees), bind)

    def _fixed(self, region: str, trees: Mapping[Key, Node]) -> Iterator[dict[Key, Array]]:
        """Yield the values of trees that do not change, for each block. They are not kept."""
        compiled, _, needed = _compiled(tuple(trees.values()), self.fixed_names(region))
        for block in self[region].blocks:
            with np.errstate(all="ignore"):
                values = compiled.bind([block.fixed[name] for name in needed])([])
            yield {key: np.broadcast_to(each, block.count) for key, each in zip(trees, values, strict=True)}

    def vector(self, region: str, test: str, coefficient: Node) -> Array:
        """Return ∫ coefficient · test, for a coefficient that does not change."""
        return self.remembered(
            (region, test, coefficient), lambda: self[region].tested(self._fixed(region, {test: coefficient}), 1)[0]
        )

    def matrix(self, region: str, pairs: Pairs) -> tuple[float, sparse.csr_array]:
        """Return ∫ coefficient · test · trial as a number times a matrix, which equal forms share."""
        first = next(iter(pairs.values()))
        factor = (first.args[0].value if first.op == "multiply" else first.value) or 1.0
        unit = {pair: tree / factor for pair, tree in pairs.items()}
        key = region, frozenset(unit.items())
        return factor, _kept(
            self._matrices, key, lambda: self[region].matrix(self._fixed(region, unit)), _MOST_MATRICES
        )

    def by_kinds(self, pairs: Pairs) -> list[Pairs]:
        """Return them in groups by their count of slopes, so that a mass matrix is assembled only once."""
        groups: dict[int, dict[tuple[str, str], Node]] = {}
        readings = self.layout.readings
        for pair, tree in pairs.items():
            groups.setdefault(sum(name in readings and readings[name].kind > 0 for name in pair), {})[pair] = tree
        return list(groups.values())

    def without_levels(self, states: Array) -> tuple[Array, Array]:
        """Return states less each field's first value, and those values. Their slopes have less rounding."""
        firsts, spans = self.remembered("levels", self._fields)
        levels = states[:, firsts]
        shifted = states.copy()
        for span, level in zip(spans, levels.T, strict=True):
            shifted[:, span] -= level[:, None]
        return shifted, levels

    def _fields(self) -> tuple[list[int], list[slice]]:
        own = {each.first: each.space.dofs for each in self.layout.readings.values() if each.space}
        return list(own), [slice(first, first + dofs) for first, dofs in own.items()]

    @property
    def field_spans(self) -> list[slice]:
        return self.remembered("levels", self._fields)[1]


def _kept(known: dict[Hashable, Any], key: Hashable, make: Callable[[], Kept], most: int) -> Kept:
    if key not in known:
        made = make()
        if len(known) > most:
            known.clear()
        known[key] = made
    return known[key]


class _CellIntegral:
    """An integral over the cells. Its parts of up to second degree in the fields are vectors and matrices."""

    def __init__(self, regions: Regions, integrand: Node) -> None:
        self._regions = regions
        self._linear = np.zeros(regions.layout.size)
        pairs = {}
        rest = []
        for each in regions.products(CELLS, integrand):
            names = each.readings or ()
            is_plain = each.scalar is ONE and all(name in regions.layout.readings for name in names)
            if is_plain and len(names) == 1:
                self._linear += regions.vector(CELLS, names[0], each.coefficient)
            elif is_plain and len(names) == 2:
                pairs[names[0], names[1]] = each.coefficient
            else:
                rest.append(each.tree)
        self._forms = [(self._has_only_slopes(own), *regions.matrix(CELLS, own)) for own in regions.by_kinds(pairs)]
        self.rest = total(rest)

    def _has_only_slopes(self, pairs: Pairs) -> bool:
        return all(self._regions.layout.readings[name].kind for pair in pairs for name in pair)

    def assembled_part(self, states: Array) -> Array:
        values = states @ self._linear
        for has_only_slopes, factor, matrix in self._forms:
            own = self._regions.without_levels(states)[0] if has_only_slopes else states
            values = values + factor * np.einsum("sn,ns->s", own, matrix @ own.T)
        return values


class Evaluation:
    """Trees at some states, which are rows. Each integral is taken once, as is each reading on a small mesh."""

    def __init__(self, regions: Regions, times: Array, states: Array, rates: Array | None = None) -> None:
        self._regions = regions
        self._times = times
        self._states = states
        self._rates = np.zeros(states.shape) if rates is None else rates
        self._scalars: dict[Node, Array] = {}
        self._read: dict[str | None, dict[Hashable, Array]] = {}

    def __call__(self, region: str | None, trees: Sequence[Node]) -> list[Array]:
        """Each tree with a row for each state, and a column for each point of the region."""
        blocks = list(self.by_block(region, trees))
        if len(blocks) == 1:
            return blocks[0]
        shape = len(self._states), self._regions[region or CELLS].count
        return [
            np.concatenate(parts, axis=1) if parts[0].strides[1] else np.broadcast_to(parts[0][:, :1], shape)
            for parts in zip(*blocks, strict=True)
        ]

    def by_block(self, region: str | None, trees: Sequence[Node]) -> Iterator[list[Array]]:
        """Yield the same for each of the region's blocks."""
        programs, taken = self._regions.bound(region, tuple(trees))
        blocks: Sequence[CellBlock | PointRegion | None] = self._regions[region].blocks if region else [None]
        for block, run in zip(blocks, programs, strict=True):
            known = self._read.setdefault(region, {}) if len(blocks) == 1 else {}
            shape = len(self._states), block.count if block else 1
            found = run([self._value(block, leaf, known) for leaf in taken])
            yield [values if values.shape == shape else np.broadcast_to(values, shape) for values in found]

    def named(self, region: str | None, trees: Mapping[Key, Node]) -> Iterator[dict[Key, Array]]:
        """Yield them for each block, under the keys of their trees."""
        return (dict(zip(trees, values, strict=True)) for values in self.by_block(region, list(trees.values())))

    def _value(self, block: CellBlock | PointRegion | None, leaf: Node, known: dict[Hashable, Any]) -> Array:
        if leaf.op != "variable":
            if leaf not in self._scalars:
                self._scalars[leaf] = self._integral(leaf) if leaf.op == "integral" else self._largest(leaf)
            return self._scalars[leaf]
        if leaf not in known:
            known[leaf] = self._variable(block, leaf.data, known)
        return known[leaf]

    def _integral(self, leaf: Node) -> Array:
        integrand = leaf.args[0]
        region = leaf.args[1].data
        values = np.zeros(len(self._states))
        if region == CELLS:
            split = self._regions.remembered(leaf, lambda: _CellIntegral(self._regions, integrand))
            values = split.assembled_part(self._states)
            integrand = split.rest
        if integrand is not ZERO:
            blocks: Sequence[CellBlock | PointRegion] = self._regions[region].blocks
            for block, (own,) in zip(blocks, self.by_block(region, [integrand]), strict=True):
                values = values + block.integral(own)
        return values[:, None]

    def _largest(self, leaf: Node) -> Array:
        """Search the cells or the facets whose quadrature points have the greatest values, for all states at once."""
        tree, _, *scalars = leaf.args
        layout = self._regions.layout
        shape = layout.shape
        is_on_boundary = str(leaf.data).startswith("@on:")
        rows, cells, facets = self._candidates(leaf, [BOUNDARY] if is_on_boundary else [CELLS, BOUNDARY])
        origins, sides = np.zeros((len(cells), shape.dimension)), np.eye(shape.dimension)[None]
        if is_on_boundary:
            origins, sides = (each[facets] for each in shape.facet_maps)
        names = {each: variable(f"@{k}") for k, each in enumerate(scalars)}
        known = {
            names[each].data: own[rows]
            for each, own in zip(scalars, self(None, scalars) if scalars else [], strict=True)
        }
        plain = substitute(tree, names)

        def at(points: Array) -> Array:
            local = origins[:, None] + points @ sides
            local += 1e-10 * (shape.corners.mean(axis=0) - local)  # a coefficient may jump at a facet
            region = layout.points_in(cells.repeat(points.shape[1]), local.reshape(-1, shape.dimension))
            owners = rows.repeat(points.shape[1])
            read = {
                name: (
                    region.fixed[name] if name in region.fixed else region.read_own(name, self._states, owners)
                ).reshape(len(cells), -1)
                for name in plain.free - known.keys()
            }
            return values_of([plain], read | known)[plain]

        found = np.full(len(self._states), -np.inf)
        np.maximum.at(found, rows, greatest(at, len(cells), sides.shape[1], shape.is_simplex)[0])
        return found[:, None]

    def _candidates(self, leaf: Node, regions: list[str]) -> tuple[Array, Array, Array]:
        """Return the state, the cell and the facet of each place that could hold the greatest value."""
        layout = self._regions.layout
        found = []
        for name in regions:
            region = self._regions[name]
            cells = layout.facets.cells if name == BOUNDARY else np.arange(self._regions.cells.space.elements)
            values = self(name, leaf.args[:1])[0].reshape(len(self._states), len(cells), -1)
            tops = values.max(axis=2)
            if leaf.data:
                tops[:, ~(region.fixed[leaf.data] > 0).reshape(len(cells), -1).any(axis=1)] = -np.inf
            places = np.argpartition(tops, -min(CANDIDATES, len(cells)), axis=1)[:, -CANDIDATES:]
            rows = np.arange(len(tops))[:, None]
            own = tops[rows, places]
            is_out = (own + np.ptp(values[rows, places], axis=2) < own.max(axis=1, keepdims=True)) | (own == -np.inf)
            states, places = np.nonzero(~is_out)[0], places[~is_out]
            found.append([states, cells[places], layout.facets.numbers[places] if len(regions) == 1 else 0 * places])
        return tuple(np.unique(np.hstack(found), axis=1))

    def _variable(
        self, block: CellBlock | PointRegion | None, name: str, known: dict[Hashable, dict[tuple[int, bool], Array]]
    ) -> Array:
        if name == "t":
            return self._times[:, None]
        is_rate = name.endswith("'")
        name = name.removesuffix("'")
        layout = self._regions.layout
        states = self._rates if is_rate else self._states
        if name in layout.places:
            return states[:, layout.places[name], None]
        if block is None or name.partition("@")[0].removesuffix("_n") not in layout.readings:
            raise ValueError(f"{name} belongs to a controller, and has no value without it")
        return block.read(name, states, known.setdefault(is_rate, {}))


def scalar_values(values: Evaluation, trees: Sequence[Node]) -> Array:
    """Return a row for each state, with the value of each tree."""
    return np.concatenate(values(None, trees), axis=1)
