"""Consistent initial values of the fields that have no time derivative: elliptic ones, rates and running integrals."""

import numpy as np

from femctrl.base.arrays import Array
from femctrl.system.state import OwnState, State
from femctrl.system.states.instant import euler_steps, instant_of
from femctrl.timestep.radau import LinearSolver

_SINGULAR = 1e9  # times the response that the coefficients explain; a larger one is rounding over a zero pivot


class NoConsistentState(ValueError):
    """Newton's method has not solved the fields' equations at the start."""


class _DataAsTheyAre:
    """A system's equations, less what the data miss of the values on their boundaries, so that they do not jump."""

    def __init__(self, data: State) -> None:
        self._system = data.system
        self._missed = np.zeros(len(data.y))
        rows = data.system.constraints.value_rows(data)
        self._missed[rows] = data.residual(data.system)[rows]

    def residual(self, times: Array, states: Array, rates: Array) -> Array:
        return self._system.residual(times, states, rates) - self._missed

    def factorise(self, t: float, state: Array, rate: Array, shifts: Array) -> LinearSolver:
        return self._system.factorise(t, state, rate, shifts)


def with_algebraic_fields(state: OwnState, duration: float) -> OwnState:
    """Return the state with those fields solved for. Their values in it are Newton's first guess."""
    system = state.system
    equations = system.equations
    if not equations.names.algebraic:
        return state
    held = state._replace(system=system.under(equations.with_inputs_held))
    elliptic = [field for field in equations.traits if field.is_algebraic]
    other_guess = held.y.copy()  # at zero, a term such as w³ has no slope
    for field in elliptic:
        other_guess[system.layout.slices[field.name]] += 1
    # The first instant projects the data on a constraint, so that its multiplier is an impulse there.
    instants = 2 if equations.names.multipliers else 1
    for guess in (held, held._replace(y=other_guess)):
        if found := euler_steps(_DataAsTheyAre(held), guess, instant_of(guess, duration), instants, 1e-9):
            break
    _require_determined(found[1] if found else guess, duration)
    if found is None:
        keys = ", ".join(field.key for field in elliptic) or "the rates and integrals"
        raise NoConsistentState(
            f"Newton's method finds no solution of the equations of {keys} at the start; "
            "there may be none, or an elliptic field may need a first guess as its initial"
        )
    solved = slice(system.layout.first_scalar) if instants > 1 else system.constraints.algebraic_entries(state)
    y = state.y.copy()
    y[solved] = found[1].y[solved]
    return state._replace(y=y)


def _require_determined(state: State, duration: float) -> None:
    """Each elliptic field must answer a source with a response of about the size that its coefficients give."""
    system = state.system
    length = state.system.space.length
    solver = system.factorise(state.t, state.y, 0 * state.y, np.array([1 / instant_of(state, duration) + 0j]))
    for field, moves in zip(system.equations.traits, state.transport(), strict=True):
        if not field.is_algebraic or field.is_multiplier:
            continue
        load = np.zeros(len(state.y))
        part = system.layout.slices[field.name]
        source = 1 + state.abscissae(field.name)
        load[part] = source / len(source) * system.volume
        response = abs(solver.solve(load[None] + 0j)[0].real[part]).max()
        if not response * max(moves.spreading / length**moves.order, moves.rate) < _SINGULAR:
            raise ValueError(
                f"{field.key} is elliptic, and its equation and its boundary conditions do not determine "
                f"{field.name}, as when only its flux is given. Give its value somewhere on the boundary, "
                f"or add a reaction such as -integral({field.name}), which fixes its mean"
            )
