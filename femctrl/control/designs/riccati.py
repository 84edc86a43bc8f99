"""The Riccati equations of a design's model: the regulator's and the Kalman filter's."""

import numpy as np
from scipy import linalg

from femctrl.base.arrays import Array
from femctrl.control.designs.gains import left_modes
from femctrl.linear.design import Design, Linearised
from femctrl.linear.response import Model


def riccati(A: Array, B: Array, Q: Array, R: Array, law: str, fault: str = "the actuator barely reaches") -> Array:
    """P of the problem with the cost zᵀQz + vᵀRv, checked to stabilise z′ = A z + B v."""
    try:
        P = linalg.solve_continuous_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2)
        if not np.linalg.eigvals(A - B @ np.linalg.solve(R, B.T @ P)).real.max() < 0:
            raise ValueError("its solution does not stabilise the model")
    except ValueError as error:
        raise ValueError(
            f"{law}'s Riccati equation could not be solved ({str(error).rstrip('.')}); "
            f"the plant has unstable modes that {fault}"
        ) from None
    return P


def regulator(design: Design, linear: Linearised, weights: list[float], law: str) -> Array:
    """Return the gain from the model's coordinates to each input that minimises ∫ (2V + Σ weight · v²) dt."""
    left_modes(linear, law)
    model = linear.model
    W = design.meshes.energy_matrix(linear.steady.system)
    # An input may be part of u at once. Then it has a share in V, and a product with ξ that is taken out first.
    R = np.diag(weights) + model.direct.T @ W @ model.direct
    cross = np.linalg.solve(R, model.direct.T @ W @ model.basis)
    Q = model.basis.T @ W @ model.basis - cross.T @ R @ cross
    P = riccati(model.A - model.B @ cross, model.B, Q, R, law)
    return -np.linalg.solve(R, model.B.T @ P) - cross


def kalman_filter(model: Model, intensities: list[float], law: str) -> Array:
    """Return the gain from the sensors to the estimate. Noise has these intensities there, and 1 at each input."""
    A, B, C, D = model
    # Noise at an input may reach a sensor at once, and is then part of that sensor's own.
    R = np.diag(intensities) + D @ D.T
    cross = np.linalg.solve(R, D @ B.T)
    P = riccati(A.T - C.T @ cross, C.T, B @ B.T - cross.T @ R @ cross, R, law, "its sensors barely see")
    return (np.linalg.solve(R, C @ P) + cross).T
