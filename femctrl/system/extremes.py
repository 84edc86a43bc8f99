"""The greatest value of a function on some cells, by sampling ever closer around the best point of each."""

from collections.abc import Callable

import numpy as np

from femctrl.base.arrays import Array

#: The cells that are searched, which are those with the greatest values at their quadrature points
CANDIDATES = 8
_ROUNDS = 9  # each narrows the search threefold
_STEPS = np.linspace(-1, 1, 7)


def leading(values: Array) -> Array:
    """Return the places of the greatest few. NaN counts as the greatest, so that it is not lost."""
    return np.argsort(values)[-CANDIDATES:]


def greatest(function: Callable[[Array], Array], count: int, dimension: int, is_simplex: bool) -> tuple[Array, Array]:
    """Return a function's greatest value on each of so many cells, and the reference coordinates of its place.

    The function takes such coordinates by cell, point and axis.
    """
    offsets = _STEPS[np.indices((len(_STEPS),) * dimension).reshape(dimension, len(_STEPS) ** dimension).T]
    best = np.full((count, dimension), 0.5)
    rows = np.arange(count)
    for reach in 0.5 / 3.0 ** np.arange(_ROUNDS):
        points = (best[:, None] + reach * offsets).clip(0, 1)
        if is_simplex:
            points /= np.maximum(points.sum(axis=2, keepdims=True), 1)
        values = np.broadcast_to(function(points), points.shape[:2])
        chosen = values.argmax(axis=1)
        best = points[rows, chosen]
    return values[rows, chosen], best
