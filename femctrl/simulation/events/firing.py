"""What happens when conditions turn true: states are set, relays switch, or the run stops."""

from collections.abc import Mapping

import numpy as np

from femctrl.base.arrays import Array
from femctrl.model.equations import Equations
from femctrl.model.scalars.events import Event
from femctrl.model.scalars.relays import Relay
from femctrl.simulation.events.conditions import Conditions
from femctrl.simulation.events.sliding import chosen_mode, on_side
from femctrl.simulation.stepping.starter import Starter
from femctrl.system.state import State
from femctrl.timestep.endings import Ended

_PROBE = 1e-4  # of the last step, over which a relay's two sides are compared
AHEAD_OF_READING = 0.03  # of the time until a point is read, within which a new layer must be accurate at every point


class Events:
    """Fires the events of a run through its ``starter``."""

    def __init__(self, equations: Equations, starter: Starter, tolerance: float, earlier: Mapping[str, bool]) -> None:
        self._equations = equations
        self._starter = starter
        self.conditions = Conditions(equations, tolerance, earlier)

    def horizon(self, span: float) -> float:
        """The time within which the state may next be read, if the next stop comes after ``span``."""
        expected = min(span, max(self.conditions.last_gap, 1e-13 * span))
        return expected * (AHEAD_OF_READING if self.conditions.read_points else 1)

    def choose_modes(self, dt: float, only_sliding: bool = False) -> None:
        """Choose each relay's mode anew, as the start or a jump makes necessary. ``dt`` is a step's length."""
        for relay in self._equations.relays:
            if not only_sliding or self._starter.state.value(relay.slides):
                self._starter.assign(self._chosen_mode(relay, dt))

    def fire(self, risen: Array, dt: float) -> list[Event]:
        """Act on the conditions that have turned true, and return the user's events among them."""
        events = self._equations.events
        relays = self._equations.relays
        starter = self._starter
        of_events, wrong_sides, saturated = np.split(risen, [len(events), len(events) + len(relays)])
        fired = [events[k] for k in np.flatnonzero(of_events)]
        state = self.present()
        values = {name: state.value(tree) for event in fired for name, tree in event.assignments.items()}
        for name, value in values.items():
            if not np.isfinite(value):
                raise Ended("bad_assignment", state.t, name=name, value=value)
        if values:
            starter.assign(values)
        for relay, is_on_wrong_side, is_saturated in zip(relays, wrong_sides, saturated, strict=True):
            if is_saturated:
                starter.assign(on_side(relay, state.scalars()[relay.level] > 0.5))
            elif is_on_wrong_side or values:
                starter.assign(self._chosen_mode(relay, dt, is_on_wrong_side))
        return fired

    def present(self) -> State:
        """The last step's fields, with the states and the inputs that hold from now on."""
        return self._starter.state.with_inputs(self._starter.start().inputs)

    def _chosen_mode(self, relay: Relay, dt: float, has_crossed: bool = False) -> dict[str, float]:
        start = self._starter.start()
        return chosen_mode(self._starter.problem(start.system), start, relay, _PROBE * dt, has_crossed)
