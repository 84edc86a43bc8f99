"""The frames of a run on a mesh, as the arrays of its folder, and as cells for ParaView."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from femctrl.base.arrays import Array
from femctrl.io.cells import KINDS, meshio_nodes, mirrored, nearest
from femctrl.loop.record import Frame, Record
from femctrl.mesh.roots import RootMesh
from femctrl.mesh.shapes import HEXAHEDRON, Shape, shape_named
from femctrl.mesh.space import MeshField, MeshSpace
from femctrl.mesh.tree import CellTree

_LAGRANGE = ("VTK_LAGRANGE_CURVE", "VTK_LAGRANGE_TRIANGLE", "VTK_LAGRANGE_TETRAHEDRON")


def stored(record: Record, names: Sequence[str]) -> dict[str, Any]:
    """The first mesh, and each frame's refinement of it and its values."""
    frames, roots = record.frames, record.roots
    spaces = [frame.field.space for frame in frames]
    values = [
        [frame.fields[name].u if name in frame.fields else np.nan * frame.field.u for frame in frames] for name in names
    ]
    return {f"root_{name}": array for name, array in roots.arrays().items()} | {
        "t": np.array([frame.t for frame in frames]),
        "cell_shape": np.array(roots.shape.name),
        "divisions": np.array(roots.divisions or 0),
        "boundary_names": np.array(list(roots.boundaries), str),
        "subdomain_names": np.array(list(roots.subdomains), str),
        "shape": np.array([(space.elements, space.degree, space.dofs) for space in spaces]),
        "cells": np.concatenate([space.tree.keys for space in spaces]),
        "values": np.array([np.concatenate(each) for each in values]),
        "indicator": np.concatenate([frame.indicator for frame in frames]),
        "keys": record.keys,
    }


def restored(arrays: Mapping[str, Array], names: Sequence[str]) -> tuple[RootMesh, tuple[Frame, ...]]:
    boundaries = dict(zip(arrays["boundary_names"].tolist(), arrays["root_boundaries"], strict=True))
    subdomains = dict(zip(arrays["subdomain_names"].tolist(), arrays["root_subdomains"], strict=True))
    shape, divisions = shape_named(str(arrays["cell_shape"])), int(arrays["divisions"]) or None
    roots = RootMesh(shape, arrays["root_corners"], arrays["root_nodes"], boundaries, subdomains, divisions)
    elements, degrees, dofs = arrays["shape"].T
    keys, indicators = (np.split(arrays[name], elements.cumsum()[:-1]) for name in ("cells", "indicator"))
    frames, space = list[Frame](), None
    for k, values in enumerate(np.split(arrays["values"], dofs.cumsum()[:-1], axis=1)):
        if space is None or space.degree != degrees[k] or not np.array_equal(keys[k], keys[k - 1]):
            space = MeshSpace(CellTree.of(roots, keys[k]), int(degrees[k]))
        if space.dofs != values.shape[1] or not np.array_equal(space.tree.keys, keys[k]):
            raise ValueError("its values do not fit its cells")
        fields = {name: MeshField(space, u) for name, u in zip(names, values, strict=True) if not np.isnan(u).all()}
        frames.append(Frame(float(arrays["t"][k]), fields, indicators[k], None))
    return roots, tuple(frames)


def vtk_cells(space: MeshSpace, fields: Mapping[str, MeshField]) -> tuple[Array, str, Array, dict[str, Array]]:
    """The points, the cells' kind and their points, and the fields' values there. The cells hold the fields exactly."""
    shape, roots = space.shape, space.tree.roots
    if space.degree < roots.order:
        space = MeshSpace(space.tree, roots.order)
        fields = {name: field.on(space) for name, field in fields.items()}
    kind, nodes = _vtk_nodes(shape, space.degree)
    cells = space.connectivity[:, _matching(nodes, space.polynomials.nodes, shape)]
    points, values = np.empty(space.points.shape), {name: np.empty(space.dofs) for name in fields}
    points[cells] = space.positions(nodes)
    for name, field in fields.items():
        values[name][cells] = field.on_cells(nodes)
    if shape.dimension > 1:  # VTK gives a left-handed cell a negative volume
        is_left_handed = np.linalg.det(space.jacobians(nodes.mean(axis=0)[None])[:, 0]) < 0
        cells[is_left_handed] = cells[is_left_handed][:, mirrored(nodes)]
    return points, kind, cells, values


def _matching(points: Array, nodes: Array, shape: Shape) -> Array:
    """For each point, its node. On a line they are matched in order, since its own nodes are not equally spaced."""
    if shape.dimension == 1:
        return nodes[:, 0].argsort()[points[:, 0].argsort().argsort()]
    return nearest(points, nodes)


@cache
def _vtk_nodes(shape: Shape, degree: int) -> tuple[str, Array]:
    """VTK's kind of cell, and the reference coordinates of its nodes in their order."""
    if shape is HEXAHEDRON and degree == 2:
        # ParaView cannot integrate over a hexahedron27. In meshio's files, its Lagrange twin has two edges exchanged.
        return "VTK_LAGRANGE_HEXAHEDRON", meshio_nodes(shape, 2)[[*range(18), 19, 18, *range(20, 27)]]
    if shape.dimension > 1 and degree <= 2:
        return next(name for name, kind in KINDS.items() if kind == (shape, degree)), meshio_nodes(shape, degree)
    corners = np.vstack([np.zeros(shape.dimension), np.eye(shape.dimension)])
    edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)][: len(shape.pairs)]
    on_edges = [corners[i] + (corners[j] - corners[i]) * k / degree for i, j in edges for k in range(1, degree)]
    if shape.dimension == 3:  # of degree 3, with one node in each face
        inner = [corners[list(face)].mean(axis=0) for face in ((0, 1, 3), (1, 2, 3), (0, 2, 3), (0, 1, 2))]
    else:  # a triangle of degree 3 or 4 has one of degree 0 or 1 inside
        inner = list((1 + corners[: 3 if degree == 4 else 1] * (degree - 3)) / degree) if shape.dimension == 2 else []
    return _LAGRANGE[shape.dimension - 1], np.array([*corners, *on_edges, *inner])
