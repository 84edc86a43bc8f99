"""An attempted step: its readings, its error in time, the kinks that it crosses, and the reviews that may reject it."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from femctrl.base.kernels import largest
from femctrl.base.types import TINY, Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.kinds import has_kinks, switches_of
from femctrl.expressions.lookup import LOOKUPS
from femctrl.expressions.tree import ZERO, Node, apply, variable, walk
from femctrl.model.equations import WeakEquations
from femctrl.model.weak import PositiveCoefficient
from femctrl.system.adaptivity import Inspection, SpaceError, StepEnd, Unresolved
from femctrl.system.field import Frame, Place, place_of
from femctrl.system.system import State, System
from femctrl.timestep.control import DAMPING, DRIVEN_SLACK, FORCED_SLACK, MOST_COUNT, StepError, allowed_estimate
from femctrl.timestep.protocols import Decision, Shorten, Timing
from femctrl.timestep.radau import Problem, Step

_SHORT = 0.999  # of the way to a kink; one just after a step's start is harmless, and one just before its end is not
_SLOW_DECAY = 0.05  # of v's two highest modes in a step over the two before them, from which v is not smooth
_AT_KINK = 5.0  # times the larger of the two estimates, which is what a step across a kink can be off by
_BALANCE_SHARE = 0.02  # share of the tolerance that one step may leave open in the balance
_LEAST_ENERGY = 1e-6  # of what the main field has at its scale, against which a smaller V is measured


class LeastValue(NamedTuple):
    """The least value of the diffusion or the capacity with this key, and where it is taken."""

    key: str
    value: float
    place: Place


class StepReadings(NamedTuple):
    """What is read off a step in one pass. ``readings`` has a row for its start and for each stage."""

    system: System
    step: Step
    #: The estimate of each entry's error in time
    error: Array
    readings: Array
    #: The values of the trees that the adaptivity watches
    watched: Sequence[Array]
    #: See ``Kinks.crossed``
    kink: float | None


class InSpace(NamedTuple):
    """A step's end as the mesh sees it. ``peaks`` has max |·| of each field, unless the mesh must change."""

    end: StepEnd
    error: SpaceError
    peaks: list[float]


class StepAttempt(NamedTuple):
    """``before`` and ``after`` have each component's size. ``in_space`` is None if the step has failed before that."""

    timing: Timing
    problem: Problem
    read: StepReadings
    before: list[float]
    after: list[float]
    stays_on_branch: bool = True
    inspection: Inspection = Inspection()
    error: StepError = StepError(math.inf)
    in_space: InSpace | None = None
    least_coefficients: Sequence[LeastValue] = ()
    #: The step as it was solved, if an event has cut it short
    uncut: Step | None = None

    @property
    def step(self) -> Step:
        return self.read.step

    @property
    def passed(self) -> InSpace:
        """``in_space``, of a step that has come so far."""
        assert self.in_space is not None
        return self.in_space

    @property
    def end(self) -> State:
        return self.passed.end.state

    @property
    def errors(self) -> Array:
        """Each cell's relative error."""
        return self.passed.error.errors

    @property
    def sizes(self) -> list[float]:
        """max |·| of each field and state at the end."""
        peaks = self.passed.peaks
        return [*peaks, *self.after[len(peaks) :]]


class Accepted(NamedTuple):
    """A step, and what was read off it. ``readings`` has a row for its start and for each stage."""

    step: Step
    problem: Problem
    end: State
    frame: Frame
    readings: Array
    sizes: list[float]  # of each field's nodal values, and of each state
    peaks: list[float]  # max |·| of each field
    unknowns: int
    unresolved: Unresolved | None = None
    follows_jump: bool = False
    is_noise: bool = False  # the main field is too small for its decay to be judged
    dissipated: float = 0.0  # by the method, in a step across a new layer; it counts as the jump's
    is_provisional: bool = False  # its error is one that only later steps remove, so it gets no row
    is_in_layer: bool = False  # inside a new layer, which is not held to the tolerance
    restarts: bool = False  # the state was changed after the step, by setting a field to zero


def review_branch(attempt: StepAttempt) -> Decision:
    """A continuous loop's equation must keep the root that it has followed so far."""
    return None if attempt.stays_on_branch else Shorten()


def review_features(attempt: StepAttempt) -> Decision:
    """The step must not pass over what the back end sees in the coefficients, such as a narrow peak."""
    return attempt.inspection.objection


def review_time_error(attempt: StepAttempt) -> Decision:
    """The error in time must be within what is allowed. A step that fails across a kink ends just before it."""
    ratio = attempt.error.ratio
    if not ratio < math.inf:
        return Shorten()
    if ratio <= 1 or not attempt.timing.is_controlled:
        return None
    kink = attempt.read.kink
    return Shorten(fraction=kink) if kink and kink < 1 else Shorten(error=attempt.error)


def review_mesh(attempt: StepAttempt) -> Decision:
    """The mesh must resolve the step's end, or capture its shocks."""
    return attempt.passed.error.objection


def review_positivity(attempt: StepAttempt) -> Decision:
    """Each diffusion and capacity must stay positive."""
    return Shorten() if any(least.value <= 0 for least in attempt.least_coefficients) else None


REVIEWS = (review_branch, review_features, review_time_error, review_mesh, review_positivity)


class Kinks:
    """``crossed`` needs the values of ``switches`` at a step's start and stages.

    ``function_values`` counts the last entries of y that a Python law gives. The ``held`` variables switch only
    between steps.
    """

    def __init__(self, coefficients: Iterable[Node], function_values: int, held: Collection[str] = ()) -> None:
        trees = list(coefficients)
        self._function_values = function_values
        has_function = function_values > 0
        self.are_possible = has_function or has_kinks(trees)
        switches = switches_of(trees) if self.are_possible else []
        self.switches = tuple(tree for tree in switches if tree.names - {"x", "t", *held})
        self._is_opaque = has_function or any(
            each.op in ("call", "floor", "ceil", "mod", *LOOKUPS) for each in walk(trees)
        )
        self._suspect_until = -math.inf

    @classmethod
    def of(cls, equations: WeakEquations, has_function: bool) -> "Kinks":
        """Return those of a loop, whose law may be a Python function."""
        held = [*(relay.mode for relay in equations.relays), *equations.scope.axes]
        return cls(equations.written.coefficients.values(), len(equations.names.inputs) if has_function else 0, held)

    def rejected(self, step: Step) -> None:
        """A Python function does not show its kinks, but a step that fails may hold one."""
        if self._is_opaque and self.are_possible:
            self._suspect_until = max(self._suspect_until, step.times[-1])

    def crossed(self, step: Step, values: Sequence[Array]) -> float | None:
        """The fraction of the step that is short of its first kink, or 1 if the place of that is not known."""
        points = step.tableau.points
        found = []
        if len(points) < 3:  # backward Euler has no order to lose
            return None
        for g in values:
            flips = (g[2:] * g[1:-1] < 0).cumsum(axis=0) > 0
            if flips[-1].mean() > 0.5:  # a kink that travels along the domain is smooth in time
                k = 1 + int((flips.mean(axis=1) > 0.5).argmax())
                before, after = abs(g[k : k + 2]).mean(axis=1)
                found.append(_SHORT * (points[k] + (points[k + 1] - points[k]) * before / (before + after)))
        if found:
            return float(min(found))
        if len(points) > 4:
            for place in range(-self._function_values, 0):
                *_, a, b, c, d = abs(step.tableau.modes.dot(step.increments[:, place])).tolist()
                if c + d > _SLOW_DECAY * (a + b) + 1e-10 * abs(step.states.item(-1, place)):
                    return 1.0
        return 1.0 if step.times[0] < self._suspect_until else None


class Allowance(NamedTuple):
    """What a step may be off by: a relative ``tolerance`` of each entry of y, times one over its weight."""

    tolerance: float
    weights: Array
    #: The main field's scale and its size, and the factor by which that falls in the step
    scale: float
    size: float
    fall: float


class StepJudge:
    """``readings`` are the scalars that the history needs, with V first. ``watched`` are the adaptivity's trees."""

    def __init__(
        self, equations: WeakEquations, readings: Sequence[Node], kinks: Kinks, watched: tuple[Node, ...]
    ) -> None:
        self._equations = equations
        self._readings = tuple(readings)
        self._kinks = kinks
        self._coefficients = (*kinks.switches, *watched)
        self._positive = tuple(
            tree for each in equations.written.positive.values() for tree in (each.tree, _sensitivity(each))
        )
        self._is_forced = True

    def expect(self, is_forced: bool) -> None:
        """Set whether the equations change with time."""
        self._is_forced = is_forced

    @property
    def _is_driven(self) -> bool:
        """By a forcing, or one component by another."""
        return self._is_forced or len(self._equations.names.components) > 1

    def _allowed_estimate(self, step: Step, tolerance: float) -> float:
        slack = math.inf
        if self._is_forced:
            slack = FORCED_SLACK
        elif self._is_driven or self._kinks.are_possible:
            slack = DRIVEN_SLACK
        return allowed_estimate(step.tableau.stages, tolerance, slack)

    def read(self, system: System, problem: Problem, step: Step) -> StepReadings:
        residual, readings, values = system.read_step(self._readings, self._coefficients, step)
        if problem is not system:
            residual = problem.residual(step.times[:1], step.states[:1], step.rates[:1])[0]
        switches = len(self._kinks.switches)
        kink = self._kinks.crossed(step, values[:switches])
        return StepReadings(system, step, step.error(residual), readings, values[switches:], kink)

    def error_in_time(
        self, read: StepReadings, timing: Timing, seen: Inspection, allowance: Allowance
    ) -> tuple[StepError, bool]:
        """Return the step's error, and whether it relies on damping.

        After a jump, an error counts only for what is left of it when the layer has spread.
        """
        if seen.is_mesh_new:
            read = read._replace(error=read.step.carried(read.error))
        ratio = self._ratio(read, seen.time_error_norm, allowance)
        left = None
        surviving = math.inf
        if timing.age <= seen.damped_until - timing.dt / 2:
            left = seen.damped_until - timing.age
            later_steps = int(left / timing.dt + 1e-6) - 1
            is_free_transient = not timing.age and not self._is_driven
            if ratio > DAMPING / 2 and timing.is_controlled and (later_steps > 0 or is_free_transient):
                surviving = self._surviving_ratio(read, allowance, later_steps) * max(allowance.fall, 1)
        age = None if seen.layer is None else timing.age + timing.dt
        error = StepError(min(ratio, surviving) / seen.strictness, age, left, least_growth=seen.least_growth)
        if seen.most_growth:
            error = error._replace(most_growth=seen.most_growth)
        return error, surviving < ratio

    def _ratio(self, read: StepReadings, norm: Callable[[Array, Array], float] | None, allowance: Allowance) -> float:
        """Return the error in y over what is allowed, or the same for the V that the method takes if that is more."""
        step = read.step
        highest_mode = step.tableau.dissipation.dot(step.increments)
        error = read.error * allowance.weights
        if read.kink:
            error = _AT_KINK * np.maximum(abs(error), abs(highest_mode * allowance.weights))
        worst = largest(error)
        if norm and worst < math.inf:
            worst = norm(error, allowance.weights)
        scale = allowance.scale  # which keeps the squares from underflowing
        size = min(allowance.size, scale) or scale  # V counts as that of a field which has reached its scale
        V = max(largest(read.readings[:, 0]) / size / size, _LEAST_ENERGY * read.system.volume)
        lost = State(read.system, step.times[0], highest_mode / scale).read([read.system.equations.energy.V]).item() / V
        of_balance = math.sqrt(abs(lost) / (_BALANCE_SHARE * allowance.tolerance))
        return max(worst / self._allowed_estimate(step, allowance.tolerance), of_balance)

    def _surviving_ratio(self, read: StepReadings, allowance: Allowance, steps: int) -> float:
        """Return the same for what is left of the error after so many more steps.

        With no more steps: a step leaves of a stiff transient what it would leave of an error, within a factor of 4.
        """
        tolerance, weights = allowance[:2]
        allowed = self._allowed_estimate(read.step, tolerance) if steps > 0 else tolerance / 4
        of_fields = read.step.surviving(read.error, weights, min(max(steps, 1), MOST_COUNT), allowed * DAMPING / 2)
        states = slice(read.system.layout.first_scalar, None)  # which may oscillate
        return max(of_fields, largest(read.error[states] * weights[states])) / allowed

    def dissipated(self, read: StepReadings) -> float:
        """Return the V that the method itself takes in this step."""
        step = read.step
        highest_mode = step.tableau.dissipation.dot(step.increments)
        return read.system.scalars([self._equations.energy.V], step.times[:1], highest_mode[None]).item()

    def least_coefficients(self, read: StepReadings, layer: Array | None, errors: Sequence[float]) -> list[LeastValue]:
        """Return the least value of each diffusion and capacity, but for a new layer's overshoot.

        One that may reach zero is given the benefit of its field's error, which is in ``errors``.
        """
        equations = self._equations
        if not self._positive:
            return []
        values, points, cells = read.system.everywhere(self._positive, read.step.times[1:], read.step.states[1:])
        found = []
        for k, (key, (tree, field, may_vanish)) in enumerate(equations.written.positive.items()):
            own = values[2 * k]
            if may_vanish:
                own = own + errors[equations.names.fields.index(field)] * np.nan_to_num(values[2 * k + 1]) + TINY
            least = own.min(axis=0)
            if layer is not None and tree.free - {*equations.scope.axes, "t"}:
                least = np.where((cells >= 0) & (layer[cells] < 1), np.inf, least)
            index = least.argmin()
            if least[index] != np.inf:
                found.append(LeastValue(key, least.item(index), place_of(points[index])))
        return found


def _sensitivity(coefficient: PositiveCoefficient) -> Node:
    """Return |∂a/∂u| of a coefficient that may reach zero."""
    return apply("abs", derivative(coefficient.tree, variable(coefficient.field))) if coefficient.may_vanish else ZERO
