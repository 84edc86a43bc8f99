"""Initial data on a mesh: fitted to the tolerance, and checked."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femctrl.base.arrays import Array
from femctrl.expressions.function import Function, require_finite, where
from femctrl.expressions.operations import STEPS
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import Node, variable, walk
from femctrl.fem.state import State
from femctrl.mesh.roots import shown_point
from femctrl.mesh.space import MeshField, MeshSpace, lattice
from femctrl.mesh.system import MeshSystem, mass_solve
from femctrl.model.domain import CELLS, POINT
from femctrl.model.domain_equations import DomainEquations
from femctrl.unstructured.refiner import Refiner


class Fit(NamedTuple):
    """``errors`` are each cell's, relative to the fields' sizes. ``mean_error`` is their mean over the domain."""

    state: State
    errors: Array
    mean_error: float


def fitted(
    system: MeshSystem, data: Mapping[str, Function], floors: Mapping[str, float], accuracy: float, refiner: Refiner
) -> Fit:
    """The data's L² projection, on a mesh refined until that has this accuracy. ``floors`` are the least sizes."""
    while True:
        fit = _projection(system, data, floors)
        if (finer := refiner.finer(system.space, fit.errors / accuracy)) is None:
            return fit
        system = MeshSystem(system.equations, finer)


def _projection(system: MeshSystem, data: Mapping[str, Function], floors: Mapping[str, float]) -> Fit:
    cells, space, fields = system.regions.cells, system.space, {}
    points, rim = space.shape.rule(space.count)[0], _just_inside(space, space.polynomials.nodes)
    inside, at_rim = np.zeros(len(cells.weights)), np.zeros((space.elements, len(rim)))
    for name, function in data.items():
        values = function.checked(*(cells.fixed[axis] for axis in system.equations.domain.axes))
        fields[name] = field = MeshField(space, system.projected(values))
        size = max(abs(values).max(), floors.get(name, 0.0), 1e-300)
        inside = np.maximum(inside, abs(field.on_cells(points).ravel() - values) / size)
        # A jump may lie between a facet and the nearest quadrature point.
        outer = function.checked(*space.positions(rim).reshape(-1, space.shape.dimension).T).reshape(at_rim.shape)
        at_rim = np.maximum(at_rim, abs(field.on_cells(rim) - outer) / max(size, abs(outer).max()))
    errors = np.maximum(inside.reshape(space.elements, -1).max(axis=1), at_rim.max(axis=1))
    return Fit(State(system, 0.0, system.vector(fields, {})), errors, float(np.average(inside, weights=cells.weights)))


def _just_inside(space: MeshSpace, points: Array) -> Array:
    """Points of the reference cell, moved off its facets by far more than rounding."""
    return points + 1e-6 * (space.shape.corners.mean(axis=0) - points)


def jumps_inside_cells(tree: Node, space: MeshSpace, axes: Sequence[str]) -> bool:
    """Whether it has a jump in space that does not provably follow the facets of this mesh."""
    points = np.moveaxis(space.positions(_just_inside(space, lattice(space.shape, 4))), -1, 0)
    for step in (each for each in walk([tree]) if each.op in STEPS and not each.free.isdisjoint(axes)):
        if not step.names <= {*axes}:
            return True
        values = values_of([step], dict(zip(axes, points, strict=True)))[step]
        if np.ptp(values, axis=1).any() or not np.ptp(values):  # or it is too narrow to show at these points
            return True
    return False


def projected(state: State, system: MeshSystem) -> State:
    """The L² projection on another mesh, through one that is as fine as both, so that it keeps every moment."""
    tree, others = system.space.tree, state.system.space.tree
    own, theirs = tree.overlaps(others)
    depths = np.maximum(tree.cells.depth[own], others.cells.depth[theirs])
    keys = np.column_stack([np.union1d(tree.cells.start, others.cells.start), depths])
    both = MeshSystem(system.equations, MeshSpace(type(tree).of(tree.roots, keys), system.space.degree))
    lifted, exact = both.space.interpolation_from(system.space), state.interpolated(both)
    loads = sparse.csr_array(lifted.T) @ both.field_mass
    fields = {
        name: MeshField(system.space, mass_solve(system.field_mass, loads @ field.u))
        for name, field in exact.fields().items()
    }
    return State(system, state.t, system.vector(fields, state.scalars()))


def require_points_inside(system: MeshSystem) -> None:
    """Every point at which an expression reads a field must lie in the mesh."""
    for key, tree in system.equations.keyed_trees.items():
        for name in (each.data for each in walk([tree]) if str(each.data).startswith(POINT)):
            try:
                system.regions[name]
            except ValueError as error:
                raise ValueError(f"{key.strip()}: {error}") from None


def require_sound(state: State) -> None:
    """Every coefficient must be finite, and each diffusion and capacity positive."""
    equations: DomainEquations = state.system.equations
    for key, tree in equations.coefficients().items():
        is_law = key in equations.keyed_laws and not equations.is_prescribed  # which the run judges
        if tree.value is None and not is_law and ".boundaries." not in key:
            require_finite(key.strip(), tree, _values(state, tree), _variables(state, tree))
    for key, tree in equations.positive.items():
        if (values := _values(state, tree)).min() <= 0:
            place = where(tree, values == values.min(), _variables(state, tree))
            raise ValueError(f"{key} must be positive, but at the start it is {values.min():.6g}{place}")
    _require_finite_boundaries(state)


def _require_finite_boundaries(state: State) -> None:
    system = state.system
    for field in system.equations.fields:
        for name, tree in field.boundaries.items():
            region = system.regions.boundary
            is_broken = ~np.isfinite(_values(state, tree)) & (region.fixed[f"@part:{field.name}:{name}"] > 0)
            if is_broken.any():
                point = np.array([region.fixed[axis][is_broken.argmax()] for axis in system.equations.domain.axes])
                raise ValueError(f"{field.key}.boundaries.{name} is not finite at {shown_point(point)}")


def _values(state: State, tree: Node) -> Array:
    return state.system.evaluate([tree], np.array([state.t]), state.y[None])[0][0]


def _variables(state: State, tree: Node) -> dict[str, Array]:
    names = [name for name in sorted(tree.free) if "@" not in name]
    values = state.system.at(np.array([state.t]), state.y[None])(CELLS, [variable(name) for name in names])
    return {name: each[0] for name, each in zip(names, values, strict=True)}
