"""Arnoldi's method on (σ M − J)⁻¹ M, for a large linearisation M y′ = J y + B v.

ARPACK would find eigenvalues, but not the basis from which a sampled loop's map and a small model are made.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from femctrl.base.types import Array
from femctrl.linear.dispersion import coupled_rate
from femctrl.system.system import NO_RATE, State

_VECTORS = 70
_FOR_EACH_INPUT = 25
_MOST_VECTORS = 600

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
        return self.loads.conj().T @ self.images


def shift_for(state: State) -> float:
    """Return a rate to the right of what each field's own reaction can make grow, and like that of its diffusion."""
    length = state.system.space.length
    fields = state.system.equations.traits
    moves = [each for each, field in zip(state.transport(), fields, strict=True) if not field.is_algebraic]
    rates = [1.5 * f.rate + 7.313 * f.spreading / length**f.order + f.speed.max() / length for f in moves]
    fastest = max([*rates, coupled_rate(state)])
    return fastest if fastest > NO_RATE else 1.0  # the unit of time


def arnoldi(solve: Operator, mass: Operator, starts: list[Array], count: int, inner: Operator | None = None) -> Krylov:
    """Build the space from the images of ``starts``. It ends early where the space is exhausted.

    ``inner`` takes the place of M in the inner product.
    """
    weighted = inner or mass
    waiting = [solve(mass(start)) for start in starts]
    basis, images, loads = np.zeros((3, count, len(starts[0])), np.result_type(*waiting))
    found = 0
    while waiting and found < count:
        vector = waiting.pop(0)
        before = np.vdot(vector, weighted(vector)).real
        if not np.isfinite(before):
            raise ValueError("its equations are singular")
        for _ in range(2):
            vector = vector - (loads[:found] @ vector.conj()).conj() @ basis[:found]
        load = weighted(vector)
        square = np.vdot(vector, load).real
        if square > 1e-18 * before:
            basis[found] = vector / square**0.5
            loads[found] = load / square**0.5
            images[found] = solve(mass(basis[found]) if inner else loads[found])
            waiting.append(images[found])
            found += 1
    return Krylov(basis[:found].T, images[:found].T, loads[:found].T)


def random_starts(state: State) -> list[Array]:
    """Return two vectors in which no mode is missing, so that a double eigenvalue shows twice."""
    return list(np.random.default_rng(0).standard_normal((2, len(state.y))))


def vector_count(state: State, inputs: int = 0) -> int:
    """Return far fewer than the unknowns, since rounding lets the last vectors break the boundaries' constraints."""
    system = state.system
    equations = system.equations
    moving = [system.layout.slices[field.name] for field in equations.traits if not field.is_algebraic]
    free = sum(state.y[part].size for part in moving) - len(system.constraints.value_rows(state))
    states = len(equations.scalars.rates)
    return min(_VECTORS + _FOR_EACH_INPUT * inputs, _MOST_VECTORS, max(free // 2, 1)) + states
