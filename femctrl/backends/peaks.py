"""Narrow peaks that the state itself sweeps through: a latent heat, a dose that a state sets off, a moving source.

Such a part of a coefficient is a function f of one tree g, as exp(−(g/1e-4)²) is of g = u − 1 or x − s. The peaks of
f are found over the values that g takes. Then g must not hurry over one between two stages, nor cross one within a
small part of an element.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.calculus import derivative, is_typed_polynomial
from femctrl.expressions.features import NEEDLE, features, narrow_peaks, points_on
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import FUNCTIONALS, Node, leaves, substitute, walk
from femctrl.model.scope import X
from femctrl.timestep.protocols import Decision, Repeat, Shorten

_NARROW = 1 / 6  # of the values searched, which are about three times those taken; no step passes over a wider peak
_SLIGHT = 3e-8  # share of the area under f, below which a peak may be the rounding noise of 0/0
_MANY, _DENSE = 50, 0.2  # so many peaks, covering this share of the values, are a wave that any samples show
_REACH = 3.0  # widths of a peak: its tails reach so far, and an element's quadrature holds so many
_MAGNIFYING = 1e-5  # of its place; a narrower peak magnifies the state's errors beyond the tolerance
_SHORTEST = 1e-12  # of the run; what passes over a peak in less has jumped over it
ON_PEAK = 0.03  # of the usual error in time: a narrow peak magnifies the errors of what sweeps it
NEWTON_ON_PEAK = 1e-4  # the same for Newton's method
_SMOOTH = ("variable", "call", "add", "subtract", "multiply")
_MONOTONE = (*_SMOOTH, "constant", "minimum", "maximum", "tanh", "sign")
_NONE = np.empty((2, 0))


class PeakCrossing(NamedTuple):
    """Whether the stages are too far apart for a peak, whether they touch one, and the elements too coarse for one.

    ``doubt`` is the kind of note that the run needs if the step is taken as it is.
    """

    is_skipped: bool = False
    is_on: bool = False
    coarse: Array | None = None
    doubt: str | None = None

    @property
    def is_too_fine(self) -> bool:
        """Whether some element is too coarse for a peak."""
        return self.coarse is not None and bool(self.coarse.any())

    def objection(self, was_on: bool, share_of_run: float) -> Decision:
        """Return why a step must be taken again. The first on a peak is, since it must be far more accurate."""
        if self.is_skipped and share_of_run > _SHORTEST:
            return Shorten()
        return Repeat() if self.is_on and not was_on else None

    def joined(self, other: "PeakCrossing") -> "PeakCrossing":
        marked = [each for each in (self.coarse, other.coarse) if each is not None]
        coarse = np.any(marked, axis=0) if marked else None
        return PeakCrossing(
            self.is_skipped or other.is_skipped, self.is_on or other.is_on, coarse, self.doubt or other.doubt
        )


class StatePeaks:
    """``arguments`` are the trees g, whose values at a step's stages ``passage`` needs."""

    def __init__(self, roots: Iterable[Node]) -> None:
        functions = _functions_of_one(tuple(roots))
        self.arguments = tuple(functions)
        self._functions = tuple(functions.values())
        self._searched = [(math.inf, -math.inf)] * len(functions)
        self._peaks = [_NONE] * len(functions)

    def passage(self, values: Sequence[Array], cells: Callable[[Array], Array], young: Array | None) -> PeakCrossing:
        """``cells`` arranges values by element. A young layer takes every value at first, so its stages may skip."""
        is_skipped, is_on, coarse, doubt = PeakCrossing()
        for k, g in enumerate(values):
            peaks = self._peaks_over(k, g.item(g.argmin()), g.item(g.argmax()))
            if not peaks.size:
                continue
            if g.shape[1] > 1:
                coarse = _too_coarse(cells(g[-1]), *peaks) | (False if coarse is None else coarse)
                g = g if young is None else g[:, young.repeat(g.shape[1] // len(young)) >= 1]
            least = np.minimum(g[1:], g[:-1])
            most = np.maximum(g[1:], g[:-1])
            widths = peaks[1] - peaks[0]
            starts, ends = peaks[0] - widths, peaks[1] + widths  # with their feet
            for j in np.flatnonzero((starts < most.max(initial=-np.inf)) & (ends > least.min(initial=np.inf))):
                touches = (least < ends[j]) & (most > starts[j])
                is_on |= bool(touches.any())
                if touches.any() and widths[j] < _MAGNIFYING * abs(starts[j]):
                    doubt = "magnified"
                is_skipped |= bool((touches & (most - least > widths[j])).any())
        return PeakCrossing(is_skipped, is_on, coarse, doubt)

    def _peaks_over(self, k: int, least: float, most: float) -> Array:
        low, high = self._searched[k]
        if (least < low or most > high) and 0 < (size := max(most, high, -least, -low)) < 1e100:
            self._searched[k] = interval = _round_about(min(least, low), max(most, high), size)
            self._peaks[k] = np.hstack([_peaks(f, interval) for f in self._functions[k]])
        return self._peaks[k]


def _too_coarse(own: Array, starts: Array, ends: Array) -> Array:
    least = own.min(axis=1)[:, None]
    most = own.max(axis=1)[:, None]
    reach = _REACH * (ends - starts)
    return ((least < ends + reach) & (most > starts - reach) & (most - least > reach)).any(axis=1)


def _round_about(least: float, most: float, size: float) -> tuple[float, float]:
    """Round numbers, so that runs share their searches. Values well clear of zero keep clear of its poles."""
    unit = 2.0 ** math.ceil(math.log2(max(most - least, size / 4) / 2))
    low = unit * (math.floor(least / unit) - 1)
    high = unit * (math.ceil(most / unit) + 1)
    return max(low, unit / 16) if least > unit / 8 else low, min(high, -unit / 16) if most < -unit / 8 else high


def _split(roots: Sequence[Node]) -> tuple[dict[Node, Node], list[Node]]:
    """The largest parts that depend on one tree g alone, with their g, and the operations that join several trees."""
    nodes = [each for each in walk(roots, FUNCTIONALS) if each.names]
    innermost: dict[Node, Node] = {}  # the last node on every way down to a variable
    for each in nodes:
        below = [] if each.op in (*FUNCTIONALS, "call") else [arg for arg in each.args if arg.names]
        innermost[each] = innermost[below[0]] if len({innermost[arg] for arg in below}) == 1 else each
    joints = [each for each in nodes if innermost[each] is each and each.names - {"x", "t"}]
    parts = [part for part in (*roots, *(arg for each in joints for arg in each.args)) if part.names - {"x", "t"}]
    found = {part: innermost[part] for part in parts if innermost.get(part, part) is not part}
    return {part: g for part, g in found.items() if not is_typed_polynomial(substitute(part, {g: X}))}, joints


@lru_cache(maxsize=64)
def _functions_of_one(roots: tuple[Node, ...]) -> dict[Node, list[Node]]:
    """For each g, the parts that depend on g alone, with x in its place.

    A Python function is not called at values that the run never takes, and a slope has no bound after a jump.
    """
    found: dict[Node, list[Node]] = {}
    for part, g in _split(roots)[0].items():
        if not _has_slopes(g):
            found.setdefault(g, []).append(substitute(part, {g: X}))
    return found


@lru_cache(maxsize=256)
def is_understood(root: Node) -> bool:
    """Whether a tree can hide no peak but those found here: it has one edge or one such function at most."""
    parts, joints = _split([root])
    edges = [each for each in joints if each.op not in (*_SMOOTH, *FUNCTIONALS) and not _has_only_poles(each)]
    inner = [*parts.values(), *(arg for each in edges for arg in each.args)]
    is_searched = all(not _has_slopes(g) or _is_monotone(substitute(part, {g: X})) for part, g in parts.items())
    return len(parts) + len(edges) < 2 and all(map(_is_straight, inner)) and is_searched


def _is_monotone(f: Node) -> bool:
    return all(e.op in _MONOTONE and sum(bool(arg.names) for arg in e.args) < 2 for e in walk([f]))


def _is_straight(tree: Node) -> bool:
    return all(derivative(tree, leaf).value for leaf in leaves([tree]))


def _has_only_poles(each: Node) -> bool:
    return each.op == "divide" and _is_straight(each.args[1].args[0] if each.args[1].op == "square" else each.args[1])


def _has_slopes(tree: Node) -> bool:
    is_typed = any(name.partition("@")[0].endswith(("_x", "_xx")) for name in tree.free)
    return is_typed or any(each.op == "sample" and each.data[1] for each in walk([tree]))


@lru_cache(maxsize=256)
def _peaks(f: Node, interval: tuple[float, float]) -> Array:
    """Where each narrow peak or dip starts and ends, at half its height."""
    try:
        found = features([f], "x", interval)
    except ValueError:  # too many to list, and so too many to miss
        return _NONE
    if not len(found.breaks) and not len(found.narrow):
        return _NONE
    if (places := narrow_peaks([f], "x", interval, found)).size:
        return places + NEEDLE * np.ptp(interval) * np.array([[-1], [1]])
    even = np.linspace(*interval, 65)
    length = interval[1] - interval[0]
    grid = np.unique(np.concatenate([even, found.breaks.ravel(), points_on(found)]))
    values = values_of([f], {"x": grid})[f]
    grid = grid[abs(values) < 1e150]
    values = values[abs(values) < 1e150]
    if (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all():
        return _NONE
    from scipy.signal import find_peaks  # which takes longer to import than most runs take

    typical = np.median(abs(np.interp(even, grid, values)))
    kept = []
    for sign in (1, -1):
        peaks = find_peaks(sign * values, width=0)[1]
        sides = np.interp([peaks["left_ips"], peaks["right_ips"]], np.arange(len(grid)), grid)
        widths = sides[1] - sides[0]
        kept.append(
            sides[:, (widths < _NARROW * length) & (widths * peaks["prominences"] > _SLIGHT * typical * length)]
        )
    starts, ends = sides = np.hstack(kept)
    return _NONE if len(starts) > _MANY and (ends - starts).sum() > _DENSE * length else sides
