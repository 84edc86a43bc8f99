"""Exponential time differencing for q′ = L q + N(t, q), with a row for each state.

The method is Krogstad's, of fourth order (*Generalized integrating factor methods for stiff PDEs*, 2005). SciPy has
the φ functions only inside the exponential of a matrix four times as wide, which costs some sixteen times as much.
"""

from collections.abc import Callable
from math import ceil, factorial, log2

import numpy as np

from femctrl.base.arrays import Array

_TAYLOR_TERMS = 12  # enough for rounding accuracy where the norm is below ½
_STAGE_TIMES = 0.0, 0.5, 0.5, 1.0


def phi_functions(matrix: Array) -> list[Array]:
    """Return φ₀ to φ₃ of a matrix, where φₖ(z) = Σ zʲ / (j + k)!, by scaling and squaring."""
    halvings = ceil(log2(max(2 * np.linalg.norm(matrix, 1), 1)))
    small = matrix / 2.0**halvings
    identity = np.eye(len(matrix))
    phis = [0 * identity]
    for k in reversed(range(_TAYLOR_TERMS + 1)):
        phis = [identity / factorial(k) + small @ phis[0], *phis[:3]]
    for _ in range(halvings):
        phis = doubled(phis)
    return phis


def doubled(phis: list[Array]) -> list[Array]:
    """Return the φ functions of twice the argument."""
    tails = [sum(phis[j] / factorial(k - j) for j in range(1, k + 1)) for k in range(len(phis))]
    return [(phis[0] @ phi + tail) / 2**k for k, (phi, tail) in enumerate(zip(phis, tails, strict=True))]


class ExponentialStep:
    """One step of length ``dt``, from the φ functions of L dt / 2 and of L dt."""

    def __init__(self, dt: float, half: list[Array], whole: list[Array]) -> None:
        self.dt = dt
        a1 = dt * half[1] / 2
        a2 = dt * half[2]
        b1, b2, b3 = (dt * phi for phi in whole[1:])
        middle = 2 * b2 - 4 * b3
        tableau = [
            [half[0], a1],
            [half[0], a1 - a2, a2],
            [whole[0], b1 - 2 * b2, 0 * b1, 2 * b2],
            [whole[0], b1 - 3 * b2 + 4 * b3, middle, middle, 4 * b3 - b2],
        ]
        self._weights = [np.hstack(row).T.copy() for row in tableau]
        self._offsets = dt * np.array(_STAGE_TIMES)[:, None]

    def __call__(self, remainder: Callable[[Array, Array], Array], times: Array, states: Array) -> Array:
        known = [states]
        stage = states
        for stage_times, weights in zip(times + self._offsets, self._weights, strict=True):
            known.append(remainder(stage_times, stage))
            stage = np.concatenate(known, axis=1).dot(weights)
        return stage


def graded_steps(linear: Array, period: float, count: int, halvings: int) -> list[ExponentialStep]:
    """Divide a period into ``count`` steps, and halve the first so many times, since an input has just jumped."""
    dt = period / count / 2**halvings
    half = phi_functions(dt / 2 * linear)
    steps = []
    for _ in range(halvings + 1):
        whole = doubled(half)
        steps.append(ExponentialStep(dt, half, whole))
        dt = 2 * dt
        half = whole
    return [steps[0], *steps[:-1], *[steps[-1]] * (count - 1)]
