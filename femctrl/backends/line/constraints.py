"""The algebraic equations of a line, which are those of its ends. Few unknowns meet them, so no solve is needed."""

from functools import lru_cache

import numpy as np

from femctrl.backends.line.ends import driven_ends, free_slopes, held_ends, meet_ends, with_end_values
from femctrl.backends.line.state import LineState
from femctrl.base.arrays import Array
from femctrl.expressions.tree import leaves, names_of, walk
from femctrl.model.line.equations import LineEquations
from femctrl.model.scope import at_end
from femctrl.system.constraints import Constraints, FirstJump, Flux
from femctrl.system.state import OwnSystem
from femctrl.system.states.instant import after_instant, euler_steps
from femctrl.timestep.endings import Ended
from femctrl.timestep.radau import Problem

_BRIEF = 1e-8  # of the run; over that time a difference gives an end's velocity to as many digits


class EndConstraints(Constraints):
    """``read_at_ends`` has the names in each end's equations."""

    def __init__(self, equations: LineEquations) -> None:
        self._equations = equations
        dynamics = equations.dynamics(False)
        scalars = {"t", *dynamics.scalars.names}
        self.read_at_ends = [names_of(ends) for ends in dynamics.ends]
        remote = [
            leaf for side in (0, 1) for leaf in leaves(dynamics.ends[side]) if not str(leaf.data).endswith(f"@{side}")
        ]
        is_solved_with_fields = dynamics.scalars.is_closed or bool(equations.names.algebraic)
        self._are_local = not is_solved_with_fields and all(leaf.data in scalars for leaf in remote)
        self._driven = driven_ends(equations)
        # A step leaves the velocity of a moving end less accurate than its position.
        self.drift = any(self.read_at_ends[side] & scalars for _, side in self._driven)
        # The flux of a continuous law is solved for, and takes no impulse.
        read = {*remote, *walk([*dynamics.sources, *dynamics.fluxes, *dynamics.scalars.rates])}
        #: The fields and sides whose flux acts elsewhere
        self.shared_fluxes = {
            (name, side) for name in dynamics.fields for side in (0, 1) if at_end(f"{name}_x", side) in read
        }

    def meet_boundaries(self, problem: Problem, state: LineState, duration: float) -> LineState | None:
        return meet_ends(problem, state, held_ends(state))

    def meet(self, problem: Problem, state: LineState, duration: float) -> LineState | None:
        met = self.meet_boundaries(problem, state, duration)
        return after_instant(problem, met or state, duration) if self._equations.names.algebraic else met

    def meet_without_law(self, problem: Problem, state: LineState, duration: float) -> LineState:
        side = self._equations.side
        held = held_ends(state)
        kept = state.with_inputs([state.y[state.system.layout.places[f"u@{side}"]]])
        return meet_ends(problem, kept, held, (held["u", side], self._equations.names.inputs[0])) or kept

    def meet_velocities(self, problem: Problem, state: LineState, duration: float) -> LineState:
        """Where an end's motion is given, the velocity jumps to what a very short step finds there."""
        found = euler_steps(problem, state, _BRIEF * duration, 1, 1e-6) if self._driven else None
        if found is None:
            return state
        places = state.system.layout.places
        velocities = {(name, side): found[1].y[places[f"{name}@{side}"]] for name, side in self._driven}
        return with_end_values(state, velocities)

    def survive(self, old: OwnSystem, new: OwnSystem) -> bool:
        return self._are_local or old.space is new.space

    def value_rows(self, state: LineState) -> Array:
        rows = [row for (name, _), row in held_ends(state).items() if name not in self._equations.names.algebraic]
        return np.array([state.system.layout.places[row] for row in rows], int)

    def algebraic_entries(self, state: LineState) -> Array:
        equations = self._equations
        layout = state.system.layout
        helpers = [field.helper for field in equations.fields if field.is_elliptic and field.helper]
        indices = np.arange(layout.size)
        entries: list[int] = []
        for name in (*equations.names.algebraic, *helpers):
            entries += [*indices[layout.slices[name]], layout.places[f"{name}_x@0"], layout.places[f"{name}_x@1"]]
        return np.array(entries)

    def free_fluxes(self, state: LineState) -> list[Array]:
        rows = free_slopes(state, tuple(held_ends(state).values()))
        return [np.array([state.system.layout.places[row]]) for row in rows]

    def flux(self, state: LineState) -> Flux:
        """It is the highest derivative at the actuator that is an unknown, with the sign that it has in σ."""
        field = self._equations.fields[0]
        side = self._equations.side
        places = state.system.layout.places
        name = "u_x"
        sign = 1.0
        order = 1
        if field.hyperdiffusion or field.upstream == side:
            name = f"{field.helper}_x"
            sign = -1.0 if field.hyperdiffusion else 1.0
            order = 3
        elif field.dispersion:
            name = f"{field.helper}"
            sign = -np.sign(field.dispersion)
            order = 2
        place = places[f"{name}@{side}"]
        direction = np.zeros(len(state.y))
        direction[place] = sign * (1 - 2 * side)
        offset = state.y[-1] - state.y[places[f"u@{side}"]]
        return Flux(float(direction[place] * state.y[place]), direction, offset, order)

    def first_jump(self, before: LineState, after: LineState) -> FirstJump:
        side = self._equations.side
        u = before.field().u
        jumps = abs(after.field().u - u) / (abs(u).max() or 1e-300)
        slope = f"u_x@{side}"
        return FirstJump(jumps[-side], jumps[side - 1], {slope: after.scalars()[slope]})

    def no_start(self, state: LineState, reads_flux: bool) -> Ended:
        """On a line the search covers every flux, so there is no root."""
        return Ended("no_start", state.t, v=float(state.field().u[-self._equations.side]) if reads_flux else None)


@lru_cache(maxsize=32)
def end_constraints(equations: LineEquations) -> EndConstraints:
    return EndConstraints(equations)
