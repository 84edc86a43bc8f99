"""A state-space model of modest order with the plant's frequency response.

It matches moments: Arnoldi's method on (σ − A)⁻¹, which for a diffusion converges faster than any power. Balanced
truncation would stop near 1e-8, the square root of the Gramians' rounding, and needs a stable plant.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from femctrl.base.types import Array, Section
from femctrl.linear.design import Design
from femctrl.model.scalars import reach

_MOST_STATES = 120  # for each input
_FREQUENCIES = np.geomspace(1e-3, 1, 25) * np.exp(1.5j)  # in units of the bandwidth, and just off any undamped pole


class Model(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, points: Array) -> Array:
        """For each point s, the gain from each input (columns) to each output."""
        return self.triangular().triangular_response(points)

    def triangular(self) -> "Model":
        """Return the same system with an upper triangular A, in Schur's form."""
        T, U = linalg.schur(self.A, "complex") if self.A.size else (self.A, self.A)
        return Model(T, U.conj().T @ self.B, self.C @ U, self.D)

    def triangular_response(self, points: Array) -> Array:
        """Return the response of such a system, by back substitution: point by point, or for many at once."""
        T, B, C, D = self
        if len(T) > 4 * len(points):
            return np.array(
                [C @ linalg.solve_triangular(s * np.eye(len(T)) - T, B, check_finite=False) + D for s in points]
            )
        x = np.zeros((len(T), len(points), B.shape[1]), complex)
        for k in reversed(range(len(T))):
            x[k] = (B[k] + np.tensordot(T[k, k + 1 :], x[k + 1 :], 1)) / (points - T[k, k])[:, None]
        return np.einsum("ok,kpi->poi", C, x) + D


def _differs(one: Array, other: Array) -> float:
    """Relative to each gain, where that has not fallen by more than a factor of a thousand."""
    return float((abs(one - other) / np.maximum(abs(other), 1e-3 * abs(other).max(axis=0) + 1e-300)).max())


def _full(design: Design, outputs: Section, level: int) -> Model:
    linear = design.on(level)
    trees = {name: design.equations.scalar(each, f"outputs.{name}") for name, each in outputs.items()}
    return Model(linear.model.A, linear.model.B, *design.readout(linear, trees))


def small_model(design: Design, outputs: Section, bandwidth: float | None, tolerance: float) -> Model:
    coarse = _full(design, outputs, design.levels[0])
    poles = np.linalg.eigvals(coarse.A)
    lag = max((delay.lag for delay in design.equations.delays), default=0.0)
    widest = reach(design.equations.closure.delay_order) / lag if lag else np.inf
    if bandwidth and bandwidth > widest:
        raise ValueError(f"with a lag of {lag:g}, the bandwidth can be {widest:.3g} at most")
    usual = max(10 * np.sort(abs(poles))[:2].max(), 3 * abs(poles[poles.real > 0]).max(initial=0))
    points = _FREQUENCIES * (bandwidth or min(usual, widest / 4))
    if design.is_fixed:
        return _truncated(coarse, points, coarse.response(points), tolerance)
    for level in design.levels[1:]:
        full = _full(design, outputs, level)
        if _differs(coarse.response(points), wanted := full.response(points)) <= 10 * tolerance:
            return _truncated(full, points, wanted, tolerance)
        coarse = full
    raise ValueError("the plant's response did not converge on the design meshes; lower the bandwidth or the accuracy")


def _truncated(full: Model, points: Array, wanted: Array, tolerance: float) -> Model:
    poles = np.linalg.eigvals(full.A)
    shift = max(poles.real.max(), 0) * 2 + abs(points).max() / 5
    identity = np.eye(len(full.A))
    factors = linalg.lu_factor(shift * identity - full.A)
    start = linalg.lu_solve(factors, full.B)
    if not start.any():
        return Model(np.zeros((0, 0)), np.zeros((0, full.B.shape[1])), np.zeros((len(full.D), 0)), full.D)
    most = min(_MOST_STATES * full.B.shape[1], len(identity))
    basis = identity[:0]
    images = identity[:0]
    block = start.T
    while len(basis) < most and len(block := _new_directions(block, basis)):
        basis = np.vstack([basis, block])
        block = linalg.lu_solve(factors, block.T).T
        images = np.vstack([images, block])
        inverse = np.linalg.inv(basis @ images.T)
        small = Model(shift * np.eye(len(basis)) - inverse, inverse @ basis @ start, full.C @ basis.T, full.D)
        unstable = [p for p in np.linalg.eigvals(small.A) if p.real > 1e-9 * shift]
        is_faithful = all(abs(poles - p).min() < 1e-4 * shift for p in unstable)
        if is_faithful and _differs(small.response(points), wanted) <= tolerance:
            return small
    raise ValueError(f"no model of up to {most} states meets the accuracy; lower it, or the bandwidth")


def _new_directions(vectors: Array, basis: Array) -> Array:
    """Orthonormal rows for what these rows add to the span of ``basis``."""
    known = basis
    for vector in vectors:
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - known.T @ (known @ vector)
        if np.linalg.norm(vector) > 1e-14 * size:
            known = np.vstack([known, vector / np.linalg.norm(vector)])
    return known[len(basis) :]
