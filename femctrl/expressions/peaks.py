"""Boxes in space and time that hold the narrow peaks of some trees."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from femctrl.base.types import SAME, Array
from femctrl.expressions.bounds import bounds_of
from femctrl.expressions.function import probing
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import Node, walk

_MOST_BOXES = 40_000
_HIDDEN = 3.0  # how far a bound may exceed the samples of a box
_CANCELLED = 0.1  # what bounds may overstate of a sum or a product, as a share of its arguments
_POINTS = np.linspace(0, 1, 5)
_ARITHMETIC = ("add", "subtract", "multiply")
_FIRST_HALVINGS = 2
_MOST_HALVINGS = 20
_MOST_SAMPLES = 4_000_000  # in one round
_NOTABLE = 0.3  # of the largest bound; the tails of a peak are found by the mesh itself
_AROUND = np.linspace(-0.3, 1.3, 5) + 0.013  # where a box is sampled, off the places that symmetry would favour
_PLAIN = ("constant", "variable", "add", "subtract", "multiply", "square", "abs", "minimum", "maximum")
#: By dimension, the points along each axis at which a Python function is sampled
_SAMPLES = {1: 16_384, 2: 512, 3: 96}
_NARROW = 16  # the domain's width over that of a feature which the first mesh could miss
_MOST_SAMPLED = 64  # features of one function


class FeatureBoxes(NamedTuple):
    """``boxes`` has rows of x, x, t, t. ``complete`` is false if the search gave up."""

    boxes: Array
    complete: bool


NO_BOXES = FeatureBoxes(np.empty((0, 4)), True)


def spots(trees: Iterable[Node], x: tuple[float, float], t: tuple[float, float]) -> FeatureBoxes:
    trees = list(trees)
    typed: dict[Node, None] = {}
    for each in walk(trees):
        if each.op != "call" and each.names <= {"x", "t"} and all(arg in typed for arg in each.args):
            typed[each] = None
    mixed = [each for each in typed if len(each.names) == 2]
    # Sums and products of functions of one variable have no features but theirs.
    entangled: dict[Node, None] = {}
    for each in mixed:
        if each.op not in (*_ARITHMETIC, "square") or any(arg in entangled for arg in each.args):
            entangled[each] = None
    return _spots(tuple(entangled), x, t) if entangled else NO_BOXES


@lru_cache(maxsize=16)
def _spots(watched: tuple[Node, ...], x: tuple[float, float], t: tuple[float, float]) -> FeatureBoxes:
    nodes = walk(watched)
    junctions = [e for e in nodes if len(e.names) == 2 and all(len(arg.names) < 2 for arg in e.args)]
    xs = np.linspace(*x, 9)
    ts = np.linspace(*t, 9)
    boxes = np.array([(xs[i], xs[i + 1], ts[j], ts[j + 1]) for i in range(8) for j in range(8)])
    sizes = dict.fromkeys(nodes, 0.0)
    found = [np.empty((0, 4))]
    before = np.full((len(watched), len(boxes)), np.inf)
    while 0 < len(boxes) <= _MOST_BOXES:
        values = values_of(watched, {"x": _across(boxes[:, :2])[:, :, None], "t": _across(boxes[:, 2:])[:, None]})
        bounds = bounds_of(watched, {"x": (boxes[:, 0], boxes[:, 1]), "t": (boxes[:, 2], boxes[:, 3])})
        samples = {each: abs(np.nan_to_num(values[each], posinf=0, neginf=0)) for each in nodes}
        sizes = {each: max(sizes[each], samples[each].max()) for each in nodes}
        # The third largest sample, so that one lucky hit does not pass for a resolved feature.
        seen = np.array([np.sort(samples[each].reshape(len(boxes), -1))[:, -3] for each in watched])
        possible = np.array([np.maximum(-bounds[each][0], bounds[each][1]) for each in watched])
        floors = np.array([_floor(each, sizes) for each in watched])[:, None]
        split = (possible > _HIDDEN * seen + floors).any(axis=0) & (boxes[:, 1] - boxes[:, 0] > SAME * np.ptp(x))
        split &= boxes[:, 3] - boxes[:, 2] > SAME * np.ptp(t)
        found.append(boxes[(seen > _HIDDEN * before + floors).any(axis=0)])
        along_x = sum(_vote(values[each]) for each in junctions) >= np.zeros(len(boxes))
        boxes = _halves_in_x_or_t(boxes[split], along_x[split])
        before = np.tile(seen[:, split], 2)
    return FeatureBoxes(np.concatenate(found), not len(boxes))


def _floor(each: Node, sizes: dict[Node, float]) -> float:
    """Below this a bound is passed over. It is large, or the tails and edges of wide features would count."""
    if each.op in _ARITHMETIC:
        return _CANCELLED * (sizes[each] if each.op == "multiply" else max(sizes[arg] for arg in each.args))
    return 0.3 * sizes[each]


def _across(ends: Array) -> Array:
    return ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * _POINTS


def _vote(values: Array) -> Array:
    """From 1 where x makes all of the variation to −1 where t does."""
    with np.errstate(all="ignore"):
        in_x = np.ptp(values, axis=1).max(axis=1)
        in_t = np.ptp(values, axis=2).max(axis=1)
        return np.nan_to_num((in_x - in_t) / (in_x + in_t))


def _halves_in_x_or_t(boxes: Array, along_x: Array) -> Array:
    first = boxes.copy()
    second = boxes.copy()
    rows = np.arange(len(boxes))
    low = np.where(along_x, 0, 2)
    first[rows, low + 1] = second[rows, low] = (boxes[rows, low] + boxes[rows, low + 1]) / 2
    return np.concatenate([first, second])


def peak_boxes(trees: Iterable[Node], ranges: Mapping[str, tuple[float, float]]) -> FeatureBoxes:
    """Boxes that are about as wide as the peaks in them. ``boxes`` has each one's two ends along each of ``ranges``."""
    typed: dict[Node, None] = {}
    for each in walk(trees):
        if each.op != "call" and each.names <= ranges.keys() and all(arg in typed for arg in each.args):
            typed[each] = None
    found = [_search(each, ranges) for each in typed if each.op not in _PLAIN and each.names - {"t"}]
    sampled = [_sampled(each, ranges) for each in walk(trees) if _is_python_in_space(each, ranges)]
    boxes = np.concatenate([np.empty((0, len(ranges), 2)), *(each.boxes for each in found), *sampled])
    return FeatureBoxes(boxes, all(each.complete for each in found))


def _is_python_in_space(each: Node, ranges: Collection[str]) -> bool:
    return each.op == "call" and getattr(each.data, "is_users", False) and bool(each.names & {*ranges} - {"t"})


def _sampled(function: Node, ranges: Mapping[str, tuple[float, float]]) -> Array:
    """Return the boxes of a Python function's narrow features, from a grid. All else that it reads is 1."""
    axes = [name for name in ranges if name != "t"]
    count = _SAMPLES[len(axes)]
    lines = [np.linspace(*ranges[axis], count) for axis in axes]
    given: dict[str, Array] = {name: np.ones(1) for name in function.names}
    given |= dict(zip(axes, np.meshgrid(*lines, indexing="ij"), strict=True))
    given["t"] = np.full(1, np.mean(ranges.get("t", 0.0)))
    with probing(), suppress(ValueError, KeyError):
        values = np.nan_to_num(
            values_of([function], given)[function] + np.zeros([count] * len(axes)), posinf=0, neginf=0
        )
        width = count // _NARROW | 1
        height = np.maximum(ndimage.white_tophat(values, width), ndimage.black_tophat(values, width))
        labels = ndimage.label(height > np.ptp(values) / 2)[0]
        boxes = []
        for parts in ndimage.find_objects(labels)[:_MOST_SAMPLED] if np.ptp(values) else ():
            ends = {
                axis: line[[max(part.start - 1, 0), min(part.stop, count - 1)]]
                for axis, line, part in zip(axes, lines, parts, strict=True)
            }
            boxes.append([ends.get(name, ranges[name]) for name in ranges])
        return np.array(boxes).reshape(-1, len(ranges), 2)
    return np.empty((0, len(ranges), 2))


def _search(tree: Node, ranges: Mapping[str, tuple[float, float]]) -> FeatureBoxes:
    axes = {name: k for k, name in enumerate(ranges) if name in tree.names}
    boxes = np.array([list(ranges.values())], float)
    found = [np.empty((0, len(ranges), 2))]
    for _ in range(_FIRST_HALVINGS):
        boxes = _halves(boxes, axes.values())
    for halvings in range(_MOST_HALVINGS):
        if not 0 < len(boxes) * len(_AROUND) ** len(axes) <= _MOST_SAMPLES:
            break
        low, high = bounds_of([tree], {name: (boxes[:, k, 0], boxes[:, k, 1]) for name, k in axes.items()})[tree]
        possible = np.nan_to_num(np.maximum(-low, high), posinf=0) + np.zeros(len(boxes))  # a pole is no peak
        is_notable = possible > _NOTABLE * possible.max()
        is_hidden = is_notable & (possible > _HIDDEN * _seen(tree, boxes, axes, ranges))
        found.append(boxes[is_notable & ~is_hidden & (halvings > 0)])
        boxes = _halves(boxes[is_hidden], axes.values())
    return FeatureBoxes(np.concatenate(found), not len(boxes))


def _seen(tree: Node, boxes: Array, axes: Mapping[str, int], ranges: Mapping[str, tuple[float, float]]) -> Array:
    """A large sample in or around each box; not the largest, which may be one lucky hit."""
    shares = np.array(list(product(_AROUND, repeat=len(axes)))).T
    points = {
        name: (boxes[:, k, :1] + np.diff(boxes[:, k]) * share).clip(*ranges[name])
        for (name, k), share in zip(axes.items(), shares, strict=True)
    }
    samples = abs(np.nan_to_num(values_of([tree], points)[tree], posinf=0, neginf=0))
    return np.sort(samples, axis=1)[:, -max(len(axes), 2)]


def _halves(boxes: Array, axes: Iterable[int]) -> Array:
    for k in axes:
        first = boxes.copy()
        second = boxes.copy()
        first[:, k, 1] = second[:, k, 0] = boxes[:, k].mean(axis=1)
        boxes = np.concatenate([first, second])
    return boxes
