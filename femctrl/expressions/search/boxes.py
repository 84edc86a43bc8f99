"""Peaks of a typed function of several coordinates, and of time, that the quadrature of a mesh would miss."""

from collections.abc import Iterable, Mapping
from itertools import product

import numpy as np

from femctrl.base.arrays import Array
from femctrl.expressions.program import values_of
from femctrl.expressions.search.bounds import bounds_of
from femctrl.expressions.search.spots import FeatureBoxes
from femctrl.expressions.tree import Node, walk

_FIRST_HALVINGS = 2
_MOST_HALVINGS = 20
_MOST_SAMPLES = 4_000_000  # in one round
_HIDDEN = 3.0  # how far a bound may exceed the samples around a box
_NOTABLE = 0.3  # of the largest bound; the tails of a peak are found by the mesh itself
_AROUND = np.linspace(-0.3, 1.3, 5) + 0.013  # where a box is sampled, off the places that symmetry would favour
_PLAIN = ("constant", "variable", "add", "subtract", "multiply", "square", "abs", "minimum", "maximum")


def peak_boxes(trees: Iterable[Node], ranges: Mapping[str, tuple[float, float]]) -> FeatureBoxes:
    """Boxes that are about as wide as the peaks in them. ``boxes`` has each one's two ends along each of ``ranges``."""
    typed: dict[Node, None] = {}
    for each in walk(trees):
        if each.op != "call" and each.names <= ranges.keys() and all(arg in typed for arg in each.args):
            typed[each] = None
    found = [_search(each, ranges) for each in typed if each.op not in _PLAIN and each.names - {"t"}]
    boxes = np.concatenate([np.empty((0, len(ranges), 2)), *(each.boxes for each in found)])
    return FeatureBoxes(boxes, all(each.complete for each in found))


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
