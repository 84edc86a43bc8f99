"""A loop's steady state and eigenvalues, on finer and finer meshes until two agree.

``stability`` and a run's behaviour both take their figures from here, or for waves from ``analysis.waves``.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from femctrl.analysis.spectra.closedloop import ClosedLoopAnalysis, Level
from femctrl.base.types import Array
from femctrl.linear.dispersion import coupled_rate, has_coupled_waves
from femctrl.linear.eigen import Drifting, Eigenpairs, NoSpectrum
from femctrl.system.system import State

_TRUSTED = 1e-3  # the relative change between two meshes below which an eigenvalue belongs to the PDE
_TIGHTEST, _LOOSEST = 1e-9, 1e-4  # the relative accuracy aimed at, whatever the tolerance
_MARGIN = 10  # times its error, below which a number cannot be told from zero
_NEWTON_RESTARTS = 3


class Unsettled(NoSpectrum):
    """The loop has a linearisation, but no mesh within reach gives its eigenvalues."""


class Spectrum(NamedTuple):
    """``eigenvalues`` fall in real part, and ``mode`` is the first one's eigenvector.

    ``errors`` are their changes from the mesh before, on which the steady state was ``coarse``, plus their rounding.
    With ``is_essential``, the first real part is the limit of those of ever faster waves. It is −∞ if all leave.
    ``gap`` says where a faster mode could still lie, if the search has not covered all such places.
    """

    steady: State
    coarse: State
    eigenvalues: Array
    errors: Array
    mode: Array
    is_essential: bool = False
    gap: str | None = None

    @property
    def is_zero(self) -> Array:
        """For each eigenvalue, whether it cannot be told from zero."""
        return abs(self.eigenvalues) <= _MARGIN * self.errors

    def sign(self, k: int = 0) -> int:
        """That of an eigenvalue's real part, or 0 if its error leaves that open."""
        rate = self.eigenvalues[k].real
        return int(np.sign(rate)) if abs(rate) > _MARGIN * self.errors[k] else 0

    def steady_value(self, name: str) -> tuple[float, float]:
        """v, V, an output or a state at the steady state, and its change from the mesh before."""
        tree = self.steady.system.equations.scope[name]
        value = self.steady.value(tree)
        return value, abs(value - self.coarse.value(tree))


def confirmed(value: float, error: float, most_digits: int = 6) -> str:
    """A number with no more digits than its error allows; "0" if the error is as large as the number."""
    if not abs(value) > error:
        return "0"
    if math.isinf(value):
        return str(value)
    digits = math.floor(math.log10(abs(value) / max(error, 1e-16 * abs(value))))
    return f"{value:.{min(max(digits, 1), most_digits)}g}"


def spectrum(loop: ClosedLoopAnalysis, state: State, tolerance: float, is_quick: bool = False) -> Spectrum:
    """That of the loop at a steady state, to a relative ``tolerance`` where the meshes and rounding allow it."""
    duration = max(state.time_scale(), state.t)
    most_unknowns = loop.meshes.most_unknowns(loop.equations, is_quick)
    for _ in range(_NEWTON_RESTARTS):
        found = _converged(loop.levels(state, duration, most_unknowns), tolerance, most_unknowns)
        slowest = abs(found.eigenvalues[~found.is_zero]).min(initial=np.inf)
        if not state.y.any() or slowest * duration > 1e-3:
            return found
        # Newton's method takes so slow a mode for a conserved one, and may have left it far from rest.
        duration = 1 / slowest
        if (rested := loop.steady(state)) is None:
            break
        state = rested
    raise Drifting("the state only drifts slowly, and Newton's method finds no steady state where that ends")


def _converged(levels: Iterator[Level], tolerance: float, most_unknowns: int) -> Spectrum:
    """An eigenvalue counts only if two meshes agree on it, and no other may lie to its right unless it runs off."""
    accuracy = min(max(tolerance, _TIGHTEST), _LOOSEST)
    coarse: tuple[State, Eigenpairs] | None = None
    usable = None
    doubted = []
    last_excess = np.inf
    for state, pairs, gap, is_costly in levels:
        slow = 1 / max(state.time_scales())
        before = coarse
        coarse = (state, pairs)
        usable = None
        if before is None:
            continue
        changes = abs(pairs.values[:, None] - before[1].values).min(axis=1)
        noise = np.minimum(pairs.noise, _TRUSTED * (abs(pairs.values) + 1 / state.time_scale()))
        order = _trusted_in_order(pairs.values, changes <= _TRUSTED * _yardsticks(state, pairs.values, slow) + noise)
        if not order.size:
            continue
        errors = changes + noise
        found = Spectrum(state, before[0], pairs.values[order], errors[order], pairs.right[:, order[0]], gap=gap)
        others = np.delete(pairs.values, order)
        doubted.append(abs(others[others.real > found.eigenvalues[0].real + 1e-6 * abs(others)]).min(initial=np.inf))
        runs_off = len(doubted) > 2 and doubted[-1] > 2 * doubted[-2] > 4 * doubted[-3]
        # What is reported: the eigenvalues up to the first that is not zero.
        leading = order[: np.append(found.is_zero, False).argmin() + 1]
        values = pairs.values[leading]
        changes = changes[leading]
        noise = noise[leading]
        is_rough = (changes > max(tolerance, _LOOSEST) * (abs(values) + slow) + noise).any()
        if not (doubted[-1] == np.inf or runs_off):
            continue
        if is_rough:
            usable = found if found.sign() > 0 else None  # instability is certain, whatever the further digits are
            continue
        for_sign = np.where(abs(values.real) > _MARGIN * noise, abs(values.real) / (2 * _MARGIN), np.inf)
        allowed = np.minimum(accuracy * abs(values), for_sign) + noise
        V, change_of_V = found.steady_value("V")
        usable = found
        excess = max((changes / (allowed + 1e-300)).max(), change_of_V / (accuracy * V + 1e-300))
        if not gap and (excess <= 1 or is_costly or excess > last_excess / 2):  # met, or stalled by rounding
            break
        last_excess = excess
    if usable is None:
        raise Unsettled(f"the eigenvalues do not settle on meshes of up to {most_unknowns:,} unknowns")
    return usable


def _yardsticks(state: State, values: Array, slow: float) -> Array:
    """Return what each eigenvalue's change from mesh to mesh is measured against. ``slow`` is the slowest rate.

    Waves that a mesh does not resolve have eigenvalues so close together that two meshes can agree on one by chance.
    """
    if has_coupled_waves(state):
        return abs(values.real) + coupled_rate(state)
    return abs(values) + slow


def _trusted_in_order(values: Array, is_trusted: Array) -> Array:
    """Their indices by falling real part. Of two with the same real part, to rounding, the slower leads."""
    index = np.flatnonzero(is_trusted)
    return index[np.lexsort((-values[index].imag, -values[index].real + 1e-9 * abs(values[index])))]
