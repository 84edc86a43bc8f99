"""The integrals of ``forms.load``, their Jacobian and the energy terms, for many states at once.

Assembling a scikit-fem form costs several times a whole Newton iteration here, so these
work on the element's tabulated values. The tests hold them to ``Form.assemble``.
"""

from typing import NamedTuple

import numpy as np

from femctrl.fem import terms
from femctrl.fem.space import Space
from femctrl.functions import Array
from femctrl.kernels import horner, kernel, largest
from femctrl.plant import Plant


def quadrature_count(plant: Plant, degree: int) -> int:
    """Enough Gauss points for u C(u)_x, which the balance needs exactly, and for a cubic reaction."""
    power = 3 if plant._powers is None else min(len(plant._powers) - 1, 15)
    return max(2 * degree + 1, ((power + 1) * degree + 1) // 2)


class Pointwise(NamedTuple):
    """A row for each state, of its values at the quadrature points."""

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
        self.plant, self.space, self.viscosity, self.convection = plant, space, viscosity, plant._convection
        self.tables = tables = space.tables
        geometry = _geometry(space.nodes, tables.points, tables.weights, space.degree)
        self._x, self._dx, self._h, self._inverse_h = geometry
        self._added = None
        if viscosity is not None:
            self._added = (viscosity[:-1, None] + np.diff(viscosity)[:, None] * tables.points).ravel()
        self._flux_only = viscosity is None and self.convection.is_polynomial and plant._R.is_zero and not plant.terms

    def pointwise(self, states: Array, times: Array) -> Pointwise:
        plant, tables = self.plant, self.tables
        u, u_x, flux = _at_points(
            *(states, self.space.index(len(states)), tables.values, tables.differences, tables.slopes),
            *(self._inverse_h, plant.diffusion, self.convection.values),
        )
        if self._added is not None:
            flux += self._added * u_x
        if not self.convection.is_polynomial:
            flux += self.convection(u)
        source = None if plant._R.is_zero else np.ascontiguousarray(plant._R(u, self._x, times[:, None]))
        if not plant.terms:
            return Pointwise(u, u_x, flux, source, None)
        extra, more = terms.flux_and_source(plant.terms, self.space, u, u_x, times)
        return Pointwise(u, u_x, flux + extra, more if source is None else more + source, extra)

    def residual(self, values: Pointwise, rates: Array) -> Array:
        """load(u) − M u_t."""
        index, tables = self.space.index(len(rates)), self.tables
        return _residual(
            values.flux, values.source, rates, index, tables.mass, tables.test_values, tables.test_slopes, self._h
        )

    def residual_at(self, states: Array, rates: Array, times: Array) -> Array:
        """The same, in one kernel where no function of the user's comes between the two halves."""
        if not self._flux_only:
            return self.residual(self.pointwise(states, times), rates)
        tables = self.tables
        return _flux_residual(
            *(states, rates, self.space.index(len(states)), tables.values, tables.differences, tables.slopes),
            *(tables.mass, tables.test_slopes, self._h, self._inverse_h, self.plant.diffusion, self.convection.values),
        )

    def multiplier(self, residual: Array, inputs: Array) -> Array:
        """The flux σ, which is what the actuator's row of the residual leaves over."""
        return residual[:, self.plant._end] - self.plant._inward * self.convection(inputs)

    def energy(self, values: Pointwise) -> Energy:
        V, phi, gradient, captured = _energy(values.u, values.u_x, values.source, self._dx, self.plant.diffusion)
        if self._added is not None:
            captured = (values.u_x * values.u_x).dot(self._added * self._dx)
            phi -= captured
        if values.extra_flux is not None:
            phi -= (values.extra_flux * values.u_x).dot(self._dx)
        return Energy(V, phi, gradient, captured)

    def jacobian(self, u: Array, t: float) -> Array:
        """The derivative of the load as a band, from differences of the pointwise functions."""
        plant, tables, space = self.plant, self.tables, self.space
        values, matrix = _linearised(
            *(u, space.index(1), tables.values, tables.stiffness, tables.slope_value),
            *(space.sizes, plant.diffusion, self.convection.slopes),
        )
        if self._added is not None:
            matrix -= (self._added * self._inverse_h).reshape(values.shape).dot(tables.slope_slope)
        if not self.convection.is_polynomial:
            matrix -= self.convection.speed(values).dot(tables.slope_value)
        step = 1e-6 * (largest(u) or 1e-3) if plant._R.uses or plant.terms else 0.0
        if "u" in plant._R.uses:
            change = self._reaction_change(values.ravel(), np.float64(t), step).reshape(values.shape)
            matrix += (change * (space.sizes / (2 * step))[:, None]).dot(tables.value_value)
        if plant.terms:
            matrix += terms.jacobian(plant.terms, space, u, t, step)
        return space.band(matrix)

    def _reaction_change(self, u: Array, t: np.float64, step: float) -> Array:
        R, x = self.plant._R, self._x
        change = R(u + step, x, t) - R(u - step, x, t)
        if self.plant._steep_sink:
            # From the tangent of −√u Newton's method cycles between ±u; from the chord it converges.
            change = np.minimum(change, 2 * step * _finite((R(u, x, t) - R(0 * u, x, t)) / u))
        return _finite(change)


@kernel
def _geometry(nodes: Array, points: Array, weights: Array, degree: int) -> tuple[Array, Array, Array, Array]:
    """x and dx at the quadrature points, h at each element's nodes, and 1 / h at the points."""
    h = nodes[1:] - nodes[:-1]
    x = nodes[:-1, None] + h[:, None] * points
    return x.ravel(), (h[:, None] * weights).ravel(), h.repeat(degree + 1), (1 / h).repeat(len(points))


@kernel
def _at_points(
    states: Array,
    index: Array,
    values: Array,
    differences: Array,
    slopes: Array,
    by_h: Array,
    eps: float,
    C: Array,
) -> tuple[Array, Array, Array]:
    local = states.ravel()[index].reshape(-1, len(values))
    u = local.dot(values).reshape(len(states), -1)
    u_x = local.dot(differences).dot(slopes).reshape(u.shape) * by_h
    return u, u_x, eps * u_x + horner(C, u) if len(C) else eps * u_x


@kernel
def _residual(
    flux: Array, source: Array | None, rates: Array, index: Array, mass: Array, values: Array, slopes: Array, h: Array
) -> Array:
    inertia = rates.ravel()[index].reshape(-1, len(mass)).dot(mass)
    if source is not None:
        inertia = inertia - source.reshape(-1, len(values)).dot(values)
    local = inertia.reshape(len(rates), -1) * h + flux.reshape(-1, len(slopes)).dot(slopes).reshape(len(rates), -1)
    return -np.bincount(index, local.ravel()).reshape(rates.shape)


@kernel
def _flux_residual(
    states: Array,
    rates: Array,
    index: Array,
    values: Array,
    differences: Array,
    slopes: Array,
    mass: Array,
    test_slopes: Array,
    h: Array,
    by_h: Array,
    eps: float,
    C: Array,
) -> Array:
    flux = _at_points(states, index, values, differences, slopes, by_h, eps, C)[2]
    return _residual(flux, None, rates, index, mass, values, test_slopes, h)


@kernel
def _energy(u: Array, u_x: Array, source: Array | None, dx: Array, eps: float) -> tuple[Array, Array, Array, Array]:
    gradient = (u_x * u_x).dot(dx)
    phi = -eps * gradient
    if source is not None:
        phi = phi + (source * u).dot(dx)
    return (u * u).dot(dx) / 2, phi, gradient, np.zeros(len(u))


@kernel
def _linearised(
    u: Array, index: Array, values: Array, stiffness: Array, slope_value: Array, h: Array, eps: float, speed: Array
) -> tuple[Array, Array]:
    """u at the points, and the element matrices of diffusion and of a polynomial convection."""
    at_points, matrix = u[index].reshape(-1, len(values)).dot(values), (-eps / h)[:, None] * stiffness
    return at_points, matrix - horner(speed, at_points).dot(slope_value) if len(speed) else matrix


@kernel
def _finite(derivative: Array) -> Array:
    """Zero where a difference reached outside a function's domain, as for √u at u = 0."""
    return np.where(np.isfinite(derivative), derivative, 0.0)
