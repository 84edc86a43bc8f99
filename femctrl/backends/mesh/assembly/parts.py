"""The facets on which each of a field's boundary equations holds."""

import numpy as np

from femctrl.backends.mesh.elements.periodic import Link, links_between
from femctrl.backends.mesh.elements.roots import RootMesh, shown_point
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.base.arrays import Array
from femctrl.model.domain.equations import DomainEquations
from femctrl.model.domain.fields import AXIS, OTHERS, boundaries_with, condition
from femctrl.model.typed.field import FieldEquation


def boundary_parts(field: FieldEquation, roots: RootMesh) -> dict[str, Array]:
    """For each of a field's equations, the facets of each root on which it holds."""
    on_axis = np.zeros_like(roots.is_outer)
    if AXIS in field.boundaries:
        on_axis |= abs(roots.nodes[:, roots.shape.facets, 0]).max(axis=2) <= 1e-9 * roots.length
    parts: dict[str, Array] = {}
    taken = on_axis.copy()
    for name in field.boundaries:
        if name in (AXIS, OTHERS):
            parts[name] = on_axis if name == AXIS else roots.is_outer & ~taken
        else:
            parts[name] = roots.boundaries[name] & ~on_axis
            if not parts[name].any() and condition(field, name) in ("value", "periodic"):
                raise ValueError(f"{field.key}.boundaries.{name} lies on the axis, which takes no condition")
            rivals = [each for each in parts if each != name and condition(field, each) != "natural"]
            for other in (each for each in rivals if (parts[each] & parts[name]).any()):
                raise ValueError(
                    f"{field.key}.boundaries: {other} and {name} share facets, which take one equation each"
                )
        taken |= parts[name]
    if (free := roots.is_outer & ~taken).any():
        cell, facet = np.argwhere(free)[0]
        first_names = dict.fromkeys(roots.domain().boundaries.values())
        names = [name for name in first_names if (roots.boundaries[name] & free).any()]
        place = shown_point(roots.nodes[cell, roots.shape.facets[facet]].mean(axis=0))
        raise ValueError(
            f"{field.key}.boundaries: the facet at {place} has no equation; add one for {' or '.join([*names, OTHERS])}"
        )
    return parts


def links_of(field: FieldEquation, roots: RootMesh) -> list[Link]:
    """Return those between a field's periodic boundaries."""
    if not (names := boundaries_with(field, "periodic")):
        return []
    parts = boundary_parts(field, roots)
    return links_between(roots, {name: parts[name] for name in names}, field.key)


def linked_for(equations: DomainEquations, tree: CellTree) -> CellTree:
    """Return a mesh that refines all periodic boundaries of these equations alike."""
    return tree.linked(link for field in equations.fields for link in links_of(field, tree.roots))
