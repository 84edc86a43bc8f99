"""Fixed steps of a diagonally implicit method on any system, for many states at once, and their discrete adjoint.

The method is L-stable, stiffly accurate and of order 4 (Hairer and Wanner, section IV.6). Each of its stages is one
solve like backward Euler's, so its adjoint is the same solves in reverse, transposed. SciPy has neither for M y′ = F.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from femctrl.base.types import TINY, Array
from femctrl.system.field import variation
from femctrl.system.pencil import Factors
from femctrl.system.system import System

_A = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
_GAMMA = _A[0, 0]
#: The stages' shares of a step, and their weights in an integral over it
SHARES, WEIGHTS = _A.sum(axis=1), _A[-1]
_OF_ERROR = WEIGHTS - [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0]  # less those of the embedded method of order 3
_ALLOWED = 2e-3  # the relative estimate above which a step is halved; it overstates a cost's error by far
_ITERATIONS = 8  # of Newton's method with one matrix
_MATRICES = 4  # that a stage may try
_DENSE = 400  # unknowns, up to which a matrix is inverted


class Stages(NamedTuple):
    """One step: its start, its length, and the states and rates by stage and by member of the batch."""

    t: float
    dt: float
    states: Array
    rates: Array

    @property
    def times(self) -> Array:
        return self.t + self.dt * SHARES


class FixedSteps:
    """Steps a system whose inputs are held, or follow a typed law. It keeps its matrices while they serve.

    ``accuracy`` is that of Newton's method. The states of a batch iterate together, so their differences have it too.
    """

    def __init__(self, system: System, accuracy: float) -> None:
        self.system = system
        self._accuracy = accuracy
        self._laws = system.equations.law.formulas if system.is_closed else ()
        self._solvers: dict[float, Callable[[Array], Array]] = {}

    def _solver(self, t: float, y: Array, rate: Array, shift: float) -> Callable[[Array], Array]:
        pencil = self.system.pencil(t, y, self._laws, rate)
        if len(y) > _DENSE:
            factors = Factors(pencil, shift)
            return lambda rows: np.array([factors.solve(row) for row in rows])
        M, J = pencil.dense()
        inverse = np.linalg.inv(shift * M - J).T
        return lambda rows: rows @ inverse

    def _stage(self, t: float, known: Array, guess: Array, shift: float) -> Array | None:
        """Solve F(t, y) = M shift (y − known) for each row. The first row's matrix serves all."""
        system = self.system
        times = np.full(len(guess), t)
        key = float(f"{shift:.6e}")
        fields = system.layout.slices[system.equations.names.main]
        y = guess
        for attempt in range(_MATRICES):
            if attempt or key not in self._solvers:
                self._solvers[key] = self._solver(t, y[0], shift * (y - known)[0], shift)
            last = np.inf
            for _ in range(_ITERATIONS):
                residual = system.residual(times, y, shift * (y - known))
                residual[:, system.inputs] *= system.is_closed
                change = self._solvers[key](residual)
                size = abs(change[:, fields]).max() / (variation(y[:, fields] + change[:, fields]) + TINY)
                if not size < last:
                    break
                y = y + change
                if size <= self._accuracy:
                    return y
                last = size
        return None

    def step(self, t: float, dt: float, start: Array) -> Stages | None:
        """Return a step from each state (rows), or None if Newton's method fails, as it does at a blow-up."""
        states = np.zeros((len(_A), *start.shape))
        rates = np.zeros_like(states)
        shift = 1 / (_GAMMA * dt)
        for k, share in enumerate(SHARES):
            known = start + dt * np.tensordot(_A[k], rates, 1)
            guess = start + share / SHARES[k - 1] * (states[k - 1] - start) if k > 1 else states[0] if k else start
            try:
                found = self._stage(t + share * dt, known, guess, shift)
            except np.linalg.LinAlgError:
                found = None
            if found is None:
                self._solvers.clear()
                return None
            states[k] = found
            rates[k] = shift * (found - known)
        return Stages(t, dt, states, rates)

    def steps(self, t: float, dt: float, start: Array, halvings: int) -> list[Stages] | None:
        """Return the same as several steps, where one is too inaccurate for the first state and may still be halved."""
        step = self.step(t, dt, start)
        if step is None:
            return None
        fields = self.system.layout.slices[self.system.equations.names.main]
        error = abs(dt * _OF_ERROR @ step.rates[:, 0, fields]).max()
        if not halvings or error <= _ALLOWED * variation(step.states[:, 0, fields]):
            return [step]
        first = self.steps(t, dt / 2, start, halvings - 1)
        second = first and self.steps(t + dt / 2, dt / 2, first[-1].states[-1], halvings - 1)
        return first and second and first + second

    def adjoint_step(self, step: Stages, at_end: Array, at_stages: Sequence[Array]) -> Array:
        """Return a cost's derivative in the start of a step, from those in its end and in each stage's state.

        The entries of held inputs have its derivative in them.
        """
        system = self.system
        shift = 1 / (_GAMMA * step.dt)
        of_known = np.zeros((len(_A), len(at_end)))
        of_inputs = np.zeros(len(at_end))
        for k in reversed(range(len(_A))):
            of_rate = step.dt * _A[k + 1 :, k] @ of_known[k + 1 :]
            of_state = at_stages[k] + shift * of_rate + at_end * (k == len(_A) - 1)
            pencil = system.pencil(step.times[k], step.states[k, 0], self._laws, step.rates[k, 0])
            multiplier = Factors(pencil, shift).solve_transposed(of_state)
            of_known[k] = shift * (pencil.transposed().mass_times(multiplier) - of_rate)
            of_inputs[system.inputs] += multiplier[system.inputs] * (not system.is_closed)
        return of_known.sum(axis=0) + of_inputs
