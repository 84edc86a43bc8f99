"""Removes from a remembered signal the frequencies that the mesh does not carry.

A string's mesh damps nothing, and its fastest waves have the wrong speed. To them a delay has another lag, and a
stable loop with a delay turns unstable under the least change of its lag (Datko). The filter is symmetric in time,
which a delay allows, so it shifts no phase. It keeps polynomials up to the fifth degree.
"""

import numpy as np
from numpy.polynomial import chebyshev

from femctrl.base.arrays import Array

_SPACING = 0.5  # radians of the highest frequency, from one tap to the next
_WIDTH = 5.4  # taps; with it the filter passes a third of that frequency, and none of twice as much
_EDGES = np.arange(-32.5, 33)
#: How far the filter reads to each side, in radians of the highest frequency
REACH = _SPACING * _EDGES[-1]


def _taps() -> Array:
    """Return the weights of the signal's means between the edges: a Gaussian times an even polynomial."""
    powers = np.array([0, 2, 4])[:, None]
    centres = (_EDGES[1:] + _EDGES[:-1]) / 2
    shapes = (centres / _WIDTH) ** powers * np.exp(-((centres / _WIDTH) ** 2) / 2)
    moments = np.diff(_EDGES ** (powers + 1)) / (powers + 1)
    return np.linalg.solve(moments @ shapes.T, [1, 0, 0]) @ shapes


_TAPS = _taps()


class Smoothed:
    """A signal that is given as Chebyshev series on adjoining pieces, without what lies above a frequency."""

    def __init__(self, starts: Array, lengths: Array, modes: Array, frequency: float) -> None:
        self._starts = starts
        self._lengths = lengths
        self._spacing = _SPACING / frequency
        self._modes = modes
        self._integrals = chebyshev.chebint(modes, lbnd=-1, axis=1) * lengths[:, None] / 2
        self._totals = np.append(0, self._integrals.sum(axis=1).cumsum())

    def __call__(self, times: Array) -> Array:
        edges = np.asarray(times)[..., None] + self._spacing * _EDGES
        return np.diff(self._integral(edges)) @ _TAPS / self._spacing

    def _integral(self, times: Array) -> Array:
        """Return it from the first piece's start. Beyond the pieces the signal keeps its value."""
        piece = (self._starts.searchsorted(times, "right") - 1).clip(0)
        offsets = times - self._starts[piece]
        inside = offsets.clip(0, self._lengths[piece])
        angles = np.arccos(2 * inside / self._lengths[piece] - 1)
        polynomials = np.cos(angles[..., None] * np.arange(self._integrals.shape[1]))
        values = (polynomials[..., :-1] * self._modes[piece]).sum(axis=-1)
        return self._totals[piece] + (polynomials * self._integrals[piece]).sum(axis=-1) + values * (offsets - inside)
