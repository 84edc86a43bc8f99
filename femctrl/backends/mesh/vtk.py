"""Fields on a mesh, as cells for ParaView."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from femctrl.backends.mesh.elements.ordering import MESHIO_KINDS, meshio_nodes, mirrored, nearest
from femctrl.backends.mesh.elements.shapes import HEXAHEDRON, Shape
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.base.arrays import Array
from femctrl.system.field import VtkCells

_LAGRANGE = ("VTK_LAGRANGE_CURVE", "VTK_LAGRANGE_TRIANGLE", "VTK_LAGRANGE_TETRAHEDRON")


def vtk_cells(space: MeshSpace, fields: Mapping[str, Array]) -> VtkCells:
    """Return cells that hold these nodal values exactly."""
    shape = space.shape
    if space.degree < space.tree.roots.order:
        curved = MeshSpace(space.tree, space.tree.roots.order)
        lifting = curved.interpolation_from(space)
        return vtk_cells(curved, {name: lifting @ u for name, u in fields.items()})
    kind, nodes = _vtk_nodes(shape, space.degree)
    cells = space.connectivity[:, _matching(nodes, space.polynomials.nodes, shape)]
    points = np.empty(space.points.shape)
    points[cells] = space.positions(nodes)
    values = {name: np.empty(space.dofs) for name in fields}
    for name, u in fields.items():
        values[name][cells] = space.on_cells(u, nodes)
    if shape.dimension > 1:  # VTK gives a left-handed cell a negative volume
        is_left_handed = np.linalg.det(space.jacobians(nodes.mean(axis=0)[None])[:, 0]) < 0
        cells[is_left_handed] = cells[is_left_handed][:, mirrored(nodes)]
    return VtkCells(points, kind, cells, values)


def _matching(points: Array, nodes: Array, shape: Shape) -> Array:
    """For each point, its node. On a line they are matched in order, since its own nodes are not equally spaced."""
    if shape.dimension == 1:
        return nodes[:, 0].argsort()[points[:, 0].argsort().argsort()]
    return nearest(points, nodes)


@cache
def _vtk_nodes(shape: Shape, degree: int) -> tuple[str, Array]:
    """VTK's kind of cell, and the reference coordinates of its nodes in their order."""
    if shape is HEXAHEDRON and degree == 2:
        # ParaView cannot integrate over a hexahedron27. In meshio's files, its Lagrange twin has two edges exchanged.
        return "VTK_LAGRANGE_HEXAHEDRON", meshio_nodes(shape, 2)[[*range(18), 19, 18, *range(20, 27)]]
    if shape.dimension > 1 and degree <= 2:
        return next(name for name, kind in MESHIO_KINDS.items() if kind == (shape, degree)), meshio_nodes(shape, degree)
    corners = np.vstack([np.zeros(shape.dimension), np.eye(shape.dimension)])
    edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)][: len(shape.pairs)]
    on_edges = [corners[i] + (corners[j] - corners[i]) * k / degree for i, j in edges for k in range(1, degree)]
    if shape.dimension == 3:  # of degree 3, with one node in each face
        inner = [corners[list(face)].mean(axis=0) for face in ((0, 1, 3), (1, 2, 3), (0, 2, 3), (0, 1, 2))]
    else:  # a triangle of degree 3 or 4 has one of degree 0 or 1 inside
        inner = list((1 + corners[: 3 if degree == 4 else 1] * (degree - 3)) / degree) if shape.dimension == 2 else []
    return _LAGRANGE[shape.dimension - 1], np.array([*corners, *on_edges, *inner])
