"""The order in which meshio and VTK list a cell's nodes."""

from typing import Any

import numpy as np

from femctrl.backends.mesh.elements.shapes import HEXAHEDRON, LINE, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape
from femctrl.base.arrays import Array

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]

#: For each shape, meshio's corners, and those between which each of its further nodes of degree 2 lies.
_NODES: dict[Shape, tuple[list[Any], str]] = {
    TRIANGLE: ([(0, 0), (1, 0), (0, 1)], "01 12 20"),
    QUADRILATERAL: (_SQUARE, "01 12 23 30 02"),
    TETRAHEDRON: ([(0, 0, 0), *np.eye(3)], "01 12 20 03 13 23"),
    HEXAHEDRON: (
        [(x, y, z) for z in (0, 1) for x, y in _SQUARE],
        "01 12 23 30 45 56 67 74 04 15 26 37 07 16 05 27 02 46 06",
    ),
}

#: The shape and the order of each of meshio's cells.
MESHIO_KINDS = {
    "triangle": (TRIANGLE, 1),
    "triangle6": (TRIANGLE, 2),
    "quad": (QUADRILATERAL, 1),
    "quad9": (QUADRILATERAL, 2),
    "tetra": (TETRAHEDRON, 1),
    "tetra10": (TETRAHEDRON, 2),
    "hexahedron": (HEXAHEDRON, 1),
    "hexahedron27": (HEXAHEDRON, 2),
}


def meshio_nodes(shape: Shape, order: int) -> Array:
    """The reference coordinates of a cell's nodes, in meshio's order."""
    corners = np.array(_NODES[shape][0], float)
    between = _NODES[shape][1].split() * (order == 2)
    return np.array([*corners, *(corners[list(map(int, pair))].mean(axis=0) for pair in between)])


def nearest(points: Array, nodes: Array) -> Array:
    """For each point, the number of the node that is nearest. Both are rows."""
    return abs(points[:, None] - nodes).sum(axis=2).argmin(axis=1)


def mirrored(nodes: Array) -> Array:
    """The order of a reference cell's nodes that exchanges its first two axes."""
    return nearest(nodes[:, [1, 0, *range(2, nodes.shape[1])]], nodes)


LAGRANGE_KINDS = {
    LINE: "VTK_LAGRANGE_CURVE",
    TRIANGLE: "VTK_LAGRANGE_TRIANGLE",
    QUADRILATERAL: "VTK_LAGRANGE_QUADRILATERAL",
    TETRAHEDRON: "VTK_LAGRANGE_TETRAHEDRON",
    HEXAHEDRON: "VTK_LAGRANGE_HEXAHEDRON",
}
#: The edges and the faces of VTK's Lagrange cells. A square face is given by a corner and its two neighbours.
_VTK_PARTS = {
    LINE: ("01", ""),
    TRIANGLE: ("01 12 20", "012"),
    TETRAHEDRON: ("01 12 20 03 13 23", "013 231 032 021"),
    QUADRILATERAL: ("01 12 32 03", "013"),
    HEXAHEDRON: ("01 12 32 03 45 56 76 47 04 15 37 26", "034 125 014 327 013 457"),
}


def vtk_nodes(shape: Shape, degree: int) -> Array:
    """The reference coordinates of the nodes of VTK's Lagrange cell, in the order of meshio's files."""
    corners = shape.corners if shape is LINE else meshio_nodes(shape, 1)
    return np.array(_lagrange_nodes(shape, corners, degree))


def _lagrange_nodes(shape: Shape, corners: Array, degree: int) -> list[Array]:
    """The corners come first, then the nodes inside each edge, inside each face, and inside a solid."""
    if degree <= 0:
        return [corners[0]] * (degree == 0)
    edges, faces = ([corners[list(map(int, part))] for part in parts.split()] for parts in _VTK_PARTS[shape])
    nodes = [*corners, *(start + (end - start) * k / degree for start, end in edges for k in range(1, degree))]
    solids = [corners if shape.is_simplex else corners[[0, 1, 3, 4]]] if shape.dimension == 3 else []
    for part in (*faces, *solids):
        if shape.is_simplex:  # a smaller simplex lies inside it
            inner = part + (part.sum(axis=0) - len(part) * part) / degree
            nodes += _lagrange_nodes(TRIANGLE if len(part) == 3 else TETRAHEDRON, inner, degree - len(part))
        else:
            steps = 1 + np.indices((degree - 1,) * (len(part) - 1)).reshape(len(part) - 1, -1)[::-1].T
            nodes += list(part[0] + steps @ (part[1:] - part[0]) / degree)
    return nodes
