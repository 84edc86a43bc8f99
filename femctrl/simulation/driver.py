"""Takes a simulation through its samples and frames."""

import numpy as np

from femctrl.base import checks
from femctrl.base.types import SAME, Array
from femctrl.control.protocol import Controller
from femctrl.control.sampled import Hold, Sampled
from femctrl.simulation import schedule
from femctrl.simulation.record import Record
from femctrl.simulation.simulation import STEPS_PER_INPUT, Simulation
from femctrl.system.backend import InitialData
from femctrl.system.field import Frame


class Driver:
    """``earlier`` is a run to continue."""

    def __init__(
        self,
        simulation: Simulation,
        controller: Controller | None,
        t_end: float,
        earlier: Record | None = None,
    ) -> None:
        self.simulation = simulation
        self._t_end = t_end
        self._earlier = earlier
        step = simulation.settings.step
        self._hold = None
        self._period = None
        start = float(earlier.history["t"][-1]) if earlier else 0.0
        samples = np.empty(0)
        if step and t_end / step > checks.MAX_FIXED_STEPS:
            raise ValueError(f"t_end / step is {t_end / step:.3g}; the limit is {checks.MAX_FIXED_STEPS:,} steps")
        if isinstance(controller, Sampled):
            self._hold = Hold(controller, earlier.totals.hold if earlier else None)
            self._period = controller.period
            samples = schedule.sample_times(controller.period, t_end)
        simulation.require_reachable(start, t_end)
        regular = schedule.regular_frames(start, t_end, simulation.settings.frames, self._period or step, not step)
        # A time past the end is passed over, so that shortening a case needs no other change.
        self._stops = schedule.stops(start, t_end, np.array(simulation.settings.times), samples, regular)
        stored = self._stops.is_frame.sum() * simulation.values_in_a_frame
        checks.between("the number of frames times the unknowns", stored, 0, checks.MAX_STORED_VALUES)

    def run(self, fields: InitialData) -> None:
        simulation = self.simulation
        t_end = self._t_end
        if self._earlier:
            simulation.reopen(self._earlier, self._earlier.frames[-1], t_end, fields)
        else:
            simulation.open(fields, t_end, self._stops.times[0])
        if not simulation.ended:
            with simulation.running():
                self._drive()

    def record(self) -> Record:
        """The run so far."""
        return self.simulation.record(self._hold.memory() if self._hold else None)

    def _drive(self) -> None:
        simulation = self.simulation
        stops = self._stops
        step = self.simulation.settings.step
        names = simulation.equations.names.inputs
        fixed_steps = self._t_end / step if step else 0
        simulation.grant(len(stops.times) + STEPS_PER_INPUT * stops.is_sample.sum() + fixed_steps)
        if self._hold and self._is_due():
            self._sample()
        elif self._hold and self._earlier:
            taps = self._earlier.totals.taps
            simulation.hold_taps(taps if taps.keys() == simulation.equations.taps.keys() else None)
            _hold_noise(simulation, self._hold)
            simulation.hold([float(self._earlier.history[name][-1]) for name in names], counted=False)
        elif not simulation.equations.law.is_continuous:
            simulation.hold([0.0] * len(names), counted=False)
        for t, is_sample, is_frame in zip(*(each.tolist() for each in stops), strict=True):
            simulation.advance(t)
            if is_frame:
                simulation.keep_frame()
            if is_sample:
                self._sample()

    def _is_due(self) -> bool:
        """Whether to sample at the start. A continued run may start between samples, or just after one."""
        assert self._hold and self._period
        samples = self.simulation.t / self._period
        return abs(samples - round(samples)) <= SAME * samples and self._hold.t != self.simulation.t

    def _sample(self) -> None:
        assert self._hold is not None
        inputs = self._hold.sample(self.simulation.measure())
        self.simulation.hold_taps()
        _hold_noise(self.simulation, self._hold)
        self.simulation.hold(inputs)


def _hold_noise(simulation: Simulation, hold: Hold | None) -> None:
    if hold and simulation.sensors:
        simulation.hold_noise(hold.noise_at(simulation.t))


def replayed(simulation: Simulation, record: Record, frame: Frame, times: Array) -> list[Frame] | None:
    """The fields at later times, by stepping from a frame under the inputs that the history holds.

    None if that does not arrive at the history's next row, as when the run was made with other equations.
    """
    t = record.history["t"]
    if simulation.equations.delays or simulation.equations.taps:
        frame = record.frames[0]  # no other frame has its past, or what was last measured
    first = int(t.searchsorted(frame.t))
    last = min(int(t.searchsorted(times[-1])), len(t) - 1)
    changes = {} if simulation.equations.law.is_continuous else _changes_of_inputs(record, first, last)
    wanted = set(times.tolist())
    hold = None
    samples = set()
    if (simulation.sensors or simulation.equations.taps) and isinstance(simulation.controller, Sampled):
        hold = Hold(simulation.controller, record.totals.hold)
        all_samples = schedule.sample_times(simulation.controller.period, t[last]).tolist()
        samples = {frame.t, *(each for each in all_samples if frame.t < each < t[last])}
    simulation.reopen(record, frame, float(t[last]), {})
    found: list[Frame] = []
    with simulation.running():
        for stop in sorted({*changes, *wanted, *samples, float(t[last])} if not simulation.ended else ()):
            simulation.advance(stop)
            if stop in wanted:
                found.append(simulation.recorder.latest)
            if stop in samples:
                simulation.grant(STEPS_PER_INPUT)
                simulation.hold_taps()
                _hold_noise(simulation, hold)
            if stop in changes:
                simulation.grant(STEPS_PER_INPUT)
                simulation.hold(changes[stop])
    # An event at that row may set a state of the plant just before or just after it, so the fields are compared.
    name = record.main_size if simulation.equations.events else "V"
    reached = simulation.recorder.row[name]
    expected = record.history[name]
    allowed = max(1e-3, 100 * simulation.settings.tolerance) * expected[first : last + 1].max()
    is_same = simulation.ended or record.totals.unresolved or abs(reached - expected[last]) <= allowed
    return found if len(found) == len(times) and is_same else None


def _changes_of_inputs(record: Record, first: int, last: int) -> dict[float, list[float]]:
    """The held inputs from each time at which they change, between two rows of the history."""
    inputs = np.column_stack([record.history[name][first:last] for name in record.totals.inputs]).tolist()
    times = record.history["t"][first:last].tolist()
    return {t: now for t, now, before in zip(times, inputs, [None, *inputs], strict=False) if now != before}
