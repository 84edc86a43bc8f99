"""Peaks of a typed function that are too narrow for any mesh or step, since floats hardly tell their sides apart."""

from collections.abc import Iterable

import numpy as np

from femctrl.base.arrays import Array
from femctrl.expressions.program import values_of
from femctrl.expressions.search.bounds import bounds_of
from femctrl.expressions.search.features import Features, merged, parts_in
from femctrl.expressions.tree import Node, walk

NEEDLE = 1e-10  # of the interval: a needle has ended this far from its place
_TALL = 1e4  # times the function elsewhere; the area of a lower one is lost in that of the rest


def needles(trees: Iterable[Node], name: str, interval: tuple[float, float], found: Features) -> Array:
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
    if (places := needles(trees, name, interval, found)).size:
        raise ValueError(
            f"it has a peak at {name} = {places[0]:.6g} that is narrower than {NEEDLE:g} of the range of {name}, "
            "which floats cannot resolve. Widen it, and keep its area"
        )
