"""A mesh of lines, from what meshio has read."""

from typing import TYPE_CHECKING

import numpy as np

from femctrl.base.arrays import Array

if TYPE_CHECKING:
    import meshio

_NOISE = 1e-9  # relative to the length; Gmsh's coordinates are off by about 1e-12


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
