"""The universal laws for polynomial convection, from dV/dt = Φ + G(v) − σ v."""

from copy import copy
from typing import Self

import numpy as np

from femctrl import checks, formulas
from femctrl.control.protocol import Law
from femctrl.fem.measure import Measurement
from femctrl.functions import Array, Given
from femctrl.plant import Plant

_SIGNS = {"positive": 1, "negative": -1}


class UniversalLaw(Law):
    """The feedback that makes dV/dt ≤ −α(V), for a plant with helpful polynomial convection.

    A single term in u, u² or u³ gets the quadratic, Cardano-Lyapunov or quartic formula;
    any other polynomial gets the Descartes root.

    Parameters
    ----------
    alpha
        A class-K function: an expression in ``V`` or a callable.
    branch
        The sign of v where the law has two: ``"positive"``, ``"negative"`` or ``"auto"``.
        Auto keeps the sign of u₀ at the actuator in a continuous loop, and otherwise opposes ∫u.
    assumed_diffusion
        The ε used in the law and in its Φ.
    """

    def __init__(
        self,
        plant: Plant,
        alpha: Given = "V",
        *,
        branch: str = "auto",
        assumed_diffusion: float | None = None,
    ) -> None:
        super().__init__(plant, assumed_diffusion, alpha)
        checks.choice("branch", branch, ("auto", *_SIGNS))
        self._g = _boundary_power(plant)
        self._signs = _helpful_signs(self._g)
        if not self._signs:
            raise ValueError(_refusal(plant, self._g))
        if branch != "auto":
            if _SIGNS[branch] not in self._signs:
                other = "negative" if branch == "positive" else "positive"
                raise ValueError(f"this convection admits only the {other} branch, not branch = '{branch}'")
            self._signs = [_SIGNS[branch]]
        self._single = np.count_nonzero(self._g) == 1
        self._keys = {"law": "universal", **self._keys, "branch": branch}

    def __call__(self, measurement: Measurement, /) -> float:
        phi = measurement._phi_with(self._diffusion)
        beta = -self._plant._inward * self._diffusion * measurement.slope
        alpha = max(float(self._alpha(np.float64(measurement.V))), 0.0)
        sign, power, size = self._sign(measurement), len(self._g) - 1, abs(self._g[-1])
        if not self._single or power > 4:
            return float(formulas.descartes(phi, [beta, *self._g[2:]], alpha, sign))
        phi, beta, alpha = phi / size, beta / size, alpha / size
        if power == 2:
            return float(formulas.quadratic(phi, beta, alpha, sign))
        if power == 3:
            return float(formulas.cardano_lyapunov(phi, beta, alpha, -sign))
        return float(formulas.quartic(phi, beta, alpha, sign, 1 / self._diffusion))

    def _sign(self, measurement: Measurement) -> int:
        if len(self._signs) == 1:
            return self._signs[0]
        field = measurement._field
        # An odd state has no bulk; without a margin, rounding would choose the branch.
        return 1 if field.integral() < -1e-9 * np.sqrt(measurement.V * field.space.length) else -1

    def _continuous_from(self, start: Measurement) -> Self:
        law = copy(self)
        if len(self._signs) > 1:
            law._signs = [1 if start._field.u[self._plant._end] >= 0 else -1]
        return law


def _boundary_power(plant: Plant) -> Array:
    """The coefficients of G, in rising powers of v."""
    if plant._powers is None:
        raise ValueError("the universal law needs a convection that is a polynomial in u")
    if len(plant._powers) < 2:
        raise ValueError("the universal law acts through the convection, and this plant has none; try backstepping")
    return np.array(plant._convection.g)


def _helpful_signs(g: Array) -> list[int]:
    """The signs of v for which no term of G is positive."""
    return [sign for sign in (1, -1) if (g * sign ** np.arange(len(g)) <= 0).all()]


def _refusal(plant: Plant, g: Array) -> str:
    assert plant._powers is not None
    powers = np.arange(len(g))
    sign = -1 if powers[-1] % 2 and g[-1] > 0 else 1
    if not powers[-1] % 2 and np.sum(g * (-1.0) ** powers > 0) < np.sum(g > 0):
        sign = -1
    k = int(np.flatnonzero(g * sign**powers > 0)[-1]) - 1
    term = f"{plant._powers[k]:g}*u" + (f"^{k}" if k > 1 else "")
    other = "right" if plant.actuator == "left" else "left"
    advice = f"it works with actuator = '{other}'" if _helpful_signs(-g) else "neither end works"
    return (
        f"the convection is unhelpful at the {plant.actuator} end: its term {term} feeds V, "
        f"so there is no universal law that vanishes at the origin; {advice}"
    )
