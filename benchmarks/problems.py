"""The benchmark problems, and errors against solutions that owe nothing to femctrl."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

TARGET = 1e-6  # the error at which solvers are compared


@dataclass(frozen=True)
class Problem:
    """u_t = eps u_xx − drift (u²)_x + growth u³ on (0, 1), with u(1) = 0."""

    name: str
    eps: float
    drift: float
    growth: float
    t_end: float
    initial: Callable[[np.ndarray], np.ndarray]
    exact: Callable[[np.ndarray], np.ndarray] | None  # at t_end
    grid: Callable[[np.ndarray], np.ndarray]  # the best fixed grading that we found, from [0, 1] to [0, 1]
    left: float = 0.0
    period: float | None = None


def stretched(grading: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda s: np.sinh(grading * s) / np.sinh(grading)


def cole_hopf(x: np.ndarray, eps: float = 0.01 / np.pi, t: float = 0.510473564) -> np.ndarray:
    z = np.linspace(-14, 14, 2001)
    y = x[:, None] - np.sqrt(4 * eps * t) * z
    exponent = -np.cos(np.pi * y) / (2 * np.pi * eps) - z * z
    weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    return -(np.sin(np.pi * y) * weights).sum(axis=1) / weights.sum(axis=1)


def front(x: np.ndarray, t: float) -> np.ndarray:
    return (1 - np.tanh((x - 0.2 - t / 2) / 0.008)) / 2


PROBLEMS = {
    problem.name: problem
    for problem in (
        Problem(
            "burgers-layer",
            *(0.01 / np.pi, 0.5, 0.0, 0.510473564),
            initial=lambda x: -np.sin(np.pi * x),
            exact=cole_hopf,
            grid=stretched(5),
        ),
        Problem(
            "burgers-front",
            *(0.002, 0.5, 0.0, 1.0),
            initial=lambda x: front(x, 0),
            exact=lambda x: front(x, 1),
            grid=lambda s: np.interp(s, [0, 0.02, 0.98, 1], [0, 0.12, 0.78, 1]),
            left=1.0,
        ),
        Problem(
            "rescue",
            *(80.0, 1.0, 0.01, 0.002),
            initial=lambda x: 300 * (1 - np.cos(10 * np.pi * x)),
            exact=None,
            grid=stretched(1),
            period=1e-4,
        ),
    )
}

#: V at these samples of rescue, from spectral collocation at two resolutions that agree to 7 digits.
RESCUE_V = {1: 40558.9208, 2: 41441.1126, 4: 45375.6233, 10: 69005.2947, 20: 15336.9995}


def sampled_law(V: float, phi: float, sigma: float) -> float:
    """The Cardano-Lyapunov law for C = −u², on demand."""
    if phi + V <= 0:
        return 0.0
    roots = np.roots([1, 0, -1.5 * sigma, 1.5 * (V + abs(phi)) + abs(sigma) ** 1.5 / np.sqrt(2)])
    return float(roots.real.min())


def error(problem: Problem, x: np.ndarray, result: np.ndarray) -> float:
    """The largest error of u(x) at the end; for rescue, the largest relative error of V at the samples."""
    if problem.exact is None:
        return max(abs(result[k - 1] / V - 1) for k, V in RESCUE_V.items())
    stride = 1 + len(x) // 4000
    return float(abs(result[::stride] - problem.exact(x[::stride])).max())


def probes(problem: Problem) -> np.ndarray:
    """Where solvers that give a function, and not grid values, are judged."""
    return problem.grid(np.linspace(0, 1, 2001))
