"""Where functions along a step first turn positive. All events are located here, on the step's polynomial.

A function may be positive only between two stages. So it is interpolated at Chebyshev points, and a piece is halved
while the interpolant is too poor to rule that out, as in Boyd, *Computing zeros on a real interval through Chebyshev
expansion and polynomial rootfinding*.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from femctrl.base.arrays import Array

#: From fractions of the step to a row for each, with a column for each function.
Functions = Callable[[Array], Array]

_DEGREE, _HALVINGS = 16, 8
_POINTS = (1 + chebyshev.chebpts2(_DEGREE + 1)) / 2
_FINE = (1 + chebyshev.chebpts2(16 * _DEGREE + 1)) / 2
_TO_MODES = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, _DEGREE))
_TO_FINE = chebyshev.chebvander(2 * _FINE - 1, _DEGREE) @ _TO_MODES


def first_rise(functions: Functions, is_positive: Array) -> tuple[float, Array] | None:
    """The first fraction at which a function turns positive, and which functions do so there.

    ``is_positive`` says which count as positive just before the start. They must fall to zero before they can rise.
    """
    fractions, values = _sampled(functions, 0.0, 1.0, _HALVINGS)
    signs = np.vstack([is_positive, values > 0])
    rises = signs[1:] & ~signs[:-1]
    if not rises.any():
        return None
    row = int(rises.any(axis=1).argmax())
    if row == 0:
        return 0.0, rises[0]
    fraction = zero_between(lambda at: functions(at)[:, rises[row]].max(axis=1), *fractions[row - 1 : row + 1])
    return fraction, rises[row] & (functions(np.array([fraction]))[0] > 0)


def zero_between(function: Callable[[Array], Array], low: float, high: float) -> float:
    """The least fraction at which a function is positive, to rounding. It must be so at ``high``."""
    for _ in range(13):
        fractions = np.linspace(low, high, 17)
        first = int(np.append(function(fractions[1:-1]) > 0, True).argmax())
        low, high = fractions[first : first + 2]
    return float(high)


def _sampled(functions: Functions, low: float, high: float, halvings: int) -> tuple[Array, Array]:
    """Increasing fractions that show every change of sign, and the functions' values there."""
    fractions = low + (high - low) * _POINTS
    values = functions(fractions)
    fine, error = _TO_FINE @ values, abs(_TO_MODES[-3:] @ values).sum(axis=0)
    is_clear = (fine.min(axis=0) > 3 * error) | (fine.max(axis=0) < -3 * error)
    is_resolved = error <= 1e-9 * abs(values).max(axis=0)
    if halvings and not (is_clear | is_resolved | np.isnan(error)).all():
        middle = (low + high) / 2
        halves = _sampled(functions, low, middle, halvings - 1), _sampled(functions, middle, high, halvings - 1)
        return np.concatenate([half[0] for half in halves]), np.concatenate([half[1] for half in halves])
    if (_sign_changes(fine) <= _sign_changes(values)).all():
        return fractions, values
    fractions = low + (high - low) * _FINE
    return fractions, functions(fractions)


def _sign_changes(values: Array) -> Array:
    return np.diff(values > 0, axis=0).sum(axis=0)
