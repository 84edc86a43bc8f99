"""The boundary layers that follow a jump or rough data, from one stop to the next."""

import math
from typing import NamedTuple

import numpy as np

from femctrl.adapt.layers import YoungLayers
from femctrl.adapt.transport import RecentTransport
from femctrl.base.arrays import Array
from femctrl.fem.space import Space
from femctrl.fem.state import State
from femctrl.model.equations import Equations
from femctrl.timestep.control import Transient

_REMEMBERED_STOPS = 20  # for which the mesh made for a jump is kept for the next


class Disturbance(NamedTuple):
    """Layers start at ``places``. ``is_jump`` is false for initial data. Fields jump at the ends ``moved``."""

    places: Array
    is_jump: bool
    moved: list[float]


class Jumps:
    """``layers`` are those that started at the last stop, if any did.

    Attributes
    ----------
    may_leap
        Whether they may be crossed in a few long steps, whose errors the later ones damp.
    kept
        The distances from the two ends within which the next jump will need the elements that this one did.
    """

    def __init__(self, equations: Equations, tolerance: float) -> None:
        self._equations, self._tolerance, self._transport = equations, tolerance, RecentTransport(equations)
        self._has_dispersion = any(field.upstream is not None for field in equations.fields)
        self.layers: YoungLayers | None = None
        self.may_leap, self.kept, self.started_at = False, (0.0, 0.0), 0.0
        self._stops_since_jump = math.inf

    def pass_stop(self) -> None:
        """Forget the layers, which have spread by now."""
        self.layers = None
        self._stops_since_jump += 1
        if self._stops_since_jump > _REMEMBERED_STOPS + 1:
            self.kept = (0.0, 0.0)

    def start(self, state: State, disturbance: Disturbance, horizon: float) -> Transient:
        """Begin new layers in a state that has made its jump. It is next read after ``horizon``."""
        (a, b), (places, is_jump, moved) = self._equations.interval, disturbance
        self.layers = layers = YoungLayers.at(places, self._transport(state), b - a, horizon)
        self.started_at = state.t
        is_singular = (is_jump and places.size > 0) or bool(moved)
        self.may_leap = is_singular and self._equations.allows_leaps and self._is_damped(moved)
        if is_jump:
            reach, listed = 2 * layers.width, places.tolist()
            self._stops_since_jump, self.kept = 1, (reach * (a in listed), reach * (b in listed))
        # In a step that is far too short, a sliding level is rounding noise.
        is_unfamiliar = bool((moved and self._has_dispersion) or self._equations.relays)
        return Transient(layers.horizon, is_singular, self.may_leap, is_unfamiliar)

    def dispersive_pieces(self, moved: list[float]) -> Array:
        """Where the mesh must be fine at once. On a coarse one, a jump under dispersion sheds spurious waves."""
        if not (self.layers and self._has_dispersion):
            return np.empty((0, 2))
        (a, b), width = self._equations.interval, self.layers.width * self._tolerance ** (2 / 3)
        return np.array([(a, a + width) if x == a else (b - width, b) for x in moved]).reshape(-1, 2)

    def weights(self, space: Space, age: float) -> Array | None:
        """How much each element's error counts at this age of the layers, or None once they have spread."""
        layers = self.layers
        return (
            layers.weights(space, age)
            if layers and not layers.are_empty and age < layers.horizon * (1 - 1e-9)
            else None
        )

    def _is_damped(self, moved: list[float]) -> bool:
        """Whether all that a jump at these ends sets off, and that is stiff for a step, truly dies.

        A long step also damps fast waves, and oscillations between fields, which the equations would keep.
        """
        equations, coupled = self._equations, 0
        for field in equations.fields:
            others = {name + d for name in equations.tables if name != field.name for d in ("", "_x")}
            coupled += not others.isdisjoint(field.reaction.free | field.convection.free)
            has_downstream = field.upstream is not None and not equations.is_periodic
            downstream = equations.interval[field.upstream == 0] if has_downstream else None
            if field.dispersion and set(moved) != {downstream}:
                return False
        return coupled < 2
