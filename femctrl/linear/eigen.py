"""The eigenvalues of M y′ = J y, each with the error that rounding may give it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from femctrl.base.types import Array

ROUNDING = 1e-15  # the relative rounding of a matrix's entries, with a margin
_INFINITE = 1e9  # times the shift; a larger eigenvalue is a constraint's, moved in from infinity by rounding
_NEXT_SHIFT = 1e-6
_MOST_SHIFTS = 4


class Eigenpairs(NamedTuple):
    """The vectors are columns. ``noise`` is each eigenvalue's first-order change under the rounding of M and J."""

    values: Array
    noise: Array
    right: Array
    left: Array


def eigenpairs(M: Array, J: Array, shift: float, shifts_left: int = _MOST_SHIFTS) -> Eigenpairs:
    """By shift and invert, which allows a singular M.

    Eigenvalues far below the shift are lost in its rounding, so those are found again with a smaller one.
    """
    moving = M.any(axis=1)
    shifted = shift * M - J
    rows = 1 / abs(shifted).max(axis=1, keepdims=True)  # pivoting needs rows of like size, whatever their units
    inverse = np.linalg.inv(rows * shifted) * rows.T
    responses = inverse @ M[:, moving]
    inverted, left, right = linalg.eig(responses[moving], left=True)
    finite = abs(inverted) * _INFINITE > abs(inverted).max()
    values = shift - 1 / inverted[finite]
    right = responses @ right[:, finite]
    left = inverse[moving].T @ left[:, finite].conj()

    overlap = abs((left * (M @ right)).sum(axis=0)) + 1e-300
    of_jacobian = ROUNDING * (abs(left) * (abs(J) @ abs(right))).sum(axis=0) / overlap
    of_shift = ROUNDING * shift * (abs(left) * (abs(M) @ abs(right))).sum(axis=0) / overlap
    found = Eigenpairs(values, of_jacobian + 10 * of_shift, right, left)
    is_drowned = (abs(values) < _NEXT_SHIFT * shift) & (of_shift > of_jacobian)
    if shifts_left == 1 or not is_drowned.any():
        return found
    slow = eigenpairs(M, J, _NEXT_SHIFT * shift, shifts_left - 1)
    border = _NEXT_SHIFT**0.5 * shift
    is_fast = abs(found.values) > border
    is_slow = abs(slow.values) <= border
    return Eigenpairs(
        *(np.concatenate([a[..., is_fast], b[..., is_slow]], -1) for a, b in zip(found, slow, strict=True))
    )


class NoSpectrum(ValueError):
    """The loop has no linearisation, or its eigenvalues could not be found. The message says which."""


class Drifting(NoSpectrum):
    """There is none because the state only drifts: what looked like a steady state is none."""
