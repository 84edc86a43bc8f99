"""Events and relays during a run: their conditions, sliding modes, and what happens when they fire.

At a relay's switch, a short step on each side shows which way that side pushes, which is Filippov's rule.
"""

from collections import deque
from collections.abc import Mapping

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.expressions.tree import Node, walk
from femctrl.model.domain import BOUNDARY, POINT
from femctrl.model.equations import WeakEquations
from femctrl.model.loop import Event
from femctrl.model.scalars import SLIDING, Relay
from femctrl.simulation.judge import StepAttempt
from femctrl.simulation.starter import Starter
from femctrl.system.system import State
from femctrl.timestep.protocols import Crossing, Ended
from femctrl.timestep.radau import Problem
from femctrl.timestep.timeloop import first_rise

_NOISE = 10.0  # times the tolerance: by so much of its size may a new mesh or a jump move a function across zero
_ROUNDING = 1e-13  # of its size: an event's function that is so near zero is on neither side
_SMALLEST = 5e-324  # added to a margin whose condition also holds at zero
_BURST, _BURST_SPAN = 4, 1e-9  # so many firings of one event within this share of the run have piled up
_CHATTER = 200  # firings over which their pace is measured
_NEWTON_STEPS = 3
_PROBE = 1e-4  # of the last step, over which a relay's two sides are compared
AHEAD_OF_READING = 0.03  # of the time until a point is read, within which a new layer must be accurate at every point


class Conditions:
    """Each condition holds where its function is positive: first the events', and then two for each relay.

    ``earlier`` says of each event whether it held at the end of a run that is being continued. Any other holds at the
    start only once it has fired.
    """

    def __init__(self, equations: WeakEquations, tolerance: float, earlier: Mapping[str, bool]) -> None:
        events = equations.events
        relays = equations.relays
        self._tolerance = tolerance
        self._events = len(events)
        self._first_level = len(events) + len(relays)
        self._names = [event.name for event in events]
        self._trees = (*(e.margin for e in events), *(r.wrong_side for r in relays), *(r.saturated for r in relays))
        self._bias, self._holds = np.zeros(len(self._trees)), np.zeros(len(self._trees), bool)
        self._bias[: len(events)] = [0.0 if event.is_strict else _SMALLEST for event in events]
        self._holds[: len(events)] = [earlier.get(name, False) for name in self._names]
        self._sizes, self._offsets = np.zeros((2, len(self._trees)))
        self._firings = [deque[float](maxlen=_CHATTER) for _ in self._trees]
        self._last_firing = -np.inf
        self.last_gap = np.inf
        self._reads_points = np.array([reads_points(tree) for tree in self._trees])
        self.read_points = bool(self._reads_points.any())

    def holding(self) -> dict[str, bool]:
        """Whether each event's condition holds now."""
        return dict(zip(self._names, self._holds.tolist(), strict=False))

    def _values(self, state: State) -> Array:
        return state.read(self._trees) + self._bias

    def _noise(self, at_stages: Array) -> Array:
        """What is added to each function in a step, where noise since the last step has taken it across zero."""
        values = at_stages[0]
        self._sizes = np.fmax(self._sizes, abs(values))
        sizes = np.fmax(self._sizes, abs(at_stages).max(axis=0))  # a run may begin at a switch
        is_noise = ((values > 0) != self._holds) & (abs(values) <= _NOISE * self._tolerance * sizes)
        return np.where(is_noise, -values, 0.0)

    def _rounding(self) -> Array:
        return _ROUNDING * self._sizes * (np.arange(len(self._trees)) < self._events)

    def locate(self, attempt: StepAttempt) -> Crossing | None:
        step = attempt.step
        system = attempt.end.system
        at_stages = system.scalars(self._trees, step.times, step.states) + self._bias
        self._offsets = self._noise(at_stages)
        if attempt.error.age is not None:  # a new layer sends ripples through the mesh, of the size of the tolerance
            self._offsets += _NOISE * self._tolerance * self._sizes * (self._holds & self._reads_points)
        # A sliding level is no smooth function of time after a switch, so only its stages can show it out of range.
        is_out_of_range = (at_stages[1:, self._first_level :] > 0).any(axis=0)
        self._offsets[self._first_level :] = np.where(is_out_of_range, 0.0, -1e100)

        def functions(fractions: Array) -> Array:
            values = system.scalars(self._trees, step.times_at(fractions), step.states_at(fractions))
            values = values + self._offsets + self._bias
            return np.where(self._holds & (values == 0), _SMALLEST, values)

        found = first_rise(functions, self._holds, self._rounding())
        return found and Crossing(found[0], self, found[1])

    def follow(self, end: State, risen: Array | None) -> None:
        """Move on to the end of an accepted step, at which the conditions marked in ``risen`` have turned true."""
        values = self._values(end)
        self._sizes = np.fmax(self._sizes, abs(values))
        if risen is None:
            self._holds &= values + self._offsets >= 0
        else:  # with no allowance for noise, so that two opposite conditions do not both hold
            self._holds = risen | (self._holds & (values > self._rounding()))

    def rising(self, state: State, before: State | None = None) -> Array:
        """The events whose conditions have turned true in a jump from ``before`` to this state, or at the start."""
        values = self._values(state)
        holds = values > 0
        if before is not None:
            holds = np.where(values == self._values(before), self._holds, holds)
        holds[self._events :] = False  # a relay's mode has just been chosen
        risen = holds & ~self._holds
        self._holds = holds
        return risen

    def count(self, risen: Array, t: float, goal: float) -> None:
        """Note that these fire now. Raises ``Ended`` if one has fired too often to reach ``goal``."""
        if t > self._last_firing:
            self._last_firing, self.last_gap = t, t - self._last_firing
        for k in np.flatnonzero(risen):
            times = self._firings[k]
            name = self._names[k] if k < self._events else None
            times.append(t)
            if len(times) >= _BURST and t - times[-_BURST] <= _BURST_SPAN * goal:
                raise Ended("events_pile_up", t, name=name, count=_BURST, span=t - times[-_BURST])
            if len(times) == _CHATTER and (t - times[0]) / _CHATTER * checks.MAX_SAMPLES < goal - t:
                raise Ended("events_chatter", t, name=name, gap=(t - times[0]) / (_CHATTER - 1))


def reads_points(tree: Node) -> bool:
    """Whether it has a field's value at a point or at an end."""
    return any(
        each.op == "sample" or str(each.data).startswith((POINT, BOUNDARY)) or "@" in str(each.data)[1:]
        for each in walk([tree])
    )


def chosen_mode(problem: Problem, state: State, relay: Relay, dt: float, has_crossed: bool = False) -> dict[str, float]:
    """The relay's mode and level from this state on. ``dt`` is far shorter than the solution's time scale.

    ``has_crossed`` says that the switching function has just left the side of the present mode.
    """
    low, high = (_switching_after(problem, state, relay, level, dt) for level in (0.0, 1.0))
    if low * high < 0:
        return {relay.mode: SLIDING, relay.level: low / (low - high)}
    mode = state.scalars()[relay.mode]
    now = state.value(relay.switching)
    if has_crossed:
        return on_side(relay, not mode)
    return on_side(relay, (low + high if mode == SLIDING or not now else now) > 0)


def on_side(relay: Relay, is_positive: bool) -> dict[str, float]:
    """The mode and level of a relay that does not slide."""
    return dict.fromkeys((relay.mode, relay.level), float(is_positive))


def _switching_after(problem: Problem, state: State, relay: Relay, level: float, dt: float) -> float:
    start = state.with_values(on_side(relay, bool(level)))._replace(t=state.t + dt)
    solve = start.euler_solver(problem, dt)
    end = start
    for _ in range(_NEWTON_STEPS):
        end = end._replace(y=end.y + solve(problem.residual(*end.rows, (end.y - start.y)[None] / dt)[0]))
    return end.read([relay.switching]).item()


class Events:
    """Fires the events of a run through its ``starter``."""

    def __init__(
        self, equations: WeakEquations, starter: Starter, tolerance: float, earlier: Mapping[str, bool]
    ) -> None:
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
