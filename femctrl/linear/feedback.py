"""A loop closed round the small model of its open loop, with its delays and holds as exact factors."""

from typing import NamedTuple

import numpy as np

from femctrl.base.types import Array
from femctrl.linear.krylov import Projection
from femctrl.linear.model import NoSpectrum
from femctrl.linear.statespace import Model, delay_approximant, held, in_time, reach

_ORDERS = (16, 32, 64, 128, 256)  # of a delay's approximant
_BEYOND = np.geomspace(1, 1e4, 25)  # multiples of an approximant's reach, at which the gain round the delays is taken
_FINITE = 1e-9  # of the slowest mode's time; a faster root is a constraint's, moved in from infinity by rounding
_NO_LOOP = 1e-13  # a gain that is only rounding
_MOST_QUEUED = 500  # commands on their way, each of which is one more unknown
_ALIASES = 30.0  # times the sampling's own rate, up to which a response shows in the samples


class Sampling(NamedTuple):
    """The law is taken every ``period``, and acts ``delay`` samples late."""

    period: float
    delay: int = 0


class ModelRoots(NamedTuple):
    """The roots, with the model's ``states`` and its ``inputs`` in each (columns), and why some may be missing."""

    values: Array
    states: Array
    inputs: Array
    doubt: str | None = None


class Feedback:
    """The continuous loop round a model of a projection. Its gain Λ takes the channels round to themselves."""

    #: The frequency beyond which the gain repeats itself
    nyquist = np.inf

    def __init__(self, projection: Projection, model: Model) -> None:
        self._shift = projection.shift
        self._inverted = projection.inverted
        self._lags = projection.loop.lags
        self._count = len(self._lags)
        self._model = model.part(slice(2 * self._count), projection.channels)
        self._is_late = self._lags > 0
        self._triangular: Model | None = None

    @property
    def triangular(self) -> Model:
        """The model from the channels to what feeds them."""
        if self._triangular is None:
            self._triangular = self._model.part(slice(self._count), slice(None)).triangular()
        return self._triangular

    def open_gain(self, points: Array) -> Array:
        """Return the gain at each point s as the continuous loop has it."""
        factors = np.exp(np.minimum(-points.real[:, None] * self._lags, 700) - 1j * points.imag[:, None] * self._lags)
        return factors[..., None] * self.triangular.response(self._inverted(points))

    def gain(self, points: Array) -> Array:
        """Return the gain at each point s. The roots are where it has the eigenvalue 1."""
        return self.open_gain(points)

    def share(self, points: Array) -> Array:
        """Return how much of an error in the continuous gain at each point shows in the gain."""
        return np.ones(len(points))

    def roots_near(self, order: int, frequency: float = 0.0, turn: complex = 1.0) -> ModelRoots:
        """Return those that approximants of this order about a frequency reach. ``turn`` is a factor on each delay."""
        closed = with_delays(self._model, self._lags, self._shift, order, ~self._is_late, frequency, turn)
        inverses, vectors = np.linalg.eig(closed.A)
        is_finite = abs(inverses) > _FINITE * abs(inverses).max(initial=0)
        values = self._shift - 1 / inverses[is_finite].astype(complex)
        is_exact = abs(values - 1j * frequency) * self._lags.max() <= (reach(order) if order else np.inf)
        vectors = vectors[:, is_finite][:, is_exact]
        inputs = closed.C[self._count : 2 * self._count] @ vectors
        return ModelRoots(values[is_exact], vectors[: len(self._model.A)], inputs)

    def _round_delays(self, points: Array) -> Array:
        """Return a bound on the gain round the delays at each point, with the other channels closed."""
        gains = through_others(self.open_gain(points), self._is_late)
        return abs(np.linalg.eigvals(np.nan_to_num(abs(gains)))).max(axis=1)

    def roots(self) -> ModelRoots:
        """Return the roots. Beyond an approximant's reach, one that leads would need a gain of 1 round the delays."""
        longest = self._lags.max()
        if not longest or self._round_delays(np.array([1 + 1j]) / max(1 / abs(self._shift), longest))[0] < _NO_LOOP:
            return self.roots_near(0)
        needed = 0.0
        for order in (each for each in _ORDERS if each == _ORDERS[-1] or reach(each) >= needed):
            found = self.roots_near(order)
            if not found.values.size:
                continue
            is_strong = self._round_delays(found.values.real.max() + 1j * reach(order) / longest * _BEYOND) >= 1 - 1e-6
            if not is_strong.any():
                return found
            if is_strong[-1]:
                doubt = "it feeds high frequencies through its delay undamped, as a neutral equation does"
                return found._replace(doubt=f"{doubt}; a run shows what it does")
            needed = reach(order) * _BEYOND[is_strong].max()
        doubt = f"its leading eigenvalues may oscillate too fast beside the lag of {longest:g}"
        return found._replace(doubt=f"{doubt}; a run shows what it does")


class SampledFeedback(Feedback):
    """The same where all channels but the delays are held from one sample to the next."""

    def __init__(self, projection: Projection, model: Model, sampling: Sampling) -> None:
        super().__init__(projection, model)
        self.period = sampling.period
        self.nyquist = np.pi / sampling.period
        self._held = np.flatnonzero(~self._is_late)
        self.held_channels = len(self._held)
        self._samples_late = sampling.delay * projection.loop.is_command[self._held]
        if self._samples_late.sum() > _MOST_QUEUED:
            most = _MOST_QUEUED // projection.loop.is_command.sum()
            raise NoSpectrum(f"controller.delay is {sampling.delay}; the spectrum is found for at most {most} samples")
        needed = _ALIASES * self._lags.max() / self.period
        order = next((each for each in _ORDERS if reach(each) >= needed), _ORDERS[-1])
        model = with_delays(self._model, self._lags, self._shift, order, np.zeros(self._count, bool))
        states = np.eye(len(self._model.A), len(model.A))
        C, D = np.vstack([model.C[: 2 * self._count], states]), model.D[: 2 * self._count]
        readable = Model(model.A, model.B, C, np.pad(D, ((0, len(states)), (0, 0)))).part(slice(None), self._held)
        self._plant = in_time(readable, self._shift.real).model
        self._flow, self._forced = held(self._plant, self.period)
        count = len(self._held)
        A = np.pad(self._flow, (0, count))
        C = np.hstack([self._plant.C, self._plant.D])[self._held]
        self._discrete = Model(A, np.vstack([self._forced, np.eye(count)]), C, np.zeros((count, count)))

    def gain(self, points: Array) -> Array:
        self._discrete = self._discrete.triangular()
        z = np.exp(points * self.period)
        gains = np.zeros((len(points), self._count, self._count), complex)
        gains[:, : len(self._held), : len(self._held)] = self._discrete.response(z) / (
            z[:, None, None] ** self._samples_late[:, None]
        )
        return gains

    def share(self, points: Array) -> Array:
        return 1 / np.maximum(abs(points) * self.period / 2, 1)

    def step(self, later: Array | None = None) -> Array:
        """Return the matrix from just before one sample to just before the next.

        It acts on the states, and on the earlier values of each held channel. ``later`` is a further lag of each.
        """
        lateness = self._samples_late + (0 if later is None else later / self.period)
        whole = np.floor(lateness).astype(int)
        depths = np.ceil(lateness).astype(int) + (lateness == whole)
        order = len(self._flow)
        starts = order + np.cumsum(depths) - depths
        matrix = np.zeros((order + depths.sum(),) * 2)
        matrix[:order, :order] = self._flow
        unit = np.eye(len(matrix))
        sampled = self._plant.C[self._held] @ unit[:order] + self._plant.D[self._held] @ unit[starts + whole]
        for k, (start, depth) in enumerate(zip(starts, depths, strict=True)):
            queue = np.vstack([sampled[k], unit[start : start + depth]])  # from the newest on
            matrix[start : start + depth] = queue[:-1]
            fraction = lateness[k] - whole[k]
            newer = held(self._plant, (1 - fraction) * self.period)[1][:, k] if fraction else self._forced[:, k]
            matrix[:order] += np.outer(newer, queue[whole[k]]) + np.outer(self._forced[:, k] - newer, queue[-1])
        return matrix

    def roots(self) -> ModelRoots:
        """Return the logarithms of the multipliers from one sample to the next, over the period."""
        multipliers, vectors = np.linalg.eig(self.step())
        is_alive = abs(multipliers) > _FINITE * max(abs(multipliers).max(), 1e-4)
        if not is_alive.any():
            raise NoSpectrum("every mode dies out within one sample, to below rounding; the loop is stable")
        order = len(self._flow)
        inputs = vectors[order + np.cumsum(self._samples_late + 1) - 1][:, is_alive]
        read = self._plant.C @ vectors[:order, is_alive] + self._plant.D @ inputs
        values = np.log(multipliers[is_alive].astype(complex)) / self.period
        return ModelRoots(values, read[2 * self._count :], read[self._count : 2 * self._count])


def feedback_on(projection: Projection, model: Model, sampling: Sampling | None) -> Feedback:
    """Return the loop round one of a projection's models."""
    return SampledFeedback(projection, model, sampling) if sampling else Feedback(projection, model)


def through_others(gains: Array, is_kept: Array) -> Array:
    """Return the gains between some channels, at each point, with the others closed."""
    kept, others = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
    inner = np.eye(len(others)) - gains[:, others[:, None], others]
    returned = np.linalg.solve(inner, gains[:, others[:, None], kept])
    return gains[:, kept[:, None], kept] + gains[:, kept[:, None], others] @ returned


def relative_to_return(gains: Array, errors: Array) -> Array:
    """Return the size of an error in the gain at each point, beside I − Λ. Below 1 it changes no count of roots."""
    with np.errstate(all="ignore"):
        relative = np.linalg.solve(np.eye(gains.shape[1]) - gains, errors)
    return abs(np.linalg.eigvals(np.nan_to_num(relative, nan=1e9, posinf=1e9, neginf=1e9))).max(axis=1)


def with_delays(
    model: Model, lags: Array, shift: complex, order: int, is_closed: Array, frequency: float = 0.0, turn: complex = 1.0
) -> Model:
    """Return a model with its delays closed through approximants about a frequency, and some other channels closed."""
    late = np.flatnonzero(lags)
    joined = model.beside(*(delay_approximant(lags[k], order, shift, frequency) for k in late))
    gains = np.zeros(joined.D.T.shape, np.result_type(turn))
    own = np.arange(len(late))
    gains[np.flatnonzero(is_closed), np.flatnonzero(is_closed)] = 1
    gains[len(lags) + own, late] = 1
    gains[late, len(model.C) + own] = turn
    try:
        return joined.closed(gains)
    except np.linalg.LinAlgError:
        raise ValueError("its equations are singular") from None
