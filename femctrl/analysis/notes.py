"""The cautions that go with a run."""

import numpy as np

from femctrl.model.equations import WeakEquations
from femctrl.simulation.record import Record
from femctrl.system.adaptivity import Cautions
from femctrl.system.settings import Settings

_WARNINGS = {
    "mesh": "{}",
    "violated": "At t = {:.6g} the predictive law first found no inputs that meet its constraints, and took the least "
    "violation.",
    "passed": "The predictive law measured an excess of {0[0]:.2g} at t = {0[1]:.6g} in its constraint {0[2]}.",
    "unseen": "A coefficient has a feature near {} that is too narrow for the mesh, so the tolerance may not "
    "be met. Lower mesh.min_size, or set mesh.adapt.",
    "mean": "From t = {:.4g} the solution has a travelling jump, a kink or a sharp edge, which no mesh holds at every "
    "point. So the tolerance holds in the mean, and for V and the integrals, but not for values beside that front.",
    "mean_floor": "A front is sharper than the smallest element allowed, so the mean relative error is up to {:.0e}, "
    "and the tolerance is not met. Set a smaller mesh.min_size, which costs steps in proportion.",
    "unsearched": "A coefficient has a thin feature that moves too far to search it all, so part of it may be missed.",
    "hidden": "From t = {:.6g} a coefficient had a peak that moves with the state, too narrow for the steps "
    "or the mesh allowed. Part of it was missed, so the tolerance is not met.",
    "magnified": "Near t = {:.6g} the state swept through a peak narrower than 1e-5 of its value. That magnifies its "
    "errors, to several times the tolerance or more. `femctrl converge --by tolerance` measures them.",
    "quadrature": "An integral in the equations has a kink or a jump that moves with the state. Element quadrature "
    "missed it by up to a relative {:.1g}, so the tolerance is not met. More mesh.elements would lower that.",
    "sliding": "The equations jump with the state, in a way that is not tracked as a relay. Where both sides of a "
    "jump push toward it, as in a sliding mode, they have no classical solution. "
    "Sample the law, or smooth the jump, as tanh(s/0.001) does sign(s).",
    "front": "A capacity or a diffusion jumps at a place that moves with the state. Where that lies inside an element, "
    "errors can be several times the tolerance. Smooth the jump, or check with `femctrl converge --by tolerance`.",
    "outlived": "By t = {:.4g} a field had fallen so far below its slowest mode, or that mode had grown so far, that "
    "the errors of earlier steps may exceed the tolerance. `femctrl converge --by tolerance` measures them.",
    "corner": "The solution is singular at a corner or an edge near ({0[1]}). Within about {0[2]:.1g} of such "
    "places the estimated relative error reached {0[0]:.1g}; the tolerance holds elsewhere.",
    "rough_data": "The initial data are too rough for the mesh: their relative error is up to {0[0]:.1g}, and "
    "{0[1]:.1g} in the mean. Diffusion removes most of it, but Phi(0), and a first v made from it, are not accurate.",
    "cut_cells": "{} jumps inside the cells, where quadrature is of the first order, so the tolerance may not be met. "
    "Give the mesh facets along the jump, or smooth it. `femctrl converge --by mesh` measures the error.",
    "steep": "{0[1]} is too steep for the mesh near {0[2]}: quadrature misses it by a relative {0[0]:.1g}, so the "
    "tolerance is not met. Give the mesh facets there, or let it refine further.",
    "rough_rate": "The output {0[1]} reads a rate, which is rougher on the mesh than its field: it may be off by "
    "{0[0]:.1g} of the largest rate, or a few times that. `femctrl converge` measures it.",
    "young_event": "{0[0]} may turn true within {0[2]:.1g} of the jump at t = {0[1]:.6g}, before the mesh resolves the "
    "new layer, so whether and when it fires there is not certain. Raise mesh.max_unknowns, or read further inside.",
    "imbalance": "Nothing fixes the level of {0[1]}, so the sources in its equation must add up to zero, as the flow "
    "into a closed box must. They miss that by a relative {0[0]:.1g}. The problem as it is posed has no solution: the "
    "excess was removed evenly over the domain.",
    "fast_waves": "There are undamped waves of more lengths than a small model holds, as after a step of force. A "
    "speed or a stress is then far less accurate than a displacement. Ramp the load, or add damping.",
    "drift": "The steps' errors may have added up to {:.2g} times the tolerance, along a wave that nothing damps. "
    "`femctrl converge --by tolerance` measures it.",
}


def notes(record: Record, settings: Settings, balance: float, equations: WeakEquations) -> tuple[str, ...]:
    found = []
    totals = record.totals
    if totals.unresolved:
        first, last, low, high, worst = totals.unresolved
        cause = (
            "shock capturing added viscosity there, so errors are of first order in the element size"
            if totals.captured
            else f"the estimated relative error reached {worst:.1g}"
        )
        remedy = "Raise mesh.max_unknowns" if settings.max_unknowns and not settings.min_size else "Lower mesh.min_size"
        remedy = remedy if settings.adapt else "Refine the mesh or set mesh.adapt"
        found.append(
            f"Not resolved from t = {first:.4g} to {last:.4g}, {_between(low, high, totals.doubts)}: {cause}. "
            f"The tolerance {settings.tolerance:g} is not met. {remedy} to see how much the results move."
        )
    elif balance > 10 * settings.tolerance and not settings.step:
        found.append(
            "The balance does not close to the tolerance. Check the run with `femctrl converge --by tolerance`."
        )
    if "low_degree" in totals.doubts:
        found.append(
            "At degree 1 the errors in the rates add up with time, to more than the tolerance. Raise mesh.degree."
        )
    if settings.step:
        cut = (
            f" Newton's method failed on {totals.cut_steps} of the steps, which were divided."
            if totals.cut_steps
            else ""
        )
        found.append(f"The time step is fixed, so the error in time is not controlled.{cut}")
    if totals.discontinuous:
        found.append("The initial data jump, so Phi(0) is infinite; its value, and a first v made from it, are not.")
    if totals.floored:
        t, level, name = (*totals.floored, "u")[:3]
        found.append(
            f"From t = {t:.4g} {name} was too small to follow: errors are relative to {level:.1g}, not max|{name}|."
        )
    if equations.is_periodic:
        found.append(
            "With periodic ends no error leaves the domain, and a chaotic plant amplifies it: the tolerance bounds "
            "local errors only. `femctrl converge --by tolerance` measures what they add up to."
        )
    doubts = dict(totals.doubts)
    if isinstance(doubts.get("unseen"), float):  # on a line
        doubts["unseen"] = f"x = {doubts['unseen']:.6g}"
    if isinstance(memory := (totals.hold or {}).get("internal"), dict):
        doubts |= {name: value for name, value in memory.items() if name in _WARNINGS}
    found += warnings_in(doubts)
    found += equations.declared.notes
    unknown = () if equations.energy.balance else ("Phi", "G", "flux_power", "captured")
    if broken := [
        name for name, column in record.history.items() if name not in unknown and not np.isfinite(column[-1])
    ]:
        found.append(f"At the end, {broken[0]} has no finite value.")
    if totals.vanished:
        t, size, name = (*totals.vanished, "u")[:3]
        found.append(f"At t = {t:.6g} max|{name}| had fallen to {size:.1g} and was set to 0.")
    return tuple(found)


def warnings_in(cautions: Cautions) -> list[str]:
    """Return a back end's cautions in words."""
    return [_WARNINGS[kind].format(value) for kind, value in cautions.items() if kind in _WARNINGS]


def _between(low: float, high: float, doubts: Cautions) -> str:
    """Say where a run was not resolved, in all coordinates."""
    lows, highs = doubts.get("unresolved_across", ([], []))
    ranges = zip("xyz", [low, *lows], [high, *highs], strict=False)
    return "between " + ", ".join(f"{axis} = {least:.4g} and {most:.4g}" for axis, least, most in ranges)
