"""From meshio's blocks of cells to a first mesh, or to the nodes of a line."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import meshio
import numpy as np

from femctrl.backends.mesh.elements.lagrange import Polynomials
from femctrl.backends.mesh.elements.roots import RootMesh, facet_numbers, shown_point
from femctrl.backends.mesh.elements.shapes import (
    HEXAHEDRON,
    LAGRANGE_KINDS,
    MESHIO_KINDS,
    QUADRILATERAL,
    TRIANGLE,
    Shape,
    meshio_nodes,
    vtk_nodes,
)
from femctrl.base import checks
from femctrl.base.types import Array

_SERENDIPITY = {"quad8": (QUADRILATERAL, 8), "hexahedron20": (HEXAHEDRON, 20)}
_FLAT = 1e-9  # relative to the length; Gmsh's coordinates are off by about 1e-12
_ROUNDED = 1e-6  # the same for a tilted plane, whose coordinates may have single precision
#: The corners of the two triangles into which a quadrilateral is split
_HALVES = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]], float)
if TYPE_CHECKING:
    import meshio

_NOISE = 1e-9  # relative to the length; Gmsh's coordinates are off by about 1e-12


class Group(NamedTuple):
    """``cells`` has the vertices of its members, with an array for each kind. The first of its names is its own."""

    dimension: int
    names: tuple[str, ...]
    cells: list[Array]


class CellKind(NamedTuple):
    """``nodes`` has the reference coordinates of a cell's nodes, in the order of the file."""

    shape: Shape
    degree: int
    nodes: Array

    def weights(self, points: Array) -> Array:
        """Return what each node's value counts at these points of the reference cell."""
        if len(self.nodes) == self.shape.node_count(self.degree):
            return Polynomials(self.nodes, self.degree, self.shape.is_simplex).values(points)
        # A serendipity cell has the monomials in which one coordinate at most is squared.
        exponents = np.indices((3,) * self.shape.dimension).reshape(self.shape.dimension, -1).T
        exponents = exponents[(exponents == 2).sum(axis=1) <= 1]
        at_nodes = (self.nodes[:, None] ** exponents).prod(axis=2)
        return (points[..., None, :] ** exponents).prod(axis=-1) @ np.linalg.inv(at_nodes)


def cell_kind(block: meshio.CellBlock) -> CellKind:
    return _kind(block.type, block.data.shape[-1] if hasattr(block.data, "shape") else 0)


@cache
def _kind(name: str, count: int) -> CellKind:
    if name in MESHIO_KINDS:
        return CellKind(*MESHIO_KINDS[name], meshio_nodes(*MESHIO_KINDS[name]))
    if name in _SERENDIPITY:
        shape, count = _SERENDIPITY[name]
        return CellKind(shape, 2, meshio_nodes(shape, 2)[:count])
    for shape in (shape for shape, own in LAGRANGE_KINDS.items() if own == name):
        for degree in (each for each in range(1, checks.MAX_DEGREE + 1) if shape.node_count(each) == count):
            return CellKind(shape, degree, vtk_nodes(shape, degree))
    if name.startswith(("wedge", "pyramid")):
        remedy = "mesh it with tetrahedra alone or hexahedra alone, as Gmsh's Extrude does without Recombine"
    else:
        remedy = "save it with triangles, quadrilaterals, tetrahedra or hexahedra of order 1 or 2"
    raise ValueError(f"it has {name} cells, which femctrl does not take; {remedy}")


class FileCells:
    """The cells of the highest dimension, as cells of one ``shape``. Quadrilaterals among triangles are split.

    ``degree`` is the highest in the file, and ``corners`` has a row for each cell.
    """

    def __init__(self, mesh: meshio.Mesh) -> None:
        dimension = max(block.dim for block in mesh.cells)
        blocks = [block for block in mesh.cells if block.dim == dimension and len(block)]
        kinds = list(map(cell_kind, blocks))
        shapes = {kind.shape for kind in kinds}
        if len(shapes) > 1 and shapes != {TRIANGLE, QUADRILATERAL}:
            raise ValueError("it mixes tetrahedra and hexahedra; mesh it with one of the two")
        self.shape = TRIANGLE if len(shapes) > 1 else shapes.pop()
        self.degree = max(kind.degree for kind in kinds)
        listed = np.concatenate([block.data.ravel() for block in blocks])
        if listed.min() < 0 or listed.max() >= len(mesh.points) or not np.isfinite(mesh.points).all():
            raise ValueError("the file is damaged: an element names a node that is missing or not finite")
        self.points, self.remark = _in_own_axes(mesh.points.astype(float), np.unique(listed), dimension)
        self._parts: list[tuple[CellKind, Array, Array]] = []
        for kind, block in zip(kinds, blocks, strict=True):
            # Gmsh 2.2 repeats an element for each physical group that it is in.
            once = block.data[np.unique(facet_numbers(block.data), return_index=True)[1]].astype(np.int64)
            pieces = [self.shape.corners] if kind.shape is self.shape else _HALVES
            self._parts += [(kind, once, corners) for corners in pieces]
        corners = np.concatenate([cells[:, kind.weights(own).argmax(axis=1)] for kind, cells, own in self._parts])
        self._kept = np.unique(facet_numbers(corners), return_index=True)[1]
        self.corners = corners[self._kept]

    def on_cells(self, values: Array, degree: int) -> Array:
        """Return values that are given at the file's points, at each cell's nodes of this degree."""
        between_corners = self.shape.polynomials(1).values(self.shape.polynomials(degree).nodes)
        found = []
        for kind, cells, corners in self._parts:
            weights = kind.weights(between_corners @ corners).round(13)
            found.append(np.einsum("qn,cn...->cq...", weights, values[cells]))
        return np.concatenate(found)[self._kept]

    def nodes(self) -> Array:
        """Return the positions of each cell's nodes, which are only its corners if all cells are straight."""
        corners = self.points[self.corners]
        if self.degree == 1:
            return corners
        nodes = self.on_cells(self.points, 2)
        straight = self.shape.polynomials(1).values(self.shape.polynomials(2).nodes) @ corners
        return corners if self.degree > 2 and abs(nodes - straight).max() <= _FLAT * np.ptp(corners) else nodes

    def marks(self, members: Iterable[Array]) -> Array:
        """Return whether each cell comes from one of these cells of the file."""
        members = list(members)
        found = []
        for _, cells, _ in self._parts:
            alike = [each for each in members if each.shape[1] == cells.shape[1]]
            numbers = facet_numbers(np.concatenate([cells, *alike], dtype=np.int64, casting="unsafe"))
            found.append(np.isin(numbers[: len(cells)], numbers[len(cells) :]))
        return np.concatenate(found)[self._kept]


def _in_own_axes(points: Array, used: Array, dimension: int) -> tuple[Array, str | None]:
    """Return coordinates in the plane of a flat mesh, and a sentence on them if that is not the xy plane."""
    extent = np.ptp(points[used], axis=0)
    is_flat = extent <= _FLAT * extent.max()
    if is_flat[dimension:].all():
        return points[:, :dimension], None
    _, spreads, directions = np.linalg.svd(points[used] - points[used].mean(axis=0), full_matrices=False)
    if spreads[2] > _ROUNDED * spreads[0]:
        raise ValueError(
            "it is a surface in space; femctrl needs a flat mesh, or a volume. "
            "Gmsh saves only physical groups, so a solid needs a Physical Volume"
        )
    axes = np.eye(3)[~is_flat]
    if not is_flat.any():
        shadows = np.eye(3) - np.outer(directions[2], directions[2])
        steepest = 2 - abs(directions[2][::-1]).round(6).argmax()
        first, second = np.delete(shadows, steepest, axis=0)
        first = first / np.linalg.norm(first)
        second = second - (second @ first) * first
        axes = np.array([first, second / np.linalg.norm(second)])
    along_x, along_y = (shown_point(axis.round(6) + 0.0) for axis in axes)
    return points @ axes.T, f"The mesh does not lie in the xy plane, so x runs along {along_x} and y along {along_y}."


def root_mesh(cells: FileCells, groups: Iterable[Group], point_sets: Mapping[str, Array]) -> RootMesh:
    """Return the mesh with its groups' names. A set of points names the outer facets between them."""
    shape = cells.shape
    facets: dict[str, Array] = {}
    subdomains: dict[str, Array] = {}
    for group in groups:
        if group.dimension == shape.dimension:
            subdomains |= dict.fromkeys(group.names, cells.marks(group.cells))
        elif group.dimension == shape.dimension - 1:
            sides = [each[:, : shape.facets.shape[1]] for each in group.cells if each.shape[1] >= shape.facets.shape[1]]
            empty = np.empty((0, shape.facets.shape[1]), np.int64)
            joined = np.concatenate([empty, *sides], dtype=np.int64, casting="unsafe")
            facets |= dict.fromkeys(group.names, joined)
    roots = RootMesh.checked(shape, cells.corners, cells.nodes(), facets, subdomains)
    between: dict[str, Array] = {}
    for name in (name for name in point_sets if name not in (*facets, *subdomains)):
        marks = np.isin(cells.corners, point_sets[name])[:, shape.facets].all(axis=2) & roots.is_outer
        between |= {name: marks} if marks.any() else {}
    return replace(roots, boundaries={**roots.boundaries, **between})


def line_nodes(mesh: "meshio.Mesh") -> Array:
    """Return the elements' ends in order, along whichever axis they lie."""
    lines = []
    for block in mesh.cells:
        if block.type.startswith("line") or block.type == "VTK_LAGRANGE_CURVE":
            lines.append(np.asarray(block.data)[:, :2])
    if not sum(map(len, lines)):
        raise ValueError(
            "it has no line elements. Gmsh saves only physical groups: add a Physical Curve, or remove all groups"
        )
    # Gmsh 2.2 repeats an element for each physical group that it is in.
    pairs = np.unique(np.sort(np.concatenate(lines), axis=1), axis=0)
    if pairs.min() < 0 or pairs.max() >= len(mesh.points) or not np.isfinite(mesh.points).all():
        raise ValueError("the file is damaged: an element names a node that is missing or not finite")
    points = mesh.points[pairs].astype(float)
    extent = np.ptp(points, axis=(0, 1))
    length = extent.max()
    if np.count_nonzero(extent > _NOISE * length) != 1:
        raise ValueError(
            "it has only lines, which do not lie on one straight line along the x, y or z axis. "
            "Gmsh saves only physical groups, so a plane mesh needs a Physical Surface"
        )
    ends = np.sort(points[:, :, extent.argmax()], axis=1)
    ends = ends[np.lexsort(ends.T[::-1])]
    if (sizes := np.diff(ends)[:, 0]).min() <= 0:
        raise ValueError(f"it has an element of zero length at {ends[sizes.argmin(), 0]:.6g}")
    gaps = ends[1:, 0] - ends[:-1, 1]
    wrong = np.flatnonzero(abs(gaps) > np.minimum(_NOISE * length, 0.1 * np.minimum(sizes[1:], sizes[:-1])))
    if wrong.size:
        k = wrong[0]
        low, high = sorted((ends[k, 1], ends[k + 1, 0]))
        raise ValueError(
            f"it has {'a gap' if gaps[k] > 0 else 'overlapping elements'} between {low:.6g} and {high:.6g}"
        )
    return np.append(ends[:, 0], ends[-1, 1])
