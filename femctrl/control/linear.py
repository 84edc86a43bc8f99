"""The plant's linearisation at the origin, and gains as functions of x."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femctrl.fem import forms
from femctrl.fem.measure import Measurement
from femctrl.fem.space import Space
from femctrl.fem.transfer import moments
from femctrl.functions import Array
from femctrl.plant import Plant


@dataclass(frozen=True)
class Linearisation:
    """u_t = diffusion u_xx + drift u_x + growth(x) u."""

    plant: Plant
    diffusion: float
    drift: float
    step: float

    def growth(self, x: Array, t: float = 0.0) -> Array:
        at = np.full(x.shape, self.step)
        rate = (self.plant._R(at, x, np.float64(t)) - self.plant._R(-at, x, np.float64(t))) / (2 * self.step)
        return np.where(abs(rate) > 1e-30, rate, 0.0)  # u³ leaves step², which is no growth

    def space(self, elements: int) -> Space:
        """A design mesh of degree 6, finer toward both ends."""
        a, b = self.plant._interval
        return Space(a + (b - a) * (1 - np.cos(np.linspace(0, np.pi, elements + 1))) / 2, 6)

    def matrices(self, space: Space) -> tuple[Array, Array]:
        """Dense M and A of M u_t = A u, numbered from left to right."""
        basis, order = space.basis, np.argsort(space.skfem_order)
        growth = self.growth(np.asarray(basis.global_coordinates())[0])
        A = forms.linearised.assemble(basis, diffusion=self.diffusion, drift=self.drift, growth=growth)
        return forms.mass.assemble(basis)[order][:, order].toarray(), A[order][:, order].toarray()


def linearise(plant: Plant, diffusion: float, law: str) -> Linearisation:
    """Differentiate the plant at u = 0, or say why ``law`` cannot be designed for it."""
    refusal = f"{law} needs the plant's linearisation at u = 0, but "
    if plant.terms:
        raise ValueError(refusal + "the plant has weak-form terms; design it on a plant without them")
    x = np.linspace(*plant._interval, 257)
    length = x[-1] - x[0]
    with np.errstate(all="ignore"):
        if not (abs(plant._R(0 * x, x, np.float64(0))) <= 1e-14).all():
            raise ValueError(refusal + "the reaction is not zero there, so the origin is no equilibrium")
        reaction = _derivative(lambda u: plant._R(u + 0 * x, x, np.float64(0)), diffusion / length**2)
        convection = _derivative(lambda u: plant._C(np.array([u])), diffusion / length)
        if reaction is None or convection is None:
            raise ValueError(refusal + f"the {'convection' if reaction else 'reaction'} has no derivative there")
        drift = convection[1][0] if plant._powers is None else np.append(plant._powers, 0.0)[1]
        linear = Linearisation(plant, diffusion, float(drift), reaction[0])
        scale = abs(linear.growth(x)).max() + diffusion / length**2
        for t in np.geomspace(1.1e-6, 1e3, 19):
            if not abs(linear.growth(x, t) - linear.growth(x)).max() <= 1e-7 * scale:
                raise ValueError(refusal + "it changes with time")
    return linear


def _derivative(function: Callable[[float], Array], scale: float) -> tuple[float, Array] | None:
    """The step at which the left and right difference quotients agree best, and their mean."""
    best, at_zero = 1e-6, function(0.0)
    found: tuple[float, Array] | None = None
    for step in 10.0 ** np.array([-5, -6, -7, -8, -10, -14, -20, -40]):
        sides = np.array([(function(s) - at_zero) / s for s in (step, -step, 3 * step)])
        spread = np.ptp(sides, axis=0).max() / (abs(sides).max() + scale)
        if found is not None and abs(sides[0] - found[1]).max() > 1e-4 * (abs(found[1]).max() + scale):
            break  # cancellation, as in exp(u) − 1
        if spread < best:
            best, found = spread, (float(step), sides[:2].mean(axis=0))
    return found


class Gains:
    """The integrals ∫ gain · u on whatever mesh a measurement has."""

    def __init__(self, functions: Sequence[Callable[[Array], Any]], breaks: Array) -> None:
        self.functions, self.breaks = functions, breaks
        self._cache: tuple[Space, Array] | None = None

    def __call__(self, measurement: Measurement) -> Array:
        space, cache = measurement._field.space, self._cache
        if cache is None or cache[0] is not space:
            designed, given = self.breaks[[0, -1]], space.nodes[[0, -1]]
            if abs(designed - given).max() > 1e-9 * space.length:
                raise ValueError(
                    f"the law was designed on {designed.tolist()} but the mesh spans {given.tolist()}; "
                    "give the plant that domain"
                )
            cache = self._cache = space, np.array([moments(f, self.breaks, space) for f in self.functions])
        return cache[1] @ measurement._field.u
