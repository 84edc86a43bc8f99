"""Figures and sentences that describe a finished run."""

import numpy as np

from femctrl.fem.element import gauss
from femctrl.functions import Array, Function
from femctrl.solve.ledger import Frame, Ledger
from femctrl.solve.settings import Settings


def completed(history: dict[str, Array]) -> str:
    t, V = history["t"], history["V"]
    return f"The run reached t = {t[-1]:.6g}, and V went from {V[0]:.6g} to {V[-1]:.6g}."


def _log_energy(times: Array, t: Array, V: Array, dVdt: Array, V_jumps: Array) -> Array:
    """log V by cubic Hermite interpolation, since the steps can be long.

    A step that starts with a jump, or whose slopes are far from its chord, keeps the chord. So the slopes are not
    continuous, as SciPy's spline needs them.
    """
    k = np.searchsorted(t[1:-1], times)
    dt, start = t[k + 1] - t[k], np.log(V[k])
    chord = np.log(V[k + 1]) - start
    s = (times - t[k]) / dt
    with np.errstate(all="ignore"):
        early, late = (dt * (dVdt[row] / V[row]) - chord for row in (k, k + 1))
        smooth = (V_jumps[k] == V_jumps[k + 1]) & (abs(early) + abs(late) < 2)
        return np.asarray(start + s * chord + np.where(smooth, s * (1 - s) * ((1 - s) * early - s * late), 0))


def decay_rate(history: dict[str, Array]) -> float | None:
    """The r of V ~ exp(−r t), fitted over the second half of the time in which V is positive."""
    alive = history["V"] > 0
    t, *energy = (history[name][alive] for name in ("t", "V", "dVdt", "V_jumps"))
    if len(t) < 2:
        return None
    fractions = np.linspace(0.5, 1, 201)
    logs = _log_energy(t[0] + fractions * (t[-1] - t[0]), t, *energy)
    centred = fractions - 0.75
    return float(-(centred @ (logs - logs[0])) / (centred @ centred) / (t[-1] - t[0]))


def errors(frame: Frame, exact: Function, end: int) -> dict[str, float | None]:
    """A frame's absolute errors against a known solution."""
    space, t = frame.field.space, np.float64(frame.t)
    points, weights = gauss(space.degree + 8)
    x = space.at(points)
    with np.errstate(all="ignore"):
        difference = frame.field.on_elements(points) - exact(x, t)
        found = {
            "l2": np.sqrt(space.sizes @ difference**2 @ weights),
            "max": abs(difference).max(),
            "v": abs(frame.field.u[end] - exact(space.nodes[[end]], t)[0]),
        }
    return {name: float(value) if np.isfinite(value) else None for name, value in found.items()}


def notes(ledger: Ledger, settings: Settings, discontinuous: bool, balance: float) -> tuple[str, ...]:
    found = []
    if ledger.unresolved:
        first, last, low, high, worst = ledger.unresolved
        cause = (
            "shock capturing added viscosity there, so errors are of first order in the element size"
            if ledger.captured
            else f"the estimated relative error reached {worst:.1g}"
        )
        remedy = "Lower mesh.min_size" if settings.adapt else "Refine the mesh or set mesh.adapt"
        found.append(
            f"Not resolved from t = {first:.4g} to {last:.4g}, between x = {low:.4g} and {high:.4g}: {cause}. "
            f"The tolerance {settings.tolerance:g} is not met. {remedy} to see how much the results move."
        )
    elif balance > 10 * settings.tolerance and not settings.step:
        found.append(
            "The balance does not close to the tolerance. Check the run with `femctrl converge --by tolerance`."
        )
    if settings.step:
        cut = (
            f" Newton's method failed on {ledger.cut_steps} of the steps, which were divided."
            if ledger.cut_steps
            else ""
        )
        found.append(f"The time step is fixed, so the error in time is not controlled.{cut}")
    if discontinuous:
        found.append("The initial data jump, so Phi(0) is infinite; its value, and a first v made from it, are not.")
    if ledger.floored:
        t, level = ledger.floored
        found.append(f"From t = {t:.4g} u was too small to follow: errors are relative to {level:.1g}, not max|u|.")
    if ledger.vanished:
        found.append(f"At t = {ledger.vanished[0]:.6g} max|u| had fallen to {ledger.vanished[1]:.1g} and was set to 0.")
    return tuple(found)
