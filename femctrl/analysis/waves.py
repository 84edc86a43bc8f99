"""The spectrum of a loop with transport, a string or a beam.

Its eigenvalues do not run off to the left. They tend to a vertical line, which the reflections at the ends set, and
which any mesh bends where it stops resolving them. So the slow ones are taken where two meshes agree, and the line is
found from all the faster ones that the finest mesh resolves, window by window.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from femctrl.analysis.closedloop import ClosedLoopAnalysis, refusing_as_no_spectrum
from femctrl.analysis.spectrum import Aim, Spectrum, Unsettled, spectrum
from femctrl.base.types import Array
from femctrl.linear.feedback import Feedback
from femctrl.linear.krylov import Projection
from femctrl.linear.model import Linearisation, NoSpectrum
from femctrl.linear.roots import Roots, rough_roots, with_noise
from femctrl.linear.statespace import reach
from femctrl.model.domain import refusal_of
from femctrl.system.backend import WaveMeshes
from femctrl.system.system import State, at_rest

_DEGREE = 8
_RESOLVED = 0.5  # radians of a wave from one unknown to the next, at which that degree has its damping right
_TRUSTED = 1e-3  # the change between two meshes, over the real part and the rate of a transit
#: Samples send jumps, so the eigenvalues converge at first order only, and are off by a few times their change.
_TRUSTED_SAMPLED, _SLOWLY = 2e-2, 4.0
_GONE = 9.0  # the log of the factor by which a mode falls in one transit, beyond which rounding rules it
_TOP = 0.9  # of the highest frequency, above which the real parts must peak if they still rise
_DELAY_ORDER = 64
_MOST_WINDOWS = 80
_MOMENTS = 30  # that each window adds to its model
_CONVERGED = 1e-7  # the difference of a root between two projections, over its distance from their shift


class Window(NamedTuple):
    """The eigenvalues near one frequency, which are all within ``radius`` of it, and the rightmost one's mode."""

    values: Array
    radius: float
    mode: Array


def any_spectrum(loop: ClosedLoopAnalysis, state: State, aim: Aim) -> Spectrum:
    """Return that of a loop with or without waves, at a steady state."""
    if not loop.equations.has_waves:
        return spectrum(loop, state, aim)
    if loop.sampling and any(field.is_velocity for field in loop.equations.traits):
        raise NoSpectrum("the spectrum of a sampled string or beam is not found; a run shows what it does")
    with refusing_as_no_spectrum():
        found = _slow_part(loop, state, aim)
        # Between samples the input is held, so fast waves meet the open loop's ends.
        return _with_fast_part(loop.opened() if loop.sampling else loop, found)


def _led_by(found: Spectrum, value: complex, error: float) -> Spectrum:
    """Return a spectrum with a further eigenvalue, if that lies to the right of its own."""
    if not value.real > found.eigenvalues[0].real + error + found.errors[0]:
        return found
    is_finite = np.isfinite(found.eigenvalues)
    errors = np.append(error, found.errors[is_finite])
    return found._replace(eigenvalues=np.append(value, found.eigenvalues[is_finite]), errors=errors, rate_errors=errors)


def _with_fast_part(loop: ClosedLoopAnalysis, found: Spectrum) -> Spectrum:
    """Sweep all frequencies that a mesh can resolve, and follow the real parts' trend over the last three octaves."""
    state = found.steady.under(loop.equations)
    pace = _frequency(loop, state, 1 / state.system.space.length)
    highest = _frequency(loop, state, _for_waves(loop).most_radians(loop.equations) / state.system.space.length)
    linear = _resolving(loop, state, highest)
    lead = max(found.eigenvalues[0].real, 0.0)
    frequency = 0.0
    values = np.empty(0, complex)
    for _ in range(_MOST_WINDOWS):
        window = _window(linear, lead + pace + 1j * frequency, _GONE * _rate_of_transit(loop, state, frequency))
        values = np.append(values, window.values[window.values.imag <= highest])
        if (frequency := frequency + max(window.radius, pace)) > highest:
            break
    reached = min(frequency, highest)
    tops = [
        values.real[(values.imag > each / 2) & (values.imag <= each)].max(initial=-np.inf)
        for each in reached / 2 ** np.arange(2.0, -1, -1)
    ]
    before = found
    if values.size and (best := values[values.real.argmax()]).real > found.eigenvalues[0].real + found.errors[0]:
        finer = _resolving(loop, state, 1.5 * max(abs(best.imag), reached / 4))
        window = _window(finer, best + _TRUSTED * pace, np.inf)
        error = abs(window.values - best).min(initial=abs(best.real)) + 1e-9 * abs(best)
        if (led := _led_by(found, complex(best.real, abs(best.imag)), error)) is not found:
            found = led._replace(steady=finer.state, mode=window.mode)
    first, middle, last = tops
    is_at_top = values.real[values.imag > _TOP * reached].max(initial=-np.inf) == last
    early, late = middle - first, (last - middle) * is_at_top
    lags = linear.lags[linear.lags > 0]
    if 0 < late < 0.7 * early < np.inf:  # Aitken's extrapolation
        rest = late * late / (early - late)
        limit = _led_by(before, last + rest + 1j * reached, rest / 4 + 1e-8 * reached)
        if limit is not before and limit.eigenvalues[0].real >= found.eigenvalues[0].real - found.errors[0]:
            found = limit._replace(is_essential=True)
    elif late > _TRUSTED * (abs(last) + pace) and early > 0:
        return found._replace(gap="the real parts of the eigenvalues keep rising with their frequency")
    if (lags * reached < 2 * np.pi).any():  # at higher frequencies, a short delay turns the waves by any phase
        turned = [_window(linear, lead + pace + 1j * reached, _GONE * pace, turn) for turn in (1j, -1.0, -1j)]
        rate = max(each.values.real.max(initial=-np.inf) for each in turned)
        if (led := _led_by(found, rate + 1j * np.pi / lags.min(), _TRUSTED**0.5 * abs(rate))) is not found:
            found = led._replace(is_essential=True)
    of_states = np.linalg.eigvals(linear.pencil.corner[: linear.pencil.states, : linear.pencil.states])
    if ((of_states.imag > abs(of_states.real)) & (of_states.imag > reached)).any():
        return found._replace(gap=f"a state resonates beyond the frequency {reached:.3g}, which no mesh resolves")
    return found


def _rate_of_transit(loop: ClosedLoopAnalysis, state: State, frequency: float) -> float:
    """Return how often the slowest wave of this frequency crosses the domain in a unit of time."""
    radians = max(_radians(loop, state, frequency), 1.0) if frequency else 1.0
    return _frequency(loop, state, radians / state.system.space.length) / radians


def _resolving(loop: ClosedLoopAnalysis, state: State, frequency: float) -> Linearisation:
    """Return the linearisation on a mesh that resolves the waves up to a frequency."""
    elements = round(max(1.2 * _radians(loop, state, frequency) / _RESOLVED / _DEGREE, 8))
    return loop.linearised(_on_elements(loop, state, elements))


def _window(linear: Linearisation, shift: complex, gone: float, turn: complex = 1.0) -> Window:
    """Return the roots near a shift on which two projections agree.

    Those that fall faster than ``gone`` do not count.
    """
    projection = Projection(linear, shift=shift if shift.imag else shift.real, random=1, whole=False)
    projection.expand(shift, slice(None), _MOMENTS)
    model = projection.model()
    order = _DELAY_ORDER * bool(linear.lags.any())
    own, other = (
        Feedback(projection, each).roots_near(order, shift.imag, turn) for each in (model, projection.harmonic(model))
    )
    distances = abs(own.values - shift)
    is_found = abs(own.values[:, None] - other.values).min(axis=1, initial=np.inf) <= _CONVERGED * distances
    reached = reach(order) / linear.lags.max() if order else np.inf
    radius = min(distances[~is_found].min(initial=distances.max(initial=0)), reached)
    kept = np.flatnonzero(is_found & (distances < radius) & (own.values.real > -gone))
    best = kept[np.argsort(-own.values.real[kept])[:1]]
    mode = projection.lifted(own.states[:, best], own.inputs[:, best]).sum(axis=0)
    return Window(own.values[kept], radius, mode)


def _for_waves(loop: ClosedLoopAnalysis) -> WaveMeshes:
    if not isinstance(loop.meshes, WaveMeshes):
        raise refusal_of("waves", "the spectrum of a loop with waves")
    return loop.meshes


def _frequency(loop: ClosedLoopAnalysis, state: State, wavenumber: float) -> float:
    """Return that of the slowest wave with this wavenumber."""
    return _for_waves(loop).slowest_frequency(state, wavenumber)


def _on_elements(loop: ClosedLoopAnalysis, state: State, elements: int) -> State:
    """Return the steady state on a uniform mesh."""
    system = _for_waves(loop).uniform(loop.equations, elements, _DEGREE)
    return loop.carried(system, state) if state.y.any() else at_rest(system, state.t)


def _levels(loop: ClosedLoopAnalysis, state: State, most_unknowns: int) -> Iterator[tuple[State, Roots]]:
    elements = 8
    while (level := _on_elements(loop, state, elements)).system.layout.size <= most_unknowns or elements <= 12:
        projection = Projection(loop.linearised(level), whole=True)
        yield level, with_noise(rough_roots(projection, loop.sampling, _DELAY_ORDER), loop.sampling, 0)
        elements = elements * 3 // 2


def _slow_part(loop: ClosedLoopAnalysis, state: State, aim: Aim) -> Spectrum:
    """The eigenvalues that two meshes agree on, if no resolved one that they do not agree on lies to their right."""
    length = state.system.space.length
    most_unknowns = loop.meshes.most_unknowns(loop.equations, aim.is_quick) * 2 // 5
    usable = None
    pace = _frequency(loop, state, 1 / length)
    may_end = all(field.is_wave for field in loop.equations.traits) and not loop.equations.names.states
    may_end = may_end and not loop.equations.acting_delays
    for (coarse, before), (fine, pairs) in pairwise(_levels(loop, state, most_unknowns)):
        values = pairs.values
        changes = abs(values[:, None] - before.values).min(axis=1, initial=np.inf) + np.minimum(
            abs(pairs.noise), 1e-9 * (abs(values) + pace)
        )
        changes *= _SLOWLY if loop.sampling else 1
        is_trusted = changes <= (_TRUSTED_SAMPLED if loop.sampling else _TRUSTED) * (abs(values.real) + pace)
        is_resolved = abs(values.imag) <= _frequency(loop, fine, _RESOLVED * coarse.system.space.dofs / length)
        is_lasting = (is_resolved | bool(loop.sampling)) & (values.real > -_GONE * pace)
        if may_end and not (is_lasting.any() or (is_trusted & is_resolved).any()):
            return Spectrum(fine, coarse, np.array([-np.inf + 0j]), np.zeros(1), np.zeros(1), 0 * fine.y + 0j)
        if not (order := _by_real_part(values, changes, is_trusted & is_resolved)).size:
            continue
        leading = values[order[0]].real
        if (is_lasting & ~is_trusted & (values.real > leading + changes[order[0]])).any():
            usable = None
            continue
        usable = Spectrum(fine, coarse, values[order], changes[order], changes[order], pairs.modes(order[:1])[0])
        if changes[order[0]] <= aim.accuracy * (abs(leading) + 0.01 * pace):
            break
    if usable is None:
        raise Unsettled(f"the eigenvalues do not settle on meshes of up to {most_unknowns:,} unknowns")
    return usable


def _by_real_part(values: Array, errors: Array, is_kept: Array) -> Array:
    """Their indices, from the right. Of those whose real parts cannot be told apart, the slower leads."""
    index = np.flatnonzero(is_kept)
    sizes = abs(values[index])
    errors = errors[index] + 1e-11 * abs(values[index])
    rates = np.where(abs(values[index].real) > 10 * errors, values[index].real, 0.0)
    is_level = rates + errors >= (rates - 3 * errors).max(initial=-np.inf)
    return index[np.lexsort((-values[index].imag, sizes, np.where(is_level, 0, -rates), ~is_level))]


def _radians(loop: ClosedLoopAnalysis, state: State, frequency: float) -> float:
    """Return how many radians along the domain the slowest wave of this frequency has."""
    length = state.system.space.length
    return brentq(lambda radians: _frequency(loop, state, radians / length) - frequency, 1e-9, 1e6, rtol=1e-6)
