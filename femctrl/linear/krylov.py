"""The slow part of a large linearisation M y′ = J y + b v, by Arnoldi's method on (σ M − J)⁻¹ M.

ARPACK would find eigenvalues, but not the basis from which a sampled loop's map and a small model are made.
"""

from typing import Any, NamedTuple

import numpy as np

from femctrl.adapt.transport import transport
from femctrl.base.arrays import Array
from femctrl.fem.state import State
from femctrl.linear.eigen import Eigenpairs
from femctrl.linear.pencil import Reduced
from femctrl.timestep.radau import Problem

_VECTORS, _FOR_EACH_INPUT, _MOST_VECTORS = 70, 25, 600
_CONVERGED = 1e-7  # the residual of an eigenvector that counts
_FOR_RESPONSE = 4.0  # times the shift, since a response is wanted well beyond the slowest pole
_FAR = 300.0  # times the shift, for a second look at what grows far faster than the slow modes decay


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
    length, fields = state.system.space.length, state.system.equations.fields
    moves = [each for each, field in zip(transport(state), fields, strict=True) if not field.is_elliptic]
    return max((1.5 * f.rate + 7.313 * f.spreading / length**2 + f.speed.max() / length for f in moves), default=1.0)


def arnoldi(solver: Any, starts: list[Array], count: int) -> Krylov:
    """From the images of ``starts``. It ends early where the space is exhausted."""
    basis, images, loads = np.zeros((3, count, len(starts[0])))
    waiting, found = [_image(solver, solver.mass_times(start)) for start in starts], 0
    while waiting and found < count:
        vector = waiting.pop(0)
        before = vector @ solver.mass_times(vector)
        if not np.isfinite(before):
            raise ValueError("its equations are singular")
        for _ in range(2):
            vector = vector - (loads[:found] @ vector) @ basis[:found]
        load = solver.mass_times(vector)
        if (square := vector @ load) > 1e-18 * before:
            basis[found], loads[found] = vector / square**0.5, load / square**0.5
            images[found] = _image(solver, loads[found])
            waiting.append(images[found])
            found += 1
    return Krylov(basis[:found].T, images[:found].T, loads[:found].T)


def _image(solver: Any, load: Array) -> Array:
    return solver.solve(load[None] + 0j)[0].real


def _starts(state: State) -> list[Array]:
    """Two vectors in which no mode is missing, so that a double eigenvalue shows twice."""
    return list(np.random.default_rng(0).standard_normal((2, len(state.y))))


def _solver(problem: Problem, state: State, shift: float) -> Any:
    return problem.factorise(state.t, state.y, 0 * state.y, np.array([shift + 0j]))


def _count(state: State, inputs: int = 0) -> int:
    """Far fewer than the unknowns, since rounding lets the last ones break the boundaries' constraints."""
    layout, equations = state.system.layout, state.system.equations
    parts = [layout.slices[field.name] for field in equations.fields if not field.is_elliptic]
    free = sum(np.setdiff1d(np.r_[part], layout.held).size for part in parts)
    states = len(equations.scalars.rates)
    return min(_VECTORS + _FOR_EACH_INPUT * inputs, _MOST_VECTORS, max(free // 2, 1)) + states


def slow_eigenpairs(problem: Problem, state: State) -> Eigenpairs:
    """Those nearest to the shift, and any that lie far to the right of it."""
    shift = shift_for(state)
    near = _ritz_pairs(problem, state, shift, keeps_best=True)
    far = _ritz_pairs(problem, state, _FAR * shift, keeps_best=False)
    if not near.values.size:
        raise ValueError("no eigenvalue converges")
    is_new = far.values.real > max(near.values.real.max(), 0) + 1e-3 * (shift + abs(far.values))
    return Eigenpairs(*(np.concatenate([a, b[..., is_new]], axis=-1) for a, b in zip(near, far, strict=True)))


def _ritz_pairs(problem: Problem, state: State, shift: float, keeps_best: bool) -> Eigenpairs:
    """Those that have converged; with ``keeps_best``, at least the one that is nearest to it."""
    solver = _solver(problem, state, shift)
    krylov = arnoldi(solver, _starts(state), _count(state))
    inverted, vectors = np.linalg.eig(krylov.projection)
    modes = krylov.images @ vectors / inverted
    misses = modes - krylov.basis @ vectors
    residuals = np.sqrt(abs((misses.conj() * solver.mass_times(misses)).sum(axis=0)))
    good = residuals < max(_CONVERGED, residuals.min() * keeps_best * 1.01)
    noise = (residuals + 1e-11) / abs(inverted)
    return Eigenpairs(
        shift - 1 / inverted[good].astype(complex), noise[good], modes[:, good], np.empty((0, good.sum()))
    )


def slow_model(state: State) -> Reduced:
    """A small model of an open loop, whose inputs are held, with its slow modes and its response to the inputs."""
    system, shift = state.system, _FOR_RESPONSE * shift_for(state)
    solver, count = _solver(system, state, shift), len(system.equations.inputs)
    units = np.eye(count, len(state.y), len(state.y) - count)
    responses = np.array([_image(solver, unit) for unit in units])
    krylov = arnoldi(solver, [*responses, *_starts(state)], _count(state, count))
    # With y = z + responses v, z meets the boundaries' equations for v = 0. ξ is z plus what v adds at once.
    inverse = np.linalg.inv(krylov.projection)
    at_once = inverse @ krylov.loads.T @ np.array([_image(solver, solver.mass_times(each)) for each in responses]).T
    direct = responses.T - krylov.basis @ at_once
    A = shift * np.eye(len(inverse)) - inverse
    return Reduced(A, inverse @ at_once, krylov.basis, direct, 0 * direct, krylov.loads.T)


def derivatives(function: Any, state: State, directions: Array) -> Array:
    """Of a function from times and states (rows) to rows of values, along each of these directions (rows)."""
    fields = slice(state.system.layout.corrections.start)
    sizes = np.maximum(
        abs(directions[:, fields]).max(axis=1), abs(directions[:, state.system.layout.first_scalar :]).max(axis=1)
    )
    steps = 1e-5 * (abs(state.y[fields]).max() or 1e-2) / (sizes + 1e-300)
    rows = [
        np.diff(function(np.full(2, state.t), state.y + np.outer([-step, step], direction)), axis=0)[0] / (2 * step)
        for step, direction in zip(steps, directions, strict=True)
    ]
    return np.array(rows).T
