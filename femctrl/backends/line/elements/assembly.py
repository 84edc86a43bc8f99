"""M and the Jacobian on a mesh: the values of a plan's trees, summed into a band and a border."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from femctrl.backends.line.elements.bordered import Border, Matrices
from femctrl.backends.line.elements.layout import LineLayout
from femctrl.backends.line.elements.quadrature import Quadrature
from femctrl.base.arrays import Array
from femctrl.base.kernels import kernel, largest, summed_at
from femctrl.expressions.tree import Node

#: Where a tree's value goes. The first item is its kind:
#: ("mass" or "band", test field, trial field, table), ("column" or "row", unknown of the border, field, table),
#: ("end", row's name, column's name), ("corner", row, column), ("entry", unknown, row's name) or ("position", unknown).
Slot = tuple[Any, ...]

_RANKS = {"mass": 0, "band": 0, "column": 1, "row": 1, "end": 2, "corner": 2, "entry": 2, "position": 3}
_TABLES = "value_value", "value_slope", "slope_value", "slope_slope", "test_values", "test_slopes"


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
