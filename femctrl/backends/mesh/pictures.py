"""Fields on a mesh for pictures: as flat triangles for Matplotlib, and as cells for ParaView."""

import itertools
import re
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.elements.shapes import (
    LAGRANGE_KINDS,
    MESHIO_KINDS,
    TRIANGLE,
    Shape,
    meshio_nodes,
    mirrored,
    nearest,
    vtk_nodes,
)
from femctrl.backends.mesh.elements.space import MeshSpace, lattice
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.base.types import Array
from femctrl.system.field import Sketch, VtkCells

_MOST_TRIANGLES = 60_000


class _Section(NamedTuple):
    """Flat triangles that tile a mesh or its slice. Each has its cell, and its corners' coordinates in that cell."""

    space: MeshSpace
    cells: Array
    local: Array
    edges: Array  # polylines in the plane, along the cells' facets

    @classmethod
    def of(cls, space: MeshSpace) -> "_Section":
        return _slice(space) if space.dimension == 3 else _whole(space)

    def divided(self, count: int) -> tuple[Array, Array]:
        """The reference coordinates of a lattice on each triangle, and its small triangles."""
        weights, triangles = _small_triangles(count)
        return weights @ self.local, (triangles + len(weights) * np.arange(len(self.cells))[:, None, None]).reshape(
            -1, 3
        )


@cache
def _small_triangles(count: int) -> tuple[Array, Array]:
    from matplotlib.tri import Triangulation  # slow to import

    points = lattice(TRIANGLE, count)
    return np.column_stack([1 - points.sum(axis=1), points]), Triangulation(*points.T).triangles


def _whole(space: MeshSpace) -> _Section:
    shape = space.shape
    triangles = shape.corners[[[0, 1, 2]] if shape.is_simplex else [[0, 1, 2], [0, 2, 3]]]
    origins, sides = shape.facet_maps
    along = origins[:, None] + np.linspace(0, 1, 5 if space.tree.roots.order == 2 else 2)[:, None] * sides
    edges = space.positions(along.reshape(-1, 2)).reshape(-1, along.shape[1], 2)
    return _Section(
        space, np.arange(space.elements).repeat(len(triangles)), np.tile(triangles, (space.elements, 1, 1)), edges
    )


def _slice(space: MeshSpace) -> _Section:
    """Each cell's edges cut the plane in the corners of a convex polygon, which is split from its first."""
    shape = space.shape
    low, high = space.tree.roots.box[2]
    heights = space.tree.nodes[:, : len(shape.corners), 2] - (low + 0.500001 * (high - low))
    ends = _edges(shape)
    first = heights[:, ends[:, 0]]
    second = heights[:, ends[:, 1]]
    cells = []
    local = []
    edges = []
    for cell in np.flatnonzero((first * second < 0).any(axis=1)):
        cut = first[cell] * second[cell] < 0
        shares = (first[cell, cut] / (first[cell, cut] - second[cell, cut]))[:, None]
        corners = (1 - shares) * shape.corners[ends[cut, 0]] + shares * shape.corners[ends[cut, 1]]
        points = space.positions(corners, np.array([cell]))[0, :, :2]
        order = np.arctan2(*(points - points.mean(axis=0)).T).argsort()
        cells += [cell] * (len(order) - 2)
        local += [corners[order[[0, k, k + 1]]] for k in range(1, len(order) - 1)]
        edges += list(np.stack([points[order], np.roll(points[order], 1, axis=0)], axis=1))
    return _Section(space, np.array(cells, int), np.reshape(local, (-1, 3, 3)), np.reshape(edges, (-1, 2, 2)))


def _edges(shape: Shape) -> Array:
    is_edge = abs(np.diff(shape.corners[shape.pairs], axis=1)).sum(axis=(1, 2)) == 1
    return shape.pairs[is_edge | shape.is_simplex]


def sketch(space: MeshSpace, u: Array, is_shown: Array) -> Sketch:
    """Return these nodal values on triangles that are small enough to show their degree. A vector has columns."""
    section = _Section.of(space)
    section = section._replace(cells=section.cells[own := is_shown[section.cells]], local=section.local[own])
    count = np.clip((_MOST_TRIANGLES / max(len(section.cells), 1)) ** 0.5, 1, 3 * space.degree)
    local, triangles = section.divided(int(count))
    values = space.polynomials.values(local) @ u.reshape(len(u), -1)[space.connectivity[section.cells]]
    x, y = space.positions(local, section.cells)[..., :2].reshape(-1, 2).T
    sizes = space.sizes[section.cells].repeat(int(count) ** 2)
    vectors = values.reshape(len(x), -1).T if u.ndim > 1 else None
    shown = values.ravel() if vectors is None else np.linalg.norm(vectors, axis=0)
    return Sketch(x, y, triangles, shown, sizes, section.edges, space.tree.roots.box, vectors)


def vtk_cells(fields: Mapping[str, tuple[MeshSpace, Array, Array]]) -> VtkCells:
    """Return cells that hold some fields exactly. Each is a space on the same cells, its values, and its cells.

    A vector has a column for each component. If a field is discontinuous, the cells share no points.
    """
    spaces = [space for space, *_ in fields.values()]
    space = max(spaces, key=lambda each: each.degree)
    if space.other or space.degree < space.tree.roots.order:
        space = MeshSpace(space.tree, max(space.degree, space.tree.roots.order))
    shape = space.shape
    kind, nodes = _vtk_nodes(shape, space.degree)
    cells = space.connectivity[:, nearest(nodes, shape.lattice_of(space.degree))]
    if any(each.other and not each.other.is_continuous for each in spaces):
        cells = np.arange(cells.size).reshape(cells.shape)
    points = np.empty((cells.max() + 1, shape.dimension))
    points[cells] = space.positions(nodes)
    values = {}
    for name, (own, u, is_shown) in fields.items():
        columns = u.reshape(len(u), -1)
        at_points = np.zeros((len(points), max(columns.shape[1], 3) if u.ndim > 1 else 1))  # ParaView's vectors have 3
        for k, column in enumerate(columns.T):
            at_points[:, k] = np.nan
            at_points[cells[is_shown], k] = own.on_cells(column, nodes, is_shown)
        values[name] = at_points if u.ndim > 1 else at_points[:, 0]
    if shape.dimension > 1:  # VTK gives a left-handed cell a negative volume
        is_left_handed = np.linalg.det(space.jacobians(nodes.mean(axis=0)[None])[:, 0]) < 0
        cells[is_left_handed] = cells[is_left_handed][:, mirrored(nodes)]
    return VtkCells(points, kind, cells, values, _subdomain_numbers(space.tree))


def _subdomain_numbers(tree: CellTree) -> Array | None:
    """Return the number of each cell's smallest subdomain, or 0. One that its file has not numbered gets the next."""
    roots = tree.roots
    first_names = roots.domain().subdomains
    in_file = {first: int(name[9:]) for name, first in first_names.items() if re.fullmatch(r"subdomain\d{1,9}", name)}
    unused = itertools.count(max(in_file.values(), default=0) + 1)
    numbers = {
        first: in_file[first] if first in in_file else next(unused) for first in dict.fromkeys(first_names.values())
    }
    found = np.zeros(len(roots.corners), np.int32)
    for name in sorted(numbers, key=lambda each: -roots.subdomains[each].sum()):
        found[roots.subdomains[name]] = numbers[name]
    return found[tree.root] if numbers else None


@cache
def _vtk_nodes(shape: Shape, degree: int) -> tuple[str, Array]:
    """VTK's kind of cell, and the reference coordinates of its nodes in their order."""
    plain = [name for name, kind in MESHIO_KINDS.items() if kind == (shape, degree)]
    if plain and plain != ["hexahedron27"]:  # over which ParaView cannot integrate
        return plain[0], meshio_nodes(shape, degree)
    return LAGRANGE_KINDS[shape], vtk_nodes(shape, degree)
