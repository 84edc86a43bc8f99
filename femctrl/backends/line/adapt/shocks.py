"""Shocks that are thinner than the mesh: where they are, and the viscosity that captures them."""

import numpy as np

from femctrl.backends.line.adapt.estimate import LineStepEnd
from femctrl.backends.line.characteristics import speeds_inside
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import LineState
from femctrl.base.types import TINY, Array
from femctrl.system.system import Transport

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
    rise = np.ptp(local, axis=1) / max(abs(u).max(), TINY)
    nearby = widened(rise, 4)
    # A smooth wave on a coarse mesh has an error too, but a small one beside its rise.
    rough = max(0.3 * 0.25**space.degree, TRIGGER) * nearby
    core = error > np.maximum(rough, trigger)
    if present is not None:
        core |= (present[1:] > 0) & (rise > np.maximum(0.7 * nearby, 0.01)) & (error > rough / 100)
    return core


def holding_viscosity(space: LineSpace, speed: Array, diffusion: Array) -> Array:
    """The viscosity with which each element could hold a shock."""
    return np.maximum(STRENGTH * widened(speed, 2) * space.sizes / space.degree - diffusion, 0)


def nodal_viscosity(needed: Array, degree: int, before: Array | None, memory: float) -> Array:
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


def needed_viscosity(
    end: LineStepEnd, truncations: list[Array], known: Transport, at_floor: Array, tolerance: float, is_in_mean: bool
) -> Array | None:
    """A row for each field, or None. A field that diffuses gets it only on elements that may not be halved."""
    trigger = max(TRIGGER, tolerance)
    present = end.state.system.viscosity
    needed = np.zeros((len(known), len(at_floor)))
    for k, (field, moves) in enumerate(zip(end.fields, known, strict=True)):
        wiggles = truncations[k] if end.weights is None else truncations[k] * end.weights
        is_carried = moves.is_wave and end.state.system.equations.templates[k].has_outer_values
        if not (is_carried or (moves.spreads and moves.order == 2)):
            continue
        core = cores(field, None if present is None else present[k], wiggles, trigger)
        core &= at_floor | (is_carried and is_in_mean)
        if core.any():
            speed = compression(end.state) if is_carried else moves.speed
            needed[k] = core * moves.capacity * holding_viscosity(field.space, speed, moves.diffusivity)
    return needed if needed.any() else None


def compression(state: LineState) -> Array:
    """By how much a characteristic's speed varies around each element. Only then can a jump steepen into a shock."""
    characteristics = state.system.equations.characteristics
    space = state.system.space
    if all(entry.free.isdisjoint(state.system.equations.tables) for entry in characteristics.entries):
        return np.zeros(space.elements)
    speeds = np.sort(speeds_inside(state).real, axis=1).reshape(space.elements, space.count, -1)
    return (widened(speeds.max(axis=1), 2) + widened(-speeds.min(axis=1), 2)).max(axis=1)
