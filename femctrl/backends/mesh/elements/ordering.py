"""The order in which meshio and VTK list a cell's nodes."""

from typing import Any

import numpy as np

from femctrl.backends.mesh.elements.shapes import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape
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
