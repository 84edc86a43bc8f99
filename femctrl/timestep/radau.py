"""One attempt at a Radau IIA step for M y′ = F(t, y), where M may be singular and may depend on y.

The simplified Newton iteration and the error estimate are those of Hairer and Wanner, *Solving Ordinary Differential
Equations II*, section IV.8.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol, TypeAlias, cast

import numpy as np
from numpy.polynomial import legendre

from femctrl.base.kernels import kernel, kernel_on, largest
from femctrl.base.types import Array

_ROUNDING = 2e-14  # a relative correction that is no more than rounding
_NOISE = 1e-10  # a slow contraction below this is rounding in a large system, and no fault of the factors
STALE = 3e-3  # at a slower contraction, new factors of a band cost less than the iterations that they save
_DOUBT = 0.01  # the least contraction assumed early on, when a good guess makes it look better than it is
_TRUSTED_STEPS = 4  # after which a contraction that has not been measured again may have grown stale
_ITERATIONS = 12
_ITERATIONS_TO_ROUNDING = 30
#: The times between two jumps of the equations. Stages that rounding puts outside are evaluated at its ends.
Window: TypeAlias = tuple[float, float]
ALL_TIMES: Window = (-math.inf, math.inf)


class Tableau:
    def __init__(self, stages: int) -> None:
        self.stages = stages
        radau = legendre.Legendre.basis(stages) - legendre.Legendre.basis(stages - 1)
        self.c = np.append((np.sort(radau.roots().real)[:-1] + 1) / 2, 1.0)
        self.points = np.append(0.0, self.c)
        #: The Legendre coefficients of the increment over the step = modes @ Z
        self.modes = np.linalg.inv(legendre.legvander(2 * self.points - 1, stages))[:, 1:]
        #: dt · u_t at the start and at each stage = derivative @ Z
        self.derivative = 2 * legendre.legvander(2 * self.points - 1, stages - 1) @ legendre.legder(self.modes)
        self.b = np.linalg.inv(self.derivative[1:])[-1]

        # Diagonalising leaves one real system and one complex system for each conjugate pair.
        values, vectors = np.linalg.eig(self.derivative[1:])
        kept = np.argsort(values.imag)[stages // 2 :]
        self.eigenvalues = values[kept].astype(complex)
        self.forward = np.linalg.inv(vectors)[kept].astype(complex)
        self.backward = (vectors[:, kept] * np.where(values[kept].imag > 0, 2, 1)).astype(complex, order="C")
        #: The diagonalised load of a start from which all stages are changed alike
        self.uniform = self.eigenvalues * self.forward.sum(axis=1)

        #: The stages' quadrature of dV/dt misses V(dissipation @ Z), and nothing else.
        top = legendre.legval(2 * self.points - 1, np.eye(stages + 1)[-1])
        missed = 2 * self.b @ (top[1:] * (self.derivative[1:] @ (top[1:] - top[0])))
        self.dissipation = np.sqrt(abs(missed)) * self.modes[-1]
        powers = np.vander(self.points, increasing=True)
        self._exponents = np.arange(stages + 1.0)
        self._monomials = np.linalg.inv(powers)[:, 1:].copy()

    def __reduce__(self) -> tuple[object, ...]:
        return tableau, (self.stages,)

    def interpolation(self, fractions: Array) -> Array:
        """The increments at these fractions of the step = this @ Z."""
        return (fractions[:, None] ** self._exponents).dot(self._monomials)


@cache
def tableau(stages: int) -> Tableau:
    return Tableau(stages)


class LinearSolver(Protocol):
    def solve(self, right: Array) -> Array:
        """Row k of the result solves (shifts[k] M − ∂F/∂y) x = right[k]. ``right`` is complex, and is used up."""

    def mass_times(self, x: Array) -> Array: ...


class Norm(Protocol):
    @property
    def rows(self) -> Array:
        """The algebraic equations that may have kinks."""

    def weights(self, y: Array) -> Array:
        """For a step that ends near y."""

    def size(self, change: Array, residual: Array, weights: Array) -> float:
        """The relative size of a Newton correction, and of the residual that caused it."""


class Equation(Protocol):
    def residual(self, times: Array, states: Array, rates: Array) -> Array:
        """F(t, y) − M y′, with a row for each time."""


class Problem(Equation, Protocol):
    """It may also offer ``compiled``: the same equation, as an object that kernels can call."""

    def factorise(self, t: float, state: Array, rate: Array, shifts: Array) -> LinearSolver: ...


class Step(NamedTuple):
    """``times``, ``states`` and ``rates`` hold the start and then each stage; the last stage is the end."""

    dt: float
    times: Array
    states: Array
    rates: Array
    increments: Array
    iterations: int
    tableau: Tableau
    solver: LinearSolver

    def error(self, defect: Array) -> Array:
        """An estimate of order s + 1, from the residual at the start. The solve keeps stiff parts from counting."""
        return self.solver.solve(defect[None].astype(complex))[0].real.copy()

    def carried(self, error: Array) -> Array:
        """What one more such step leaves of a small change in the state."""
        return _carried(self.solver, error, self.tableau.uniform / self.dt, self.tableau.backward[-1])

    def surviving(self, error: Array, weights: Array, steps: int, enough: float) -> float:
        """The weighted size of an error after so many more such steps, or as soon as it is below ``enough``."""
        tables = self.tableau.uniform / self.dt, self.tableau.backward[-1]
        return _surviving(self.solver, error, tables, weights, steps, enough)

    def without_solver(self) -> "Step":
        """The same for keeping, without its factors, which take far more memory than all else."""
        return self._replace(solver=cast(LinearSolver, None))

    def states_at(self, fractions: Array) -> Array:
        """The collocation polynomial, with a row for each fraction of the step."""
        return self.states[0] + self.tableau.interpolation(fractions).dot(self.increments)

    def times_at(self, fractions: Array) -> Array:
        """They stay between the first and the last of ``times``, which may have been kept from a jump."""
        return np.minimum(self.times[0] + fractions * self.dt, self.times[-1])

    def until(self, fraction: float) -> "Step":
        """The same polynomial, as a step that ends at this fraction."""
        fractions = max(fraction, 1e-30) * self.tableau.points
        increments = self.tableau.interpolation(fractions[1:]).dot(self.increments)
        dt = fractions[-1] * self.dt
        states, rates = _start_and_stages(self.states[0], increments, self.tableau.derivative / dt)
        return self._replace(dt=dt, times=self.times_at(fractions), states=states, rates=rates, increments=increments)


class Radau:
    """Steps of one problem by simplified Newton. A factorisation is kept for as long as it serves."""

    def __init__(self, method: Tableau, problem: Problem) -> None:
        self.tableau = method
        self.problem = problem
        self._solver: LinearSolver | None = None
        self._dt = 0.0
        self._credit = 0  # steps for which these factors are trusted to contract as fast as they were seen to

    def attempt(
        self, times: Array, y: Array, dt: float, guess: Array, norm: Norm, accuracy: float, stale: float = STALE
    ) -> Step | None:
        """Solve the stages to ``accuracy``, or return None.

        ``times`` are those of ``tableau.points``, and ``guess`` the stages' increments.
        """
        method = self.tableau
        equation = getattr(self.problem, "compiled", None) or self.problem
        derivative = method.derivative / dt
        middle = method.stages // 2
        reused = self._solver is not None and abs(dt - self._dt) <= stale / 2 * dt
        while True:
            if self._solver is None or not reused:
                shifts = method.eigenvalues / dt
                rate = derivative[middle + 1].dot(guess)
                self._solver = solver = None  # which frees the old factors first
                self._solver = self.problem.factorise(times[middle + 1], y + guess[middle], rate, shifts)
                self._dt = dt
                self._credit = 0
            solver = self._solver
            Z = guess.copy()
            tables = (derivative[1:], method.forward, method.backward)
            iterations, contraction = _iterate(equation, solver, norm, tables, times[1:], y, Z, accuracy, self._credit)
            if contraction > stale:
                self._solver = None
            self._credit = _TRUSTED_STEPS if iterations > 1 else self._credit - 1
            if iterations:
                return Step(dt, times, *_start_and_stages(y, Z, derivative), Z, iterations, method, solver)
            if not reused:
                return None
            reused = False


@kernel_on(3)
def _iterate(
    equation: Equation,
    solver: LinearSolver,
    norm: Norm,
    tables: tuple[Array, Array, Array],
    times: Array,
    y: Array,
    Z: Array,
    accuracy: float,
    credit: int,
) -> tuple[int, float]:
    """Improve Z in place. Returns the iterations, 0 on failure, and the last contraction."""
    derivative, forward, backward = tables
    previous = 0.0
    weights = y
    limit = _ITERATIONS if accuracy > 1e-10 else _ITERATIONS_TO_ROUNDING
    for iteration in range(1, limit + 1):
        residual = equation.residual(times, y + Z, derivative.dot(Z))
        change = backward.dot(solver.solve(forward.dot(residual.astype(np.complex128)))).real
        Z += change
        if iteration == 1:
            weights = norm.weights(y + Z[-1])
        size = norm.size(change, residual, weights)
        if not size < np.inf:
            break
        if size <= max(0.01 * accuracy, _ROUNDING):
            return iteration, size / previous if previous and size > _NOISE else 0.0
        if iteration == 1 and credit > 0 and size * _DOUBT <= accuracy:
            return 1, 0.0
        if previous:
            contraction = size / previous
            doubt = _DOUBT * (iteration < 3)
            if contraction < 1 and size * max(contraction / (1 - contraction), doubt) <= accuracy:
                return iteration, contraction if size > _NOISE else 0.0
            if contraction > 0.5 and size <= max(accuracy, _NOISE / 10):  # stalled by rounding
                return iteration, 0.0
            hopeless = iteration > 3 and size * min(contraction, 1.0) ** (limit - iteration) > accuracy
            if hopeless or contraction >= (1 if iteration > 2 else 2):
                break
        previous = size
    return 0, 1.0


@kernel_on(1)
def _carried(solver: LinearSolver, error: Array, uniform: Array, last: Array) -> Array:
    return last.dot(solver.solve(uniform.reshape(-1, 1) * solver.mass_times(error))).real.copy()


@kernel_on(1)
def _surviving(
    solver: LinearSolver, error: Array, tables: tuple[Array, Array], weights: Array, steps: int, enough: float
) -> float:
    size = np.inf
    for _ in range(steps):
        error = _carried(solver, error, tables[0], tables[1])
        size = largest(error * weights)
        if size < enough:
            break
    return size


def euler_step(problem: Problem, times: Array, y: Array, dt: float, norm: Norm, accuracy: float) -> Step | None:
    """One stage, which is backward Euler, with a new Jacobian at every iteration.

    That crosses a kink in an algebraic equation, where no one Jacobian serves the stages on both sides.
    """

    def residual_at(Z: Array) -> Array:
        return problem.residual(times[1:], y + Z, Z / dt)

    method = tableau(1)
    Z = np.zeros((1, len(y)))
    residual = residual_at(Z)
    for iteration in range(1, _ITERATIONS_TO_ROUNDING):
        solver = problem.factorise(times[1], y + Z[0], Z[0] / dt, method.eigenvalues / dt)
        change = solver.solve(residual.astype(complex)).real
        before = residual
        residual = residual_at(Z + change)
        # The residual is the new one, since a small change of the weighted unknowns may have crossed a kink.
        if not (size := norm.size(change, residual, norm.weights(y + Z[0] + change[0]))) < np.inf:
            break
        if size <= max(accuracy, _ROUNDING):
            Z += change
            return Step(dt, times, *_start_and_stages(y, Z, method.derivative / dt), Z, 1, method, solver)
        flipped = [row for row in norm.rows if before[0, row] * residual[0, row] < 0]
        if iteration > 1 and flipped:
            change *= min(share_to_zero(residual_at, Z, change, row) for row in flipped)
            residual = residual_at(Z + change)
        Z += change
    return None


def share_to_zero(residual_at: Callable[[Array], Array], Z: Array, change: Array, row: int) -> float:
    """The share of a correction at which a row changes its sign. Whole corrections would cycle between two kinks."""
    from scipy.optimize import brentq  # slow to import

    return float(brentq(lambda share: residual_at(Z + share * change)[0, row], 0, 1, xtol=1e-15, disp=False))


@kernel
def _start_and_stages(y: Array, Z: Array, derivative: Array) -> tuple[Array, Array]:
    return np.concatenate((y.reshape(1, -1), y + Z)), derivative.dot(Z)


class StageProblem(NamedTuple):
    """A step from y. Newton's method starts from the increments ``guess``, and meets ``accuracy`` in ``norm``."""

    problem: Problem
    y: Array
    tableau: Tableau
    guess: Array
    norm: Norm
    accuracy: float
    may_have_kinks: bool = False
    #: The contraction at which the factors are made anew
    stale: float = STALE


class Integrator:
    """Radau IIA, with a step of backward Euler where simplified Newton cannot cross a kink."""

    def __init__(self) -> None:
        self._radau: Radau | None = None

    def attempt(self, stages: StageProblem, t: float, dt: float, window: Window = ALL_TIMES) -> Step | None:
        """The step, or None if Newton's method fails."""
        problem, y, method, guess, norm, accuracy, may_have_kinks, stale = stages
        if self._radau is None or self._radau.problem is not problem or self._radau.tableau is not method:
            self._radau = Radau(method, problem)
        times = t + dt * method.points
        if window is not ALL_TIMES:
            times = times.clip(*window)
        step = self._radau.attempt(times, y, dt, guess, norm, accuracy, stale)
        if step is None and may_have_kinks:
            return euler_step(problem, times[[0, -1]], y, dt, norm, accuracy)
        return step
