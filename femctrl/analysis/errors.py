"""How far a field is from a known solution, or from another field."""

import math
from typing import NamedTuple

import numpy as np

from femctrl.expressions.function import Function
from femctrl.model.answers.actuator import Actuator
from femctrl.simulation.record import Record
from femctrl.system.field import Differentiable, Field


class Distance(NamedTuple):
    """In the L² norm of the difference and of its gradient, and in the maximum norm."""

    l2: float
    of_gradient: float
    largest: float


def distance(field: Field, other: Differentiable) -> Distance:
    """Of two fields, the first should be the one on the finer mesh."""
    points, weights, values, gradients = field.samples(other)
    difference = values - other.at(points)
    slopes = gradients - other.gradient(points)
    l2 = math.sqrt(weights @ difference**2)
    return Distance(l2, math.sqrt(weights @ (slopes**2).sum(axis=0)), float(abs(difference).max()))


def last_errors(record: Record, exact: Function, actuator: Actuator) -> dict[str, float | None]:
    """Return the last frame's absolute errors against a known solution, with that of v where u = v at an end."""
    frame = record.frames[-1]
    t = np.float64(frame.t)
    points, weights, values, _ = frame.field.samples()
    with np.errstate(all="ignore"):
        difference = (values - exact(*points, t))[weights > 0]
        found = {"l2": np.sqrt(weights[weights > 0] @ difference**2), "max": abs(difference).max(), "v": np.nan}
        if actuator.sets_value and actuator.x is not None:
            end = np.array([actuator.x])
            found["v"] = abs(frame.field(end) - exact(end, t)).item()
    return {name: float(value) if np.isfinite(value) else None for name, value in found.items()}
