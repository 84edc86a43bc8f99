"""The banded system on an adaptive line mesh, behind the seams of the time loop."""

import math
from collections.abc import Sequence
from typing import Any

from femctrl.accuracy.account import ErrorAccount
from femctrl.accuracy.judge import StepJudge, Survey
from femctrl.accuracy.kinks import Kinks
from femctrl.adapt.data import JUMP
from femctrl.adapt.estimate import StepEnd
from femctrl.adapt.mesher import MeshAdapter
from femctrl.adapt.peaks import Passage
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.kernels import largest
from femctrl.expressions.tree import Node
from femctrl.fem.state import State
from femctrl.line.attempt import InSpace, LineAttempt
from femctrl.line.characteristics import turned_by_jump
from femctrl.line.guess import StageGuess
from femctrl.line.jumps import Disturbance, Jumps
from femctrl.line.stalls import Positivity, branch_ending
from femctrl.loop.endings import Diagnosis, Ended
from femctrl.loop.readings import Accepted, inputs_in
from femctrl.loop.record import Frame
from femctrl.loop.seams import Repeat, Shorten, Timing
from femctrl.loop.settings import Settings
from femctrl.model.scope import SIDES
from femctrl.start.starter import Starter
from femctrl.timestep.control import DAMPING, Guide, StepError, Transient
from femctrl.timestep.integrator import StageProblem
from femctrl.timestep.radau import Step
from femctrl.timestep.tableau import tableau

_NEWTON_IN_SHOCK = 0.2  # share of the tolerance that Newton's method may leave
_SHORTEST_PEAK = 1e-12  # of the run; what passes over a peak in less has jumped over it
_ON_PEAK, _NEWTON_ON_PEAK = 0.03, 1e-4  # of the usual shares: a narrow peak magnifies the errors of what sweeps it
_SETTLED = 1e-5  # of t; a layer that is younger has rates of any size, and overshoots its jump
_UNDERSHOOT = 5.0  # times a field's error, by which it may pass the value at which a coefficient vanishes
_GROWTH_AT_FRONT = 1.3  # of the step; Newton's method limits it there, and gives no warning
_FAILED = StepError(math.inf)


class LineDiscretisation:
    """``readings`` are the scalars that are read off every step.

    The state stays on the mesh on which it was computed until a step from it is accepted, so that a repeated step
    transfers it, and makes its jump, afresh.
    """

    def __init__(self, starter: Starter, mesher: MeshAdapter, settings: Settings, readings: Sequence[Node]) -> None:
        self._starter, self._mesher, self._settings = starter, mesher, settings
        equations, tolerance = mesher.equations, settings.tolerance
        self._account = ErrorAccount(equations, tolerance, settings.absolute_tolerances(equations.components))
        function_values = len(equations.inputs) if starter.function else 0
        modes = [relay.mode for relay in equations.relays]
        self._kinks = Kinks(equations.coefficients().values(), function_values, modes)
        self._judge = StepJudge(equations, tuple(readings), self._kinks)
        self._jumps, self._guess, self._positivity = (
            Jumps(equations, tolerance),
            StageGuess(mesher.system),
            Positivity(),
        )
        self._last: Accepted | None = None
        self._sizes: list[float] = []  # of the components, at the start of the attempt
        self._repeats, self._is_on_peak = 0, False
        self._undershoot = 0.0  # the largest relative error at a front so far
        self._cautions: dict[str, Any] = {}

    @property
    def t(self) -> float:
        return self._starter.state.t

    @property
    def cautions(self) -> dict[str, Any]:
        """What the run's notes must say, by kind."""
        fronts, cautions = self._mesher.fronts, dict(self._cautions)
        if fronts.since is not None:
            cautions["mean"] = fronts.since
        if fronts.worst > 2 * self._settings.tolerance:
            cautions["mean_floor"] = fronts.worst
        return cautions | self._account.doubts | self._account.scales.floored()

    @property
    def _is_in_mean(self) -> bool:
        return self._mesher.fronts.since is not None

    def expect(self, goal: float, is_forced: bool) -> None:
        """Set the time to reach, and whether the equations change with time on the way."""
        self._account.expect(goal, is_forced)
        self._judge.expect(is_forced)
        self._mesher.expect(goal)

    def restart(self, horizon: float, earliest: float) -> Transient | None:
        starter, mesher, jumps, tolerance = self._starter, self._mesher, self._jumps, self._settings.tolerance
        starter.begin_window(earliest)
        jumps.pass_stop()
        if mesher.equations.has_waves:
            start = starter.start(mesher.system)
            self._account.scales.foresee(starter.problem, start, mesher.duration)
        if starter.rough is None:
            return None
        start = starter.start(mesher.system)
        if torn := starter.torn_end(start, max(tolerance, JUMP)):
            raise Ended("torn", self.t, name=torn[0], end=SIDES[torn[1]])
        if ended := turned_by_jump(start, self.t):
            raise ended
        mesher.pin("impulses", starter.impulses(start, tolerance))
        moved = starter.moved_ends(start, tolerance)
        transient = jumps.start(start, Disturbance(starter.rough, starter.is_jump, moved), horizon)
        if transient.is_unfamiliar:
            mesher.pin("jumps", jumps.dispersive_pieces(moved))
        if starter.is_jump:
            self._account.forget_carried()
        return transient

    def reach_stop(self) -> None:
        self._account.reach_stop(self.t, not self._settings.step)

    def stage_problem(self, timing: Timing, guide: Guide | None) -> StageProblem:
        starter, mesher, scales = self._starter, self._mesher, self._account.scales
        system, last = mesher.system, self._last
        space, is_in_shock = system.space, system.viscosity is not None
        if space.elements > checks.MAX_ELEMENTS or (space.dofs - 1) * system.layout.count > checks.MAX_UNKNOWNS:
            raise Ended("out_of_elements", self.t)
        start = starter.start(system)
        is_known = last is not None and last.end is start and not last.restarts
        self._sizes = last.sizes if last and is_known else scales.sizes(system.layout, start.y)
        scales.prepare(starter.problem, start, self._sizes, timing.dt, timing.failures + self._repeats)

        is_at_edge = self._is_in_mean and (is_in_shock or not system.equations.has_waves)
        method = tableau(self._settings.stages_for(mesher.tolerance, is_in_shock, is_at_edge))
        share = _NEWTON_IN_SHOCK if is_in_shock else self._account.budget.newton_share
        share *= _NEWTON_ON_PEAK if self._is_on_peak and not self._is_in_mean else 1
        accuracy = max(share * mesher.tolerance, 1e-14) if timing.is_controlled else 1e-13
        guess = self._guess(system, method, timing.dt, guide, starter.change_of_inputs)
        norm = scales.newton_norm(system.layout, self._sizes)
        may_have_kinks = self._kinks.are_possible and timing.is_controlled
        return StageProblem(starter.problem, start.y, method, guess, norm, accuracy, may_have_kinks)

    def examine(self, step: Step, timing: Timing) -> LineAttempt:
        """Read off a step what its reviews need. What is costly is left out once the step is sure to fail."""
        system, problem, branch = self._mesher.system, self._starter.problem, self._starter.branch
        before, after = self._sizes, self._account.scales.sizes(system.layout, step.states[-1])
        survey = self._judge.survey(system, problem, step)
        known = step, timing, problem, survey, before, after
        if branch and not branch.allows(problem, State(system, step.times[-1], step.states[-1])):
            return LineAttempt(*known, False, Passage(), False, False, _FAILED)
        self._guess.solved_on(system)

        layer = self._jumps.weights(system.space, timing.age + step.dt)
        passage = self._judge.passage(survey, layer, self._settings.tolerance)
        skips = passage.is_skipped and step.dt > _SHORTEST_PEAK * self._mesher.duration
        enters = passage.is_on and not self._is_on_peak
        if timing.is_controlled:
            self._is_on_peak = passage.is_on
            if skips or enters:
                return LineAttempt(*known, True, passage, skips, enters, _FAILED)

        scales = self._account.scales.scales(before, after)
        error, layer, is_leap = self._error_in_time(survey, timing, scales, layer, after[0], passage.is_on)
        in_space = None
        least: tuple[tuple[str, float, float], ...] = ()
        if error.ratio <= 1 or (error.ratio < math.inf and not timing.is_controlled):
            in_space = self._error_in_space(_step_end(survey, timing.t + step.dt, scales, layer, passage.coarse))
            self._undershoot = max(self._undershoot, largest(in_space.error.error) * self._is_in_mean)
            doubt = _UNDERSHOOT * max(self._undershoot, self._settings.tolerance)
            least = self._judge.least_coefficients(survey, layer, [doubt * scale for scale in scales])
            if in_space.change is None:
                self._positivity.follow(least)
        return LineAttempt(*known, True, passage, skips, enters, error, layer, is_leap, in_space, least)

    def _error_in_time(
        self, survey: Survey, timing: Timing, scales: list[float], layer: Array | None, size: float, is_on_peak: bool
    ) -> tuple[StepError, Array | None, bool]:
        """The error, the elements' weights for the mesh, and whether the step is a leap.

        After a jump, an error counts only for what is left of it when the layer has spread.
        """
        layers, system, tolerance = self._jumps.layers, survey.system, self._mesher.tolerance
        (_, dt, age, _, is_controlled), judge = timing, self._judge
        weights = self._account.scales.weights(system.layout, scales)
        in_mean = self._mesher.fronts.weights(system.space)
        ratio, left, is_leap = judge.error_ratio(survey, weights, tolerance, layer, in_mean), None, False
        if layers and self._jumps.may_leap and age <= layers.horizon - dt / 2 and system.viscosity is None:
            left = layers.horizon - age
            later_steps = int(left / dt + 1e-6) - 1
            if ratio > DAMPING / 2 and is_controlled and (later_steps > 0 or (not age and not judge.is_driven)):
                fall = self._sizes[0] / max(size, scales[0] / 10)
                surviving = judge.surviving_ratio(survey, weights, tolerance, max(later_steps, 0)) * max(fall, 1)
                ratio, is_leap = min(ratio, surviving), surviving < ratio
            if is_leap and layer is not None:  # the mesh need not hold what later steps will remove
                layer = layers.weights(system.space, age)
        ratio /= _ON_PEAK if is_on_peak and not self._is_in_mean else 1
        error = StepError(ratio, None if layer is None else age + dt, left)
        return error._replace(most_growth=_GROWTH_AT_FRONT) if self._is_in_mean else error, layer, is_leap

    def _error_in_space(self, end: StepEnd) -> InSpace:
        error = self._mesher.error(end)
        change = self._mesher.needed_change(end, error, self._jumps.kept)
        peaks = [] if change else [field.peak()[0] for field in end.fields]
        return InSpace(end, error, change, peaks, self._repeats)

    def retry(self, attempt: LineAttempt, decision: Shorten | Repeat) -> None:
        if isinstance(decision, Repeat):
            if decision.change:
                self._mesher.make(decision.change)
                self._repeats += 1
        elif (decision.fraction or decision.error) and attempt.layer is None:
            self._kinks.rejected(attempt.step)

    def cut_short(self, attempt: LineAttempt, fraction: float) -> LineAttempt:
        assert attempt.in_space is not None
        step, system = attempt.step.until(fraction), attempt.survey.system
        survey = self._judge.survey(system, attempt.problem, step)
        end = _step_end(survey, attempt.timing.t + step.dt, attempt.in_space.end.scales, attempt.layer)
        in_space = attempt.in_space._replace(end=end, peaks=[field.peak()[0] for field in end.fields])
        after = self._account.scales.sizes(system.layout, step.states[-1])
        return attempt._replace(step=step, survey=survey, after=after, in_space=in_space, uncut=attempt.step)

    def accept(self, attempt: LineAttempt, t: float) -> Accepted:
        assert attempt.in_space is not None
        starter, mesher, step, (end, error, _, peaks, _) = self._starter, self._mesher, attempt.step, attempt.in_space
        state, system, follows_jump = (
            State(end.state.system, t, end.state.y),
            end.state.system,
            starter.rough is not None,
        )
        self._book(attempt, state, max(attempt.error.ratio, error.worst), end.scales)
        zeroed = self._zero_what_vanishes(attempt, state, end, peaks)
        viscosity = None if system.viscosity is None else system.viscosity.max(axis=0)
        self._last = accepted = Accepted(
            step=step,
            problem=attempt.problem,
            end=state,
            frame=Frame(t, dict(zip(system.equations.tables, end.fields, strict=True)), error.error, viscosity),
            readings=attempt.survey.readings,
            sizes=attempt.after,
            peaks=peaks,
            unknowns=system.space.dofs * system.layout.count,
            unresolved=None if self._is_in_mean else error.unresolved(system.space.nodes, viscosity),
            follows_jump=follows_jump,
            is_noise=self._account.scales.components[0].is_noise(attempt.after[0]),
            dissipated=self._judge.dissipated(attempt.survey) if attempt.is_leap else 0.0,
            is_provisional=attempt.is_leap and attempt.layer is not None,
            is_in_layer=attempt.layer is not None,
            restarts=bool(zeroed),
        )
        if follows_jump:
            mesher.unpin("impulses", "jumps")
        self._guess.accepted(step, starter.change_of_inputs)
        starter.moved_to(state, has_vanished="u" in zeroed)
        self._repeats = 0
        mesher.follow(end, error, self._jumps.kept)
        return accepted

    def _book(self, attempt: LineAttempt, state: State, used: float, scales: Sequence[float]) -> None:
        """Enter a step in the account of error. ``used`` is its error, over what it was allowed."""
        account, step, is_in_layer = self._account, attempt.step, attempt.layer is not None
        if attempt.passage.doubt:
            self._cautions.setdefault(attempt.passage.doubt, attempt.timing.t)
        account.carry(attempt.uncut or step, state, list(scales), used)
        is_charged = attempt.timing.is_controlled and state.system.viscosity is None and not self._is_in_mean
        if is_charged and (not is_in_layer or account.budget.is_forced):
            account.spend(state, step.dt, 0.0 if is_in_layer else used, attempt.before[0], attempt.after[0])
            self._mesher.allow(account.budget.share, account.budget.in_space)
        account.scales.update(state, step.dt, attempt.after)

    def _zero_what_vanishes(self, attempt: LineAttempt, state: State, end: StepEnd, peaks: list[float]) -> list[str]:
        """Set to zero what has become too small to follow, unless an input drives it. Returns their names."""
        system, names = state.system, state.system.equations.components
        vanished = self._account.scales.vanished(attempt.before, attempt.after)
        if vanished and not system.is_closed and inputs_in(attempt.survey.readings, system.equations).any():
            return []
        for name, size in vanished.items():
            is_whole_state = len(names) == 1 and not system.equations.relays
            state.y[slice(None) if is_whole_state else system.layout.slices[name]] = 0
            if (k := names.index(name)) < len(peaks):
                end.fields[k].u[:], peaks[k] = 0.0, 0.0
            self._cautions.setdefault("vanished", (state.t, size, name))
        return list(vanished)

    def diagnose(self, trail: Sequence[Accepted], timing: Timing, is_stuck: bool, resolution: float) -> Diagnosis:
        """What the line knows of why the steps are so short. An ending is found to ``resolution`` in time."""
        t, branch = self.t, self._starter.branch
        ending = self._positivity.ending(t, is_stuck)
        is_in_layer = self._jumps.layers is not None and timing.age <= _SETTLED * t
        if ending is None and branch and trail and (is_stuck or timing.failures or not is_in_layer):
            floored = self._account.scales.components[0].floored
            accuracy = max(self._settings.tolerance * is_stuck, 1e-8)
            ending = branch_ending(branch, trail, resolution, accuracy, floored[1] if floored else 0.0)
        is_settled = t - self._jumps.started_at > _SETTLED * t
        # At the end of a branch, v has any rate too.
        return Diagnosis(ending, is_settled, is_settled and not (branch and branch.sensitivity < 0))


def _step_end(
    survey: Survey, t: float, scales: Sequence[float], layer: Array | None, coarse: Array | None = None
) -> StepEnd:
    step, system = survey.step, survey.system
    state = State(system, t, step.states[-1].copy())
    fields = [state.field(name) for name in system.equations.tables]
    return StepEnd(state, fields, step.dt, step.rates[-1], scales, survey.sources, layer, coarse)
