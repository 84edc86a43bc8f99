"""Consistent initial values of the fields that have no time derivative: elliptic ones, rates and running integrals."""

from functools import lru_cache

import numpy as np

from femctrl.adapt import indicator
from femctrl.adapt.transport import transport
from femctrl.base.arrays import Array
from femctrl.fem.ends import held_ends
from femctrl.fem.state import State
from femctrl.model.equations import Equations
from femctrl.model.scope import X
from femctrl.start.instant import euler_steps, instant_of
from femctrl.timestep.radau import LinearSolver

_SINGULAR = 1e9  # times the response that the coefficients explain; a larger one is rounding over a zero pivot
_MOST_HALVINGS, _MOST_ELEMENTS = 30, 5000


class NoConsistentState(ValueError):
    """Newton's method has not solved the fields' equations at the start."""


class _DataAsTheyAre:
    """A system's equations, less what the data miss of the values on their boundaries, so that they do not jump."""

    def __init__(self, data: State) -> None:
        self._system, self._missed = data.system, np.zeros(len(data.y))
        rows = _rows_of_given_values(data)
        self._missed[rows] = data.system.residual(np.array([data.t]), data.y[None], 0 * data.y[None])[0, rows]

    def residual(self, times: Array, states: Array, rates: Array) -> Array:
        return self._system.residual(times, states, rates) - self._missed

    def factorise(self, t: float, state: Array, rate: Array, shifts: Array) -> LinearSolver:
        return self._system.factorise(t, state, rate, shifts)


def _rows_of_given_values(state: State) -> Array:
    """Those that give a value of a field with a time derivative."""
    equations, layout = state.system.equations, state.system.layout
    if equations.is_line:
        rows = [row for (name, _), row in held_ends(state).items() if name not in equations.algebraic]
        return np.array([layout.places[row] for row in rows], int)
    return layout.multipliers[~np.isin(layout.held, _entries(state, equations.algebraic))]


def _entries(state: State, names: list[str]) -> Array:
    """Those of these fields in y, and on a line of their slopes at the ends."""
    layout, indices = state.system.layout, np.arange(len(state.y))
    slopes = [layout.places.get(f"{name}_x@{side}") for name in names for side in (0, 1)]
    return np.concatenate(
        [*(indices[layout.slices[name]] for name in names), [k for k in slopes if k is not None]]
    ).astype(int)


@lru_cache(maxsize=8)
def _with_inputs_held(equations: Equations) -> Equations:
    return equations.under(holds_inputs=True) if equations.scalars.is_closed else equations


def with_algebraic_fields(state: State, duration: float) -> State:
    """With those fields solved for, and all else as it is. Their values in ``state`` are Newton's first guess."""
    equations = state.system.equations
    if not equations.algebraic:
        return state
    held = state._replace(system=type(state.system)(_with_inputs_held(equations), state.system.space))
    elliptic = [field for field in equations.fields if field.is_elliptic]
    helpers = [field.helper for field in elliptic if field.helper]
    other_guess = held.y.copy()  # at zero, a term such as w³ has no slope
    for field in elliptic:
        other_guess[held.system.layout.slices[field.name]] += 1
    for guess in (held, held._replace(y=other_guess)):
        if found := euler_steps(_DataAsTheyAre(held), guess, instant_of(guess, duration), 1, 1e-9):
            break
    _require_determined(found[1] if found else guess, duration)
    if found is None:
        keys = ", ".join(field.key for field in elliptic) or "the rates and integrals"
        raise NoConsistentState(
            f"Newton's method finds no solution of the equations of {keys} at the start; "
            "there may be none, or an elliptic field may need a first guess as its initial"
        )
    y, solved = state.y.copy(), _entries(state, [*equations.algebraic, *helpers])
    y[solved] = found[1].y[solved]
    if not equations.is_line:
        y[state.system.layout.corrections] = found[1].y[state.system.layout.corrections]
    return state._replace(y=y)


def _require_determined(state: State, duration: float) -> None:
    """Each elliptic field must answer a source with a response of about the size that its coefficients give."""
    system, length = state.system, state.system.space.length
    volume = state.value(system.equations.scope.integral(X**system.equations.radial))
    solver = system.factorise(state.t, state.y, 0 * state.y, np.array([1 / instant_of(state, duration) + 0j]))
    for field, moves in zip(system.equations.fields, transport(state), strict=True):
        if not field.is_elliptic:
            continue
        load, part = np.zeros(len(state.y)), system.layout.slices[field.name]
        source = 1 + system.abscissae()
        load[part] = source / len(source) * volume
        response = abs(solver.solve(load[None] + 0j)[0].real[part]).max()
        if not response * max(moves.spreading / length**moves.order, moves.rate) < _SINGULAR:
            raise ValueError(
                f"{field.key} is elliptic, and its equation and its boundary conditions do not determine "
                f"{field.name}, as when only its flux is given. Give its value somewhere on the boundary, "
                f"or add a reaction such as -integral({field.name}), which fixes its mean"
            )


def resolved_on_line(state: State, duration: float, tolerance: float) -> State:
    """``with_algebraic_fields``, on a mesh that is refined until it holds them. A rate may be infinite at the start."""
    equations = state.system.equations
    names = [name for name in equations.algebraic if name not in equations.scope.rates]
    for _ in range(_MOST_HALVINGS):
        state = with_algebraic_fields(state, duration)
        space, noise = state.system.space, 1e-14 * abs(state.field().u).max()
        is_coarse = np.zeros(space.elements, bool)
        for field in map(state.field, names):
            is_coarse |= indicator.truncation(field) > 0.01 * tolerance * abs(field.u).max() + noise
        if not is_coarse.any() or space.elements > _MOST_ELEMENTS:
            break
        state = state.refined(space.at(np.array([0.5]))[is_coarse].ravel())
    return state
