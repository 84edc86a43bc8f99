"""The margins of a stable loop, from its sensitivity S on two meshes.

S has no pole on the imaginary axis, so it is searched in place of the loop gain L = 1/S − 1. Where S is real, the
factor S / (S − 1) on the law puts an eigenvalue on that axis. Where its real part is ½, |L| is 1.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from femctrl.analysis.spectra.closedloop import ClosedLoopAnalysis
from femctrl.analysis.spectra.spectrum import Spectrum
from femctrl.base.types import Array
from femctrl.linear.sensitivity import Sensitivity

_FAINT = 1e-6  # a loop gain that counts as none
_SMALL = 0.02  # a loop gain beyond which higher frequencies are not searched
_BEYOND = 0.2  # of the loop gain at the gain margin, below which higher frequencies are left out
_STEP = 0.2  # the relative change of S and of 1 − S from one frequency to the next
_AGREED = 0.02  # the relative difference of L between two meshes up to which it is that of the equation
_MOST_FREQUENCIES = 4000
_MOST_DECADES = 8  # that are added to the band while the loop gain is not small
_FURTHER = 4.5  # times the unknowns of the spectrum, on a mesh in several dimensions
_TIGHTEST = 1e-5  # the relative accuracy aimed at, whatever the tolerance


class InputMargins(NamedTuple):
    """Those of one input. ``phase`` is in degrees, and ``crossover`` is the frequency at which it is taken."""

    least_gain: float
    greatest_gain: float
    phase: float
    delay: float
    peak_sensitivity: float
    crossover: float


class LoopMargins(NamedTuple):
    """``sensitivity`` has a row for each input, at the ``frequencies`` that the meshes resolve.

    ``error`` is the margins' largest relative change from the mesh before, or None if there was only one.
    """

    by_input: list[InputMargins]
    frequencies: Array
    sensitivity: Array
    error: float | None


def loop_margins(loop: ClosedLoopAnalysis, found: Spectrum, tolerance: float) -> LoopMargins:
    """Begin on the last two meshes of a stable loop's spectrum, and refine while the margins change."""
    meshes = loop.meshes
    state = found.steady
    poles = found.eigenvalues[np.isfinite(found.eigenvalues)]
    rates = np.append(abs(poles[:6]), 1 / state.time_scale())
    most_unknowns = meshes.most_unknowns(loop.equations, is_quick=False)
    if not meshes.gains_converge:
        most_unknowns = min(most_unknowns, int(_FURTHER * meshes.unknowns(state.system)))
    fine = loop.sensitivity(state, rates.min())
    if found.coarse is state:
        frequencies = _resolving(fine, _first_frequencies(loop, fine, poles, rates))
        return LoopMargins(_margins(fine, frequencies, bool(loop.period)), frequencies, fine(frequencies), None)
    coarse = loop.sensitivity(found.coarse, rates.min())
    while True:
        frequencies = _resolving(fine, _first_frequencies(loop, fine, poles, rates), coarse)
        margins, before = (_margins(each, frequencies, bool(loop.period)) for each in (fine, coarse))
        values = fine(frequencies)
        error = _relative_change(np.array(margins)[:, :-1], np.array(before)[:, :-1])
        is_complete = loop.period or loop.equations.has_waves or abs(1 / values[:, -1] - 1).max() < 1
        if error <= max(tolerance, _TIGHTEST) and is_complete:
            break
        system = meshes.next_level(state.system, 1, None)
        if meshes.unknowns(system) > most_unknowns:
            break
        moved = meshes.transfer(state, system)
        if (finer := loop.steady(moved) if state.y.any() else moved) is None:
            break
        state, coarse, fine = finer, fine, loop.sensitivity(finer, rates.min())
    return LoopMargins(margins, frequencies, values, error)


def _relative_change(new: Array, old: Array) -> float:
    with np.errstate(invalid="ignore"):
        changes = np.where(new == old, 0.0, abs(new - old) / np.maximum(abs(new), abs(old)))
    return float(np.nan_to_num(changes, nan=1.0).max())


def _first_frequencies(loop: ClosedLoopAnalysis, sensitivity: Sensitivity, poles: Array, rates: Array) -> Array:
    """Return zero, the loop's own frequencies, and others from far below those up to where the loop gain is small."""
    lags = [delay.lag for delay in loop.equations.acting_delays]
    highest = np.pi / loop.period if loop.period else max(30 * rates.max(), 20 / min(lags, default=np.inf))
    for _ in range(0 if loop.period or loop.equations.has_waves else _MOST_DECADES):
        if abs(1 / sensitivity(np.array([highest])) - 1).max() < _SMALL:
            break
        highest *= 10
    lowest = 1e-3 * min(rates.min(), highest)
    spread = np.geomspace(lowest, highest, int(10 * np.log10(highest / lowest)))
    return np.unique([0.0, *spread, *poles.imag[(poles.imag > lowest) & (poles.imag < highest)]])


def _sizes(values: Array) -> Array:
    """Return those against which changes of S are measured: S where the loop gain is large, and else 1 − S."""
    return np.minimum(abs(values), abs(1 - values)) + _FAINT


def _agreed(fine: Sensitivity, coarse: Sensitivity, frequencies: Array) -> Array:
    """Return those below the first at which two meshes differ. No work is spent on the others."""
    for chunk in np.array_split(frequencies, 1 + len(frequencies) // 5):
        values = fine(chunk)
        differs = (abs(coarse(chunk) - values) > _AGREED * _sizes(values)).any(axis=0)
        if differs.any():
            return frequencies[frequencies < max(chunk[differs][0], frequencies[3])]
    return frequencies


def _count_that_matter(values: Array) -> int:
    """Return after how many frequencies the loop gain stays well below what it has where it is negative."""
    gains = abs(1 - values) / (abs(values) + 1e-300)
    is_negative = abs(values.real - 0.5) > 0.5
    crosses = (values.imag[:, 1:] * values.imag[:, :-1] < 0) & is_negative[:, 1:] & is_negative[:, :-1]
    least = np.minimum(gains[:, 1:], gains[:, :-1]) * (crosses & (np.maximum(gains[:, 1:], gains[:, :-1]) < 1))
    matters = (gains >= _BEYOND * least.max(axis=1, keepdims=True)).any(axis=0)
    return int(np.flatnonzero(matters)[-1]) + 2


def _resolving(sensitivity: Sensitivity, frequencies: Array, coarse: Sensitivity | None = None) -> Array:
    """Return them with others between, wherever S changes fast; but only as far as a ``coarse`` mesh agrees."""
    frequencies = _agreed(sensitivity, coarse, frequencies) if coarse else frequencies
    values = sensitivity(frequencies)
    while True:
        count = _count_that_matter(values)
        frequencies, values = frequencies[:count], values[:, :count]
        sizes = _sizes(values)
        is_fast = (abs(np.diff(values)) > _STEP * np.maximum(sizes[:, 1:], sizes[:, :-1])).any(axis=0)
        is_fast &= np.diff(frequencies) > 1e-3 * frequencies[1]
        if not is_fast.any() or len(frequencies) > _MOST_FREQUENCIES:
            return frequencies
        middles = (frequencies[1:] + frequencies[:-1])[is_fast] / 2
        order = np.argsort(np.append(frequencies, middles))
        frequencies = np.append(frequencies, middles)[order]
        values = np.hstack([values, sensitivity(middles)])[:, order]


def _margins(sensitivity: Sensitivity, frequencies: Array, is_sampled: bool) -> list[InputMargins]:
    def of_input(k: int, frequency: float) -> complex:
        return complex(sensitivity(np.array([frequency]))[k, 0])

    values = sensitivity(frequencies)
    return [_of_one_input(partial(of_input, k), frequencies, row, is_sampled) for k, row in enumerate(values)]


def _roots(function: Callable[[float], float], frequencies: Array, values: Array, counts: Array) -> list[float]:
    """Return where a function, which has these values, changes its sign in the intervals that count."""
    brackets = np.flatnonzero((values[1:] * values[:-1] < 0) & counts)
    ends = [frequencies[k : k + 2] for k in brackets]
    return [brentq(function, *each, rtol=1e-10) for each in ends if function(each[0]) * function(each[1]) < 0]


def _of_one_input(S: Callable[[float], complex], frequencies: Array, values: Array, is_sampled: bool) -> InputMargins:
    is_negative = (abs(values.real - 0.5) > 0.5) & (abs(1 - values) > _FAINT)  # the real part of L, roughly
    real_at = _roots(lambda each: S(each).imag, frequencies, values.imag, is_negative[1:] | is_negative[:-1])
    at_ends = [each.real for each in values[[0, -1]] if abs(each.imag) <= _FAINT * abs(1 - each)]
    real_values = np.array([*at_ends, *(S(each).real for each in real_at)])
    real_values = real_values[(abs(1 - real_values) > _FAINT) & (abs(real_values) > _FAINT)]
    factors = real_values / (real_values - 1)

    crossovers = np.array(_roots(lambda each: S(each).real - 0.5, frequencies, values.real - 0.5, np.array(True)))
    lags = np.array([np.angle(1 - 1 / S(each)) % (2 * np.pi) for each in crossovers])  # by which L can turn to −1
    phases = np.degrees(np.minimum(lags, 2 * np.pi - lags))
    stays_strong = not is_sampled and (values.real[frequencies >= frequencies[-1] / 2] <= 0.5).any()
    delay = 0.0 if stays_strong else (lags / crossovers).min(initial=np.inf)

    top = int(abs(values).argmax())
    around = frequencies[[max(top - 1, 0), min(top + 1, len(values) - 1)]]
    peak = minimize_scalar(lambda each: -abs(S(each)), bounds=around, options={"xatol": 1e-6 * around[1]})
    return InputMargins(
        least_gain=float(factors[factors < 1].max(initial=0)),
        greatest_gain=float(factors[factors > 1].min(initial=np.inf)),
        phase=float(phases.min(initial=np.inf)),
        delay=float(delay),
        peak_sensitivity=float(max(-peak.fun, abs(values[top]), 0.0 if stays_strong or is_sampled else 1.0)),
        crossover=float(crossovers[phases.argmin()]) if len(crossovers) else np.nan,
    )
