"""What a user should know of a first mesh, since the results would look sound all the same."""

from functools import lru_cache

from femctrl.backends.mesh.elements.points import containing_cells
from femctrl.backends.mesh.elements.roots import RootMesh, shown_point
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.base.arrays import Array

_BEYOND = 1e-3  # of a cell, at which distance outside its facet another cell is looked for
_NEIGHBOURS = 8


def remarks_on(tree: CellTree) -> list[str]:
    """Return a sentence on each flaw, and on how the mesh's file was read."""
    roots = tree.roots
    remarks = list(roots.remarks)
    if roots.is_periodic_in_file and not tree.links:
        remarks.append(
            'The mesh file has a $Periodic section, but no boundary has the equation "periodic", so none are joined.'
        )
    if roots.divisions is None and len(seams := _seams(roots)):
        remarks.append(
            f"Parts of the mesh touch or overlap without sharing nodes, or it has hanging nodes, "
            f"at {len(seams):,} facets "
            f"between {shown_point(seams.min(axis=0).round(6))} and {shown_point(seams.max(axis=0).round(6))}. "
            "Those count as boundary, and nothing crosses them. In Gmsh, join the parts with BooleanFragments."
        )
    return remarks


@lru_cache(maxsize=1)
def _seams(roots: RootMesh) -> Array:
    """Return the centres (rows) of the outer facets that have a cell just beyond them."""
    shape = roots.shape
    tree = CellTree.of(roots)
    facets = tree.facets_in(roots.is_outer)
    centres = shape.corners[shape.facets].mean(axis=1)[facets.numbers, None]
    beyond = centres + _BEYOND * (centres - shape.corners.mean(axis=0))
    points = tree.positions(beyond, facets.cells)[:, 0]
    is_covered = containing_cells(tree.bare_mesh, points.T, _NEIGHBOURS, may_bulge=False)[0] >= 0
    return tree.positions(centres[is_covered], facets.cells[is_covered])[:, 0]
