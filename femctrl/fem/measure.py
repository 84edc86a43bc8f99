"""What a controller sees of the state."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from femctrl.fem import element
from femctrl.fem.field import Field
from femctrl.fem.operator import Operator, quadrature_count
from femctrl.fem.space import Space
from femctrl.functions import Array
from femctrl.plant import Plant


@dataclass(frozen=True, eq=False)
class Measurement:
    """The state at one time. Calling it gives u at any points x.

    Attributes
    ----------
    t, V, phi
        Time, V = ½∫u² and Φ = ∫(u R − ε u_x²).
    slope
        u_x at the actuator.
    basis, u
        The field as a ``skfem.Basis`` and its coefficients.
    """

    t: float
    V: float
    phi: float
    slope: float
    _gradient: float = field(repr=False)  # ∫u_x², to restate Φ for another ε
    _plant: Plant = field(repr=False)
    _field: Field = field(repr=False)
    _own: tuple[Any, Array] | None = field(default=None, repr=False)

    @property
    def basis(self) -> Any:
        return self._own[0] if self._own else self._field.space.basis

    @property
    def u(self) -> Array:
        return self._own[1] if self._own else self._field.u[self._field.space.skfem_order]

    def __call__(self, x: Any) -> Array:
        return self._field(x)

    def _phi_with(self, diffusion: float) -> float:
        return self.phi + (self._plant.diffusion - diffusion) * self._gradient

    def _with_flux(self, sigma: float) -> Self:
        return replace(self, slope=self._plant._inward * sigma / self._plant.diffusion)


def measure_field(operator: Operator, u: Array, t: float, slope: float) -> Measurement:
    energy = operator.energy(operator.pointwise(u[None], np.array([t])))
    V, phi, gradient, _ = (float(value[0]) for value in energy)
    return Measurement(t, V, phi, slope, gradient, operator.plant, Field(operator.space, u))


def measure(plant: Plant, basis: Any, u: Any, t: float = 0.0, rate: Any = None) -> Measurement:
    """Measure a field on your own ``skfem.Basis``, for a controller.

    Parameters
    ----------
    basis, u
        A continuous element on any line mesh, sorted or not, and the field's coefficients.
    rate
        Coefficients of u_t. With them the slope comes from the multiplier of the Dirichlet
        node, of order 2p; without, from the end element's gradient, of order p.
    """
    state = _sorted_field(plant, basis, u, "u")
    operator = Operator(plant, state.space)
    found = measure_field(operator, state.u, float(t), state.end_slope(plant._end))
    if rate is not None:
        values = operator.pointwise(state.u[None], np.array([float(t)]))
        residual = operator.residual(values, _sorted_field(plant, basis, rate, "rate").u[None])
        found = found._with_flux(float(operator.multiplier(residual, state.u[[plant._end]])[0]))
    return replace(found, _own=(basis, np.array(u, dtype=float)))


def _sorted_field(plant: Plant, basis: Any, u: Any, name: str) -> Field:
    """Rebuild a field from its values at the basis's own quadrature points.

    Evaluating the user's element anywhere else could meet its stale cache.
    """
    if not hasattr(basis, "X") or basis.mesh.dim() != 1 or basis.nelems != basis.mesh.nelements:
        raise ValueError("basis must be a skfem.Basis on a whole line mesh")
    u, degree = np.asarray(u, dtype=float), basis.Nbfun - 1
    if u.shape != (basis.N,) or not np.isfinite(u).all():
        raise ValueError(f"{name} must be {basis.N} finite coefficients, one for each degree of freedom")
    if degree < 1 or basis.X.shape[1] <= degree:
        raise ValueError(f"basis needs a continuous element and an intorder of at least {2 * max(degree, 1)}")
    local = np.asarray(basis.interpolate(u)) @ np.linalg.pinv(element.shapes(degree, basis.X[0])).T
    ends = basis.mesh.p[0, basis.mesh.t].T
    local = np.where(ends[:, :1] < ends[:, 1:], local, local[:, ::-1])
    order = ends.min(axis=1).argsort()
    local, ends = local[order], np.sort(ends[order], axis=1)
    if not np.allclose(ends[1:, 0], ends[:-1, 1], rtol=0, atol=1e-12 * np.ptp(ends)):
        raise ValueError("the mesh has a gap or overlapping elements; MeshLine(x) needs x sorted")
    space = Space(np.append(ends[:, 0], ends[-1, 1]), degree, quadrature_count(plant, degree))
    return Field(space, np.append(local[:, :-1], local[-1, -1]))
