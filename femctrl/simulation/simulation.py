"""The life of one run: its start from data or from a frame, its inputs and events, and its record."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import cast

import numpy as np

from femctrl.base import checks
from femctrl.base.compiler import COMPILER
from femctrl.base.kernels import unmasked
from femctrl.base.types import SAME, Array, Entries
from femctrl.control.protocol import Controller, Law, inputs_of
from femctrl.control.sampled import Sampled
from femctrl.control.wiring import Wiring
from femctrl.expressions.function import Function
from femctrl.expressions.kinds import jumps_with_state
from femctrl.model.features import CoefficientFeatures
from femctrl.simulation.blowup import Thresholds, first_threshold
from femctrl.simulation.events import Events
from femctrl.simulation.judge import REVIEWS, Accepted, StepAttempt
from femctrl.simulation.past import Memory
from femctrl.simulation.record import Record
from femctrl.simulation.recorder import Recorder, Row, Trace, reading_trees
from femctrl.simulation.schedule import Breaks, Forecast
from femctrl.simulation.solvability import in_time
from femctrl.simulation.starter import Starter, close_loop
from femctrl.simulation.stepper import SystemStepper
from femctrl.simulation.watchdog import Watchdog
from femctrl.system.adaptivity import Ending
from femctrl.system.backend import Backend, InitialData, Opening, Resumption
from femctrl.system.field import Frame
from femctrl.system.initial import outside_tables, reads_tables, require_tables_cover
from femctrl.system.measurement import Measurement, OutputSensors, Sensors, measurement
from femctrl.system.settings import Settings
from femctrl.system.system import State
from femctrl.timestep.protocols import Crossing, Ended, Event
from femctrl.timestep.radau import ALL_TIMES, Window
from femctrl.timestep.timeloop import TimeLoop

STEP_BUDGET = 50_000  # attempts; the longest runs that end well take about half
STEPS_PER_INPUT = 100  # added to the default budget at every sample, jump and event
_TABLE_SLACK = 10.0  # tolerances, by which the state may lie outside a table
_STUCK = ("stalled", "too_slow", "out_of_steps", "no_mesh")


class Simulation:
    """``open`` or ``reopen`` starts it. A ``horizon`` is the time up to which the run is expected to go."""

    # These are made when the run is opened.
    _starter: Starter
    _thresholds: Thresholds
    _features: CoefficientFeatures

    def __init__(
        self, wiring: Wiring, backend: Backend, settings: Settings, alpha: Function, spare_frames: int = 0
    ) -> None:
        self.equations = wiring.equations.for_a_run
        self.settings = settings
        self._wiring = wiring
        self._memory = Memory(self.equations.delays, settings.tolerance) if self.equations.delays else None
        if self._memory:
            self.equations = self.equations.under(past=self._memory.past_of)
        self.sensors: Sensors | OutputSensors = Sensors()
        sampled = wiring.controller if isinstance(wiring.controller, Sampled) else None
        if sampled and sampled.noisy_outputs:
            outputs = OutputSensors(sampled.noisy_outputs)
            noisy = self.equations.under(output_errors=outputs.errors)
            if self.equations.closure.parts:  # otherwise only the law reads them, at the samples
                self.sensors, self.equations = outputs, noisy
        elif sampled and sampled.options["noise"]:
            self.equations = self.equations.under(sensor_errors=self.sensors.error_of)
        self._backend = backend
        self._readings = reading_trees(self.equations, alpha.tree)
        self.values_in_a_frame = backend.values_in_a_frame(self.equations, settings.degree)
        self.recorder = Recorder(self.equations, self._readings, settings.tolerance, spare_frames)
        self.ended: Ended | None = None
        self.has_begun = False  # until it has begun, a ValueError is one of bad input
        self._seconds = self._compile_seconds = 0.0
        self._breaks = Breaks()
        self._reads_tables = reads_tables(self.equations)
        self._events: Events | None = None
        self._answered: tuple[Measurement, list[float]] | None = None  # by a continuous Python law, at the start
        self._last: Accepted | None = None
        self._step_length = 0.0  # of the last step that no event cut short, but not so short that noise decides
        self._is_as_read = False  # whether the state is still the one that the last step's readings are of

    def report_to(self, watcher: Callable[[Row], None] | None) -> None:
        """Have this function called with each row once it is closed."""
        self.recorder.watcher = watcher
        self._readings |= watcher.trees if isinstance(watcher, Trace) else {}

    @property
    def t(self) -> float:
        return self._starter.state.t

    @property
    def controller(self) -> Controller | None:
        return self._wiring.controller

    @property
    def is_open(self) -> bool:
        """Whether there is anything to record."""
        return bool(self.recorder.frames) and hasattr(self, "_loop")

    @property
    def threshold(self) -> float:
        """The max |u| at which the run ends."""
        return self._thresholds.levels[0]

    def open(self, fields: InitialData, horizon: float, first_stop: float) -> None:
        """Fit the first mesh and record the first row. ``fields`` has u's data, and may replace any other field's."""
        with self.running():
            opening = self._backend.open(self.equations, self.settings, fields, horizon, first_stop)
            level = first_threshold(opening.data, self.settings.blow_up, horizon)
            if self._reads_tables:
                self._require_inside_tables(opening.data)
            self._begin(opening, level, not self.settings.blow_up, {}, horizon, first_stop)

    def reopen(self, record: Record, frame: Frame, horizon: float, fields: InitialData) -> None:
        """Start from a frame of an earlier run, with its history up to there. ``fields`` has those that it lacks."""
        if list(self.equations.names.inputs) != record.totals.inputs:
            raise ValueError(f"the run has the inputs {', '.join(record.totals.inputs)}, and its plant must keep them")
        self.recorder.reopen(record, frame)
        if self._memory and frame.t:
            self._memory.restore(record.totals.past, frame.t)
        self._seconds = record.seconds
        self._compile_seconds = record.compile_seconds
        totals = record.totals
        with self.running():
            scalars = record.scalars(frame.t, self.equations.names.states)
            earlier = Resumption(frame, scalars, record.row(frame.t)["ux"], totals.doubts.get("mean"))
            opening = self._backend.reopen(self.equations, self.settings, earlier, fields, horizon)
            if frame.t == record.history["t"][-1]:
                held = {name: log["holds"] for name, log in totals.events.items()}
            else:
                held = {event.name: opening.data.value(event.margin) >= 0 for event in self.equations.events}
            level = self.settings.blow_up or totals.threshold
            self._begin(opening, level, totals.is_threshold_default, held, horizon, horizon - frame.t)
            self._thresholds.recall(record.history, int((record.history["t"] <= frame.t).sum()))

    def _begin(
        self, opening: Opening, level: float, is_default: bool, held: Mapping[str, bool], horizon: float, span: float
    ) -> None:
        """``level`` is the first threshold, ``held`` has the conditions that hold, and ``span`` is to the stop."""
        self._assemble(opening, level, is_default, held, horizon)
        if not self.t:
            self._remember_jump()
        try:
            if self._wiring.function is not None:
                self.has_begun = True
                measured = measurement(opening.first)
                law = self._wiring.function
                law = law.continuous_from(measured) if isinstance(law, Law) else law
                self._answered = measured, inputs_of(law, measured)
                self._starter.follow(law)
                self._features = self._features.including(in_time(law, measured))
            self.expect(horizon)
            self.has_begun = True
            if opening.data.system.is_closed:
                self._starter.begin_window(self._breaks.window(self.t)[0])
                self._first = close_loop(self._starter, opening, self.settings.tolerance, horizon)
                self._thresholds.follow_inputs(self.t, self._first.inputs)
        finally:
            if not self.recorder.frames:
                frame = Frame(0.0, self._first.fields(), opening.errors)
                self.recorder.open(self._first, frame, self._adaptivity.system.layout.unknowns)
        if self._events:
            self._step_length = span / 100
            self._events.choose_modes(self._step_length)
            self._fire(self._events, self._events.conditions.rising(self._events.present()))

    def _assemble(
        self, opening: Opening, level: float, is_default: bool, held: Mapping[str, bool], horizon: float
    ) -> None:
        """Make the starter, the stepper, the events and the time loop."""
        settings = self.settings
        controller = self._wiring.controller
        self._adaptivity = opening.adaptivity
        self._features = opening.features
        self._first = opening.first
        self._starter = Starter(opening.data, self._adaptivity, self._wiring.function, horizon)
        self._stepper = SystemStepper(self._starter, self._adaptivity, settings, list(self._readings.values()))
        is_limited = isinstance(controller, Sampled) and controller.is_bounded
        self._thresholds = Thresholds(opening.data, level, is_default, is_limited)
        budget = settings.max_steps or STEP_BUDGET
        self._watchdog = Watchdog(opening.data, settings.tolerance, budget, self._thresholds, self._stepper)
        self._endings: list[Ending] = [self._thresholds, *self._adaptivity.endings]
        events: list[Event[StepAttempt]] = [*self._endings]
        if self.equations.written.conditions:
            self._events = Events(self.equations, self._starter, settings.tolerance, held)
            events.append(self._events.conditions)
        reviews = [*REVIEWS, self._memory.review] if self._memory else REVIEWS
        self._loop = TimeLoop(self._stepper, reviews, events, self._watchdog.check, settings.step)

    def expect(self, horizon: float) -> None:
        """Find what happens in the equations from now until then."""
        times = self.t, horizon
        in_time = self._features.in_t(times)
        forecast = Forecast(in_time.breaks, np.concatenate([in_time.narrow, self._adaptivity.forecast(times)]))
        self._stepper.expect(horizon, len(forecast.narrow) > 0 or self._features.vary_in(times))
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
            if self.equations.law.is_prescribed and t <= window[0] * (1 + 1e-11):
                after = self._starter.state._replace(t=window[0])
                self.recorder.show_inputs([after.value(tree) for tree in self.equations.law.values])
            for accepted, crossing in self._loop.advance(stop, window, self._horizon(stop - t), longest):
                self._take(accepted, crossing)
            self._stepper.reach_stop()

    def _pass_breaks(self, t: float, target: float) -> tuple[Window, float]:
        """Make the jumps that are due. Returns the times between the jumps around t, and the next stop."""
        breaks = self._breaks
        memory = self._memory
        earliest, latest = breaks.window(t)
        stop = breaks.next_stop(t, target)
        arrival = memory.arrives(t) if memory else None
        if has_break := breaks.crosses(t):
            self._remember_jump()
        if has_break or arrival:
            self.grant(STEPS_PER_INPUT * bool(arrival))
            earliest = max(earliest, arrival or -math.inf)
            self._starter.begin_window(earliest)
            self._starter.disturb(is_timed=True)
            self._after_jump()
        if memory:
            latest = min(latest, memory.breaks.window(t)[1])
            stop = memory.breaks.next_stop(t, stop)
        return ALL_TIMES if (earliest, latest) == ALL_TIMES else (earliest, latest), stop

    def _horizon(self, span: float) -> float | None:
        """The time within which the state may next be read, by an event or for the past."""
        horizons = [self._events.horizon(span)] if self._events else []
        if self._memory:
            horizons.append(self._memory.horizon(span))
        return min(horizons, default=None)

    def _longest_step(self, t: float, dt: float) -> float:
        if self._memory and dt > self._memory.longest_step * (1 + SAME):
            dt = self._memory.longest_step
        if self._breaks.has_narrow and not self.settings.step:
            dt = self._breaks.longest_step(t, dt)
            self._adaptivity.prepare_step(t, dt)
        return dt

    def _take(self, accepted: Accepted, crossing: Crossing | None) -> None:
        """Record a step, and act on the event at its end."""
        self._last = accepted
        self._is_as_read = not accepted.restarts
        if self._reads_tables and not accepted.is_in_layer:
            self._require_inside_tables(accepted.end)
        if self._memory:
            self._memory.record(accepted, self._adaptivity.highest_frequency(accepted.end))
        self.recorder.record(accepted)
        if self._answered and self.recorder.totals.steps.bit_count() == 1:
            self._require_no_memory(*self._answered)
        self._watchdog.add(accepted)
        self._thresholds.follow(accepted.end.t, accepted.sizes)
        if crossing and crossing.event in self._endings:
            raise cast(Ending, crossing.event).ending(crossing.which, accepted.end)
        if self._events:
            self._events.conditions.follow(accepted.end, crossing.which if crossing else None)
            if crossing:
                self._fire(self._events, crossing.which)
            else:
                self._step_length = max(accepted.step.dt, 1e-6 * accepted.end.t)

    def _require_no_memory(self, first: Measurement, answer: list[float]) -> None:
        """Refuse a continuous Python law that now answers the first measurement differently."""
        assert self._starter.function is not None
        again = inputs_of(self._starter.function, first)
        allowed = self.settings.tolerance * max(self.recorder.totals.peak_input, *map(abs, answer))
        if math.dist(again, answer) > allowed:
            raise ValueError(
                "the law gives another input for the same measurement, so it remembers or is random. A continuous law "
                "is called at trial states, out of time order. Wrap it in Sampled, or declare its states in a Formula"
            )

    def _require_inside_tables(self, state: State) -> None:
        if complaint := outside_tables(state, _TABLE_SLACK * self.settings.tolerance):
            raise ValueError(f"at t = {state.t:.6g}, {complaint}")

    def _remember_jump(self) -> None:
        """The equations jump now, and each delay will bring that back."""
        if self._memory:
            self._memory.disturbed(self.t)

    def _fire(self, events: Events, risen: Array) -> None:
        """Fire these conditions, and any that they make true in turn. The present row shows the state afterwards."""
        before = self._starter.state
        self._is_as_read = False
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
        began = time.perf_counter()
        compiled = COMPILER.seconds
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
            return Measurement(self.t, V, phi, slope, self._starter.state)
        state = self._starter.state
        if not (self._last or self.ended):
            state = self._first.with_values({name: state.scalars()[name] for name in self.equations.names.states})
        with np.errstate(all="ignore"):
            return measurement(state)

    def hold_noise(self, draw: Callable[[tuple[int, ...]], Array]) -> None:
        """Let the controller's own equations see these errors from now on."""
        self.sensors.hold(self.measure(), draw)
        self._starter.disturb(is_timed=True)
        self._after_jump()

    def hold_taps(self, values: Mapping[str, float] | None = None) -> None:
        """Let the controller's own equations read what is measured now, or these values, until the next sample."""
        if not self.equations.taps:
            return
        measured = self.measure()
        self.recorder.totals.taps = dict(values or {name: measured[tree] for name, tree in self.equations.taps.items()})
        self._starter.assign(self.recorder.totals.taps)
        self._after_jump()

    def hold(self, inputs: list[float], counted: bool = True) -> None:
        """Apply these inputs from now on, and put them in the present row."""
        self._require_finite(inputs)
        is_change = inputs != self._starter.inputs
        self.recorder.hold(inputs, counted, is_change)
        self._thresholds.follow_inputs(self.t, inputs)
        self._starter.hold(inputs)
        if is_change:
            self._remember_jump()
            self._after_jump()

    def _require_finite(self, inputs: list[float]) -> None:
        for name, v in zip(self.equations.names.inputs, inputs, strict=True):
            if not math.isfinite(v):
                raise Ended("bad_input", self.t, v=v, name=name)

    def keep_frame(self) -> None:
        """Store the present fields."""
        self.recorder.keep_frame()

    def record(self, hold: Entries | None = None) -> Record:
        """The run so far. ``hold`` is the memory of its sampled controller."""
        recorder = self.recorder
        keys, remeshings = self._adaptivity.refinements()
        totals = replace(
            deepcopy(recorder.totals),
            hold=hold,
            cut_steps=recorder.totals.cut_steps + self._loop.divided_steps,
            threshold=self.threshold,
            is_threshold_default=self._thresholds.is_default,
            past=self._memory.stored() if self._memory else None,
        )
        totals.add_cautions(self._stepper.cautions)
        coefficients = self.equations.written.coefficients.values()
        if self.ended and self.ended.kind in _STUCK and jumps_with_state(coefficients, self.equations.domain.axes):
            totals.add_cautions({"sliding": True})
        for name, holds in self._events.conditions.holding().items() if self._events else ():
            totals.events[name]["holds"] = holds
        return Record(
            history=recorder.history(),
            frames=tuple(recorder.all_frames(self.ended is not None)),
            backend=self._backend,
            keys=keys,
            totals=totals,
            ended=self.ended,
            remeshings=remeshings,
            seconds=self._seconds,
            compile_seconds=self._compile_seconds,
            unapplied=recorder.has_unapplied_update,
        )
