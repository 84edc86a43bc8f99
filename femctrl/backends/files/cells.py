"""A mesh in two or three dimensions, with its named boundaries and subdomains, from what meshio has read.

``skfem.Mesh.load`` loses the names of a curved mesh, and takes mixed cells and surfaces in space without a word.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import meshio


import numpy as np

from femctrl.backends.mesh.elements.ordering import MESHIO_KINDS, meshio_nodes, nearest
from femctrl.backends.mesh.elements.roots import RootMesh, facet_numbers
from femctrl.base.arrays import Array

_FLAT = 1e-9  # relative to the length; Gmsh's coordinates are off by about 1e-12


def root_mesh(mesh: "meshio.Mesh") -> RootMesh:
    dimension = max(block.dim for block in mesh.cells)
    own = [k for k, block in enumerate(mesh.cells) if block.dim == dimension]
    kinds = sorted({mesh.cells[k].type for k in own})
    if len(kinds) > 1:
        raise ValueError(f"it mixes {' and '.join(kinds)} cells; femctrl needs cells of one kind")
    if kinds[0] not in MESHIO_KINDS:
        raise ValueError(f"it has {kinds[0]} cells; femctrl takes {', '.join(MESHIO_KINDS)}")
    shape, order = MESHIO_KINDS[kinds[0]]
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

    facets = {}
    subdomains = {}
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


def _groups(mesh: "meshio.Mesh") -> dict[str, list[Array]]:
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
