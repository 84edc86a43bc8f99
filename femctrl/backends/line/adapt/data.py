"""Initial data as a field on a mesh of its own, from which every first mesh takes them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from femctrl.backends.line.elements import element
from femctrl.backends.line.elements.field import LineField, project
from femctrl.backends.line.elements.space import LineSpace
from femctrl.base import checks
from femctrl.base.kernels import largest
from femctrl.base.types import Array, is_same_box
from femctrl.expressions.features import NONE, Features, features, refuse_unresolvable_peaks
from femctrl.expressions.function import Function, Table
from femctrl.system.field import variation

_DEGREE = 10  # high, so that few elements hold smooth data and their third derivative
_SMALLEST = 2.0**-36  # of the length; an element that still misses the data holds a jump
_NARROW = 1e-4  # elements below this share of the length mark a corner
_ROUNDING = 1e-15  # of x, which a steep slope turns into noise in the data
JUMP = 1e-3  # relative to max |u|; a smaller one is taken for rounding in the data


class Data(NamedTuple):
    """``corners`` are where the data are not smooth; ``jumps`` those where they are not continuous."""

    field: LineField
    corners: Array
    jumps: Array

    def on(self, space: LineSpace, held: Sequence[bool] = (True, True)) -> LineField:
        """Smooth data are interpolated: a projection that keeps the ends would limit v to order p + 2."""
        if self.corners.size:
            return project(self.field, space, held)
        u = self.field(space.x)
        u[[0, -1]] = self.field.u[[0, -1]]
        return LineField(space, u)


def resolve(
    function: Callable[[Array], Array], interval: tuple[float, float], tolerance: float, known: Features = NONE
) -> Data:
    """Interpolate a function, halving elements until it is met to the relative tolerance."""
    a, b = interval
    between = element.gauss(_DEGREE)[0]
    smallest = max(_SMALLEST * (b - a), 1e-12 * max(abs(a), abs(b)))
    nodes = np.linspace(a, b, 9)
    if len(known.breaks) or len(known.narrow):
        # Each break gets an element of its own, in which the function may jump.
        nodes = np.union1d(nodes, np.append(known.breaks + np.array([-0.4, 0.4]) * smallest, known.narrow).clip(a, b))
        nodes = np.append(nodes[:-1][np.diff(nodes) > 0.01 * smallest], b)
        nodes[0] = a
    while True:
        space = LineSpace(nodes, _DEGREE)
        field = LineField(space, np.array(function(space.x)))
        values = field.on_elements(between)
        noise = _ROUNDING * abs(nodes[1:]) * np.ptp(values, axis=1) / space.sizes
        bad = abs(values - function(space.at(between))).max(axis=1) > tolerance * variation(
            field.u
        ) + noise + 10 * _ROUNDING * largest(field.u)
        split = bad & (space.sizes > smallest)
        if not split.any():
            return _classified(field, bad)
        if space.elements > checks.MAX_ELEMENTS // 4:
            raise ValueError(f"it varies too fast to resolve with {space.elements:,} elements")
        nodes = np.sort(np.concatenate([nodes, space.at(np.array([0.5]))[split, 0]]))


def _classified(field: LineField, unresolved: Array) -> Data:
    """Join jumps by straight lines, which do not overshoot, and find the corners."""
    space = field.space
    u = field.u
    if not unresolved.any() and space.sizes.min() >= _NARROW * space.length:
        return Data(field, np.empty(0), np.empty(0))
    ends = space.gather(u)[unresolved][:, [0, -1]]
    u[space.connectivity[unresolved]] = ends[:, :1] + np.diff(ends) * element.lobatto(space.degree)
    middles = space.at(np.array([0.5]))[:, 0]
    sizes = np.pad(space.sizes, 1, constant_values=np.inf)
    finest = (space.sizes < _NARROW * space.length) & (space.sizes <= 1.01 * np.minimum(sizes[2:], sizes[:-2]))
    steps = abs(np.diff(ends)[:, 0]) > JUMP * variation(u)
    return Data(field, middles[finest], middles[unresolved][steps])


def initial_data(initial: Function, interval: tuple[float, float], tolerance: float, hints: Sequence[float]) -> Data:
    if isinstance(initial.source, Table):
        data = _from_table(Table(initial.source.x, initial.scale * initial.source.u), *interval)
    elif isinstance(initial.source, LineField):
        data = _from_field(LineField(initial.source.space, initial.scale * initial.source.u), *interval)
    else:
        initial.checked(np.array(interval))
        try:
            known = features([initial.tree], "x", interval, hints)
            refuse_unresolvable_peaks([initial.tree], "x", interval, known)
            data = resolve(initial.checked, interval, max(1e-3 * tolerance, 1e-12), known)
        except ValueError as error:
            prefix = "" if str(error).startswith(initial.name) else f"{initial.name}: "
            raise ValueError(f"{prefix}{error}") from None
    u = data.field.u
    size = abs(u).max()
    if not isinstance(initial.source, LineField) and (
        size > checks.MAX_AMPLITUDE or 0 < size < 1 / checks.MAX_AMPLITUDE
    ):
        limit = checks.MAX_AMPLITUDE
        raise ValueError(f"{initial.name} has the size {size:.3g}, outside {1 / limit:g} to {limit:g}; rescale u")
    if data.jumps.size and _is_pole(data):
        raise ValueError(f"{initial.name} is unbounded near x = {data.field.peak()[1]:.6g}")
    for end in (0, -1):
        if abs(u[end]) < 1e-14 * size:  # sin(π) is zero
            u[end] = 0.0
    return data


def _is_pole(data: Data) -> bool:
    """Whether the peak is no wider than the smallest elements."""
    size, place = data.field.peak()
    nodes = data.field.space.nodes
    beside = (place + 1e3 * _SMALLEST * data.field.space.length * np.array([-1, 1])).clip(nodes[0], nodes[-1])
    return bool(abs(data.field(beside)).max() < 0.1 * size)


def _from_field(field: LineField, a: float, b: float) -> Data:
    """Its corners are the nodes at which the slope jumps."""
    space = field.space
    if not is_same_box((a, b), space.nodes[[0, -1]]):
        raise ValueError(f"the initial field spans {space.nodes[[0, -1]].tolist()}, not the domain [{a:g}, {b:g}]")
    local = space.gather(field.u)
    slopes = (local - local[:, :1]) @ element.differentiation(space.degree)[:, [0, -1]] / space.sizes[:, None]
    beside = np.maximum(abs(slopes[1:, 0]), abs(slopes[:-1, 1])) + abs(field.u).max() / space.length
    return Data(field, space.nodes[1:-1][abs(slopes[1:, 0] - slopes[:-1, 1]) > JUMP * beside], np.empty(0))


def _from_table(table: Table, a: float, b: float) -> Data:
    slack = 1e-6 * (b - a)
    if table.x[0] > a + slack or table.x[-1] < b - slack:
        raise ValueError(
            f"the initial table covers x from {table.x[0]:g} to {table.x[-1]:g}, not the domain [{a:g}, {b:g}]"
        )
    inner = table.x[(table.x > a + 1e-3 * slack) & (table.x < b - 1e-3 * slack)]
    space = LineSpace(np.concatenate([[a], inner, [b]]), 1)
    return Data(LineField(space, table(space.x)), inner, np.empty(0))


def data_slope(initial: Function, data: Data, end: int) -> float:
    """u₀′ at an end: exact for a table, otherwise from an interpolant on part of the end element."""
    space = data.field.space
    if isinstance(initial.source, Table | LineField):
        return data.field.end_slope(end)
    other = space.nodes[end] + space.sizes[end] / (4 if end == 0 else -4)
    piece = LineSpace(np.sort([space.nodes[end], other]), _DEGREE)
    return LineField(piece, initial.checked(piece.x)).end_slope(end)
