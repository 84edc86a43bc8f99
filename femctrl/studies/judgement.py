"""The errors of a convergence study, against a known solution or another run, and its verdict in words."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from femctrl.analysis.errors import Distance, distance
from femctrl.api.case import Case
from femctrl.api.run import Run
from femctrl.base import checks
from femctrl.base.types import TINY, Array, Entries
from femctrl.expressions.function import Function
from femctrl.model.energy import Actuator
from femctrl.system.field import Field

QUANTITIES = ("u", "h1", "max", "v", "ux", "V", "t")
_ROUNDING = 1e-11
_FELT = 1e-3  # the relative change of an output, above which it must fall
_SLOWEST = 0.4  # an order below this is no evidence of convergence


class Final(NamedTuple):
    """The fields and the readings at a run's end."""

    fields: Mapping[str, Field]
    v: float
    ux: float
    V: float


def final(run: Run) -> Final:
    row = run.record.row(run.t_final)
    return Final(run.record.frames[-1].fields, row[run.record.totals.inputs[0]], row["ux"], row["V"])


def against(exact: Function, run: Run, actuator: Actuator) -> dict[str, float]:
    """Return a run's errors against a known solution of its main field.

    That gives v and the slope only at the end of a line, and V only for one field in a slab.
    """
    last = final(run)
    field = run.record.frames[-1].field
    known = run.record.backend.comparable(exact, run.t_final)
    found = _norms([distance(field, known)])
    if actuator.x is not None:
        end = np.array([[actuator.x]])
        found["ux"] = abs(last.ux - known.gradient(end).item())
        if run.errors and run.errors["v"] is not None:
            found["v"] = abs(last.v - known.at(end).item())
    if not run.case["plant"].keys() & {"fields", "states", "geometry", "inertia"}:
        points, weights, _, _ = field.samples(known)
        found["V"] = abs(last.V - weights @ known.at(points) ** 2 / 2)
    return found


def between(run: Run, other: Run) -> dict[str, float]:
    """Runs that ended early are compared by their end times, and unlike outcomes not at all."""
    if run.outcome != other.outcome or run.outcome == "solver_failed":
        return {}
    if run.outcome != "completed":
        return {"t": abs(run.t_final - other.t_final)}
    one = final(run)
    two = final(other)
    degree = next(iter(two.fields.values())).space.degree
    alike = [name for name, field in two.fields.items() if field.space.degree >= degree]  # a pressure has a lower order
    pairs = [
        pair
        for name in alike
        for pair in zip(one.fields[name].components(), two.fields[name].components(), strict=True)
    ]
    found = _norms([distance(*pair) for pair in pairs])
    return found | {"v": abs(one.v - two.v), "ux": abs(one.ux - two.ux), "V": abs(one.V - two.V)}


def _norms(distances: Sequence[Distance]) -> dict[str, float]:
    """Return the L², H¹ and maximum norms over all these fields."""
    l2 = math.hypot(*(each.l2 for each in distances))
    h1 = math.hypot(l2, *(each.of_gradient for each in distances))
    return {"u": l2, "h1": h1, "max": max(each.largest for each in distances)}


def judge(rows: list[Entries], by: str, parameter: str, run: Run, case: Case, exact: bool) -> tuple[str, str]:
    """The status and its reason. ``run`` and ``case`` are the finest level's."""
    last = rows[-1]
    early = run.outcome != "completed"
    if run.outcome == "solver_failed":
        return "not converging", f"Not converging: the solver gave up on the finest level. {run.message}"
    if early and exact:
        return "not converging", (
            f"Not converging: the finest level ends as {run.outcome} at t = {run.t_final:.4g}, "
            "where plant.exact goes on."
        )
    if rows[-2]["outcome"] != run.outcome:
        return "not converging", (
            f"Not converging: the outcome still changes, from {rows[-2]['outcome']} to {run.outcome}. Add levels."
        )
    name, what = ("t", "the end time") if early else ("u", "u")
    size = run.t_final if early else math.sqrt(2 * last["V"])
    usable = [row for row in rows if row[f"error_{name}"] is not None and row["outcome"] == run.outcome]
    found = np.array([row[f"error_{name}"] for row in usable])
    # Relative errors: an end time that halves with every level has falling changes, but no limit.
    relative = found / np.maximum([row["t_final"] if early else math.sqrt(2 * row["V"]) for row in usable], TINY)
    figure = f"the {'error' if exact else 'last change'} in {what} is {found[-1]:.2g}"
    if not found.any():
        return "converging", f"Converging: {what} is {'exact' if exact else 'the same'} on every level."
    if by == "tolerance" and relative[-1] <= 10 * usable[-1][parameter] * (1 if exact else 10):
        ratios = relative / [row[parameter] * (1 if exact else 10) for row in usable]
        slope = _fitted([row[parameter] for row in usable], found)
        fitted = f" at order {slope:.1f}" if slope > _SLOWEST else ""
        return "converging", (
            f"Converging{fitted}: {figure}, and its relative size never exceeds {ratios.max():.2g} times the tolerance."
        )
    if len(found) < 2:
        return (
            "not converging",
            f"Not converging as far as these levels show: {figure}, but an order needs one more.",
        )

    with np.errstate(all="ignore"):
        orders = np.diff(np.log(found + TINY)) / np.diff(np.log([row[parameter] for row in usable]))
    order = float(orders[-1])
    if order < max(_SLOWEST, 0.6 * orders.max()) or relative[-1] < _ROUNDING / 100:
        before = f", after converging at order {orders.max():.1f}" * bool(orders.max() > max(order, 0) + 1)
        if relative[-1] < _ROUNDING:
            return "stalled", f"Stalled at rounding error{before}: {figure}."
        other, change, advice = _other_error(run, case, by, name)
        if found[-1] < 5 * change and change < 0.1 * size:
            return (
                "stalled",
                f"Stalled at the error of {other}, about {change:.1g}{before}: {figure}. {advice}",
            )
    if order < _SLOWEST or relative[-1] > relative[-2] * 2**-_SLOWEST:
        trend = " and ".join(f"{value:.2g}" for value in relative[-2:])
        return "not converging", (
            f"Not converging: {figure}, and its relative size on the last two levels is {trend}. "
            "Do not trust these runs."
        )
    words = f"Converging at order {order:.1f} in {what}"
    if not early and (last["order_v"] or 0) > _SLOWEST and last["error_v"] > _ROUNDING / 100 * abs(last["v"]):
        words += f" and {last['order_v']:.1f} in v"
    words += f": {figure}."
    if by == "mesh" and not early and order < last["degree"] + 0.5:
        words += " " + _why_slower(run, case, last["degree"], found[-1], orders)
    if last["richardson_error_u"] is not None:
        words += f" Richardson's estimate of the finest level's error is {last['richardson_error_u']:.2g}."
    if last["richardson_t_final"] is not None:
        words += f" Richardson's estimate of the end time is {last['richardson_t_final']:.7g}."
    return "converging", words


def _why_slower(run: Run, case: Case, degree: int, error: float, orders: Array) -> str:
    """What keeps a mesh study below the elements' order."""
    opening = f"Degree {degree} could give {degree + 1}:"
    if error < _ROUNDING * math.sqrt(2 * run.history["V"][-1]):
        return f"{opening} rounding limits it on the finest level. Use fewer levels, or a lower degree."
    other, change, advice = _other_error(run, case, "mesh", "u")
    if change > 0.1 * error:
        return f"{opening} the error of {other}, about {change:.1g}, limits it. {advice}"
    if len(orders) > 1 and orders[-1] > orders[-2] + 0.2:
        return f"{opening} the order still rises, so these meshes are too coarse to show it. Add levels."
    return (
        f"{opening} the time stepping does not limit it, so either these meshes are too coarse to show it, or the "
        "solution is not smooth enough, as when the data miss an end's equation or v jumps."
    )


def _fitted(sizes: list[float], found: Array) -> float:
    return float(np.polyfit(np.log(sizes), np.log(found + TINY), 1)[0]) if len(sizes) > 1 else 0.0


def _other_error(run: Run, case: Case, by: str, name: str) -> tuple[str, float, str]:
    """Measure what the study held fixed, by refining it once on the finest level."""
    solve = run.case["solve"]
    mesh = run.case["mesh"]
    tighter = {"solve.tolerance": max(solve["tolerance"] / 100, checks.TOLERANCES[0])}
    if by == "mesh" or (by == "tolerance" and solve["step"]):
        changes = {"solve.step": solve["step"] / 4} if solve["step"] else tighter
        other = "the time stepping"
        advice = f"Lower solve.{'step' if solve['step'] else 'tolerance'}."
    else:
        changes = {"mesh.degree": min(mesh["degree"] + 2, checks.MAX_DEGREE)} | (tighter if by == "time" else {})
        changes["mesh.min_size"] = mesh["min_size"] and mesh["min_size"] / 2
        other = "the mesh"
        advice = "Refine the mesh, or raise its degree."
    return other, between(run, case.set(changes).run()).get(name, 0.0), advice


def with_outputs(status: str, words: str, rows: list[Entries], outputs: Sequence[str]) -> tuple[str, str]:
    """Return the status and its reason, with what the outputs add. One that still changes more and more overrules u."""
    last = rows[-1]
    if last["outcome"] != "completed" or not outputs:
        return status, words
    changes = ", ".join(f"{name} by {last[f'error_{name}']:.2g}" for name in outputs[:3])
    words += f" On the last level, the outputs changed: {changes}."
    for name in outputs:
        earlier = [row[f"error_{name}"] for row in rows[1:-1]]
        is_felt = last[f"order_{name}"] is not None and last[f"error_{name}"] > _FELT * abs(last[name])
        if status == "converging" and earlier and is_felt and last[f"error_{name}"] > max(earlier) * 2**-_SLOWEST:
            return "not converging", f"Not converging in {name}, whose changes do not fall. {words}"
    return status, words
