"""The life of one run: its start from data or from a frame, its inputs and events, and its record."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, cast

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.compiler import COMPILER
from femctrl.base.kernels import unmasked
from femctrl.control.sampled import Sampled
from femctrl.control.wiring import Wiring
from femctrl.expressions.function import Function, Given
from femctrl.expressions.tree import Node
from femctrl.fem.audit import outside_tables, reads_tables, require_tables_cover
from femctrl.fem.measure import Measurement, measured, measurement
from femctrl.fem.state import State
from femctrl.line.model import LineModel, jumps_with_state
from femctrl.loop.endings import Ended
from femctrl.loop.readings import Accepted, reading_trees
from femctrl.loop.record import Frame, Record
from femctrl.loop.seams import Crossing
from femctrl.loop.settings import Settings
from femctrl.loop.spatial import SpatialModel
from femctrl.loop.timeloop import TimeLoop
from femctrl.model.domain_equations import DomainEquations
from femctrl.model.equations import Equations
from femctrl.simulation.blowup import Thresholds, first_threshold
from femctrl.simulation.events import Events
from femctrl.simulation.past import Memory
from femctrl.simulation.recorder import Recorder
from femctrl.simulation.schedule import Breaks
from femctrl.simulation.watchdog import Watchdog
from femctrl.timestep.integrator import ALL_TIMES, Window

STEP_BUDGET = 50_000  # attempts; the longest runs that end well take about half
STEPS_PER_INPUT = 100  # added to the default budget at every sample, jump and event
_TABLE_SLACK = 10.0  # tolerances, by which the state may lie outside a table
_STUCK = ("stalled", "too_slow", "out_of_steps", "no_mesh")


class Simulation:
    """``open`` or ``reopen`` starts it. A ``horizon`` is the time up to which the run is expected to go."""

    def __init__(self, wiring: Wiring, roots: Any, settings: Settings, alpha: Function, spare_frames: int = 0) -> None:
        self.equations, self.settings, self._wiring = wiring.equations.for_a_run, settings, wiring
        self._memory = Memory(self.equations.delays, settings.tolerance) if self.equations.delays else None
        if self._memory:
            self.equations = self.equations.under(past=self._memory.past_of)
        readings = reading_trees(self.equations, alpha.tree)
        self.model = _model(self.equations, wiring.function, roots, settings, list(readings.values()))
        self.recorder = Recorder(self.equations, readings, settings.tolerance, spare_frames)
        self.ended: Ended | None = None
        self.has_begun = False  # until it has begun, a ValueError is one of bad input
        self._seconds = self._compile_seconds = 0.0
        self._breaks = Breaks()
        self._reads_tables = reads_tables(self.equations)
        self._events: Events | None = None
        self._last: Accepted | None = None
        self._step_length = 0.0  # of the last step that no event cut short, but not so short that noise decides
        self._is_as_read = False  # whether the state is still the one that the last step's readings are of

    @property
    def t(self) -> float:
        return self.model.state.t

    @property
    def is_open(self) -> bool:
        """Whether there is anything to record."""
        return bool(self.recorder.frames) and hasattr(self, "_loop")

    @property
    def threshold(self) -> float:
        """The max |u| at which the run ends."""
        return self._thresholds.levels[0]

    def open(self, fields: Mapping[str, Given], horizon: float, first_stop: float) -> None:
        """Fit the first mesh and record the first row. ``fields`` has u's data, and may replace any other field's."""
        with self.running():
            data = self.model.open(fields, horizon, first_stop)
            level = first_threshold(data, self.settings.blow_up, horizon)
            if self._reads_tables:
                self._require_inside_tables(data)
            self._begin(data, level, not self.settings.blow_up, {}, horizon, first_stop)

    def reopen(self, record: Record, frame: Frame, horizon: float, fields: Mapping[str, Given]) -> None:
        """Start from a frame of an earlier run, with its history up to there. ``fields`` has those that it lacks."""
        if list(self.equations.inputs) != record.totals.inputs:
            raise ValueError(f"the run has the inputs {', '.join(record.totals.inputs)}, and its plant must keep them")
        self.recorder.reopen(record, frame)
        if self._memory and frame.t:
            self._memory.restore(record.totals.past, frame.t)
        self._seconds, self._compile_seconds, totals = record.seconds, record.compile_seconds, record.totals
        with self.running():
            state = self.model.reopen(record, frame, horizon, fields)
            if frame.t == record.history["t"][-1]:
                held = {name: log["holds"] for name, log in totals.events.items()}
            else:
                held = {event.name: state.value(event.margin) >= 0 for event in self.equations.events}
            level = self.settings.blow_up or totals.threshold
            self._begin(state, level, totals.is_threshold_default, held, horizon, horizon - frame.t)
            self._thresholds.recall(record.history, int((record.history["t"] <= frame.t).sum()))

    def _begin(
        self, data: State, level: float, is_default: bool, held: Mapping[str, bool], horizon: float, span: float
    ) -> None:
        """``level`` is u's threshold, ``held`` has the conditions that hold already, and ``span`` is to the stop."""
        model, settings, controller = self.model, self.settings, self._wiring.controller
        is_limited = isinstance(controller, Sampled) and bool(controller.options["limit"])
        self._thresholds = Thresholds(data, level, is_default, is_limited)
        self._watchdog = Watchdog(data, settings.tolerance, settings.max_steps or STEP_BUDGET, self._thresholds, model)
        self._endings = [self._thresholds, *model.endings]
        events: list[Any] = list(self._endings)
        if self.equations.conditions:
            self._events = Events(self.equations, model, settings.tolerance, held)
            events.append(self._events.conditions)
        reviews = [*model.reviews, *([self._memory.review] if self._memory else [])]
        if not data.t:
            self._remember_jump()
        self._loop = TimeLoop(model.discretisation, reviews, events, self._watchdog.check, settings.step)
        try:
            if self._wiring.function is not None:
                self.has_begun = True
                model.follow_law()
            self.expect(horizon)
            self.has_begun = True
            if data.system.is_closed:
                self._thresholds.follow_inputs(self.t, model.close_loop(self._breaks.window(self.t)[0]))
        finally:
            if not self.recorder.frames:
                self.recorder.open(model.first, *model.first_frame())
        if self._events:
            self._step_length = span / 100
            self._events.choose_modes(self._step_length)
            self._fire(self._events, self._events.conditions.rising(self._events.present()))

    def expect(self, horizon: float) -> None:
        """Find what happens in the equations from now until then."""
        forecast = self.model.forecast((self.t, horizon))
        self._breaks = Breaks(forecast, self._breaks.passed)
        self._watchdog.expect(horizon)
        self._thresholds.expect(horizon)
        self.grant(STEPS_PER_INPUT * len(forecast.breaks) + 4 * len(forecast.narrow))
        if self._memory:
            self.grant(2 * (horizon - self.t) / self._memory.shortest_lag)

    def require_reachable(self, start: float, target: float) -> None:
        """Refuse a time that a table does not cover, or that takes too many lags."""
        require_tables_cover(self.equations, (start, target))
        if self._memory and (lags := (target - start) / self._memory.shortest_lag) > checks.MAX_SAMPLES:
            raise ValueError(
                f"no step is longer than a lag, and the run lasts {lags:.3g} lags; the limit is {checks.MAX_SAMPLES:,}"
            )

    def grant(self, steps: float) -> None:
        """Add to the budget, unless the user has set it."""
        if not self.settings.max_steps:
            self._watchdog.grant(steps)

    def advance(self, target: float) -> None:
        """Go to ``target``, and start afresh at each jump of the equations and each event on the way."""
        breaks = self._breaks
        longest = self._longest_step if self._memory or (breaks.has_narrow and not self.settings.step) else None
        while (t := self.t) < target:
            window, stop = self._pass_breaks(t, target)
            if self.equations.is_prescribed and t <= window[0] * (1 + 1e-11):
                after = self.model.state._replace(t=window[0])
                self.recorder.show_inputs([after.value(tree) for tree in self.equations.input_trees])
            for accepted, crossing in self._loop.advance(stop, window, self._horizon(stop - t), longest):
                self._take(accepted, crossing)
            self.model.reach_stop()

    def _pass_breaks(self, t: float, target: float) -> tuple[Window, float]:
        """Make the jumps that are due. Returns the times between the jumps around t, and the next stop."""
        breaks, memory = self._breaks, self._memory
        (earliest, latest), stop = breaks.window(t), breaks.next_stop(t, target)
        arrival = memory.arrives(t) if memory else None
        if has_break := breaks.crosses(t):
            self._remember_jump()
        if has_break or arrival:
            self.grant(STEPS_PER_INPUT * bool(arrival))
            earliest = max(earliest, arrival or -math.inf)
            self.model.pass_jump(earliest)
            self._after_jump()
        if memory:
            latest, stop = min(latest, memory.breaks.window(t)[1]), memory.breaks.next_stop(t, stop)
        return ALL_TIMES if (earliest, latest) == ALL_TIMES else (earliest, latest), stop

    def _horizon(self, span: float) -> float | None:
        """The time within which the state may next be read, by an event or for the past."""
        horizons = [self._events.horizon(span)] if self._events else []
        if self._memory:
            horizons.append(self._memory.horizon(span))
        return min(horizons, default=None)

    def _longest_step(self, t: float, dt: float) -> float:
        if self._memory and dt > self._memory.shortest_lag * (1 + 1e-9):
            dt = self._memory.shortest_lag
        if self._breaks.has_narrow and not self.settings.step:
            dt = self._breaks.longest_step(t, dt)
            self.model.prepare_step(t, dt)
        return dt

    def _take(self, accepted: Accepted, crossing: Crossing | None) -> None:
        """Record a step, and act on the event at its end."""
        self._last, self._is_as_read = accepted, not accepted.restarts
        if self._reads_tables and not accepted.is_in_layer:
            self._require_inside_tables(accepted.end)
        if self._memory:
            self._memory.record(accepted)
        self.recorder.record(accepted)
        self._watchdog.add(accepted)
        self._thresholds.follow(accepted.end.t, accepted.sizes)
        if crossing and crossing.event in self._endings:
            raise cast(Any, crossing.event).ending(crossing.which, accepted)
        if self._events:
            self._events.conditions.follow(accepted.end, crossing.which if crossing else None)
            if crossing:
                self._fire(self._events, crossing.which)
            else:
                self._step_length = max(accepted.step.dt, 1e-6 * accepted.end.t)

    def _require_inside_tables(self, state: State) -> None:
        if complaint := outside_tables(state, _TABLE_SLACK * self.settings.tolerance):
            raise ValueError(f"at t = {state.t:.6g}, {complaint}")

    def _remember_jump(self) -> None:
        """The equations jump now, and each delay will bring that back."""
        if self._memory:
            self._memory.disturbed(self.t)

    def _fire(self, events: Events, risen: Array) -> None:
        """Fire these conditions, and any that they make true in turn. The present row shows the state afterwards."""
        before, self._is_as_read = self.model.state, False
        while risen.any():
            events.conditions.count(risen, self.t, self._watchdog.goal)
            self.grant(STEPS_PER_INPUT)
            self._remember_jump()
            fired = events.fire(risen, self._step_length)
            self.recorder.count_events(self.t, [event.name for event in fired])
            after = events.present()
            self.recorder.show(after)
            if stopping := [event.name for event in fired if event.stops]:
                raise Ended("stopped", self.t, name=stopping[0])
            before, risen = after, events.conditions.rising(after, before)
        if self.equations.relays:
            self.recorder.show(events.present())

    def _after_jump(self) -> None:
        """A jump of the equations or of an input may end a sliding mode at once."""
        if self._events:
            self._events.choose_modes(self._step_length, only_sliding=True)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Time the work inside, and turn its early end into the outcome."""
        began, compiled = time.perf_counter(), COMPILER.seconds
        try:
            with np.errstate(all="ignore"), unmasked():
                yield
        except Ended as ended:
            self.end(ended.with_traceback(None))
        finally:
            compiling = COMPILER.seconds - compiled
            self._seconds += time.perf_counter() - began - compiling
            self._compile_seconds += compiling

    def end(self, ended: Ended) -> None:
        self.ended = ended

    def measure(self) -> Measurement:
        """The state now, before the next input acts."""
        if self._last and self._is_as_read and not self.ended:
            V, slope, phi = self._last.readings[-1, :3].tolist()
            return measured(self.model.state, V, phi, slope)
        state = self.model.state
        if not (self._last or self.ended):
            state = self.model.first.with_values({name: state.scalars()[name] for name in self.equations.rates})
        with np.errstate(all="ignore"):
            return measurement(state)

    def hold(self, inputs: list[float], counted: bool = True) -> None:
        """Apply these inputs from now on, and put them in the present row."""
        for name, v in zip(self.equations.inputs, inputs, strict=True):
            if not math.isfinite(v):
                raise Ended("bad_input", self.t, v=v, name=name)
        is_change = inputs != self.model.held_inputs
        self.recorder.hold(inputs, counted, is_change)
        self._thresholds.follow_inputs(self.t, inputs)
        self.model.hold(inputs)
        if is_change:
            self._remember_jump()
            self._after_jump()

    def record(self, hold: dict[str, Any] | None = None) -> Record:
        """The run so far. ``hold`` is the memory of its sampled controller."""
        recorder, (roots, keys, remeshings) = self.recorder, self.model.last_mesh()
        totals = deepcopy(recorder.totals)
        totals.hold, totals.cut_steps = hold, totals.cut_steps + self._loop.divided_steps
        totals.threshold, totals.is_threshold_default = self.threshold, self._thresholds.is_default
        totals.add_cautions(self.model.cautions)
        totals.has_newer_terms |= self.equations.has_newer_terms
        totals.past = self._memory.stored() if self._memory else None
        if self.ended and self.ended.kind in _STUCK and jumps_with_state(self.equations.coefficients().values()):
            totals.add_cautions({"sliding": True})
        for name, holds in self._events.conditions.holding().items() if self._events else ():
            totals.events[name]["holds"] = holds
        return Record(
            history=recorder.history(),
            frames=tuple(recorder.all_frames(self.ended is not None)),
            roots=roots,
            keys=keys,
            totals=totals,
            ended=self.ended,
            remeshings=remeshings,
            seconds=self._seconds,
            compile_seconds=self._compile_seconds,
            unapplied=recorder.has_unapplied_update,
        )


def _model(equations: Equations, function: Any, roots: Any, settings: Settings, readings: list[Node]) -> SpatialModel:
    if not isinstance(equations, DomainEquations):
        return LineModel(equations, function, roots, settings, readings)
    from femctrl.unstructured.model import MeshModel  # slow to import

    return MeshModel(equations, function, settings, readings)
