"""Artificial viscosity for shocks and layers that the smallest allowed element cannot hold."""

import numpy as np

from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.base.arrays import Array

STRENGTH = 0.8  # ε + ν = STRENGTH · |C′| h / p spreads a shock over about one element
TRIGGER = 3e-4  # relative error that counts as an oscillation


def reach(degree: int) -> int:
    """The elements on each side of a shock that its tails cover, and that get the full viscosity."""
    return max(12 // degree, 3)


def widened(values: Array, count: int) -> Array:
    """The maximum over each entry and ``count`` neighbours on both sides."""
    values = values.copy()
    for _ in range(count):
        values[1:] = np.maximum(values[1:], values[:-1])
        values[:-1] = np.maximum(values[:-1], values[1:])
    return values


def cores(field: LineField, present: Array | None, error: Array, trigger: float) -> Array:
    """The elements that look like the middle of a shock. ``present`` is the viscosity so far.

    ``error`` is relative to max |u|. A shock that viscosity has smoothed keeps it while it
    stays steep; otherwise the viscosity would switch on and off.
    """
    space = field.space
    u = field.u
    local = space.gather(u)
    rise = np.ptp(local, axis=1) / max(abs(u).max(), 1e-300)
    nearby = widened(rise, 4)
    # A smooth wave on a coarse mesh has an error too, but a small one beside its rise.
    rough = max(0.3 * 0.25**space.degree, TRIGGER) * nearby
    core = error > np.maximum(rough, trigger)
    if present is not None:
        core |= (present[1:] > 0) & (rise > np.maximum(0.7 * nearby, 0.01)) & (error > rough / 100)
    return core


def needed(space: LineSpace, speed: Array, diffusion: Array) -> Array:
    """The viscosity with which each element could hold a shock."""
    return np.maximum(STRENGTH * widened(speed, 2) * space.sizes / space.degree - diffusion, 0)


def viscosity(needed: Array, degree: int, before: Array | None, memory: float) -> Array:
    """Values at the mesh's nodes. They fall off gradually, since an abrupt end makes a layer of its own.

    Near a shock, the share ``memory`` of the viscosity ``before`` stays, so that it does not flicker.
    """
    spread = widened(needed, reach(degree))
    values = np.maximum(np.append(spread, 0), np.append(0, spread))
    values = np.maximum(values, 0.2 * widened(values, 1))
    if before is None:
        return values
    lasting = (before > 0.02 * widened(before, 6)) & (widened(values, 6) > 0)
    return np.maximum(values, memory * before * lasting)
