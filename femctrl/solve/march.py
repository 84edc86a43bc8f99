"""The coupled system in time: attempt a step, judge it, and take it again or record it."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from femctrl import checks
from femctrl.fem.data import Data
from femctrl.fem.field import Field
from femctrl.fem.transfer import project
from femctrl.functions import Array
from femctrl.solve import pace, verdict
from femctrl.solve.branch import Branch
from femctrl.solve.feedback import Feedback
from femctrl.solve.layers import Layers
from femctrl.solve.ledger import Ledger
from femctrl.solve.mesher import Mesher, Review
from femctrl.solve.radau import Radau, Step
from femctrl.solve.tableau import tableau
from femctrl.solve.yardstick import Yardstick

_NEWTON, _NEWTON_IN_SHOCK = 0.01, 0.2  # shares of the tolerance
_REMEMBERED_STOPS = 20  # for which the mesh made for a jump is kept for the next


class March:
    """Advances ``field`` from stop to stop, and raises ``Ended`` where the run cannot go on.

    ``field`` stays on the mesh on which it was computed until a step from it is accepted,
    so that a repeated step projects it, and makes its jump, afresh.
    """

    def __init__(self, mesher: Mesher, ledger: Ledger, field: Field, t: float, sigma: float) -> None:
        self.mesher, self.ledger, self.plant, self.settings = mesher, ledger, mesher.plant, mesher.settings
        self.field, self.t, self.sigma = field, t, sigma
        self.value = float(field.u[self.plant._end])  # at the actuator, when the next step starts
        self.data: Data | None = None  # what ``field`` is, until a step has been taken
        self.branch: Branch | None = None  # of a continuous loop
        self.rough: Array | None = None  # places where a layer is about to start
        self.threshold = self.budget = math.inf
        self.attempts = 0
        self.yardstick = Yardstick(self.plant, self.settings.tolerance)
        self._tableau = tableau(self.settings.stages_for(mesher.tolerance))
        self._pace = pace.Pace(self._tableau, self.settings.step)
        self._radau: Radau | None = None
        self._start: tuple[Field, float] | None = None
        self._inputs: Callable[[Array], Array] | None = None
        self._layers: Layers | None = None
        self._stops_since_jump, self._jump_reach = math.inf, 0.0
        self._trail: deque[verdict.Trace] = deque(maxlen=6)

    def jump(self, v: float) -> None:
        """Set the input from now on."""
        if v != self.value:
            self.value, self._start, self._stops_since_jump = v, None, 0
            if self.rough is None:
                self.rough = self.field.space.nodes[[self.plant._end]]

    def advance(self, target: float, inputs: Callable[[Array], Array] | None = None) -> None:
        """Go to ``target``, with the input held, given by ``inputs`` or set by the law."""
        base, span, self._inputs = self.t, target - self.t, inputs
        reach = 0.0 if inputs is None else abs(inputs(np.linspace(base, target, 5))).max()
        self.yardstick.expect(self.mesher.operator, target, span, reach)
        self._start_layers(span)
        clock = 0.0  # since the last stop: a layer needs steps too short to add to t
        while clock < span:
            dt = self._pace.toward(span - clock)
            self._check_progress(dt, clock)
            if passed := self._attempt(base + clock, dt, clock):
                clock = span if dt >= span - clock else clock + dt
                self._accept(*passed, target if clock >= span else min(base + clock, target))
        self._stops_since_jump += 1

    def _start_layers(self, span: float) -> None:
        self._layers = None
        if self.rough is not None:
            operator = self.mesher.operator
            u = self.field.u.copy() if self.field.space is operator.space else self.field(operator.space.x)
            u[self.plant._end] = self.value
            self._layers, self.rough = Layers.at(self.rough, operator, u, self.t, span), None
            self._jump_reach = 2 * self._layers.width
            self._pace.restart(self._layers.horizon, self._stops_since_jump == 0)

    def _prepare(self) -> tuple[Radau, Field, float]:
        """The state and flux from which the next step starts: on the present mesh, after any jump."""
        operator = self.mesher.operator
        if self._radau is None or self._radau.operator is not operator:
            self._radau = Radau(self._tableau, operator, Feedback(self.branch.law, operator) if self.branch else None)
        if self._start is None or self._start[0].space is not operator.space:
            field = self.data.on(operator.space) if self.data else self.field
            self._start = project(field, operator.space, self.plant._ends(self.value)), self.sigma
            if self.branch and self._radau.feedback:
                self._start = self.branch.meet(self._radau.feedback, *self._start, self.t)
        return self._radau, *self._start

    def _solve(self, t: float, dt: float, floor: float) -> Step | None:
        radau, start, sigma = self._prepare()
        times, guess = t + dt * self._tableau.points, self._pace.guess(start.space, dt)
        guess[:, ~self.plant._end] = 0
        if self.branch is None:
            guess[:, self.plant._end] = 0 if self._inputs is None else self._inputs(times[1:]) - self.value
        share = _NEWTON if radau.operator.viscosity is None else _NEWTON_IN_SHOCK
        accuracy = share * self.mesher.tolerance if self._pace.controlled else 1e-13
        sensitivity = self.branch.sensitivity if self.branch else 0.0
        self.attempts += 1
        step = radau.attempt(start, sigma, sensitivity, times, dt, guess, accuracy, floor)
        if step and self.branch and radau.feedback and not self.branch.allows(radau.feedback, step, t + dt):
            return None
        return step

    def _attempt(self, t: float, dt: float, clock: float) -> tuple[Step, Review] | None:
        mesher, floor = self.mesher, self.yardstick.floor(self.mesher.operator, t + dt)
        if (step := self._solve(t, dt, floor)) is None:
            self.ledger.cut_steps += not self._pace.controlled
            self._pace.diverged(dt)
            return None
        scale, weights = max(step.end_size, 0.1 * step.start_size, floor), None
        if self._layers and clock + dt < self._layers.horizon:
            weights = self._layers.weights(step.end.space, clock + dt)
        viscosity = mesher.operator.viscosity
        ratio = pace.error_ratio(step, self._tableau, mesher.tolerance, scale, weights, viscosity)
        if not ratio <= 1 and self._pace.controlled:
            self._pace.rejected(step, ratio)
            return None
        review = mesher.review(step, t + dt, scale, weights)
        if mesher.mend(step, review, t + dt, self._kept_reach):
            self._pace.repeat(step)
            return None
        if step.end_size > 0.9 * self.threshold and step.end.peak()[0] >= self.threshold:
            self._pace.repeat(step)
            shorter = self._solve(t, dt * verdict.crossing(step, self._tableau, self.threshold), floor) or step
            self._accept(shorter, review, t + shorter.dt)
            raise verdict.blow_up(self.ledger, self.field, self.threshold)
        self._pace.accepted(step, ratio, None if weights is None else clock + dt)
        return step, review

    @property
    def _kept_reach(self) -> float:
        return self._jump_reach if self._stops_since_jump <= _REMEMBERED_STOPS else 0.0

    def _accept(self, step: Step, review: Review, t: float) -> None:
        start, before, u = step.start.u, self.field.u, step.end.u
        jumped, size = bool(start[0] != before[0] or start[-1] != before[-1]), step.end_size
        self.yardstick.update(self.mesher.operator, step, size, t)
        vanished = 0 < size <= step.start_size and self.yardstick.is_zero(size)
        if vanished := vanished and bool(self.branch or not step.inputs.any()):
            u[:] = 0.0
            self._pace.restart(step.dt, False)
            self.ledger.vanished = self.ledger.vanished or (t, size)
        self.data = None
        self.field, self.t, self.sigma = step.end, t, 0.0 if vanished else float(step.fluxes[-1])
        self.value, self._start = float(u[self.plant._end]), (self.field, self.sigma)
        self.ledger.record(
            step, review, self.mesher.operator, self._tableau.b, t, jumped, self.yardstick.is_noise(size)
        )
        self.ledger.floored = self.ledger.floored or self.yardstick.floored
        self._trail.append(
            verdict.Trace(t, step.dt, step.end, self.sigma, self._radau.feedback if self._radau else None)
        )
        if self.branch:
            self.branch.accept(vanished)
        self.mesher.follow(step, review, t, self._kept_reach)
        if (stages := self.settings.stages_for(self.mesher.tolerance)) != self._tableau.stages:
            self._tableau, self._radau = tableau(stages), None
            self._pace.change_to(self._tableau)

    def _check_progress(self, dt: float, clock: float) -> None:
        if self.attempts >= self.budget:
            raise verdict.out_of_steps(self.ledger, self.attempts)
        space = self.mesher.operator.space
        if space.elements > checks.MAX_ELEMENTS or space.dofs - 1 > checks.MAX_UNKNOWNS:
            raise verdict.out_of_elements(self.t)
        stuck = dt < max(1e-15 * clock, 1e-280) or self._pace.failures > 60
        resolution = min(max(self.settings.tolerance, 1e-9), 1e-5) * self.t
        ended = None
        if self.branch and self._trail and (stuck or (self._pace.failures and dt < resolution)):
            ended = self.branch.end(self._trail, resolution, max(self.settings.tolerance * stuck, 1e-8))
            if ended and self.yardstick.floored and abs(self.field.u).max() < self.yardstick.floored[1]:
                raise verdict.lost_in_error(self.t)
        if stuck or dt < 1e-13 * self.t:
            ended = ended or verdict.runaway(self._trail, self.ledger, self.threshold)
        if ended or stuck:
            raise ended or verdict.stalled(self.t, dt, self.field, self.branch is not None)
