"""How a state is made to meet its system's algebraic equations.

The general way needs nothing but the system: an instant of backward Euler. A back end may know a faster one.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from femctrl.base.arrays import Array
from femctrl.system.state import OwnState, OwnSystem, State
from femctrl.system.states.instant import after_instant
from femctrl.timestep.endings import Ended
from femctrl.timestep.radau import Problem

_STEP = 1e-7  # of a difference, relative to what is changed


class Flux(NamedTuple):
    """The flux at the actuator, as an unknown of a continuous loop's equation."""

    value: float
    direction: Array  # in which y changes with it
    offset: float  # by which the input exceeds the field at the actuator
    order: int  # of the derivative that it is


class FirstJump(NamedTuple):
    """What meeting a continuous law has done to the first state.

    The jumps of the main field are relative to its size. ``fluxes`` are the unknowns that the law was solved for.
    """

    at_actuator: float = 0.0
    elsewhere: float = 0.0
    fluxes: Mapping[str, float] | None = None


class Constraints:
    """``duration`` is that of the run, beside which an instant must be short."""

    #: Whether a step leaves them too inaccurate to start the next from
    drift = False

    def meet(self, problem: Problem, state: OwnState, duration: float) -> OwnState | None:
        """Return the nearest state that meets them and the law, or None if none is found."""
        return after_instant(problem, state, duration)

    def meet_boundaries(self, problem: Problem, state: OwnState, duration: float) -> OwnState | None:
        """Return the same, where algebraic fields may be left as they are if that is cheaper."""
        return self.meet(problem, state, duration)

    def meet_without_law(self, problem: Problem, state: OwnState, duration: float) -> OwnState:
        """Return the state that meets all but the law, with the input at the value that the actuator has."""
        kept = state.with_inputs([state.value(state.system.equations.actuator.value)])
        held = state.system.under(state.system.equations.with_inputs_held)
        return after_instant(held, kept, duration) or kept

    def meet_velocities(self, problem: Problem, state: OwnState, duration: float) -> OwnState:
        """Return the state in which their time derivatives hold too, wherever that matters."""
        return state

    def survive(self, old: OwnSystem, new: OwnSystem) -> bool:
        """Return whether a state that meets them on one system still does when it is carried to the other."""
        return old is new

    def value_rows(self, state: OwnState) -> Array:
        """Return the rows that give a value of a field with a time derivative."""
        return np.empty(0, int)

    def algebraic_entries(self, state: OwnState) -> Array:
        """Return the entries of y that follow from the others where some fields are algebraic."""
        layout = state.system.layout
        indices = np.arange(layout.size)
        return np.concatenate(
            [layout.fluxes, *(indices[layout.slices[name]] for name in state.system.equations.names.algebraic)]
        )

    def free_fluxes(self, state: OwnState) -> list[Array]:
        """Return the entries of the fluxes that have equations of their own, in groups that do not interact."""
        return []

    def flux(self, state: OwnState) -> Flux:
        """Return the flux at an actuator that has one."""
        raise NotImplementedError

    def first_jump(self, before: OwnState, after: OwnState) -> FirstJump:
        return FirstJump()

    def no_start(self, state: OwnState, reads_flux: bool) -> Ended:
        """Return the ending of a continuous loop whose equation could not be met at the first state."""
        return Ended("unmet_start", state.t)


def with_fluxes_met(problem: Problem, like: State, states: Array) -> Array:
    """Return vectors of the system of ``like`` with the fluxes that their boundaries give, by a few Newton steps."""
    times = np.full(len(states), like.t)
    states = states.copy()
    still = np.zeros_like(states)
    steps = _STEP * (abs(states).max(axis=1, keepdims=True) + 1e-100) / like.system.space.length
    for rows in 3 * like.system.constraints.free_fluxes(like):
        gaps = problem.residual(times, states, still)[:, rows]
        change = np.maximum(steps, _STEP * abs(gaps))
        moved = states.copy()
        moved[:, rows] += change
        slopes = (problem.residual(times, moved, still)[:, rows] - gaps) / change
        states[:, rows] -= np.where(slopes != 0, gaps / slopes, 0)
    return states
