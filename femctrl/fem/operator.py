"""The integrals of ``forms.load``, their Jacobian and the energy terms, for many states at once.

Assembling a scikit-fem form costs several times a whole Newton iteration here, so these
work on the element's tabulated values. The tests hold them to ``Form.assemble``.
"""

from typing import Any, NamedTuple

import numpy as np

from femctrl.fem import terms
from femctrl.fem.space import Space
from femctrl.functions import Array
from femctrl.plant import Plant


def quadrature_count(plant: Plant, degree: int) -> int:
    """Enough Gauss points for u C(u)_x, which the balance needs exactly, and for a cubic reaction."""
    power = 3 if plant._powers is None else min(len(plant._powers) - 1, 15)
    return max(2 * degree + 1, ((power + 1) * degree + 1) // 2)


class Pointwise(NamedTuple):
    """Values at the quadrature points, indexed by state, element and point."""

    u: Array
    u_x: Array
    flux: Array
    source: Array | None
    extra_flux: Array | None


class Energy(NamedTuple):
    """One value for each state. ``phi`` includes −``captured``."""

    V: Array
    phi: Array
    gradient: Array
    captured: Array


class Operator:
    """A plant on a space. ``viscosity`` is added to ε, and given at the mesh's nodes."""

    def __init__(self, plant: Plant, space: Space, viscosity: Array | None = None) -> None:
        self.plant, self.space, self.viscosity = plant, space, viscosity
        self.tables = space.tables
        self.h = space.sizes[:, None]
        self.x = space.at(self.tables.points)
        self._inverse_h = np.repeat(1 / self.h, self.x.shape[1], axis=1)
        self._dx = (self.h * self.tables.weights).ravel()
        self._minus_h = np.repeat(-self.h, space.degree + 1, axis=1)
        self._added = None
        self._diffusion: Any = plant.diffusion
        if viscosity is not None:
            self._added = viscosity[:-1, None] + np.diff(viscosity)[:, None] * self.tables.points
            self._diffusion = plant.diffusion + self._added
        self.convection = plant._convection

    def pointwise(self, local: Array, times: Array) -> Pointwise:
        """Evaluate states given by element, with the shape (state, element, node)."""
        plant, shape = self.plant, (len(local), *self.x.shape)
        flat = local.reshape(-1, local.shape[-1])
        u = (flat @ self.tables.values).reshape(shape)
        # Subtracting a constant first keeps rounding errors of the size u / h out of the slope.
        u_x = ((flat - flat[:, :1]) @ self.tables.slopes).reshape(shape)
        u_x *= self._inverse_h
        flux = self._diffusion * u_x
        if not plant._C.is_zero:
            flux += self.convection(u)
        source = None if plant._R.is_zero else plant._R(u, self.x, times[:, None, None])
        if not plant.terms:
            return Pointwise(u, u_x, flux, source, None)
        extra, more = terms.flux_and_source(plant.terms, self.space, u, u_x, times)
        return Pointwise(u, u_x, flux + extra, more if source is None else more + source, extra)

    def residual(self, values: Pointwise, rates: Array) -> Array:
        """load(u) − M u_t, with u_t given by element."""
        count = values.u.shape[-1]
        local = rates.reshape(-1, rates.shape[-1]) @ self.tables.mass
        if values.source is not None:
            local -= values.source.reshape(-1, count) @ self.tables.test_values
        local = local.reshape(rates.shape)
        local *= self._minus_h
        local -= (values.flux.reshape(-1, count) @ self.tables.test_slopes).reshape(rates.shape)
        return self.space.scatter(local)

    def multiplier(self, residual: Array, v: Array) -> Array:
        """The flux σ, which is what the actuator's row of the residual leaves over."""
        return residual[:, self.plant._end] - self.plant._inward * self.convection(v)

    def energy(self, values: Pointwise) -> Energy:
        def integral(integrand: Array) -> Array:
            return integrand.reshape(len(integrand), -1) @ self._dx

        squares = values.u_x * values.u_x
        gradient = integral(squares)
        captured = np.zeros(len(gradient)) if self._added is None else integral(self._added * squares)
        phi = -self.plant.diffusion * gradient - captured
        if values.source is not None:
            phi += integral(values.source * values.u)
        if values.extra_flux is not None:
            phi -= integral(values.extra_flux * values.u_x)
        return Energy(integral(values.u * values.u) / 2, phi, gradient, captured)

    def jacobian(self, u: Array, t: float) -> Array:
        """The derivative of the load as a band, from differences of the pointwise functions."""
        plant, tables = self.plant, self.tables
        local = self.space.gather(u)
        values = local @ tables.values
        if self._added is None:
            matrix = (-plant.diffusion / self.h) * tables.stiffness
        else:
            matrix = (-self._diffusion / self.h) @ tables.slope_slope
        if not plant._C.is_zero:
            matrix -= self.convection.speed(values) @ tables.slope_value
        step = 1e-6 * (abs(u).max() or 1e-3) if plant._R.uses or plant.terms else 0.0
        if "u" in plant._R.uses:
            now = np.float64(t)
            change = plant._R(values + step, self.x, now) - plant._R(values - step, self.x, now)
            if plant._steep_sink:
                # From the tangent of −√u Newton's method cycles between ±u; from the chord it converges.
                chord = (plant._R(values, self.x, now) - plant._R(0 * values, self.x, now)) / values
                change = np.minimum(change, 2 * step * _finite(chord))
            matrix += (_finite(change) * (self.h / (2 * step))) @ tables.value_value
        if plant.terms:
            matrix += self._terms_jacobian(values, local @ tables.slopes / self.h, t, step)
        return self.space.band(matrix)

    def _terms_jacobian(self, u: Array, u_x: Array, t: float, step: float) -> Array:
        tables, tilt = self.tables, 1e-6 * abs(u_x).max() + step / self.space.length
        states, slopes = np.stack([u, u + step, u]), np.stack([u_x, u_x, u_x + tilt])
        flux, source = terms.flux_and_source(self.plant.terms, self.space, states, slopes, np.full(3, t))
        return (
            (source[1] - source[0]) * self.h / step @ tables.value_value
            + (source[2] - source[0]) / tilt @ tables.value_slope
            - (flux[1] - flux[0]) / step @ tables.slope_value
            - (flux[2] - flux[0]) / (tilt * self.h) @ tables.slope_slope
        )


def _finite(derivative: Array) -> Array:
    """Zero where a difference reached outside a function's domain, as for √u at u = 0."""
    return np.where(np.isfinite(derivative), derivative, 0.0)
