"""A run's fields on a regular grid, and their errors against a known solution."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.function import Function
from femctrl.model.energy import Actuator
from femctrl.simulation.record import Record
from femctrl.system.field import Differentiable, Field, Frame

_UNIFORM = 257
_CROWDED = 384
_MOST_TIMES = 1000


def thinned(frames: Sequence[Frame], most: int) -> list[Frame]:
    return [frames[k] for k in np.unique(np.linspace(0, len(frames) - 1, most).round().astype(int))]


def values_of(frame: Frame, name: str, x: Array) -> Array:
    """NaN before a controller with this field took over."""
    return frame.fields[name](x) if name in frame.fields else np.full(x.shape[-1:], np.nan)


def on_grid(frames: Sequence[Frame], name: str) -> tuple[Array, Array, Array]:
    """x, t and u[t, x]. Part of the grid is uniform, and the rest crowds where the meshes did."""
    frames = thinned(frames, _MOST_TIMES)
    dofs = np.unique(np.concatenate([frame.field.space.points[:, 0] for frame in thinned(frames, 100)]))
    crowded = dofs[np.linspace(0, len(dofs) - 1, _CROWDED).round().astype(int)]
    x = np.union1d(crowded, np.linspace(dofs[0], dofs[-1], _UNIFORM))
    return x, np.array([frame.t for frame in frames]), np.array([values_of(frame, name, x) for frame in frames])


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
    return Distance(l2, math.sqrt(weights @ (slopes**2).sum(axis=0)), float(abs(difference[weights > 0]).max()))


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
