"""What the solver needs of the convection C: its value, its derivative and its boundary power G."""

import numpy as np

from femctrl.functions import Array, Function

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Convection:
    """Exact for a polynomial with the coefficients ``powers``; otherwise by differences and quadrature."""

    def __init__(self, C: Function, powers: Array | None, inward: int) -> None:
        self._C, self._inward, self._is_polynomial = C, inward, powers is not None
        if powers is None:
            with np.errstate(all="ignore"):
                self._offset = float(np.nan_to_num(C(np.zeros(1))[0], posinf=0, neginf=0))
        else:
            k = np.arange(len(powers))
            self._values = [0.0, *powers[1:].tolist()]
            self._slopes = (k * powers)[1:].tolist() or [0.0]
            #: G's coefficients, in rising powers of v
            self.g = [0.0, *(-inward * powers * k / (k + 1)).tolist()]

    def __call__(self, u: Array) -> Array:
        """C(u) − C(0): a constant does nothing, but its rounding error would act as a source."""
        return _horner(self._values, u) if self._is_polynomial else self._C(u) - self._offset

    def speed(self, u: Array) -> Array:
        """C′(u); zero where a difference reaches outside C's domain."""
        if self._is_polynomial:
            return _horner(self._slopes, u)
        step = max(1e-6 * abs(u).max(), 1e-7 if self._offset else 1e-200)
        return np.nan_to_num((self._C(u + step) - self._C(u - step)) / (2 * step), posinf=0, neginf=0)

    def G(self, v: Array) -> Array:
        """The power brought through the actuated end: ∫₀ᵛ C − v C(v), mirrored at the right end."""
        if self._is_polynomial:
            return _horner(self.g, v)
        inside = self._C(v[..., None] * (_POINTS + 1) / 2) - self._C(v)[..., None]
        return self._inward * v * (inside @ _WEIGHTS) / 2


def _horner(coefficients: list[float], u: Array) -> Array:
    """``polyval`` with no operation wasted on a zero coefficient: this is the solver's innermost loop."""
    if len(coefficients) == 1:
        return np.full(u.shape, coefficients[0])
    result = coefficients[-1] * u
    for coefficient in coefficients[-2:0:-1]:
        if coefficient:
            result += coefficient
        result *= u
    if coefficients[0]:
        result += coefficients[0]
    return result
