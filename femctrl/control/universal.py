"""The universal laws for polynomial convection, from dV/dt = Φ + G(v) − σ v, and Sontag's for a flux heater."""

from copy import copy
from typing import Self

import numpy as np

from femctrl import formulas
from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.control.protocol import Law, single_input_plant
from femctrl.expressions.calculus import polynomial
from femctrl.expressions.function import Function, Given
from femctrl.model.base import BasePlant
from femctrl.model.energy import power_coefficients
from femctrl.model.equations import WeakEquations
from femctrl.system.measurement import Measurement

_SIGNS = {"positive": 1, "negative": -1}
_NEEDS_G = (
    "the universal law cannot see in a form the polynomial G for which dV/dt = Φ + β v + G(v); "
    'give it, as in G="-v^2/2"'
)


class UniversalLaw(Law):
    """The feedback that makes dV/dt ≤ −α(V), for a plant with helpful polynomial convection or a flux heater.

    Where v gives a flux, dV/dt = a + b v, and it is Sontag's formula for a + α(V) and b. That has no guarantee at a
    state with b = 0 and a + α(V) > 0, near which v grows without bound. Where v gives the value, a single
    term in u, u² or u³ gets the quadratic, Cardano-Lyapunov or quartic formula; any other polynomial gets the
    Descartes root.

    Parameters
    ----------
    alpha
        A class-K function: an expression in ``V`` or a callable.
    branch
        The sign of v where the law has two: ``"positive"``, ``"negative"`` or ``"auto"``.
        Auto keeps the sign of u₀ at the actuator in a continuous loop, and otherwise opposes ∫u.
    assumed_diffusion
        The constant diffusion used in the law and in its Φ, in place of the plant's.
    G
        For a ``FormPlant``: the polynomial in v for which dV/dt = Φ + β v + G(v), where β is the flux through the
        actuator, weighted by its shape.
    """

    def __init__(
        self,
        plant: BasePlant,
        alpha: Given = "V",
        *,
        branch: str = "auto",
        assumed_diffusion: float | None = None,
        G: str | None = None,
    ) -> None:
        super().__init__(single_input_plant(plant, "the universal law"), assumed_diffusion, alpha)
        self._branch = checks.choice("branch", branch, ("auto", *_SIGNS))
        self._known: dict[tuple[float, ...], tuple[Array, list[int]]] = {}  # G, and the signs that it allows
        self._powers: Array | None = None  # C's coefficients, if it is a scalar
        if plant.has_equations and plant.equations.actuator.end and not self._is_affine(plant):
            self._require_helpful(plant.equations)
        if G is not None and not plant.elements:
            raise ValueError("G is for a FormPlant; a typed plant's convection gives it")
        if G is not None:
            self.power = _coefficients(G, plant)
            self._signs(np.array([0.0, 0.0, *self.power[2:]]), f"in G = {G}", "choose another actuator")
        self.describe("universal", branch=branch, **({} if G is None else {"G": G}))

    def require_plant(self, plant: BasePlant) -> None:
        """Where the convection is a vector, the law takes it from the plant that it is run on."""
        if plant.equations.actuator.end is None and not self._is_affine(plant):
            plant.equations.energy.polynomial_balance()
            if plant.elements and not self.power:
                raise ValueError(_NEEDS_G)

    def _is_affine(self, plant: BasePlant) -> bool:
        if plant.equations.energy.affine_terms is None:
            return False
        if self.power or self.assumed_diffusion not in (None, plant.constant_diffusion):
            raise ValueError("where v gives a flux, the universal law takes neither G nor another assumed_diffusion")
        return True

    def _as_designed(self, measurement: Measurement) -> Measurement:
        """Return a measurement with the Φ of the law's own model, if it was designed for other parameters."""
        return measurement.under_model(self.plant) if self.plant and "designed_for" in self.keys else measurement

    def unforced(self, measurement: Measurement) -> float:
        measurement = self._as_designed(measurement)
        affine = measurement.affine_balance()
        return affine[0] if affine else super().unforced(measurement)

    def _require_helpful(self, equations: WeakEquations) -> None:
        """At the end of a line G is known before any run, and so is whether it helps."""
        self._powers = powers = equations.energy.polynomial_balance()
        assert powers is not None
        end = equations.actuator.end
        g = power_coefficients(powers) * (1 if end == "right" else -1)
        other = "left" if end == "right" else "right"
        advice = f"it works with actuator = '{other}'" if _helpful_signs(-g) else "neither end works"
        self._signs(g, f"at the {end} end", advice)

    def _signs(self, g: Array, place: str, advice: str) -> list[int]:
        """Those of v that the law may take, from G's coefficients."""
        if not (signs := _helpful_signs(g)):
            raise ValueError(
                f"the convection is unhelpful {place}: its term {self._culprit(g)} feeds V, "
                f"so there is no universal law that vanishes at the origin; {advice}"
            )
        if self._branch != "auto" and _SIGNS[self._branch] not in signs:
            other = "negative" if self._branch == "positive" else "positive"
            raise ValueError(f"this convection admits only the {other} branch, not branch = '{self._branch}'")
        return signs if self._branch == "auto" else [_SIGNS[self._branch]]

    def _culprit(self, g: Array) -> str:
        if self._powers is None:
            return f"of degree {len(g) - 2} or less"
        powers = np.arange(len(g))
        sign = -1 if powers[-1] % 2 and g[-1] > 0 else 1
        if not powers[-1] % 2 and np.sum(g * (-1.0) ** powers > 0) < np.sum(g > 0):
            sign = -1
        k = int(np.flatnonzero(g * sign**powers > 0)[-1]) - 1
        return f"{self._powers[k]:g}*u" + (f"^{k}" if k > 1 else "")

    def __call__(self, measurement: Measurement, /) -> float:
        measurement = self._as_designed(measurement)
        alpha = max(float(self.alpha(np.float64(measurement.V))), 0.0)
        if affine := measurement.affine_balance():
            return float(formulas.sontag(affine[0] + alpha, affine[1]))
        phi = measurement.unforced(self.assumed_diffusion)
        power = measurement.power(self.assumed_diffusion, self._powers)
        beta = float(power.coefficients[1])
        higher = tuple(power.coefficients[2:].tolist())
        if higher not in self._known:  # on a line they never change
            g = np.trim_zeros(np.array([0.0, 0.0, *higher]), "b")
            if not g.size:
                raise ValueError("the universal law acts through the convection, and none crosses this actuator")
            self._known = {
                higher: (g, self._signs(g, "on this actuator", "reverse the direction, or choose other facets"))
            }
        g, signs = self._known[higher]
        sign = signs[0] if len(signs) == 1 else _against_bulk(measurement)
        degree = len(g) - 1
        size = abs(g[-1])
        if np.count_nonzero(g) > 1 or degree > 4:
            return float(formulas.descartes(phi, [beta, *g[2:]], alpha, sign))
        phi = phi / size
        beta = beta / size
        alpha = alpha / size
        if degree == 2:
            return float(formulas.quadratic(phi, beta, alpha, sign))
        if degree == 3:
            return float(formulas.cardano_lyapunov(phi, beta, alpha, -sign))
        return float(formulas.quartic(phi, beta, alpha, sign, 1 / power.diffusion if power.diffusion > 0 else 1.0))

    def continuous_from(self, start: Measurement) -> Self:
        if start.affine_balance():
            return self
        law = copy(self)
        law._known = {}
        g = np.trim_zeros(np.append([0.0, 0.0], start.power(None, self._powers).coefficients[2:]), "b")
        if self._branch == "auto" and len(_helpful_signs(g)) > 1:
            law._branch = "positive" if start.at_actuator() >= 0 else "negative"
        return law


def _coefficients(G: str, plant: BasePlant) -> tuple[float, ...]:
    """Return those of the user's G, in rising powers."""
    name = plant.inputs[0]
    powers = polynomial(Function(G, (name,), "G", plant.parameters).tree, name)
    if powers is None or len(powers) < 3 or powers[0]:
        raise ValueError(f"G must be a polynomial in {name} of degree 2 or more, with G(0) = 0, not {checks.shown(G)}")
    return tuple(powers.tolist())


def _against_bulk(measurement: Measurement) -> int:
    # An odd state has no bulk; without a margin, rounding would choose the branch.
    return (
        1
        if measurement.integral(measurement.field_names[0]) < -1e-9 * np.sqrt(measurement.V * measurement.integral("1"))
        else -1
    )


def _helpful_signs(g: Array) -> list[int]:
    """The signs of v for which no term of G is positive."""
    return [sign for sign in (1, -1) if (g * sign ** np.arange(len(g)) <= 0).all()]
