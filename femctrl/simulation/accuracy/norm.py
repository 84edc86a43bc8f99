"""The norm of Newton's corrections, in which each field and state counts relative to its own size."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from femctrl.base.arrays import Array
from femctrl.base.kernels import kernel_on, largest
from femctrl.model.answers.names import Names
from femctrl.system.system import Layout


class NewtonNorm(NamedTuple):
    """``floors`` and ``spans`` have each component's least scale, and its slice of y.

    ``owners`` has, for each entry of y, its component's index, or one more for what has no weight, as the slopes.
    Each entry in ``inputs`` counts relative to itself or to u, whichever is larger.
    The residual counts too in ``rows``, each over its factor, and weighted as the entry of y in ``like`` is.
    """

    floors: Array
    spans: Array
    owners: Array
    inputs: Array
    rows: Array
    like: Array
    factors: Array

    @property
    def is_compiled(self) -> bool:
        return True

    @kernel_on(1)
    def weights(self, y: Array) -> Array:
        inverses = np.zeros(len(self.floors) + 1)
        spans = self.spans
        for k in range(len(spans)):
            inverses[k] = 1 / max(self.floors[k], largest(y[spans[k, 0] : spans[k, 1] : spans[k, 2]]))
        weights = inverses[self.owners]
        for place in self.inputs:
            weights[place] = 1 / max(abs(y[place]), 1 / inverses[0])
        return weights

    @kernel_on(1)
    def size(self, change: Array, residual: Array, weights: Array) -> float:
        size = largest(change * weights)
        for k in range(len(self.rows)):
            size = max(size, largest(residual[:, self.rows[k]]) * weights[self.like[k]] / self.factors[k])
        return size


@lru_cache(maxsize=8)
def norm_tables(
    layout: Layout, names: Names, inputs: tuple[str, ...], watched: tuple[tuple[str, str, float], ...]
) -> tuple[Array, ...]:
    """All of a norm but its floors. Each of ``watched`` is a row's name, an unknown like it, and its factor."""
    components = names.components
    owners = np.full(layout.size, len(components))
    for k in np.flatnonzero(names.is_weighed):
        owners[layout.slices[components[k]]] = k
    spans = np.array([layout.slices[name].indices(layout.size) for name in components])
    places = np.array([layout.places[name] for name in inputs], int)
    rows = np.array([layout.places[row] for row, _, _ in watched], int)
    like = np.array([layout.slices[name].start for _, name, _ in watched], int)
    return spans, owners, places, rows, like, np.array([factor for _, _, factor in watched], float)
