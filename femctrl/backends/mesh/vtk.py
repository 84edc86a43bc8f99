"""Fields on a mesh, as cells for ParaView."""

import itertools
import re
from collections.abc import Mapping
from functools import cache

import numpy as np

from femctrl.backends.mesh.elements.ordering import (
    LAGRANGE_KINDS,
    MESHIO_KINDS,
    meshio_nodes,
    mirrored,
    nearest,
    vtk_nodes,
)
from femctrl.backends.mesh.elements.shapes import Shape
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.base.arrays import Array
from femctrl.system.field import VtkCells


def vtk_cells(fields: Mapping[str, tuple[MeshSpace, Array]]) -> VtkCells:
    """Return cells that hold some fields exactly. Each is a space on the same cells, and nodal values in it.

    A vector has a column for each component. If a field is discontinuous, the cells share no points.
    """
    spaces = [space for space, _ in fields.values()]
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
    for name, (own, u) in fields.items():
        columns = u.reshape(len(u), -1)
        at_points = np.zeros((len(points), max(columns.shape[1], 3) if u.ndim > 1 else 1))  # ParaView's vectors have 3
        for k, column in enumerate(columns.T):
            at_points[cells, k] = own.on_cells(column, nodes)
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
