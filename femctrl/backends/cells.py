"""Fields on a user's own scikit-fem basis, as a function of the coordinates and as cells for ParaView."""

import os
from collections.abc import Callable, Mapping

import numpy as np
import skfem
from numpy.typing import ArrayLike

from femctrl.backends.basis import checked_coefficients
from femctrl.backends.line.basis import field_of
from femctrl.backends.mesh.elements.ordering import MESHIO_KINDS, meshio_nodes, mirrored
from femctrl.backends.mesh.elements.points import nearest_cells, values_in
from femctrl.base.arrays import Array
from femctrl.system.field import Frame, VtkCells

#: meshio's cell for each of scikit-fem's reference cells
_CELLS = {"RefTri": "triangle6", "RefQuad": "quad9", "RefTet": "tetra10", "RefHex": "hexahedron"}


def as_function(basis: skfem.Basis, u: ArrayLike, name: str, dimension: int) -> Callable[..., Array]:
    """Return a field as a function of so many coordinates. On a line it is taken exactly, element by element."""
    if dimension == 1:
        return field_of(basis, u, name)
    coefficients = checked_coefficients(basis, u, name)
    if basis.mesh.dim() != dimension:
        raise ValueError(f"{name} is on a mesh in {basis.mesh.dim()}D, but the plant is in {dimension}D")
    return _of_coordinates(lambda points: values_in(basis, coefficients, *nearest_cells(basis.mesh, points)), dimension)


def field_in_file(path: os.PathLike[str], field: str, name: str, dimension: int) -> Callable[..., Array]:
    """Return the point data of this name in a mesh file, or its only one, as a function of so many coordinates."""
    from femctrl.backends.files.reading import read_fields  # slow to import

    fields = read_fields(path)
    if field not in fields and len(fields) != 1:
        raise ValueError(f"{name}: {path} needs point data named {field}; it has {', '.join(fields) or 'none'}")
    found = fields.get(field) or next(iter(fields.values()))
    if found.tree.roots.dimension != dimension:
        raise ValueError(f"{name} is on a mesh in {found.tree.roots.dimension}D, but the plant is in {dimension}D")
    return _of_coordinates(found.at, dimension)


def _of_coordinates(at: Callable[[Array], Array], dimension: int) -> Callable[..., Array]:
    """Return a function of points, which are columns, as one of x and y, or of x, y and z."""

    def values(*x: Array) -> Array:
        return at(np.array([each.ravel() for each in x])).reshape(x[0].shape)

    return (lambda x, y: values(x, y)) if dimension == 2 else lambda x, y, z: values(x, y, z)


def for_paraview(basis: skfem.Basis, given: Mapping[str, ArrayLike], t: float) -> Frame | VtkCells:
    """Return these fields as a frame where one can hold them exactly, and otherwise on cells of degree 2 at most."""
    fields = {name: checked_coefficients(basis, values, name) for name, values in given.items()}
    if basis.mesh.dim() == 1:
        lines = {name: field_of(basis, values, name) for name, values in fields.items()}
        return Frame(t, lines, np.zeros(basis.nelems))
    if (name := basis.mesh.refdom.__name__) not in _CELLS:
        raise ValueError(f"a series takes lines, triangles, quadrilaterals, tetrahedra and hexahedra, not {name}")
    kind = _CELLS[name]
    nodes = meshio_nodes(*MESHIO_KINDS[kind])
    at_nodes = skfem.Basis(basis.mesh, basis.elem, basis.mapping, quadrature=(nodes.T, np.ones(len(nodes))))
    points = np.asarray(at_nodes.global_coordinates()).reshape(basis.mesh.dim(), -1).T
    _, first, cells = np.unique((points / np.ptp(points)).round(11), axis=0, return_index=True, return_inverse=True)
    values = {name: np.asarray(at_nodes.interpolate(u)).ravel()[first] for name, u in fields.items()}
    # scikit-fem does not orient its cells, and VTK gives a left-handed one a negative volume.
    cells = cells.reshape(-1, len(nodes))
    is_left_handed = basis.mapping.detDF(nodes.mean(axis=0)[:, None])[:, 0] < 0
    cells[is_left_handed] = cells[is_left_handed][:, mirrored(nodes)]
    return VtkCells(points[first], kind, cells, values)
