"""A mesh made from a first one by halving elements, which can be undone.

scikit-fem's ``refined`` leaves the nodes unsorted and has no inverse.
"""

from typing import NamedTuple, Self

import numpy as np

from femctrl.base.kernels import kernel
from femctrl.base.types import SAME, Array

_BITS = 40
_GRADING = 2.5  # largest ratio of neighbours' sizes; above 2, to leave rounding out of it


class Floor(NamedTuple):
    """The smallest allowed element: an eighth of its distance from the nearer end, kept within these sizes."""

    at_ends: float
    inside: float


class Tree:
    """Nodes as integers: the index in ``roots``, then ``_BITS`` binary places."""

    def __init__(self, roots: Array, keys: Array | None = None) -> None:
        self.roots = roots
        self.keys = np.arange(len(roots), dtype=np.int64) << _BITS if keys is None else keys
        self.nodes = _nodes(roots, self.keys)
        self.sizes = self.nodes[1:] - self.nodes[:-1]

    def splittable(self, floor: Floor) -> Array:
        return _splittable(self.keys, self.nodes, *floor)

    def split(self, marked: Array) -> Self:
        return type(self)(self.roots, _split(self.keys, marked))

    def merged_to(self, size: float) -> Self:
        """With pairs merged for as long as both halves are smaller than this."""
        tree = self
        while (lefts := siblings(tree.keys)[tree.sizes[siblings(tree.keys)] < size]).size:
            tree = type(self)(self.roots, np.delete(tree.keys, lefts + 1))
        return tree

    def refined(self, places: Array, sizes: Array, floor: Floor) -> Self:
        """Halve until the element at each place is no larger than its size, and neighbours are alike."""
        keys = _refined(self.roots, self.keys, self.nodes, places, sizes, *floor)
        return self if len(keys) == len(self.keys) else type(self)(self.roots, keys)


@kernel
def siblings(keys: Array) -> Array:
    """The left elements of all pairs that came from one halving. Dropping the key after one merges its pair."""
    widths = keys[1:] - keys[:-1]
    left = widths[:-1]
    right = widths[1:]
    return ((left == right) & (left < 1 << _BITS) & (keys[:-2] & left == 0)).nonzero()[0]


@kernel
def _nodes(roots: Array, keys: Array) -> Array:
    index = np.minimum(keys >> _BITS, len(roots) - 2)
    left = roots[index]
    nodes = left + (keys - (index << _BITS)) * 2.0**-_BITS * (roots[index + 1] - left)
    nodes[-1] = roots[-1]
    return nodes


@kernel
def _splittable(keys: Array, nodes: Array, at_ends: float, inside: float) -> Array:
    left = nodes[:-1]
    right = nodes[1:]
    floor = np.minimum(np.maximum(np.minimum(left - nodes[0], nodes[-1] - right) / 8, at_ends), inside)
    return (right - left >= 2 * (1 - SAME) * floor) & (keys[1:] - keys[:-1] > 1)


@kernel
def _split(keys: Array, marked: Array) -> Array:
    index = marked.nonzero()[0]
    counts = np.ones(len(keys), np.int64)
    counts[index] = 2
    finer = keys.repeat(counts)
    finer[index + np.arange(1, len(index) + 1)] = keys[index] + ((keys[index + 1] - keys[index]) >> 1)
    return finer


@kernel
def _refined(
    roots: Array, keys: Array, nodes: Array, places: Array, sizes: Array, at_ends: float, inside: float
) -> Array:
    while True:
        h = nodes[1:] - nodes[:-1]
        index = np.searchsorted(nodes[1:-1], places, side="right")
        padded = np.concatenate((h[:1], h, h[-1:]))
        marked = h > _GRADING * np.minimum(padded[2:], padded[:-2])
        marked[index[h[index] > 1.001 * sizes]] = True
        if marked.any():
            marked &= _splittable(keys, nodes, at_ends, inside)
        if not marked.any():
            return keys
        keys = _split(keys, marked)
        nodes = _nodes(roots, keys)


def with_nodes_at(roots: Array, places: Array, movable: bool) -> Array:
    """A first mesh with a node on each place. A near node gives way, if ``movable``, or it would make a sliver."""
    a = roots[0]
    b = roots[-1]
    closest = max(1e-11 * (b - a), 1e-13 * max(abs(a), abs(b)))
    places = places[(places > a + closest) & (places < b - closest)]
    if not places.size:
        return roots
    places = places[np.append(True, np.diff(places) > closest)]
    after = places.searchsorted(roots).clip(1, len(places))
    sizes = np.diff(roots)
    distance = np.minimum(abs(roots - places[after - 1]), abs(roots - places[after.clip(max=len(places) - 1)]))
    near = distance[1:-1] < np.maximum(0.3 * movable * np.minimum(sizes[1:], sizes[:-1]), closest)
    return np.union1d(np.delete(roots, np.flatnonzero(near) + 1), places)
