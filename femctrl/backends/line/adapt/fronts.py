"""Travelling jumps and sharp edges, at which errors count in the mean.

No mesh holds a jump in the maximum norm. So once a run has met one, each element's error counts in proportion to the
element's size, in space and in time alike. The elements' errors then add up to about the tolerance in L¹.
"""

import numpy as np

from femctrl.backends.line.adapt import shocks
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import LineState
from femctrl.base.types import Array
from femctrl.model.line.equations import LineEquations
from femctrl.system.system import Transport

_SHARP = 1 / 200  # of the domain; what travels and is not resolved by such elements counts as a front
_SHARES = 4.0  # so many elements may each have the whole error that is allowed in the mean
_CONTRAST = 30.0  # between the diffusivities on the two sides of a sharp edge
_PATIENCE = 100  # steps; a layer after a jump spreads in fewer
_CROSSINGS = 1000  # elements that a front may cross in a run; each costs a few steps
_LEAST_ELEMENTS = 64  # across the domain, that are allowed however long the run is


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
            most = shocks.widened(field.diffusivity, 2)
            least = -shocks.widened(-field.diffusivity, 2)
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
