"""A plant's trees on a user's own scikit-fem basis, of any continuous scalar element. It can be read, and not stepped.

y = [ each field's coefficients | each field's correction of u_n, on the same basis | states | inputs ]
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import skfem
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve

from femctrl.backends.mesh.assembly.evaluation import Evaluation, Regions, scalar_values
from femctrl.backends.mesh.assembly.parts import boundary_parts
from femctrl.backends.mesh.assembly.readings import readings_of
from femctrl.backends.mesh.assembly.regions import PointRegion, Region, Tables
from femctrl.backends.mesh.assembly.residual import WeakResidual
from femctrl.backends.mesh.assembly.system import mass_solve, on_domain
from femctrl.backends.mesh.elements.points import located, passing_mapping, shapes_in, tabulated, values_in
from femctrl.backends.mesh.elements.roots import RootMesh
from femctrl.backends.mesh.elements.shapes import Shape
from femctrl.backends.mesh.elements.tree import Facets
from femctrl.backends.mesh.field import as_points
from femctrl.backends.mesh.sensors import sensor_errors
from femctrl.base.arrays import Array
from femctrl.expressions.calculus import polynomial
from femctrl.expressions.tree import Node, names_of
from femctrl.model.domain.equations import DomainEquations
from femctrl.model.domain.fields import condition, normal_conductance, part_of
from femctrl.model.domain.scope import AXES, BOUNDARY, CELLS, OUTER, POINT, inside, on, point_named
from femctrl.model.equations import Equations
from femctrl.model.scope import ELEMENT_SIZE, normal
from femctrl.model.typed.field import FieldEquation
from femctrl.model.typed.weakform import weak_form


@dataclass(frozen=True, eq=False)
class BasisField:
    """With ``is_flat`` its values come in one row, whatever the shape of the points."""

    basis: skfem.Basis
    u: Array
    is_flat: bool

    def __call__(self, x: ArrayLike) -> Array:
        points = as_points(x, self.basis.mesh.dim())
        values = values_in(self.basis, self.u, *located(self.basis.mesh, points.reshape(len(points), -1)))
        return values if self.is_flat else values.reshape(points.shape[1:])[()]

    def in_skfem(self) -> tuple[skfem.Basis, Array]:
        return self.basis, self.u


class BasisLayout:
    """Where each unknown lies in y, and the regions that read it, from scikit-fem's tables."""

    def __init__(self, equations: DomainEquations, basis: skfem.Basis) -> None:
        self._equations = equations
        self._basis = basis
        self._roots = cast(RootMesh, equations.domain.roots)
        count = basis.N
        solved = [*equations.dynamics.fields, *map(correction_of, equations.names.fields)]
        self.slices = {name: slice(k * count, (k + 1) * count) for k, name in enumerate(solved)}
        self.readings = readings_of(self.slices, equations.domain.axes)
        self.first_scalar = len(solved) * count
        self.places = {name: k for k, name in enumerate(equations.scalars.names, self.first_scalar)}
        self.named = self.places
        self.slices |= {name: slice(k, k + 1) for name, k in self.places.items()}
        self.size = self.first_scalar + len(self.places)
        powers = [polynomial(C, "u") for C in equations.fields[0].drift]
        factors = max(4, *(0 if each is None else len(each) for each in powers))
        outer = basis.mesh.boundary_facets()
        cells = basis.mesh.f2t[0, outer]
        numbers = (basis.mesh.t2f[:, cells] == outer).argmax(axis=0)
        self.facets = Facets(cells, numbers, cells, numbers)
        used = names_of(equations.written.everything.values())
        for name in sorted(equations.domain.interior):
            if on(name).data in used or any(name in field.boundaries for field in equations.fields):
                raise ValueError(f"{name} has facets inside the domain, which need simulate or a Stepper")
        self._order = min(factors * basis.elem.maxdeg, 8 if basis.mesh.dim() == 3 else 16)

    def region(self, name: str) -> Region:
        basis = self._basis
        if name.startswith(POINT):
            cells, local = located(basis.mesh, point_named(name))
            return self.points_in(cells, local.T)
        if name == CELLS:
            return self._on(skfem.Basis(basis.mesh, basis.elem, basis.mapping, intorder=self._order))
        return self._boundary()

    @property
    def shape(self) -> Shape:
        return self._roots.shape

    def points_in(self, cells: Array, local: Array) -> PointRegion:
        points = passing_mapping(self._basis.mesh).F(local.T[..., None], cells)[..., 0]
        return self._at(cells, shapes_in(self._basis, cells, local.T), points)

    def _at(self, cells: Array, shapes: Array, points: Array) -> PointRegion:
        fixed = dict(zip(AXES, points, strict=False))
        fixed |= {inside(name).data: marks[cells] * 1.0 for name, marks in self._roots.subdomains.items()}
        extents = np.ptp(self._roots.nodes, axis=1)
        fixed[ELEMENT_SIZE.data] = np.linalg.norm(extents, axis=1)[cells]
        return PointRegion(
            self.readings, self.size, cells, lambda _: Tables(self._basis.element_dofs.T[cells], shapes), fixed
        )

    def _on(self, part: "skfem.AbstractBasis") -> PointRegion:
        """Return the quadrature points of a basis on the cells or on some facets."""
        cells = np.arange(part.nelems) if part.tind is None else part.tind
        points = np.asarray(part.global_coordinates()).reshape(part.mesh.dim(), -1)
        shapes = tabulated([functions[0] for functions in part.basis])
        return self._at(cells.repeat(part.dx.shape[1]), shapes, points).extended({}, {}, part.dx.ravel())

    def _boundary(self) -> PointRegion:
        basis = self._basis
        facets = skfem.FacetBasis(basis.mesh, basis.elem, basis.mapping, intorder=self._order)
        region = self._on(facets)
        normals = np.asarray(facets.normals).reshape(basis.mesh.dim(), -1)

        def indicator(marks: Array) -> Array:
            return np.isin(facets.find, basis.mesh.t2f.T[marks]).repeat(facets.dx.shape[1]) * 1.0

        fixed = {normal(axis).data: each for axis, each in zip(AXES, normals, strict=False)}
        fixed |= {on(name).data: indicator(marks) for name, marks in self._roots.boundaries.items()}
        fixed[OUTER.data] = np.ones(len(region.cells))
        operators = {}
        for field in self._equations.fields:
            parts = boundary_parts(field, self._roots)
            fixed |= {part_of(field.name, name).data: indicator(marks) for name, marks in parts.items()}
            correction = sparse.diags_array(indicator(self.corrected(field))) @ region.operator(
                correction_of(field.name)
            )
            operators[f"{field.name}_n"] = region.normal_slope(field.name, normals) + correction
            operators[f"{field.name}@correction"] = correction
        return region.extended(fixed, operators)

    def corrected(self, field: FieldEquation) -> Array:
        """Return the facets of each cell on which a field's flux is unknown: its value is given, or an input acts."""
        marks = np.zeros(self._roots.is_outer.shape, bool)
        for name, part in boundary_parts(field, self._roots).items():
            if condition(field, name) == "value" or not field.boundaries[name].names.isdisjoint(
                self._equations.names.inputs
            ):
                marks |= part
        return marks


def correction_of(field: str) -> str:
    return f"{field}.correction"


class BasisSystem:
    """The ``Readable`` system of a plant that is placed on this basis's mesh."""

    def __init__(self, equations: DomainEquations, basis: skfem.Basis) -> None:
        self.equations = equations
        self.basis = basis
        self.layout = BasisLayout(equations, basis)
        self.inputs = slice(-len(equations.names.inputs), None)
        self._regions = Regions(self.layout)
        self._others: dict[Equations, BasisSystem] = {}

    def under(self, equations: Equations) -> "BasisSystem":
        if equations not in self._others:
            self._others = {equations: BasisSystem(on_domain(equations), self.basis)}
        return self._others[equations]

    def scalars(self, trees: Sequence[Node], times: Array, states: Array, rates: Array | None = None) -> Array:
        return scalar_values(Evaluation(self._regions, times, states, rates), trees)

    def value(self, tree: Node, t: float, y: Array) -> float:
        with np.errstate(all="ignore"):
            return self.scalars([tree], np.array([t]), y[None]).item()

    def field(self, y: Array, name: str) -> BasisField:
        return BasisField(self.basis, y[self.layout.slices[name]], self.equations.domain.direction is not None)

    def vector(self, values: Mapping[str, Array | float]) -> Array:
        """Return y with these fields and scalars, and zeros elsewhere."""
        y = np.zeros(self.layout.size)
        for name, value in values.items():
            y[self.layout.slices[name]] = value
        return y

    def with_sensor_errors(
        self, y: Array, draw: Callable[[tuple[int, ...]], Array]
    ) -> tuple["BasisSystem", Array, Array]:
        errors = self.basis.project(sensor_errors(np.array(self.equations.domain.box), draw))
        return self, y, y + self.vector({self.equations.names.main: errors})

    def _residual(self, t: float, y: Array, rates: Array) -> Array:
        """Return the weak form of the user's fields against each function of the basis."""
        tests = readings_of(
            {name: self.layout.slices[name] for name in self.equations.names.fields}, self.equations.domain.axes
        )
        terms = [
            term for term in self.equations.dynamics.terms if term.test in tests and term.region in (CELLS, BOUNDARY)
        ]
        weak = self._regions.remembered("residual", lambda: WeakResidual(self._regions, terms))
        at = np.array([t]), y[None], rates[None]
        return weak(Evaluation(self._regions, *at), *at)[0]

    def rates(self, t: float, y: Array) -> Array:
        """Return y′ of the fields from the weak form. That of an elliptic field is not known, and is NaN."""
        values = Evaluation(self._regions, np.array([t]), y[None])
        rates = np.zeros(len(y))
        loads = self._residual(t, y, rates)
        for field in self.equations.fields:
            part = self.layout.slices[field.name]
            if field.is_elliptic:
                rates[part] = np.nan
                continue
            capacity = values(CELLS, [self.equations.weight * weak_form(field).inertia])[0][0]
            mass = self._regions[CELLS].matrix([{(field.name, field.name): capacity}])
            rates[part] = spsolve(mass[part, part].tocsc(), loads[part])
        return rates

    def with_weak_fluxes(self, t: float, y: Array, rates: Array, names: Collection[str]) -> Array:
        """Return y with these fields' fluxes corrected, so that the weak form holds on the boundary at these rates."""
        _require_continuous(self.basis)
        values = Evaluation(self._regions, np.array([t]), y[None], rates[None])
        loads = self._residual(t, y, rates)
        y = y.copy()
        for field in (each for each in self.equations.fields if each.name in names):
            dofs = self.basis.get_dofs(np.unique(self.basis.mesh.t2f.T[self.layout.corrected(field)])).all()
            rows = self.layout.slices[field.name].start + dofs
            columns = self.layout.slices[correction_of(field.name)].start + dofs
            across = self.equations.weight * normal_conductance(field, self.equations.scope)
            conductance = values(BOUNDARY, [across])[0][0]
            mass = self._regions[BOUNDARY].matrix([{(field.name, f"{field.name}@correction"): conductance}])
            y[columns] = self._solve_on_boundary(mass.tocsr()[rows][:, columns], -loads[rows])
        return y

    def _solve_on_boundary(self, mass: sparse.csr_array, loads: Array) -> Array:
        """Where degrees of freedom are derivatives, some of their functions vanish on the boundary."""
        if set(self.basis.elem.dofnames) == {"u"} and mass.diagonal().min(initial=1) > 0:
            return mass_solve(mass, loads) if len(loads) else loads
        return np.linalg.lstsq(mass.toarray(), loads)[0]


def _require_continuous(basis: skfem.Basis) -> None:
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
