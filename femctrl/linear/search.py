"""The search for the rightmost eigenvalues of a large linearisation.

A look from one shift finds the eigenvalues near it, and gives rough guesses at others. The first looks are from the
real axis. Each guess or hint that lies to the right of all that is found then gets a look of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femctrl.base.types import Array
from femctrl.linear.arnoldi import Operator, Resolvent, arnoldi, random_starts, shift_for, vector_count
from femctrl.linear.eigen import Eigenpairs
from femctrl.system.system import State

_CONVERGED = 1e-7  # the residual of an eigenvector that counts, times its eigenvalue's condition number
_GUESSED = 0.2  # the residual of one that is worth a closer look
_FAR = 300.0  # times the first shift, for a look at what grows far faster than the slow modes decay
_BESIDE = 0.0313  # of a guess's size, by which a shift keeps away from it
_NORMAL = 30.0  # a condition number above which an eigenvalue needs a second look
_MOST_CLOSER_LOOKS = 8


class Look(NamedTuple):
    """What one shift shows in the upper half-plane. It has found all eigenvalues within ``radius``."""

    shift: complex
    found: Eigenpairs
    guesses: Array
    radius: float


def rightmost_eigenpairs(
    resolvent: Resolvent, mass: Operator, state: State, far_shifts: Sequence[float], hints: Array
) -> Eigenpairs:
    """Return the slow eigenpairs, and all that are found to their right.

    ``far_shifts`` are further rates to look from, and ``hints`` are points near which an eigenvalue may lie.
    """
    first = shift_for(state)
    count = vector_count(state)
    slow_rate = 1 / max(state.time_scales())

    def look_from(shift: complex, vectors: int) -> Look:
        return _look(resolvent(shift), mass, random_starts(state), shift, vectors)

    looks = [look_from(first, count)]
    looks += [look_from(shift, count // 2 + 1) for shift in (_FAR * first, *far_shifts)]
    visited: list[complex] = []
    for _ in range(_MOST_CLOSER_LOOKS):
        leading = _merged(looks).values.real.max(initial=-np.inf)
        doubts = [each for each in _doubts(looks, hints) if each.real >= leading and each not in visited]
        if not doubts:
            break
        target = max(doubts, key=lambda each: each.real)
        visited.append(target)
        beside = _BESIDE * (abs(target) + slow_rate)
        looks.append(look_from(target + beside if target.imag > beside else target.real + beside, count // 2 + 1))
    found = _merged(looks)
    if not found.values.size:
        raise ValueError("no eigenvalue converges")
    return _with_conjugates(found)


def _look(solve: Operator, mass: Operator, starts: list[Array], shift: complex, count: int) -> Look:
    krylov = arnoldi(solve, mass, starts, count)
    inverted, vectors = np.linalg.eig(krylov.projection)
    conditions = np.linalg.norm(np.linalg.pinv(vectors), axis=1)  # the left eigenvectors' lengths
    values = shift - 1 / inverted.astype(complex)
    distances = abs(values - shift)
    modes = krylov.images @ vectors / inverted
    misses = modes - krylov.basis @ vectors
    residuals = np.sqrt(abs((misses.conj() * mass(misses)).sum(axis=0)))
    noise = (residuals * conditions + 1e-11) * distances
    values = np.where(abs(values.imag) < 1e-9 * distances, values.real, values)
    is_found = residuals * conditions < _CONVERGED
    is_upper = values.imag >= 0
    # Far from normal, a small residual is no small error, unless the shift is near.
    is_doubted = (conditions > _NORMAL) & (distances > 3 * _BESIDE * abs(values))
    is_guess = (residuals < _GUESSED) & (is_doubted | ~is_found)
    radius = min(distances[~is_found].min(initial=np.inf), 1.01 * distances[is_found].max(initial=0))
    kept = is_found & is_upper
    found = Eigenpairs(values[kept], noise[kept], modes[:, kept], np.empty((0, kept.sum())))
    return Look(shift, found, values[is_guess & is_upper], 0.99 * radius)


def _is_nearer(values: Array, other: Look, own: Look) -> Array:
    return abs(values - other.shift) < abs(values - own.shift)


def _merged(looks: Sequence[Look]) -> Eigenpairs:
    """Return each eigenpair as the nearest look has it. A look overrules farther ones within its radius."""
    parts = []
    for own in looks:
        values = own.found.values
        is_kept = np.ones(len(values), bool)
        for other in looks:
            gaps = abs(values[:, None] - other.found.values).min(axis=1, initial=np.inf)
            is_known = (gaps < 1e-5 * abs(values - own.shift)) | (abs(values - other.shift) < other.radius)
            is_kept &= ~(is_known & _is_nearer(values, other, own))
        parts.append([each[..., is_kept] for each in own.found])
    return Eigenpairs(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def _doubts(looks: Sequence[Look], hints: Array) -> list[complex]:
    """Return the guesses that no nearer look has settled, and the hints that lie outside every look's radius."""
    doubts = [hint for hint in hints if hint.imag >= 0 and all(abs(hint - look.shift) > look.radius for look in looks)]
    for own in looks:
        is_settled = np.any([_is_nearer(own.guesses, other, own) for other in looks], axis=0)
        doubts += own.guesses[~is_settled].tolist()
    return doubts


def _with_conjugates(pairs: Eigenpairs) -> Eigenpairs:
    is_complex = pairs.values.imag > 0
    return Eigenpairs(*(np.concatenate([each, each[..., is_complex].conj()], axis=-1) for each in pairs))
