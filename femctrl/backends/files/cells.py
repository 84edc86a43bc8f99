"""A mesh in two or three dimensions, with its named boundaries and subdomains, from what meshio has read.

``skfem.Mesh.load`` loses the names of a curved mesh, and takes mixed cells and surfaces in space without a word.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import meshio
import numpy as np

from femctrl.backends.files.groups import Group
from femctrl.backends.files.kinds import CellKind, cell_kind
from femctrl.backends.mesh.elements.roots import RootMesh, facet_numbers, shown_point
from femctrl.backends.mesh.elements.shapes import QUADRILATERAL, TRIANGLE
from femctrl.base.arrays import Array

_FLAT = 1e-9  # relative to the length; Gmsh's coordinates are off by about 1e-12
_ROUNDED = 1e-6  # the same for a tilted plane, whose coordinates may have single precision
#: The corners of the two triangles into which a quadrilateral is split
_HALVES = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]], float)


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
