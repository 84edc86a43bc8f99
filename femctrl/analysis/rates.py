"""The rate at which V falls."""

from collections.abc import Mapping

import numpy as np

from femctrl.base.arrays import Array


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
    if len(t) < 2:
        return None
    fractions = np.linspace(start, end, 201)
    logs = _log_energy(t[0] + fractions * (t[-1] - t[0]), t, *energy)
    centred = fractions - (start + end) / 2
    return float(-(centred @ (logs - logs[0])) / (centred @ centred) / (t[-1] - t[0]))
