"""What the solver needs of the convection C: its value, its derivative and its boundary power G."""

import numpy as np

from femctrl.functions import Array, Function
from femctrl.kernels import horner

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Convection:
    """Exact for a polynomial with the coefficients ``powers``; otherwise by differences and quadrature."""

    def __init__(self, C: Function, powers: Array | None, inward: int) -> None:
        self._C, self._inward, self.is_polynomial = C, inward, powers is not None
        #: The coefficients of C − C(0) and of C′, for kernels; none if C is zero or no polynomial.
        self.values: Array = np.empty(0)
        self.slopes: Array = np.empty(0)
        if powers is None:
            with np.errstate(all="ignore"):
                self._offset = float(np.nan_to_num(C(np.zeros(1))[0], posinf=0, neginf=0))
        else:
            k = np.arange(len(powers))
            if len(powers) > 1:
                self.values, self.slopes = powers * (k > 0), (k * powers)[1:]
            #: G's coefficients, in rising powers of v
            self.g = np.concatenate([[0.0], -inward * powers * k / (k + 1)])

    def __call__(self, u: Array) -> Array:
        """C(u) − C(0): a constant does nothing, but its rounding error would act as a source."""
        return horner(self.values, u) if self.is_polynomial else self._C(u) - self._offset

    def speed(self, u: Array) -> Array:
        """C′(u); zero where a difference reaches outside C's domain."""
        if self.is_polynomial:
            return horner(self.slopes, u)
        step = max(1e-6 * abs(u).max(), 1e-7 if self._offset else 1e-200)
        return np.nan_to_num((self._C(u + step) - self._C(u - step)) / (2 * step), posinf=0, neginf=0)

    def G(self, v: Array) -> Array:
        """The power brought through the actuated end: ∫₀ᵛ C − v C(v), mirrored at the right end."""
        if self.is_polynomial:
            return horner(self.g, v)
        inside = self._C(v[..., None] * (_POINTS + 1) / 2) - self._C(v)[..., None]
        return self._inward * v * (inside @ _WEIGHTS) / 2
