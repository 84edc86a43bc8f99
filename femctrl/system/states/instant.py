"""Steps of backward Euler, and the instant in which a state jumps to meet its algebraic equations."""

from functools import partial

import numpy as np

from femctrl.base.arrays import Array
from femctrl.system.state import OwnState, State
from femctrl.system.states.rates import INSTANT
from femctrl.timestep.radau import Problem, share_to_zero

_MOST_ITERATIONS = 25
_IMPULSE = 100.0  # times the change of a state in an instant without a jump
_SLOW = 0.05  # a contraction at which Newton's method gets a new Jacobian


def instant_of(state: OwnState, duration: float) -> float:
    """A time in which nothing moves, in a run of this duration."""
    return INSTANT * min(state.system.crossing_time(state.t, state.y), duration)


def after_instant(problem: Problem, state: OwnState, duration: float) -> OwnState | None:
    """The L² projection on the problem's constraints, or None if Newton's method fails.

    A first instant of backward Euler makes the jump, and a second leaves the fluxes without its impulse.
    """
    equations = state.system.equations
    scalars = state.scalars()
    frozen = state.with_values({relay.mode: max(scalars[relay.level], 0.0) for relay in equations.relays})
    instant = instant_of(state, duration)
    found = euler_steps(problem, frozen, instant, 2, 1e-9)
    if found is None:
        return None
    kept = [*equations.names.states, *(name for relay in equations.relays for name in (relay.mode, relay.level))]
    values = {name: scalars[name] for name in kept} | _after_impulses(problem, frozen, instant, found)
    return found[1]._replace(t=state.t).with_values(values)


def _after_impulses(
    problem: Problem, start: OwnState, instant: float, ends: tuple[OwnState, OwnState]
) -> dict[str, float]:
    """Return the states that integrate a flux which is an impulse at the jump, as they are after it.

    Such a state moves far more in the first instant than in the second, and by as much in an instant of another length.
    """
    before, after, later = (each.scalars() for each in (start, *ends))
    names = start.system.equations.names.states
    jumps = {name: after[name] - before[name] for name in names}
    suspects = [name for name in names if abs(jumps[name]) > _IMPULSE * abs(later[name] - after[name])]
    longer = euler_steps(problem, start, 4 * instant, 1, 1e-9) if suspects else None
    if longer is None:
        return {}
    again = longer[1].scalars()
    return {name: after[name] for name in suspects if abs(again[name] - after[name]) <= abs(jumps[name]) / _IMPULSE}


def with_rates_of(old: OwnState, new: OwnState) -> OwnState:
    """The new state, with the old one's rates. Within an instant, a rate shows only the error of a new mesh."""
    names = new.system.equations.names.rate_fields
    y = new.y.copy() if names else new.y
    for name in names:
        part = new.system.layout.slices[name]
        y[part] = old.y[part]
    return new._replace(y=y)


def euler_steps(
    problem: Problem, state: OwnState, dt: float, count: int, accuracy: float
) -> tuple[OwnState, OwnState] | None:
    """The states before and after the last of so many steps of backward Euler, or None if Newton's method fails."""
    solver = None
    before = state
    laws = range(len(state.y))[state.system.inputs]
    for _ in range(count):
        before = state
        t = state.t + dt
        increment = np.zeros((1, len(state.y)))
        previous = np.inf
        residual_at = partial(_residual, problem, before, dt)
        residual = residual_at(increment)
        for _ in range(_MOST_ITERATIONS):
            solver = solver or problem.factorise(t, before.y + increment[0], increment[0] / dt, np.array([1 / dt + 0j]))
            change = solver.solve(residual + 0j).real
            size = _relative(before, before.y + increment[0] + change[0], change[0], residual[0])
            if not size > accuracy:
                break
            old = residual
            residual = residual_at(increment + change)
            # Whole corrections would cycle between two kinks of a law.
            if flipped := [row for row in laws if residual[0, row] * np.sign(old[0, row]) < -abs(old[0, row]) / 2 < 0]:
                change = change * min(share_to_zero(residual_at, increment, change, row) for row in flipped)
                residual = residual_at(increment + change)
            if flipped or size > _SLOW * previous:
                solver = None
            increment = increment + change
            previous = size
        if not size <= accuracy:
            return None
        state = State(state.system, t, before.y + increment[0] + change[0])
    return before, state


def _residual(problem: Problem, before: OwnState, dt: float, increment: Array) -> Array:
    return problem.residual(np.array([before.t + dt]), before.y + increment, increment / dt)


def _relative(before: OwnState, y: Array, change: Array, residual: Array) -> float:
    """The size of a Newton correction, and of the gap in the law, which may act on the fluxes alone."""
    is_weighed = before.system.equations.names.is_weighed
    sizes = np.maximum(before.sizes(y), before.sizes()) * is_weighed
    inputs = before.system.inputs
    of_components = before.sizes(change) * is_weighed / (sizes + 1e-6 * sizes.max() + 1e-300)
    of_inputs = np.maximum(abs(change[inputs]), abs(residual[inputs])) / (abs(y[inputs]) + sizes[0] + 1e-300)
    return float(np.append(of_components, of_inputs).max())
