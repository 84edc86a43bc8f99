"""A mesh in two or three dimensions, with its named boundaries and subdomains, from what meshio has read.

``skfem.Mesh.load`` loses the names of a curved mesh, and takes mixed cells and surfaces in space without a word.
"""

from typing import Any

import numpy as np

from femctrl.base.arrays import Array
from femctrl.mesh.roots import RootMesh, facet_numbers
from femctrl.mesh.shapes import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape

_FLAT = 1e-9  # relative to the length; Gmsh's coordinates are off by about 1e-12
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
KINDS = {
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
    corners, between = np.array(_NODES[shape][0], float), _NODES[shape][1].split() * (order == 2)
    return np.array([*corners, *(corners[list(map(int, pair))].mean(axis=0) for pair in between)])


def nearest(points: Array, nodes: Array) -> Array:
    """For each point, the number of the node that is nearest. Both are rows."""
    return abs(points[:, None] - nodes).sum(axis=2).argmin(axis=1)


def mirrored(nodes: Array) -> Array:
    """The order of a reference cell's nodes that exchanges its first two axes."""
    return nearest(nodes[:, [1, 0, *range(2, nodes.shape[1])]], nodes)


def root_mesh(mesh: Any) -> RootMesh:
    dimension = max(block.dim for block in mesh.cells)
    own = [k for k, block in enumerate(mesh.cells) if block.dim == dimension]
    kinds = sorted({mesh.cells[k].type for k in own})
    if len(kinds) > 1:
        raise ValueError(f"it mixes {' and '.join(kinds)} cells; femctrl needs cells of one kind")
    if kinds[0] not in KINDS:
        raise ValueError(f"it has {kinds[0]} cells; femctrl takes {', '.join(KINDS)}")
    shape, order = KINDS[kinds[0]]
    listed = np.concatenate([mesh.cells[k].data for k in own]).astype(np.int64)
    if listed.min() < 0 or listed.max() >= len(mesh.points) or not np.isfinite(mesh.points).all():
        raise ValueError("the file is damaged: an element names a node that is missing or not finite")
    extent = np.ptp(mesh.points[listed], axis=(0, 1))
    if (extent[dimension:] > _FLAT * extent.max()).any():
        raise ValueError(
            "it is a surface in space; femctrl needs cells in the xy plane, or a volume. "
            "Gmsh saves only physical groups, so a solid needs a Physical Volume"
        )
    # Gmsh 2.2 repeats an element for each physical group that it is in.
    _, first, cell_of = np.unique(facet_numbers(listed), return_index=True, return_inverse=True)
    wanted = shape.polynomials(order).nodes
    cells = listed[first][:, nearest(wanted, meshio_nodes(shape, order))]

    facets, subdomains = {}, {}
    for name, members in _groups(mesh).items():
        marks = np.concatenate([np.isin(np.arange(len(mesh.cells[k])), members[k]) for k in own])
        if marks.any():
            subdomains[name] = np.isin(np.arange(len(cells)), cell_of[marks])
        sides = [
            block.data[index, : shape.facets.shape[1]]
            for block, index in zip(mesh.cells, members, strict=True)
            if block.dim == dimension - 1 and len(index)
        ]
        if sides:
            facets[name] = np.concatenate(sides).astype(np.int64)
    roots = RootMesh.checked(
        shape, cells[:, : len(shape.corners)], mesh.points[cells, :dimension].astype(float), facets, subdomains
    )
    return roots if facets else roots.with_sides()


def _groups(mesh: Any) -> dict[str, list[Array]]:
    """Each named group's members in each block. A group of Gmsh that has only a number gets a name such as tag7."""
    groups = {
        name: [np.asarray(() if index is None else index, int) for index in members]
        for name, members in mesh.cell_sets.items()
        if not name.startswith("gmsh:")
    }
    names = {(int(value[1]), int(value[0])): name for name, value in mesh.field_data.items() if np.shape(value) == (2,)}
    known = set(groups)
    for k, (block, tags) in enumerate(zip(mesh.cells, mesh.cell_data.get("gmsh:physical", ()), strict=False)):
        for tag in np.unique(tags[tags != 0]).tolist():
            if (name := names.get((block.dim, tag), f"tag{tag}")) not in known:
                groups.setdefault(name, [np.empty(0, int)] * len(mesh.cells))[k] = np.flatnonzero(tags == tag)
    return groups
