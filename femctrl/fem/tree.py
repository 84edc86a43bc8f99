"""A mesh made from a first one by halving elements, which can be undone.

scikit-fem's ``refined`` leaves the nodes unsorted and has no inverse.
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from femctrl.functions import Array

_BITS = 40
_GRADING = 2.5  # largest ratio of neighbours' sizes; above 2, to leave rounding out of it

Floor = Callable[[Array], Array | float]


class Tree:
    """Nodes as integers: the index in ``roots``, then ``_BITS`` binary places."""

    def __init__(self, roots: Array, keys: Array | None = None) -> None:
        self.roots = roots
        self.keys = np.arange(len(roots), dtype=np.int64) << _BITS if keys is None else keys
        self.nodes = np.interp(self.keys & -(1 << _BITS), np.arange(len(roots)) * 2.0**_BITS, roots)
        index = self.keys[:-1] >> _BITS
        fraction = (self.keys[:-1] & ((1 << _BITS) - 1)) * 2.0**-_BITS
        self.nodes[:-1] += fraction * (roots[index + 1] - roots[index])
        self.sizes = self.nodes[1:] - self.nodes[:-1]
        self.widths = self.keys[1:] - self.keys[:-1]

    def splittable(self, floor: Floor) -> Array:
        return (self.sizes >= 2 * (1 - 1e-9) * floor(self.nodes)) & (self.widths > 1)

    def split(self, marked: Array) -> Self:
        if not marked.any():
            return self
        middles = self.keys[:-1][marked] + (self.widths[marked] >> 1)
        return type(self)(self.roots, np.sort(np.concatenate([self.keys, middles])))

    def siblings(self) -> Array:
        """The left elements of all pairs that came from one halving."""
        left, right = self.widths[:-1], self.widths[1:]
        return np.flatnonzero((left == right) & (left < 1 << _BITS) & (self.keys[:-2] & left == 0))

    def merge(self, lefts: Array) -> Self:
        return type(self)(self.roots, np.delete(self.keys, lefts + 1))

    def refined(self, places: Array, sizes: Array, floor: Floor) -> Self:
        """Halve until the element at each place is no larger than its size, and neighbours are alike."""
        tree = self
        while True:
            index = tree.nodes[1:-1].searchsorted(places, side="right")
            marked = np.zeros(len(tree.sizes), dtype=bool)
            marked[index[tree.sizes[index] > 1.001 * sizes]] = True
            marked[1:] |= tree.sizes[1:] > _GRADING * tree.sizes[:-1]
            marked[:-1] |= tree.sizes[:-1] > _GRADING * tree.sizes[1:]
            finer = tree.split(marked & tree.splittable(floor)) if marked.any() else tree
            if finer is tree:
                return tree
            tree = finer
