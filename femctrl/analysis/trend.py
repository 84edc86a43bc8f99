"""Rates and trends that are fitted to a run's history."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from femctrl.base.types import TINY, Array

_POINTS = 2000  # on which the second half of a run is resampled
_SAME_PACE = 0.06  # the relative change of a rise from one quarter to the next, within which it is steady
_QUADRATIC = 5e-3  # of V's gain; an exponential that rises by half misses the trapezoidal rule by more
_SAME_SHAPE = 0.4  # of a swing's size, by which one period may differ from the one before
_STEADY_SWING, _STEADY_CHAOS = 0.04, 0.35  # by which the log of a swing may change from one quarter to the next


def _log_energy(times: Array, t: Array, V: Array, dVdt: Array, V_jumps: Array) -> Array:
    """log V by cubic Hermite interpolation, since the steps can be long.

    A step that starts with a jump, or whose slopes are far from its chord, keeps the chord. So the slopes are not
    continuous, as SciPy's spline needs them.
    """
    k = np.searchsorted(t[1:-1], times)
    dt = t[k + 1] - t[k]
    start = np.log(V[k])
    chord = np.log(V[k + 1]) - start
    s = (times - t[k]) / dt
    with np.errstate(all="ignore"):
        early, late = (dt * (dVdt[row] / V[row]) - chord for row in (k, k + 1))
        smooth = (V_jumps[k] == V_jumps[k + 1]) & (abs(early) + abs(late) < 2)
        return np.asarray(start + s * chord + np.where(smooth, s * (1 - s) * ((1 - s) * early - s * late), 0))


def is_exponential(history: Mapping[str, Array]) -> bool:
    """Whether log V has nearly the same slope in the last two quarters of the run."""
    third = decay_rate(history, 0.5, 0.75)
    fourth = decay_rate(history, 0.75, 1)
    return bool(third and fourth and abs(third - fourth) < 0.1 * abs(fourth))


def decay_rate(history: Mapping[str, Array], start: float = 0.5, end: float = 1.0) -> float | None:
    """The r of V ~ exp(−r t), fitted between these fractions of the time in which V is positive."""
    alive = history["V"] > 0
    t, *energy = (history[name][alive] for name in ("t", "V", "dVdt", "V_jumps"))
    if len(t) < 2 or t[-1] == t[0]:
        return None
    fractions = np.linspace(start, end, 201)
    logs = _log_energy(t[0] + fractions * (t[-1] - t[0]), t, *energy)
    centred = fractions - (start + end) / 2
    return float(-(centred @ (logs - logs[0])) / (centred @ centred) / (t[-1] - t[0]))


class Swing(NamedTuple):
    name: str
    low: float
    high: float
    period: float | None  # None if it is irregular
    repeats: bool  # whether each period is like the one before


def envelope(history: Mapping[str, Array]) -> Array:
    """The largest √V in each quarter of the run."""
    t = history["t"]
    size = np.sqrt(history["V"])
    edges = np.linspace(0, t[-1], 5)
    at_edges = np.exp(np.interp(edges, t, np.log(size + TINY)))
    return np.array(
        [size[(t >= edges[k]) & (t <= edges[k + 1])].max(initial=at_edges[k : k + 2].max()) for k in range(4)]
    )


def is_falling(history: Mapping[str, Array]) -> bool:
    """V has fallen by four orders, and its fall does not slacken."""
    _, second, third, fourth = sizes = envelope(history)
    has_ended = history["V"][-1] == 0 < sizes.max()
    return has_ended or bool(
        history["V"][-1] < 1e-4 * history["V"].max() and 1.5 < third / fourth > (second / third) ** 0.6
    )


def is_rising(history: Mapping[str, Array], factor: float) -> bool:
    """By ``factor`` over the second half, and no more slowly at the end."""
    _, second, third, fourth = envelope(history)
    return bool(fourth > factor * second and fourth - third >= 0.95 * (third - second) > 0)


def growth_in_words(history: Mapping[str, Array]) -> str:
    """How a rising V grows: from its slopes if it rises steadily, and otherwise from its envelope."""
    t, V, slope, jumps = (history[name] for name in ("t", "V", "dVdt", "V_jumps"))
    first = max(int(t.searchsorted(t[-1] / 2, "right")) - 1, 0)
    span = t[-1] - t[first]
    gain = V[-1] - V[first]
    is_convex = (np.diff(slope[first:]) > 0).all() and abs(jumps[-1] - jumps[first]) < 1e-3 * abs(gain)
    # The state drifts linearly where V is quadratic in t, which is where the trapezoidal rule is exact for its slope.
    if is_convex and abs((slope[first] + slope[-1]) / 2 * span - gain) < _QUADRATIC * abs(gain):
        return _linear_rise(((slope[-1] - slope[first]) / span) ** 0.5)
    sizes = envelope(history)[1:]
    quarter = t[-1] / 4
    rises = np.diff(sizes)
    log_rises = np.diff(np.log(sizes))
    from_linear = rises[1] / rises[0] - 1
    from_exponential = log_rises[1] / log_rises[0] - 1
    if is_convex:  # the rows may be too few for an envelope
        from_exponential = max(from_exponential, (slope[-1] / V[-1]) * quarter / (2 * log_rises[1]) - 1, key=abs)
    if abs(from_linear) < min(_SAME_PACE, abs(from_exponential)):
        return _linear_rise(np.sqrt(2) * rises[1] / quarter)
    if abs(from_exponential) < _SAME_PACE:
        return f"V grows like exp({2 * log_rises[1] / quarter:.3g} t)"
    if from_exponential < 0:
        return "the state rises faster than linearly, but not exponentially"
    # An exponential that only now rises above what was there before gains pace too.
    has_left_its_start = sizes[1] > 2 * sizes[0]
    return "V grows faster than exponentially" if has_left_its_start else "its rate of growth is still rising"


def _linear_rise(pace: float) -> str:
    return f"the state rises linearly: sqrt(2V) gains {pace:.3g} in a unit of time"


def _late(history: Mapping[str, Array], names: Sequence[str]) -> tuple[Array, dict[str, Array]]:
    t = np.linspace(history["t"][-1] / 2, history["t"][-1], _POINTS)
    return t, {name: np.interp(t, history["t"], history[name]) for name in names if np.isfinite(history[name][-1])}


def is_resting(history: Mapping[str, Array], names: Sequence[str], tolerance: float) -> bool:
    signals = _late(history, names)[1]
    return all(np.ptp(s[_POINTS // 2 :]) <= 10 * tolerance * abs(history[name]).max() for name, s in signals.items())


def swing(history: Mapping[str, Array], scales: Mapping[str, float], tolerance: float) -> Swing | None:
    """The first of these columns that keeps crossing its mean, with a size that neither grows nor dies.

    A column's errors are the tolerance times its scale.
    """
    t, signals = _late(history, list(scales))
    _, second, third, fourth = envelope(history)
    for name, signal in signals.items():
        centred = signal - signal.mean()
        # Only a crossing from well below to well above counts, or ripples would.
        far = np.flatnonzero(abs(centred) > 0.3 * centred.std())
        ups = far[1:][np.diff(np.sign(centred[far])) > 0]
        if np.ptp(signal) <= 100 * tolerance * scales[name] or len(ups) < 3:
            continue
        periods = np.diff(t[ups])
        middle = (len(ups) - 1) // 2
        is_regular = np.ptp(periods) < 0.1 * periods.mean() + 2 * (t[1] - t[0])
        earlier = signal[ups[0] : ups[middle]]
        later = signal[ups[-1 - middle] : ups[-1]]
        allowed = _STEADY_SWING if is_regular else _STEADY_CHAOS
        changes = np.log([later.std() / earlier.std(), fourth / third, *[(fourth / second) ** 0.5] * (not is_regular)])
        if (is_regular or len(ups) > 4) and abs(changes).max() < allowed:
            rows = history[name][history["t"] >= t[ups[middle]]]
            period = float(periods.mean())
            changes = (signal - np.interp(t - period, t, signal))[t > t[0] + period]
            repeats = bool(is_regular and changes.std() < _SAME_SHAPE * signal.std())
            return Swing(name, float(rows.min()), float(rows.max()), period if is_regular else None, repeats)
    return None


def change_in_words(history: Mapping[str, Array], names: Sequence[str], digits: int) -> str:
    """Say how the first few of these columns have changed, or V if there are none."""
    shown = {name: history[name] for name in names[:3] or ["V"]}
    return ", ".join(
        f"{name} went from {column[0]:.{digits}g} to {column[-1]:.{digits}g}" for name, column in shown.items()
    )
