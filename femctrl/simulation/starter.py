"""The state from which the next step starts: on the present mesh, after any jump, and meeting its constraints."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from femctrl.control.protocol import Controller, inputs_of
from femctrl.model.equations import WeakEquations
from femctrl.simulation.solvability import Branch, reads_phi
from femctrl.system.adaptivity import Adaptivity, Disturbance
from femctrl.system.backend import Opening
from femctrl.system.closed import ClosedSystem
from femctrl.system.consistency import NoConsistentState, after_instant, with_algebraic_fields, with_rates_of
from femctrl.system.initial import with_present_delays, with_present_offsets
from femctrl.system.measurement import measurement
from femctrl.system.system import FirstJump, State, System
from femctrl.timestep.protocols import Ended
from femctrl.timestep.radau import Problem

_JUMP = 1e-3  # of the field's size; a smaller one is taken for rounding in the data


def _reads_flux(equations: WeakEquations, function: Controller | None) -> bool:
    """Return whether the loop is continuous, its one input sets a value, and its law may read the flux there."""
    actuator = equations.actuator
    if not (
        equations.scalars.is_closed and actuator.sets_value and actuator.flux_names and len(equations.names.inputs) == 1
    ):
        return False
    return (
        function is not None
        or not equations.law.formulas
        or bool(equations.law.formulas[0].names & actuator.flux_names)
    )


class Starter:
    """``function`` is the law of a continuous loop, where that is no expression. ``duration`` is that of the run.

    Attributes
    ----------
    state
        Where the last step ended. It stays on its mesh until a step from it is accepted, so that a repeated step
        carries it over, and makes its jump, afresh.
    disturbance
        Why it may not meet its equations, or None if it does.
    inputs
        Those of a loop in which they are held.
    branch
        The root of the law's equation that is followed, if that equation is one for the flux.
    """

    def __init__(self, data: State, adaptivity: Adaptivity, function: Controller | None, duration: float) -> None:
        self.state = data
        self.function = function
        self.inputs = data.inputs
        self.disturbance: Disturbance | None = Disturbance(is_first=True)
        self._equations = data.system.equations
        self.branch = Branch() if _reads_flux(self._equations, function) else None
        self._adaptivity = adaptivity
        self._duration = duration
        self._earliest = -math.inf
        self._start: State | None = None
        self._closed: ClosedSystem | None = None

    @property
    def solves_for_flux(self) -> bool:
        return self.branch is not None

    def problem(self, system: System) -> Problem:
        """Return the equations on this system, with the law's."""
        if self.function is None:
            return system
        if self._closed is None or self._closed.system is not system:
            self._closed = ClosedSystem(system, partial(inputs_of, self.function))
        return self._closed

    def follow(self, function: Controller) -> None:
        """Take this law from now on."""
        self.function = function
        self._closed = None

    def begin_window(self, earliest: float) -> None:
        """Take the equations no earlier than this, which is just after their last jump."""
        self._earliest = earliest

    def hold(self, inputs: list[float]) -> None:
        """Hold these inputs from now on."""
        pairs = zip(self._equations.names.inputs, self.inputs, inputs, strict=True)
        if changed := [name for name, old, new in pairs if old != new]:
            self.inputs = inputs
            self.disturb(changed)

    def assign(self, values: Mapping[str, float]) -> None:
        """Set these states, as an event does. That is a jump, unless no equation reads them."""
        before = self.state.scalars()
        changed = {name for name, value in values.items() if value != before[name]}
        if not changed:
            return
        self.correct(values)
        if self.function or changed & self._equations.written.acting_names:
            solved_inputs = self._equations.names.inputs if self.state.system.is_closed else ()
            self.disturb([*changed, *solved_inputs])

    def correct(self, values: Mapping[str, float]) -> None:
        """Change these entries of the state, with no jump."""
        self.state = self.state.with_values(values)
        self._start = None

    def disturb(self, changed: Iterable[str] = (), is_timed: bool = False) -> None:
        """Note that these inputs or states have jumped, or that the equations have jumped with time."""
        so_far = self.disturbance or Disturbance()
        self.disturbance = Disturbance(
            so_far.is_first, True, so_far.is_timed or is_timed, so_far.changed.union(changed)
        )
        self._start = None

    @property
    def change_of_inputs(self) -> list[float]:
        """That of the held ones since the last step; empty if there has been no jump."""
        if not (self.disturbance and self.disturbance.is_jump) or self.state.system.is_closed:
            return []
        return [new - old for new, old in zip(self.inputs, self.state.inputs, strict=True)]

    def moved_to(self, state: State, has_vanished: bool = False) -> None:
        """Note that a step has ended at this state. ``has_vanished`` says that the main field was set to zero there."""
        if self.branch:
            self.branch.accept(has_vanished)
        self.state = state
        self.disturbance = None
        self._start = None if state.system.constraints.drift else state

    def start(self) -> State:
        """Return the state on the present mesh with its constraints met, or uncorrected if that fails."""
        system = self._adaptivity.system
        if self._start is None or self._start.system is not system:
            self._start = with_present_offsets(self._started(system))
        return self._start

    def _started(self, system: System) -> State:
        constraints = system.constraints
        state = placed = self.placed(system)
        if self.disturbance or not constraints.survive(self.state.system, system):
            state = self.make_consistent(placed) or placed
        if self.disturbance or constraints.drift:
            state = constraints.meet_velocities(self.problem(system), state, self._duration)
        return state if self.disturbance else with_rates_of(placed, state)

    def placed(self, system: System) -> State:
        """Return the state on this system, with the present delays and held inputs, but before any jump."""
        state = self.state._replace(t=max(self.state.t, self._earliest))
        state = with_present_delays(self._adaptivity.carry(state, system))
        return state if system.is_closed or state.inputs == self.inputs else state.with_inputs(self.inputs)

    def make_consistent(self, state: State) -> State | None:
        """Return the nearest state that meets the constraints and the law, or None if none is found."""
        problem = self.problem(state.system)
        constraints = state.system.constraints
        if not self.branch:
            return constraints.meet(problem, state, self._duration)
        with suppress(NoConsistentState):  # the law may read those fields
            state = with_algebraic_fields(state, self._duration)
        kept = constraints.meet_without_law(problem, state, self._duration)
        met = self.branch.meet(problem, kept, partial(constraints.meet, problem, duration=self._duration))
        if met is None or not self._equations.names.algebraic:
            return met
        return after_instant(problem, met, self._duration) or met


def close_loop(starter: Starter, opening: Opening, tolerance: float, duration: float) -> State:
    """Solve a continuous loop's equation at the start, and return the first state as it is then to be shown.

    Raises ``Ended`` if the equation has no root.
    """
    t = starter.state.t
    first = opening.first
    placed = starter.placed(opening.loop_system)
    constraints = placed.system.constraints
    _require_finite_inputs(starter.problem(placed.system), placed, t)
    met = starter.make_consistent(placed)
    jump = FirstJump() if met is None else constraints.first_jump(placed, met)
    if starter.function is not None and starter.branch:
        is_rough = jump.elsewhere > _JUMP or (opening.adaptivity.cautions.get("discontinuous") and not t)
        if is_rough and reads_phi(starter.function, measurement(first)):
            raise Ended("rough_start", t)
    if met is None:
        raise constraints.no_start(placed._replace(t=t), starter.solves_for_flux)
    if jump.at_actuator > tolerance:
        starter.disturb()
    elif starter.branch and jump.fluxes:
        first = first.with_values(jump.fluxes)
        starter.correct(jump.fluxes)
    return with_algebraic_fields(first.with_inputs(met.inputs), duration)


def _require_finite_inputs(problem: Problem, state: State, t: float) -> None:
    """End the run at t if the law gives no finite number at this state."""
    gaps = state.residual(problem)[state.system.inputs]
    for name, gap in zip(state.system.equations.names.inputs, gaps, strict=True):
        if not np.isfinite(gap):
            raise Ended("bad_input", t, v=gap, name=name)
