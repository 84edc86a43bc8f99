"""Where each unknown lies in the vector y, and the regions on the boundary that read them.

    [ nodal values of each field and rate | each field's corrections on the boundary | states | relays | inputs ]

A field's u_n is its gradient's normal part plus a correction. Where the boundary's equation is for u_n, there is a
correction at each quadrature point, which that equation gives. Where it is for the value, the correction is a
Lagrange multiplier at each node, so u_n is the flux of the weak form. On a named facet inside the domain, u_n is the
correction alone. A node on a periodic boundary is held to its twin by a multiplier too.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.assembly.cells import CellRegion, readings_of
from femctrl.backends.mesh.assembly.regions import PointRegion, Region
from femctrl.backends.mesh.elements.roots import RootMesh, shown_point
from femctrl.backends.mesh.elements.shapes import Shape, inverted
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import CellTree, Link, links_between, twins_of
from femctrl.base.types import SAME, TINY, Array
from femctrl.model.domain import (
    BOUNDARY,
    CELLS,
    OTHER_NODES,
    OTHERS,
    OUTER,
    OWN_NODES,
    POINT,
    inside,
    on,
    point_named,
    reached_by,
)
from femctrl.model.equations import WeakEquations
from femctrl.model.mesh.boundaries import AXIS, boundaries_with, boundary_equation, condition, part_of
from femctrl.model.scope import FORM_SIZE, normal
from femctrl.model.weak import FieldEquation
from femctrl.system.pencil import with_rows_scaled


def under_rule(region: str, closed: int) -> str:
    """Return the name of the cells or the boundary under a closed rule, or for 0 the usual one."""
    return CELLS if (region, closed) == (CELLS, 0) else f"{region}#{closed}"


class _Constraints(NamedTuple):
    """A field's boundary. ``part`` has the number of each facet's equation, or −1 if it has none.

    The last four are of the nodes whose value is given, or is that of a twin on a periodic boundary.
    """

    part: Array
    has_value: Array  # for each facet
    has_slope: Array
    dofs: Array
    facets: Array  # one that holds each node
    local: Array  # the node's number in that facet's cell
    twins: Array  # the node itself, where it has none


class MeshLayout:
    """``slices`` has the entries of each field and scalar, and ``places`` the entry of each scalar.

    Attributes
    ----------
    corrections, multipliers, free_slopes
        The entries of all corrections, of those among them that are Lagrange multipliers, and of the others.
    spaces
        That of each field, and of each component.
    velocities, displacements
        The entries of the velocities that are not given, and of the displacements whose rates they are.
    outside
        The entries of the nodes that lie outside their field's subdomain.
    held
        For each multiplier, the entry of y whose value it holds.
    """

    def __init__(self, equations: WeakEquations, space: MeshSpace) -> None:
        self._equations = equations
        self._space = space
        self.count = len(equations.fields)
        axes = equations.domain.axes
        names = [field.name for field in equations.solved]
        chosen = {each: equations.elements.get(name) for name, own in equations.components.items() for each in own}
        self.spaces = {name: space.of(chosen.get(name, chosen.get(name.removesuffix("_t")))) for name in names}
        starts = np.append(0, np.cumsum([own.dofs for own in self.spaces.values()])).tolist()
        self.slices = {name: slice(*starts[k : k + 2]) for k, name in enumerate(names)}
        self.blocks = list(self.slices.values())
        self.unknowns = starts[self.count]
        self.readings = readings_of(self.slices, axes, self.spaces)
        for name, own in equations.components.items():
            self.slices[name] = slice(self.slices[own[0]].start, self.slices[own[-1]].stop)
            self.spaces[name] = self.spaces[own[0]]
        #: Whether all fields have the same Lagrange element, and none is a wave or holds a constraint
        self.is_plain = {*self.spaces.values()} == {space} and not any(
            each.is_wave or each.is_multiplier for each in equations.traits
        )
        roots = space.tree.roots
        #: The outer facets, and those inside that have a name
        self.facets = space.tree.facets_in(np.logical_or.reduce([roots.is_outer, *roots.boundaries.values()]))
        self.is_outer = self.facets.marked(roots.is_outer)
        self._constraints = [self._constraints_of(field) for field in equations.fields]
        self._on_facet = len(space.shape.rule(space.count, True)[1])
        counts = [(len(each.dofs), each.has_slope.sum() * self._on_facet) for each in self._constraints]
        self._firsts = (starts[-1] + np.append(0, np.cumsum(counts))).tolist()
        self.corrections, self.first_scalar = slice(starts[-1], self._firsts[-1]), self._firsts[-1]
        self.multipliers = np.concatenate([np.arange(*self._firsts[2 * k : 2 * k + 2]) for k in range(self.count)])
        self.free_slopes = np.concatenate([np.arange(*self._firsts[2 * k + 1 : 2 * k + 3]) for k in range(self.count)])
        self.held = np.concatenate([starts[k] + each.dofs for k, each in enumerate(self._constraints)])
        self.places = {name: k for k, name in enumerate(equations.scalars.names, self.first_scalar)}
        self.slices |= {name: slice(k, k + 1) for name, k in self.places.items()}
        self.size = self.first_scalar + len(self.places)
        self.named = self.places
        self.fluxes = np.arange(self.corrections.start, self.corrections.stop)
        entries = np.arange(self.size)
        self.outside = np.concatenate([self._outside(field, entries) for field in equations.solved])
        moving = [(each.name, each.test) for each in equations.fields if each.is_velocity]
        pairs = np.hstack([np.empty((2, 0), int), *([entries[self.slices[name]] for name in pair] for pair in moving)])
        self.velocities, self.displacements = pairs[:, ~np.isin(pairs[0], np.append(self.held, self.outside))]

    def _outside(self, field: FieldEquation, entries: Array) -> Array:
        space = self.spaces[field.name]
        return np.delete(entries[self.slices[field.name]], space.connectivity[space.tree.in_subdomain(field.subdomain)])

    def _constraints_of(self, field: FieldEquation) -> _Constraints:
        space = self.spaces[field.name]
        roots = space.tree.roots
        part = np.full(len(self.facets.cells), -1)
        for k, marks in enumerate(boundary_parts(field, roots).values()):
            part[self.facets.marked(marks)] = k
        part[~space.tree.in_subdomain(field.subdomain)[self.facets.cells]] = -1
        conditions = np.array([*(condition(field, name) for name in field.boundaries), "none"])[part]
        # A node between two boundaries that give values obeys the one that is listed first.
        held = np.flatnonzero(conditions == "value")
        found = [self._nodes_on(space, held[part[held].argsort(kind="stable")])]
        twins = [found[0][0]]
        for link in links_of(field, roots):
            found.append(self._nodes_on(space, np.flatnonzero(self.facets.marked(link.images))))
            twins.append(self.twins_under(link, space, found[-1][0]))
        dofs, facets, local = map(np.concatenate, zip(*found, strict=True))
        first = np.unique(dofs, return_index=True)[1]
        nodes = dofs[first], facets[first], local[first], np.concatenate(twins)[first]
        return _Constraints(part, conditions == "value", conditions == "slope", *nodes)

    def _nodes_on(self, space: MeshSpace, facets: Array) -> tuple[Array, Array, Array]:
        """Return the nodes of each of these facets, with the facet and the node's number in its cell."""
        rows, local = np.nonzero(space.shape.lie_in_facets(space.polynomials.nodes)[self.facets.numbers[facets]])
        return space.connectivity[self.facets.cells[facets[rows]], local], facets[rows], local

    def twins_under(self, link: Link, space: MeshSpace, dofs: Array) -> Array:
        """Return the node of which each of these, on a periodic boundary, is the image."""
        points = space.points
        originals = self._nodes_on(space, np.flatnonzero(self.facets.marked(link.originals)))[0]
        return originals[twins_of(points[dofs.ravel()] - link.shift, points[originals], np.inf)].reshape(dofs.shape)

    def _indicators(self, field: FieldEquation, part: Array) -> dict[str, Array]:
        return {part_of(field.name, name).data: (part == k) * 1.0 for k, name in enumerate(field.boundaries)}

    def _picking(self, rows: Array, first: int, count: int) -> sparse.csr_array:
        """The matrix with so many rows, of which these pick successive entries of y."""
        pointers = rows.searchsorted(np.arange(count + 1)).astype(np.int32)
        columns = np.arange(first, first + len(rows), dtype=np.int32)
        return sparse.csr_array((np.ones(len(rows)), columns, pointers), (count, self.size))

    def region(self, name: str) -> Region:
        """Return the cells, the boundary, some of a field's nodes or one point, by its name."""
        name, _, closed = name.partition("#")
        if name == CELLS:
            return CellRegion(self._space, self.readings, self.size, self._equations.data, int(closed or 0))
        if closed:
            return self._on_facets(int(closed))
        if name.startswith((OWN_NODES, OTHER_NODES)):
            return self._at_nodes(name.partition(":")[2], name.startswith(OWN_NODES))
        if name.startswith(POINT):
            return self.points_in(*self._space.locate(point_named(name)))
        return self.boundary() if name == BOUNDARY else self.nodes(name.partition(":")[2])

    def points_in(self, cells: Array, local: Array) -> PointRegion:
        """Return one point in each of these cells, from its reference coordinates (rows)."""
        return PointRegion.in_cells(self._space, self.readings, self.size, cells, local, self._equations.data)

    def _at_nodes(self, name: str, is_inside: bool) -> PointRegion:
        """Return a field's nodes in its subdomain, or the others, whose twin is the nearest of those."""
        part = self.slices[name]
        is_own = ~np.isin(np.arange(part.start, part.stop), self.outside)
        nodes = np.flatnonzero(is_own == is_inside)
        entries = {each: self.slices[each].start + nodes for each in (name, f"{name}_t") if each in self.slices}
        if not is_inside:
            points = self.spaces[name].points
            nearest = twins_of(points[nodes], points[is_own], np.inf)
            entries[f"{name}@twin"] = part.start + np.flatnonzero(is_own)[nearest]
        unit = sparse.eye_array(self.size, format="csr")
        region = self.points_in(0 * nodes, np.zeros((len(nodes), self._space.dimension)))
        return region.extended({}, {reading: unit[own] for reading, own in entries.items()})

    @property
    def shape(self) -> Shape:
        return self._space.shape

    def nodes(self, name: str) -> PointRegion:
        """The nodes at which a field's value is given."""
        k = [field.name for field in self._equations.fields].index(name)
        field = self._equations.fields[k]
        own = self._constraints[k]
        space = self.spaces[name]
        cells = self.facets.cells[own.facets]
        count = len(own.dofs)
        region = self.points_in(cells, space.polynomials.nodes[own.local])
        rows = self._picking(np.arange(count), self._firsts[2 * k], count)
        operators = {f"{name}@value": rows}
        for each in (each for each in (name, field.rate) if each in self.slices and boundaries_with(field, "periodic")):
            entries = np.ones(count), (np.arange(count), self.slices[each].start + own.twins)
            operators[f"{each}@twin"] = sparse.csr_array(entries, (count, self.size))
        fixed = self._indicators(field, own.part[own.facets])
        if any(name.startswith("@normal:") for name in boundary_equation(field, "value").names):
            fixed |= self._mean_normals(space, own)
        return region.extended(fixed, operators)

    def _mean_normals(self, space: MeshSpace, own: _Constraints) -> dict[str, Array]:
        """Return the normal at each held node: the mean over its facets on the same boundary, by their sizes."""
        dofs, facets, local = self._nodes_on(space, np.flatnonzero(own.has_value))
        normals = self._normals(self.facets.cells[facets], self.facets.numbers[facets], space.polynomials.nodes[local])
        place = np.zeros(space.dofs, int)
        place[own.dofs] = np.arange(len(own.dofs))
        is_same = own.part[facets] == own.part[own.facets][place[dofs]]
        sums = np.array([np.bincount(place[dofs], each * is_same, len(own.dofs)) for each in normals])
        units = sums / (np.linalg.norm(sums, axis=0) + TINY)
        return {normal(axis).data: each for axis, each in zip(self._equations.domain.axes, units, strict=True)}

    def _normals(self, cells: Array, facets: Array, local: Array) -> Array:
        """Return the outward normal times the facet's measure at a point of each cell, by Nanson's formula."""
        inverse, determinants = inverted(self._space.jacobians(local[:, None], cells)[:, 0])
        return np.einsum("pi,pij->jp", self._space.shape.normals[facets], inverse) * abs(determinants)

    def _on_facets(self, closed: int = 0) -> PointRegion:
        """Return the quadrature points of all facets on the boundary, with no corrections to the gradient's flux."""
        space = self._space
        shape = self._space.shape
        axes = self._equations.domain.axes
        cells, facets, *_ = self.facets
        points, weights = shape.rule(space.count, True, closed)
        count = len(weights)
        origins, sides = shape.facet_maps
        local = (origins[:, None] + points @ sides)[facets].reshape(-1, len(axes))
        region = self.points_in(cells.repeat(count), local)
        normals = self._normals(region.cells, facets.repeat(count), local)
        lengths = np.linalg.norm(normals, axis=0)
        fixed = {normal(axis).data: each / lengths for axis, each in zip(axes, normals, strict=True)}
        for name, marks in space.tree.roots.boundaries.items():
            fixed[on(name).data] = self.facets.marked(marks).repeat(count) * 1.0
        fixed[OUTER.data] = outer = self.is_outer.repeat(count) * 1.0
        operators = {}
        for field, own in zip(self._equations.fields, self._constraints, strict=True):
            fixed |= self._indicators(field, own.part.repeat(count))
            operators[f"{field.name}_n"] = region.normal_slope(field.name, outer * normals / lengths)
            operators[f"{field.name}@correction"] = sparse.csr_array((region.count, self.size))
            if field.subdomain:
                is_reached = self.facets.marked(space.tree.roots.reached[field.subdomain])
                fixed[reached_by(inside(field.subdomain)).data] = is_reached.repeat(count) * 1.0
        fixed[FORM_SIZE.data] = lengths ** (1 / (len(axes) - 1)) if len(axes) > 1 else 0 * lengths
        areas = lengths * np.tile(weights, len(cells))
        # A facet inside comes once for each side.
        return region.extended(fixed, operators, areas * (1 + outer) / 2)

    def boundary(self) -> PointRegion:
        """Return the same with each u_n corrected."""
        region = self._on_facets()
        operators: dict[str, sparse.csr_array] = {}
        for k, (field, own) in enumerate(zip(self._equations.fields, self._constraints, strict=True)):
            name = field.name
            has_value = own.has_value.repeat(self._on_facet)
            at_points = self._picking(
                np.flatnonzero(own.has_slope.repeat(self._on_facet)), self._firsts[2 * k + 1], len(has_value)
            )
            at_nodes = self._picking(self.slices[name].start + own.dofs, self._firsts[2 * k], self.size)
            correction = at_points + with_rows_scaled(region.operator(name), has_value * 1.0) @ at_nodes
            operators |= {
                f"{name}_n": region.operator(f"{name}_n") + correction,
                f"{name}@slope": at_points,
                f"{name}@correction": correction,
            }
        return region.extended({}, operators)


def boundary_parts(field: FieldEquation, roots: RootMesh) -> dict[str, Array]:
    """For each of a field's equations, the facets of each root on which it holds."""
    on_axis = np.zeros_like(roots.is_outer)
    if AXIS in field.boundaries:
        on_axis |= abs(roots.nodes[:, roots.shape.facets, 0]).max(axis=2) <= SAME * roots.length
    parts: dict[str, Array] = {}
    taken = on_axis.copy()
    for name in field.boundaries:
        if name in (AXIS, OTHERS):
            parts[name] = on_axis if name == AXIS else roots.is_outer & ~taken
        else:
            parts[name] = roots.boundaries[name] & ~on_axis
            if not parts[name].any() and condition(field, name) in ("value", "periodic"):
                raise ValueError(f"{field.key}.boundaries.{name} lies on the axis, which takes no condition")
            rivals = [each for each in parts if each != name and condition(field, each) != "natural"]
            for other in (each for each in rivals if (parts[each] & parts[name]).any()):
                raise ValueError(
                    f"{field.key}.boundaries: {other} and {name} share facets, which take one equation each"
                )
        taken |= parts[name]
    if (free := roots.is_outer & ~taken).any():
        cell, facet = np.argwhere(free)[0]
        first_names = dict.fromkeys(roots.domain().boundaries.values())
        names = [name for name in first_names if (roots.boundaries[name] & free).any()]
        place = shown_point(roots.nodes[cell, roots.shape.facets[facet]].mean(axis=0))
        raise ValueError(
            f"{field.key}.boundaries: the facet at {place} has no equation; add one for {' or '.join([*names, OTHERS])}"
        )
    return parts


def links_of(field: FieldEquation, roots: RootMesh) -> list[Link]:
    """Return those between a field's periodic boundaries."""
    if not (names := boundaries_with(field, "periodic")):
        return []
    parts = boundary_parts(field, roots)
    return links_between(roots, {name: parts[name] for name in names}, field.key)


def linked_for(equations: WeakEquations, tree: CellTree) -> CellTree:
    """Return a mesh that refines all periodic boundaries of these equations alike."""
    return tree.linked(link for field in equations.fields for link in links_of(field, tree.roots))


def first_space(equations: WeakEquations, roots: RootMesh, degree: int) -> MeshSpace:
    """Return the space of a degree on the user's own cells."""
    plain = _unlinked_space(roots, degree)
    tree = linked_for(equations, plain.tree)
    return MeshSpace(tree, degree) if tree.links else plain


@lru_cache(maxsize=2)  # each trial of a study asks for it several times
def _unlinked_space(roots: RootMesh, degree: int) -> MeshSpace:
    return MeshSpace(CellTree.of(roots), degree)
