"""Differences between a run's last state and a reference: a known solution, or another run."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from femctrl.analysis.errors import Distance, distance
from femctrl.api.run import Run
from femctrl.expressions.function import Function
from femctrl.model.energy import Actuator
from femctrl.system.field import Field

QUANTITIES = ("u", "h1", "max", "v", "ux", "V", "t")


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
