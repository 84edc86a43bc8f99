"""Initial data on a mesh: fitted to the tolerance, and checked."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem
from femctrl.backends.mesh.elements.points import is_in_any
from femctrl.backends.mesh.elements.space import MeshSpace, lattice
from femctrl.backends.mesh.refiner import Refiner
from femctrl.base.types import TINY, Array
from femctrl.expressions.function import Function
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import STEPS, Node, walk
from femctrl.model.domain import POINT, point_named
from femctrl.model.scope import readings
from femctrl.system.field import variation
from femctrl.system.system import State

_FILLED = 0.3  # of its peak, the mean square of a field that fills the domain
_FLAT = 1e-2  # of its scale, within which a field counts as constant


class Fit(NamedTuple):
    """``errors`` are each cell's, relative to the fields' sizes. ``mean_error`` is their mean over the domain.

    ``shares`` are each cell's part of the square of the relative error in the mean square.
    """

    state: MeshState
    errors: Array
    mean_error: float
    shares: Array

    @property
    def in_mean_square(self) -> float:
        return float(self.shares.sum() ** 0.5)


def fitted_data(
    system: MeshSystem, data: Mapping[str, Function], floors: Mapping[str, float], accuracy: float, refiner: Refiner
) -> Fit:
    """The data's L² projection, on a mesh refined until that has this accuracy in the mean square.

    ``floors`` are the least sizes."""
    while True:
        fit = _projection(system, data, floors)
        ratios = (len(fit.shares) * fit.shares) ** 0.5 / accuracy
        if (finer := refiner.finer_for_sum(system.space, ratios, fit.in_mean_square / accuracy)) is None:
            return fit
        system = system.on(finer)


def _projection(system: MeshSystem, data: Mapping[str, Function], floors: Mapping[str, float]) -> Fit:
    space = system.space
    cells = system.regions.cells
    # A jump may lie between a facet and the nearest quadrature point.
    rim = _just_inside(space, space.polynomials.nodes)
    fields = {}
    errors = np.zeros(space.elements)
    mean_error = 0.0
    shares = np.zeros(space.elements)
    volumes = cells.weights.reshape(space.elements, -1).sum(axis=1)
    for name, function, values, size in _at_quadrature_points(system, data, floors):
        fields[name] = field = system.projected(name, (each.ravel() for each in values))
        total_error = 0.0
        own_errors = np.zeros(space.elements)
        for block, own in zip(cells.blocks, values, strict=True):
            inside = abs(field.space.on_cells(field.u, cells.rule.points, block.part) - own) / size
            outer = _in_cells(function, space, rim, block.part)
            at_rim = abs(field.space.on_cells(field.u, rim, block.part) - outer) / max(size, variation(outer))
            own_errors[block.part] = np.hstack([inside, at_rim]).max(axis=1)
            total_error += block.integral(inside).item()
        mean_error = max(mean_error, total_error / volumes.sum())
        errors = np.maximum(errors, own_errors)
        fill = fill_of(np.concatenate(values)[None], volumes / volumes.sum(), size)
        shares = np.maximum(shares, volumes / volumes.sum() * (own_errors / fill) ** 2)
    return Fit(State(system, 0.0, system.vector(fields, {})), errors, mean_error, shares)


def fill_of(values: Array, measures: Array, scale: float) -> float:
    """Return 1 if a field fills the domain, and less in proportion if it is compact. It is by component and cell."""
    deviations = values - (values.mean(axis=2) @ measures)[:, None, None]
    in_mean = ((deviations**2).sum(axis=0).mean(axis=1) @ measures) ** 0.5
    extent = abs(deviations).max()
    return float(min(in_mean / extent / _FILLED, 1)) if extent > _FLAT * scale else 1.0


def _at_quadrature_points(
    system: MeshSystem, data: Mapping[str, Function], floors: Mapping[str, float]
) -> Iterator[tuple[str, Function, list[Array], float]]:
    """Yield each component's name, its data, their values in each block of cells, and the size of its whole field."""
    cells = system.regions.cells
    for field, components in system.equations.components.items():
        if field in system.equations.names.multipliers or components[0] not in data:  # it follows from the others
            continue
        values = {
            name: [_in_cells(data[name], system.space, cells.rule.points, block.part) for block in cells.blocks]
            for name in components
        }
        every = np.concatenate([each.ravel() for own in values.values() for each in own])
        size = max(variation(every), floors.get(field, 0.0), TINY)
        yield from ((name, data[name], own, size) for name, own in values.items())


def _in_cells(function: Function, space: MeshSpace, points: Array, cells: slice) -> Array:
    """Return a function at these points of the reference cell, with a row for each of the cells."""
    return function.checked(*space.positions(points, cells).reshape(-1, space.dimension).T).reshape(-1, len(points))


def _just_inside(space: MeshSpace, points: Array) -> Array:
    """Points of the reference cell, moved off its facets by far more than rounding."""
    return points + 1e-6 * (space.shape.corners.mean(axis=0) - points)


def has_cut_cells(tree: Node, system: MeshSystem) -> bool:
    """Whether it has a jump that lies inside cells, or that moves with a field."""
    equations = system.equations
    jumps_with_field = any(each.op in STEPS and each.free & {*equations.names.fields} for each in walk([tree]))
    return jumps_with_field or jumps_inside_cells(tree, system.space, equations.domain.axes)


def jumps_inside_cells(tree: Node, space: MeshSpace, axes: Sequence[str]) -> bool:
    """Whether it has a jump in space that does not provably follow the facets of this mesh."""
    for step in (each for each in walk([tree]) if each.op in STEPS and not each.free.isdisjoint(axes)):
        if not step.names <= {*axes}:
            return True
        points = np.moveaxis(space.positions(_just_inside(space, lattice(space.shape, 4))), -1, 0)
        values = values_of([step], dict(zip(axes, points, strict=True)))[step]
        if np.ptp(values, axis=1).any() or not np.ptp(values):  # or it is too narrow to show at these points
            return True
    return False


def projected_state(state: MeshState, system: MeshSystem) -> MeshState:
    """The L² projection on another mesh, through one that is as fine as both, so that it keeps every moment."""
    tree = system.space.tree
    others = state.system.space.tree
    own, theirs = tree.overlaps(others)
    depths = np.maximum(tree.cells.depth[own], others.cells.depth[theirs])
    keys = np.column_stack([np.union1d(tree.cells.start, others.cells.start), depths])
    degree = max(system.space.degree, state.system.space.degree)
    if len(own) == len(tree) and degree == system.space.degree:  # the new space holds the old one
        return state.interpolated(system)
    both = system.on(MeshSpace(type(tree).of(tree.roots, keys), degree))
    lifting = cache(MeshSpace.interpolation_from)
    exact = state.interpolated(both)
    fields = {}
    for name in (field.name for field in system.equations.fields):
        loads = both.field_mass(name) @ exact.y[both.layout.slices[name]]
        fields[name] = system.represented(name, loads @ lifting(both.layout.spaces[name], system.layout.spaces[name]))
    return State(system, state.t, system.vector(fields, state.scalars()))


def require_points_inside(system: MeshSystem) -> None:
    """Every point at which an expression reads a field must lie in the mesh, and in that field's subdomain."""
    equations = system.equations
    tree = system.space.tree
    for key, written in equations.written.everything.items():
        for each in walk([written]):
            if each.op != "integral" or not (region := each.args[1].data).startswith(POINT):
                continue
            try:
                system.regions[region]
            except ValueError as error:
                raise ValueError(f"{key.name}: {error}") from None
            for field in equations.fields:
                if field.subdomain and not each.args[0].names.isdisjoint(readings(field.name, field.axes)):
                    cells = np.flatnonzero(tree.in_subdomain(field.subdomain))
                    if not is_in_any(tree.bare_mesh, cells, point_named(region)):
                        raise ValueError(f"{key.name} reads {field.name} outside {field.subdomain}, where it lives")
