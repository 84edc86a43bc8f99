"""The iterative solver for large meshes: GMRES on a cycle of multigrid."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from femctrl.base.types import Array
from femctrl.system.pencil import factorised

_COARSEST = 1500  # unknowns, which are solved for directly
_RESTART = 40
_MOST_RESTARTS = 4
_LEAST_GAIN = 10.0  # of a whole round between two restarts


def by_parts(solve: Callable[[Array], Array], right: Array) -> Array:
    """Apply a real operator to a vector that may be complex."""
    return solve(right.real) + 1j * solve(right.imag) if np.iscomplexobj(right) else solve(right)


class Stalled(np.linalg.LinAlgError):
    """The iteration has not converged."""


def _compact(matrix: sparse.sparray) -> sparse.csr_array:
    """Return it with the narrow indices that pyamg's kernels take."""
    matrix = sparse.csr_array(matrix)
    indices = (each.astype(np.int32, copy=False) for each in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data, *indices), matrix.shape)


class Hierarchy:
    """The coarse levels of a real matrix. ``lifting`` interpolates from the vertices, if it has more unknowns."""

    def __init__(self, matrix: sparse.csr_array, lifting: sparse.csr_array | None) -> None:
        import pyamg  # slow to import

        self._sweep = pyamg.amg_core.gauss_seidel
        self._transfers = []
        lifting = lifting if lifting is not None and lifting.shape[1] else None
        if lifting is not None:
            self._transfers.append((lifting, lifting.T.tocsr()))
            matrix = self._transfers[0][1] @ (_compact(matrix) @ lifting)
        # Local weights need no spectral radius, which would take a random vector and longer than all else.
        levels = pyamg.smoothed_aggregation_solver(
            _compact(matrix),
            smooth=("jacobi", {"weighting": "local", "omega": 1.7}),
            improve_candidates=None,
            max_coarse=_COARSEST,
        ).levels
        self._transfers += [(level.P.tocsr(), level.R.tocsr()) for level in levels[:-1]]
        self._matrices = [_compact(level.A) for level in levels[lifting is None : -1]]
        self._coarsest = factorised(_compact(levels[-1].A))

    def cycle(self, matrix: sparse.csr_array, right: Array, depth: int = 0) -> Array:
        """Return an approximate solution. On the finest level, the matrix may be any that is like its own."""
        if not self._transfers:
            return by_parts(self._coarsest.solve, right)
        lifting, restriction = self._transfers[depth]
        right = np.ascontiguousarray(right)
        x = np.zeros_like(right)
        self._sweep(matrix.indptr, matrix.indices, matrix.data, x, right, 0, len(x), 1)
        x += by_parts(lambda left: lifting @ self._below(depth, restriction @ left), right - matrix @ x)
        self._sweep(matrix.indptr, matrix.indices, matrix.data, x, right, len(x) - 1, -1, -1)
        return x

    def _below(self, depth: int, right: Array) -> Array:
        if depth == len(self._matrices):
            return self._coarsest.solve(right)
        return self.cycle(self._matrices[depth], right, depth + 1)


class Iteration:
    """The inverse of a matrix, to a relative ``accuracy`` in the residual over the diagonal's root."""

    def __init__(self, matrix: sparse.csr_array, hierarchy: Hierarchy, accuracy: float) -> None:
        self._matrix = _compact(matrix)
        self._hierarchy = hierarchy
        self._accuracy = accuracy
        self._sizes = np.sqrt(abs(matrix.diagonal()))

    def solve(self, right: Array) -> Array:
        return self._solved(self._matrix, right)

    def solve_transposed(self, right: Array) -> Array:
        return self._solved(self._transposed, right)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return _compact(self._matrix.T)

    def _solved(self, matrix: sparse.csr_array, right: Array) -> Array:
        sizes = self._sizes
        scale = abs(right / sizes).max()
        if not 0 < scale < np.inf:
            return scale * right

        def step(direction: Array) -> tuple[Array, Array]:
            change = self._hierarchy.cycle(matrix, sizes * direction)
            return change, matrix @ change / sizes

        residual = right / sizes / scale
        goal = self._accuracy * np.linalg.norm(residual)
        x = np.zeros_like(right)
        for _ in range(_MOST_RESTARTS):
            change, left = _gmres(step, residual, goal)
            x += change
            if left <= goal:
                return scale * x
            if not left < np.linalg.norm(residual) / _LEAST_GAIN:
                break
            residual = (right / scale - matrix @ x) / sizes
        raise Stalled("the iteration does not converge")


def _gmres(step: Callable[[Array], tuple[Array, Array]], residual: Array, goal: float) -> tuple[Array, float]:
    """Return a correction and the size of the residual after it. ``step`` gives a direction's change and its image."""
    size = np.linalg.norm(residual)
    basis = [residual / size]
    changes = []
    hessenberg = np.zeros((_RESTART + 1, _RESTART), residual.dtype)
    for k in range(_RESTART):
        change, image = step(basis[k])
        changes.append(change)
        for j, each in enumerate(basis):
            hessenberg[j, k] = np.vdot(each, image)
            image -= hessenberg[j, k] * each
        hessenberg[k + 1, k] = np.linalg.norm(image)
        if not np.isfinite(hessenberg[:, k]).all():
            raise Stalled("the iteration has broken down")
        small = hessenberg[: k + 2, : k + 1]
        wanted = size * np.eye(k + 2)[0]
        weights = np.linalg.lstsq(small, wanted)[0]
        if (left := float(np.linalg.norm(small @ weights - wanted))) <= goal:
            break
        basis.append(image / hessenberg[k + 1, k])
    return weights @ np.array(changes), left
