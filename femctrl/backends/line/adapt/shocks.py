"""Which elements of a step hold a shock, and the viscosity that they need."""

import numpy as np

from femctrl.backends.line.adapt import capture
from femctrl.backends.line.adapt.estimate import LineStepEnd
from femctrl.backends.line.hyperbolic import speeds_inside
from femctrl.backends.line.state import LineState
from femctrl.base.arrays import Array
from femctrl.system.transport import Transport


def needed_viscosity(
    end: LineStepEnd, truncations: list[Array], known: Transport, at_floor: Array, tolerance: float, is_in_mean: bool
) -> Array | None:
    """A row for each field, or None. A field that diffuses gets it only on elements that may not be halved."""
    trigger = max(capture.TRIGGER, tolerance)
    present = end.state.system.viscosity
    needed = np.zeros((len(known), len(at_floor)))
    for k, (field, moves) in enumerate(zip(end.fields, known, strict=True)):
        wiggles = truncations[k] if end.weights is None else truncations[k] * end.weights
        is_carried = moves.is_wave and end.state.system.equations.fields[k].has_outer_values
        if not (is_carried or (moves.spreads and moves.order == 2)):
            continue
        core = capture.cores(field, None if present is None else present[k], wiggles, trigger)
        core &= at_floor | (is_carried and is_in_mean)
        if core.any():
            speed = compression(end.state) if is_carried else moves.speed
            needed[k] = core * moves.capacity * capture.needed(field.space, speed, moves.diffusivity)
    return needed if needed.any() else None


def compression(state: LineState) -> Array:
    """By how much a characteristic's speed varies around each element. Only then can a jump steepen into a shock."""
    characteristics = state.system.equations.characteristics
    space = state.system.space
    if all(entry.free.isdisjoint(state.system.equations.tables) for entry in characteristics.entries):
        return np.zeros(space.elements)
    speeds = np.sort(speeds_inside(state).real, axis=1).reshape(space.elements, space.count, -1)
    return (capture.widened(speeds.max(axis=1), 2) + capture.widened(-speeds.min(axis=1), 2)).max(axis=1)
