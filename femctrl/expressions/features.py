"""Where functions of one variable switch, and where they have features that sampling would miss.

A typed expression is bounded on intervals, so nothing in it can hide. A Python function can only be sampled.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.expressions.bounds import Interval, bounds_of
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import STEPS, Node, apply, walk

CALLABLE_SAMPLES = 16_384
_FIRST_PIECES = 16
_FINEST = 2.0**-38  # of the interval; the mesh cannot go much below it
_STEEP = 0.6  # the share of its whole range that a function may cross within one piece
_HIDDEN = 3.0  # how far a bound may exceed all the samples of a piece
_VISIBLE = 1e-8  # the sixth difference, relative to the values, below which a piece is smooth
_POINTS = np.linspace(0, 1, 7)
_SIXTH_DIFFERENCE = np.array([1.0, -6, 15, -20, 15, -6, 1])
#: These make no feature that their arguments lack, but for a kink.
_PLAIN = frozenset({"constant", "variable", "add", "subtract", "multiply", "square", "abs", "minimum", "maximum"})
NEEDLE = 1e-10  # of the interval: a needle has ended this far from its place
_TALL = 1e4  # times the function elsewhere; the area of a lower one is lost in that of the rest


class Features(NamedTuple):
    """Rows of two ends. A break is a jump or a kink, between two numbers a few roundings apart."""

    breaks: Array
    narrow: Array


NONE = Features(np.empty((0, 2)), np.empty((0, 2)))


def features(trees: Iterable[Node], name: str, interval: tuple[float, float], hints: Sequence[float] = ()) -> Features:
    """Those of the trees' parts that depend on this variable alone. ``hints`` are places that the user names."""
    parts = parts_in(trees, name)
    return _features(parts, name, interval, tuple(hints)) if parts else NONE


def parts_in(trees: Iterable[Node], name: str) -> tuple[Node, ...]:
    """The largest parts that depend on this variable alone."""
    trees = list(trees)
    parts = [*trees, *(arg for each in walk(trees) if each.names != {name} for arg in each.args)]
    return tuple(dict.fromkeys(part for part in parts if part.names == {name} and part.op != "variable"))


def points_on(found: Features) -> Array:
    """Points across each narrow piece, and between each two breaks."""
    across = found.narrow[:, :1] + np.diff(found.narrow) * _POINTS
    return np.concatenate([across.ravel(), (found.breaks[1:, 0] + found.breaks[:-1, 1]) / 2])


@lru_cache(maxsize=64)
def _features(roots: tuple[Node, ...], name: str, interval: tuple[float, float], hints: tuple[float, ...]) -> Features:
    nodes = [each for each in walk(roots) if each.names]
    with np.errstate(all="ignore"):
        sampled = _Sampled([each for each in nodes if each.op == "call"], name, interval, hints)
        switches = [found for each in nodes if (found := _switch(each))]
        breaks = merged(np.concatenate([_switching(switches, name, interval), sampled.jumps()]))
        return Features(breaks, _narrow(roots, name, interval, breaks, sampled))


def _switch(each: Node) -> Node | None:
    """A piecewise constant tree that changes where this node jumps or has a kink."""
    if each.op in STEPS:
        return each
    if each.op == "lookup":
        return each.data.piece.tree(each.args[0])
    if each.op in ("abs", "where"):
        return apply("sign", each.args[0])
    if each.op in ("minimum", "maximum"):
        return apply("less", *each.args)
    return apply("floor", each.args[0] / each.args[1]) if each.op == "mod" else None


def _require_few(count: int, name: str) -> None:
    if count > checks.MAX_BREAKS:
        raise ValueError(f"it varies too fast in {name}: it has more than {checks.MAX_BREAKS:,} switches or peaks")


def _is_wide(low: Array, high: Array, interval: tuple[float, float]) -> Array:
    return high - low > np.maximum(1e-15 * np.maximum(abs(low), abs(high)), 1e-30 * (interval[1] - interval[0]))


def _switching(switches: list[Node], name: str, interval: tuple[float, float]) -> Array:
    found = [NONE.breaks]
    low, high = np.array(interval)[:, None]
    while switches and low.size:
        edges = np.linspace(low, high, 9, axis=1)
        low = edges[:, :-1].ravel()
        high = edges[:, 1:].ravel()
        bounds = bounds_of(switches, {name: (low, high)})
        values = values_of(switches, {name: np.array([low, high])})
        seen = np.any([abs(np.diff(values[each], axis=0)[0]) > 0 for each in switches], axis=0)
        possible = seen | np.any([bounds[each][0] < bounds[each][1] for each in switches], axis=0)
        if possible.sum() > checks.MAX_BREAKS:  # bounds that never close, as where two sides are equal throughout
            _require_few(int(seen.sum() if seen.sum() < possible.sum() / 4 else possible.sum()), name)
            possible = seen
        wide = _is_wide(low, high, interval)
        found.append(np.column_stack([low, high])[seen & ~wide])
        low = low[possible & wide]
        high = high[possible & wide]
    return np.concatenate(found)


def merged(breaks: Array, gap: float = 0.0) -> Array:
    """Sorted, and with those joined that only rounding, or this gap, sets apart."""
    if not len(breaks):
        return breaks
    breaks = breaks[breaks[:, 0].argsort()]
    firsts = np.flatnonzero(np.append(True, breaks[1:, 0] - breaks[:-1, 1] > gap + 2e-14 * abs(breaks[1:, 0])))
    return np.column_stack([breaks[firsts, 0], np.maximum.reduceat(breaks[:, 1], firsts)])


class _Sampled:
    """Python functions on a fine grid, which crowds around the user's hints."""

    def __init__(self, calls: list[Node], name: str, interval: tuple[float, float], hints: tuple[float, ...]) -> None:
        self.name = name
        self.interval = interval
        if calls:
            offsets = np.outer([-1, 1], 2.0 ** np.arange(-40, -10, 0.5)).ravel() * np.ptp(interval)
            near = np.add.outer(hints, np.append(offsets, 0)).clip(*interval)
            self.grid = np.union1d(np.linspace(*interval, CALLABLE_SAMPLES + 1), near)
        self.tables = {each: self._values(each, self.grid) for each in calls}

    def _values(self, each: Node, at: Array) -> Array:
        return np.nan_to_num(values_of([each], {self.name: at})[each], posinf=0, neginf=0)

    def bounds(self, each: Node, low: Array, high: Array) -> Interval:
        first = self.grid.searchsorted(low)
        last = self.grid.searchsorted(high, side="right")
        table = np.append(self.tables[each], 0)
        cuts = np.column_stack([first, last]).ravel()
        middle = self._values(each, (low + high) / 2)
        least, most = (np.where(first < last, f.reduceat(table, cuts)[::2], middle) for f in (np.minimum, np.maximum))
        return np.minimum(least, middle), np.maximum(most, middle)

    def jumps(self) -> Array:
        return np.concatenate([NONE.breaks, *(self._jumps(each, table) for each, table in self.tables.items())])

    def _jumps(self, each: Node, table: Array) -> Array:
        """Follow the cells whose rise is unlike their neighbours', for as long as it stays so."""
        noise = 1e-9 * abs(table).max()
        widths = np.diff(self.grid)
        slopes = np.pad(np.diff(table) / widths, 1, mode="reflect")
        odd = abs(slopes[1:-1] - (slopes[2:] + slopes[:-2]) / 2) * widths > noise
        low = self.grid[:-1][odd]
        high = self.grid[1:][odd]
        while _is_wide(low, high, self.interval).any():
            at = np.linspace(low, high, 5, axis=1)
            rises = np.diff(self._values(each, at))
            excess = abs(rises - np.median(rises, axis=1, keepdims=True))
            rows = np.flatnonzero(excess.max(axis=1) > noise)
            part = excess.argmax(axis=1)
            low = at[rows, part[rows]]
            high = at[rows, part[rows] + 1]
        return np.column_stack([low, high])


def _narrow(roots: Sequence[Node], name: str, interval: tuple[float, float], breaks: Array, sampled: _Sampled) -> Array:
    """Halve the pieces in which any operation is steep or may hide a peak; keep those in which that shows."""
    watched = [e for e in walk(roots) if e.names and e.op not in _PLAIN and not _switch(e)]
    if not watched:
        return NONE.narrow
    edges = np.union1d(np.linspace(*interval, _FIRST_PIECES + 1), breaks)
    smooth = np.searchsorted(breaks.ravel(), edges[:-1], side="right") % 2 == 0
    low = edges[:-1][smooth]
    high = edges[1:][smooth]
    found = [NONE.narrow]
    least = np.full(len(watched), np.inf)
    most = np.full(len(watched), -np.inf)
    for level in range(100):
        values = values_of(roots, {name: low[:, None] + (high - low)[:, None] * _POINTS})
        bounds = bounds_of(roots, {name: (low, high)}, lambda each: sampled.bounds(each, low, high))  # noqa: B023
        split, hides = np.zeros((2, len(low)), bool)
        for k, each in enumerate(watched):
            samples = np.nan_to_num(values[each], posinf=0, neginf=0)
            below, above = bounds[each]
            least[k], most[k] = min(least[k], samples.min()), max(most[k], samples.max())
            size = max(-least[k], most[k])
            split |= above - below > _STEEP * (most[k] - least[k]) + 1e-9 * size
            split |= np.maximum(above, -below) > _HIDDEN * abs(samples).max(axis=1) + 1e-13 * size
            hides |= (above - below > _HIDDEN * size) & (above - below < np.inf)
        split &= (high - low > _FINEST * np.ptp(interval)) & (high - low > 1e-13 * abs(high))
        if level:
            shows = [abs(values[r] @ _SIXTH_DIFFERENCE) > _VISIBLE * abs(values[r]).max(axis=1) for r in roots]
            found.append(np.column_stack([low, high])[~split & np.any([*shows, hides], axis=0)])
        if not split.any():
            break
        if 2 * split.sum() > checks.MAX_BREAKS:  # either a wave too fast to follow, or bounds that never close
            rough = [abs(values[r] @ _SIXTH_DIFFERENCE) > 0.1 * abs(values[r]).max() for r in roots]
            _require_few(8 * int(np.any(rough, axis=0).sum()), name)
            break
        middle = (low + high)[split] / 2
        low = np.column_stack([low[split], middle]).ravel()
        high = np.column_stack([middle, high[split]]).ravel()
    narrow = np.concatenate(found)
    return narrow[narrow[:, 0].argsort()]


def narrow_peaks(trees: Iterable[Node], name: str, interval: tuple[float, float], found: Features) -> Array:
    """Their places, from the trees' features. A singularity is none, since it is large beside its place too."""
    if not len(found.breaks) and not len(found.narrow):
        return np.empty(0)
    # Steps land on any two switches that floats tell apart, and what starts at an end is met there.
    reach = NEEDLE * np.ptp(interval)
    a, b = interval
    inner = found.narrow[(found.narrow[:, 0] > a + reach) & (found.narrow[:, 1] < b - reach)]
    boxes, pieces = (each[np.diff(each)[:, 0] < reach] for each in (merged(found.breaks, reach * (name != "t")), inner))
    places = np.vstack([boxes, pieces]).mean(axis=1)
    inside = boxes[:, :1] + np.diff(boxes) * [0.4, 0.6]
    beside = np.vstack([boxes, pieces + np.array([-reach, reach])])
    is_needle = np.zeros(len(places), bool)
    for part in parts_in(trees, name):
        if any(each.op == "call" for each in walk([part])):
            continue
        within, near, elsewhere = (
            abs(values_of([part], {name: at})[part]) for at in (inside, beside, np.linspace(*interval, 66)[1:-1])
        )
        low, high = bounds_of([part], {name: (pieces[:, 0], pieces[:, 1])})[part]
        height = np.append(within.min(axis=1), np.maximum(-low, high))
        size = np.nan_to_num(elsewhere).max()
        is_needle |= np.isfinite(height) & (height > _TALL * size) & (near.max(axis=1) <= 3 * size + 1e-30 * height)
    return places[is_needle]


def refuse_unresolvable_peaks(trees: Iterable[Node], name: str, interval: tuple[float, float], found: Features) -> None:
    if (places := narrow_peaks(trees, name, interval, found)).size:
        raise ValueError(
            f"it has a peak at {name} = {places[0]:.6g} that is narrower than {NEEDLE:g} of the range of {name}, "
            "which floats cannot resolve. Widen it, and keep its area"
        )
