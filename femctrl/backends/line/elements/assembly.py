"""M and the Jacobian on a line: the place of each derivative of the weak form in the band and the border."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from femctrl.backends.line.elements import elimination
from femctrl.backends.line.elements.quadrature import EVERYWHERE, Quadrature
from femctrl.backends.line.elements.space import LineLayout
from femctrl.base.kernels import kernel, largest, summed_at
from femctrl.base.types import Array
from femctrl.expressions.tree import ZERO, Node, apply, node, rate_of, substitute, variable
from femctrl.model.domain import CELLS, ENDS, POINT, over, point_named
from femctrl.model.jacobian import REMOTE, derivatives_of
from femctrl.model.line.equations import LineEquations
from femctrl.model.scalars import Scalars
from femctrl.model.scope import ELEMENT_SIZE, PointSource
from femctrl.model.weak import Term
from femctrl.system.bordered import Border, Bordered
from femctrl.system.pencil import NUDGE, Pencil

#: Where a tree's value goes. The first item is its kind:
#: ("mass" or "band", test field, trial field, table), ("column" or "row", unknown of the border, field, table),
#: ("end", row's name, column's name), ("corner", row, column), ("entry", unknown, row's name) or ("position", unknown).
Slot = tuple[Any, ...]

_RANKS = {"mass": 0, "band": 0, "column": 1, "row": 1, "end": 2, "corner": 2, "entry": 2, "position": 3}
_TABLES = "value_value", "value_slope", "slope_value", "slope_slope", "test_values", "test_slopes"


class Matrices(NamedTuple):
    """A band holds entry (i, j) at [j, half-width + i − j]."""

    mass: Array
    jacobian: Array
    border: Border | None


class Plan:
    """``border`` lists its unknowns. The first ``own`` are entries of y, and the first ``states`` have mass.

    The trees of element matrices come first, then those of element vectors, single numbers, and positions.
    """

    def __init__(self, entries: Sequence[tuple[Slot, Node]], border: tuple[Node, ...], own: int, states: int) -> None:
        slots, self.trees = zip(*sorted(entries, key=lambda entry: _RANKS[entry[0][0]]), strict=True)
        matrices, vectors, self.numbers, self.positions = ([s for s in slots if _RANKS[s[0]] == k] for k in range(4))
        self.matrices, self.vectors = (list(dict.fromkeys(s[:3] for s in each)) for each in (matrices, vectors))
        places = [*(self.matrices.index(s[:3]) for s in matrices), *(self.vectors.index(s[:3]) for s in vectors)]
        #: For each tree that varies along the domain: its table, and which matrix or vector it is added to
        self.sums = np.array([[_TABLES.index(s[3]) for s in (*matrices, *vectors)], places]).T.copy()
        self.border = border
        self.own = own
        self.mass = (np.arange(len(border)) < states) * 1.0
        self.picked = [(k, each.data) for k, each in enumerate(border) if k >= own and each.op == "variable"]


def assemble(plan: Plan, quadrature: Quadrature, t: float, y: Array, rate: Array) -> Matrices:
    layout = quadrature.layout
    tables = quadrature.tables
    count = len(plan.border)
    wide, narrow = quadrature.stacked(plan.trees, len(plan.sums), t, y, rate)
    if (targets := layout.targets.get(plan)) is None:
        if len(layout.targets) > 8:
            layout.targets.clear()
        targets = layout.targets[plan] = _targets(plan, layout)
    band = layout.size * (2 * layout.half_width + 1)
    sizes = len(plan.matrices), len(plan.vectors), len(plan.numbers), 2 * band + count * (2 * layout.size + count)
    flat = _summed(wide, narrow, plan.sums, (tables.products, tables.stacked), targets, sizes)
    mass = flat[:band].reshape(layout.size, -1)
    jacobian = flat[band : 2 * band].reshape(layout.size, -1)
    jacobian[layout.first_scalar :, layout.half_width] = -1
    if not count:
        return Matrices(mass, jacobian, None)
    lines = flat[2 * band : -count * count].reshape(2 * count, -1)
    corner = flat[-count * count :].reshape(count, -1)
    for (_, k), position in zip(plan.positions, narrow[len(plan.numbers) :].tolist(), strict=True):
        name, order = plan.border[k].data
        places, weights = quadrature.stencil(name, order, position)
        lines[count + k, places] = weights
    for k, name in plan.picked:
        lines[count + k, layout.places[name]] = 1
    return Matrices(
        mass, jacobian, Border(layout.first_scalar, plan.own, lines[:count], lines[count:], corner, plan.mass)
    )


def _targets(plan: Plan, layout: LineLayout) -> Array:
    """The place of each entry in one long row that holds M, the band, the columns, the rows and the corner."""
    band = layout.size * (2 * layout.half_width + 1)
    size = layout.size
    count = len(plan.border)
    index = layout.index
    first = {"mass": 0, "band": band, "column": 2 * band, "row": 2 * band + count * size}
    targets = [first[kind] + layout.in_band(index[f, :, :, None], index[g, :, None]) for kind, f, g in plan.matrices]
    targets += [first[kind] + k * size + index[f] for kind, k, f in plan.vectors]
    for kind, a, b in plan.numbers:
        if kind == "end":
            targets.append(band + layout.in_band(layout.places[a], layout.places[b]))
        elif kind == "entry":
            targets.append(first["column"] + a * size + layout.places[b])
        else:
            targets.append(first["row"] + count * size + a * count + b)
    return np.concatenate(targets, axis=None)


@kernel
def _summed(
    wide: Array, narrow: Array, sums: Array, tables: tuple[Array, Array], targets: Array, sizes: tuple[int, ...]
) -> Array:
    if not np.isfinite(largest(wide) + narrow.sum()):  # what does not exist, as the slope of √u at 0, is left out
        wide = np.where(np.isfinite(wide), wide, 0.0)
        narrow = np.where(np.isfinite(narrow), narrow, 0.0)
    products, shapes = tables
    width, points = shapes.shape[1:]
    elements = wide.shape[1] // points
    entries = np.zeros(len(targets))
    split = sizes[0] * elements * width * width
    matrices = entries[:split].reshape(sizes[0], elements, width * width)
    vectors = entries[split : len(entries) - sizes[2]].reshape(sizes[1], elements, width)
    for k in range(len(sums)):
        values = wide[k].reshape(elements, points)
        table = sums[k, 0]
        block = matrices[sums[k, 1]] if table < 4 else vectors[sums[k, 1]]
        block += values.dot(products[table]) if table < 4 else values.dot(shapes[table - 2].T)
    entries[len(entries) - sizes[2] :] = narrow[: sizes[2]]
    return summed_at(targets, entries, sizes[3])


def factorised(matrices: Matrices, shifts: Array) -> Bordered:
    """Return the factors of λ M − J for each shift."""
    mass, jacobian, border = matrices
    factors = Bordered.of(elimination.factorised(mass, jacobian, shifts), border, shifts)
    if factors.responses.size and np.isnan(factors.responses[0, -1, 0]):  # the band alone may be singular
        nudged = jacobian.copy()
        nudged[:, jacobian.shape[1] // 2] *= 1 + NUDGE
        return Bordered.of(elimination.factorised(mass, nudged, shifts), border, shifts)
    return factors


def as_pencil(matrices: Matrices) -> Pencil:
    """Return the same as sparse blocks. The border must have all of the scalars."""
    border = matrices.border
    assert border is not None
    first = border.first
    size, width = matrices.mass.shape
    offsets = width // 2 - np.arange(width)
    mass, jacobian = (
        sparse.dia_array((band.T, offsets), (size, size)).tocsr()[:first, :first] for band in matrices[:2]
    )
    corner = border.corner.copy()
    corner[:, : border.own] += border.rows[:, first:]
    lines = border.columns[:, :first], border.rows[:, :first]
    return Pencil(mass, jacobian, *lines, corner, border.own, int(border.mass.sum()), np.arange(first))


class Dynamics(NamedTuple):
    """One term for each test of the ``fields``: their values and slopes in the cells, and their rows at the ends."""

    fields: tuple[str, ...]
    terms: tuple[Term, ...]
    scalars: Scalars

    @property
    def trees(self) -> dict[str, Node]:
        """Each term's tree, by its test."""
        return defaultdict(lambda: ZERO, {term.test: term.tree for term in self.terms})

    def end_equations(self, side: int) -> list[Node]:
        return [self.trees[f"{name}_x@{side}"] for name in self.fields]


@lru_cache(maxsize=64)
def dynamics_of(equations: LineEquations, is_viscous: bool) -> Dynamics:
    """Sum the terms by their tests, with or without a shock's viscosity.

    A source at a point becomes a jump of the flux. A slope at an end that has no equation is unused, and set to zero.
    """
    viscous = [term for field in equations.solved for term in field.weighted(field.viscosity) if is_viscous]
    sums: dict[tuple[str, str], Node] = defaultdict(lambda: ZERO)
    for region, test, tree in (*equations.terms, *viscous):
        if region.startswith(POINT):
            sums[CELLS, f"{test}_x"] -= PointSource("x", point_named(region).item(), tree).flux
            region, test = ENDS[1], test + ENDS[1]
        sums[region, test] += tree
    fields = tuple(field.name for field in equations.solved)
    for name, end in product(fields, ENDS):
        sums.setdefault((end, f"{name}_x{end}"), variable(f"{name}_x{end}"))
    return Dynamics(fields, tuple(Term(*key, tree) for key, tree in sums.items()), equations.scalars)


@lru_cache
def plan(dynamics: Dynamics, steep_sinks: tuple[str, ...] = ()) -> Plan:
    """Return the slots of M and of the Jacobian. A sink may take the ``steep_sinks`` to zero in a finite time."""
    entries, border = derivatives_of(_with_regular_band(dynamics.terms), dynamics.fields, dynamics.scalars)
    places = {
        name + suffix: (k, order) for k, name in enumerate(dynamics.fields) for order, suffix in enumerate(("", "_x"))
    }
    scales = ELEMENT_SIZE, EVERYWHERE, 1 / ELEMENT_SIZE  # by the count of slopes in an integrand
    slots: list[tuple[Slot, Node]] = []
    for kind, region, row, column, tree in entries:
        if kind == "corner":
            slots.append(
                ((kind, row, column), over(CELLS, tree.args[0] * EVERYWHERE) if tree.op == "integral" else tree)
            )
        elif region != CELLS:
            slots.append((("end", row, column) if kind == "sparse" else ("entry", column, row), tree))
        elif kind in ("row", "column"):
            unknown, reading = (row, column) if kind == "row" else (column, row)
            field, order = places[str(reading)]
            slots.append(((kind, unknown, field, ("test_values", "test_slopes")[order]), tree * scales[order]))
        else:
            if kind == "sparse" and row == column and row in steep_sinks:
                tree = apply("minimum", tree, _chord(dynamics.trees[row], row))
            (test, of_test), (trial, of_trial) = places[str(row)], places[str(column)]
            table = "_".join(("value", "slope")[order] for order in (of_test, of_trial))
            slots.append(
                (("mass" if kind == "mass" else "band", test, trial, table), tree * scales[of_test + of_trial])
            )
    slots += [
        (("position", k), node("add", (each.args[0], ZERO))) for k, each in enumerate(border) if each.op == "sample"
    ]
    return Plan(slots, tuple(border), len(dynamics.scalars.solved), len(dynamics.scalars.rates))


def _chord(source: Node, name: str) -> Node:
    """Return the source's slope from zero. From the tangent of −√u Newton's method cycles between ±u."""
    still = substitute(source, {rate_of(name): ZERO})
    return (still - substitute(still, {variable(name): ZERO})) / variable(name)


def _with_regular_band(terms: tuple[Term, ...]) -> tuple[Term, ...]:
    """Add its own slope to an end's equation such as integral(u) = 1, and take that back through the border."""
    for region, test, tree in terms:
        if test.endswith(f"_x{region}") and not any(name.endswith(region) for name in tree.free):
            terms += (Term(region, test, variable(test)), Term(REMOTE, test, -variable(test)))
    return terms
