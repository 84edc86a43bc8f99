"""Watches a run's progress, and says why it cannot go on."""

from collections import deque

import numpy as np

from femctrl.base.types import TINY, Array
from femctrl.simulation.blowup import Thresholds
from femctrl.simulation.judge import Accepted
from femctrl.simulation.recorder import inputs_in
from femctrl.simulation.stepper import SystemStepper
from femctrl.system.field import Place, place_of
from femctrl.system.system import State
from femctrl.timestep.protocols import Ended, Timing

_TRAIL = 6  # accepted steps that are kept as evidence
_WINDOW = 400  # attempts over which the pace is measured
_RUNAWAY = 1e3  # times the size of the data, from which v counts as having run away
_DRIFT = 0.02  # in log V over two windows, from which the state is on its way somewhere
_EVEN = 0.01  # the least rise of a rate over its largest; one leap is a switch, and no singularity
_LEAP = 5.0  # in the log of a size, which no step that follows a singularity makes
_QUENCHED = 1e-10  # of t; at shorter steps a rate's singularity is plain, and soon after it is lost in rounding
_MOST_FAILURES = 60  # in a row; each cuts the step by 8 or more


class Watchdog:
    """The guard of a run from the ``first`` state. It must reach ``goal`` within a ``budget`` of attempts."""

    def __init__(
        self, first: State, tolerance: float, budget: float, thresholds: Thresholds, stepper: SystemStepper
    ) -> None:
        self._thresholds = thresholds
        self._stepper = stepper
        self._state = first
        self.trail: deque[Accepted] = deque(maxlen=_TRAIL)
        self.attempts = 0
        self.budget = budget
        self.goal = 0.0
        self._resolution = min(max(tolerance, 1e-9), 1e-5)  # the share of t within which an ending's time is found
        self._start_size = float(first.sizes().max())
        self._largest = [0.0]
        self._marks: deque[tuple[float, float, float]] = deque(maxlen=3)  # a window's length, the last size, and V
        self._elapsed = 0.0

    def expect(self, goal: float) -> None:
        self.goal = goal

    def grant(self, attempts: float) -> None:
        self.budget += attempts

    def add(self, accepted: Accepted) -> None:
        self.trail.append(accepted._replace(step=accepted.step.without_solver()))
        self._state = accepted.end
        self._elapsed += accepted.step.dt
        self._largest = list(map(max, accepted.sizes, self._largest)) if len(self.trail) > 1 else accepted.sizes

    def check(self, timing: Timing) -> Ended | None:
        """Count one more attempt. Returns the ending if the budget, the pace or the step leaves no way on."""
        t = timing.t
        dt = timing.dt
        if self.attempts >= self.budget:
            return Ended("out_of_steps", t, attempts=self.attempts)
        self.attempts += 1
        if self.attempts % _WINDOW == 0 and self.trail and (ended := self._too_slow(t)):
            return ended
        is_stuck = dt < max(1e-15 * timing.age, 1e-280) or timing.failures > _MOST_FAILURES
        if not is_stuck and dt >= t * max(self._resolution if timing.failures else 0, _QUENCHED):
            return None
        return self._why_so_short(timing, is_stuck)

    def _why_so_short(self, timing: Timing, is_stuck: bool) -> Ended | None:
        t = self._stepper.t
        ended, may_blow_up, may_quench = self._stepper.diagnose(self.trail, timing, is_stuck, self._resolution * t)
        if may_blow_up and (is_stuck or timing.dt < 1e-13 * t):
            ended = ended or self._singularity()
        if may_quench and not ended and (quenched := self._quenching()):
            ended = _backward_diffusion(self._state) or quenched
        if is_stuck and not ended:
            u = self._state.field().u
            return Ended("stalled", t, dt=timing.dt, least=float(u.min()), most=float(u.max()))
        return ended

    def _too_slow(self, t: float) -> Ended | None:
        """If the pace of the last windows cannot reach the goal."""
        last = self.trail[-1]
        self._marks.append((self._elapsed, max(last.sizes), last.readings.item(-1, 0)))
        self._elapsed = 0.0
        if len(self._marks) != self._marks.maxlen:
            return None
        v = max(inputs_in(last.readings, last.end.system.equations)[-1].tolist(), key=abs)
        (_, earlier, later), sizes, energies = zip(*self._marks, strict=True)
        needed = _WINDOW * _windows_needed(self.goal - t, earlier, later)
        shortfall = needed / max(self.budget - self.attempts, 1)
        if (
            abs(v) > max(0.3 * sizes[-1], _RUNAWAY * self._start_size)
            and self._start_size
            and shortfall > 1
            and later <= 3 * earlier
        ):
            return Ended("runaway_input", t, v=v, start_size=self._start_size)
        # A state on its way to blow up or to rest is let run. Any slow phase may pass, so the less of the budget is
        # spent, the further out of reach the end must be.
        drifts = np.diff(np.log(np.add(energies, TINY)))
        is_passing = sizes[-1] > 1.2 * sizes[0] or (drifts.prod() > 0 and abs(drifts.sum()) > _DRIFT)
        if not is_passing and shortfall > (self.budget / self.attempts) ** 2:
            return Ended("too_slow", t, attempts=self.attempts, needed=needed, budget=self.budget)
        return None

    def _singularity(self) -> Ended | None:
        """If a component grows on a time scale that floats can no longer add to t."""
        if len(self.trail) < 3:
            return None
        first = self.trail[0]
        last = self.trail[-1]
        t = last.end.t
        elapsed = sum(each.step.dt for each in list(self.trail)[1:])
        for k, name in enumerate(last.end.system.equations.names.components):
            size = last.sizes[k]
            before = first.sizes[k]
            values = abs(last.end.part(name))
            grows = size >= max(0.99 * self._largest[k], 1.01 * before) and size * elapsed < 1e-9 * t * (size - before)
            rises = np.diff(np.log([each.sizes[k] + TINY for each in self.trail]))
            grows = grows and rises.max() < _LEAP  # as from nothing, when a source is switched on
            # A new layer overshoots the jump that made it.
            if grows and not (last.end.system.equations.actuator.sets_value and abs(last.end.inputs[0]) > 0.5 * size):
                return Ended(
                    "too_fast",
                    t,
                    name=name,
                    size=size,
                    place=_place(last.end, name, values),
                    threshold=self._thresholds.levels[k],
                )
        return None

    def _quenching(self) -> Ended | None:
        """If a component's rate grows that fast, while each doubling of it moves the component by less."""
        if len(self.trail) < _TRAIL:
            return None
        last = self.trail[-1]
        t = last.end.t
        elapsed = sum(each.step.dt for each in list(self.trail)[1:])
        for k, name in enumerate(last.end.system.equations.names.components):
            rates = [abs(each.step.rates[-1][each.end.system.layout.slices[name]]) for each in self.trail]
            peaks = np.array([rate.max() for rate in rates])
            rises = np.diff(np.log(peaks + TINY))
            is_steady = rises.min() > max(_EVEN * rises.max(), 0)
            size = last.sizes[k]
            if size < 0.5 * self._largest[k]:  # the singular value may be zero
                size = self._largest[k]
            if not is_steady or elapsed > 1e-8 * t * rises.sum() or peaks[-1] * t < 100 * size:
                continue
            moves = [each.step.dt for each in list(self.trail)[1:]] * np.sqrt(peaks[1:] * peaks[:-1]) / rises
            if np.log(moves[-1] / moves[0]) < -0.1 * rises[1:].sum() and moves[-1] < 0.1 * size:
                value = float(last.end.part(name)[rates[-1].argmax()])
                return Ended(
                    "quenching", t, name=name, rate=peaks[-1], value=value, place=_place(last.end, name, rates[-1])
                )
        return None


def _windows_needed(remaining: float, earlier: float, later: float) -> float:
    """Return how many windows cover the remaining time, if a pace that picks up goes on doing so at the same ratio."""
    windows = remaining / max(later, TINY)
    gain = later / max(earlier, TINY) - 1
    return float(np.log1p(windows * gain) / np.log1p(gain)) if gain > 0 else windows


def _backward_diffusion(state: State) -> Ended | None:
    """Return the ending if a diffusion in the user's forms has turned negative, which makes a rate blow up too."""
    for field in (each for each in state.system.equations.traits if each.own_diffusion.value is None):
        values, points, _ = state.system.everywhere((field.own_diffusion,), *state.rows)
        if values[0].min() < 0 < values[0].max():
            place = place_of(points[values[0].argmin()])
            return Ended("degenerate", state.t, key=f"The diffusion of {field.name} in the forms", place=place)
    return None


def _place(state: State, name: str, values: Array) -> Place | None:
    """Where a field's values are largest. A state has no place."""
    return place_of(state.positions(name)[np.argmax(values)]) if len(values) > 1 else None
