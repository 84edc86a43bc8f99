"""Reads a step on a mesh, judges its error in time, and reviews it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from femctrl.accuracy.account import ErrorAccount
from femctrl.accuracy.judge import AT_KINK, BALANCE_SHARE
from femctrl.accuracy.kinks import Kinks
from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node
from femctrl.fem.state import State
from femctrl.loop.seams import Decision, Repeat, Timing
from femctrl.mesh.space import MeshSpace
from femctrl.mesh.system import MeshSystem
from femctrl.model.domain_equations import DomainEquations
from femctrl.timestep.control import DAMPING, DRIVEN_SLACK, FORCED_SLACK, MOST_COUNT, StepError, allowed_estimate
from femctrl.timestep.radau import Problem, Step

_LEAST_ENERGY = 1e-6  # of what u has at its scale, against which the balance is measured where V is smaller


class MeshAttempt(NamedTuple):
    """``sizes`` and ``scales`` are each component's at the end, and ``errors`` each cell's, if the step got so far."""

    step: Step
    timing: Timing
    problem: Problem
    end: State
    readings: Array
    sizes: list[float]
    scales: list[float]
    error: StepError = StepError(math.inf)
    kink: float | None = None  # see ``Kinks.crossed``
    dissipated: float = 0.0  # the V that the method itself takes
    is_young: bool = False  # it ends in a layer that has just formed
    is_leap: bool = False  # it passes only because later steps damp its error
    errors: Array | None = None
    finer: MeshSpace | None = None  # the mesh that it needs
    least_coefficients: tuple[tuple[str, float, Any], ...] = ()  # each one's key, least value and place
    uncut: Step | None = None  # as it was solved, if an event has cut it short


class MeshJudge:
    """``readings`` are the scalars that the history needs. A Python law gives ``function_values`` of y's entries."""

    def __init__(
        self, equations: DomainEquations, readings: Sequence[Node], function_values: int, tolerance: float
    ) -> None:
        self._equations, self._readings, self._tolerance = equations, tuple(readings), tolerance
        modes = [*(relay.mode for relay in equations.relays), *equations.domain.axes]
        self.kinks = Kinks(equations.coefficients().values(), function_values, modes)
        self.is_forced = True

    def attempt(
        self,
        step: Step,
        timing: Timing,
        problem: Problem,
        system: MeshSystem,
        before: list[float],
        account: ErrorAccount,
    ) -> MeshAttempt:
        """With what is read off the step. ``before`` has the components' sizes at its start."""
        end = State(system, float(step.times[-1]), step.states[-1].copy())
        readings = system.scalars(self._readings, step.times, step.states, step.rates)
        sizes = account.scales.sizes(system.layout, end.y)
        return MeshAttempt(step, timing, problem, end, readings, sizes, account.scales.scales(before, sizes))

    def in_time(self, attempt: MeshAttempt, account: ErrorAccount, is_young: bool, leap: float) -> MeshAttempt:
        """With its error in time. Until the age ``leap``, an error counts only for what is left of it by then."""
        step, system, timing = attempt.step, attempt.end.system, attempt.timing
        tolerance = self._tolerance * account.budget.share
        allowed = allowed_estimate(step.tableau.stages, tolerance, FORCED_SLACK if self.is_forced else DRIVEN_SLACK)
        weights = account.scales.weights(system.layout, attempt.scales)

        error = step.error(attempt.problem.residual(step.times[:1], step.states[:1], step.rates[:1])[0])
        highest_mode = step.tableau.dissipation.dot(step.increments)
        kink = self.kinks.crossed(step, system.evaluate(self.kinks.switches, step.times, step.states))
        worst = abs((AT_KINK * np.maximum(abs(error), abs(highest_mode)) if kink else error) * weights).max()

        dissipated = system.scalars([self._equations.V], step.times[:1], highest_mode[None]).item()
        least_V = _LEAST_ENERGY * attempt.scales[0] ** 2 * system.regions.cells.weights.sum()
        lost = dissipated / max(attempt.readings[:, 0].max(), least_V)
        ratio = max(worst / allowed, math.sqrt(lost / (BALANCE_SHARE * tolerance)))

        left = leap - timing.age if timing.age <= leap - timing.dt / 2 else None
        surviving = math.inf
        if left is not None and ratio > DAMPING / 2 and timing.is_controlled:
            surviving = self._surviving(attempt, error, weights, left, allowed, tolerance)
        step_error = StepError(min(ratio, surviving), timing.age + timing.dt if is_young else None, left)
        found: dict[str, Any] = {"kink": kink, "dissipated": dissipated, "is_leap": surviving < ratio}
        return attempt._replace(error=step_error, is_young=is_young, **found)

    def _surviving(
        self, attempt: MeshAttempt, error: Array, weights: Array, left: float, allowed: float, tolerance: float
    ) -> float:
        """What equal steps leave of an error in the time that is ``left``, over what is allowed.

        A single step across a free transient leaves of it what it would leave of an error, within a factor of 4.
        """
        later_steps = int(left / attempt.timing.dt + 1e-6) - 1
        if later_steps < 1:
            if attempt.timing.age or self.is_forced or len(attempt.sizes) > 1:
                return math.inf
            later_steps, allowed = 1, tolerance / 4
        of_fields = attempt.step.surviving(error, weights, min(later_steps, MOST_COUNT), allowed * DAMPING / 2)
        of_states = abs(error * weights)[attempt.end.system.layout.first_scalar :].max()  # which may oscillate
        return max(of_fields, of_states) / allowed

    def least_coefficients(self, attempt: MeshAttempt) -> tuple[tuple[str, float, Any], ...]:
        """The key, the least value and its place of each diffusion and capacity, but for a new layer's overshoot."""
        system, step, axes, found = attempt.end.system, attempt.step, self._equations.domain.axes, []
        for key, tree in self._equations.positive.items():
            if not (attempt.is_young and tree.free - {*axes, "t"}):
                values = system.evaluate([tree], step.times[1:], step.states[1:])[0].min(axis=0)
                place = tuple(system.regions.cells.fixed[axis].item(values.argmin()) for axis in axes)
                found.append((key, float(values.min()), place))
        return tuple(found)


def review_mesh(attempt: MeshAttempt) -> Decision:
    """The mesh must resolve the step's end."""
    return Repeat(attempt.finer) if attempt.finer else None
