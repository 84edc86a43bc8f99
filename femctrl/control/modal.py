"""Sontag's and Lin and Sontag's formulas on the plant's leading modes.

The amplitudes a = ∫ψ u, with ψ the adjoint modes, obey a′ = Λ a + B v in the linearised
plant. So W = aᵀ P a, with P from a Riccati equation, has a derivative that is affine in v.
"""

import numpy as np
from scipy import linalg

from femctrl import checks, formulas
from femctrl.control.linear import Gains, linearise
from femctrl.control.lqr import riccati
from femctrl.control.protocol import Law
from femctrl.fem.field import Field
from femctrl.fem.measure import Measurement
from femctrl.plant import Plant

MAX_MODES = 20


class ModalSontag(Law):
    """Sontag's formula for a quadratic Lyapunov function W of the leading modes.

    Parameters
    ----------
    modes
        How many. By default the unstable ones and one more.
    bound
        With it, Lin and Sontag's formula for ``|v| <= bound``. Where no such v lowers W,
        the input saturates.
    """

    def __init__(
        self,
        plant: Plant,
        *,
        modes: int | None = None,
        bound: float | None = None,
        assumed_diffusion: float | None = None,
    ) -> None:
        super().__init__(plant, assumed_diffusion)
        self._bound = None if bound is None else checks.positive("bound", bound)
        linear = linearise(plant, self._diffusion, "Sontag's law")
        space, inner = linear.space(24), slice(1, -1)
        M, A = linear.matrices(space)
        rates, adjoint = linalg.eig(A[inner, inner].T, M[inner, inner])
        order = np.argsort(-rates.real)
        unstable = int(np.sum(rates.real > -1e-9 * self._diffusion / space.length**2))
        count = unstable + 1 if modes is None else checks.whole("modes", modes, 1, MAX_MODES)
        if not unstable <= count <= MAX_MODES:
            raise ValueError(f"the plant has {unstable} unstable modes, too many for modes = {min(count, MAX_MODES)}")
        if rates[order[:count]].imag.any():
            raise ValueError("the plant's modes could not be resolved: the drift is too strong for the diffusion")
        self._rates = rates[order[:count]].real
        psi = np.pad(adjoint[:, order[:count]].real.T, ((0, 0), (1, 1)))
        psi /= np.sqrt(np.einsum("ki,ij,kj->k", psi, M, psi))[:, None]
        self._B = psi @ A[:, plant._end] - self._rates * (psi @ M[:, plant._end])
        self._P = riccati(np.diag(self._rates), self._B, 1.0, "Sontag's law")
        self._gains = Gains([Field(space, mode) for mode in psi], space.nodes)
        self._keys = {"law": "sontag" if bound is None else "lin-sontag", **self._keys, "modes": count}
        if bound is not None:
            self._keys["bound"] = self._bound

    def lyapunov(self, measurement: Measurement) -> float:
        """W, which the law lowers in the linearised plant."""
        amplitudes = self._gains(measurement)
        return float(amplitudes @ self._P @ amplitudes)

    def __call__(self, measurement: Measurement, /) -> float:
        amplitudes = self._gains(measurement)
        gradient = 2 * self._P @ amplitudes
        a, b = gradient @ (self._rates * amplitudes), gradient @ self._B
        if self._bound is None:
            return float(formulas.sontag(a, b))
        return self._bound * float(np.clip(formulas.lin_sontag(a, b * self._bound), -1, 1))
