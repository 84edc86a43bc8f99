"""The discrete system in time: attempt a step, judge it, and take it again or record it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from femctrl.accuracy.budget import ErrorBudget
from femctrl.accuracy.judge import StepJudge, Survey
from femctrl.accuracy.kinks import Kinks
from femctrl.accuracy.lasting import LastingErrors
from femctrl.accuracy.scales import ErrorScales
from femctrl.adapt.layers import YoungLayers
from femctrl.adapt.mesher import MeshAdapter, StepEnd
from femctrl.adapt.peaks import Passage
from femctrl.adapt.transport import RecentTransport
from femctrl.base.arrays import Array
from femctrl.base.compiler import COMPILER
from femctrl.fem.state import State
from femctrl.fem.system import System
from femctrl.loop.blowup import Thresholds
from femctrl.loop.endings import Ended
from femctrl.loop.guess import StageGuess
from femctrl.loop.recorder import Accepted, Recorder
from femctrl.loop.settings import Settings
from femctrl.loop.watchdog import Trace, Watchdog
from femctrl.start.starter import Starter
from femctrl.timestep.control import DAMPING, StepSizeController
from femctrl.timestep.radau import Radau, Step, euler_step
from femctrl.timestep.tableau import tableau

_NEWTON_IN_SHOCK = 0.2  # share of the tolerance that Newton's method may leave
_REMEMBERED_STOPS = 20  # for which the mesh made for a jump is kept for the next
_QUENCHED = 1e-10  # of t; at shorter steps a rate's singularity is plain, and soon after it is lost in rounding
_MOST_REPEATS, _MANY_ELEMENTS = 25, 1500  # of one step on finer meshes; a dozen reach the smallest element allowed
_SHORTEST_PEAK = 1e-12  # of the run; what passes over a peak in less has jumped over it
_ON_PEAK, _NEWTON_ON_PEAK = 0.03, 1e-4  # of the usual shares: a narrow peak magnifies the errors of what sweeps it
_NOISE_REFRESH = 20  # attempts between two measurements of the components' rounding noise


class _TimeError(NamedTuple):
    ratio: float  # to what is allowed
    young: Array | None  # the elements' weights in a young layer
    left: float | None  # from the step's start until a jump's layer must have died
    is_leap: bool  # whether the step passes only because later ones damp its error


class TimeLoop:
    """Advances ``state`` from stop to stop, and raises ``Ended`` where the run cannot go on.

    ``state`` stays on the mesh on which it was computed until a step from it is accepted, so that a repeated step
    transfers it, and makes its jump, afresh.
    """

    def __init__(
        self, starter: Starter, mesher: MeshAdapter, recorder: Recorder, settings: Settings, thresholds: Thresholds
    ) -> None:
        self.starter, self.mesher, self.recorder, self.settings = starter, mesher, recorder, settings
        self.thresholds, equations = thresholds, mesher.equations
        self.scales = ErrorScales(equations, settings.tolerance)
        self.watchdog = Watchdog(settings.tolerance, max(self.scales.sizes(self.state.system.layout, self.state.y)))
        #: Called with a step's start and its length, to give the length that may be taken
        self.limit: Callable[[float, float], float] | None = None
        self._kinks = Kinks(equations.coefficients().values(), starter.function is not None)
        self._judge, self._steps = StepJudge(equations, recorder.trees, self._kinks), StepSizeController(settings.step)
        self._budget, self._transport = ErrorBudget(equations, settings.tolerance), RecentTransport(equations)
        self._lasting = LastingErrors(tuple(equations.tables))
        self._radau: Radau | None = None
        self._guess = StageGuess(self._steps, mesher.system)
        self._layers: YoungLayers | None = None
        self._disturbed_at, self._may_leap, self._is_on_peak = 0.0, False, False
        self._window: tuple[float, float] | None = None
        self._pending: tuple[StepEnd, list[float], list[float]]  # of the step about to be accepted
        self._stops_since_jump, self._repeats, self._noise_found = math.inf, 0, -math.inf

    @property
    def state(self) -> State:
        return self.starter.state

    def expect(self, goal: float, is_forced: bool) -> None:
        """The time to reach, and whether the equations change with time on the way."""
        self.mesher.duration = self.watchdog.goal = goal
        self._budget.is_forced = self._judge.is_forced = is_forced

    def advance(self, target: float, window: tuple[float, float] | None = None) -> None:
        """Go to ``target``. The equations see only times within ``window``, between two of their jumps."""
        base, span, self._window = self.state.t, target - self.state.t, window
        self.starter.earliest = window[0] if window else -math.inf
        self._start_layers(span)
        clock = 0.0  # since the last stop: a layer needs steps too short to add to t
        while clock < span:
            dt = self._steps.toward(span - clock)
            if self.limit:
                dt = self.limit(base + clock, dt)
            self._check_progress(dt, clock)
            COMPILER.count_step()
            if accepted := self._attempt(base + clock, dt, clock):
                clock = span if dt >= span - clock else clock + dt
                t = target if clock >= span else min(base + clock, target)
                accepted.end = State(accepted.end.system, t, accepted.end.y)
                self._accept(accepted)
        self.scales.forget_onsets()
        if self._lasting.may_show(self._budget.is_forced) and not self.settings.step:
            self.recorder.totals.doubts.setdefault("outlived", target)
        self._stops_since_jump += 1
        if self._stops_since_jump > _REMEMBERED_STOPS:
            self.mesher.kept = (0.0, 0.0)

    def _start_layers(self, span: float) -> None:
        self._layers, starter, tolerance = None, self.starter, self.settings.tolerance
        if starter.rough is None:
            return
        start, (a, b) = starter.start(self.mesher.system), self.mesher.equations.interval
        self.mesher.pin("impulses", starter.impulses(start, tolerance))
        self._disturbed_at, moved = self.state.t, starter.moved_ends(start, tolerance)
        is_singular = (starter.is_jump and starter.rough.size > 0) or bool(moved)
        self._layers = layers = YoungLayers.at(starter.rough, self._transport(start), b - a, span)
        if moved and any(field.upstream is not None for field in self.mesher.equations.fields):
            # On a mesh too coarse for it, a jump under dispersion sheds waves of the elements' own length.
            self._steps.forget_transients()
            width = layers.width * tolerance ** (2 / 3)
            self.mesher.pin("jumps", np.array([(a, a + width) if x == a else (b - width, b) for x in moved]))
        self._may_leap = is_singular and self._judge.damps(moved)
        self._steps.restart(layers.horizon, is_singular, self._may_leap)
        if starter.is_jump:
            self._lasting.forget()
            self._stops_since_jump, reach, places = 0, 2 * layers.width, starter.rough.tolist()
            self.mesher.kept = (reach * (a in places), reach * (b in places))

    def _solve(self, start: State, sizes: list[float], t: float, dt: float) -> Step | None:
        system, problem, steps = start.system, self.starter.problem, self._steps
        method = tableau(self.settings.stages_for(self.mesher.tolerance, system.viscosity is not None))
        if self._radau is None or self._radau.problem is not problem or self._radau.tableau is not method:
            self._radau = Radau(method, problem)
        times = t + dt * method.points
        times = times.clip(*self._window) if self._window else times
        share = self._budget.newton_share if system.viscosity is None else _NEWTON_IN_SHOCK
        share *= _NEWTON_ON_PEAK if self._is_on_peak else 1
        accuracy = max(share * self.mesher.tolerance, 1e-14) if steps.controlled else 1e-13
        norm = self.scales.newton_norm(system.layout, sizes)
        guess = self._guess(system, method, dt, self.starter.change_of_input)
        step = self._radau.attempt(times, start.y, dt, guess, norm, accuracy)
        if step is None and self._kinks.are_possible and steps.controlled:
            step = euler_step(problem, times[[0, -1]], start.y, dt, norm, accuracy)
        branch = self.starter.branch
        return (
            step
            if step is None or branch is None or branch.allows(problem, State(system, times[-1], step.states[-1]))
            else None
        )

    def _attempt(self, t: float, dt: float, clock: float) -> Accepted | None:
        mesher, steps = self.mesher, self._steps
        start = self.starter.start(mesher.system)
        trail = self.watchdog.trail
        is_known = trail and trail[-1].state is start and not self.recorder.totals.vanished
        before = trail[-1].sizes if is_known else self.scales.sizes(start.system.layout, start.y)
        self._watch_noise(start, before, dt)
        if (step := self._solve(start, before, t, dt)) is None:
            self.recorder.totals.cut_steps += not steps.controlled
            steps.diverged(dt)
            return None
        self._guess.system, after = start.system, self.scales.sizes(start.system.layout, step.states[-1])
        survey, young = self._judge.survey(start.system, self.starter.problem, step), self._young(start, clock + dt)
        if (passage := self._passage(survey, young)) is None:
            return None
        scales = self.scales.scales(before, after)
        fall = before[0] / max(after[0], scales[0] / 10)
        ratio, young, left, is_leap = self._in_time(survey, scales, clock, young, fall)
        ratio /= _ON_PEAK if passage.is_on else 1
        if not ratio < math.inf:
            steps.diverged(dt)
            return None
        if ratio > 1 and steps.controlled:
            if survey.kink and survey.kink < 1:
                steps.cut(step, survey.kink)
            else:
                steps.rejected(step, ratio, left)
            if young is None:
                self._kinks.rejected(step)
            return None
        end = self._end_of(survey, t + dt, scales, young, passage.coarse)
        if mesher.mend(end, review := mesher.review(end)):
            steps.repeat(step)
            self._repeats += 1
            if self._repeats > _MOST_REPEATS and mesher.system.space.elements > _MANY_ELEMENTS:
                raise Ended("no_mesh", t, elements=mesher.system.space.elements)
            return None
        if self._judge.degenerates(survey, young):
            steps.diverged(dt)
            return None
        accepted = Accepted(step, end.state, end.fields, survey.readings, review, is_young=young is not None)
        if is_leap:
            accepted.dissipated, accepted.is_leap = self._judge.dissipated(survey), young is not None
        self._check_thresholds(accepted, start, before, after, t)
        steps.accepted(step, ratio, None if young is None else clock + dt, left and left - dt)
        self._pending = end, before, after
        if passage.doubt:
            self.recorder.totals.doubts.setdefault(passage.doubt, t)
        used = max(ratio, review.worst, self._budget.newton_share)
        self._lasting.follow(step, start.system, scales, mesher.share * min(used, 1))
        if (young is None or self._budget.is_forced) and steps.controlled and start.system.viscosity is None:
            self._spend(end.state, dt, max(ratio, review.worst) * (young is None), before[0], after[0])
        return accepted

    def _passage(self, survey: Survey, young: Array | None) -> Passage | None:
        """None if the step met a narrow peak unprepared, and must be taken again."""
        passage = self._judge.passage(survey, young, self.settings.tolerance)
        step, was_on = survey.step, self._is_on_peak
        if not self._steps.controlled:
            return passage
        self._is_on_peak = passage.is_on
        if passage.is_skipped and step.dt > _SHORTEST_PEAK * self.watchdog.goal:
            self._steps.diverged(step.dt)
        elif passage.is_on and not was_on:
            self._steps.repeat(step)
        else:
            return passage
        return None

    def _young(self, start: State, age: float) -> Array | None:
        layers = self._layers
        return layers.weights(start.system.space, age) if layers and age < layers.horizon * (1 - 1e-9) else None

    def _in_time(
        self, survey: Survey, scales: list[float], clock: float, young: Array | None, fall: float
    ) -> _TimeError:
        """After a jump, an error counts only for what is left of it when the layer's time is up."""
        layers, system, dt, tolerance = self._layers, survey.system, survey.step.dt, self.mesher.tolerance
        weights = self.scales.weights(system.layout, scales)
        ratio = self._judge.error_ratio(survey, weights, tolerance, young)
        if not layers or not self._may_leap or clock > layers.horizon - dt / 2 or system.viscosity is not None:
            return _TimeError(ratio, young, None, False)
        left = layers.horizon - clock
        steps = int(left / dt + 1e-6) - 1
        if ratio > DAMPING / 2 and self._steps.controlled and (steps > 0 or (not clock and not self._judge.is_driven)):
            surviving = self._judge.surviving_ratio(survey, weights, tolerance, max(steps, 0)) * max(fall, 1)
            if surviving < ratio:  # the mesh need not hold what later steps will remove
                return _TimeError(
                    surviving, young if young is None else layers.weights(system.space, clock), left, True
                )
        return _TimeError(ratio, young, left, False)

    def _spend(self, state: State, dt: float, used: float, before: float, after: float) -> None:
        budget, doubts = self._budget, self.recorder.totals.doubts
        is_followed = before > after > self.scales.components[0].lasting
        budget.spend(state, dt, used, math.log(before / after) if is_followed else 0.0, self.watchdog.goal - state.t)
        self.mesher.share, self.mesher.in_space = budget.share, budget.in_space
        if budget.overdrawn > 2:
            doubts["drift"] = max(doubts.get("drift", 0), budget.overdrawn)

    def _end_of(
        self, survey: Survey, t: float, scales: list[float], young: Array | None = None, coarse: Array | None = None
    ) -> StepEnd:
        state = State(survey.system, t, survey.step.states[-1].copy())
        fields = [state.field(name) for name in survey.system.equations.tables]
        return StepEnd(state, fields, survey.step.dt, survey.step.rates[-1], scales, survey.sources, young, coarse)

    def _watch_noise(self, start: State, sizes: list[float], dt: float) -> None:
        """Repeated failures may mean that a component is only the rounding noise of the others."""
        is_due = self.watchdog.attempts - self._noise_found > _NOISE_REFRESH
        if (
            len(sizes) > 1
            and is_due
            and (self._steps.failures + self._repeats >= 2 or 0 < min(sizes) < 1e-9 * max(sizes))
        ):
            self.scales.find_noise(self.starter.problem, start, sizes, 100 * dt)
            self._noise_found = self.watchdog.attempts

    def _check_thresholds(
        self, accepted: Accepted, start: State, before: list[float], after: list[float], t: float
    ) -> None:
        """End with a step to where the first component reaches its threshold, if one does."""
        accepted.peaks = [field.peak()[0] for field in accepted.fields]
        sizes = [*accepted.peaks, *after[len(accepted.peaks) :]]
        k = self.thresholds.first_reached(self.starter.problem, accepted.end, sizes, self.watchdog.goal)
        if k is None:
            return
        name, system, level = start.system.equations.components[k], start.system, self.thresholds.levels[k]
        self._steps.repeat(step := accepted.step)
        shorter = self._solve(start, before, t, step.dt * _crossing(system, step, name, level)) or step
        survey = self._judge.survey(system, self.starter.problem, shorter)
        end = self._end_of(survey, t + shorter.dt, after)
        peaks = [field.peak()[0] for field in end.fields]
        self.recorder.record(Accepted(shorter, end.state, end.fields, survey.readings, accepted.review, peaks=peaks))
        self.starter.moved_to(end.state)
        place = end.fields[k].peak()[1] if k < len(peaks) else None
        raise Ended("threshold", end.state.t, name=name, threshold=level, place=place)

    def _accept(self, accepted: Accepted) -> None:
        (end, before, after), state, starter = self._pending, accepted.end, self.starter
        self.scales.update(state, accepted.step.dt, after)
        self.thresholds.follow(state.t, after)
        vanished = self._vanish(accepted, before, after)
        accepted.jumped, accepted.is_noise = starter.rough is not None, self.scales.components[0].is_noise(after[0])
        if starter.rough is not None:
            for reason in ("impulses", "jumps"):
                self.mesher.pin(reason, np.empty((0, 2)))
        self._guess.accepted(accepted.step, starter.change_of_input)
        starter.moved_to(state)
        self.recorder.record(accepted)
        self.watchdog.add(Trace(starter.problem, state, accepted.step.dt, accepted.step.rates[-1], after))
        if starter.branch:
            starter.branch.accept(vanished)
        self._repeats = 0
        self.mesher.follow(end, accepted.review)

    def _vanish(self, accepted: Accepted, before: list[float], after: list[float]) -> bool:
        """Set to zero what has become too small to follow, unless an input drives it. True if u was."""
        state, totals, vanished = accepted.end, self.recorder.totals, False
        layout, equations = state.system.layout, state.system.equations
        for k, (name, scale) in enumerate(zip(equations.components, self.scales.components, strict=True)):
            if scale.floored and not totals.floored:
                totals.floored = (*scale.floored, name)
            if not (0 < after[k] <= before[k] and scale.is_zero(after[k])):
                continue
            if state.system.dynamics.gap is None and accepted.readings[:, 1].any():
                continue
            state.y[layout.slices[name]] = 0.0
            if k < len(accepted.fields):
                accepted.fields[k].u[:], accepted.peaks[k] = 0.0, 0.0
            if len(after) == 1:
                state.y[:] = 0.0
            self._steps.restart(accepted.step.dt, False)
            totals.vanished, vanished = totals.vanished or (state.t, after[k], name), vanished or k == 0
        return vanished

    def _check_progress(self, dt: float, clock: float) -> None:
        watchdog, branch, t, failures = self.watchdog, self.starter.branch, self.state.t, self._steps.failures
        watchdog.count(self.mesher.system, t, self.recorder.row["v"], self.recorder.row["V"])
        stuck, resolution, ended = watchdog.is_stuck(dt, clock, failures), watchdog.resolution * t, None
        if not stuck and dt >= max(resolution if failures else 0, _QUENCHED * t):
            return
        if key := self._judge.degenerate(stuck):
            raise Ended("degenerate", t, key=key[0], place=key[1])
        if branch and watchdog.trail and (stuck or failures or self._layers is None or clock > _QUENCHED**0.5 * t):
            trail = [trace[:3] for trace in watchdog.trail]
            if how := branch.end(trail, resolution, max(self.settings.tolerance * stuck, 1e-8)):
                ended = Ended("loop_end", t, v=float(self.state.y[-1]) if how == "edge" else None)
            if ended and (floored := self.scales.components[0].floored) and watchdog.trail[-1].sizes[0] < floored[1]:
                raise Ended("lost_in_error", t)
        is_settled = t - self._disturbed_at > _QUENCHED**0.5 * t  # a young layer has rates of any size, and overshoots
        if is_settled and (stuck or dt < 1e-13 * t):
            ended = ended or watchdog.singularity(self.thresholds.levels)
        if is_settled and not (branch and branch.sensitivity < 0):  # at the end of a branch, v has any rate too
            ended = ended or watchdog.quenching()
        if ended or stuck:
            u = self.state.field().u
            raise ended or Ended("stalled", t, dt=dt, least=float(u.min()), most=float(u.max()))


def _crossing(system: System, step: Step, name: str, threshold: float) -> float:
    """The fraction of the step at which a component reaches its threshold."""
    low, high = 0.0, 1.0
    for _ in range(40):
        y = step.at(middle := (low + high) / 2)
        size = (
            system.field(y, name).peak()[0] if name in system.equations.tables else abs(y[system.layout.places[name]])
        )
        low, high = (middle, high) if size < threshold else (low, middle)
    return high
