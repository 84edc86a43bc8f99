"""Each of meshio's kinds of cell, as polynomials on a reference cell."""

from functools import cache
from typing import NamedTuple

import meshio
import numpy as np

from femctrl.backends.mesh.elements.ordering import LAGRANGE_KINDS, MESHIO_KINDS, meshio_nodes, vtk_nodes
from femctrl.backends.mesh.elements.polynomials import Polynomials
from femctrl.backends.mesh.elements.shapes import HEXAHEDRON, QUADRILATERAL, Shape
from femctrl.base import checks
from femctrl.base.arrays import Array

_SERENDIPITY = {"quad8": (QUADRILATERAL, 8), "hexahedron20": (HEXAHEDRON, 20)}


class CellKind(NamedTuple):
    """``nodes`` has the reference coordinates of a cell's nodes, in the order of the file."""

    shape: Shape
    degree: int
    nodes: Array

    def weights(self, points: Array) -> Array:
        """Return what each node's value counts at these points of the reference cell."""
        if len(self.nodes) == self.shape.node_count(self.degree):
            return Polynomials(self.nodes, self.degree, self.shape.is_simplex).values(points)
        # A serendipity cell has the monomials in which one coordinate at most is squared.
        exponents = np.indices((3,) * self.shape.dimension).reshape(self.shape.dimension, -1).T
        exponents = exponents[(exponents == 2).sum(axis=1) <= 1]
        at_nodes = (self.nodes[:, None] ** exponents).prod(axis=2)
        return (points[..., None, :] ** exponents).prod(axis=-1) @ np.linalg.inv(at_nodes)


def cell_kind(block: meshio.CellBlock) -> CellKind:
    return _kind(block.type, block.data.shape[-1] if hasattr(block.data, "shape") else 0)


@cache
def _kind(name: str, count: int) -> CellKind:
    if name in MESHIO_KINDS:
        return CellKind(*MESHIO_KINDS[name], meshio_nodes(*MESHIO_KINDS[name]))
    if name in _SERENDIPITY:
        shape, count = _SERENDIPITY[name]
        return CellKind(shape, 2, meshio_nodes(shape, 2)[:count])
    for shape in (shape for shape, own in LAGRANGE_KINDS.items() if own == name):
        for degree in (each for each in range(1, checks.MAX_DEGREE + 1) if shape.node_count(each) == count):
            return CellKind(shape, degree, vtk_nodes(shape, degree))
    if name.startswith(("wedge", "pyramid")):
        remedy = "mesh it with tetrahedra alone or hexahedra alone, as Gmsh's Extrude does without Recombine"
    else:
        remedy = "save it with triangles, quadrilaterals, tetrahedra or hexahedra of order 1 or 2"
    raise ValueError(f"it has {name} cells, which femctrl does not take; {remedy}")
