"""Small linear systems, as four matrices.

SciPy's ``StateSpace`` has no feedback, and no fast response at many points.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from femctrl.base.types import TINY, Array

_INSTANT = 1e-12  # of the slowest mode's time, below which a mode follows its input at once
_NO_GROWTH = 1e-8  # the same, below which a mode that seems to grow is a constraint's, moved by rounding
_EXACT = 1e-11  # the error up to which an approximant of a delay counts as exact


class Model(NamedTuple):
    """The transfer matrix C (p − A)⁻¹ B + D. Its variable p is s, or z in discrete time, or 1 / (shift − s)."""

    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, points: Array) -> Array:
        """Return, for each point, the gain from each input (columns) to each output."""
        T, B, C, D = self.triangular()
        return np.einsum("ok,kpi->poi", C, _substituted(T, B, points), optimize=True) + D

    def states(self, points: Array) -> Array:
        """Return, for each point, the states' response to each input (columns)."""
        return Model(self.A, self.B, np.eye(len(self.A)), 0 * self.B).response(points)

    def triangular(self) -> "Model":
        """Return the same system with an upper triangular A, in Schur's form."""
        if not np.tril(self.A, -1).any():
            return self
        T, U = linalg.schur(self.A) if np.iscomplexobj(self.A) else linalg.rsf2csf(*linalg.schur(self.A))
        return Model(np.triu(T), U.conj().T @ self.B, self.C @ U, self.D)

    def part(self, outputs: Array | slice, inputs: Array | slice) -> "Model":
        """Return the system between some of its inputs and outputs."""
        return Model(self.A, self.B[:, inputs], self.C[outputs], self.D[outputs][:, inputs])

    def projected(self, basis: Array) -> "Model":
        """Return its Galerkin projection on orthonormal columns."""
        return Model(basis.T @ self.A @ basis, basis.T @ self.B, self.C @ basis, self.D)

    def beside(self, *others: "Model") -> "Model":
        """Return it with other systems, whose inputs and outputs follow its own."""
        return Model(*(linalg.block_diag(*blocks) for blocks in zip(self, *others, strict=True)))

    def closed(self, gains: Array) -> "Model":
        """Return it with ``gains`` times its outputs added to its inputs."""
        A, B, C, D = self
        through = np.linalg.inv(np.eye(len(gains)) - gains @ D)
        feedback = through @ gains @ C
        return Model(A + B @ feedback, B @ through, C + D @ feedback, D @ through)


def _substituted(T: Array, B: Array, points: Array) -> Array:
    """Return (p − T)⁻¹ B for a triangular T, by state, point and input. The halves are coupled by one product."""
    x = np.empty((len(T), len(points), B.shape[1]), complex)
    x[:] = B[:, None]

    def solve(first: int, end: int) -> None:
        if end - first == 1:
            x[first] /= (points - T[first, first])[:, None]
        elif end > first:
            middle = (first + end) // 2
            solve(middle, end)
            x[first:middle] += (T[first:middle, middle:end] @ x[middle:end].reshape(end - middle, -1)).reshape(
                middle - first, *x.shape[1:]
            )
            solve(first, middle)

    solve(0, len(T))
    return x


class InTime(NamedTuple):
    """A ``model`` in s, whose outputs lack ``impulse`` times the inputs' rates. Its states are ``coordinates`` ξ."""

    model: Model
    impulse: Array
    coordinates: Array


def in_time(inverted: Model, shift: float) -> InTime:
    """Return the differential equation of a model in 1 / (shift − s).

    Its constraints and instant modes are split off.
    """
    H, B, C, D = inverted
    slowest = np.linalg.norm(H, 1) if H.size else 0.0

    def lasts(real: float, imaginary: float) -> bool:
        return math.hypot(real, imaginary) > (_INSTANT if real >= 0 else _NO_GROWTH) * slowest

    T, U, order = linalg.schur(H, sort=lasts) if H.size else (H, H, 0)
    slow, fast = slice(order), slice(order, None)
    coupling = np.zeros((order, len(H) - order))
    if coupling.size:
        coupling = linalg.solve_sylvester(T[slow, slow], -T[fast, fast], -T[slow, fast])
    coordinates = U[:, slow].T - coupling @ U[:, fast].T
    instant = C @ (U[:, slow] @ coupling + U[:, fast]) @ (U[:, fast].T @ B)
    inverse = np.linalg.inv(T[slow, slow])
    B, C = coordinates @ B, C @ U[:, slow] @ inverse
    model = Model(shift * np.eye(order) - inverse, inverse @ B, C, D - C @ B + shift * instant)
    return InTime(model, -instant, coordinates)


def exponential(matrix: Array) -> Array:
    """Return a matrix's exponential.

    SciPy takes a triangular one's from differences of its diagonal, which are all rounding at a double eigenvalue, as
    an integrator behind a hold has. A small full block beside the matrix keeps it from that.
    """
    wider = np.zeros((len(matrix) + 2,) * 2, matrix.dtype)
    wider[:-2, :-2] = matrix
    wider[-2:, -2:] = np.finfo(float).eps
    return linalg.expm(wider)[:-2, :-2]


def held(model: Model, duration: float) -> tuple[Array, Array]:
    """Return the matrices that take the states, and inputs that are held, to the states after this duration."""
    order, inputs = model.B.shape
    scales = abs(model.B).max(axis=0, initial=0) * duration + TINY
    flow = exponential(duration * np.block([[model.A, model.B / scales], [np.zeros((inputs, order + inputs))]]))
    return flow[:order, :order], flow[:order, order:] * scales


def delay_approximant(lag: float, order: int, shift: complex, frequency: float = 0.0) -> Model:
    """Return Padé's approximant of exp(−s lag) about s = i·frequency, as a model in 1 / (shift − s).

    With z = s lag / 2, exp(−2z) = (1 − tanh z) / (1 + tanh z), and Lambert's continued fraction of tanh z is a chain
    of undamped oscillators.
    """
    odd = 2 * np.arange(order) + 1.0
    links = np.diag((odd[1:] * odd[:-1]) ** -0.5, 1)[:order, :order]
    first = np.eye(order, 1)
    A = 2 / lag * (np.linalg.inv(links - links.T) if order else links)
    gains = A @ first * lag / 2
    A = A - 2 / lag * gains @ gains.T
    phase = np.exp(-1j * frequency * lag) if frequency else 1.0
    H = np.linalg.inv((shift - 1j * frequency if frequency else shift) * np.eye(order) - A)
    B = 4 / lag * H @ gains
    return Model(H, B, -phase * gains.T @ H, phase * (1 - gains.T @ B))


@cache
def reach(order: int) -> float:
    """Return the |s lag| up to which the approximant of this order is exact, by its error's first term."""
    factor = 2 * math.lgamma(order + 1) - math.lgamma(2 * order + 1) - math.lgamma(2 * order + 2)
    return math.exp((math.log(_EXACT) - factor) / (2 * order + 1))
