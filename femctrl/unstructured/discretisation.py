"""The sparse system on an adaptive mesh, behind the seams of the time loop."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from femctrl.accuracy.account import ErrorAccount
from femctrl.base.arrays import Array
from femctrl.fem.state import State
from femctrl.line.stalls import Positivity, branch_ending
from femctrl.loop.endings import Diagnosis
from femctrl.loop.readings import Accepted, inputs_in
from femctrl.loop.record import Frame
from femctrl.loop.seams import Repeat, Shorten, Timing
from femctrl.loop.settings import Settings
from femctrl.mesh.indicator import Indicator
from femctrl.mesh.space import MeshSpace
from femctrl.mesh.system import MeshSystem
from femctrl.start.instant import euler_steps
from femctrl.timestep.control import Guide, Transient
from femctrl.timestep.integrator import StageProblem
from femctrl.timestep.radau import Step
from femctrl.timestep.tableau import Tableau, tableau
from femctrl.unstructured.judge import MeshAttempt, MeshJudge
from femctrl.unstructured.layers import Layers, is_damped
from femctrl.unstructured.refiner import Refiner, corner_weights, unresolved
from femctrl.unstructured.starter import MeshStarter

_LOOK_AHEAD = 6  # steps of backward Euler, after which a jump is as smooth as the elements can tell
_SETTLED = 1e-5  # of t; a layer that is younger has rates of any size


class MeshDiscretisation:
    """``rough`` has the places (rows) where the data were not resolved.

    The state stays on the mesh on which it was computed until a step from it is accepted.
    """

    def __init__(
        self,
        starter: MeshStarter,
        system: MeshSystem,
        refiner: Refiner,
        settings: Settings,
        judge: MeshJudge,
        rough: Array,
    ) -> None:
        self._starter, self._refiner, self._judge = starter, refiner, judge
        self._settings, self._rough = settings, rough
        equations = system.equations
        self._account = ErrorAccount(equations, settings.tolerance, settings.absolute_tolerances(equations.components))
        self._positivity = Positivity()
        self._layers: Layers | None = None
        self._may_leap, self._jumped_at, self._goal = False, 0.0, 0.0
        self._sizes: list[float] = []  # of the components, at the start of the attempt
        self._guide_system = system  # that of the last step that was solved
        self._cautions: dict[str, Any] = {}
        self.changes = 0
        self._use(system)

    def _use(self, system: MeshSystem) -> None:
        self.system, self._indicator, self._weights = system, Indicator(system), corner_weights(system.space.tree)

    def _change_to(self, space: MeshSpace | None) -> None:
        if space and space is not self.system.space:
            self._use(MeshSystem(self.system.equations, space))
            self.changes += 1

    @property
    def t(self) -> float:
        return self._starter.state.t

    @property
    def cautions(self) -> dict[str, Any]:
        """What the run's notes must say, by kind."""
        return self._cautions | self._account.doubts | self._account.scales.floored()

    def expect(self, goal: float, is_forced: bool) -> None:
        """Set the time to reach, and whether the equations change with time on the way."""
        self._goal, self._judge.is_forced = goal, is_forced
        self._account.expect(goal, is_forced)

    def pin(self, boxes: Array) -> None:
        """Keep the cells small on these boxes, and on no others."""
        self._refiner.pins = boxes
        space = self._refiner.pinned(self.system.space)
        if space is None:
            self._cautions.setdefault("unseen", float(boxes[0, 0].mean()))
        self._change_to(space)

    def restart(self, horizon: float, earliest: float) -> Transient | None:
        starter, self._layers = self._starter, None
        starter.begin_window(earliest)
        if not starter.is_disturbed:
            return None
        space, placed = self.system.space, starter.placed(self.system)
        places = np.concatenate(
            [
                space.positions(space.polynomials.nodes, space.tree.boundary[0]).reshape(-1, space.shape.dimension),
                self._rough,
            ]
        )
        layers = Layers.at(places, placed, horizon)
        self._layers = layers if self._fit_to(layers) else None  # without a look ahead, nothing is discounted
        if starter.is_jump:
            self._account.forget_carried()
        self._may_leap, self._jumped_at = self.system.equations.allows_leaps and is_damped(placed), self.t
        return Transient(layers.horizon, True, self._may_leap, bool(self.system.equations.relays))

    def _fit_to(self, layers: Layers) -> bool:
        """Refine the mesh until it resolves the layers at their horizon. Returns whether they could be foreseen."""
        dt, scales = layers.horizon / _LOOK_AHEAD, self._account.scales
        while self._settings.adapt:
            system = self.system
            start = self._starter.start(system) if self._starter.branch else self._starter.placed(system)
            found = euler_steps(self._starter.problem(system), start, dt, _LOOK_AHEAD, self._settings.tolerance)
            if found is None:
                return False
            before, end = found
            sizes = scales.scales(scales.sizes(system.layout, start.y), scales.sizes(system.layout, end.y))
            ratios = self._errors(end, (end.y - before.y) / dt, sizes) * self._weights / self._allowed
            if (finer := self._refiner.finer(system.space, ratios * layers.covers(system.space))) is None:
                break
            self._change_to(finer)
        return True

    @property
    def _allowed(self) -> float:
        """The relative error in space."""
        return self._settings.tolerance * self._account.budget.in_space

    def _errors(self, state: State, rate: Array, scales: Sequence[float]) -> Array:
        """Each cell's, relative to the fields' scales."""
        errors = self._indicator.of_step(state.t, state.y, rate, max(self._goal, state.t))
        return np.nan_to_num(errors / np.array(scales[: len(errors)])[:, None], posinf=0).max(axis=0)

    def reach_stop(self) -> None:
        self._account.reach_stop(self.t, not self._settings.step)

    def stage_problem(self, timing: Timing, guide: Guide | None) -> StageProblem:
        system, scales, settings = self.system, self._account.scales, self._settings
        start, problem = self._starter.start(system), self._starter.problem(system)
        self._sizes = scales.sizes(system.layout, start.y)
        scales.prepare(problem, start, self._sizes, timing.dt, timing.failures)
        method = tableau(settings.stages or (5 if settings.tolerance < 1e-6 and not settings.step else 3))
        share = self._account.budget.newton_share * self._account.budget.share
        accuracy = max(share * settings.tolerance, 1e-13) if timing.is_controlled else 1e-12
        guess, norm = self._guess(method, timing.dt, guide), scales.newton_norm(system.layout, self._sizes)
        return StageProblem(
            problem, start.y, method, guess, norm, accuracy, self._judge.kinks.are_possible and timing.is_controlled
        )

    def _guess(self, method: Tableau, dt: float, guide: Guide | None) -> Array:
        increments = guide and guide.increments(method, dt)
        if increments is None:
            return np.zeros((method.stages, self.system.layout.size))
        is_same = self._guide_system is self.system
        return increments if is_same else self.system.carried_from(self._guide_system, increments)

    def examine(self, step: Step, timing: Timing) -> MeshAttempt:
        """Read off a step what its reviews need. The mesh is looked at only if the step passes in time."""
        system, layers, account = self.system, self._layers, self._account
        self._guide_system = system
        attempt = self._judge.attempt(step, timing, self._starter.problem(system), system, self._sizes, account)
        if self._starter.branch and not self._starter.branch.allows(attempt.problem, attempt.end):
            return attempt
        is_young = layers is not None and timing.age + step.dt < layers.horizon * (1 - 1e-9)
        attempt = self._judge.in_time(attempt, account, is_young, layers.horizon if layers and self._may_leap else 0.0)
        if not (attempt.error.ratio <= 1 or (attempt.error.ratio < math.inf and not timing.is_controlled)):
            return attempt
        errors = self._errors(attempt.end, step.rates[-1], attempt.scales)
        errors = errors * ~layers.covers(system.space) if layers and is_young else errors
        finer = self._refiner.finer(system.space, errors * self._weights / self._allowed)
        least = () if finer else self._judge.least_coefficients(attempt)
        self._positivity.follow(least)
        return attempt._replace(errors=errors, finer=finer, least_coefficients=least)

    def retry(self, attempt: MeshAttempt, decision: Shorten | Repeat) -> None:
        if isinstance(decision, Repeat):
            self._change_to(decision.change)
        elif (decision.fraction or decision.error) and not attempt.is_young:
            self._judge.kinks.rejected(attempt.step)

    def cut_short(self, attempt: MeshAttempt, fraction: float) -> MeshAttempt:
        step = attempt.step.until(fraction)
        cut = self._judge.attempt(step, attempt.timing, attempt.problem, self.system, self._sizes, self._account)
        return attempt._replace(step=step, end=cut.end, readings=cut.readings, sizes=cut.sizes, uncut=attempt.step)

    def accept(self, attempt: MeshAttempt, t: float) -> Accepted:
        assert attempt.errors is not None
        system, state, tolerance = self.system, attempt.end._replace(t=t), self._settings.tolerance
        weighted = attempt.errors * self._weights
        self._book(attempt, state, max(attempt.error.ratio, weighted.max() / self._allowed))
        zeroed, fields = self._zero_what_vanishes(attempt, state), state.fields()
        accepted = Accepted(
            step=attempt.step,
            problem=attempt.problem,
            end=state,
            frame=Frame(t, fields, attempt.errors, None),
            readings=attempt.readings,
            sizes=attempt.sizes,
            peaks=[field.peak()[0] for field in fields.values()],
            unknowns=system.space.dofs * system.layout.count,
            unresolved=unresolved(system.space, weighted / tolerance, tolerance),
            follows_jump=self._starter.is_disturbed,
            is_noise=self._account.scales.components[0].is_noise(attempt.sizes[0]),
            dissipated=attempt.dissipated if attempt.is_leap else 0.0,
            is_provisional=attempt.is_leap and attempt.is_young,
            is_in_layer=attempt.is_young,
            restarts=zeroed,
        )
        self._note_corners(attempt.errors)
        self._starter.moved_to(state, zeroed)
        self._rough = self._rough[:0]
        if not attempt.is_young:
            self._change_to(self._refiner.coarser(system.space, weighted / self._allowed))
        return accepted

    def _note_corners(self, errors: Array) -> None:
        """Say where an error beside a corner exceeds the tolerance, since it was not counted in full."""
        missed = errors * (self._weights < 1)
        if missed.max() > max(self._settings.tolerance, self._cautions.get("corner", (0,))[0]):
            tree, is_missed = self.system.space.tree, missed > self._settings.tolerance
            place = ", ".join(f"{x:.3g}" for x in tree.nodes[missed.argmax()].mean(axis=0).round(4) + 0.0)
            reach = (tree.sizes / self._weights)[is_missed].max()
            self._cautions["corner"] = float(missed.max()), place, float(reach)

    def _book(self, attempt: MeshAttempt, state: State, used: float) -> None:
        """Enter a step in the account of error. ``used`` is its error, over what it was allowed."""
        account, dt = self._account, attempt.step.dt
        account.carry(attempt.uncut or attempt.step, state, attempt.scales, used)
        if attempt.timing.is_controlled and not attempt.is_young:
            account.spend(state, dt, used, self._sizes[0], attempt.sizes[0])
        account.scales.update(state, dt, attempt.sizes)

    def _zero_what_vanishes(self, attempt: MeshAttempt, state: State) -> bool:
        """Set to zero what has become too small to follow, unless an input drives it. Returns whether any has."""
        system = state.system
        if not system.is_closed and inputs_in(attempt.readings, system.equations).any():
            return False
        vanished = self._account.scales.vanished(self._sizes, attempt.sizes)
        for name, size in vanished.items():
            is_whole_state = len(self._sizes) == 1 and not system.equations.relays
            state.y[slice(None) if is_whole_state else system.layout.slices[name]] = 0
            self._cautions.setdefault("vanished", (state.t, size, name))
        return bool(vanished)

    def diagnose(self, trail: Sequence[Accepted], timing: Timing, is_stuck: bool, resolution: float) -> Diagnosis:
        """What is known of why the steps are so short."""
        branch, is_settled = self._starter.branch, self.t - self._jumped_at > _SETTLED * self.t
        ending = self._positivity.ending(self.t, is_stuck)
        if ending is None and branch and trail and (is_stuck or timing.failures or is_settled):
            ending = branch_ending(branch, trail, resolution, max(self._settings.tolerance * is_stuck, 1e-8), 0.0)
        # At the end of a branch, v has any rate too.
        return Diagnosis(ending, is_settled, is_settled and not (branch and branch.sensitivity < 0))
