"""A small model of a large open loop, on the Krylov vectors of its response to the inputs."""

import numpy as np

from femctrl.base.types import Array
from femctrl.linear.arnoldi import Operator, Resolvent, arnoldi, random_starts, shift_for, vector_count
from femctrl.linear.reduction import Reduced
from femctrl.system.pencil import Pencil
from femctrl.system.system import State

_CARRIED = 100.0  # the Péclet number above which a field is carried rather than spread
_LADDER = 2.0 ** np.arange(1, 8)  # of the rate of one transit
_MOMENTS = 5
_FREE = 1e-4  # of the rate of one transit, as the frequency that gives a free body's motion some weight
_FOR_RESPONSE = 4.0  # times the shift, since a response is wanted well beyond the slowest pole


def slow_model(resolvent: Resolvent, pencil: Pencil, state: State, modes: Array) -> Reduced:
    """Return a model with the slow modes, these further ones (columns), and the response to the held inputs."""
    mass = pencil.mass_times
    shift = _FOR_RESPONSE * shift_for(state)
    solve = resolvent(shift)
    responses = np.array([solve(unit) for unit in input_units(state)])
    seeds = [part for mode in modes.T for part in (mode.real, mode.imag) if part.any()]
    seeds += _oscillating_responses(resolvent, mass, state)
    solve = resolvent(shift)
    starts = [*seeds, *responses, *random_starts(state)]
    krylov = arnoldi(
        solve, mass, starts, vector_count(state, len(responses)) + len(seeds), _energy_product(pencil, state)
    )
    # With y = z + responses v, z meets the boundaries' equations for v = 0. ξ is z plus what v adds at once.
    inverse = np.linalg.inv(krylov.projection)
    at_once = inverse @ krylov.loads.T @ np.array([solve(mass(each)) for each in responses]).T
    direct = responses.T - krylov.basis @ at_once
    A = shift * np.eye(len(inverse)) - inverse
    return Reduced(A, inverse @ at_once, krylov.basis, direct, 0 * direct, krylov.loads.T, 1e-9 * shift_for(state))


def _energy_product(pencil: Pencil, state: State) -> Operator | None:
    """Return M with a solid's stiffness in place of its displacement's mass; None for a plant without one.

    In that inner product the solid gains no energy, so neither does a model that is projected with it.
    """
    if state.system.equations.has_waves:  # a typed string or beam keeps M
        return None
    slices = state.system.layout.slices
    moves = zip(state.system.equations.traits, state.transport(), strict=True)
    blocks = []
    for field, transport in (pair for pair in moves if pair[0].is_velocity and pair[0].is_wave):
        velocity, displacement = slices[field.name], slices[field.name.removesuffix("_t")]
        stiffness = -pencil.jacobian[velocity, displacement]
        slow = (_FREE * transport.speed.max() / state.system.space.length) ** 2
        blocks.append((displacement, (stiffness + stiffness.T) / 2 + slow * pencil.mass[velocity, velocity]))

    def product(x: Array) -> Array:
        loads = pencil.mass_times(x)
        for part, block in blocks:
            loads[part] = block @ x[part]
        return loads

    return product if blocks else None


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
