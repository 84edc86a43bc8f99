"""A system's linearisation M y′ = J y + B v about a state: dense when it is small, and by Krylov vectors when large.

The inputs are the last entries of y. In a closed loop their rows hold the law, and otherwise −v = 0.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.tree import Node
from femctrl.linear.arnoldi import shift_for
from femctrl.linear.border import Reach, border_reach, own_eigenvalues
from femctrl.linear.eigen import ROUNDING, Eigenpairs, eigenpairs
from femctrl.linear.krylov import input_units, slow_model
from femctrl.linear.reduction import Reduced, reduced
from femctrl.linear.search import rightmost_eigenpairs
from femctrl.system.closed import ClosedSystem, LawGradient
from femctrl.system.pencil import Factors, Pencil
from femctrl.system.system import State

_NEAR_ZERO = 1e-6  # of the slowest rate of diffusion
_INVERSE_ITERATIONS = 6
_ONE_SHIFT = 100.0  # times the slowest rate of diffusion
_SEEDS = 6  # leading modes that a small model is sure to have


class LinearModel(Protocol):
    """``state`` is where it is taken."""

    state: State

    @property
    def reach(self) -> Reach:
        """How far out the border can put an eigenvalue."""

    def mass_times(self, x: Array) -> Array: ...

    def solve(self, shift: complex, right: Array) -> Array:
        """Return (shift M − J)⁻¹ right."""

    def solve_adjoint(self, shift: complex, right: Array) -> Array:
        """Return (shift M − J)⁻ᵀ right. A Python law's rows are left out if the model is large."""

    def eigenpairs(self) -> Eigenpairs:
        """Return all that the mesh has if the model is small, and otherwise the slow ones."""

    def neutral_modes(self, count: int) -> tuple[Array, Array]:
        """Return the right and the left eigenvectors (columns) of so many eigenvalues that are nearest to zero."""

    def term_sizes(self, sizes: Array, rate: float) -> Array:
        """Return (|J| + rate |M|) sizes: the size of each equation's terms, which bounds its rounding."""

    def reduced(self) -> Reduced:
        """Return the open loop as an ordinary differential equation, with its inputs held."""

    def law_along(self, directions: Array) -> Array:
        """Return the law's derivative along these directions (columns), with a row for each input."""


def linear_model(state: State, law: ClosedSystem | None = None) -> LinearModel:
    """Return the linearisation at a state. ``law`` has the loop's Python law, if it has one."""
    kind = DenseModel if len(state.y) <= state.system.dense_limit else KrylovModel
    return kind(state, loop_pencil(state), law)


def loop_pencil(state: State) -> Pencil:
    """Return M and J at a state, with a typed continuous law in the inputs' rows."""
    equations = state.system.equations
    is_typed = state.system.is_closed and not equations.law.is_prescribed
    return state.system.pencil(state.t, state.y, equations.law.formulas if is_typed else ())


def gradient(state: State, scalar: Node) -> Array:
    """Return a scalar's derivative with respect to each entry of y. An output's is its row of C and D."""
    first_input = np.zeros(len(state.y))
    first_input[state.system.inputs.start] = 1
    pencil = state.system.pencil(state.t, state.y, [scalar])
    return pencil.transposed().jacobian_times(first_input) + first_input


class _PencilModel:
    """What the dense and the sparse model share."""

    def __init__(self, state: State, pencil: Pencil, law: ClosedSystem | None) -> None:
        self.state = state
        self._pencil = pencil
        self._law = LawGradient(law, state.t, state.y) if law else None

    def _python_law_along(self, directions: Array) -> Array:
        assert self._law is not None
        rows = directions.T
        slopes = self._law(rows.real) + 1j * self._law(rows.imag) if np.iscomplexobj(rows) else self._law(rows)
        return slopes.T

    @cached_property
    def reach(self) -> Reach:
        return border_reach(self.state, self._pencil, self._python_law_along if self._law else None)


class DenseModel(_PencilModel):
    """M and J in full."""

    def __init__(self, state: State, pencil: Pencil, law: ClosedSystem | None) -> None:
        super().__init__(state, pencil, law)
        self._M, self._J = pencil.dense()
        if law:
            unit = np.eye(len(state.y))
            self._J[state.system.inputs] += (self._python_law_along(unit) - self._python_law_along(-unit)) / 2

    def mass_times(self, x: Array) -> Array:
        return self._M @ x

    def solve(self, shift: complex, right: Array) -> Array:
        return np.linalg.solve(shift * self._M - self._J, right)

    def solve_adjoint(self, shift: complex, right: Array) -> Array:
        return np.linalg.solve((shift * self._M - self._J).T, right)

    def eigenpairs(self) -> Eigenpairs:
        return eigenpairs(self._M, self._J, 0.7313 / self.state.time_scale())

    def neutral_modes(self, count: int) -> tuple[Array, Array]:
        pairs = self.eigenpairs()
        nearest = abs(pairs.values).argsort()[:count]
        return pairs.right[:, nearest], pairs.left[:, nearest]

    def term_sizes(self, sizes: Array, rate: float) -> Array:
        return (abs(self._J) + rate * abs(self._M)) @ sizes

    def reduced(self) -> Reduced:
        return reduced(self._M, self._J, len(self.state.inputs))

    def law_along(self, directions: Array) -> Array:
        inputs = self.state.system.inputs
        return self._J[inputs] @ directions + directions[inputs]


class KrylovModel(_PencilModel):
    """Sparse factors, of which those of the last shift are kept."""

    def __init__(self, state: State, pencil: Pencil, law: ClosedSystem | None) -> None:
        super().__init__(state, pencil, law)
        self._last: tuple[complex, Factors] | None = None

    def _factors(self, shift: complex) -> Factors:
        if self._last is None or self._last[0] != shift:
            self._last = shift, _factorised(self._pencil, shift)
        return self._last[1]

    def _solver(self, shift: complex) -> Callable[[Array], Array]:
        """Return the solve for one shift. A Python law's rows are added by Woodbury's formula."""
        solve = self._factors(shift).solve
        if self._law is None:
            return solve
        responses = np.array([solve(unit) for unit in input_units(self.state)]).T
        closing = np.linalg.inv(np.eye(responses.shape[1]) - self._python_law_along(responses))

        def with_law(right: Array) -> Array:
            x = solve(right)
            return x + responses @ closing @ self._python_law_along(x[:, None])[:, 0]

        return with_law

    def mass_times(self, x: Array) -> Array:
        return self._pencil.mass_times(x)

    def solve(self, shift: complex, right: Array) -> Array:
        return _linear(self._solver(shift), shift, right)

    def solve_adjoint(self, shift: complex, right: Array) -> Array:
        return _linear(self._factors(shift).solve_transposed, shift, right)

    def eigenpairs(self) -> Eigenpairs:
        hints = own_eigenvalues(self._pencil)
        pairs = rightmost_eigenpairs(self._solver, self.mass_times, self.state, self.reach.rates.tolist(), hints)
        sizes = abs(pairs.right)
        terms = (sizes * self.term_sizes(sizes, 0.0)).sum(axis=0)
        rounding = ROUNDING * terms / (sizes * self.mass_times(sizes)).sum(axis=0)
        return pairs._replace(noise=pairs.noise + abs(rounding))

    def neutral_modes(self, count: int) -> tuple[Array, Array]:
        """By inverse iteration, at a shift far below the slowest rate."""
        shift = _NEAR_ZERO / max(self.state.time_scales())
        adjoint = self._pencil.transposed()
        right = left = np.random.default_rng(0).standard_normal((len(self.state.y), count))
        for _ in range(_INVERSE_ITERATIONS):
            right = np.linalg.qr(np.array([self.solve(shift, each) for each in self.mass_times(right).T]).T)[0]
            left = np.linalg.qr(np.array([self.solve_adjoint(shift, each) for each in adjoint.mass_times(left).T]).T)[0]
        return right, left

    def term_sizes(self, sizes: Array, rate: float) -> Array:
        return self._pencil.term_sizes(sizes, rate)

    def reduced(self) -> Reduced:
        state = self.state
        pencil = state.system.pencil(state.t, state.y, ()) if state.system.is_closed else self._pencil
        opened = KrylovModel(state, pencil, None)
        modes = np.empty((len(state.y), 0))
        # One shift finds the leading modes only if no reaction and no state is far faster than diffusion.
        fastest = max(shift_for(state), abs(own_eigenvalues(pencil)).max(initial=0))
        if fastest * max(state.time_scales()) > _ONE_SHIFT:
            pairs = opened.eigenpairs()
            modes = pairs.right[:, np.argsort(-pairs.values.real)[:_SEEDS]]
        return slow_model(opened._solver, pencil, state, modes)

    def law_along(self, directions: Array) -> Array:
        inputs = self.state.system.inputs
        if self._law is not None:
            return (self._python_law_along(directions) - self._python_law_along(-directions)) / 2
        return self._pencil.jacobian_times(directions)[inputs] + directions[inputs]


def _factorised(pencil: Pencil, shift: complex) -> Factors:
    try:
        return Factors(pencil, complex(shift))
    except (RuntimeError, np.linalg.LinAlgError):
        raise ValueError("its equations are singular") from None


def _linear(solve: Callable[[Array], Array], shift: complex, right: Array) -> Array:
    """Apply the factors of a shift to any vector. Those of a real one take only real vectors."""
    if shift.imag or not np.iscomplexobj(right):
        return solve(right)
    return solve(right.real) + 1j * solve(right.imag)
