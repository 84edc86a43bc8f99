"""One attempt at a Radau step, with the boundary condition as an equation of every stage."""

from typing import NamedTuple

import numpy as np

from femctrl.fem.field import Field
from femctrl.fem.operator import Energy, Operator
from femctrl.functions import Array
from femctrl.kernels import kernel, largest
from femctrl.solve import elimination
from femctrl.solve.banded import Factors
from femctrl.solve.feedback import Border, Feedback
from femctrl.solve.tableau import Tableau

_ROUNDING = 2e-14
_NOISE = 1e-10  # a slow contraction below this is rounding on a fine mesh, and no fault of the factors


class Step(NamedTuple):
    """``energy``, ``inputs`` and ``fluxes`` hold the start and then each stage."""

    dt: float
    start: Field
    end: Field
    start_size: float  # max |u|
    end_size: float
    increments: Array
    rate: Array  # u_t at the end
    energy: Energy
    inputs: Array
    fluxes: Array
    source: Array | None  # at the end's quadrature points
    error: Array
    iterations: int


class Radau:
    """Steps of one operator. A factorisation is kept for as long as it serves."""

    def __init__(self, tableau: Tableau, operator: Operator, feedback: Feedback | None) -> None:
        self.tableau, self.operator, self.feedback = tableau, operator, feedback
        self._factors: Factors | None = None
        self._border: Border | None = None
        self._dt = 0.0

    def attempt(
        self,
        start: Field,
        sigma: float,
        sensitivity: float,
        times: Array,
        dt: float,
        guess: Array,
        accuracy: float,
        floor: float,
    ) -> Step | None:
        """Solve the stages to ``accuracy`` · max(|u|, floor), or return None.

        Without feedback, the actuator's column of ``guess`` is the boundary condition.
        """
        u, reused = start.u, self._factors is not None and abs(dt - self._dt) <= 1e-6 * dt
        while True:
            if not reused:
                middle = self.tableau.stages // 2
                jacobian = self.operator.jacobian(u + guess[middle], times[middle + 1])
                shifts = self.tableau.eigenvalues / dt
                self._factors, self._dt = (
                    Factors(self.operator.space.mass_band, jacobian, shifts, self.operator.plant._end),
                    dt,
                )
                if self.feedback:
                    self._border = Border(self.feedback, self._factors, u, sigma, times[0], sensitivity)
            increments = guess.copy()
            iterations, contraction = self._iterate(u, sigma, times[1:], dt, increments, accuracy, floor)
            step = self._finish(start, sigma, times, dt, increments, iterations) if iterations else None
            if step is None or contraction > 3e-3:
                self._factors = None
            if step or not reused:
                return step
            reused = False

    def _iterate(
        self, u: Array, sigma: float, times: Array, dt: float, Z: Array, accuracy: float, floor: float
    ) -> tuple[int, float]:
        """Simplified Newton, in place. Returns the iterations, 0 on failure, and the last contraction."""
        operator, tableau, factors = self.operator, self.tableau, self._factors
        assert factors is not None
        derivative, stages = tableau.derivative[1:] / dt, np.empty((2, *Z.shape))
        _stages(u, Z, derivative, stages)
        states, rates, solver = stages[0], stages[1], (tableau.forward, tableau.backward, *factors.arrays)
        scale, previous, limit = max(largest(u), floor), 0.0, 12 if accuracy > 1e-10 else 30
        for iteration in range(1, limit + 1):
            residual = operator.residual_at(states, rates, times)
            if self.feedback:
                solved, change = _solved(residual, *solver)
                gap = self._close_loop(u, sigma, times, Z, residual, solved, change)
                size = max(_advance(change, u, Z, derivative, stages), gap)
            else:
                size, gap = _solve_and_advance(residual, *solver, u, Z, derivative, stages), 0.0
            if not size < np.inf:
                break
            if iteration == 1:
                scale = max(scale, largest(states[-1]))
            size /= scale
            if size <= max(0.01 * accuracy, _ROUNDING):
                return iteration, size / previous if previous and size > _NOISE else 0.0
            if previous:
                contraction = size / previous
                # A good guess makes the first contraction look better than the next will be.
                doubt = 0.1 if gap else 0.01 * (iteration < 3)
                if contraction < 1 and size * max(contraction / (1 - contraction), doubt) <= accuracy:
                    return iteration, contraction if size > _NOISE else 0.0
                if contraction > 0.5 and size <= max(accuracy, 1e-11 * (gap > 0)):  # stalled by rounding
                    return iteration, 0.0
                hopeless = iteration > 3 and size * min(contraction, 1) ** (limit - iteration) > accuracy
                if hopeless or contraction >= (1 if iteration > 2 else 2):
                    break
            previous = size
        return 0, 1.0

    def _close_loop(
        self, u: Array, sigma: float, times: Array, Z: Array, residual: Array, solved: Array, change: Array
    ) -> float:
        """Add to ``change`` what meets the law, and return by how much it was missed."""
        tableau, factors, border = self.tableau, self._factors, self._border
        assert self.feedback and factors and border
        if not largest(change) < np.inf:
            return 0.0
        states = u + Z + change
        inputs = states[:, self.operator.plant._end].copy()
        fluxes = self.operator.multiplier(residual, inputs) - tableau.backward.dot(factors.reaction(solved)).real
        # Without a guess the PDE's flux is far from the law's, so extend the law linearly to it.
        trial = fluxes if Z.any() else np.full(len(Z), sigma)
        gaps = self.feedback(states, trial, times) - inputs
        gaps += border.sensitivity * (fluxes - trial)
        change += tableau.backward.dot(border.correction(tableau.forward.dot(gaps))).real
        return largest(gaps)

    def _finish(self, start: Field, sigma: float, times: Array, dt: float, Z: Array, iterations: int) -> Step | None:
        """Measure the stages, and estimate the error from the collocation polynomial's defect at the start."""
        operator, factors = self.operator, self._factors
        assert factors is not None
        states, rates, inputs = _start_and_stages(start.u, Z, self.tableau.derivative, dt, operator.plant._end)
        values = operator.pointwise(states, times)
        residual = operator.residual(values, rates)
        fluxes = operator.multiplier(residual, inputs)
        error, is_finite = _filtered_defect(residual, fluxes, *factors.arrays)
        if not is_finite:
            return None
        if self.feedback and self._border:
            moved = np.array([sigma, fluxes[0] - factors.reaction(error)[0].real])
            pair = self.feedback(np.array([start.u, start.u + error[0].real]), moved, times[[0, 0]])
            error = error + self._border.correction(np.diff(pair))
        end = Field(start.space, states[-1].copy())
        return Step(
            dt,
            start,
            end,
            largest(start.u),
            largest(end.u),
            Z,
            rates[-1],
            operator.energy(values),
            inputs,
            fluxes,
            None if values.source is None else values.source[-1],
            abs(error[0].real),
            iterations,
        )


@kernel
def _stages(u: Array, Z: Array, derivative: Array, stages: Array) -> None:
    """Fill ``stages`` with u and u_t."""
    np.add(u, Z, stages[0])
    np.dot(derivative, Z, stages[1])


@kernel
def _start_and_stages(u: Array, Z: Array, derivative: Array, dt: float, end: int) -> tuple[Array, Array, Array]:
    """u, u_t and v."""
    states = np.concatenate((u.reshape(1, -1), u + Z))
    return states, (derivative / dt).dot(Z), states[:, end].copy()


@kernel
def _filtered_defect(residual: Array, fluxes: Array, lu: Array, plan: Array) -> tuple[Array, bool]:
    """The error that the residual at the start causes, and whether it and the fluxes are finite."""
    error = elimination.solve(lu, plan, residual[:1].astype(np.complex128))
    return error, largest(error.real) + largest(fluxes) < np.inf


@kernel
def _solved(residual: Array, forward: Array, backward: Array, lu: Array, plan: Array) -> tuple[Array, Array]:
    """Newton's correction with the ends held, for the diagonalised systems and for the stages."""
    solved = elimination.solve(lu, plan, forward.dot(residual.astype(np.complex128)))
    return solved, backward.dot(solved).real.copy()


@kernel
def _advance(change: Array, u: Array, Z: Array, derivative: Array, stages: Array) -> float:
    Z += change
    _stages(u, Z, derivative, stages)
    return largest(change)


@kernel
def _solve_and_advance(
    residual: Array, forward: Array, backward: Array, lu: Array, plan: Array, u: Array, Z: Array, D: Array, out: Array
) -> float:
    return _advance(_solved(residual, forward, backward, lu, plan)[1], u, Z, D, out)
