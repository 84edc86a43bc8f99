"""Joins the starter, the integrator, the judge and the mesh into one attempt at a step."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from femctrl.base.kernels import largest
from femctrl.base.types import Array
from femctrl.expressions.tree import Node
from femctrl.simulation.accuracy import ErrorAccount
from femctrl.simulation.judge import (
    Accepted,
    Allowance,
    InSpace,
    Kinks,
    LeastValue,
    StepAttempt,
    StepJudge,
    StepReadings,
)
from femctrl.simulation.recorder import inputs_in
from femctrl.simulation.solvability import Branch
from femctrl.simulation.starter import Starter
from femctrl.system.adaptivity import Adaptivity, Cautions, Demands, StepEnd
from femctrl.system.field import Field
from femctrl.system.settings import Settings
from femctrl.system.system import State, System
from femctrl.timestep.control import Guide, Transient
from femctrl.timestep.protocols import Diagnosis, Ended, Repeat, Shorten, Timing
from femctrl.timestep.radau import StageProblem, Step, Tableau, tableau

_COLLAPSED = 1e-3  # of its first value, at which a coefficient explains why the steps have failed
_SETTLED = 1e-5  # of t; a layer that is younger has rates of any size, and overshoots its jump
_UNDERSHOOT = 5.0  # times a field's error, by which it may pass the value at which a coefficient vanishes


class StageGuess:
    """``system`` is the first one. A ``jump`` is the change of each held input just before a step, or empty."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._last: tuple[System, Step, Sequence[float]] | None = None

    def solved_on(self, system: System) -> None:
        """The last step that was solved, and that may guide the next, was on this system."""
        self._system = system

    def accepted(self, step: Step, jump: Sequence[float]) -> None:
        self._last = (self._system, step, jump) if any(jump) else None

    def __call__(self, system: System, method: Tableau, dt: float, guide: Guide | None, jump: Sequence[float]) -> Array:
        """The stages' increments. No polynomial continues across a jump, but a like jump brings a like step."""
        guess = (
            self._repeated(system, method, dt, jump) if guide is None else self._continued(guide, system, method, dt)
        )
        return np.zeros((method.stages, system.layout.size)) if guess is None else guess

    def _repeated(self, system: System, method: Tableau, dt: float, jump: Sequence[float]) -> Array | None:
        if self._last is None or not jump:
            return None
        old, step, earlier = self._last
        is_same = old is system and step.tableau is method and abs(step.dt - dt) < 1e-6 * dt
        return step.increments if is_same and math.dist(earlier, jump) < math.hypot(*jump) / 2 else None

    def _continued(self, guide: Guide, system: System, method: Tableau, dt: float) -> Array | None:
        guess = guide.increments(method, dt)
        main = self._system.layout.slices[system.equations.names.main]
        if guess is None or _runs_away(guess[-1, main], guide.step.increments[:, main], dt / guide.step.dt):
            return None
        return guess if self._system is system else system.interpolate(guess, self._system)


def _runs_away(guess: Array, increments: Array, stretch: float) -> bool:
    """Whether a guess is over twice what the last step's pace would give. Its end mostly settles that."""
    limit = largest(guess) / (2 * stretch)
    return limit > largest(increments[-1]) and limit > largest(increments)


class Positivity:
    """The least values that the diffusions and capacities have had."""

    def __init__(self) -> None:
        self._first: dict[str, float] = {}
        self._latest: tuple[LeastValue, ...] = ()

    def follow(self, coefficients: Iterable[LeastValue]) -> None:
        """Note each one's key, least value and place, in the latest attempt that got so far."""
        self._latest = tuple(coefficients)
        for key, least, _ in self._latest:
            self._first.setdefault(key, least)

    def ending(self, t: float, is_stuck: bool) -> Ended | None:
        """If one has stopped being positive, or has all but vanished where the steps are stuck."""
        for key, least, place in sorted(self._latest, key=lambda each: each.value > 0):
            if least <= 0 or (is_stuck and least < _COLLAPSED * self._first[key]):
                return Ended("degenerate", t, key=key, place=place)
        return None


def branch_ending(
    branch: Branch, trail: Sequence[Accepted], resolution: float, accuracy: float, floor: float
) -> Ended | None:
    """If the continuous loop's equation loses its root within ``resolution`` in time or ``accuracy`` in u.

    Below ``floor`` the state is the solver's error, and its root says nothing of the model.
    """
    how = branch.end([(each.problem, each.end, each.step.dt) for each in trail], resolution, accuracy)
    if not how:
        return None
    last = trail[-1]
    if last.sizes[0] < floor:
        return Ended("lost_in_error", last.end.t)
    return Ended("loop_end", last.end.t, v=last.end.inputs[0] if how == "edge" else None)


class SystemStepper:
    """The time loop's ``Discretisation``. ``readings`` are the scalars that are read off every step."""

    def __init__(self, starter: Starter, adaptivity: Adaptivity, settings: Settings, readings: Sequence[Node]) -> None:
        self._starter = starter
        self._adaptivity = adaptivity
        self._settings = settings
        self._equations = equations = adaptivity.system.equations
        absolute = settings.absolute_tolerances(equations.names.components)
        self._account = ErrorAccount(equations, settings.tolerance, absolute)
        self._kinks = Kinks.of(equations, has_function=starter.function is not None)
        self._judge = StepJudge(equations, readings, self._kinks, adaptivity.watched)
        self._guess = StageGuess(adaptivity.system)
        self._positivity = Positivity()
        self._cautions: Cautions = {}
        self._last: Accepted | None = None
        self._goal = 0.0
        self._disturbed_at = 0.0
        self._is_in_transient = False
        # Of the present attempt
        self._sizes: list[float] = []  # of the components at its start
        self._demands = Demands(settings.tolerance, 3, 1.0)
        self._repeats = 0  # on finer meshes

    @property
    def t(self) -> float:
        return self._starter.state.t

    @property
    def cautions(self) -> Cautions:
        """What the run's notes must say."""
        return self._adaptivity.cautions | self._cautions | self._account.warnings | self._account.scales.floored()

    def expect(self, goal: float, is_forced: bool) -> None:
        """Set the time to reach, and whether the equations change with time on the way."""
        self._goal = goal
        self._account.expect(goal, is_forced)
        self._judge.expect(is_forced)

    def restart(self, horizon: float, earliest: float) -> Transient | None:
        starter = self._starter
        starter.begin_window(earliest)
        if self._equations.has_waves:
            start = starter.start()
            self._account.scales.foresee(starter.problem(start.system), start, self._goal)
        disturbance = starter.disturbance
        transient = self._adaptivity.restart(starter, disturbance, horizon, self._scales_between)
        self._is_in_transient = disturbance is not None
        if disturbance:
            self._disturbed_at = self.t
        if disturbance and disturbance.is_jump:
            self._account.forget_carried()
        return transient

    def _scales_between(self, before: Array, after: Array) -> list[float]:
        return self._account.scales.scales(self._adaptivity.system.layout, before, after)

    def reach_stop(self) -> None:
        """Note that the state is read here."""
        self._account.reach_stop(self.t, not self._settings.step)
        self._adaptivity.reach_stop(self._starter.state)

    def stage_problem(self, timing: Timing, guide: Guide | None) -> StageProblem:
        starter = self._starter
        scales = self._account.scales
        self._demands = demands = self._adaptivity.demands(self.t, self._account.budget.newton_share)
        start = starter.start()
        system = start.system
        problem = starter.problem(system)
        last = self._last
        if last and last.end is start and not last.restarts:
            self._sizes = last.sizes
        else:
            self._sizes = scales.sizes(system.layout, start.y)
        scales.prepare(problem, start, self._sizes, timing.dt, timing.failures + self._repeats)
        method = tableau(demands.stages)
        accuracy = max(demands.newton_share * demands.tolerance, 1e-14) if timing.is_controlled else 1e-13
        guess = self._guess(system, method, timing.dt, guide, starter.change_of_inputs)
        norm = scales.newton_norm(system.layout, self._sizes)
        may_have_kinks = self._kinks.are_possible and timing.is_controlled
        return StageProblem(problem, start.y, method, guess, norm, accuracy, may_have_kinks, demands.stale)

    def examine(self, step: Step, timing: Timing) -> StepAttempt:
        """Read off a step what its reviews need. What is costly is left out once the step is sure to fail."""
        system = self._adaptivity.system
        problem = self._starter.problem(system)
        before = self._sizes
        after = self._account.scales.sizes(system.layout, step.states[-1])
        read = self._judge.read(system, problem, step)
        known = timing, problem, read, before, after
        branch = self._starter.branch
        if branch and not branch.allows(problem, State(system, step.times[-1], step.states[-1])):
            return StepAttempt(*known, stays_on_branch=False)
        self._guess.solved_on(system)
        seen = self._adaptivity.inspect(step, timing, read.watched)
        if seen.objection is not None:
            return StepAttempt(*known, True, seen)
        scales = self._scales_between(step.states[0], step.states[-1])
        weights = self._account.scales.weights(system.layout, scales)
        fall = before[0] / max(after[0], scales[0] / 10)
        allowance = Allowance(self._demands.tolerance, weights, scales[0], max(before[0], after[0]), fall)
        error, relies_on_damping = self._judge.error_in_time(read, timing, seen, allowance)
        if not (error.ratio <= 1 or (error.ratio < math.inf and not timing.is_controlled)):
            return StepAttempt(*known, True, seen, error)
        state = State(system, float(step.times[-1]), step.states[-1].copy())  # which is short of any jump
        end = StepEnd(state, state.fields(), timing, step.rates[-1], scales, seen, relies_on_damping, self._repeats)
        return StepAttempt(*known, True, seen, error, *self._in_space(read, end))

    def _in_space(self, read: StepReadings, end: StepEnd) -> tuple[InSpace, list[LeastValue]]:
        """Return a step's error in space, and its coefficients' least values if the mesh will do."""
        error = self._adaptivity.estimate(end)
        if error.objection is not None:
            return InSpace(end, error, []), []
        undershoot = _UNDERSHOOT * max(error.undershoot, self._settings.tolerance)
        least = self._judge.least_coefficients(read, error.layer, [undershoot * scale for scale in end.scales])
        self._positivity.follow(least)
        return InSpace(end, error, _peaks(end.fields)), least

    def retry(self, attempt: StepAttempt, decision: Shorten | Repeat) -> None:
        if isinstance(decision, Repeat):
            if decision.change:
                self._adaptivity.change(decision.change)
                self._repeats += 1
        elif (decision.fraction or decision.error) and attempt.inspection.layer is None:
            self._kinks.rejected(attempt.step)

    def cut_short(self, attempt: StepAttempt, fraction: float) -> StepAttempt:
        step = attempt.step.until(fraction)
        system = attempt.read.system
        timing = attempt.timing._replace(dt=step.dt)
        state = State(system, timing.t + step.dt, step.states[-1].copy())
        end = attempt.passed.end._replace(state=state, fields=state.fields(), timing=timing, rates=step.rates[-1])
        return attempt._replace(
            read=self._judge.read(system, attempt.problem, step),
            after=self._account.scales.sizes(system.layout, state.y),
            in_space=InSpace(end, attempt.passed.error, _peaks(end.fields)),
            uncut=attempt.step,
        )

    def accept(self, attempt: StepAttempt, t: float) -> Accepted:
        starter = self._starter
        end, error, peaks = attempt.passed
        state = State(end.state.system, t, end.state.y)
        self._book(attempt, state)
        fields = end.fields
        if zeroed := self._vanished(attempt, t):
            state = _with_zeros(state, zeroed)
            fields = state.fields()
            peaks = _peaks(fields)
        end = StepEnd(state, fields, *end[2:])
        frame, unresolved = self._adaptivity.describe(end, error)
        is_in_layer = error.layer is not None
        self._last = Accepted(
            step=attempt.step,
            problem=attempt.problem,
            end=state,
            frame=frame,
            readings=attempt.read.readings,
            sizes=attempt.after,
            peaks=peaks,
            unknowns=state.system.layout.unknowns,
            unresolved=unresolved,
            follows_jump=starter.disturbance is not None,
            is_noise=self._account.scales.components[0].is_noise(attempt.after[0]),
            dissipated=self._judge.dissipated(attempt.read) if end.relies_on_damping else 0.0,
            is_provisional=end.relies_on_damping and is_in_layer,
            is_in_layer=is_in_layer,
            restarts=bool(zeroed),
        )
        self._guess.accepted(attempt.step, starter.change_of_inputs)
        starter.moved_to(state, has_vanished=self._equations.names.main in zeroed)
        self._repeats = 0
        self._adaptivity.follow(end, error)
        return self._last

    def _book(self, attempt: StepAttempt, state: State) -> None:
        """Enter a step in the account of error."""
        account = self._account
        end, error, _ = attempt.passed
        dt = attempt.step.dt
        used = max(attempt.error.ratio, error.used)
        is_in_layer = error.layer is not None
        if attempt.inspection.caution:
            self._cautions.setdefault(attempt.inspection.caution, attempt.timing.t)
        account.carry(attempt.uncut or attempt.step, state, list(end.scales), used)
        is_charged = attempt.timing.is_controlled and self._demands.is_smooth
        if is_charged and (not is_in_layer or account.budget.is_forced):
            account.spend(state, dt, 0.0 if is_in_layer else used, attempt.before[0], attempt.after[0])
            self._adaptivity.allow(account.budget.share, account.budget.in_space)
        account.scales.update(attempt.step.states[0], state, dt, attempt.after)

    def _vanished(self, attempt: StepAttempt, t: float) -> list[str]:
        """Return the components that have become too small to follow, unless an input drives them."""
        vanished = self._account.scales.vanished(attempt.before, attempt.after)
        is_held = not attempt.read.system.is_closed
        if vanished and is_held and inputs_in(attempt.read.readings, self._equations).any():
            return []
        for name, size in vanished.items():
            self._cautions.setdefault("vanished", (t, size, name))
        return list(vanished)

    def diagnose(self, trail: Sequence[Accepted], timing: Timing, is_stuck: bool, resolution: float) -> Diagnosis:
        """Return what is known of why the steps are so short. An ending is found to ``resolution`` in time."""
        t = self.t
        branch = self._starter.branch
        ending = self._positivity.ending(t, is_stuck)
        is_in_layer = self._is_in_transient and timing.age <= _SETTLED * t
        if ending is None and branch and trail and (is_stuck or timing.failures or not is_in_layer):
            floored = self._account.scales.components[0].floored
            accuracy = max(self._settings.tolerance * is_stuck, 1e-8)
            ending = branch_ending(branch, trail, resolution, accuracy, floored[1] if floored else 0.0)
        is_settled = t - self._disturbed_at > _SETTLED * t
        is_near_fold = branch is not None and branch.sensitivity < 0  # there v has any rate too
        return Diagnosis(ending, is_settled, is_settled and not is_near_fold)


def _peaks(fields: Mapping[str, Field]) -> list[float]:
    return [field.peak()[0] for field in fields.values()]


def _with_zeros(state: State, names: Sequence[str]) -> State:
    """Return the state with these components at zero. Where that is all of them, its fluxes and inputs go too."""
    equations = state.system.equations
    y = state.y.copy()
    for name in names:
        y[state.system.layout.slices[name]] = 0
    if len(equations.names.components) == 1 and not equations.relays:
        y[:] = 0
    return state._replace(y=y)
