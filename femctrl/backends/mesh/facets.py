"""A plant that was declared with ends, as one with boundaries on a user's own mesh.

Its convection C acts along a direction b, and its input on some facets, where u = v g for a shape g.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from femctrl.backends.mesh.elements.roots import RootMesh
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.sections import Entries, Section
from femctrl.expressions.callables import signature
from femctrl.expressions.function import Function
from femctrl.expressions.tree import Node, call, variable, walk
from femctrl.model.domain.fields import OTHERS
from femctrl.model.domain.scope import AXES
from femctrl.model.plant import Plant

_ACTUATOR = "actuator"


def with_actuator(plant: Plant, mesh: skfem.Mesh, facets: Array, direction: tuple[float, ...], shape: object) -> Plant:
    """Return the plant with u = v · ``shape`` on these facets. The other facets' equations are the user's affair."""
    roots = RootMesh.of(mesh)
    marks = np.isin(mesh.t2f.T, facets)
    roots = replace(roots, boundaries={_ACTUATOR: marks}, subdomains={})
    axes = AXES[: mesh.dim()]
    trees = {field.name: field for field in plant.equations.fields}

    def on_mesh(name: str, table: Section) -> Entries:
        """Return the keys of a field that change."""
        if trees[name].convection.names - trees[name].convection.free:
            raise ValueError("on this mesh a convection cannot read at or integral; give the plant boundaries")
        convection = [component * trees[name].convection for component in direction]
        free = {OTHERS: f"{name}_n = 0"} if trees[name].diffuses else None
        return {**table, "convection": convection, "left": None, "right": None, "boundaries": free}

    own = on_mesh("u", {})
    held = variable("u") - variable(plant.inputs[0]) * _shape_tree(shape, axes, plant)
    own["boundaries"] = {_ACTUATOR: held, OTHERS: "u_n = 0"}
    fields = {name: on_mesh(name, table) for name, table in plant.fields.items()}
    outputs = {name: text for name, text in plant.outputs.items() if not _reads_a_point(plant, name)}
    return replace(plant, **own, fields=fields, outputs=outputs, domain=None, placement=roots.domain(direction))


def _reads_a_point(plant: Plant, output: str) -> bool:
    """Return whether an output is taken at a place on the line, which this mesh does not have."""
    tree = plant.equations.outputs.get(output)
    return tree is None or any(each.op == "sample" or "@" in str(each.data)[1:] for each in walk([tree]))


def _shape_tree(given: Any, axes: tuple[str, ...], plant: Plant) -> Node:
    """A callable of one argument gets the array of points, as is usual in scikit-fem, unless it is named y or z."""
    if callable(given) and len(signature(given)) == 1 and signature(given)[0] not in ("y", "z"):
        return call(_OfPoints(given), *map(variable, axes))
    return Function(1.0 if given is None else given, axes, "shape", plant.parameters).tree


@dataclass(frozen=True)
class _OfPoints:
    function: Callable[[Array], ArrayLike]

    def __call__(self, *coordinates: Array) -> Array:
        points = np.array(np.broadcast_arrays(*coordinates))
        return np.asarray(self.function(points), dtype=float) + 0 * points[0]


def actuator_facets(mesh: skfem.Mesh, actuator: str | ArrayLike | None) -> Array:
    """Return the facets that a boundary's name or an array stands for."""
    named = dict(mesh.boundaries or {})
    existing = (
        f"the mesh has {', '.join(map(str, named))}" if named else "the mesh names none; see Mesh.with_boundaries"
    )
    if actuator is None:
        raise ValueError(f"on anything but a line mesh, actuator must be a boundary's name or its facets; {existing}")
    if isinstance(actuator, str) and actuator not in named:
        raise ValueError(f"there is no boundary {checks.shown(actuator)}: {existing}{checks.hint(actuator, named)}")
    facets = np.asarray(named[actuator] if isinstance(actuator, str) else actuator)
    if not facets.size or facets.dtype.kind not in "iu" or not np.isin(facets, mesh.boundary_facets()).all():
        raise ValueError("actuator must hold the indices of at least one facet, and all must lie on the boundary")
    return np.unique(facets)


def require_finite_energy(mesh: skfem.Mesh, at_vertices: Array, actuator: Array) -> None:
    """Refuse a state that is not zero at the actuator's edge, and is held at zero just beside it."""
    rest = np.setdiff1d(mesh.boundary_facets(), actuator)
    size = abs(at_vertices)
    on_actuator = np.isin(np.arange(len(at_vertices)), mesh.facets[:, actuator])
    corners = mesh.facets[:, rest]
    peak = size[on_actuator].max()
    is_edge = on_actuator[corners]
    values = size[corners]
    drops = (
        ((values > 1e-3 * peak) & is_edge).any(axis=0) & ((values == 0) | is_edge).all(axis=0) & ~is_edge.all(axis=0)
    )
    cells = mesh.t[:, mesh.f2t[0, rest[drops]]]
    if peak and (size[cells][~on_actuator[cells]] > 0).any():
        place = mesh.p[:, corners[:, drops][is_edge[:, drops]][0]].round(6).tolist()
        raise ValueError(
            f"near {place} the actuator meets facets that hold u = 0, and u is not zero there, so Phi is infinite; "
            "give a shape that vanishes at the actuator's edge"
        )
