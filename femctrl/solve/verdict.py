"""Why a run ends early, on what evidence, and what to try."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femctrl import checks
from femctrl.fem.field import Field
from femctrl.solve.feedback import Feedback
from femctrl.solve.ledger import Ledger
from femctrl.solve.radau import Step
from femctrl.solve.tableau import Tableau

_TRY_SAMPLING = "Try a sampled loop (controller.sample_period), which has a solution from every state."


class Ended(Exception):
    """The run stops here. Never seen by users: it becomes the run's outcome and message."""

    def __init__(self, outcome: str, message: str, growth: str | None = None) -> None:
        self.outcome, self.message, self.growth = outcome, message, growth


class Trace(NamedTuple):
    """An accepted step, kept as evidence."""

    t: float
    dt: float
    field: Field
    sigma: float
    feedback: Feedback | None


def no_start(v: float) -> Ended:
    return Ended(
        "no_solution",
        f"The continuous loop has no solution from this state: no boundary flux makes the law return the "
        f"state's value {v:.6g} at the actuator. {_TRY_SAMPLING}",
    )


def rough_start() -> Ended:
    return Ended(
        "no_solution",
        "The continuous loop has no solution from this state: the initial data jump, or miss u = 0 at the far "
        f"end, so Phi is infinite and the law's equation has no root. {_TRY_SAMPLING}",
    )


def loop_end(t: float, v: float | None) -> Ended:
    cause = "the law's dependence on the boundary flux changes sign"
    if v is not None:
        cause = f"v = {v:.6g} reaches the edge of the values that the law can return for any boundary flux"
    return Ended(
        "no_solution",
        f"The continuous loop's solution ends at t = {t:.6g}: {cause}, so the loop's equation "
        f"turns singular and has no root beyond. {_TRY_SAMPLING}",
    )


def lost_in_error(t: float) -> Ended:
    return Ended(
        "solver_failed",
        f"The loop's equation lost its root at t = {t:.6g}, but u had fallen too far by then to tell the model's "
        "solution from the solver's error. Try an earlier solve.t_end or a tighter solve.tolerance.",
    )


def crossing(step: Step, tableau: Tableau, threshold: float) -> float:
    """The fraction of the step at which max |u| reaches the threshold."""
    low, high = 0.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        u = step.start.u + tableau.interpolation(np.array([middle]))[0] @ step.increments
        low, high = (middle, high) if Field(step.start.space, u).peak()[0] < threshold else (low, middle)
    return high


def blow_up(ledger: Ledger, field: Field, threshold: float) -> Ended:
    """Tell a singularity from exponential growth by the times that max |u| took to multiply."""
    history = ledger.history()
    t, size = history["t"], history["max_abs_u"]
    opening = f"max|u| reached the threshold {threshold:.6g} at t = {t[-1]:.6g}, at x = {field.peak()[1]:.6g}."
    factor = min(10.0, (size[-1] / max(size.min(), 1e-300)) ** (1 / 3))
    since = int(size.argmin())
    levels = np.log(np.maximum.accumulate(np.maximum(size[since:], 1e-300)))
    earlier, later = np.diff(np.interp(levels[-1] - np.log(factor) * np.array([2, 1, 0]), levels, t[since:]))
    if factor < 1.1 or not earlier > 0:
        kind, detail = (
            "unknown",
            "It grew too little to tell a singularity from mere growth; raise solve.blow_up.",
        )
    elif later < earlier * factor**-0.25:
        kind = "finite_time"
        singular = t[-1] + later**2 / (earlier - later)
        detail = (
            f"The growth accelerates: this is blow-up in finite time, at about t = {singular:.6g}. "
            "Try smaller data or another controller; `femctrl threshold` finds the largest data that survive."
        )
    else:
        kind = "exponential" if later < earlier * factor**0.25 else "slow"
        how = f"exponential, at the rate {np.log(factor) / later:.4g}" if kind == "exponential" else "slowing down"
        detail = f"The growth is {how}, and no singularity in finite time; raise solve.blow_up to follow it further."
    return Ended("blow_up", f"{opening} {detail}", kind)


def input_blow_up(t: float, v: float, threshold: float) -> Ended:
    return Ended(
        "blow_up",
        f"At t = {t:.6g} the controller asked for v = {v:.6g}, beyond the threshold {threshold:.6g}: the input "
        "itself runs away. Try a sampled loop with a longer period, on_demand or a limit, or raise solve.blow_up.",
        "input",
    )


def runaway(trail: Sequence[Trace], ledger: Ledger, threshold: float) -> Ended | None:
    """The verdict, if u grows on a time scale that floats can no longer add to t."""
    if len(trail) < 3:
        return None
    t, (size, place), before = trail[-1].t, trail[-1].field.peak(), trail[0].field.peak()[0]
    elapsed = sum(trace.dt for trace in list(trail)[1:])
    if size < 0.99 * ledger.largest or not size * elapsed < 1e-9 * t * (size - before) or size < 1.01 * before:
        return None
    if abs(trail[-1].field.u[[0, -1]]).max() > 0.5 * size:  # a young layer overshoots the jump that made it
        return None
    return Ended(
        "blow_up",
        f"The solution blows up in finite time at t = {t:.6g}, at x = {place:.6g}: max|u| = {size:.6g} grows too "
        f"fast for floating-point time to follow it to the threshold {threshold:.6g}. Try smaller data or "
        "another controller.",
        "finite_time",
    )


def bad_input(t: float, v: float) -> Ended:
    return Ended("solver_failed", f"The controller returned v = {v} at t = {t:.6g}. Check it on that state.")


def out_of_steps(ledger: Ledger, attempts: int) -> Ended:
    advice = "a larger mesh.min_size, since shocks cost steps for each element that they cross; "
    return Ended(
        "solver_failed",
        f"The solver used its budget of {attempts:,} steps by t = {ledger.row['t']:.6g}, which says nothing about "
        f"the model. Try {advice * ledger.captured}a looser solve.tolerance, or a larger solve.max_steps.",
    )


def out_of_elements(t: float) -> Ended:
    return Ended(
        "solver_failed",
        f"At t = {t:.6g} the tolerance needs more than {checks.MAX_ELEMENTS:,} elements "
        f"or {checks.MAX_UNKNOWNS:,} unknowns. "
        "Try a higher mesh.degree, a looser solve.tolerance or a mesh.min_size.",
    )


def stalled(t: float, dt: float, field: Field, continuous: bool) -> Ended:
    return Ended(
        "solver_failed",
        f"The solver could not get past t = {t:.6g}: its step fell to {dt:.2g}, with no evidence that the model's "
        f"solution ends. Check that C{', R and the law' if continuous else ' and R'} are finite and continuous "
        f"for u from {field.u.min():.6g} to {field.u.max():.6g} and just beyond, or try a looser solve.tolerance.",
    )
