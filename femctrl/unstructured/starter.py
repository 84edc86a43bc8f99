"""The state from which the next step starts: on the present mesh, after any jump, and meeting its boundaries."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from femctrl.base.arrays import Array
from femctrl.control.protocol import Controller, inputs_of
from femctrl.fem.closed import ClosedSystem
from femctrl.fem.measure import measurement
from femctrl.fem.state import State
from femctrl.mesh.solver import SparseSolver
from femctrl.mesh.system import MeshSystem
from femctrl.start.branch import Branch
from femctrl.start.initial import with_present_delays, with_present_offsets
from femctrl.start.instant import after_instant, with_rates_of
from femctrl.timestep.radau import Problem
from femctrl.unstructured.data import projected


class _InputsHeld:
    """A closed loop's equations without its law."""

    def __init__(self, system: MeshSystem) -> None:
        self._system = system

    def residual(self, times: Array, states: Array, rates: Array) -> Array:
        residual = self._system.residual(times, states, rates)
        residual[:, self._system.inputs] = 0
        return residual

    def factorise(self, t: float, state: Array, rate: Array, shifts: Array) -> SparseSolver:
        matrices = self._system.matrices(t, state, rate)
        laws = np.arange(matrices.scalars)[self._system.inputs]
        matrices.rows[laws], matrices.corner[laws] = 0, -np.eye(len(matrices.corner))[laws]
        return SparseSolver(matrices, shifts)


class MeshStarter:
    """``state`` is where the last step ended. Until there is one, each mesh takes its projection of the ``data``.

    ``is_disturbed`` says that the state may not meet its equations, and ``is_jump`` that they have changed.
    """

    def __init__(self, data: State, function: Controller | None, duration: float) -> None:
        self.state, self.function, self._duration = data, function, duration
        self.inputs = data.inputs  # of a loop in which they are held
        self.is_disturbed, self.is_jump, self._is_data = True, False, True
        equations = data.system.equations
        may_read_flux = function is not None or any("u_n" in law.names for law in equations.laws)
        is_single = data.system.is_closed and len(equations.inputs) == 1
        self.branch = Branch() if is_single and equations.is_dirichlet and may_read_flux else None
        self._earliest = -math.inf
        self._start: State | None = None
        self._problem: tuple[MeshSystem, Problem] | None = None
        self._acting = frozenset[str]().union(*(tree.names for tree in data.system.dynamics.trees()))

    def problem(self, system: MeshSystem) -> Problem:
        if self._problem is None or self._problem[0] is not system:
            self._problem = system, ClosedSystem(system, partial(inputs_of, self.function)) if self.function else system
        return self._problem[1]

    def follow(self, function: Controller) -> None:
        self.function, self._problem = function, None

    def begin_window(self, earliest: float) -> None:
        """The equations are taken no earlier than this, which is just after their last jump."""
        self._earliest = earliest

    def hold(self, inputs: list[float]) -> None:
        if inputs != self.inputs:
            self.inputs = inputs
            self.disturb()

    def assign(self, values: Mapping[str, float]) -> None:
        """Set these states. That is a jump, unless no equation reads them."""
        before = self.state.scalars()
        if changed := {name for name, value in values.items() if value != before[name]}:
            self.state, self._start = self.state.with_values(values), None
            if self.function or not self._acting.isdisjoint(changed):
                self.disturb()

    def disturb(self) -> None:
        self._start, self.is_disturbed, self.is_jump = None, True, True

    def moved_to(self, state: State, has_vanished: bool) -> None:
        if self.branch:
            self.branch.accept(has_vanished)
        self.state = self._start = state
        self.is_disturbed = self.is_jump = self._is_data = False

    def start(self, system: MeshSystem) -> State:
        """The state on this mesh with the boundaries' equations enforced, or uncorrected if that fails."""
        if self._start is None or self._start.system is not system:
            placed = self.placed(system)
            met = self.met(placed) or placed
            self._start = with_present_offsets(met if self.is_disturbed else with_rates_of(placed, met))
        return self._start

    def placed(self, system: MeshSystem) -> State:
        state = self.state
        if system is not state.system:
            state = projected(state, system) if self._is_data else state.interpolated(system)
        state = with_present_delays(state._replace(t=max(state.t, self._earliest)))
        return (
            state
            if system.is_closed
            else state.with_values(dict(zip(system.equations.inputs, self.inputs, strict=True)))
        )

    def met(self, state: State) -> State | None:
        """The nearest state that meets the boundaries' equations and the law, or None if none is found."""
        problem = self.problem(state.system)
        if not self.branch:
            return self._after_instant(problem, state)
        kept = state.changed(state.system.equations.inputs[0], measurement(state).at_actuator())
        kept = self._after_instant(_InputsHeld(state.system), kept) or kept
        return self.branch.meet(problem, kept, partial(self._after_instant, problem))

    def _after_instant(self, problem: Problem, state: State) -> State | None:
        return after_instant(problem, state, self._duration)
