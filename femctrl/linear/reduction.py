"""The ordinary differential equation inside M y′ = J y + B v, where M is singular."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from femctrl.base.types import Array

_RANK = 1e-10  # singular values of the equilibrated algebraic block below this are zero


class Reduced(NamedTuple):
    """ξ′ = A ξ + B v, with y = ``basis`` ξ + ``direct`` v + ``impulse`` v′ and ξ = ``coordinates`` y.

    v has an entry for each input. ξ does not change when v jumps, and |ξ|² is about the integral of c u².
    """

    A: Array
    B: Array
    basis: Array
    direct: Array
    impulse: Array
    coordinates: Array
    #: The error of A's slow eigenvalues, beyond rounding
    noise: float = 0.0


def reduced(M: Array, J: Array, inputs: int = 1) -> Reduced:
    """Eliminate the algebraic unknowns of index 1, and then the constraints and multipliers of index 2."""
    moving = M.any(axis=1)
    d = np.flatnonzero(moving)
    a = np.flatnonzero(~moving)[:-inputs]
    x, v = slice(-inputs), slice(-inputs, None)  # each matrix acts on (x, v)
    mass = M[np.ix_(d, d)]
    if not np.allclose(
        mass, mass.T, rtol=1e-6, atol=1e-9 * np.sqrt(abs(np.outer(mass.diagonal(), mass.diagonal())))
    ):  # as under upwinding; other rows give a diagonal one
        M = M.copy()
        J = J.copy()
        diagonal = np.diag(abs(mass).sum(axis=1))
        M[np.ix_(d, d)], J[d] = diagonal, diagonal @ np.linalg.solve(mass, J[d])
    root = np.linalg.cholesky(M[np.ix_(d, d)])
    unit = linalg.solve_triangular(root, np.eye(len(d)), lower=True)  # y[d] = unit.T x
    ode, constraints = (np.hstack([J[np.ix_(rows, d)] @ unit.T, J[rows, v]]) for rows in (d, a))
    inverse, left_null, right_null = _split(J[np.ix_(a, a)])
    algebraic = -inverse @ constraints
    ode = unit @ (ode + J[np.ix_(d, a)] @ algebraic)
    H = unit @ J[np.ix_(d, a)] @ right_null
    G = left_null @ constraints
    G /= np.linalg.norm(G[:, x], axis=1, keepdims=True) + 1e-300
    coupling = G[:, x] @ H
    if len(G) and np.linalg.cond(coupling / (np.linalg.norm(H, axis=0) + 1e-300)) > 1e12:
        raise ValueError("its ends constrain the state in a way that no slope can enforce")
    enforce = np.linalg.solve(coupling, G)  # the multipliers are −enforce (x′ without them, v′)
    null = linalg.null_space(G[:, x]) if len(G) else np.eye(len(d))
    project = null.T - null.T @ H @ enforce[:, x]
    embed = linalg.block_diag(null, np.eye(inputs))  # from (ξ, v) to (x, v)
    embed[x, v] = -H @ enforce[:, v]

    whole = np.zeros((len(M), embed.shape[1]))
    whole[d], whole[v, v] = unit.T @ embed[x], np.eye(inputs)
    whole[a] = (algebraic - right_null @ enforce[:, x] @ ode) @ embed
    impulse = np.zeros((len(M), inputs))
    coordinates = np.zeros((len(project), len(M)))
    impulse[a], coordinates[:, d] = -right_null @ enforce[:, v], project @ root.T
    dynamics = project @ ode @ embed
    return Reduced(dynamics[:, x], dynamics[:, v], whole[:, x], whole[:, v], impulse, coordinates)


def _split(block: Array) -> tuple[Array, Array, Array]:
    """A generalised inverse, and the null spaces on the left (rows) and on the right (columns)."""
    rows = np.ones(len(block))
    columns = np.ones(len(block))
    for _ in range(8):
        scaled = abs(block) * rows[:, None] * columns
        for factors, largest in ((rows, scaled.max(axis=1, initial=0)), (columns, scaled.max(axis=0, initial=0))):
            factors /= np.sqrt(np.where(largest > 0, largest, 1))
    U, values, Vt = np.linalg.svd(block * rows[:, None] * columns)
    rank = int(np.sum(values > _RANK))
    left = U.T * rows
    right = columns[:, None] * Vt.T
    return right[:, :rank] / values[:rank] @ left[:rank], left[rank:], right[:, rank:]
