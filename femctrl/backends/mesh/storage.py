"""The frames of a run on a mesh, as the arrays of its folder."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from femctrl.backends.mesh.elements.lagrange import Polynomials
from femctrl.backends.mesh.elements.roots import RootMesh, cells_at_facets
from femctrl.backends.mesh.elements.shapes import TETRAHEDRON, shape_named
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.backends.mesh.field import MeshField
from femctrl.base.types import Array
from femctrl.model.forms.declared import FieldElement
from femctrl.system.field import Field, Frame


def stored_mesh_frames(roots: RootMesh, frames: Sequence[Frame], names: Sequence[str]) -> dict[str, Array]:
    """Return the first mesh, and each frame's refinement of it and its values."""
    known = {name: cast(MeshField, field) for frame in frames for name, field in frame.fields.items()}
    elements = [known[name].element for name in names]
    spaces = [lagrange_space(frame) for frame in frames]
    arrays = {f"root_{name}": array for name, array in roots.arrays().items()} | {
        "cell_shape": np.array(roots.shape.name),
        "divisions": np.array(roots.divisions or 0),
        "boundary_names": np.array(list(roots.boundaries), str),
        "subdomain_names": np.array(list(roots.subdomains), str),
        "shape": np.array([(space.elements, space.degree, space.dofs) for space in spaces]),
        "cells": np.concatenate([space.tree.keys for space in spaces]),
    }
    rows = [
        np.concatenate(
            [_values(frame, name, _count(space, element)) for frame, space in zip(frames, spaces, strict=True)]
        )
        for name, element in zip(names, elements, strict=True)
    ]
    if not any(elements):
        return arrays | {"values": np.array(rows)}
    arrays["field_subdomains"] = np.array([known[name].subdomain or "" for name in names])
    arrays["element_names"] = np.array([element.name if element else "" for element in elements])
    arrays["element_numbers"] = np.array([element[1:] if element else (0, 0, 0) for element in elements], int)
    return arrays | {f"values_{k}": row for k, row in enumerate(rows)}


def lagrange_space(frame: Frame) -> MeshSpace:
    """Return the continuous space of a frame's cells whose degree is that of its highest field."""
    space = max((cast(MeshSpace, field.space) for field in frame.fields.values()), key=lambda each: each.degree)
    return MeshSpace(space.tree, space.degree) if space.other else space


def _count(space: MeshSpace, element: FieldElement | None) -> int:
    """Return that of a field's nodal values."""
    return space.of(element).dofs * max(element.components if element else 1, 1)


def _values(frame: Frame, name: str, count: int) -> Array:
    return frame.fields[name].u if name in frame.fields else np.full(count, np.nan)


def _stored_fields(arrays: Mapping[str, Array]) -> tuple[list[FieldElement | None], list[Array]]:
    """Return each field's element, and its values in all frames."""
    if "values" in arrays:
        return [None] * len(arrays["values"]), list(arrays["values"])
    rows = zip(arrays["element_names"].tolist(), arrays["element_numbers"].tolist(), strict=True)
    elements = [
        FieldElement(name, degree, bool(is_broken), count) if name else None
        for name, (degree, is_broken, count) in rows
    ]
    return elements, [arrays[f"values_{k}"] for k in range(len(elements))]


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
    field_elements, remaining = _stored_fields(arrays)
    homes = arrays.get("field_subdomains", np.full(len(names), "")).tolist()
    for k, degree in enumerate(degrees):
        if space is None or space.degree != degree or not np.array_equal(keys[k], keys[k - 1]):
            space = MeshSpace(CellTree.of(roots, keys[k]), int(degree))
        counts = [_count(space, element) for element in field_elements]
        is_short = any(len(row) < count for row, count in zip(remaining, counts, strict=True))
        if is_short or space.dofs != dofs[k] or not np.array_equal(space.tree.keys, keys[k]):
            raise ValueError("its values do not fit its cells")
        own = zip(names, field_elements, homes, remaining, counts, strict=True)
        fields = {
            name: MeshField(space.of(element), row[:count], element, home or None)
            for name, element, home, row, count in own
        }
        remaining = [row[count:] for row, count in zip(remaining, counts, strict=True)]
        stored = {name: field for name, field in fields.items() if not np.isnan(field.u).all()}
        frames.append(Frame(float(arrays["t"][k]), stored, indicators[k], None))
    if any(map(len, remaining)):
        raise ValueError("its values do not fit its cells")
    return roots, tuple(frames)


def with_nodes_moved(frame: Frame) -> Frame:
    """Return a frame whose cubic tetrahedra had their values at equally spaced nodes."""

    def moved(field: Field) -> Field:
        space = field.space
        if not isinstance(space, MeshSpace) or (space.shape, space.degree, space.other) != (TETRAHEDRON, 3, None):
            return field
        equally_spaced = Polynomials(space.shape.lattice_of(3), 3, True)
        u = np.empty(space.dofs)
        u[space.connectivity] = field.u[space.connectivity] @ equally_spaced.values(space.polynomials.nodes).T
        return MeshField(space, u)

    return frame._replace(fields={name: moved(field) for name, field in frame.fields.items()})
