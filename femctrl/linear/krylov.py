"""A small model of a large open loop, on the Krylov vectors of its response to the inputs."""

import numpy as np

from femctrl.base.arrays import Array
from femctrl.linear.arnoldi import Operator, Resolvent, arnoldi, random_starts, shift_for, vector_count
from femctrl.linear.reduction import Reduced
from femctrl.system.state import State

_CARRIED = 100.0  # the Péclet number above which a field is carried rather than spread
_LADDER = 2.0 ** np.arange(1, 8)  # of the rate of one transit
_MOMENTS = 5
_FOR_RESPONSE = 4.0  # times the shift, since a response is wanted well beyond the slowest pole


def slow_model(resolvent: Resolvent, mass: Operator, state: State, modes: Array) -> Reduced:
    """Return a model with the slow modes, these further ones (columns), and the response to the held inputs."""
    shift = _FOR_RESPONSE * shift_for(state)
    solve = resolvent(shift)
    responses = np.array([solve(unit) for unit in input_units(state)])
    seeds = [part for mode in modes.T for part in (mode.real, mode.imag) if part.any()]
    seeds += _oscillating_responses(resolvent, mass, state)
    solve = resolvent(shift)
    starts = [*seeds, *responses, *random_starts(state)]
    krylov = arnoldi(solve, mass, starts, vector_count(state, len(responses)) + len(seeds))
    # With y = z + responses v, z meets the boundaries' equations for v = 0. ξ is z plus what v adds at once.
    inverse = np.linalg.inv(krylov.projection)
    at_once = inverse @ krylov.loads.T @ np.array([solve(mass(each)) for each in responses]).T
    direct = responses.T - krylov.basis @ at_once
    A = shift * np.eye(len(inverse)) - inverse
    return Reduced(A, inverse @ at_once, krylov.basis, direct, 0 * direct, krylov.loads.T, 1e-9 * shift_for(state))


def _oscillating_responses(resolvent: Resolvent, mass: Operator, state: State) -> list[Array]:
    """Return the response to each input at a ladder of frequencies, with its first derivatives there.

    A flow or a wave carries an input far before it fades, and vectors from one real shift would follow it only slowly.
    """
    length = state.system.space.length
    fields = zip(state.transport(), state.system.equations.traits, strict=True)
    moves = [each for each, field in fields if not field.is_algebraic]
    speeds = [
        each.speed.max() for each in moves if each.is_wave or each.speed.max() * length > _CARRIED * each.spreading
    ]
    found = []
    for frequency in max(speeds) / length * _LADDER if speeds else ():
        solve = resolvent(frequency * (0.1 + 1j))
        for unit in input_units(state):
            response = solve(unit + 0j)
            moments = arnoldi(solve, mass, [response], _MOMENTS).basis.T
            found += [part for each in (response, *moments) for part in (each.real, each.imag)]
    return found


def input_units(state: State) -> Array:
    """Return a row for each input, with a 1 in its equation."""
    count = len(state.system.equations.names.inputs)
    return np.eye(count, len(state.y), len(state.y) - count)
