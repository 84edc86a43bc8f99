"""The slow part of a large linearisation M y′ = J y + b v, by Arnoldi's method on (σ M − J)⁻¹ M.

ARPACK would find eigenvalues, but not the basis from which a sampled loop's map and a small model are made.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from femctrl.base.arrays import Array
from femctrl.linear.eigen import Eigenpairs
from femctrl.linear.reduction import Reduced
from femctrl.system.state import State

_VECTORS = 70
_FOR_EACH_INPUT = 25
_MOST_VECTORS = 600
_CONVERGED = 1e-7  # the residual of an eigenvector that counts
_FOR_RESPONSE = 4.0  # times the shift, since a response is wanted well beyond the slowest pole
_FAR = 300.0  # times the shift, for a second look at what grows far faster than the slow modes decay


#: Applies a matrix to a vector
Operator: TypeAlias = Callable[[Array], Array]
#: From a shift σ to the operator (σ M − J)⁻¹
Resolvent: TypeAlias = Callable[[complex], Operator]


class Krylov(NamedTuple):
    """``basis`` has M-orthonormal columns, ``images`` the operator applied to each, and ``loads`` M applied to each."""

    basis: Array
    images: Array
    loads: Array

    @property
    def projection(self) -> Array:
        return self.loads.T @ self.images


def shift_for(state: State) -> float:
    """To the right of what the reaction can make grow, and as large as the slowest rates of diffusion."""
    length = state.system.space.length
    fields = state.system.equations.traits
    moves = [each for each, field in zip(state.transport(), fields, strict=True) if not field.is_algebraic]
    return max((1.5 * f.rate + 7.313 * f.spreading / length**2 + f.speed.max() / length for f in moves), default=1.0)


def arnoldi(solve: Operator, mass: Operator, starts: list[Array], count: int) -> Krylov:
    """From the images of ``starts``. It ends early where the space is exhausted."""
    basis, images, loads = np.zeros((3, count, len(starts[0])))
    waiting = [solve(mass(start)) for start in starts]
    found = 0
    while waiting and found < count:
        vector = waiting.pop(0)
        before = vector @ mass(vector)
        if not np.isfinite(before):
            raise ValueError("its equations are singular")
        for _ in range(2):
            vector = vector - (loads[:found] @ vector) @ basis[:found]
        load = mass(vector)
        if (square := vector @ load) > 1e-18 * before:
            basis[found], loads[found] = vector / square**0.5, load / square**0.5
            images[found] = solve(loads[found])
            waiting.append(images[found])
            found += 1
    return Krylov(basis[:found].T, images[:found].T, loads[:found].T)


def _starts(state: State) -> list[Array]:
    """Two vectors in which no mode is missing, so that a double eigenvalue shows twice."""
    return list(np.random.default_rng(0).standard_normal((2, len(state.y))))


def _count(state: State, inputs: int = 0) -> int:
    """Far fewer than the unknowns, since rounding lets the last ones break the boundaries' constraints."""
    system = state.system
    equations = system.equations
    moving = [system.layout.slices[field.name] for field in equations.traits if not field.is_algebraic]
    free = sum(state.y[part].size for part in moving) - len(system.constraints.value_rows(state))
    states = len(equations.scalars.rates)
    return min(_VECTORS + _FOR_EACH_INPUT * inputs, _MOST_VECTORS, max(free // 2, 1)) + states


def slow_eigenpairs(resolvent: Resolvent, mass: Operator, state: State) -> Eigenpairs:
    """Those nearest to the shift, and any that lie far to the right of it."""
    shift = shift_for(state)
    near = _ritz_pairs(resolvent, mass, state, shift, keeps_best=True)
    far = _ritz_pairs(resolvent, mass, state, _FAR * shift, keeps_best=False)
    if not near.values.size:
        raise ValueError("no eigenvalue converges")
    is_new = far.values.real > max(near.values.real.max(), 0) + 1e-3 * (shift + abs(far.values))
    return Eigenpairs(*(np.concatenate([a, b[..., is_new]], axis=-1) for a, b in zip(near, far, strict=True)))


def _ritz_pairs(resolvent: Resolvent, mass: Operator, state: State, shift: float, keeps_best: bool) -> Eigenpairs:
    """Those that have converged; with ``keeps_best``, at least the one that is nearest to it."""
    krylov = arnoldi(resolvent(shift), mass, _starts(state), _count(state))
    inverted, vectors = np.linalg.eig(krylov.projection)
    modes = krylov.images @ vectors / inverted
    misses = modes - krylov.basis @ vectors
    residuals = np.sqrt(abs((misses.conj() * mass(misses)).sum(axis=0)))
    good = residuals < max(_CONVERGED, residuals.min() * keeps_best * 1.01)
    noise = (residuals + 1e-11) / abs(inverted)
    return Eigenpairs(
        shift - 1 / inverted[good].astype(complex), noise[good], modes[:, good], np.empty((0, good.sum()))
    )


def slow_model(resolvent: Resolvent, mass: Operator, state: State) -> Reduced:
    """A small model of an open loop, whose inputs are held, with its slow modes and its response to the inputs."""
    shift = _FOR_RESPONSE * shift_for(state)
    solve = resolvent(shift)
    responses = np.array([solve(unit) for unit in input_units(state)])
    krylov = arnoldi(solve, mass, [*responses, *_starts(state)], _count(state, len(responses)))
    # With y = z + responses v, z meets the boundaries' equations for v = 0. ξ is z plus what v adds at once.
    inverse = np.linalg.inv(krylov.projection)
    at_once = inverse @ krylov.loads.T @ np.array([solve(mass(each)) for each in responses]).T
    direct = responses.T - krylov.basis @ at_once
    A = shift * np.eye(len(inverse)) - inverse
    return Reduced(A, inverse @ at_once, krylov.basis, direct, 0 * direct, krylov.loads.T, 1e-9 * shift_for(state))


def input_units(state: State) -> Array:
    """Return a row for each input, with a 1 in its equation."""
    count = len(state.system.equations.names.inputs)
    return np.eye(count, len(state.y), len(state.y) - count)
