"""The linear-quadratic regulator of the finite-element linearisation."""

from typing import Any

import numpy as np
from scipy import linalg

from femctrl import checks
from femctrl.control.linear import Gains, Linearisation, linearise
from femctrl.control.protocol import Law
from femctrl.fem.element import to_legendre
from femctrl.fem.field import Field
from femctrl.fem.measure import Measurement
from femctrl.functions import Array
from femctrl.plant import Plant


class LQR(Law):
    """v = ∫ gain(x) u dx, which minimises ∫ (∫u² dx + input_weight · v²) dt on the linearised plant."""

    def __init__(self, plant: Plant, *, input_weight: float = 1.0, assumed_diffusion: float | None = None) -> None:
        super().__init__(plant, assumed_diffusion)
        weight = checks.positive("input_weight", input_weight)
        linear = linearise(plant, self._diffusion, "LQR")
        coarse = _design(linear, weight, 8)
        for elements in (16, 32, 64):
            gain = _design(linear, weight, elements)
            change = Field(gain.space, gain.u - coarse(gain.space.x)).energy()
            if change <= 2e-7 * gain.energy():
                break
            coarse = gain
        if not change <= 1e-4 * gain.energy():
            raise ValueError("LQR's gain did not converge on the design meshes: the diffusion is too weak")
        self._gain, self._gains = gain, Gains([gain], gain.space.nodes)
        self._keys = {"law": "lqr", **self._keys, "input_weight": weight}

    def gain(self, x: Any) -> Array:
        return self._gain(x)

    def __call__(self, measurement: Measurement, /) -> float:
        return float(self._gains(measurement)[0])


def riccati(A: Array, B: Array, weight: float, law: str) -> Array:
    """P of the problem with the cost |z|² + weight · v², checked to stabilise z′ = A z + B v."""
    try:
        P = linalg.solve_continuous_are(A, B[:, None], np.eye(len(A)), np.array([[weight]]))
        if not np.linalg.eigvals(A - np.outer(B, B @ P) / weight).real.max() < 0:
            raise ValueError("its solution does not stabilise the model")
    except ValueError as error:
        raise ValueError(
            f"{law}'s Riccati equation could not be solved ({str(error).rstrip('.')}); "
            "the plant has unstable modes that the actuator barely reaches"
        ) from None
    return P


def _design(linear: Linearisation, weight: float, elements: int) -> Field:
    """Write u = z + v · lift, with the lift orthogonal to the interior functions: z's equation has no v′."""
    space, end, inner = linear.space(elements), linear.plant._end, slice(1, -1)
    M, A = linear.matrices(space)
    lift = space.solve_mass(np.zeros(space.dofs), linear.plant._ends(1.0))
    weight += lift @ M @ lift
    S = np.linalg.inv(np.linalg.cholesky(M[inner, inner]))  # to coordinates in which ∫z² = |z|²
    B = S @ A[inner] @ lift
    P = riccati(S @ A[inner, inner] @ S.T, B, weight, "LQR")
    gain = np.pad(-S.T @ P @ B / weight, 1)
    # The true gain is not zero at the actuator. A multiple of the lift, which z cannot see, makes it smooth there.
    top_mode = to_legendre(space.degree)[:, -1]
    share = (space.gather(gain)[end] @ top_mode) / (space.gather(lift)[end] @ top_mode)
    return Field(space, gain - share * lift)
