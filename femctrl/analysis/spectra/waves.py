"""The spectrum of a loop with transport, a string or a beam.

Its eigenvalues do not run off to the left. They tend to a vertical line, which the reflections at the ends set, and
which any mesh bends where it stops resolving them. So the slow ones are taken where two meshes agree, and the line is
found from windows of fast ones, each on a mesh that resolves it.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from femctrl.analysis.spectra.closedloop import ClosedLoopAnalysis
from femctrl.analysis.spectra.spectrum import Spectrum, Unsettled, spectrum
from femctrl.base.types import Array
from femctrl.linear.border import own_eigenvalues
from femctrl.linear.dispersion import has_coupled_waves
from femctrl.linear.eigen import Drifting, Eigenpairs, NoSpectrum
from femctrl.linear.model import loop_pencil
from femctrl.model.domain import refusal_of
from femctrl.system.backend import WaveMeshes
from femctrl.system.system import State, at_rest

_DEGREE = 8
_RESOLVED = 0.5  # radians of a wave from one unknown to the next, at which that degree has its damping right
_TRUSTED = 1e-3  # the change between two meshes, over the real part and the rate of a transit
#: Samples send jumps, so the eigenvalues converge at first order only, and are off by a few times their change.
_TRUSTED_SAMPLED, _SLOWLY = 2e-2, 4.0
_GONE = 9.0  # the log of the factor by which a mode falls in one transit, beyond which rounding rules it
_WINDOWS = (0.25, 0.5, 1.0)  # of the most radians that the slowest wave may have along the domain
_IN_A_WINDOW = 12  # eigenvalues
_PHASES = (0.5, 1.0, 1.5)  # multiples of π, by which a delay turns a wave


class Window(NamedTuple):
    """The rightmost eigenvalue near one frequency, which is −∞ if there is none, and its mode on that mesh."""

    value: complex
    steady: State
    mode: Array


def any_spectrum(loop: ClosedLoopAnalysis, state: State, tolerance: float, is_quick: bool = False) -> Spectrum:
    """That of a loop with or without waves, at a steady state."""
    if not loop.equations.has_waves:
        return with_unsearched_waves(spectrum(loop, state, tolerance, is_quick))
    if loop.period and any(field.is_velocity for field in loop.equations.traits):
        raise NoSpectrum("the spectrum of a sampled string or beam is not found; a run shows what it does")
    found = _slow_part(loop, state, tolerance, is_quick)
    # Between samples the input is held, so fast waves meet the open loop's ends.
    fast_loop = loop.opened() if loop.period else loop
    found = _with_resonances(fast_loop, found)
    try:
        line, error, frequency = _limit(fast_loop, found.steady)
    except Unsettled:
        if found.sign() > 0:
            return found._replace(gap="the real parts of the eigenvalues keep rising with their frequency")
        raise
    if not line > found.eigenvalues[0].real + error + found.errors[0]:
        return found
    return _led_by(found, line + 1j * frequency, error)._replace(is_essential=True)


def with_unsearched_waves(found: Spectrum) -> Spectrum:
    """Return it with a gap if the plant has waves of which only the slow ones were found, as a solid's forms have."""
    has_waves = any(field.is_wave for field in found.steady.system.equations.traits)
    if found.gap or not (has_waves or has_coupled_waves(found.steady)):
        return found
    reached = abs(found.eigenvalues).max()
    return found._replace(gap=f"the waves were searched up to frequencies of about {reached:.2g} only")


def _led_by(found: Spectrum, value: complex, error: float) -> Spectrum:
    is_finite = np.isfinite(found.eigenvalues)
    eigenvalues = np.append(value, found.eigenvalues[is_finite])
    return found._replace(eigenvalues=eigenvalues, errors=np.append(error, found.errors[is_finite]))


def _with_resonances(loop: ClosedLoopAnalysis, found: Spectrum) -> Spectrum:
    """Look at the frequencies at which a state resonates, and at those at which a delay has turned the phase."""
    state = found.steady
    length = state.system.space.length
    delays = loop.equations.acting_delays
    highest = _frequency(loop, state, _for_waves(loop).most_radians(loop.equations) / length)
    seen = abs(found.eigenvalues.imag).max()
    frequencies = [value.imag for value in own_eigenvalues(loop_pencil(state)) if value.imag > abs(value.real)]
    frequencies += [turn * np.pi / delay.lag for delay in delays for turn in _PHASES]
    if delays or max(frequencies, default=0) > highest:
        found = found._replace(gap=f"the search has looked at frequencies of up to {highest:.3g} only")
    for frequency in (each for each in frequencies if seen < each <= highest):
        window = _window(loop, state, frequency)
        if not window.value.real > found.eigenvalues[0].real + found.errors[0]:
            continue
        finer = _window(loop, state, frequency, 1.5)
        error = abs(finer.value.real - window.value.real) + 1e-9 * abs(finer.value)
        if finer.value.real > found.eigenvalues[0].real + found.errors[0] + error:
            found = _led_by(found, finer.value, error)._replace(steady=finer.steady, mode=finer.mode)
    return found


def _for_waves(loop: ClosedLoopAnalysis) -> WaveMeshes:
    if not isinstance(loop.meshes, WaveMeshes):
        raise refusal_of("waves", "the spectrum of a loop with waves")
    return loop.meshes


def _frequency(loop: ClosedLoopAnalysis, state: State, wavenumber: float) -> float:
    """Return that of the slowest wave with this wavenumber."""
    return _for_waves(loop).slowest_frequency(state, wavenumber)


def _on_elements(loop: ClosedLoopAnalysis, state: State, elements: int) -> State:
    """The steady state on a uniform mesh."""
    system = _for_waves(loop).uniform(loop.equations, elements, _DEGREE)
    if not state.y.any():
        return at_rest(system, state.t)
    found = loop.steady(loop.meshes.transfer(state, system))
    if found is None:
        raise Drifting("the steady state is lost when the mesh is refined")
    return found


def _levels(loop: ClosedLoopAnalysis, state: State, most_unknowns: int) -> Iterator[tuple[State, Eigenpairs]]:
    elements = 8
    while (level := _on_elements(loop, state, elements)).system.layout.size <= most_unknowns or elements <= 12:
        yield level, loop.eigenpairs(level)
        elements = elements * 3 // 2


def _slow_part(loop: ClosedLoopAnalysis, state: State, tolerance: float, is_quick: bool) -> Spectrum:
    """The eigenvalues that two meshes agree on, if no resolved one that they do not agree on lies to their right."""
    length = state.system.space.length
    most_unknowns = loop.meshes.most_unknowns(loop.equations, is_quick) // 2
    usable = None
    pace = _frequency(loop, state, 1 / length)
    may_end = all(field.is_wave for field in loop.equations.traits) and not loop.equations.names.states
    may_end = may_end and not loop.equations.acting_delays
    for (coarse, before), (fine, pairs) in pairwise(_levels(loop, state, most_unknowns)):
        values = pairs.values
        changes = abs(values[:, None] - before.values).min(axis=1) + np.minimum(
            pairs.noise, 1e-9 * (abs(values) + pace)
        )
        changes *= _SLOWLY if loop.period else 1
        is_trusted = changes <= (_TRUSTED_SAMPLED if loop.period else _TRUSTED) * (abs(values.real) + pace)
        is_resolved = abs(values.imag) <= _frequency(loop, fine, _RESOLVED * coarse.system.space.dofs / length)
        is_lasting = (is_resolved | bool(loop.period)) & (values.real > -_GONE * pace)
        if may_end and not (is_lasting.any() or (is_trusted & is_resolved).any()):
            return Spectrum(fine, coarse, np.array([-np.inf + 0j]), np.zeros(1), 0 * fine.y + 0j)
        if not (order := _by_real_part(values, changes, is_trusted & is_resolved)).size:
            continue
        leading = values[order[0]].real
        if (is_lasting & ~is_trusted & (values.real > leading + changes[order[0]])).any():
            usable = None
            continue
        usable = Spectrum(fine, coarse, values[order], changes[order], pairs.right[:, order[0]])
        if changes[order[0]] <= min(max(tolerance, 1e-9), 1e-4) * (abs(leading) + 0.01 * pace):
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


def _limit(loop: ClosedLoopAnalysis, state: State) -> tuple[float, float, float]:
    """The real part to which the eigenvalues tend, its error, and the frequency at which it was last seen."""
    largest = _for_waves(loop).most_radians(loop.equations) / state.system.space.length
    windows = [_window(loop, state, _frequency(loop, state, share * largest)).value for share in _WINDOWS]
    first, middle, last = (each.real for each in windows)
    if last == -np.inf or min(first, middle) == -np.inf:
        return last, 0.0, windows[-1].imag
    early = middle - first
    late = last - middle
    if early * late > 0 and abs(late) < 0.7 * abs(early):  # Aitken's extrapolation
        rest = late * late / (early - late)
        return last + rest, abs(rest) / 4 + 1e-8 * abs(windows[-1]), windows[-1].imag
    if late > 0 < early and late > _TRUSTED * (abs(last) + 1 / state.time_scale()):
        raise Unsettled(
            "the real parts of the eigenvalues keep rising with their frequency, and their limit is not found"
        )
    rightmost = max(windows, key=lambda each: each.real)
    return rightmost.real, max(abs(early), abs(late)) + 1e-8 * abs(rightmost), rightmost.imag


def _radians(loop: ClosedLoopAnalysis, state: State, frequency: float) -> float:
    """Return how many radians along the domain the slowest wave of this frequency has."""
    length = state.system.space.length
    return brentq(lambda radians: _frequency(loop, state, radians / length) - frequency, 1e-9, 1e6, rtol=1e-6)


def _window(loop: ClosedLoopAnalysis, state: State, frequency: float, fineness: float = 1.0) -> Window:
    """Look near a frequency by shift and invert, on a mesh that resolves its waves."""
    radians = _radians(loop, state, frequency)
    pace = _frequency(loop, state, 1 / state.system.space.length)
    fine = _on_elements(loop, state, round(fineness * max(1.2 * radians / _RESOLVED / _DEGREE, 8)))
    model, radius = loop.near_frequency(fine, frequency)
    size = len(model.state.y)
    shift = pace + 1j * frequency

    def inverted(x: Array) -> Array:
        return model.solve(shift, model.mass_times(x))

    start = inverted(np.random.default_rng(0).standard_normal(size) + 0j)
    operator = LinearOperator((size, size), inverted, dtype=complex)
    try:
        found, modes = eigs(operator, _IN_A_WINDOW, v0=start, ncv=40, maxiter=6, tol=1e-9)
    except ArpackNoConvergence as partly:  # those that have converged are the nearest
        found, modes = partly.eigenvalues, partly.eigenvectors
    values = shift - 1 / found
    is_near = (abs(values.imag - frequency) < 0.3 * frequency) & (abs(values - 1j * frequency) < radius)
    kept = np.flatnonzero(is_near & (values.real > -_GONE * frequency / radians))
    if not kept.size:
        return Window(complex(-np.inf), fine, 0j * fine.y)
    best = kept[values.real[kept].argmax()]
    places = [model.state.system.layout.places[name] for name in loop.equations.scalars.names]
    own = np.append(np.arange(fine.system.layout.first_scalar), places)
    return Window(complex(values[best]), fine, modes[own, best])
