"""A ``Table`` of trees run on a mesh by one compiled kernel, in place of a NumPy call for each operation."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from femctrl.backends.line.elements import element
from femctrl.backends.line.elements.space import scalar_names
from femctrl.base.kernels import kernel, kernel_on
from femctrl.base.types import Array
from femctrl.expressions import table
from femctrl.expressions.program import Program, program
from femctrl.expressions.tree import Node


class Mesh(NamedTuple):
    """The arrays of a space and its layout. ``shapes`` has the values, the slopes, and both times the weights."""

    nodes: Array
    places: Array
    picks: Array
    shapes: Array
    lagrange: Array
    differentiation: Array


class Code(NamedTuple):
    """A table on one mesh. ``sizes`` counts the narrow and the wide registers."""

    rows: Array
    constants: Array
    given: Array
    sizes: tuple[int, int]


class TabledForm(NamedTuple):
    """A form on one mesh. ``rows`` are those of its scalars."""

    code: Code
    mesh: Mesh
    rows: Array

    @property
    def is_compiled(self) -> bool:
        return True

    @kernel_on(1)
    def residual(self, times: Array, states: Array, rates: Array) -> Array:
        return residual(self.code, self.mesh, (self.rows, len(states)), times, states, rates)[0]


class Plan(NamedTuple):
    """``places`` says of each tree whether it is wide, and its register. ``given`` computes the table's fixed parts."""

    table: table.Table
    places: list[tuple[bool, int]]
    given: Program

    def on(self, fixed: Sequence[Array]) -> Code:
        given = np.empty((len(self.table.given), len(fixed[0])))
        for row, values in zip(given, self.given.bind(fixed)([]), strict=True):
            row[:] = np.ravel(values)
        narrow, wide = self.table.counts
        return Code(self.table.rows, self.table.constants, given, (narrow, wide))


@lru_cache(maxsize=512)
def plan(
    trees: tuple[Node, ...], fields: tuple[str, ...], states: tuple[str, ...], fixed: tuple[str, ...]
) -> Plan | None:
    """None if a tree calls Python, or a Bessel function."""
    scalars = scalar_names(fields, states)
    loads = {"t": (table.TIME, 0)}
    for suffix, code in (("", table.VALUE), ("_x", table.SLOPE), ("'", table.RATE)):
        loads |= {name + suffix: (code, k) for k, name in enumerate(fields)}
    loads |= {name: (table.ENTRY, k) for k, name in enumerate(scalars)}
    loads |= {f"{name}'": (table.ENTRY_RATE, scalars.index(name)) for name in states}
    banks: tuple[list[Node], list[Node]] = [], []
    places = []
    for tree in trees:
        is_wide = table.is_wide(tree, loads)
        places.append((is_wide, len(banks[is_wide])))
        banks[is_wide].append(tree)
    if not table.has_codes(trees, loads):
        return None
    made = table.Table(banks[True], banks[False], loads)
    return Plan(made, places, program(tuple(made.given), (), fixed))


def mesh_of(nodes: Array, index: Array, picks: Array, tables: element.Tables) -> Mesh:
    degree = len(tables.values) - 1
    return Mesh(nodes, index, picks, tables.stacked, element.barycentric(degree), element.differentiation(degree))


@kernel
def run(code: Code, mesh: Mesh, times: Array, states: Array, rates: Array) -> tuple[Array, Array]:
    """The narrow registers and the wide ones, each with a row for every state."""
    count = len(states)
    points = code.given.shape[1]
    narrow = np.empty((code.sizes[0], count))
    wide = np.empty((code.sizes[1], count * points))
    for row in code.rows:
        kind = row[0]
        a = row[2]
        bank = wide if row[5] else narrow
        out = bank[row[1]]
        if kind >= 0:
            table.compute(row, bank)
        elif kind == table.CONSTANT:
            out.fill(code.constants[a])
        elif kind in (table.VALUE, table.SLOPE, table.RATE):
            _interpolate(mesh, rates if kind == table.RATE else states, a, kind == table.SLOPE, out)
        else:
            for s in range(count):
                first = s * points
                if kind == table.GIVEN:
                    for i in range(points):
                        out[first + i] = code.given[a, i]
                elif kind == table.SPREAD:
                    out[first : first + points].fill(narrow[a, s])
                elif kind == table.INTEGRAL:
                    out[s] = wide[a, first : first + points].dot(wide[row[3], first : first + points])
                elif kind == table.SAMPLE:
                    out[s] = _sample(mesh, states[s], row[3], row[4], narrow[a, s])
                elif kind == table.TIME:
                    out[s] = times[s]
                else:
                    out[s] = (states if kind == table.ENTRY else rates)[s, mesh.picks[a]]
    return narrow.reshape(-1, count, 1), wide.reshape(-1, count, points)


@kernel
def _interpolate(mesh: Mesh, states: Array, field: int, is_slope: bool, out: Array) -> None:
    """A slope is taken of the differences from the first value, which keeps rounding errors of the size u / h out."""
    index = mesh.places[field]
    local = np.empty((len(states) * len(index), index.shape[1]))
    for s in range(len(states)):
        for e in range(len(index)):
            first = 0.0
            factor = 1.0
            if is_slope:
                first = states[s, index[e, 0]]
                factor = 1 / (mesh.nodes[e + 1] - mesh.nodes[e])
            for j in range(index.shape[1]):
                local[s * len(index) + e, j] = (states[s, np.uintp(index[e, j])] - first) * factor
    np.dot(local, mesh.shapes[int(is_slope)], out.reshape(len(local), -1))


@kernel
def _sample(mesh: Mesh, y: Array, field: int, order: int, position: float) -> float:
    e = np.searchsorted(mesh.nodes[1:-1], position, side="right")
    size = mesh.nodes[e + 1] - mesh.nodes[e]
    xi = (position - mesh.nodes[e]) / size
    weights = element.lagrange(mesh.lagrange, np.full(1, xi if abs(xi - 0.5) <= 0.5 + element.MARGIN else np.nan))[0]
    for _ in range(order):
        weights = mesh.differentiation.dot(weights) / size
    return weights.dot(y[mesh.places[field, e]])


@kernel
def residual(
    code: Code, mesh: Mesh, wanted: tuple[Array, int], times: Array, states: Array, rates: Array
) -> tuple[Array, Array, Array]:
    """The sum of ``Quadrature.tested``, and the registers. ``wanted`` has the scalars' rows and how many states."""
    narrow, wide = run(code, mesh, times, states, rates)
    rows, count = wanted
    fields, elements, width = mesh.places.shape
    summed = np.zeros((count, states.shape[1]))
    points = mesh.shapes.shape[2]
    for field in range(fields):
        sources = wide[field, :count].reshape(-1, points).dot(mesh.shapes[2].T).reshape(count, elements, width)
        fluxes = wide[fields + field, :count].reshape(-1, points).dot(mesh.shapes[3].T).reshape(count, elements, width)
        for s in range(count):
            for e in range(elements):
                for j in range(width):
                    summed[s, np.uintp(mesh.places[field, e, j])] += sources[s, e, j] - fluxes[s, e, j]
    for k, row in enumerate(rows):
        for s in range(count):
            summed[s, row] += narrow[k, s, 0]
    return summed, narrow, wide
