"""Reads a step, and judges its error in time and whether the equations still make sense at its end."""

import math
from collections.abc import Sequence
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from femctrl.accuracy.kinks import Kinks
from femctrl.adapt.hidden import PeakSearch
from femctrl.adapt.peaks import Passage
from femctrl.base.arrays import Array
from femctrl.base.kernels import kernel, largest
from femctrl.expressions.calculus import derivative, polynomial
from femctrl.expressions.tree import ZERO, Node, apply, variable
from femctrl.fem.field import energy
from femctrl.fem.quadrature import EVERYWHERE, column
from femctrl.fem.system import System
from femctrl.model.equations import Equations
from femctrl.timestep.control import DAMPING, DRIVEN_SLACK, FORCED_SLACK, MOST_COUNT, allowed_estimate
from femctrl.timestep.radau import Problem, Step

_IN_SHOCK = 1e-2  # the tolerance there: a shock's profile mends itself, and conservation fixes its speed
AT_KINK = 5.0  # times the larger of the two estimates, which is what a step across a kink can be off by
BALANCE_SHARE = 0.02  # share of the tolerance that one step may leave open in the balance


class Survey(NamedTuple):
    """``sources`` holds each field's R at the end; ``positive`` each coefficient inside, left and right."""

    system: System
    step: Step
    error: Array
    readings: Array
    sources: list[Array | None]
    arguments: Sequence[Any]  # of the functions that may have narrow peaks
    positive: Sequence[Any]
    kink: float | None  # see ``Kinks.crossed``


class StepJudge:
    """``readings`` are the scalars that the history needs."""

    def __init__(self, equations: Equations, readings: tuple[Node, ...], kinks: Kinks) -> None:
        self._equations, self._readings, self._kinks = equations, readings, kinks
        self._sources: dict[int, Node] = {}
        for k, field in enumerate(equations.fields):
            source = field.reaction + equations.terms[1] * (k == 0)
            powers = None if equations.declared.terms else polynomial(source, field.name)
            if powers is None or len(powers) > 4:  # a cubic is integrated exactly
                self._sources[k] = source * EVERYWHERE + column(ZERO)
        at_side = equations.scope.at_side
        self._positive = [
            each
            for key, coefficient in equations.positive.items()
            for tree in (coefficient, self._sensitivity(key))
            for each in (tree * EVERYWHERE + column(ZERO), *(column(at_side(tree, side, True)) for side in (0, 1)))
        ]
        self._peaks = PeakSearch(
            [*equations.coefficients().values(), *equations.conditions.values()],
            equations.readings,
            equations.scope.pointwise,
        )
        groups = readings, self._sources.values(), self._peaks.arguments, self._positive, kinks.arguments
        self._watched = tuple(chain(*groups[1:]))
        self._parts = [slice(*ends) for ends in pairwise(accumulate(map(len, groups), initial=0))]
        self.is_forced = True
        self._trees: dict[bool, tuple[Node, ...]] = {}

    def _owner(self, key: str) -> int:
        return next(k for k, field in enumerate(self._equations.fields) if field.key == key.rpartition(".")[0])

    def _sensitivity(self, key: str) -> Node:
        """|∂a/∂u| of a coefficient that may reach zero."""
        equations = self._equations
        slope = derivative(equations.positive[key], variable(equations.fields[self._owner(key)].name))
        return apply("abs", slope) * (key in equations.may_vanish)

    def expect(self, is_forced: bool) -> None:
        self.is_forced = is_forced

    @property
    def is_driven(self) -> bool:
        """By a forcing, or one component by another."""
        return self.is_forced or len(self._equations.components) > 1

    @property
    def _slack(self) -> float:
        return (
            FORCED_SLACK if self.is_forced else DRIVEN_SLACK if self.is_driven or self._kinks.are_possible else math.inf
        )

    def survey(self, system: System, problem: Problem, step: Step) -> Survey:
        viscous = system.viscosity is not None
        if viscous not in self._trees:
            self._trees[viscous] = (*map(system.prepared, self._readings), *self._watched)
        residual, values = system.survey(self._trees[viscous], step.times, step.states, step.rates)
        if problem is not system:
            residual = problem.residual(step.times[:1], step.states[:1], step.rates[:1])
        readings, sources, peaked, positive, switches = map(values.__getitem__, self._parts)
        at_end: list[Array | None] = [None] * len(self._equations.fields)
        for k, source in zip(self._sources, sources, strict=True):
            at_end[k] = source[-1]
        error, kink = step.error(residual[0]), self._kinks.crossed(step, switches)
        return Survey(system, step, error, np.concatenate(readings, axis=1), at_end, peaked, positive, kink)

    def passage(self, survey: Survey, young: Array | None, tolerance: float) -> Passage:
        return self._peaks.passage(survey.arguments, survey.system.space, survey.step.tableau.points, young, tolerance)

    def error_ratio(
        self, survey: Survey, weights: Array, tolerance: float, young: Array | None, in_mean: Array | None = None
    ) -> float:
        """The step's error in time over what is allowed. ``weights`` are of y's entries, and the others of elements."""
        system, step = survey.system, survey.step
        layout, space, relief = system.layout, system.space, young
        if in_mean is not None:
            relief = in_mean if young is None else in_mean * young
        elif system.viscosity is not None:
            in_shock = (system.viscosity[:, 1:] + system.viscosity[:, :-1] > 0).any(axis=0)
            relief = np.where(in_shock, min(tolerance / _IN_SHOCK, 1), 1) * (1 if young is None else young)
        error = survey.error * weights
        if survey.kink:
            error = AT_KINK * np.maximum(abs(error), abs(step.tableau.dissipation.dot(step.increments) * weights))
        worst = largest(error)
        if relief is not None and worst < math.inf:
            worst = max(largest(error.take(layout.index) * relief[:, None]), largest(error[layout.first_scalar :]))
        scale = 1 / weights.item(layout.count)
        lost = _taken(step.tableau.dissipation / scale, step.increments, layout.index, space.sizes, space.tables.mass)
        lost /= max(largest(survey.readings[:, 0]) / scale / scale, 1e-6 * space.length)
        return max(
            worst / allowed_estimate(step.tableau.stages, tolerance, self._slack),
            math.sqrt(lost / (BALANCE_SHARE * tolerance)),
        )

    def surviving_ratio(self, survey: Survey, weights: Array, tolerance: float, steps: int) -> float:
        """The same for what is left of the error after so many more steps, as it is when a young layer has died.

        With no more steps: a step leaves of a stiff transient what it would leave of an error, within a factor of 4.
        """
        step = survey.step
        allowed = allowed_estimate(step.tableau.stages, tolerance, self._slack) if steps else tolerance / 4
        ratio = step.surviving(survey.error, weights, min(max(steps, 1), MOST_COUNT), allowed * DAMPING / 2) / allowed
        of_states = slice(survey.system.layout.first_scalar, None)  # which may oscillate
        return max(ratio, largest(survey.error[of_states] * weights[of_states]) / allowed)

    def dissipated(self, survey: Survey) -> float:
        """The V that the method itself takes in this step."""
        system, step = survey.system, survey.step
        return system.scalars(
            [system.equations.V], step.times[:1], step.tableau.dissipation.dot(step.increments)[None]
        ).item()

    def least_coefficients(
        self, survey: Survey, young: Array | None, doubts: Sequence[float]
    ) -> tuple[tuple[str, float, float], ...]:
        """The key, the least value and its place of each diffusion and capacity, but for a new layer's overshoot.

        One that may reach zero is given the benefit of its field's error, which is in ``doubts``.
        """
        found, system = [], survey.system
        for k, (key, tree) in enumerate(self._equations.positive.items()):
            own, doubt = survey.positive[6 * k : 6 * k + 6], doubts[self._owner(key)]
            margin = 1e-300 * (key in self._equations.may_vanish)
            inside, left, right = (
                (values + doubt * np.nan_to_num(slopes) + margin)[1:].min(axis=0)
                for values, slopes in zip(own[:3], own[3:], strict=True)
            )
            if young is not None and tree.free - {"x", "t"}:
                inside = np.where(young.repeat(system.space.count) < 1, np.inf, inside)
            values, nodes = np.concatenate([left, inside, right]), system.space.nodes
            index = values.argmin()
            found.append(
                (key, values.item(index), np.concatenate([nodes[:1], system.evaluate.x, nodes[-1:]]).item(index))
            )
        return tuple(found)


@kernel
def _taken(dissipation: Array, increments: Array, index: Array, sizes: Array, mass: Array) -> float:
    """The ½∫u² that the method itself takes in a step."""
    return energy(dissipation.dot(increments), index[0].ravel(), sizes, mass)
