"""A weak form's residual and Jacobian on one mesh. What is linear is assembled once, and only the rest anew."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.assembly.evaluation import Evaluation, Regions
from femctrl.base.types import Array
from femctrl.expressions.tree import ONE, ZERO, Node
from femctrl.model.jacobian import Derivatives
from femctrl.model.weak import Term
from femctrl.system.pencil import leading_block

Key = TypeVar("Key")


class _Load(NamedTuple):
    """A scalar times a fixed vector."""

    scalar: Node
    vector: Array


class WeakResidual:
    """Some terms against every test function. That is ``jacobian`` y − ``mass`` y′ + the ``varying`` terms."""

    def __init__(self, regions: Regions, terms: Iterable[Term]) -> None:
        self._regions = regions
        self._loads: list[_Load] = []
        self._integrated: dict[str, dict[str, Node]] = {}
        self._forcing: dict[str, dict[str, Node]] = {}
        self._last_forcing: tuple[bytes, Array] | None = None
        linear: dict[bool, dict[str, dict[tuple[str, str], Node]]] = {True: {}, False: {}}
        varying: dict[tuple[str, str], Node] = {}
        for region, test, tree in terms:
            for each in regions.products(region, tree):
                names = each.readings
                if names and len(names) == 1 and each.scalar is ONE and self._is_read(names[0]):
                    pairs = linear[names[0].endswith("'")].setdefault(region, {})
                    pair = test, names[0].removesuffix("'")
                    pairs[pair] = pairs.get(pair, ZERO) + each.coefficient
                    continue
                varying[region, test] = varying.get((region, test), ZERO) + each.tree
                if names == ():
                    self._loads.append(_Load(each.scalar, regions.vector(region, test, each.coefficient)))
                    continue
                is_forcing = each.tree.names <= regions.fixed_names(region) | {"t"}
                trees = (self._forcing if is_forcing else self._integrated).setdefault(region, {})
                trees[test] = trees.get(test, ZERO) + each.tree
        self.varying = tuple(Term(*key, tree) for key, tree in varying.items())
        self.mass = self._sum(linear[True], -1)
        self.jacobian = self._sum(linear[False], 1)
        self._of_levels = np.array([self._of_level(linear[False], span) for span in regions.field_spans])

    def _is_read(self, name: str) -> bool:
        """A name of a controller that is not there is left for the evaluation to refuse."""
        return name.removesuffix("'").partition("@")[0].removesuffix("_n") in self._regions.layout.readings

    def _sum(self, by_region: dict[str, dict[tuple[str, str], Node]], sign: int) -> sparse.csr_array:
        regions = self._regions
        scaled = [regions.matrix(name, own) for name, pairs in by_region.items() for own in regions.by_kinds(pairs)]
        terms = [matrix if sign * factor == 1 else sign * factor * matrix for factor, matrix in scaled]
        return sum(terms[1:], terms[0]) if terms else sparse.csr_array((regions.layout.size,) * 2)

    def _of_level(self, by_region: dict[str, dict[tuple[str, str], Node]], span: slice) -> Array:
        """Return the linear terms at a field that is 1 everywhere, in which its slopes are exactly zero."""
        regions = self._regions
        readings = regions.layout.readings
        found = np.zeros(regions.layout.size)
        for region, pairs in by_region.items():
            for (test, trial), coefficient in pairs.items():
                reading = readings.get(trial.removesuffix("@twin"))
                if reading and reading[:2] == (span.start, 0):
                    found += regions.vector(region, test, coefficient)
        return found

    def __call__(self, values: Evaluation, times: Array, states: Array, rates: Array) -> Array:
        """Return it with a row for each state. ``values`` is the evaluation at those."""
        regions = self._regions
        shifted, levels = regions.without_levels(states)
        residual = np.ascontiguousarray((self.jacobian @ shifted.T - self.mass @ rates.T).T)
        if levels.size:
            residual += levels @ self._of_levels
        scalars = values(None, [load.scalar for load in self._loads]) if self._loads else []
        for scalar, load in zip(scalars, self._loads, strict=True):
            residual += scalar * load.vector
        for region, trees in self._integrated.items():
            residual += regions[region].tested(values.named(region, trees), len(states))
        if self._forcing:
            residual += self._forced(values, times)
        return residual

    def _forced(self, values: Evaluation, times: Array) -> Array:
        """Return the terms that depend on time alone. Newton's method asks for the same times again and again."""
        if self._last_forcing is None or self._last_forcing[0] != times.tobytes():
            parts = [
                self._regions[region].tested(values.named(region, trees), len(times))
                for region, trees in self._forcing.items()
            ]
            self._last_forcing = times.tobytes(), sum(parts[1:], parts[0])
        return self._last_forcing[1]


class PencilBlocks:
    """``size`` is that of the sparse block. One that does not change is the same object each time."""

    def __init__(self, regions: Regions, weak: WeakResidual, size: int) -> None:
        self._regions = regions
        self._size = size
        self._constant = {"mass": leading_block(weak.mass, size), "sparse": leading_block(weak.jacobian, size)}

    def at(
        self, derivatives: Derivatives, values: Evaluation
    ) -> tuple[sparse.csr_array, sparse.csr_array, Array, Array, Array]:
        """Return the first five parts of a ``Pencil``, at the one state of an evaluation."""
        count = len(derivatives.border)
        corner = np.zeros((count, count))
        columns, rows = np.zeros((2, count, self._size))
        blocks = dict(self._constant)
        groups: dict[tuple[str, str | None], dict[tuple[Any, Any], Node]] = defaultdict(dict)
        for entry in derivatives.entries:
            group = groups[entry.kind, entry.region]
            group[entry.row, entry.column] = group.get((entry.row, entry.column), ZERO) + entry.tree
        for (kind, region), trees in groups.items():
            if region is None:
                for place, value in next(_finite(values.named(None, trees))).items():
                    corner[place] = value[0]
            elif kind in blocks:
                matrix = self._regions[region].matrix(_finite(values.named(region, trees)))
                blocks[kind] = blocks[kind] + leading_block(matrix, self._size)
            else:
                for (row, column), tree in trees.items():
                    line, test = (rows[row], column) if kind == "row" else (columns[column], row)
                    line += self._tested(region, test, tree, values)[: self._size]
        return blocks["mass"], blocks["sparse"], columns, rows, corner

    def _tested(self, region: str, test: str, tree: Node, values: Evaluation) -> Array:
        if tree.names <= self._regions.fixed_names(region):
            return self._regions.vector(region, test, tree)
        return self._regions[region].tested(_finite(values.named(region, {test: tree})), 1)[0]


def _finite(blocks: Iterator[Mapping[Key, Array]]) -> Iterator[dict[Key, Array]]:
    """Yield the values at one state. What does not exist, as the slope of √u at 0, is left out."""
    for block in blocks:
        yield {
            key: row if np.isfinite(row).all() else np.nan_to_num(row, posinf=0, neginf=0)
            for key, (row,) in block.items()
        }
