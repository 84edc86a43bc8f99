"""The margins of a stable loop against a change in its real actuators, on finer meshes until they settle.

The loop is broken where the inputs reach the plant, so an observer does not see the change. With the loop gain L
there, the factor g puts a root on the imaginary axis where g L has the eigenvalue −1.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import brentq, linear_sum_assignment, minimize_scalar

from femctrl.analysis.closedloop import ClosedLoopAnalysis
from femctrl.analysis.spectrum import Spectrum
from femctrl.base.types import TINY, Array
from femctrl.linear.feedback import Feedback, SampledFeedback, Sampling, feedback_on, through_others
from femctrl.linear.krylov import Miss, Projection, frequencies_for
from femctrl.linear.model import Linearisation
from femctrl.linear.refinement import Finding, needs_of, settled
from femctrl.linear.roots import responses_at
from femctrl.system.system import State

#: From frequencies to L's eigenvalues (columns)
Loci: TypeAlias = Callable[[Array], Array]

_FAINT = 1e-6  # a loop gain that counts as none
_BEYOND = 0.2  # of the loop gain at the gain margin, below which it no longer matters
_STEP = 0.2  # the relative change of L and of 1 + L from one frequency to the next
_AGREED = 0.05  # the relative difference of L between two meshes up to which it is that of the equation
_GOOD = 1e-2  # the relative error of the model's L, away from the frequencies that set the margins
_MOST_FREQUENCIES = 6000
_TIGHTEST, _LOOSEST = 1e-5, 3e-3  # the relative change of the margins at which they have settled
_DELAYS = 24  # that are tried on a sampled loop
_WHOLE = 100  # unknowns, up to which a system is its own model


class InputMargins(NamedTuple):
    """Those of one input, or of all together. ``phase`` is in degrees, and is taken at the frequency ``crossover``."""

    least_gain: float
    greatest_gain: float
    phase: float
    delay: float
    peak_sensitivity: float
    crossover: float


class LoopMargins(NamedTuple):
    """``by_input`` has those of each input alone, and with several, last those of all together.

    ``response`` has L of each input (rows) at the ``frequencies`` that the meshes resolve. ``error`` is the margins'
    largest relative change from the mesh before, or None if there was only one. If it ``is_bound``, the greatest gain
    is only one up to which the loop is sure to be stable.
    """

    by_input: list[InputMargins]
    frequencies: Array
    response: Array
    error: float | None = None
    is_bound: bool = False


class _Gain:
    """The loop gain at the plant's inputs, on one model."""

    def __init__(self, feedback: Feedback, projection: Projection) -> None:
        self.feedback = feedback
        self.inputs = len(projection.loop.state.inputs)
        self._is_input = np.arange(len(projection.loop.channels)) < self.inputs
        self._line = _FAINT**2 * abs(projection.shift)  # just off the pole of an integrator

    def matrices(self, frequencies: Array, error: Array | None = None) -> Array:
        """Return L at each frequency, if the gain round all channels has this ``error`` added."""
        gains = self.feedback.gain(self._line + 1j * frequencies)
        return -through_others(gains if error is None else gains + error, self._is_input)

    def loci(self, k: int, frequencies: Array) -> Array:
        """Return L of one input with the others closed; or for k beyond the inputs, the eigenvalues of all together."""
        return _loci(self.matrices(frequencies), k)

    @property
    def cuts(self) -> range:
        """The values of k for which margins are found."""
        return range(self.inputs + (self.inputs > 1))

    def error_points(self, frequencies: Array, other: Feedback) -> Array:
        """Return what another model of the continuous loop would add to the gain round all channels."""
        points = self._line + 1j * frequencies
        return (other.open_gain(points) - self.feedback.open_gain(points)) * self.feedback.share(points)[:, None, None]


def _loci(matrices: Array, k: int) -> Array:
    if k == matrices.shape[1]:
        return np.linalg.eigvals(np.nan_to_num(matrices))
    return -through_others(-matrices, np.arange(matrices.shape[1]) == k)[:, 0]


class _Level(NamedTuple):
    gain: _Gain
    margins: LoopMargins


def loop_margins(loop: ClosedLoopAnalysis, found: Spectrum, tolerance: float) -> LoopMargins:
    """Begin on the last two meshes of a stable loop's spectrum, and refine while the margins change."""
    accuracy = min(max(10 * tolerance, _TIGHTEST), _LOOSEST)
    poles = found.eigenvalues[np.isfinite(found.eigenvalues)]
    most_unknowns = loop.meshes.most_unknowns(loop.equations, is_quick=False)

    def examine(state: State, before: _Level | None) -> Finding[_Level]:
        projection = Projection(loop.linearised(state), whole=len(state.y) <= _WHOLE)
        gain, frequencies = _modelled(projection, loop.sampling, poles, accuracy)
        resolved = frequencies[: _count_agreed(gain, before.gain, frequencies)] if before else frequencies
        by_input, crucial = _margins(gain, resolved)
        response = np.array([gain.loci(k, resolved)[:, 0] for k in range(gain.inputs)])
        margins = LoopMargins(by_input, resolved, response)
        excess = np.inf
        if before:
            error = _relative_change(by_input, _margins(before.gain, resolved)[0])
            margins = _with_tail(margins._replace(error=error), gain, frequencies, projection.loop)
            excess = np.inf if margins.is_bound else error / accuracy
            crucial = np.append(crucial, resolved[-1:] if margins.is_bound else [])
        points = abs(projection.shift) * _FAINT + 1j * np.unique(crucial)[-3:]
        return Finding(_Level(gain, margins), needs_of(state, responses=responses_at(projection, points)), excess)

    if found.coarse is found.steady:
        level = examine(found.steady, None).value
    else:
        level = settled(loop.meshes, found.coarse, loop.carried, examine, most_unknowns).value
    if not isinstance(sampled := level.gain.feedback, SampledFeedback):
        return level.margins
    exact = [
        each._replace(delay=_sampled_delay(sampled, k, level.gain.inputs, each.delay))
        for k, each in enumerate(level.margins.by_input)
    ]
    return level.margins._replace(by_input=exact)


def _modelled(projection: Projection, sampling: Sampling | None, poles: Array, accuracy: float) -> tuple[_Gain, Array]:
    """Return the loop gain on a model that holds it wherever it matters, and frequencies that show its features."""
    known: list[tuple[_Gain, Array]] = []

    def assess() -> Miss:
        model = projection.model()
        gain = _Gain(feedback_on(projection, model, sampling), projection)
        other = Feedback(projection, projection.harmonic(model))
        own = np.concatenate([poles, projection.poles(gain.feedback.triangular), projection.poles(other.triangular)])
        lowest = 1e-3 * abs(np.append(poles[:6], projection.shift)).min()
        grid = frequencies_for(own, 0.0, lowest, 10 * projection.loop.fastest)
        nyquist = gain.feedback.nyquist
        frequencies = _resolving(gain, np.append(grid[grid < nyquist], [nyquist] if sampling else []))
        known[:] = [(gain, frequencies)]
        by_input, crucial = _margins(gain, frequencies)
        points = np.concatenate([crucial, grid])
        values = gain.matrices(points)
        errors = abs(gain.matrices(points, gain.error_points(points, other)) - values)
        floor = max(_BEYOND / min(each.greatest_gain for each in by_input), _FAINT)
        sizes = np.maximum(abs(values), floor * _GOOD**-0.5)
        allowed = np.where(np.arange(len(points)) < len(crucial), accuracy / 10, _GOOD)
        return Miss(
            abs(projection.shift) * _FAINT + 1j * points,
            (errors / sizes).max(axis=(1, 2)) / allowed,
            projection.channels,
        )

    projection.refine(assess, projection.most_order // (1 + 2 * projection.loop.is_collocated))
    if not known:
        assess()
    return known[0]


def _resolving(gain: _Gain, frequencies: Array) -> Array:
    """Return the frequencies with others between, wherever L changes fast and is not faint."""
    values = gain.matrices(frequencies)
    while len(frequencies) < _MOST_FREQUENCIES:
        loci = np.hstack(
            [np.sort_complex(_loci(values, k)) for k in range(gain.inputs)] + [values.sum(axis=1)] * (gain.inputs > 1)
        )
        crosses = (loci.imag[1:] * loci.imag[:-1] < 0) & (loci.real[1:] < 0) & (abs(loci[1:]) < 1)
        floor = max(_BEYOND * abs(loci[1:][crosses]).max(initial=0), _FAINT)
        sizes = np.minimum(abs(loci), abs(1 + loci)) + floor
        is_fast = (abs(np.diff(loci, axis=0)) > _STEP * np.maximum(sizes[1:], sizes[:-1])).any(axis=1)
        is_fast &= np.diff(frequencies) > np.maximum(1e-3 * frequencies[1], 1e-9 * frequencies[1:])
        is_fast[0] = False
        if not is_fast.any():
            break
        middles = (frequencies[1:] + frequencies[:-1])[is_fast][: _MOST_FREQUENCIES // 10] / 2
        order = np.argsort(np.append(frequencies, middles))
        frequencies = np.append(frequencies, middles)[order]
        values = np.vstack([values, gain.matrices(middles)])[order]
    return frequencies


def _count_agreed(fine: _Gain, coarse: _Gain, frequencies: Array) -> int:
    """Return how many of the frequencies lie below the first at which two meshes differ."""
    own, other = fine.matrices(frequencies), coarse.matrices(frequencies)
    envelope = maximum_filter1d(abs(own).max(axis=(1, 2)), 5)  # a zero of L shows no error
    differs = abs(own - other).max(axis=(1, 2)) > _AGREED * envelope + _FAINT
    return max(int(np.append(differs[1:], True).argmax()) + 1, 4)


def _with_tail(margins: LoopMargins, gain: _Gain, frequencies: Array, loop: Linearisation) -> LoopMargins:
    """Return the margins, with a bound in place of a greatest gain that unresolved frequencies could lower.

    Without a crossing the margin is infinite only if no sensor lies apart from the actuators, since the time that a
    signal needs to reach one turns the phase without end.
    """
    top = margins.frequencies[-1]
    if top >= gain.feedback.nyquist:
        return margins
    has_waves = loop.state.system.equations.has_waves
    tail = frequencies[(frequencies >= top / 2**has_waves) & (frequencies <= (top if has_waves else 10 * top))]
    bounded = []
    for k, own in enumerate(margins.by_input):
        loci = gain.loci(k, tail)
        is_open_ended = own.greatest_gain == np.inf and not loop.has_distant_sensor
        harm = (-loci.real - _AGREED * abs(loci)).max() if loop.is_collocated else abs(loci).max()
        if is_open_ended and abs(loci).max() < 1:
            harm = 0.0
        is_safe = harm * min(own.greatest_gain, 1 / _FAINT) <= 1 + _GOOD
        bounded.append(own if is_safe else own._replace(greatest_gain=max(1 / harm, 1.0)))
    return margins._replace(
        by_input=bounded, is_bound=any(a is not b for a, b in zip(bounded, margins.by_input, strict=True))
    )


def _relative_change(fine: list[InputMargins], coarse: list[InputMargins]) -> float:
    new, old = np.array(fine)[:, :-1], np.array(coarse)[:, :-1]
    with np.errstate(invalid="ignore"):
        changes = np.where(new == old, 0.0, abs(new - old) / np.maximum(abs(new), abs(old)))
    return float(np.nan_to_num(changes, nan=1.0).max())


def _margins(gain: _Gain, frequencies: Array) -> tuple[list[InputMargins], Array]:
    """Return those of each cut, and the frequencies that set them."""
    found = [_of_one_cut(partial(gain.loci, k), frequencies, gain.feedback.nyquist < np.inf) for k in gain.cuts]
    return [margins for margins, _ in found], np.concatenate([crucial for _, crucial in found])


def _crossings(
    loci: Loci, frequencies: Array, values: Array, measure: Callable[[Array], Array], counts: Array
) -> Array:
    """Return the frequency and the value (rows) at which a measure of a locus is zero, in the intervals that count."""
    found = []
    for k, branch in zip(*np.nonzero((measure(values[1:]) * measure(values[:-1]) < 0) & counts), strict=True):
        ends = frequencies[k : k + 2]

        def nearest(frequency: float, ends: Array = ends, known: Array = values[k : k + 2, branch]) -> Array:
            own = loci(np.array([frequency]))[0]
            return own[abs(own - np.interp(frequency, ends, known)).argmin()]

        if measure(nearest(ends[0])) * measure(nearest(ends[1])) < 0:
            frequency = brentq(lambda each: measure(nearest(each)), *ends, rtol=1e-10, xtol=TINY)
            found.append([frequency, nearest(frequency)])
    return np.array(found, complex).reshape(-1, 2).T


def _of_one_cut(loci: Loci, frequencies: Array, is_sampled: bool) -> tuple[InputMargins, Array]:
    values = loci(frequencies)
    for k in range(1, len(values) if values.shape[1] > 1 else 0):  # each column follows one eigenvalue
        values[k] = values[k, linear_sum_assignment(abs(values[k - 1, :, None] - values[k]))[1]]
    sizes = np.maximum(abs(values[1:]), abs(values[:-1]))
    is_negative = (np.minimum(values.real[1:], values.real[:-1]) < 0) & (sizes > _FAINT)
    turns = is_negative & (values.imag[1:] * values.imag[:-1] < 0)
    nearest = np.minimum(abs(values[1:]), abs(values[:-1]))[turns & (sizes < 1)].max(initial=0)
    at, real = _crossings(loci, frequencies, values, np.imag, is_negative & (sizes >= nearest))
    ends = values[[0, -1]]
    is_real = abs(ends.imag) <= _FAINT * abs(ends)
    at = np.append(at.real, frequencies[[0, -1]][is_real.nonzero()[0]])
    real = np.append(real, ends[is_real]).real
    is_critical = (real < -_FAINT) & (real > -1 / _FAINT)
    at, factors = np.append(at[is_critical], [np.nan] * 2), np.append(-1 / real[is_critical], [0, np.inf])
    least, greatest = np.where(factors < 1, factors, -1).argmax(), np.where(factors > 1, 1 / factors, -1).argmax()

    passes_one = abs(values).max(axis=0) > 1 + _FAINT  # a gain that only touches 1 crosses it by rounding
    crossovers, units = _crossings(loci, frequencies, values, lambda each: abs(each) - 1, passes_one)
    crossovers = crossovers.real
    lags = np.angle(-units) % (2 * np.pi)  # by which L can turn to −1
    phases = np.degrees(np.minimum(lags, 2 * np.pi - lags))
    stays_strong = not is_sampled and (abs(values[frequencies >= frequencies[-1] / 2]) >= 1).any()
    delay = 0.0 if stays_strong else (lags / crossovers).min(initial=np.inf)

    distances = abs(1 + values).min(axis=1)
    top = int(distances.argmin())
    around = frequencies[[max(top - 1, 0), min(top + 1, len(values) - 1)]]
    closest = minimize_scalar(
        lambda each: abs(1 + loci(np.array([each]))).min(), bounds=around, options={"xatol": 1e-5 * around[1]}
    )
    peak = max(1 / min(closest.fun, distances[top]), 0.0 if stays_strong or is_sampled else 1.0)
    crossover = crossovers[phases.argmin()] if len(crossovers) else np.nan
    numbers = factors[least], factors[greatest], phases.min(initial=np.inf), delay, peak, crossover
    crucial = np.array([at[least], at[greatest], crossover, frequencies[top] if peak > 1 else np.nan])
    return InputMargins(*map(float, numbers)), crucial[np.isfinite(crucial)]


def _sampled_delay(feedback: SampledFeedback, k: int, inputs: int, estimate: float) -> float:
    """Return the least further lag of a cut that makes a sampled loop unstable. It need not be whole samples."""
    if not 0 < estimate < np.inf:
        return estimate
    places = np.arange(feedback.held_channels)
    is_cut = places < inputs if k == inputs else places == k

    def growth(lag: float) -> float:
        return float(abs(np.linalg.eigvals(feedback.step(lag * is_cut))).max() - 1)

    if estimate > _DELAYS**2 / 4 * feedback.period:  # the samples are too close to matter
        return estimate
    lags = np.linspace(max(estimate - 2 * feedback.period, 0), estimate + 2 * feedback.period, _DELAYS)
    unstable = next((k for k, lag in enumerate(lags) if growth(lag) > 0), 0)
    return brentq(growth, lags[unstable - 1], lags[unstable], rtol=1e-8, xtol=TINY) if unstable else estimate
