"""The boundary layers that follow a jump or rough data, from one stop to the next.

Such a layer is infinitely thin at first, and diffusion soon removes its error. An error of width δ has fallen by
(δ/Δ)³ once it has spread over Δ = √(εH), so it is discounted by that factor. H is the time until the next sample,
frame or requested time.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from femctrl.backends.line.characteristics import RecentTransport
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import BandSystem, LineState
from femctrl.backends.line.system import end_constraints, held_ends
from femctrl.base.kernels import kernel, largest
from femctrl.base.types import SAME, Array
from femctrl.model.line.equations import LineEquations
from femctrl.system.system import Transport
from femctrl.timestep.control import Transient

_NOWHERE = np.array([-np.inf, np.inf])
_WIDEST = 1 / 8  # of the domain; a wider layer feels the other end
_REMEMBERED_STOPS = 20  # for which the mesh made for a jump is kept for the next


@dataclass(frozen=True, eq=False)
class YoungLayers:
    places: Array
    horizon: float
    width: float

    @classmethod
    def at(cls, places: Array, transport: Transport, length: float, span: float) -> "YoungLayers":
        rates = [1 / span]
        spreading_fields = [field for field in transport if field.spreads]
        for field in spreading_fields:
            spreading = field.spreading
            order = field.order
            carried = (field.speed.max() / 2) ** order / spreading
            rates += [spreading / (_WIDEST * length) ** order, carried ** (1 / (order - 1)), field.rate]
            if order == 3:  # the short waves that a step across the layer damps must be those that leave in time
                rates.append((length / (3 * span)) ** 1.5 / spreading**0.5)
        horizon = 1 / max(rates)
        widths = [(field.spreading * horizon) ** (1 / field.order) for field in spreading_fields]
        if not widths:
            return cls(_NOWHERE, horizon, length)
        width = min(widths)
        return cls(np.array([-np.inf, *sorted(places.tolist()), np.inf]), horizon, width)

    @property
    def are_empty(self) -> bool:
        """Whether no field makes any."""
        return self.places is _NOWHERE

    def nowhere(self) -> "YoungLayers":
        """Those of a field that does not diffuse, and so keeps every error."""
        return replace(self, places=_NOWHERE)

    def weights(self, space: LineSpace, age: float) -> Array:
        """One for each element, between 0 and 1."""
        return _weights(self.places, space.nodes, self.width, age / self.horizon)


@kernel
def _weights(places: Array, nodes: Array, width: float, age: float) -> Array:
    half = (nodes[1:] - nodes[:-1]) / 2
    middles = nodes[:-1] + half
    index = np.searchsorted(places, middles)
    reach = np.minimum(places[index] - middles, middles - places[index - 1]) + half
    return np.minimum((reach / width) ** 2 + age, 1) ** 1.5


class NewLayers(NamedTuple):
    """Layers start at ``places``. ``is_jump`` is false for initial data. Fields jump at the ends ``moved``."""

    places: Array
    is_jump: bool
    moved: list[float]


class Jumps:
    """``layers`` are those that started at the last stop, if any did.

    Attributes
    ----------
    damps_errors
        Whether they may be crossed in a few long steps, whose errors the later ones damp.
    kept
        The distances from the two ends within which the next jump will need the elements that this one did.
    """

    def __init__(self, equations: LineEquations, tolerance: float) -> None:
        self._equations = equations
        self._tolerance = tolerance
        self._transport = RecentTransport(equations)
        self._has_dispersion = any(field.upstream is not None for field in equations.templates)
        self.layers: YoungLayers | None = None
        self.damps_errors = False
        self.kept = (0.0, 0.0)
        self.started_at = 0.0
        self._stops_since_jump = math.inf

    def pass_stop(self) -> None:
        """Forget the layers, which have spread by now."""
        self.layers = None
        self._stops_since_jump += 1
        if self._stops_since_jump > _REMEMBERED_STOPS + 1:
            self.kept = (0.0, 0.0)

    def start(self, state: LineState, disturbance: NewLayers, horizon: float) -> Transient:
        """Begin new layers in a state that has made its jump. It is next read after ``horizon``."""
        a, b = self._equations.interval
        places, is_jump, moved = disturbance
        self.layers = layers = YoungLayers.at(places, self._transport(state), b - a, horizon)
        self.started_at = state.t
        is_singular = (is_jump and places.size > 0) or bool(moved)
        self.damps_errors = is_singular and self._equations.allows_long_first_steps and self._is_damped(moved)
        if is_jump:
            reach = 2 * layers.width
            listed = places.tolist()
            self._stops_since_jump = 1
            self.kept = (reach * (a in listed), reach * (b in listed))
        # In a step that is far too short, a sliding level is rounding noise.
        is_unfamiliar = bool((moved and self._has_dispersion) or self._equations.relays)
        return Transient(layers.horizon, is_singular, self.damps_errors, is_unfamiliar)

    def dispersive_pieces(self, moved: list[float]) -> Array:
        """Where the mesh must be fine at once. On a coarse one, a jump under dispersion sheds spurious waves."""
        if not (self.layers and self._has_dispersion):
            return np.empty((0, 2))
        a, b = self._equations.interval
        width = self.layers.width * self._tolerance ** (2 / 3)
        return np.array([(a, a + width) if x == a else (b - width, b) for x in moved]).reshape(-1, 2)

    def weights(self, space: LineSpace, age: float) -> Array | None:
        """How much each element's error counts at this age of the layers, or None once they have spread."""
        layers = self.layers
        return (
            layers.weights(space, age)
            if layers and not layers.are_empty and age < layers.horizon * (1 - SAME)
            else None
        )

    def _is_damped(self, moved: list[float]) -> bool:
        """Return whether a jump at these ends sets off no fast dispersive waves, which a long step would damp."""
        equations = self._equations
        for field in equations.templates:
            has_downstream = field.upstream is not None and not equations.is_periodic
            downstream = equations.interval[field.upstream == 0] if has_downstream else None
            if field.dispersion and set(moved) != {downstream}:
                return False
        return True


def jumps_at_ends(before: LineState, after: LineState) -> dict[tuple[str, int], float]:
    """Return the jump at each end where a field's value is given, relative to the field's size."""
    jumps = {}
    for name, side in held_ends(after):
        old = before.part(name)
        new = after.part(name)
        jump = abs(new.item(-side) - old.item(-side))
        jumps[name, side] = jump and jump / (max(largest(new), largest(old)) or 1)
    return jumps


def impulse_pieces(system: BandSystem, jumps: Mapping[tuple[str, int], float], tolerance: float) -> Array:
    """Return pieces at the ends where a field has jumped and its flux acts elsewhere, as in a periodic plant.

    The jump takes an impulse of flux, which the projection does not pass on. On a tiny element it is negligible.
    """
    a, b = system.equations.interval
    pieces = []
    for (name, side), jump in jumps.items():
        if jump > tolerance and (name, side) in end_constraints(system.equations).shared_fluxes:
            width = tolerance * (b - a) / jump / 4
            pieces.append((b - width, b) if side else (a, a + width))
    return np.array(pieces).reshape(-1, 2)
