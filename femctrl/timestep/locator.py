"""Where functions along a step first turn positive. All events are located here, on the step's polynomial.

A function may be positive only between two stages. So it is interpolated at Chebyshev points, and a piece is halved
while the interpolant is too poor to rule that out, as in Boyd, *Computing zeros on a real interval through Chebyshev
expansion and polynomial rootfinding*.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from femctrl.base.arrays import Array

#: From fractions of the step to a row for each, with a column for each function.
Functions = Callable[[Array], Array]

_DEGREE = 16
_MOST_PIECES = 256
_NARROWEST = 1e-12
_MARGIN = 10  # times the upper half of the modes, by which the interpolant of a kink may be off
_POINTS = (1 + chebyshev.chebpts2(_DEGREE + 1)) / 2
_FINE = (1 + chebyshev.chebpts2(16 * _DEGREE + 1)) / 2
_EARLY = 10.0 ** np.arange(-5, 0)
_TO_MODES = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, _DEGREE))
_TO_FINE = chebyshev.chebvander(2 * _FINE - 1, _DEGREE) @ _TO_MODES


def first_rise(functions: Functions, is_positive: Array, rounding: Array | float = 0.0) -> tuple[float, Array] | None:
    """The first fraction at which a function turns positive, and which functions do so there.

    ``is_positive`` says which count as positive just before the start. They must fall to zero before they can rise.
    Where one is on its way down, signs within its ``rounding`` of zero are no rise.
    """
    fractions, values = _sampled(functions)
    if is_positive.any():  # what has just risen may be thrown back, and fall only for an instant
        early = fractions[1] * _EARLY
        fractions = np.insert(fractions, 1, early)
        values = np.insert(values, 1, functions(early), axis=0)
    first_clear = (abs(values) > rounding).argmax(axis=0)
    is_leaving = is_positive & (values[first_clear, np.arange(len(first_clear))] < -rounding)
    is_unclear = is_leaving & (np.arange(len(values))[:, None] < first_clear)
    signs = np.vstack([is_positive, (values > 0) & ~is_unclear])
    rises = signs[1:] & ~signs[:-1]
    if not rises.any():
        return None
    row = int(rises.any(axis=1).argmax())
    if row == 0:
        return 0.0, rises[0]
    fraction = zero_between(lambda at: functions(at)[:, rises[row]].max(axis=1), *fractions[row - 1 : row + 1])
    there = np.where(rises[row], functions(np.array([fraction]))[0], -np.inf)
    return fraction, (there > 0) | (there == there.max())  # rounding may leave even the first just short


def zero_between(function: Callable[[Array], Array], low: float, high: float) -> float:
    """The least fraction at which a function is positive, to rounding. It must be so at ``high``."""
    for _ in range(13):
        fractions = np.linspace(low, high, 17)
        first = int(np.append(function(fractions[1:-1]) > 0, True).argmax())
        low, high = fractions[first : first + 2]
    return float(high)


def _sampled(functions: Functions) -> tuple[Array, Array]:
    """Increasing fractions that show every change of sign, and the functions' values there."""
    pending = deque([(0.0, 1.0)])
    size = np.zeros(1)
    done: dict[float, tuple[Array, Array]] = {}
    while pending:
        low, high = pending.popleft()
        fractions = low + (high - low) * _POINTS
        values = functions(fractions)
        fine = _TO_FINE @ values
        error = abs(_TO_MODES[_DEGREE // 2 :] @ values).sum(axis=0)
        size = np.fmax(size, abs(values).max(axis=0))
        is_clear = (fine.min(axis=0) > _MARGIN * error) | (fine.max(axis=0) < -_MARGIN * error)
        is_known = is_clear | (error <= 1e-9 * size) | np.isnan(error)
        if not is_known.all() and high - low > _NARROWEST and len(done) + len(pending) < _MOST_PIECES:
            pending += [(low, (low + high) / 2), ((low + high) / 2, high)]
        elif (_sign_changes(fine) > _sign_changes(values)).any():
            done[low] = low + (high - low) * _FINE, functions(low + (high - low) * _FINE)
        else:
            done[low] = fractions, values
    pieces = [done[low] for low in sorted(done)]
    return np.concatenate([piece[0] for piece in pieces]), np.concatenate([piece[1] for piece in pieces])


def _sign_changes(values: Array) -> Array:
    return np.diff(values > 0, axis=0).sum(axis=0)
