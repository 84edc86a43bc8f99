"""Initial data as a field on a mesh of its own, from which every first mesh takes them."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from femctrl import checks
from femctrl.fem import element
from femctrl.fem.field import Field
from femctrl.fem.space import Space
from femctrl.fem.transfer import project
from femctrl.functions import Array, Function, Table
from femctrl.kernels import largest
from femctrl.plant import Plant

_DEGREE = 10
_PROBES = 8192  # a feature narrower than about length / _PROBES can go unseen
_SMALLEST = 2.0**-32
_NARROW = 1e-4  # elements below this share of the length mark a corner
JUMP = 1e-3  # relative to max |u|; a smaller one is taken for rounding in the data


class Data(NamedTuple):
    """``corners`` are where the data are not smooth; ``jumps`` those where they are not continuous."""

    field: Field
    corners: Array
    jumps: Array

    def on(self, space: Space) -> Field:
        """Smooth data are interpolated: a projection that keeps the ends would limit v to order p + 2."""
        if self.corners.size:
            return project(self.field, space)
        u = self.field(space.x)
        u[[0, -1]] = self.field.u[[0, -1]]
        return Field(space, u)


def resolve(
    function: Callable[[Array], Array], interval: tuple[float, float], tolerance: float, finest: float = _SMALLEST
) -> Data:
    """Interpolate a function, halving elements until it is met to the relative tolerance."""
    (a, b), between = interval, element.gauss(_DEGREE)[0]
    smallest, nodes = max(finest * (b - a), 1e-12 * max(abs(a), abs(b))), np.linspace(a, b, 9)
    wanted = function(a + (b - a) * _middles(_PROBES))
    size = abs(wanted).max()
    while True:
        space = Space(nodes, _DEGREE)
        field = Field(space, np.array(function(space.x)))
        allowed = tolerance * max(largest(field.u), size)
        bad = abs(field.on_elements(between) - function(space.at(between))).max(axis=1) > allowed
        if not (bad & (space.sizes > smallest)).any():
            bad |= _probe_errors(field, wanted) > allowed
        split = bad & (space.sizes > smallest)
        if not split.any():
            return _classified(field, bad)
        if space.elements > checks.MAX_ELEMENTS // 4:
            raise ValueError(f"it varies too fast to resolve with {space.elements:,} elements")
        nodes = np.sort(np.concatenate([nodes, space.at(np.array([0.5]))[split, 0]]))


@cache
def _middles(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


@cache
def _probe_shapes(count: int) -> Array:
    return element.shapes(_DEGREE, _middles(count)).T


def _probe_errors(field: Field, wanted: Array) -> Array:
    """Each element's largest. Halving has left the probes at the same places in all elements of a size."""
    space = field.space
    edges = (space.nodes - space.nodes[0]) * (_PROBES / space.length)
    counts, local, errors = (edges[1:] - edges[:-1] + 0.25).astype(int), space.gather(field.u), np.zeros(space.elements)
    for count in set(counts.tolist()) - {0}:
        alike = counts == count
        values = wanted.reshape(-1, count)[(edges[:-1][alike] / count + 0.5).astype(int)]
        errors[alike] = abs(local[alike] @ _probe_shapes(count) - values).max(axis=1)
    return errors


def _classified(field: Field, unresolved: Array) -> Data:
    """Join jumps by straight lines, which do not overshoot, and find the corners."""
    space, u = field.space, field.u
    if not unresolved.any() and space.sizes.min() >= _NARROW * space.length:
        return Data(field, np.empty(0), np.empty(0))
    ends = space.gather(u)[unresolved][:, [0, -1]]
    u[space.connectivity[unresolved]] = ends[:, :1] + np.diff(ends) * element.lobatto(space.degree)
    middles, sizes = space.at(np.array([0.5]))[:, 0], np.pad(space.sizes, 1, constant_values=np.inf)
    finest = (space.sizes < _NARROW * space.length) & (space.sizes <= 1.01 * np.minimum(sizes[2:], sizes[:-2]))
    steps = abs(np.diff(ends)[:, 0]) > JUMP * abs(u).max()
    return Data(field, middles[finest], middles[unresolved][steps])


def initial_data(initial: Function, interval: tuple[float, float], tolerance: float) -> Data:
    if isinstance(initial.source, Table):
        data = _from_table(initial.source, *interval)
    else:
        initial.checked(np.array(interval))
        try:
            data = resolve(initial.checked, interval, max(1e-3 * tolerance, 1e-12))
        except ValueError as error:
            prefix = "" if str(error).startswith(initial.name) else f"{initial.name}: "
            raise ValueError(f"{prefix}{error}") from None
    u = data.field.u
    size = abs(u).max()
    if size > checks.MAX_AMPLITUDE or 0 < size < 1 / checks.MAX_AMPLITUDE:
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


def _from_table(table: Table, a: float, b: float) -> Data:
    slack = 1e-6 * (b - a)
    if table.x[0] > a + slack or table.x[-1] < b - slack:
        raise ValueError(
            f"the initial table covers x from {table.x[0]:g} to {table.x[-1]:g}, not the domain [{a:g}, {b:g}]"
        )
    inner = table.x[(table.x > a + 1e-3 * slack) & (table.x < b - 1e-3 * slack)]
    space = Space(np.concatenate([[a], inner, [b]]), 1)
    return Data(Field(space, table(space.x)), inner, np.empty(0))


def reaction_features(plant: Plant, size: float, duration: float) -> tuple[Array, Array]:
    """Places and element sizes at which quadrature is sure to see the narrow features of R in x."""
    places, sizes = [np.empty(0)], [np.empty(0)]
    if "x" in plant._R.uses:
        for t in np.linspace(0, duration, 9 if "t" in plant._R.uses else 1):
            for u in (0.0, size):

                def profile(x: Array, u: float = u, t: float = t) -> Array:
                    return np.nan_to_num(plant._R(u + 0 * x, x, np.float64(t)), posinf=0, neginf=0)

                space = resolve(profile, plant._interval, 0.03, 1.5 / _PROBES).field.space
                narrow = space.sizes < space.length / 32
                places.append(space.at(np.array([0.5]))[narrow, 0])
                sizes.append(2 * space.sizes[narrow])
    return np.concatenate(places), np.concatenate(sizes)


def data_slope(initial: Function, data: Data, end: int) -> float:
    """u₀′ at an end: exact for a table, otherwise from an interpolant on part of the end element."""
    space = data.field.space
    if isinstance(initial.source, Table):
        return data.field.end_slope(end)
    other = space.nodes[end] + space.sizes[end] / (4 if end == 0 else -4)
    piece = Space(np.sort([space.nodes[end], other]), _DEGREE)
    return Field(piece, initial.checked(piece.x)).end_slope(end)
