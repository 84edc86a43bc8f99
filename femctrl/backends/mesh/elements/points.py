"""A field's values at any points of a scikit-fem mesh. scikit-fem's own ``probes`` cannot search a curved one."""

from copy import deepcopy

import numpy as np
import skfem

from femctrl.base.types import Array
from femctrl.system.field import greatest

_OUTSIDE = 1e-6  # of the reference cell, by which rounding may put a point outside it
_OFF_CURVE = 1e-2  # and by which the true boundary may bulge beyond a curved cell's
_NEWTON_STEPS = 8
_BATCH = 10_000
_MOST_NEAR = 50  # cells, among which a point is looked for before it counts as outside
_JUST_OUTSIDE = 0.01  # of the mesh's length; or half a cell, if that is more


def located(mesh: skfem.Mesh, points: Array) -> tuple[Array, Array]:
    """For each point, which is a column: the cell that holds it, and its coordinates in the reference cell."""
    cells, local = containing_cells(mesh, points)
    if (cells < 0).any():
        raise ValueError(f"the point {points[:, cells.argmin()].tolist()} lies outside the mesh")
    return cells, local


def containing_cells(
    mesh: skfem.Mesh, points: Array, most_tried: float = np.inf, may_bulge: bool = True
) -> tuple[Array, Array]:
    """The same, with the cell −1 for a point that is in none of so many nearest cells."""
    from scipy.spatial import KDTree  # slow to import

    centres = KDTree(mesh.p[:, mesh.t].mean(axis=1).T)
    cells = np.full(points.shape[1], -1)
    local = np.zeros(points.shape)
    excess = np.full(points.shape[1], np.inf)
    for first in range(0, points.shape[1], _BATCH):
        pending = np.arange(first, min(first + _BATCH, points.shape[1]))
        tried = 0
        while (pending := pending[excess[pending] > _OUTSIDE]).size and tried < min(mesh.nelements, most_tried):
            ranks = np.arange(tried, min(tried + max(min(tried, 50 * _BATCH // len(pending)), 2), mesh.nelements)) + 1
            candidates = centres.query(points[:, pending].T, ranks)[1].ravel()
            found, outside = in_cells(mesh, candidates, points[:, pending.repeat(len(ranks))])
            best = outside.reshape(-1, len(ranks)).argmin(axis=1) + np.arange(len(pending)) * len(ranks)
            owners, best = (each[outside[best] < excess[pending]] for each in (pending, best))
            cells[owners], local[:, owners], excess[owners] = candidates[best], found[:, best], outside[best]
            tried = ranks[-1]
    is_curved = may_bulge and len(mesh.elem.doflocs) > mesh.t.shape[0]
    return np.where(excess <= (_OFF_CURVE if is_curved else _OUTSIDE), cells, -1), local


def is_in_any(mesh: skfem.Mesh, cells: Array, point: Array) -> bool:
    """Return whether a point, which is a column, lies in one of these cells or on its boundary."""
    return bool(in_cells(mesh, cells, point.repeat(len(cells), axis=1))[1].min() <= _OUTSIDE)


def nearest_cells(mesh: skfem.Mesh, points: Array) -> tuple[Array, Array]:
    """The same as ``located``, where a point just outside the mesh stands for the nearest one in it."""
    from scipy.spatial import KDTree  # slow to import

    cells, local = containing_cells(mesh, points, _MOST_NEAR)
    corners = mesh.p[:, mesh.t]
    centres = KDTree(corners.mean(axis=1).T)
    reach = np.maximum(np.ptp(corners, axis=1).max(axis=0) / 2, _JUST_OUTSIDE * np.ptp(mesh.p, axis=1).max())
    outside = np.flatnonzero(cells < 0)
    for batch in np.array_split(outside, 1 + 50 * len(outside) // _BATCH) if outside.size else ():
        ranks = np.arange(min(2 ** mesh.dim(), mesh.nelements)) + 1
        candidates = centres.query(points[:, batch].T, ranks)[1].ravel()
        distances, found = _nearest_in(mesh, candidates, points[:, batch.repeat(len(ranks))])
        best = distances.reshape(len(batch), -1).argmin(axis=1) + np.arange(len(batch)) * len(ranks)
        cells[batch], local[:, batch] = candidates[best], found[best].T
        if (far := batch[distances[best] > reach[cells[batch]]]).size:
            cells[far], local[:, far] = located(mesh, points[:, far])
    return cells, local


def _nearest_in(mesh: skfem.Mesh, cells: Array, points: Array) -> tuple[Array, Array]:
    """Each point's distance from its cell, and the reference coordinates (rows) of the nearest point there."""

    def closeness(local: Array) -> Array:
        return -np.linalg.norm(passing_mapping(mesh).F(np.moveaxis(local, -1, 0), cells) - points[..., None], axis=0)

    values, local = greatest(closeness, len(cells), mesh.dim(), len(mesh.t) == mesh.dim() + 1)
    return -values, local


def in_cells(mesh: skfem.Mesh, cells: Array, points: Array) -> tuple[Array, Array]:
    """Each point's reference coordinates in its cell, by Newton's method, and how far it lies outside that cell."""
    corners = mesh.refdom.p
    mapping = passing_mapping(mesh)
    local = np.tile(corners.mean(axis=1)[:, None, None], (1, len(cells), 1))
    for _ in range(_NEWTON_STEPS):
        gap = points[..., None] - mapping.F(local, cells)
        change = np.einsum("ijcq,jcq->icq", mapping.invDF(local, cells), gap)
        local = (local + change).clip(-0.1, 1.1)  # far outside, a curved cell's map may fold
        if mesh.affine:
            change = 0 * change
            break
    local = local[..., 0]
    is_simplex = corners.shape[1] == len(corners) + 1
    extent = local.sum(axis=0) if is_simplex else local.max(axis=0)
    has_converged = abs(change).max(axis=(0, 2)) < _OUTSIDE
    return local, np.where(has_converged, np.maximum(-local.min(axis=0), extent - 1), np.inf)


def passing_mapping(mesh: skfem.Mesh) -> "skfem.mapping.Mapping":
    """Return a mapping for one use. A curved mesh's own would keep its Jacobians at every point for ever."""
    return mesh.mapping() if mesh.affine else skfem.MappingIsoparametric(mesh, mesh.elem(), mesh.bndelem)


def shapes_in(basis: skfem.Basis, cells: Array, local: Array) -> Array:
    """Return the basis's functions (columns) at one point (a column of ``local``) of each cell."""
    mapping = passing_mapping(basis.mesh)
    element = deepcopy(basis.elem)  # some keep their values at the last points
    shapes = (element.gbasis(mapping, local[..., None], k, tind=cells)[0] for k in range(basis.Nbfun))
    return np.column_stack([np.asarray(shape).ravel() for shape in shapes])


def values_in(basis: skfem.Basis, u: Array, cells: Array, local: Array) -> Array:
    """Return the field with the coefficients ``u`` at such points."""
    return (shapes_in(basis, cells, local) * u[basis.element_dofs.T[cells]]).sum(axis=1)


def readings_near(basis: skfem.Basis, u: Array, points: Array, beside: Array) -> Array:
    """Return a field's components and then their slopes (rows), in the cells that hold the points ``beside`` these."""
    cells = nearest_cells(basis.mesh, beside)[0]
    local = in_cells(basis.mesh, cells, points)[0][..., None]
    mapping = passing_mapping(basis.mesh)
    element = deepcopy(basis.elem)  # some keep their values at the last points
    found = np.zeros(1)
    for k, dofs in enumerate(basis.element_dofs):
        shape = element.gbasis(mapping, local, k, tind=cells)[0]
        rows = [np.reshape(part, (-1, len(cells))) for part in (np.asarray(shape), shape.grad)]
        found = found + np.concatenate(rows) * u[dofs[cells]]
    return found
