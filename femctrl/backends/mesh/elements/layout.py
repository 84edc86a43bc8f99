"""Where each unknown lies in the vector y, and the regions on the boundary that read them.

    [ nodal values of each field and rate | each field's corrections on the boundary | states | relays | inputs ]

A field's u_n is its gradient's normal part plus a correction. Where the boundary's equation is for u_n, there is a
correction at each quadrature point, which that equation gives. Where it is for the value, the correction is a
Lagrange multiplier at each node, so u_n is the flux of the weak form.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.elements.regions import CellRegion, PointRegion, Region, readings_of
from femctrl.backends.mesh.elements.roots import RootMesh, shown_point
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.base.arrays import Array
from femctrl.model.domain.equations import OTHERS, DomainEquations, gives_value, part_of
from femctrl.model.domain.scope import BOUNDARY, CELLS, POINT, normal, on, point_named
from femctrl.model.typed.field import FieldEquation


def under_rule(region: str, closed: int) -> str:
    """Return the name of the cells or the boundary under a closed rule, or for 0 the usual one."""
    return CELLS if (region, closed) == (CELLS, 0) else f"{region}#{closed}"


def boundary_parts(field: FieldEquation, roots: RootMesh) -> dict[str, Array]:
    """For each of a field's equations, the facets of each root on which it holds."""
    parts: dict[str, Array] = {}
    free = roots.is_outer.copy()
    for name in field.boundaries:
        parts[name] = free.copy() if name == OTHERS else roots.boundaries[name]
        if (parts[name] & ~free).any():
            other = next(each for each in parts if (parts[each] & parts[name]).any())
            raise ValueError(f"{field.key}.boundaries: {other} and {name} share facets, which take one equation each")
        free &= ~parts[name]
    if free.any():
        cell, facet = np.argwhere(free)[0]
        names = [name for name, marks in roots.boundaries.items() if (marks & free).any()]
        place = shown_point(roots.nodes[cell, roots.shape.facets[facet]].mean(axis=0))
        raise ValueError(
            f"{field.key}.boundaries: the facet at {place} has no equation; add one for {' or '.join([*names, OTHERS])}"
        )
    return parts


class _Constraints(NamedTuple):
    """A field's boundary. ``part`` has each facet's equation, and the rest are of the nodes whose value is given."""

    part: Array
    has_value: Array  # for each facet
    dofs: Array
    facets: Array  # one that holds each node
    local: Array  # the node's number in that facet's cell


class MeshLayout:
    """``slices`` has the entries of each field and scalar, and ``places`` the entry of each scalar.

    Attributes
    ----------
    corrections, multipliers, free_slopes
        The entries of all corrections, of those among them that are Lagrange multipliers, and of the others.
    held
        For each multiplier, the entry of y whose value it holds.
    """

    def __init__(self, equations: DomainEquations, space: MeshSpace) -> None:
        self._equations = equations
        self._space = space
        self.count = len(equations.fields)
        dofs = space.dofs
        axes = equations.domain.axes
        names = equations.dynamics.fields
        self.slices = {name: slice(k * dofs, (k + 1) * dofs) for k, name in enumerate(names)}
        self.blocks = list(self.slices.values())
        self.unknowns = dofs * self.count
        self.readings = readings_of(self.slices, axes)
        self._constraints = [self._constraints_of(field) for field in equations.fields]
        self._on_facet = len(space.shape.rule(space.count, True)[1])
        counts = [(len(each.dofs), (~each.has_value).sum() * self._on_facet) for each in self._constraints]
        self._firsts = (len(names) * dofs + np.append(0, np.cumsum(counts))).tolist()
        self.corrections, self.first_scalar = slice(len(names) * dofs, self._firsts[-1]), self._firsts[-1]
        self.multipliers = np.concatenate([np.arange(*self._firsts[2 * k : 2 * k + 2]) for k in range(self.count)])
        self.free_slopes = np.setdiff1d(np.arange(self._firsts[0], self._firsts[-1]), self.multipliers)
        self.held = np.concatenate([k * dofs + each.dofs for k, each in enumerate(self._constraints)])
        self.places = {name: k for k, name in enumerate(equations.scalars.names, self.first_scalar)}
        self.slices |= {name: slice(k, k + 1) for name, k in self.places.items()}
        self.size = self.first_scalar + len(self.places)
        self.named = self.places
        self.fluxes = np.arange(self.corrections.start, self.corrections.stop)

    def _constraints_of(self, field: FieldEquation) -> _Constraints:
        space = self._space
        shape = self._space.shape
        parts = [space.tree.in_boundary(marks) for marks in boundary_parts(field, space.tree.roots).values()]
        part = np.argmax(parts, axis=0)
        has_value = np.array([gives_value(field, name) for name in field.boundaries])[part]
        # A node between two boundaries that give values obeys the one that is listed first.
        facets = np.flatnonzero(has_value)
        facets = facets[part[facets].argsort(kind="stable")]
        cells, numbers, _ = space.tree.boundary
        heights = shape.heights(space.polynomials.nodes)
        rows, local = np.nonzero(abs(heights.T[numbers[facets]]) < 1e-12)
        dofs, first = np.unique(space.connectivity[cells[facets[rows]], local], return_index=True)
        return _Constraints(part, has_value, dofs, facets[rows[first]], local[first])

    def _indicators(self, field: FieldEquation, part: Array) -> dict[str, Array]:
        return {part_of(field.name, name).data: (part == k) * 1.0 for k, name in enumerate(field.boundaries)}

    def _picking(self, rows: Array, first: int, count: int) -> sparse.csr_array:
        """The matrix with so many rows, of which these pick successive entries of y."""
        return sparse.csr_array((np.ones(len(rows)), (rows, first + np.arange(len(rows)))), (count, self.size))

    def region(self, name: str) -> Region:
        """Return the cells, the boundary, a field's given values or one point, by its name."""
        name, _, closed = name.partition("#")
        if name == CELLS:
            return CellRegion(self._space, self.readings, self.size, int(closed or 0))
        if closed:
            return self._on_facets(int(closed))
        if name.startswith(POINT):
            return PointRegion.in_cells(self._space, self.readings, self.size, *self._space.locate(point_named(name)))
        return self.boundary() if name == BOUNDARY else self.nodes(name.partition(":")[2])

    def nodes(self, name: str) -> PointRegion:
        """The nodes at which a field's value is given."""
        k = list(self._equations.tables).index(name)
        field = self._equations.fields[k]
        own = self._constraints[k]
        space = self._space
        cells = space.tree.boundary[0][own.facets]
        count = len(own.dofs)
        region = PointRegion.in_cells(space, self.readings, self.size, cells, space.polynomials.nodes[own.local])
        rows = self._picking(np.arange(count), self._firsts[2 * k], count)
        return region.extended(self._indicators(field, own.part[own.facets]), {f"{name}@value": rows})

    def _on_facets(self, closed: int = 0) -> PointRegion:
        """Return the quadrature points of all facets on the boundary, where u_n is only the gradient's normal part."""
        space = self._space
        shape = self._space.shape
        axes = self._equations.domain.axes
        cells, facets, _ = space.tree.boundary
        points, weights = shape.rule(space.count, True, closed)
        count = len(weights)
        origins, sides = shape.facet_maps
        local = (origins[:, None] + points @ sides)[facets].reshape(-1, len(axes))
        region = PointRegion.in_cells(space, self.readings, self.size, cells.repeat(count), local)
        jacobians = space.jacobians(local[:, None], region.cells)[:, 0]
        # Nanson's formula gives the normal, times the facet's measure.
        normals = np.einsum("pi,pij->jp", shape.normals[facets].repeat(count, axis=0), np.linalg.inv(jacobians))
        lengths = np.linalg.norm(normals, axis=0)
        fixed = {normal(axis).data: each / lengths for axis, each in zip(axes, normals, strict=True)}
        for name, marks in space.tree.roots.boundaries.items():
            fixed[on(name).data] = space.tree.in_boundary(marks).repeat(count) * 1.0
        operators = {}
        for field, own in zip(self._equations.fields, self._constraints, strict=True):
            fixed |= self._indicators(field, own.part.repeat(count))
            operators[f"{field.name}_n"] = region.normal_slope(field.name, normals / lengths)
        areas = lengths * abs(np.linalg.det(jacobians)) * np.tile(weights, len(cells))
        return region.extended(fixed, operators, areas)

    def boundary(self) -> PointRegion:
        """Return the same with each u_n corrected."""
        region = self._on_facets()
        operators: dict[str, sparse.csr_array] = {}
        for k, (field, own) in enumerate(zip(self._equations.fields, self._constraints, strict=True)):
            name = field.name
            has_value = own.has_value.repeat(self._on_facet)
            at_points = self._picking(np.flatnonzero(~has_value), self._firsts[2 * k + 1], len(has_value))
            at_nodes = self._picking(k * self._space.dofs + own.dofs, self._firsts[2 * k], self.size)
            correction = at_points + sparse.diags_array(has_value * 1.0) @ region.operator(name) @ at_nodes
            operators |= {
                f"{name}_n": region.operator(f"{name}_n") + correction,
                f"{name}@slope": at_points,
                f"{name}@correction": correction,
            }
        return region.extended({}, operators)
