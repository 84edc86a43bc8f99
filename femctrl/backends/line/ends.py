"""A state that does not meet its ends, or its law, is made to.

Where an end's equation has no slope in it, the field's value jumps, and the weak form says how: the interior changes
by the mass-orthogonal projection. Where it has, only the slope changes.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.state import LineState
from femctrl.base.arrays import Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, total
from femctrl.model.line.equations import LineEquations
from femctrl.model.scope import at_end
from femctrl.timestep.radau import Problem

_STEP = 1e-7  # of a difference, relative to what is changed
_ITERATIONS = 40

#: For each end at which a field's value is given, the name of the row that gives it.
Held = dict[tuple[str, int], str]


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
    for field in (each for each in equations.fields if each.diffuses):
        rows = (f"{field.name}_x", f"{field.helper}_x")
        derivatives: tuple[str, ...] = rows[:1] if field.helper is None else (*rows, field.helper)
        derivatives += (field.rate,) * (
            field in equations.rated or field.is_wave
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
        gaps = system.scalars([end.equation for end in ends], np.array([state.t]), state.y[None])[0] if ends else []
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
    fields = [field for field in state.system.equations.fields if not (field.helper or field.is_velocity)]
    rows = [f"{field.name}_x@{side}" for field in fields for side in (0, 1)]
    return {row: np.eye(1, len(state.y), state.system.layout.places[row])[0] for row in rows if row not in fixed}


def driven_ends(equations: LineEquations) -> list[tuple[str, int]]:
    """The velocities and the sides at which a string's or a beam's motion is given, and not a force."""
    found = []
    for field in (each for each in equations.fields if each.inertia is not ZERO):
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
