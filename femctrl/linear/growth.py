"""What makes a state grow: the data that drive it, and its own terms as they would be at larger sizes."""

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.function import probing
from femctrl.system.constraints import with_fluxes_met
from femctrl.system.system import State
from femctrl.timestep.radau import Problem

_LARGEST_PROBE = 1e100
_NEGLIGIBLE_RATE = 1e-3  # over the duration


def driven_sizes(problem: Problem, state: State, data: Array, duration: float, start: float = 0.0) -> Array:
    """The size to which the equations would drive each component from the vector ``data`` within ``duration``.

    That is one backward Euler step with the Jacobian at ``state``, under the forcing of each of some times from
    ``start`` on.
    """
    times = np.append(start + np.linspace(0, duration, 33), state.t)
    states = np.tile(data, (len(times), 1))
    with probing():
        solve = state.euler_solver(problem, duration)
        loads = np.nan_to_num(problem.residual(times, states, 0 * states), posinf=0, neginf=0)
        responses = [state.sizes(solve(load)) for load in loads]
    return np.nan_to_num(responses, posinf=0).max(axis=0)


def weakens_when_larger(problem: Problem, state: State, duration: float) -> bool:
    """Whether a multiple of this state would grow more slowly, as it does if a nonlinear term is going to bound it.

    The growth rate of a component y is y · F / (y · M y). What F has at zero is forcing, and is left out.
    """
    size = state.sizes().max()
    factors = np.concatenate([[0], 2.0 ** np.arange(4), 2.0 ** np.geomspace(4, 330, 20).round()])
    factors = factors[factors * size < _LARGEST_PROBE]
    slices = state.system.layout.slices
    states = np.outer(factors, state.y)
    inputs = state.system.inputs
    is_closed = state.system.is_closed
    held = [] if is_closed else list(state.system.equations.names.inputs)
    held += [name for relay in state.system.equations.relays for name in (relay.level, relay.mode)]
    for place in map(state.system.layout.places.__getitem__, held):
        states[:, place] = state.y[place]
    with probing():
        states = with_fluxes_met(problem, state, states)
        residuals = state.residuals(problem, states)
        inertia = residuals[1] - problem.residual(np.array([state.t]), states[1:2], state.y[None] / duration)[0]
        per_size = (residuals[1:] - residuals[0]) / factors[1:, None]
        for name in state.system.equations.names.components:
            part = slices[name]
            powers = per_size[:, part] @ state.y[part]
            if (powers < powers[0] - _NEGLIGIBLE_RATE * (inertia[part] @ state.y[part])).any():
                return True
        return is_closed and any(_saturates_later(law, factors) for law in (residuals + states)[:, inputs].T)


def _saturates_later(law: Array, factors: Array) -> bool:
    """Whether a law that is still proportional to the state falls behind at larger sizes."""
    gains = abs(law[1:] - law[0]) / factors[1:]
    return bool(gains[1] > 0.9 * gains[0] and (gains < 0.5 * gains[0]).any())
