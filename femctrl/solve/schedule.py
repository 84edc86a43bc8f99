"""The times on which a run lands exactly: samples, jumps of v(t), frames and requested times."""

import math
from typing import Any, NamedTuple

import numpy as np

from femctrl import checks
from femctrl.functions import Array, Function


class Stops(NamedTuple):
    times: Array
    is_event: Array  # a sample, or a jump of a prescribed input
    is_frame: Array


def requested_times(times: Any, t_end: float) -> Array:
    if isinstance(times, str) or not np.iterable(times):
        times = [times]
    wanted = np.array([checks.between("each of times", t, 0) for t in times])
    checks.whole("the number of times", len(wanted), 0, checks.MAX_FRAMES)
    # A time past the end is passed over, so that shortening a case needs no other change.
    return np.unique(wanted[wanted <= t_end * (1 + 1e-12)].clip(max=t_end))


def sample_times(period: float, t_end: float) -> Array:
    if t_end / period > checks.MAX_SAMPLES:
        raise ValueError(f"t_end / sample_period is {t_end / period:.3g}; the limit is {checks.MAX_SAMPLES:,} samples")
    return period * np.arange(math.floor(t_end / period + 1e-9) + 1)


def regular_frames(start: float, t_end: float, count: int, grid: float | None, divisible: bool) -> Array:
    """About ``count`` equally spaced times, on multiples of ``grid`` or of a whole fraction of it.

    A frame just after a sample would force the solver to resolve the jump's young layer.
    """
    spacing = (t_end - start) / (count - 1)
    if grid is None or (grid > t_end and divisible):
        return np.linspace(start, t_end, count)
    if spacing >= grid * (1 - 1e-9) or not divisible:
        spacing = grid * math.ceil(spacing / grid - 1e-9)
    else:
        spacing = grid / math.floor(grid / spacing + 1e-9)
    return spacing * np.arange(math.ceil(start / spacing), math.floor(t_end / spacing + 1e-9) + 1)


def stops(start: float, t_end: float, wanted: Array, events: Array, frames: Array) -> Stops:
    """Merge times that differ by rounding. The user's own numbers survive, then the events'."""
    times = np.concatenate([[t_end], wanted, events, frames])
    kind = np.repeat([0, 0, 1, 2], [1, len(wanted), len(events), len(frames)])
    inside = (times > start * (1 + 1e-12)) & (times <= t_end * (1 + 1e-9))
    order = np.argsort(times[inside].clip(max=t_end), kind="stable")
    times, kind = times[inside][order].clip(max=t_end), kind[inside][order]
    firsts = np.flatnonzero(np.append(True, np.diff(times) > 1e-10 * times[1:]))
    group = np.searchsorted(firsts, np.arange(len(times)), side="right")
    chosen = np.lexsort((-times, kind, group))[firsts]
    return Stops(times[chosen], np.logical_or.reduceat(kind == 1, firsts), np.logical_or.reduceat(kind != 1, firsts))


def input_jumps(value: Function, t_end: float) -> tuple[Array, Array]:
    """Times just before and just after each discontinuity of v(t), at which no step could pass."""
    grid = np.linspace(0, t_end, 4097)
    size = abs(value.checked(grid)).max()
    if not value.uses:
        return np.empty(0), np.empty(0)
    low, high = grid[:-1], grid[1:]
    while low.size and (high - low).max() > 4e-15 * t_end:
        t = np.linspace(low, high, 5, axis=1)
        values = value.checked(t)
        rises = np.diff(values)
        size = max(size, abs(values).max())
        odd = abs(rises - np.median(rises, axis=1, keepdims=True))
        rows, part = np.flatnonzero(odd.max(axis=1) > 1e-9 * size), odd.argmax(axis=1)
        low, high = t[rows, part[rows]], t[rows, part[rows] + 1]
    return low, high
