"""The one place that chooses a back end: from a plant, and from a mesh in any form in which users give it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from femctrl.backends.line.backend import LineBackend, restored_frames
from femctrl.backends.mesh.elements.roots import RootMesh, placed
from femctrl.backends.mesh.storage import restored_mesh_frames
from femctrl.base import checks
from femctrl.base.types import Array, is_same_box
from femctrl.expressions.features import features
from femctrl.expressions.function import probing
from femctrl.model.base import BasePlant
from femctrl.system.backend import Backend
from femctrl.system.field import Frame

_DEFAULT_ELEMENTS = 8
_MOST_CUTS = 16  # along one axis of a box
_THINNEST = 1e-4  # of the box, between two cuts


def chosen_backend(plant: BasePlant, mesh: object = None) -> tuple[BasePlant, Backend]:
    """Return the plant on a mesh, and its back end.

    The mesh is a count of elements, a file, a ``skfem.Mesh``, a line's nodes, or None for the plant's own domain.
    """
    mesh = loaded_mesh(mesh)
    if plant.is_line and not isinstance(mesh, RootMesh):
        plant, nodes = _on_line(plant, mesh)
        return plant, LineBackend(nodes)
    from femctrl.backends.mesh.backend import on_mesh  # slow to import

    return on_mesh(plant, _first_mesh(plant, mesh))


def restored_backend(arrays: Mapping[str, Array], names: Sequence[str]) -> tuple[Backend, tuple[Frame, ...]]:
    """Return the back end of a stored run, and its frames with these fields."""
    if "cell_shape" not in arrays:
        return LineBackend(arrays["roots"]), restored_frames(arrays, names)
    from femctrl.backends.mesh.backend import MeshBackend  # slow to import

    roots, frames = restored_mesh_frames(arrays, names)
    degree = int(arrays["shape"][0, 1]) if "element_names" in arrays else None
    return MeshBackend(roots, degree), frames


def loaded_mesh(mesh: object) -> Any:
    """Return a mesh with its file read, or a scikit-fem mesh in two or three dimensions checked."""
    if isinstance(mesh, str | os.PathLike):
        from femctrl.backends.files.reading import read_mesh  # slow to import

        return read_mesh(mesh)
    return RootMesh.of(mesh) if hasattr(mesh, "p") and mesh.p.shape[0] > 1 else mesh


def mesh_nodes(mesh: Any) -> Array | None:
    """Return a line's nodes in order; None for a mere count of elements, or for a mesh with boundaries."""
    if mesh is None or isinstance(mesh, RootMesh) or (np.isscalar(mesh) and not isinstance(mesh, str)):
        return None
    if hasattr(mesh, "p"):
        nodes = np.sort(mesh.p[0, np.unique(mesh.t)])
    else:
        try:
            nodes = np.sort(np.asarray(mesh, dtype=float))
        except (TypeError, ValueError):
            raise ValueError("mesh must be an element count, a file, a skfem.Mesh or an array of nodes") from None
    if nodes.ndim != 1 or not np.isfinite(nodes).all():
        raise ValueError("the mesh's nodes must be one row of finite numbers")
    checks.whole("the number of elements", len(nodes) - 1, 1, checks.MAX_ELEMENTS)
    if not (gaps := np.diff(nodes)).min() > 1e-14 * abs(nodes).max():
        raise ValueError(f"the mesh has an element of zero length at x = {nodes[gaps.argmin()]:g}")
    return nodes


def _on_line(plant: BasePlant, mesh: object) -> tuple[BasePlant, Array]:
    """Return a plant with ends on the mesh's interval, and the mesh's nodes."""
    nodes = mesh_nodes(mesh)
    if nodes is None:
        count = checks.whole("elements", _DEFAULT_ELEMENTS if mesh is None else mesh, 1, checks.MAX_ELEMENTS)
        return plant, np.linspace(*plant.interval, count + 1)
    interval = float(nodes[0]), float(nodes[-1])
    if plant.domain is None:
        return (plant if interval == plant.interval else replace(plant, domain=interval)), nodes
    if not is_same_box(interval, plant.domain):
        raise ValueError(f"the mesh spans {list(interval)}, but the plant's domain is {list(plant.domain)}")
    return plant, np.concatenate([plant.domain[:1], nodes[1:-1], plant.domain[1:]])


def _first_mesh(plant: BasePlant, mesh: object) -> RootMesh:
    """Return that of a plant with boundaries. Without one, or for a count of divisions, it is one of its domain."""
    mesh = plant.mesh if mesh is None else mesh
    if isinstance(mesh, RootMesh):
        return mesh
    if hasattr(mesh, "p"):
        return RootMesh.of(mesh)
    if (nodes := mesh_nodes(mesh)) is not None:
        return RootMesh.of_line(nodes)
    if plant.domain is None:
        if plant.elements:
            raise ValueError("a FormPlant needs a mesh: give mesh= a skfem.Mesh or a file")
        raise ValueError(
            "plant.boundaries need a mesh: give mesh.file or mesh=, or a plant.domain such as [[0, 1], [0, 1]]"
        )
    divisions = None if mesh is None else checks.whole("elements", mesh, 1, checks.MAX_ELEMENTS)
    plain = RootMesh.of_box(plant.box, divisions)
    cuts = _typed_cuts(placed(plant, plain))
    return RootMesh.of_box(plant.box, divisions, cuts) if any(map(len, cuts)) else plain


def _typed_cuts(plant: BasePlant) -> list[Array]:
    """Return, for each axis, where a plant's expressions have a jump or a kink, unless they have very many."""
    trees = list(plant.equations.written.everything.values())
    cuts = []
    for axis, (low, high) in zip(plant.axes, plant.box, strict=True):
        with probing():
            places = features(trees, axis, (low, high)).breaks[:, 1]
        gaps = np.diff([low, *places, high]) / (high - low)
        places = places[(gaps[:-1] > _THINNEST) & (high - places > _THINNEST * (high - low))]
        cuts.append(places if len(places) <= _MOST_CUTS else places[:0])
    return cuts
