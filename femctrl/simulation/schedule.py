"""The times on which a run lands exactly: samples, frames, requested times, and jumps of the equations."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.types import SAME, SAME_TIME, Array, periods_to_cover, periods_within
from femctrl.timestep.radau import ALL_TIMES, Window


class Forecast(NamedTuple):
    """The times at which the equations jump, and their brief features. Each is a row of two times."""

    breaks: Array
    narrow: Array


_NOTHING = Forecast(np.empty((0, 2)), np.empty((0, 2)))
_PIECES_IN_A_STEP = 2  # of a narrow feature; then some stage meets it, and error control does the rest


class Stops(NamedTuple):
    times: Array
    is_sample: Array
    is_frame: Array


def checked_end(t_end: object) -> float:
    return checks.between("t_end", checks.positive("t_end", t_end), 1e-100, 1e100)


def sample_times(period: float, t_end: float) -> Array:
    if t_end / period > checks.MAX_SAMPLES:
        raise ValueError(f"t_end / sample_period is {t_end / period:.3g}; the limit is {checks.MAX_SAMPLES:,} samples")
    counts = np.arange(periods_within(t_end, period) + 1.0)
    typed = Fraction(str(period))
    # In floats 3 × 0.3 is less than 0.9, and a law that switches at 0.9 would be a sample late.
    return (
        counts * typed.numerator / typed.denominator
        if max(typed.numerator, typed.denominator) < 1e9
        else counts * period
    )


def regular_frames(start: float, t_end: float, count: int, grid: float | None, divisible: bool) -> Array:
    """About ``count`` equally spaced times, on multiples of ``grid`` or of a whole fraction of it.

    A frame just after a sample would force the solver to resolve the jump's young layer.
    """
    spacing = (t_end - start) / (count - 1)
    if grid is None or (grid > t_end and divisible):
        return np.linspace(start, t_end, count)
    if spacing >= grid * (1 - SAME) or not divisible:
        spacing = grid * periods_to_cover(spacing, grid)
    else:
        spacing = grid / periods_within(grid, spacing)
    return spacing * np.arange(math.ceil(start / spacing), periods_within(t_end, spacing) + 1)


def stops(start: float, t_end: float, wanted: Array, samples: Array, frames: Array) -> Stops:
    """Merge times that differ by rounding. The user's own numbers survive, then the samples'."""
    times = np.concatenate([[t_end], wanted, samples, frames])
    kind = np.repeat([0, 0, 1, 2], [1, len(wanted), len(samples), len(frames)])
    inside = (times > start * (1 + SAME_TIME)) & (times <= t_end * (1 + SAME))
    order = np.argsort(times[inside].clip(max=t_end), kind="stable")
    times = times[inside][order].clip(max=t_end)
    kind = kind[inside][order]
    firsts = np.flatnonzero(np.append(True, np.diff(times) > 1e-10 * times[1:]))
    group = np.searchsorted(firsts, np.arange(len(times)), side="right")
    chosen = np.lexsort((-times, kind, group))[firsts]
    return Stops(times[chosen], np.logical_or.reduceat(kind == 1, firsts), np.logical_or.reduceat(kind != 1, firsts))


class Breaks:
    """Keeps steps from passing over what happens in the equations. ``passed`` is the last jump that was made."""

    def __init__(self, forecast: Forecast = _NOTHING, passed: float = -1.0) -> None:
        self.before, self.after = forecast.breaks.T
        self.passed = passed
        self.narrow = forecast.narrow[forecast.narrow[:, 0].argsort()]
        self.has_narrow = len(forecast.narrow) > 0
        self._reached = np.maximum.accumulate(self.narrow[:, 1])
        self._near_zero = 1e-25 * self.after.max(initial=0) + 1e-29

    def _count(self, t: float) -> int:
        return int(self.after.searchsorted(t * (1 + SAME_TIME) + self._near_zero, side="right"))

    def window(self, t: float) -> Window:
        """The times between the jumps around t."""
        if not len(self.after):
            return ALL_TIMES
        k = self._count(t)
        return float(self.after[k - 1]) if k else -math.inf, float(self.before[k]) if k < len(self.before) else math.inf

    def crosses(self, t: float) -> bool:
        """Whether a jump has come since the last call."""
        last = self.passed
        k = self._count(t) if len(self.after) else 0
        self.passed = float(self.after[k - 1]) if k else last
        return self.passed > last

    def next_stop(self, t: float, target: float) -> float:
        k = self._count(t) if len(self.after) else 0
        return float(self.after[k]) if k < len(self.after) and self.after[k] < target * (1 - SAME_TIME) else target

    def longest_step(self, t: float, dt: float) -> float:
        """A step ends where a narrow feature begins, or is short beside it."""
        met = self.narrow[self._reached.searchsorted(t, side="right") : self.narrow[:, 0].searchsorted(t + dt)]
        met = met[met[:, 1] > t]
        return float(np.maximum(_PIECES_IN_A_STEP * (met[:, 1] - met[:, 0]), met[:, 0] - t).min(initial=dt))
