"""How a run ended, in words: what happened, on what evidence, and what to try."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from femctrl.analysis.trend import change_in_words
from femctrl.base import checks
from femctrl.base.types import TINY
from femctrl.simulation.record import Record
from femctrl.timestep.protocols import Kind

_TRY_SAMPLING = "Try a sampled loop (controller.sample_period), which has a solution from every state."
_NO_START = "The continuous loop has no solution from this state"


class Verdict(NamedTuple):
    outcome: str
    message: str
    growth: str | None = None


def verdict(record: Record, outputs: Sequence[str]) -> Verdict:
    """Return that of a run. One that has reached its end tells of these outputs, or else of V."""
    if record.ended:
        return _WORDS[record.ended.kind](record, record.ended.t, **record.ended.facts)
    change = change_in_words(record.history, outputs, 6)
    return Verdict("completed", f"The run reached t = {record.history['t'][-1]:.6g}, and {change}.")


def _size(record: Record, name: str) -> str:
    return f"max|{name}|" if name in record.frames[-1].fields else f"|{name}|"


def _at(place: float | tuple[float, ...] | None) -> str:
    if isinstance(place, tuple):
        return ", at (" + ", ".join(f"{round(each, 12) + 0.0:.4g}" for each in place) + ")"
    return "" if place is None else f", at x = {place:.6g}"


def _no_start(record: Record, t: float, v: float | None) -> Verdict:
    cause = "no v meets the law and the ends together"
    if v is not None:
        cause = f"no boundary flux makes the law return the state's value {v:.6g} at the actuator"
    return Verdict("no_solution", f"{_NO_START}: {cause}. {_TRY_SAMPLING}")


def _rough_start(record: Record, t: float) -> Verdict:
    cause = (
        "the initial data jump, or miss the value at the far end, so Phi is infinite and the law's equation has no root"
    )
    return Verdict("no_solution", f"{_NO_START}: {cause}. {_TRY_SAMPLING}")


def _loop_end(record: Record, t: float, v: float | None) -> Verdict:
    cause = "the law's dependence on the boundary flux changes sign"
    if v is not None:
        cause = f"v = {v:.6g} reaches the edge of the values that the law can return for any boundary flux"
    return Verdict(
        "no_solution",
        f"The continuous loop's solution ends at t = {t:.6g}: {cause}, so the loop's equation "
        f"turns singular and has no root beyond. {_TRY_SAMPLING}",
    )


def _lost_in_error(record: Record, t: float) -> Verdict:
    return Verdict(
        "solver_failed",
        f"The loop's equation lost its root at t = {t:.6g}, but u had fallen too far by then to tell the model's "
        "solution from the solver's error. Try an earlier solve.t_end or a tighter solve.tolerance.",
    )


def _degenerate(record: Record, t: float, key: str, place: float) -> Verdict:
    return Verdict(
        "no_solution",
        f"{key} stops being positive at t = {t:.6g}{_at(place)}, and the equation is ill posed beyond. "
        "Check it over the values that the state takes, or bound it from below with max.",
    )


def _characteristics(record: Record, t: float, end: str, enters: bool) -> Verdict:
    change = (
        "one more enters than it has equations"
        if enters
        else "one that entered now leaves, so an equation cannot be imposed"
    )
    return Verdict(
        "no_solution",
        f"Near t = {t:.4g} the number of characteristics that enter at the {end} end changes: {change}. The problem is "
        "not well posed beyond. Keep the flow's direction there, or add some diffusion, with an equation at each end.",
    )


def _not_hyperbolic(record: Record, t: float, place: float) -> Verdict:
    return Verdict(
        "no_solution",
        f"At t = {t:.6g}{_at(place)}, the speeds of the first-order fields turn complex. The system is not "
        "hyperbolic there, and is ill posed beyond.",
    )


def _torn(record: Record, t: float, name: str, end: str) -> Verdict:
    return Verdict(
        "no_solution",
        f"At t = {t:.6g} the equation at the {end} end makes {name} jump. With inertia that takes infinite energy. "
        f"Let the data meet that end and its value move continuously, or give its velocity {name}_t or a force.",
    )


def _threshold(record: Record, t: float, name: str, threshold: float, place: float | None) -> Verdict:
    """Tell a singularity from exponential growth by the times that the size took to multiply."""
    times = record.history["t"]
    size = np.abs(record.history.get(f"max_abs_{name}", record.history.get(name, 0)))
    opening = f"{_size(record, name)} reached the threshold {threshold:.6g} at t = {times[-1]:.6g}{_at(place)}."
    factor = (size[-1] / max(np.nanmin(size), 1e-3 * size[-1])) ** (1 / 3)
    since = int(np.nanargmin(size))
    levels = np.log(np.maximum.accumulate(np.maximum(size[since:], TINY)))
    earlier, later = np.diff(np.interp(levels[-1] - np.log(factor) * np.array([2, 1, 0]), levels, times[since:]))
    further = "; raise solve.blow_up to follow it further" * (name == "u")
    if factor < 1.1 or not earlier > 0:
        kind = "unknown"
        detail = f"It grew too little to tell a singularity from mere growth{further}."
    elif later < earlier * factor**-0.25:
        kind = "finite_time"
        detail = (
            "The growth accelerates: this is blow-up in finite time, "
            f"at about t = {times[-1] + later**2 / (earlier - later):.6g}. "
            "Try smaller data or another controller; `femctrl threshold` finds the largest data that survive."
        )
    else:
        kind = "exponential" if later < earlier * factor**0.25 else "slow"
        how = f"exponential, at the rate {np.log(factor) / later:.4g}" if kind == "exponential" else "slowing down"
        detail = f"The growth is {how}, and no singularity in finite time{further}."
    return Verdict("blow_up", f"{opening} {detail}", kind)


def _input_threshold(record: Record, t: float, v: float, threshold: float, name: str) -> Verdict:
    return Verdict(
        "blow_up",
        f"At t = {t:.6g} the controller asked for {name} = {v:.6g}, beyond the threshold {threshold:.6g}: the input "
        "itself runs away. Try a sampled loop with a longer period, on_demand or a limit, or raise solve.blow_up.",
        "input",
    )


def _too_large(record: Record, t: float, size: float) -> Verdict:
    return Verdict(
        "solver_failed",
        f"At t = {t:.6g} the state or its input has the size {size:.3g}, at which the energy balance overflows. "
        "Nothing shows that it grows without bound. Choose larger units.",
    )


def _too_fast(record: Record, t: float, name: str, size: float, place: float | None, threshold: float) -> Verdict:
    return Verdict(
        "blow_up",
        f"The solution blows up in finite time at t = {t:.6g}{_at(place)}: {_size(record, name)} = {size:.6g} grows "
        f"too fast for floating-point time to follow it to the threshold {threshold:.6g}. Try smaller data or "
        "another controller.",
        "finite_time",
    )


def _quenching(record: Record, t: float, name: str, rate: float, value: float, place: float | None) -> Verdict:
    return Verdict(
        "blow_up",
        f"The solution quenches at t = {t:.6g}{_at(place)}: {name} stays bounded and nears {value:.6g}, while its rate "
        f"of change blows up, to {rate:.2g} so far. The equation is singular at that value. Try a weaker source or "
        "another controller.",
        "quenching",
    )


def _bad_input(record: Record, t: float, v: float, name: str) -> Verdict:
    return Verdict("solver_failed", f"The controller returned {name} = {v} at t = {t:.6g}. Check it on that state.")


def _runaway_input(record: Record, t: float, v: float, start_size: float) -> Verdict:
    times = record.history["t"]
    inputs = np.max([abs(record.history[name]) for name in record.totals.inputs], axis=0)
    return Verdict(
        "solver_failed",
        f"The input ran away: v = {v:.3g} at t = {t:.6g}, from data of the size {start_size:.3g}; it passed a hundred "
        f"times that at t = {times[np.argmax(inputs > 100 * start_size)]:.6g}. The layers that it drives are too fast "
        "to follow to the end, so no blow-up is shown. Try a smaller gain, controller.limit or controller.on_demand.",
    )


def _cheaper(record: Record) -> str:
    advice = "a larger mesh.min_size, since shocks cost steps for each element that they cross; "
    return f"Try {advice * record.totals.captured}a looser solve.tolerance, or a larger solve.max_steps."


def _too_slow(record: Record, t: float, attempts: int, needed: float, budget: float) -> Verdict:
    return Verdict(
        "solver_failed",
        f"The solver stopped at t = {t:.6g}, after {attempts:,} steps: at their pace the end is {needed:.2g} more "
        f"away, and the budget is {budget:,.0f}. That says nothing about the model. {_cheaper(record)}",
    )


def _out_of_steps(record: Record, t: float, attempts: int) -> Verdict:
    return Verdict(
        "solver_failed",
        f"The solver used its budget of {attempts:,} steps by t = {t:.6g}, which says nothing about "
        f"the model. {_cheaper(record)}",
    )


def _out_of_elements(record: Record, t: float) -> Verdict:
    return Verdict(
        "solver_failed",
        f"At t = {t:.6g} the tolerance needs more than {checks.MAX_ELEMENTS:,} elements or {checks.MAX_UNKNOWNS:,} "
        "unknowns. Try a higher mesh.degree, a looser solve.tolerance or a mesh.min_size.",
    )


def _no_mesh(record: Record, t: float, elements: int) -> Verdict:
    return Verdict(
        "solver_failed",
        f"At t = {t:.6g} finer meshes, up to {elements:,} elements, did not resolve one step. Under dispersion a jump "
        "of the data or of v sends out waves of every length. Try smooth data and inputs, some diffusion, or a looser "
        "solve.tolerance.",
    )


def _stalled(record: Record, t: float, dt: float, least: float, most: float) -> Verdict:
    return Verdict(
        "solver_failed",
        f"The solver could not get past t = {t:.6g}: its step fell to {dt:.2g}, with no evidence that the model's "
        "solution ends. Check that the coefficients, the ends and any continuous law are finite and continuous "
        f"for u from {least:.6g} to {most:.6g} and just beyond, or try a looser solve.tolerance.",
    )


def _unmet_start(record: Record, t: float) -> Verdict:
    return Verdict(
        "solver_failed",
        "Newton's method found no input and no flux with which the law and the boundaries' equations hold together "
        f"at the start. There may be none. {_TRY_SAMPLING}",
    )


def _stopped(record: Record, t: float, name: str) -> Verdict:
    return Verdict("stopped", f"The event {name} stopped the run at t = {t:.10g}.")


def _bad_assignment(record: Record, t: float, name: str, value: float) -> Verdict:
    return Verdict("solver_failed", f"At t = {t:.6g} an event set {name} = {value}. Check its set on that state.")


def _firing(name: str | None) -> str:
    return "a relay switched" if name is None else f"the event {name} fired"


def _events_pile_up(record: Record, t: float, name: str | None, count: int, span: float) -> Verdict:
    return Verdict(
        "no_solution",
        f"The events pile up at t = {t:.8g}: {_firing(name)} {count} times within {span:.1g}, so time does not "
        "advance beyond it. Give the condition some hysteresis or a least time between events, or sample the law.",
    )


def _events_chatter(record: Record, t: float, name: str | None, gap: float) -> Verdict:
    return Verdict(
        "solver_failed",
        f"The events pile up by t = {t:.6g}: {_firing(name)} every {gap:.2g}, and at that pace the end is more than "
        f"{checks.MAX_SAMPLES:,} of them away. Give the condition more hysteresis, or sample the law.",
    )


def _interrupted(record: Record, t: float, cause: str) -> Verdict:
    return Verdict(
        "solver_failed", f"Incomplete: {cause} stopped the run at t = {t:.6g}. The history up to there is kept."
    )


_WORDS: dict[Kind, Callable[..., Verdict]] = {
    "no_start": _no_start,
    "unmet_start": _unmet_start,
    "rough_start": _rough_start,
    "loop_end": _loop_end,
    "lost_in_error": _lost_in_error,
    "degenerate": _degenerate,
    "characteristics": _characteristics,
    "not_hyperbolic": _not_hyperbolic,
    "torn": _torn,
    "threshold": _threshold,
    "input_threshold": _input_threshold,
    "too_large": _too_large,
    "too_fast": _too_fast,
    "quenching": _quenching,
    "bad_input": _bad_input,
    "runaway_input": _runaway_input,
    "too_slow": _too_slow,
    "out_of_steps": _out_of_steps,
    "out_of_elements": _out_of_elements,
    "no_mesh": _no_mesh,
    "stalled": _stalled,
    "stopped": _stopped,
    "bad_assignment": _bad_assignment,
    "events_pile_up": _events_pile_up,
    "events_chatter": _events_chatter,
    "interrupted": _interrupted,
}
