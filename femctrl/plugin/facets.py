"""Measurement in two and three dimensions, with u = v g on a set of facets Γ.

    dV/dt = Φ + v ∫_Γ g a ∂ₙu + Σ cₖ k/(k + 1) v^(k+1) ∫_Γ g^(k+1) b·n,    for C = Σ cₖ uᵏ.

Φ is ∫(u R − a |∇u|²), plus the same two terms on the rest of the boundary.
"""

from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import skfem
from skfem.helpers import dot

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.expressions.callables import signature
from femctrl.expressions.function import Function
from femctrl.expressions.tree import ONE, Node, leaves
from femctrl.fem.measure import Measurement, Power
from femctrl.model.balance import power_coefficients, surface_power
from femctrl.model.plant import Plant
from femctrl.plugin.forms import WeakForm, unit_direction, value_in
from femctrl.plugin.line import coefficients
from femctrl.plugin.points import values_at

_AXES = ("x", "y", "z")


class _Region:
    """Some of a mesh's cells or facets, with a state on them."""

    def __init__(self, basis: Any, u: Array, t: float) -> None:
        self.basis, self.u = basis, basis.interpolate(u)
        self.w = {"u": self.u, "t": np.float64(t), "x": np.asarray(basis.global_coordinates())}

    def __call__(self, tree: Node) -> Any:
        return value_in(tree, self.w)

    def integral(self, values: Any) -> float:
        return float(np.sum(np.asarray(values) * self.basis.dx))

    @property
    def normal_slope(self) -> Array:
        return dot(self.u.grad, self.basis.normals)


@dataclass(frozen=True, eq=False)
class FacetMeasurement(Measurement):
    """``slope`` is the mean over the actuator of g times u's derivative into the domain."""

    _plant: Any = field(default=None, repr=False)
    _cells: Any = field(default=None, repr=False)
    _actuator: Any = field(default=None, repr=False)
    _shape: Any = field(default=None, repr=False)
    _crossing: Any = field(default=None, repr=False)  # b·n on the actuator
    _flux: float = field(default=0.0, repr=False)  # ∫_Γ g a ∂ₙu

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(self._plant.inputs)

    def __call__(self, x: Any, field: str = "u") -> Array:
        points = np.asarray(x, dtype=float).reshape(self.basis.mesh.dim(), -1)
        return values_at(self.basis, self.coefficients(field), points)

    def integral(self, f: Any) -> float:
        """∫f over the domain. ``f`` may use u, t and the coordinates x, y and z."""
        cells = self._cells
        names = ("u", *_AXES[: len(cells.w["x"])], "t")
        function = Function(f, names, "the integrand", self._plant.parameters)
        return cells.integral(function(np.asarray(cells.u), *cells.w["x"], np.float64(self.t)))

    def unforced(self, diffusion: float | None = None) -> float:
        if diffusion is None:
            return self.phi
        cells = self._cells
        return self.phi + cells.integral(
            (cells(self._plant.equations.fields[0].diffusion) - diffusion) * dot(cells.u.grad, cells.u.grad)
        )

    def power(self, diffusion: float | None = None, convection: Array | None = None) -> Power:
        own, actuator = self._plant.equations.fields[0], self._actuator
        powers = own.powers if convection is None else convection
        if powers is None:
            raise ValueError("dV/dt is a polynomial in v only if the convection is a polynomial in u")
        found = power_coefficients(powers)
        for k in range(2, len(found)):
            moment = actuator.integral(self._shape**k * self._crossing)
            found[k] *= moment * (abs(moment) > 1e-10 * actuator.integral(abs(self._shape) ** k))
        area = actuator.integral(1.0)
        found[1] = self._flux if diffusion is None else -diffusion * self.slope * area
        return Power(found, diffusion or actuator.integral(actuator(own.diffusion)) / area)

    def _on_line_only(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "this needs a line mesh; in two and three dimensions there are the universal laws and integral"
        )

    at = __getitem__ = with_errors = estimated_by = _on_line_only
    domain = outputs = states = property(_on_line_only)


def measure_facets(
    plant: Plant, basis: Any, u: Any, t: float, rate: Any, geometry: tuple[Any, Any, Any]
) -> Measurement:
    """``geometry`` is the actuator, the direction and the shape."""
    own, mesh, u = _required_equation(plant), basis.mesh, coefficients(basis, u, "u")
    facets, b = _facets(mesh, geometry[0]), unit_direction(geometry[1], mesh.dim())[:, None, None]
    shape = _shape(geometry[2], mesh.dim(), plant)
    order = min(
        max(4, len(own.powers) if own.powers is not None else 4) * basis.elem.maxdeg, 8 if mesh.dim() == 3 else 16
    )
    cells = _Region(skfem.Basis(mesh, basis.elem, basis.mapping, intorder=order), u, t)
    sides = [facets, np.setdiff1d(mesh.boundary_facets(), facets)]
    actuator, *others = (
        _Region(skfem.FacetBasis(mesh, basis.elem, basis.mapping, intorder=order, facets=f), u, t)
        for f in sides
        if len(f)
    )
    _require_finite_energy(mesh, u[basis.nodal_dofs[0]], *sides)

    phi = cells.integral(cells.u * cells(own.reaction) - cells(own.diffusion) * dot(cells.u.grad, cells.u.grad))
    for rest in others:
        phi += rest.integral(
            rest.u * rest(own.diffusion) * rest.normal_slope + rest(surface_power(own)) * dot(b, rest.basis.normals)
        )
    g, crossing = shape(actuator.w["x"]), dot(b, actuator.basis.normals)
    if not np.isfinite(g).all() or not g.any():
        raise ValueError("shape must be finite on the actuator, and not zero throughout")
    flux = actuator.integral(g * actuator(own.diffusion) * actuator.normal_slope)
    if rate is not None:
        _require_continuous(basis)
        lift, known = _lift(basis, actuator.basis, shape), {"u": u, "t": t}
        form = WeakForm(plant, direction=geometry[1])
        left_over = form.mass.assemble(cells.basis, **known) @ coefficients(basis, rate, "rate") - form.load.assemble(
            cells.basis, **known
        )
        flux += lift @ (left_over - sum(form.boundary.assemble(side.basis, **known) for side in (actuator, *others)))
    slope = -actuator.integral(g * actuator.normal_slope) / actuator.integral(1.0)
    V = cells.integral(cells.u**2) / 2
    no_line: Any = None
    return FacetMeasurement(
        t, V, phi, slope, no_line, (basis, {"u": u.copy()}), plant, cells, actuator, g, crossing, float(flux)
    )


def _require_continuous(basis: Any) -> None:
    """Refuse an element whose functions jump between cells: the weak form's residual is then no flux."""
    if basis.mesh.nelements == 1:
        return
    arbitrary = np.cos(np.arange(basis.N) ** 2.0)
    one, other = (
        np.asarray(skfem.InteriorFacetBasis(basis.mesh, basis.elem, intorder=4, side=side).interpolate(arbitrary))
        for side in (0, 1)
    )
    if abs(one - other).max() > 1e-4 * abs(one).max():
        raise ValueError(
            f"with rate, the flux comes from the weak form, which needs a continuous element; the functions of "
            f"{type(basis.elem).__name__} jump between the cells of this mesh. Use a Lagrange element, or no rate"
        )


def _lift(basis: Any, actuator: Any, shape: Any) -> Array:
    """Coefficients that give the shape on the actuator: its values for a nodal element, else its projection."""
    lift, dofs = basis.zeros(), basis.get_dofs(actuator.find).all()
    if set(basis.elem.dofnames) == {"u"} and np.isfinite(basis.doflocs[:, dofs]).all():
        lift[dofs] = shape(basis.doflocs[:, dofs])
        return lift
    mass = skfem.BilinearForm(lambda u, z, _: u * z).assemble(actuator)[dofs][:, dofs]
    load = skfem.LinearForm(lambda z, w: shape(np.asarray(w.x)) * z).assemble(actuator)[dofs]
    lift[dofs] = np.linalg.lstsq(mass.toarray(), load)[0]  # a normal derivative's function vanishes there
    return lift


def _required_equation(plant: Plant) -> Any:
    equations = plant.equations
    own = equations.fields[0]
    if len(equations.components) > 1 or own.helper or equations.radial or plant.terms or own.capacity is not ONE:
        raise ValueError("in two and three dimensions the plant is u_t = div(a grad u + b C(u)) + R, and no more")
    if not own.convection.names <= {"u"}:
        raise ValueError("in two and three dimensions plant.convection may use u alone")
    if any(leaf.data not in ("u", "x", "t") for leaf in leaves([own.diffusion, own.reaction])):
        raise ValueError("in two and three dimensions plant.diffusion and plant.reaction may use u, x and t alone")
    return own


def _facets(mesh: Any, actuator: Any) -> Array:
    named = dict(mesh.boundaries or {})
    existing = (
        f"the mesh has {', '.join(map(str, named))}" if named else "the mesh names none; see Mesh.with_boundaries"
    )
    if actuator is None:
        raise ValueError(f"on anything but a line mesh, actuator must be a boundary's name or its facets; {existing}")
    if isinstance(actuator, str) and actuator not in named:
        raise ValueError(f"there is no boundary {checks.shown(actuator)}: {existing}{checks.hint(actuator, named)}")
    facets = np.asarray(named[actuator] if isinstance(actuator, str) else actuator)
    if not facets.size or facets.dtype.kind not in "iu" or not np.isin(facets, mesh.boundary_facets()).all():
        raise ValueError("actuator must hold the indices of at least one facet, and all must lie on the boundary")
    return np.unique(facets)


def _shape(given: Any, dimension: int, plant: Plant) -> Any:
    """From an array of points to g. A callable of one argument gets that array, as is usual in scikit-fem."""
    if callable(given) and len(signature(given)) == 1 and signature(given)[0] not in ("y", "z"):
        return lambda points: np.asarray(given(points), dtype=float) + 0 * points[0]
    if callable(given) and len(signature(given)) == 1:
        return lambda points: np.asarray(given(points[_AXES.index(signature(given)[0])]), dtype=float) + 0 * points[0]
    function = Function(1.0 if given is None else given, _AXES[:dimension], "shape", plant.parameters)
    return lambda points: function(*points)


def _require_finite_energy(mesh: Any, at_vertices: Array, actuator: Array, rest: Array) -> None:
    """Refuse a state that is not zero at the actuator's edge, and is held at zero just beside it."""
    size, on_actuator = abs(at_vertices), np.isin(np.arange(len(at_vertices)), mesh.facets[:, actuator])
    corners, peak = mesh.facets[:, rest], size[on_actuator].max()
    is_edge, values = on_actuator[corners], size[corners]
    drops = (
        ((values > 1e-3 * peak) & is_edge).any(axis=0) & ((values == 0) | is_edge).all(axis=0) & ~is_edge.all(axis=0)
    )
    cells = mesh.t[:, mesh.f2t[0, rest[drops]]]
    if peak and (size[cells][~on_actuator[cells]] > 0).any():
        place = mesh.p[:, corners[:, drops][is_edge[:, drops]][0]].round(6).tolist()
        raise ValueError(
            f"near {place} the actuator meets facets that hold u = 0, and u is not zero there, so Phi is infinite; "
            "give a shape that vanishes at the actuator's edge"
        )
