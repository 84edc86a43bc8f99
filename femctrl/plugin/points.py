"""A field's values at any points of a scikit-fem mesh. scikit-fem's own ``probes`` cannot search a curved one."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from femctrl.base.arrays import Array

_OUTSIDE = 1e-6  # of the reference cell, by which rounding may put a point outside it
_NEWTON_STEPS = 12


def located(mesh: Any, mapping: Any, points: Array) -> tuple[Array, Array]:
    """For each point, which is a column: the cell that holds it, and its coordinates in the reference cell."""
    centres = KDTree(mesh.p[:, mesh.t].mean(axis=1).T)
    cells, local = np.full(points.shape[1], -1), np.zeros(points.shape)
    tried = 0
    while (open_points := np.flatnonzero(cells < 0)).size and tried < mesh.nelements:
        ranks = np.arange(tried, min(4 * tried + 8, mesh.nelements)) + 1
        candidates = centres.query(points[:, open_points].T, ranks)[1].ravel()
        owners = open_points.repeat(len(ranks))
        found, is_inside = _inverted(mesh, mapping, candidates, points[:, owners])
        cells[owners[is_inside]], local[:, owners[is_inside]] = candidates[is_inside], found[:, is_inside]
        tried = ranks[-1]
    if open_points.size:
        raise ValueError(f"the point {points[:, open_points[0]].tolist()} lies outside the mesh")
    return cells, local


def _inverted(mesh: Any, mapping: Any, cells: Array, points: Array) -> tuple[Array, Array]:
    """Each point's reference coordinates in its cell, by Newton's method, and whether it lies in that cell."""
    corners = mesh.refdom.p
    local = np.tile(corners.mean(axis=1)[:, None, None], (1, len(cells), 1))
    for _ in range(_NEWTON_STEPS):
        gap = points[..., None] - mapping.F(local, cells)
        change = np.einsum("ijcq,jcq->icq", mapping.invDF(local, cells), gap)
        local = (local + change).clip(-0.1, 1.1)  # far outside, a curved cell's map may fold
    local, is_simplex = local[..., 0], corners.shape[1] == len(corners) + 1
    extent = local.sum(axis=0) if is_simplex else local.max(axis=0)
    has_converged = abs(change).max(axis=(0, 2)) < _OUTSIDE
    return local, has_converged & (local.min(axis=0) > -_OUTSIDE) & (extent < 1 + _OUTSIDE)


def values_at(basis: Any, u: Array, points: Array) -> Array:
    """The field with the coefficients ``u`` at these points."""
    cells, local = located(basis.mesh, basis.mapping, points)
    values = np.zeros(len(cells))
    for k, dofs in enumerate(basis.element_dofs):
        shape = basis.elem.gbasis(basis.mapping, local[..., None], k, tind=cells)[0]
        values += u[dofs[cells]] * np.ravel(shape)
    return values
