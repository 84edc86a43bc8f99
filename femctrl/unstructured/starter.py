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
from femctrl.linear.steady import sizes_of
from femctrl.mesh.solver import SparseSolver
from femctrl.mesh.system import MeshSystem
from femctrl.start.branch import Branch
from femctrl.start.initial import with_present_offsets
from femctrl.timestep.radau import Problem, share_to_zero
from femctrl.unstructured.data import projected

_INSTANT = 1e-7  # of the fastest time scale: a step in which nothing moves but what must jump
_MOST_ITERATIONS = 25
_SLOW = 0.05  # a contraction at which Newton's method gets a new Jacobian


def euler_steps(problem: Problem, state: State, dt: float, count: int, accuracy: float) -> tuple[State, State] | None:
    """The states before and after the last of so many steps of backward Euler, or None if Newton's method fails."""
    solver, before, laws = None, state, range(len(state.y))[state.system.inputs]
    for _ in range(count):
        before, t, increment, previous = state, state.t + dt, np.zeros((1, len(state.y))), np.inf
        residual_at = partial(_residual, problem, before, dt)
        residual = residual_at(increment)
        for _ in range(_MOST_ITERATIONS):
            solver = solver or problem.factorise(t, before.y + increment[0], increment[0] / dt, np.array([1 / dt + 0j]))
            change = solver.solve(residual + 0j).real
            size = _relative(before, before.y + increment[0] + change[0], change[0], residual[0])
            if not size > accuracy:
                break
            old, residual = residual, residual_at(increment + change)
            # Whole corrections would cycle between two kinks of a law.
            if flipped := [row for row in laws if residual[0, row] * np.sign(old[0, row]) < -abs(old[0, row]) / 2 < 0]:
                change = change * min(share_to_zero(residual_at, increment, change, row) for row in flipped)
                residual = residual_at(increment + change)
            if flipped or size > _SLOW * previous:
                solver = None
            increment, previous = increment + change, size
        if not size <= accuracy:
            return None
        state = State(state.system, t, before.y + increment[0] + change[0])
    return before, state


def _residual(problem: Problem, before: State, dt: float, increment: Array) -> Array:
    return problem.residual(np.array([before.t + dt]), before.y + increment, increment / dt)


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


def _relative(before: State, y: Array, change: Array, residual: Array) -> float:
    """The size of a Newton correction, and of the gap in the law, which may act on the fluxes alone."""
    sizes, inputs = np.maximum(sizes_of(before, y), sizes_of(before, before.y)), before.system.inputs
    of_components = sizes_of(before, change) / (sizes + 1e-6 * sizes.max() + 1e-300)
    of_inputs = np.maximum(abs(change[inputs]), abs(residual[inputs])) / (abs(y[inputs]) + sizes[0] + 1e-300)
    return float(np.append(of_components, of_inputs).max())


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
            self._start = with_present_offsets(self.met(placed) or placed)
        return self._start

    def placed(self, system: MeshSystem) -> State:
        state = self.state
        if system is not state.system:
            state = projected(state, system) if self._is_data else state.interpolated(system)
        state = state._replace(t=max(state.t, self._earliest))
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
        """The L² projection on the problem's constraints.

        A first instant of backward Euler makes the jump, and a second leaves the fluxes without its impulse.
        """
        system, scalars = state.system, state.scalars()
        lengths = system.space.tree.sizes / system.space.degree**2
        fastest = min((lengths**2 / moves[0]).min() for moves in system.transport(state.t, state.y))
        relays = system.equations.relays
        frozen = state.with_values({relay.mode: max(scalars[relay.level], 0.0) for relay in relays})
        found = euler_steps(problem, frozen, _INSTANT * min(fastest, self._duration), 2, 1e-9)
        kept = [*system.equations.rates, *(name for relay in relays for name in (relay.mode, relay.level))]
        return found and found[1]._replace(t=state.t).with_values({name: scalars[name] for name in kept})
