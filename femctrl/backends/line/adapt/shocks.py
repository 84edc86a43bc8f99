"""Shocks that are thinner than the mesh, with the viscosity that captures them; and travelling jumps and sharp edges.

No mesh holds a jump in the maximum norm. So once a run has met one, each element's error counts in proportion to the
element's size, in space and in time alike. The elements' errors then add up to about the tolerance in L¹.
"""

import numpy as np

from femctrl.backends.line.adapt.estimate import LineStepEnd
from femctrl.backends.line.characteristics import speeds_inside
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import LineState
from femctrl.base.types import TINY, Array
from femctrl.model.line.equations import LineEquations
from femctrl.system.system import Transport

STRENGTH = 0.8  # ε + ν = STRENGTH · |C′| h / p spreads a shock over about one element
TRIGGER = 3e-4  # relative error that counts as an oscillation
_SHARP = 1 / 200  # of the domain; what travels and is not resolved by such elements counts as a front
_SHARES = 4.0  # so many elements may each have the whole error that is allowed in the mean
_CONTRAST = 30.0  # between the diffusivities on the two sides of a sharp edge
_PATIENCE = 100  # steps; a layer after a jump spreads in fewer
_CROSSINGS = 1000  # elements that a front may cross in a run; each costs a few steps
_LEAST_ELEMENTS = 64  # across the domain, that are allowed however long the run is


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


class Fronts:
    """``since`` is when the run met one. ``reached`` is the mean error that the smallest elements allowed have."""

    def __init__(self, equations: LineEquations) -> None:
        self._moving = [
            k for k, field in enumerate(equations.templates) if field.spreads and field.has_moving_coefficients
        ]
        self._has_waves = equations.has_waves
        self._sharp_steps = 0
        self.since: float | None = None
        self.reached = self.worst = 0.0

    @staticmethod
    def sharp_size(space: LineSpace) -> float:
        return _SHARP * space.length

    def is_met(self, space: LineSpace, is_failing: Array) -> bool:
        """Whether a wave fails the tolerance on a small element, or an edge has stayed sharp for many steps."""
        return self._sharp_steps > _PATIENCE or bool(self._has_waves and (is_failing & self._is_small(space)).any())

    def _is_small(self, space: LineSpace) -> Array:
        return space.sizes < self.sharp_size(space)

    def look_for_edges(self, state: LineState) -> None:
        """Count the steps in a row at which a diffusivity that moves with its field is steep on small elements."""
        if self.since is not None or not self._moving:
            return
        is_small = self._is_small(state.system.space)
        is_sharp = False
        for field in map(state.transport().__getitem__, self._moving) if is_small.any() else ():
            most = widened(field.diffusivity, 2)
            least = -widened(-field.diffusivity, 2)
            is_sharp |= bool((is_small & (most > _CONTRAST * least)).any())
        self._sharp_steps = (self._sharp_steps + 1) * is_sharp

    def begin(self, t: float) -> None:
        self.since = t

    def weights(self, space: LineSpace) -> Array | None:
        """How much each element's error counts, or None before the first front."""
        return None if self.since is None else np.minimum(_SHARES / space.length * space.sizes, 1)

    @staticmethod
    def smallest(space: LineSpace, moves: Transport, duration: float) -> float:
        """The size of elements of which a front crosses a bounded number. An edge is taken to cross the domain."""
        way = max(field.speed.max() * duration if field.is_wave else 0.0 for field in moves) or space.length
        return float(min(way / _CROSSINGS, space.length / _LEAST_ELEMENTS))

    def follow(self, unavoidable: float) -> None:
        """Note a step's largest weighted error on elements that may not be halved. More accuracy would be wasted."""
        self.reached = max(unavoidable, 0.95 * self.reached)
        self.worst = max(self.worst, unavoidable)
