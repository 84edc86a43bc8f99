"""How a state is made to meet its system's algebraic equations.

The general way needs nothing but the system: an instant of backward Euler. A back end may know a faster one.
"""

import numpy as np

from femctrl.base.types import Array
from femctrl.system.consistency import after_instant
from femctrl.system.system import Constraints, FirstJump, Flux, Own, State
from femctrl.timestep.protocols import Ended
from femctrl.timestep.radau import Problem

_STEP = 1e-7  # of a difference, relative to what is changed


class InstantConstraints(Constraints[Own]):
    """``duration`` is that of the run, beside which an instant must be short."""

    drift = False

    def meet(self, problem: Problem, state: State[Own], duration: float) -> State[Own] | None:
        return after_instant(problem, state, duration)

    def meet_boundaries(self, problem: Problem, state: State[Own], duration: float) -> State[Own] | None:
        return self.meet(problem, state, duration)

    def meet_without_law(self, problem: Problem, state: State[Own], duration: float) -> State[Own]:
        kept = state.with_inputs([state.value(state.system.equations.actuator.value)])
        held = state.system.under(state.system.equations.with_inputs_held)
        return after_instant(held, kept, duration) or kept

    def meet_velocities(self, problem: Problem, state: State[Own], duration: float) -> State[Own]:
        return state

    def survive(self, old: Own, new: Own) -> bool:
        return old is new

    def value_rows(self, state: State[Own]) -> Array:
        return np.empty(0, int)

    def algebraic_entries(self, state: State[Own]) -> Array:
        layout = state.system.layout
        indices = np.arange(layout.size)
        return np.concatenate(
            [layout.fluxes, *(indices[layout.slices[name]] for name in state.system.equations.names.algebraic)]
        )

    def free_fluxes(self, state: State[Own]) -> list[Array]:
        return []

    def flux(self, state: State[Own]) -> Flux:
        raise NotImplementedError

    def first_jump(self, before: State[Own], after: State[Own]) -> FirstJump:
        return FirstJump()

    def no_start(self, state: State[Own], reads_flux: bool) -> Ended:
        return Ended("unmet_start", state.t)


def with_fluxes_met(problem: Problem, like: State, states: Array) -> Array:
    """Return vectors of the system of ``like`` with the fluxes that their boundaries give, by a few Newton steps."""
    states = states.copy()
    steps = _STEP * (abs(states).max(axis=1, keepdims=True) + 1e-100) / like.system.space.length
    for rows in 3 * like.system.constraints.free_fluxes(like):
        gaps = like.residuals(problem, states)[:, rows]
        change = np.maximum(steps, _STEP * abs(gaps))
        moved = states.copy()
        moved[:, rows] += change
        slopes = (like.residuals(problem, moved)[:, rows] - gaps) / change
        states[:, rows] -= np.where(slopes != 0, gaps / slopes, 0)
    return states
