"""The system of a plant on a line, and how a state is made to meet the equations at its ends.

Where an end's equation has no slope in it, the field's value jumps, and the weak form says how: the interior changes
by the mass-orthogonal projection. Where it has, only the slope changes.
"""

from functools import lru_cache
from typing import NamedTuple, Self, cast

import numpy as np

from femctrl.backends.line.characteristics import line_transport, require_hyperbolic
from femctrl.backends.line.elements.assembly import dynamics_of
from femctrl.backends.line.elements.field import project
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import BandSystem, LineState, line_field, on_line, quadrature_count, resized
from femctrl.base.types import TINY, Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, leaves, names_of, total, walk
from femctrl.model.domain import CELLS
from femctrl.model.equations import WeakEquations
from femctrl.model.line.equations import LineEquations
from femctrl.model.line.scope import at_end
from femctrl.system.consistency import InstantConstraints, after_instant, euler_steps
from femctrl.system.system import Constraints, FirstJump, Flux, State, Transport
from femctrl.timestep.protocols import Ended
from femctrl.timestep.radau import Problem

_STEP = 1e-7  # of a difference, relative to what is changed
_ITERATIONS = 40

#: For each end at which a field's value is given, the name of the row that gives it.
Held = dict[tuple[str, int], str]
_BRIEF = 1e-8  # of the run; over that time a difference gives an end's velocity to as many digits


class _End(NamedTuple):
    """An end's equation. ``slopes`` is zero where it has no derivative in it.

    ``factor`` is that of the field's value, if the equation is that value times a constant, plus what no jump changes.
    """

    field: str
    side: int
    row: str
    equation: Node
    slopes: Node
    factor: float | None


@lru_cache(maxsize=32)
def _ends(equations: LineEquations) -> list[_End]:
    found = []
    for field in (each for each in equations.templates if each.diffuses):
        rows = (f"{field.name}_x", f"{field.helper}_x")
        derivatives: tuple[str, ...] = rows[:1] if field.helper is None else (*rows, field.helper)
        derivatives += (field.rate,) * (
            field.rate in equations.names.rate_fields or field.is_wave
        )  # an end's value does not jump if its rate is given
        for side in (0, 1):
            for row, equation in zip(rows, field.ends[side], strict=False):
                slopes = total(derivative(equation, at_end(name, side)) ** 2 for name in derivatives)
                value = at_end(field.name, side)
                is_plain = equation.names <= {value.data, "t", *equations.scalars.names}
                factor = derivative(equation, value).value if is_plain else None
                found.append(_End(field.name, side, f"{row}@{side}", equation, slopes, factor))
    return found


def held_ends(state: LineState) -> Held:
    held = {}
    for end in _ends(state.system.equations):
        is_held = end.slopes is ZERO
        if end.slopes.value is None and at_end(end.field, end.side).data in end.equation.names:
            # It may switch in time. The slope is moved, since a term such as u_x^3 is flat at zero.
            is_held = not any(
                state.with_values({f"{end.field}_x@{end.side}": slope}).value(end.slopes) for slope in (0.0, 1.0)
            )
        if is_held:
            held[end.field, end.side] = end.row
    return held


def meet_ends(problem: Problem, state: LineState, held: Held, kept: tuple[str, ...] = ()) -> LineState | None:
    """The state that meets all its algebraic equations but those in the rows ``kept``, or None if none is found."""
    system = state.system
    places = state.system.layout.places
    ends = [end for end in _ends(system.equations) if end.row in held.values()]
    if not (system.is_closed or system.equations.scope.without_diffusion) and all(
        end.factor for end in ends
    ):  # the usual case needs no iteration
        gaps = system.scalars([end.equation for end in ends], *state.rows)[0] if ends else []
        moves = (
            -gap / end.factor * _lift(state, held, end.field, end.side)
            for end, gap in zip(ends, gaps, strict=True)
            if gap
        )
        return state._replace(y=sum(moves, state.y))
    needed = {row: _lift(state, held, *end) for end, row in held.items() if row not in kept}
    units = free_slopes(state, (*held.values(), *kept))
    for name in system.equations.names.inputs if system.is_closed else ():
        if name not in kept:
            needed[name] = np.eye(1, len(state.y), places[name])[0]
    # The slopes are only Newton's first guess, so a step can do without them.
    return _solved(problem, state, needed | units) or (_solved(problem, state, needed) if units else None)


def free_slopes(state: LineState, fixed: tuple[str, ...]) -> dict[str, Array]:
    """For each end's row that is not ``fixed``, the direction in which its slope changes."""
    fields = [field for field in state.system.equations.templates if not (field.helper or field.is_velocity)]
    rows = [f"{field.name}_x@{side}" for field in fields for side in (0, 1)]
    return {row: np.eye(1, len(state.y), state.system.layout.places[row])[0] for row in rows if row not in fixed}


def driven_ends(equations: LineEquations) -> list[tuple[str, int]]:
    """The velocities and the sides at which a string's or a beam's motion is given, and not a force."""
    found = []
    for field in (each for each in equations.templates if each.inertia is not ZERO):
        for side in (0, 1):
            forces = {f"{field.name}{order}@{side}" for order in ("_x", "_xx", "_xx_x")}
            found += [(field.rate, side)] * any(forces.isdisjoint(tree.names) for tree in field.ends[side])
    return found


def with_end_values(state: LineState, values: dict[tuple[str, int], float]) -> LineState:
    """After these fields have jumped to these values at these sides."""
    held = dict.fromkeys(values, "")
    places = state.system.layout.places
    y = state.y
    for (name, side), value in values.items():
        y = y + (value - y[places[f"{name}@{side}"]]) * _lift(state, held, name, side)
    return state._replace(y=y)


def _lift(state: LineState, held: Held, name: str, side: int) -> Array:
    system = state.system
    direction = np.zeros(len(state.y))
    ends = tuple(float(end == side) if (name, end) in held else None for end in (0, 1))
    direction[system.layout.slices[name]] = _orthogonal(system.space, ends)
    return direction


@lru_cache(maxsize=4)
def _orthogonal(space: LineSpace, ends: tuple[float | None, ...]) -> Array:
    return space.solve_mass(np.zeros(space.dofs), ends)


def _solved(problem: Problem, state: LineState, moves: dict[str, Array]) -> LineState | None:
    """Newton's method on the rows that ``moves`` names, along its directions."""
    if not moves:
        return state
    rows = [state.system.layout.places[row] for row in moves]
    directions = np.array(list(moves.values()))
    y = state.y
    times = np.full(len(rows) + 1, state.t)
    still = np.zeros((len(rows) + 1, len(state.y)))
    gaps = problem.residual(times[:1], y[None], still[:1])[0, rows]
    for _ in range(_ITERATIONS):
        sizes = (abs(y) * (directions != 0)).max(axis=1)
        if not np.isfinite(gaps).all() or (abs(gaps) <= 1e-14 * sizes).all():
            break
        steps = _STEP * (sizes + abs(gaps) + 1e-3 * (sizes.max() + abs(gaps).max()))
        moved = problem.residual(times[1:], y + steps[:, None] * directions, still[1:])[:, rows]
        try:
            change = -np.linalg.solve(((moved - gaps) / steps[:, None]).T, gaps)
        except np.linalg.LinAlgError:
            return None
        for share in 0.5 ** np.arange(12):
            trial = y + share * change @ directions
            after = problem.residual(times[:1], trial[None], still[:1])[0, rows]
            if abs(after).max() < abs(gaps).max() or (abs(change) <= 1e-4 * steps).all():
                break
        y = trial
        gaps = after
        if (abs(change) <= 1e-4 * steps).all():
            break
    else:
        return None
    return state._replace(y=y) if np.isfinite(gaps).all() else None


class EndConstraints(InstantConstraints[BandSystem]):
    """``read_at_ends`` has the names in each end's equations."""

    def __init__(self, equations: LineEquations) -> None:
        self._equations = equations
        dynamics = dynamics_of(equations, False)
        scalars = {"t", *dynamics.scalars.names}
        self.read_at_ends = [names_of(dynamics.end_equations(side)) for side in (0, 1)]
        remote = [
            leaf
            for side in (0, 1)
            for leaf in leaves(dynamics.end_equations(side))
            if not str(leaf.data).endswith(f"@{side}")
        ]
        is_solved_with_fields = dynamics.scalars.is_closed or bool(equations.names.algebraic)
        self._are_local = not is_solved_with_fields and all(leaf.data in scalars for leaf in remote)
        self._driven = driven_ends(equations)
        # A step leaves the velocity of a moving end less accurate than its position.
        self.drift = any(self.read_at_ends[side] & scalars for _, side in self._driven)
        # The flux of a continuous law is solved for, and takes no impulse.
        read = {
            *remote,
            *walk([*(term.tree for term in dynamics.terms if term.region == CELLS), *dynamics.scalars.rates]),
        }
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

    def survive(self, old: BandSystem, new: BandSystem) -> bool:
        return self._are_local or old.space is new.space

    def value_rows(self, state: LineState) -> Array:
        rows = [row for (name, _), row in held_ends(state).items() if name not in self._equations.names.algebraic]
        return np.array([state.system.layout.places[row] for row in rows], int)

    def algebraic_entries(self, state: LineState) -> Array:
        equations = self._equations
        layout = state.system.layout
        helpers = [field.helper for field in equations.templates if field.is_elliptic and field.helper]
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
        field = self._equations.templates[0]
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
        jumps = abs(after.field().u - u) / (abs(u).max() or TINY)
        slope = f"u_x@{side}"
        return FirstJump(jumps[-side], jumps[side - 1], {slope: after.scalars()[slope]})

    def no_start(self, state: LineState, reads_flux: bool) -> Ended:
        """On a line the search covers every flux, so there is no root."""
        return Ended("no_start", state.t, v=float(state.field().u[-self._equations.side]) if reads_flux else None)


@lru_cache(maxsize=32)
def end_constraints(equations: LineEquations) -> EndConstraints:
    return EndConstraints(equations)


def transferred(state: LineState, system: BandSystem) -> LineState:
    """Return a state on another system. A free end is projected too, which conserves the field's integral."""
    old = state.system
    if system.space is old.space:
        return State(system, state.t, state.y)
    y = resized(state.y, old, system)
    held = held_ends(state)
    free = [field.name for field in old.equations.templates if not field.is_velocity]
    for name in old.dynamics.fields:
        ends = [(name, side) in held or name not in free for side in (0, 1)]
        y[system.layout.slices[name]] = project(line_field(state, name), system.space, ends).u
    return State(system, state.t, y)


class LineSystem(BandSystem):
    def transport(self, t: float, y: Array) -> Transport:
        return line_transport(State(self, t, y))

    def require_well_posed(self, t: float, y: Array) -> None:
        require_hyperbolic(State(self, t, y))

    @property
    def constraints(self) -> Constraints[Self]:
        return cast(Constraints[Self], end_constraints(self.equations))


def line_system(equations: WeakEquations, nodes: Array, degree: int) -> BandSystem:
    """Return the system on these nodes, with the quadrature that its equations need."""
    own = on_line(equations)
    return LineSystem(own, LineSpace(nodes, degree, quadrature_count(own, degree)))
