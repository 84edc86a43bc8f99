"""Differences between a run's last state and a reference: a known solution, or another run."""

from typing import Any, NamedTuple

import numpy as np

from femctrl.adapt.data import resolve
from femctrl.api.run import Run
from femctrl.expressions.function import Function
from femctrl.fem.element import gauss
from femctrl.fem.field import Field
from femctrl.fem.space import Space

QUANTITIES = ("u", "h1", "max", "v", "ux", "V", "t")


class Final(NamedTuple):
    field: Any
    v: float | None
    ux: float
    V: float | None
    others: dict[str, Any]


def final(run: Run) -> Final:
    fields, row = dict(run.record.frames[-1].fields), run.record.row(run.t_final)
    return Final(fields.pop("u"), row[run.record.totals.inputs[0]], row["ux"], row["V"], fields)


def known(exact: Function, run: Run, side: int) -> Final:
    """The exact solution at the run's last time, interpolated so that it can be differentiated.

    It gives v only where u = v at the actuator, and V only for one field in a slab.
    """
    plant, roots = run.case["plant"], run.record.roots
    field = resolve(lambda x: exact.checked(x, run.t_final), (roots[0], roots[-1]), 1e-13).field
    v = float(field.u[-side]) if run.errors and run.errors["v"] is not None else None
    V = None if plant.keys() & {"fields", "states", "geometry"} else field.energy()
    return Final(field, v, field.end_slope(-side), V, {})


def against(exact: Function, run: Run, side: int) -> dict[str, float]:
    if run.record.is_line:
        return differences(final(run), known(exact, run, side))
    found = final(run).field.distances(lambda x: exact.checked(*x, run.t_final))
    return {"u": found["l2"], "max": found["max"]}


def differences(one: Final, other: Final) -> dict[str, float]:
    scalars = {name: (getattr(one, name), getattr(other, name)) for name in ("v", "ux", "V")}
    of_fields = (_on_line if isinstance(one.field, Field) else _on_mesh)(one, other)
    return of_fields | {name: abs(a - b) for name, (a, b) in scalars.items() if b is not None}


def _on_mesh(one: Final, other: Final) -> dict[str, float]:
    """By quadrature on the cells of the first, which is the finer."""
    pairs = [(one.field, other.field), *((one.others[name], field) for name, field in other.others.items())]
    found = [a.distances(lambda x, b=b: b.of_coordinates(*x)) for a, b in pairs]
    return {"u": float(np.linalg.norm([each["l2"] for each in found])), "max": max(each["max"] for each in found)}


def _on_line(one: Final, other: Final) -> dict[str, float]:
    cuts = Space(np.union1d(one.field.space.nodes, other.field.space.nodes), 1)
    points, weights = gauss(max(one.field.space.degree, other.field.space.degree) + 2)
    x, dx = cuts.at(points).ravel(), np.outer(cuts.sizes, weights).ravel()
    dense = cuts.at(np.linspace(0, 1, 4 * len(points) + 1)).ravel()
    pairs = [(one.field, other.field), *((one.others[name], field) for name, field in other.others.items())]
    squares = sum(dx @ (a(x) - b(x)) ** 2 for a, b in pairs)
    return {
        "u": float(np.sqrt(squares)),
        "h1": float(np.sqrt(squares + sum(dx @ (a.derivative(x) - b.derivative(x)) ** 2 for a, b in pairs))),
        "max": float(max(abs(a(dense) - b(dense)).max() for a, b in pairs)),
    }


def between(run: Run, other: Run) -> dict[str, float]:
    """Runs that ended early are compared by their end times, and unlike outcomes not at all."""
    if run.outcome != other.outcome or run.outcome == "solver_failed":
        return {}
    return (
        differences(final(run), final(other)) if run.outcome == "completed" else {"t": abs(run.t_final - other.t_final)}
    )
