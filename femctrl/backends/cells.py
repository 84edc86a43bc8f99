"""Fields on a user's own scikit-fem basis, as a function of the coordinates and as cells for ParaView."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from femctrl.backends.line.basis import field_of
from femctrl.backends.mesh.elements.points import nearest_cells, values_in
from femctrl.backends.mesh.elements.shapes import MESHIO_KINDS, meshio_nodes, mirrored
from femctrl.base.types import Array
from femctrl.system.field import Frame, VtkCells, checked_coefficients

#: meshio's cell for each of scikit-fem's reference cells
_CELLS = {"RefTri": "triangle6", "RefQuad": "quad9", "RefTet": "tetra10", "RefHex": "hexahedron"}


def as_function(basis: skfem.Basis, u: ArrayLike, name: str, dimension: int) -> Callable[..., Array]:
    """Return a field as a function of so many coordinates. On a line it is taken exactly, element by element."""
    if dimension == 1:
        return field_of(basis, u, name)
    coefficients = checked_coefficients(basis, u, name)
    if basis.mesh.dim() != dimension:
        raise ValueError(f"{name} is on a mesh in {basis.mesh.dim()}D, but the plant is in {dimension}D")
    return of_coordinates(lambda points: values_in(basis, coefficients, *nearest_cells(basis.mesh, points)), dimension)


def field_in_file(path: os.PathLike[str], field: str, name: str, dimension: int) -> Callable[..., Array]:
    """Return the point data of this name in a mesh file, or its only one, as a function of so many coordinates."""
    from femctrl.backends.files.reading import read_fields  # slow to import

    fields = read_fields(path)
    if field not in fields and len(fields) != 1:
        raise ValueError(f"{name}: {path} needs point data named {field}; it has {', '.join(fields) or 'none'}")
    found = fields.get(field) or next(iter(fields.values()))
    if found.tree.roots.dimension != dimension:
        raise ValueError(f"{name} is on a mesh in {found.tree.roots.dimension}D, but the plant is in {dimension}D")
    return of_coordinates(found.at, dimension)


def of_coordinates(at: Callable[[Array], Array], dimension: int) -> Callable[..., Array]:
    """Return a function of points, which are columns, as one of x and y, or of x, y and z."""
    return partial(_in_plane if dimension == 2 else _in_space, at)


def _in_plane(at: Callable[[Array], Array], x: Array, y: Array) -> Array:
    return at(np.array([x.ravel(), y.ravel()])).reshape(x.shape)


def _in_space(at: Callable[[Array], Array], x: Array, y: Array, z: Array) -> Array:
    return at(np.array([x.ravel(), y.ravel(), z.ravel()])).reshape(x.shape)


def for_paraview(basis: skfem.Basis, given: Mapping[str, Any], t: float) -> Frame | VtkCells:
    """Return these fields as a frame where one can hold them exactly, and otherwise on cells of degree 2 at most."""
    fields = {name: _on_basis(basis, each, name) for name, each in given.items()}
    if basis.mesh.dim() == 1:
        lines = {name: field_of(*each, name) for name, each in fields.items()}
        return Frame(t, lines, np.zeros(basis.nelems))
    if (name := basis.mesh.refdom.__name__) not in _CELLS:
        raise ValueError(f"a series takes lines, triangles, quadrilaterals, tetrahedra and hexahedra, not {name}")
    kind = _CELLS[name]
    nodes = meshio_nodes(*MESHIO_KINDS[kind])
    points = basis.mapping.F(nodes.T).reshape(basis.mesh.dim(), -1).T
    _, first, cells = np.unique((points / np.ptp(points)).round(11), axis=0, return_index=True, return_inverse=True)
    values = {name: _at_nodes(*each, nodes)[first] for name, each in fields.items()}
    # scikit-fem does not orient its cells, and VTK gives a left-handed one a negative volume.
    cells = cells.reshape(-1, len(nodes))
    is_left_handed = basis.mapping.detDF(nodes.mean(axis=0)[:, None])[:, 0] < 0
    cells[is_left_handed] = cells[is_left_handed][:, mirrored(nodes)]
    return VtkCells(points[first], kind, cells, values)


def _on_basis(basis: skfem.Basis, given: Any, name: str) -> tuple[skfem.Basis, Array]:
    """Return a field's basis and its checked coefficients. It may have a basis of its own on the same mesh."""
    own, u = given if isinstance(given, tuple) and len(given) == 2 and hasattr(given[0], "mesh") else (basis, given)
    if own is not basis and not np.array_equal(own.mesh.t, basis.mesh.t):
        raise ValueError(f"{name} must be on the mesh of the first field")
    return own, checked_coefficients(own, u, name, may_be_vector=True)


def _at_nodes(basis: skfem.Basis, u: Array, nodes: Array) -> Array:
    """Return a field at these points of each cell. A vector has three columns, as ParaView needs."""
    at_nodes = skfem.Basis(basis.mesh, basis.elem, basis.mapping, quadrature=(nodes.T, np.ones(len(nodes))))
    values = np.asarray(at_nodes.interpolate(u))
    if values.ndim == 2:
        return values.ravel()
    return np.pad(values.reshape(len(values), -1).T, ((0, 0), (0, max(3 - len(values), 0))))
