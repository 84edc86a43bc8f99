"""Steps of backward Euler, and how a state is made to meet its algebraic equations.

The general way needs nothing but the system: an instant of backward Euler. A back end may know a faster one.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from femctrl.base.types import TINY, Array
from femctrl.expressions.tree import names_of, rate_of
from femctrl.model.domain import AXES
from femctrl.model.scope import readings
from femctrl.system.system import Constraints, FirstJump, Flux, Own, State, System
from femctrl.timestep.protocols import Ended
from femctrl.timestep.radau import LinearSolver, Problem, share_to_zero

INSTANT = 1e-7  # of the fastest time scale: a step in which nothing moves but what must jump
_EXACT = 1e-9  # the relative accuracy of Newton's method in an instant
LAST_DIGITS = 1e-14
_ABOVE_NOISE = 10.0  # the margin on an estimate of rounding
_MOST_ITERATIONS = 25
_IMPULSE = 100.0  # times the change of a state in an instant without a jump
_SLOW = 0.05  # a contraction at which Newton's method gets a new Jacobian
_SINGULAR = 1e9  # times the response that the coefficients explain; a larger one is rounding over a zero pivot


#: The last factors of a step of backward Euler, by its length
KeptFactors: TypeAlias = dict[float, LinearSolver]
_STEP = 1e-7  # of a difference, relative to what is changed


def crossing_time(masses: Array, stiffnesses: Array) -> float:
    """The least M / |J| along the diagonals, or infinity if no entry has both."""
    has_both = (masses > 0) & (stiffnesses != 0)
    return float((masses[has_both] / abs(stiffnesses[has_both])).min(initial=np.inf))


def constrained_rates(system: System, t: float, y: Array) -> Array:
    """y′, from M y′ = F and from the time derivatives of the algebraic equations.

    Both are the limit of one linearly implicit Euler step as its length goes to zero.
    """
    scale = min(system.crossing_time(t, y), t or 1.0)
    shift = 1 / (INSTANT * scale)
    later = t + INSTANT * max(t, scale)
    solver = system.factorise(t, y, 0 * y, np.array([shift + 0j]))
    now, then = system.residual(np.array([t, later]), np.array([y, y]), np.zeros((2, len(y))))
    has_mass = solver.mass_times(np.random.default_rng(0).uniform(1, 2, len(y))) != 0
    loads = np.where(has_mass, shift * now, (then - now) / (later - t))
    return solver.solve(loads[None] + 0j)[0].real


def instant_of(state: State[Own], duration: float) -> float:
    """Return a time in which nothing moves, in a run of this duration. It is rounded, so that factors can be kept."""
    return float(2 ** np.round(np.log2(INSTANT * min(state.system.crossing_time(state.t, state.y), duration))))


def after_instant(
    problem: Problem, state: State[Own], duration: float, kept: KeptFactors | None = None
) -> State[Own] | None:
    """The L² projection on the problem's constraints, or None if Newton's method fails.

    A first instant of backward Euler makes the jump, and a second leaves the fluxes without its impulse.
    """
    equations = state.system.equations
    scalars = state.scalars()
    frozen = state.with_values({relay.mode: max(scalars[relay.level], 0.0) for relay in equations.relays})
    instant = instant_of(state, duration)
    found = euler_steps(problem, frozen, instant, 2, _EXACT, kept)
    if found is None:
        return None
    still = [*equations.names.states, *(name for relay in equations.relays for name in (relay.mode, relay.level))]
    values = {name: scalars[name] for name in still} | _after_impulses(problem, frozen, instant, found)
    return found[1]._replace(t=state.t).with_values(values)


def _after_impulses(
    problem: Problem, start: State[Own], instant: float, ends: tuple[State[Own], State[Own]]
) -> dict[str, float]:
    """Return the states that integrate a flux which is an impulse at the jump, as they are after it.

    Such a state moves far more in the first instant than in the second, and by as much in an instant of another length.
    """
    before, after, later = (each.scalars() for each in (start, *ends))
    names = start.system.equations.names.states
    jumps = {name: after[name] - before[name] for name in names}
    suspects = [name for name in names if abs(jumps[name]) > _IMPULSE * abs(later[name] - after[name])]
    longer = euler_steps(problem, start, 4 * instant, 1, _EXACT) if suspects else None
    if longer is None:
        return {}
    again = longer[1].scalars()
    return {name: after[name] for name in suspects if abs(again[name] - after[name]) <= abs(jumps[name]) / _IMPULSE}


def with_rates_of(old: State[Own], new: State[Own]) -> State[Own]:
    """The new state, with the old one's rates. Within an instant, a rate shows only the error of a new mesh."""
    names = new.system.equations.names.rate_fields
    y = new.y.copy() if names else new.y
    for name in names:
        part = new.system.layout.slices[name]
        y[part] = old.y[part]
    return new._replace(y=y)


def euler_steps(
    problem: Problem, state: State[Own], dt: float, count: int, accuracy: float, kept: KeptFactors | None = None
) -> tuple[State[Own], State[Own]] | None:
    """The states before and after the last of so many steps of backward Euler, or None if Newton's method fails."""
    solver = kept.pop(dt, None) if kept else None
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
            if size > previous / 2 and _is_rounding(before, residual_at, solver, increment, change):
                size = 0.0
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
    if kept is not None and solver:
        kept.clear()
        kept[dt] = solver
    return before, state


def _residual(problem: Problem, before: State[Own], dt: float, increment: Array) -> Array:
    return problem.residual(np.array([before.t + dt]), before.y + increment, increment / dt)


def _is_rounding(
    before: State[Own], residual_at: Callable[[Array], Array], solver: LinearSolver, increment: Array, change: Array
) -> bool:
    """Return whether a correction is only the rounding of a pressure, as it is in a fluid at rest under gravity."""
    names = before.system.equations.names
    if not names.multipliers:
        return False
    nudge = last_digits(before.y + increment[0])
    noise = solver.solve(residual_at(increment + nudge) + 0j).real + nudge - change
    return bool((before.sizes(change[0]) * names.is_weighed <= _ABOVE_NOISE * before.sizes(noise[0])).all())


def last_digits(y: Array) -> Array:
    """Return a change of a vector's last digits."""
    return LAST_DIGITS * np.random.default_rng(0).uniform(-1, 1, len(y)) * y


def _relative(before: State[Own], y: Array, change: Array, residual: Array) -> float:
    """The size of a Newton correction, and of the gap in the law, which may act on the fluxes alone."""
    is_weighed = before.system.equations.names.is_weighed
    sizes = np.maximum(before.sizes(y), before.sizes()) * is_weighed
    inputs = before.system.inputs
    of_components = before.sizes(change) * is_weighed / (sizes + 1e-6 * sizes.max() + TINY)
    of_inputs = np.maximum(abs(change[inputs]), abs(residual[inputs])) / (abs(y[inputs]) + sizes[0] + TINY)
    return float(np.append(of_components, of_inputs).max())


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


def with_algebraic_fields(state: State[Own], duration: float) -> State[Own]:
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
        if found := euler_steps(_DataAsTheyAre(held), guess, instant_of(guess, duration), instants, _EXACT):
            break
    _require_determined(found[1] if found else guess, duration)
    if found is None:
        keys = ", ".join(field.key for field in elliptic) or "the rates and integrals"
        raise NoConsistentState(
            f"Newton's method finds no solution of the equations of {keys} at the start; "
            "there may be none, or an elliptic field may need a first guess as its initial"
        )
    # Where the mass reads such a field, as in Biot's consolidation, the others jump with it.
    is_in_mass = not names_of(term.tree for term in equations.terms).isdisjoint(
        rate_of(each).data
        for field in elliptic
        for own in equations.components[field.name]
        for each in readings(own, AXES)
    )
    solved = (
        slice(system.layout.first_scalar) if instants > 1 or is_in_mass else system.constraints.algebraic_entries(state)
    )
    y = state.y.copy()
    y[solved] = found[1].y[solved]
    return state._replace(y=y)


def _require_determined(state: State, duration: float) -> None:
    """Each elliptic field must answer a source with a response of about the size that its coefficients give."""
    system = state.system
    length = state.system.space.length
    solve = state.euler_solver(system, instant_of(state, duration))
    for field, moves in zip(system.equations.traits, state.transport(), strict=True):
        if not field.is_algebraic or field.is_multiplier:
            continue
        load = np.zeros(len(state.y))
        part = system.layout.slices[field.name]
        source = 1 + state.abscissae(field.name)
        load[part] = source / len(source) * system.volume
        response = abs(solve(load)[part]).max()
        if not response * max(moves.spreading / length**moves.order, moves.rate) < _SINGULAR:
            raise ValueError(
                f"{field.key} is elliptic, and its equation and its boundary conditions do not determine "
                f"{field.name}, as when only its flux is given. Give its value somewhere on the boundary, "
                f"or add a reaction such as -integral({field.name}), which fixes its mean"
            )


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
