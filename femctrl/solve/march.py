"""The coupled system in time: attempt a step, judge it, and take it again or record it."""

from collections import deque
from collections.abc import Callable

import numpy as np

from femctrl import checks
from femctrl.control.protocol import Controller
from femctrl.fem.space import Field
from femctrl.fem.transfer import project
from femctrl.functions import Array
from femctrl.solve import pace, scales, solvability, verdict
from femctrl.solve.feedback import Feedback
from femctrl.solve.layers import Layers
from femctrl.solve.ledger import Ledger
from femctrl.solve.mesher import Mesher, Review
from femctrl.solve.radau import Radau, Step
from femctrl.solve.tableau import tableau
from femctrl.solve.verdict import Ended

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
        self.law: Controller | None = None
        self.rough: Array | None = None  # places where a layer is about to start
        self.threshold, self.budget = np.inf, np.inf
        self.attempts = 0
        assert self.settings.stages is not None
        self._tableau = tableau(self.settings.stages)
        self._pace = pace.Pace(self._tableau, self.settings.step)
        self._radau = Radau(self._tableau, mesher.operator, None)
        self._start: Field | None = None
        self._start_sigma, self._sensitivity = sigma, 0.0
        self._layers: Layers | None = None
        self._stops_since_jump, self._first_fraction = np.inf, 1e-3
        self._noise = scales.noise_level(self.plant) / self.settings.tolerance
        self._extinction = scales.has_extinction(self.plant)
        self._trail: deque[verdict.Trace] = deque(maxlen=6)

    def jump(self, v: float) -> None:
        """Set the input from now on."""
        if v != self.value:
            self.value, self._start, self._stops_since_jump = v, None, 0
            if self.rough is None:
                self.rough = self.field.space.nodes[[self.plant._end]]

    def advance(self, target: float, inputs: Callable[[Array], Array] | None = None) -> None:
        """Go to ``target``, with the input held, given by ``inputs`` or set by ``law``."""
        base, span = self.t, target - self.t
        floor = max(self._noise, scales.forced_size(self.mesher.operator, target, span), scales.UNDERFLOW)
        if inputs is not None:
            floor = max(floor, 0.01 * abs(inputs(np.linspace(base, target, 5))).max())
        self._begin(span)
        clock = 0.0  # since the last stop: a layer needs steps too short to add to t
        while clock < span:
            dt = self._pace.toward(span - clock)
            self._check_progress(dt, clock)
            step, review = self._attempt(base, clock, dt, span, inputs, floor)
            if step is None or review is None:
                continue
            clock = span if step.dt >= span - clock else clock + step.dt
            self._accept(step, review, target if clock >= span else min(base + clock, target))
        self._stops_since_jump += 1

    def _begin(self, span: float) -> None:
        if self.rough is None:
            if self._layers and self._layers.horizon > 0:
                self._layers = Layers(self._layers.places, -self._layers.horizon, self._layers.diffusion)
            return
        operator = self.mesher.operator
        u = self.field.u if self.field.space is operator.space else self.field(operator.space.x)
        u = u.copy()
        u[self.plant._end] = self.value
        self._layers, self.rough = Layers.at(self.rough, operator, u, self.t, span), None
        self._pace.restart(
            self._layers.horizon * (self._first_fraction if self._stops_since_jump == 0 else 0.3)
        )

    def _prepare(self) -> Field:
        """The state from which the next step starts: on the present mesh, after any jump."""
        operator = self.mesher.operator
        if self._radau.operator is not operator or (self.law is None) != (self._radau.feedback is None):
            self._radau = Radau(
                self._tableau, operator, None if self.law is None else Feedback(self.law, operator)
            )
        if self._start is None or self._start.space is not operator.space:
            ends = np.zeros(2)
            ends[self.plant._end] = self.value
            self._start, self._start_sigma = project(self.field, operator.space, ends), self.sigma
            if self._radau.feedback and (self._start is not self.field or not self._trail):
                self._meet_law(self._radau.feedback, self._start)
        return self._start

    def _meet_law(self, feedback: Feedback, start: Field) -> None:
        """Make a projected state satisfy the law again, on the branch that the loop was on."""
        if solvability.ignores_flux(feedback, start, self.t):
            ends = np.zeros(2)
            ends[self.plant._end] = solvability.consistent_input(feedback, start, self.t) or self.value
            self._start = project(start, start.space, ends)
        elif (
            sigma := solvability.nearest_flux(feedback, start, self.t, self.sigma, self._sensitivity)
        ) is not None:
            self._start_sigma, self._sensitivity = sigma, feedback.sensitivity(start.u, sigma, self.t)

    def _solve(
        self, t: float, dt: float, inputs: Callable[[Array], Array] | None, floor: float
    ) -> Step | None:
        start = self._prepare()
        times, guess = t + dt * self._tableau.points, self._pace.guess(start.space, dt)
        guess[:, 0 if self.plant._end else -1] = 0
        if self.law is None:
            guess[:, self.plant._end] = 0 if inputs is None else inputs(times[1:]) - self.value
        accuracy = 1e-13 if self.settings.step else NEWTON * self.mesher.tolerance
        self.attempts += 1
        return self._radau.attempt(
            start, self._start_sigma, self._sensitivity, times, dt, guess, accuracy, floor
        )

    def _attempt(
        self,
        base: float,
        clock: float,
        dt: float,
        span: float,
        inputs: Callable[[Array], Array] | None,
        floor: float,
    ) -> tuple[Step | None, Review | None]:
        t = base + clock
        step = self._solve(t, dt, inputs, floor)
        if step is None or self._leaves_branch(step, t + dt):
            self._pace.diverged(dt)
            self.ledger.cut_steps += bool(self.settings.step)
            return None, None
        scale = max(abs(step.end.u).max(), 0.1 * abs(step.start.u).max(), floor)
        if self._extinction:
            scale = max(scale, EXTINCT * self.ledger.largest)
        young = self._layers is not None and clock + dt < self._layers.horizon
        weights = self._layers.weights(step.end.space, clock + dt) if self._layers and young else None
        viscosity = self.mesher.operator.viscosity
        ratio = pace.error_ratio(step, self._tableau, self.mesher.tolerance, scale, weights, viscosity)
        if not ratio <= 1 and not self.settings.step:
            self._pace.rejected(step, ratio)
            return None, None
        review = self.mesher.review(step, t + dt, scale, weights)
        if self.mesher.mend(step, review, t + dt, self._kept()):
            self._pace.repeat(step)
            return None, None
        if clock == 0 and self._layers and self._stops_since_jump == 0:
            self._first_fraction = (
                dt / self._layers.horizon * min(max(0.8 * max(ratio, 1e-9) ** -0.25, 0.5), 3)
            )
        self._pace.accepted(step, ratio, clock + dt if young else None)
        if abs(step.end.u).max() > 0.9 * self.threshold and step.end.peak()[0] >= self.threshold:
            self._pace.repeat(step)
            dt *= verdict.crossing(step, self._tableau, self.threshold)
            self._accept(self._solve(t, dt, inputs, floor) or step, review, t + dt)
            raise verdict.blow_up(self.ledger, self.field, self.threshold)
        return step, review

    def _leaves_branch(self, step: Step, t: float) -> bool:
        feedback = self._radau.feedback
        if feedback is None:
            return False
        self._end_sensitivity = feedback.sensitivity(step.end.u, step.fluxes[-1], t)
        self._flipped = self._end_sensitivity * self._sensitivity < 0
        return self._flipped

    def _kept(self) -> Array:
        space = self.mesher.operator.space
        if self._layers is None or self._stops_since_jump > _REMEMBERED_STOPS:
            return np.zeros(space.elements, dtype=bool)
        reach = 2 * np.sqrt(self.plant.diffusion * abs(self._layers.horizon))
        return (
            abs(space.nodes[:-1] + space.sizes / 2 - space.nodes[self.plant._end]) < reach + space.sizes / 2
        )

    def _accept(self, step: Step, review: Review, t: float) -> None:
        jumped = bool((step.start.u[[0, -1]] != self.field.u[[0, -1]]).any())
        self.field = self._start = step.end
        self.t, self.sigma = t, float(step.fluxes[-1])
        if self.law is None and not step.increments[:, self.plant._end].any():
            step.end.u[self.plant._end] = self.value
        self.value, self._start_sigma = float(step.end.u[self.plant._end]), self.sigma
        size = abs(step.end.u).max()
        if (
            0
            < size
            < max(
                scales.UNDERFLOW, self._extinction * EXTINCT * self.settings.tolerance * self.ledger.largest
            )
        ):
            if not step.inputs.any() or self.law is not None:
                step.end.u[:], self.value, self._sensitivity = 0.0, 0.0, 0.0
                self.ledger.vanished = self.ledger.vanished or (t, size)
        self.ledger.record(step, review, self.mesher.operator, self._tableau.b, t, jumped)
        self._trail.append(verdict.Trace(t, step.dt, step.end, self.sigma, self._radau.feedback))
        if self._radau.feedback:
            self._sensitivity = self._end_sensitivity
        self.mesher.follow(step, review, t, self._kept())

    def _check_progress(self, dt: float, clock: float) -> None:
        if self.attempts >= self.budget:
            raise verdict.out_of_steps(self.ledger, self.attempts)
        if len(self.mesher.tree.sizes) > checks.MAX_ELEMENTS:
            raise verdict.out_of_elements(self.t)
        stuck = dt < 1e-15 * clock or self._pace.failures > 60
        if (
            self.law is not None
            and self._trail
            and (stuck or (self._pace.failures and dt < self._resolution))
        ):
            if ended := verdict.loop_end(self._trail, self._resolution, self._flipped):
                raise ended
        if stuck or dt < 1e-13 * self.t:
            if ended := verdict.runaway(self._trail, self.ledger, self.threshold):
                raise ended
        if stuck:
            raise verdict.stalled(self.t, dt, self.field, self.law is not None)

    @property
    def _resolution(self) -> float:
        """To which the end of a continuous loop is located in time."""
        return min(max(self.settings.tolerance, 1e-9), 1e-5) * self.t

    _flipped = False
    _end_sensitivity = 0.0


NEWTON = 0.01
EXTINCT = 1e-3
