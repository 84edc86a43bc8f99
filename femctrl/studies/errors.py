"""Differences between a run's last state and a reference: a known solution, or another run."""

from typing import NamedTuple

import numpy as np

from femctrl.fem.data import resolve
from femctrl.fem.element import gauss
from femctrl.fem.field import Field
from femctrl.fem.space import Space
from femctrl.functions import Function
from femctrl.solve.run import Run

QUANTITIES = ("u", "h1", "max", "v", "ux", "V", "t")


class Final(NamedTuple):
    field: Field
    v: float
    ux: float
    V: float


def final(run: Run) -> Final:
    return Final(run._frames[-1].field, *(float(run.history[name][-1]) for name in ("v", "ux", "V")))


def known(exact: Function, run: Run) -> Final:
    """The exact solution at the run's last time, interpolated so that it can be differentiated."""
    field = resolve(lambda x: exact.checked(x, run.t_final), (run._roots[0], run._roots[-1]), 1e-13).field
    end = 0 if run.case["plant"]["actuator"] == "left" else -1
    return Final(field, float(field.u[end]), field.end_slope(end), field.energy())


def differences(one: Final, other: Final) -> dict[str, float]:
    cuts = Space(np.union1d(one.field.space.nodes, other.field.space.nodes), 1)
    points, weights = gauss(max(one.field.space.degree, other.field.space.degree) + 2)
    x, dx = cuts.at(points).ravel(), np.outer(cuts.sizes, weights).ravel()
    dense = cuts.at(np.linspace(0, 1, 4 * len(points) + 1)).ravel()
    squares = dx @ (one.field(x) - other.field(x)) ** 2
    return {
        "u": float(np.sqrt(squares)),
        "h1": float(np.sqrt(squares + dx @ (one.field.derivative(x) - other.field.derivative(x)) ** 2)),
        "max": float(abs(one.field(dense) - other.field(dense)).max()),
        "v": abs(one.v - other.v),
        "ux": abs(one.ux - other.ux),
        "V": abs(one.V - other.V),
    }


def between(run: Run, other: Run) -> dict[str, float]:
    """Runs that ended early are compared by their end times, and unlike outcomes not at all."""
    if run.outcome != other.outcome or run.outcome == "solver_failed":
        return {}
    return (
        differences(final(run), final(other)) if run.outcome == "completed" else {"t": abs(run.t_final - other.t_final)}
    )
