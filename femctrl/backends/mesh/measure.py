"""A state on a user's own scikit-fem basis, as one of the plant's system on the same cells.

Lagrange elements of a high enough degree hold the functions of any continuous element exactly.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import skfem
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from femctrl.backends.line.elements.system import on_line
from femctrl.backends.mesh.assembly.layout import linked_for
from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem
from femctrl.backends.mesh.elements.points import in_cells, shapes_in
from femctrl.backends.mesh.elements.roots import RootMesh
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.backends.mesh.field import MeshField
from femctrl.base import checks
from femctrl.base.types import Array, Entries, Section
from femctrl.expressions.function import Function, signature
from femctrl.expressions.tree import Node, call, variable, walk
from femctrl.model.base import BasePlant
from femctrl.model.domain import AXES, OTHERS
from femctrl.model.plant import Plant
from femctrl.system.field import checked_coefficients
from femctrl.system.system import State

_ACTUATOR = "actuator"


class UserSpace:
    """The system of a plant that is placed on a basis's mesh, and the map from that basis's coefficients."""

    def __init__(self, plant: BasePlant, basis: skfem.Basis) -> None:
        roots = cast(RootMesh, plant.equations.domain.mesh)
        along_an_axis = math.ceil(basis.elem.maxdeg / (1 if roots.shape.is_simplex else roots.dimension))
        degree = getattr(basis.elem, "p", along_an_axis)
        space = MeshSpace(linked_for(plant.equations, CellTree.of(roots)), degree, count=2 * degree + 1)
        self.system = MeshSystem(plant.equations, space)
        self._basis = basis
        cells = np.arange(space.elements).repeat(space.connectivity.shape[1])
        local = in_cells(basis.mesh, cells, space.points[space.connectivity.ravel()].T)[0]
        pointers = np.arange(len(cells) + 1) * basis.Nbfun
        self._at_nodes = sparse.csr_array(
            (shapes_in(basis, cells, local).ravel(), basis.element_dofs.T[cells].ravel(), pointers)
        )

    def field(self, coefficients: ArrayLike, name: str) -> MeshField:
        """Return the function that has these coefficients."""
        space = self.system.space
        by_cell = self._at_nodes @ checked_coefficients(self._basis, coefficients, name)
        values = np.empty(space.dofs)
        values[space.connectivity.ravel()] = by_cell
        if abs(values[space.connectivity.ravel()] - by_cell).max() > 1e-6 * abs(values).max():
            raise ValueError(
                f"basis needs a continuous element, and the functions of {type(self._basis.elem).__name__} jump "
                "between the cells of this mesh, where Phi is infinite"
            )
        return MeshField(space, values)

    def state(self, t: float, values: Section, given_rates: Section) -> tuple[State, Array | None]:
        """Return the state with these fields and scalars, and its rates if any are given or needed."""
        system = self.system
        equations = system.equations
        fields = {name: self.field(values[name], name) for name in equations.names.fields}
        state = State(system, t, system.vector(fields, values))
        if equations.actuator.sets_value and equations.names.inputs[0] not in values:
            state = state.with_values({equations.names.inputs[0]: state.value(equations.actuator.value)})
        if not (given_rates or equations.rated):
            return state, None
        rates = system.vector({name: self.field(each, "rate") for name, each in given_rates.items()}, {})
        for name in fields.keys() - given_rates.keys():
            rates[system.layout.slices[name]] = system.rates(t, state.y)[system.layout.slices[name]]
        for field in equations.rated:
            state.y[system.layout.slices[field.rate]] = rates[system.layout.slices[field.name]]
        return _with_weak_fluxes(state, rates, given_rates), rates


def _with_weak_fluxes(state: MeshState, rates: Array, names: Collection[str]) -> MeshState:
    """Correct these fields' fluxes so that the weak form holds, wherever a value is given or an input acts."""
    system, t, y = state
    layout = system.layout
    pencil = system.pencil(t, y, ())
    is_driven = abs(pencil.columns[: pencil.scalars][system.inputs]).sum(axis=0) > 0
    columns = np.concatenate([layout.multipliers, layout.free_slopes[is_driven[layout.free_slopes]]])
    rows = np.concatenate([np.empty(0, int), *(np.arange(layout.size)[layout.slices[name]] for name in names)])
    rows = rows[abs(pencil.jacobian[rows][:, columns]).sum(axis=1) > 0]
    if not rows.size:
        return state
    tested = pencil.jacobian[rows][:, columns]
    residual = system.residual(np.array([t]), y[None], rates[None])[0, rows]
    corrected = y.copy()
    corrected[columns] = -tested.T @ splu((tested @ tested.T).tocsc()).solve(residual)
    return State(system, t, corrected)


def with_actuator(plant: Plant, mesh: skfem.Mesh, facets: Array, direction: tuple[float, ...], shape: object) -> Plant:
    """Return the plant with u = v · ``shape`` on these facets. The other facets' equations are the user's affair."""
    roots = RootMesh.of(mesh)
    marks = np.isin(mesh.t2f.T, facets)
    roots = replace(roots, boundaries={_ACTUATOR: marks}, subdomains={})
    axes = AXES[: mesh.dim()]
    trees = {field.name: field for field in on_line(plant.equations).templates}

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
