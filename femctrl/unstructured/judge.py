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
        step, system, (_, dt, age, _, is_controlled) = attempt.step, attempt.end.system, attempt.timing
        tolerance = self._tolerance * account.budget.share
        is_driven = self.is_forced or len(attempt.sizes) > 1
        slack = FORCED_SLACK if self.is_forced else DRIVEN_SLACK
        allowed, weights = (
            allowed_estimate(step.tableau.stages, tolerance, slack),
            account.scales.weights(system.layout, attempt.scales),
        )

        error = step.error(attempt.problem.residual(step.times[:1], step.states[:1], step.rates[:1])[0])
        highest_mode = step.tableau.dissipation.dot(step.increments)
        kink = self.kinks.crossed(step, system.evaluate(self.kinks.switches, step.times, step.states))
        worst = abs((AT_KINK * np.maximum(abs(error), abs(highest_mode)) if kink else error) * weights).max()
        dissipated = system.scalars([self._equations.V], step.times[:1], highest_mode[None]).item()
        lost = dissipated / max(attempt.readings[:, 0].max(), 1e-300)
        ratio, left, is_leap = max(worst / allowed, math.sqrt(lost / (BALANCE_SHARE * tolerance))), None, False

        if age <= leap - dt / 2:
            left = leap - age
            later_steps = int(left / dt + 1e-6) - 1
            if ratio > DAMPING / 2 and is_controlled and (later_steps > 0 or not (age or is_driven)):
                allowed = allowed if later_steps > 0 else tolerance / 4
                surviving = step.surviving(error, weights, min(max(later_steps, 1), MOST_COUNT), allowed * DAMPING / 2)
                of_states = abs(error * weights)[system.layout.first_scalar :].max()  # which may oscillate
                ratio, is_leap = (
                    min(ratio, max(surviving, of_states) / allowed),
                    max(surviving, of_states) / allowed < ratio,
                )
        step_error = StepError(ratio, age + dt if is_young else None, left)
        return attempt._replace(error=step_error, kink=kink, dissipated=dissipated, is_young=is_young, is_leap=is_leap)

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
