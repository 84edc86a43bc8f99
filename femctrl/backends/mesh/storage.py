"""The frames of a run on a mesh, as the arrays of its folder."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from femctrl.backends.mesh.elements.roots import RootMesh, cells_at_facets
from femctrl.backends.mesh.elements.shapes import shape_named
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.backends.mesh.field import MeshField
from femctrl.base.arrays import Array
from femctrl.system.field import Frame, joined_values


def stored_mesh_frames(roots: RootMesh, frames: Sequence[Frame], names: Sequence[str]) -> dict[str, Array]:
    """Return the first mesh, and each frame's refinement of it and its values."""
    spaces = [cast(MeshSpace, frame.field.space) for frame in frames]
    return {f"root_{name}": array for name, array in roots.arrays().items()} | {
        "cell_shape": np.array(roots.shape.name),
        "divisions": np.array(roots.divisions or 0),
        "boundary_names": np.array(list(roots.boundaries), str),
        "subdomain_names": np.array(list(roots.subdomains), str),
        "shape": np.array([(space.elements, space.degree, space.dofs) for space in spaces]),
        "cells": np.concatenate([space.tree.keys for space in spaces]),
        "values": np.array([joined_values(frames, name) for name in names]),
    }


def restored_mesh_frames(arrays: Mapping[str, Array], names: Sequence[str]) -> tuple[RootMesh, tuple[Frame, ...]]:
    """Return the first mesh and the frames that ``stored_mesh_frames`` has made these arrays of."""
    boundaries = dict(zip(arrays["boundary_names"].tolist(), arrays["root_boundaries"], strict=True))
    subdomains = dict(zip(arrays["subdomain_names"].tolist(), arrays["root_subdomains"], strict=True))
    shape = shape_named(str(arrays["cell_shape"]))
    divisions = int(arrays["divisions"]) or None
    is_outer = cells_at_facets(shape, arrays["root_corners"]) == 1
    roots = RootMesh(shape, arrays["root_corners"], arrays["root_nodes"], boundaries, subdomains, is_outer, divisions)
    elements, degrees, dofs = arrays["shape"].T
    keys, indicators = (np.split(arrays[name], elements.cumsum()[:-1]) for name in ("cells", "indicator"))
    frames = list[Frame]()
    space = None
    for k, values in enumerate(np.split(arrays["values"], dofs.cumsum()[:-1], axis=1)):
        if space is None or space.degree != degrees[k] or not np.array_equal(keys[k], keys[k - 1]):
            space = MeshSpace(CellTree.of(roots, keys[k]), int(degrees[k]))
        if space.dofs != values.shape[1] or not np.array_equal(space.tree.keys, keys[k]):
            raise ValueError("its values do not fit its cells")
        fields = {name: MeshField(space, u) for name, u in zip(names, values, strict=True) if not np.isnan(u).all()}
        frames.append(Frame(float(arrays["t"][k]), fields, indicators[k], None))
    return roots, tuple(frames)
