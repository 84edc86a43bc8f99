"""Each cell's error in the maximum norm, estimated from the residuals of the equations.

There are three: inside the cell, in the jump of the flux across its facets, and in the equation on the boundary.
They are weighted as in Demlow and Kopteva, *Maximum-norm a posteriori error estimates for singularly perturbed
elliptic reaction-diffusion problems*.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.assembly.evaluation import Evaluation
from femctrl.backends.mesh.assembly.layout import links_of
from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem
from femctrl.backends.mesh.elements.roots import facet_numbers
from femctrl.backends.mesh.elements.shapes import Shape, inverted
from femctrl.backends.mesh.transport import component_transport
from femctrl.base.types import Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, apply, variable
from femctrl.model.domain import BOUNDARY, CELLS, OUTER, only
from femctrl.model.equations import WeakEquations
from femctrl.model.mesh.boundaries import boundaries_with, boundary_equation, normal_conductance, where_given
from femctrl.model.weak import FieldEquation
from femctrl.system.system import FieldTransport

#: The error over h J / (p a) for a jump J, and over h² R / (p² a) for a residual R. Fitted to exact solutions.
_OF_JUMP, _OF_RESIDUAL = 0.1, 0.05


class _Tables(NamedTuple):
    fit: Array  # from values at the quadrature points to the nearest polynomial's nodal values
    values: Array  # of the shape functions at those points
    gradients: Array
    on_facets: Array  # the nodes of each facet
    facet_fits: Array  # for each facet, from values at its quadrature points to those at its nodes


@cache
def _tables(shape: Shape, degree: int, count: int) -> _Tables:
    points, weights = shape.rule(count)
    polynomials = shape.polynomials(degree)
    fit = np.linalg.pinv(polynomials.values(points) * weights[:, None] ** 0.5) * weights**0.5
    is_on_facet = shape.lie_in_facets(polynomials.nodes)
    on_facets = np.nonzero(is_on_facet)[1].reshape(len(shape.facets), -1)
    origins, sides = shape.facet_maps
    at_facet_points = polynomials.values(origins[:, None] + shape.rule(count, True)[0] @ sides)
    facet_fits = np.linalg.pinv(np.take_along_axis(at_facet_points, on_facets[:, None], axis=2))
    return _Tables(fit.T, polynomials.values(points), polynomials.gradients(points), on_facets, facet_fits)


@lru_cache(maxsize=32)
def _boundary_trees(equations: WeakEquations, field: FieldEquation) -> list[Node]:
    """Return what a field misses of a given value, the slope of that, and what its gradient misses of a given flux."""
    missed_value = boundary_equation(field, "value")
    steepness = apply("abs", derivative(missed_value, variable(field.name)))
    tested = next(each for each in equations.fields if each.name == field.test)
    has_flux = (where_given(tested, "natural") + where_given(tested, "slope")) * (
        OUTER if equations.domain.interior else 1
    )
    conductance = normal_conductance(field.conductance)
    missed_flux = field.inflow - equations.scope.outward(field.fluxes)
    return [missed_value, steepness, only(has_flux, only(conductance, missed_flux / conductance))]  # it is 0 on an axis


class Indicator:
    """For the states of one system."""

    def __init__(self, system: MeshSystem) -> None:
        self.system = system
        self._space = system.space
        components = system.equations.components
        traits = system.equations.traits
        estimated = [field for field in traits if not (field.is_multiplier or field.is_velocity)]
        if any(field.is_wave for field in traits):  # whose roughness lasts, and shows in a bending moment
            estimated = [field for field in estimated if not field.is_derivative]
        self._estimated = [name for field in estimated for name in components[field.name]]
        self._twins: dict[str, tuple[Array, Array]] = {}
        self._tables = _tables(system.space.shape, system.space.degree, system.space.count)
        # Across a sliver, gradients are far less accurate than values, by its flatness for each derivative.
        self._fullness = system.space.tree.roots.fullness[system.space.tree.root]

    def of_step(self, t: float, y: Array, rate: Array, duration: float) -> tuple[Array, Array]:
        """Return each cell's error, and the integral of its residual. Both have a row for each field.

        A residual acts for ``duration`` at most, however slow the diffusion.
        """
        values = self.system.at_one(t, y, rate)
        space = self._space
        errors = []
        residuals = []
        lengths = space.tree.sizes / space.degree
        for field, moves in self._transports(t, y):
            diffusivity, speed, capacity, reaction = moves[:4]
            forgetting = 0.0 if field.is_elliptic else 1 / duration
            if not field.diffuses:
                removal = capacity * (forgetting + reaction + speed / lengths)
                errors.append(self._without_diffusion(values, field, removal))
                residuals.append(errors[-1] * removal * self.measures)
                continue
            passing = forgetting**2 if field.is_wave else speed / lengths + forgetting
            removal = capacity * (diffusivity / lengths**2 + passing)
            sizes, fluxes = self._residuals(values, field)
            inside = _OF_RESIDUAL * sizes / removal
            across = (
                _OF_JUMP * self._jumps(field, fluxes, self._supplied(values, field, np.ones(1))) / (lengths * removal)
            )
            errors.append(np.maximum(np.maximum(inside, across), self._on_boundary(values, field, np.ones(1))))
            residuals.append(errors[-1] * removal * self.measures)
        return self._by_field(errors), self._by_field(residuals)

    def of_adjoints(self, adjoints: Array) -> Array:
        """Return the error of each adjoint (rows), by adjoint, by the field whose residual it weights, and by cell."""
        fields = {field.name: field for field in self.system.equations.fields}
        found = np.zeros((len(adjoints), len(self.system.equations.components), self._space.elements))
        for adjoint, errors in zip(adjoints, found, strict=True):
            values = self.system.at_one(0.0, adjoint)
            tests = [fields[fields[name].test] for name in fields if name in self._estimated]
            errors[:] = self._by_field([self._roughness(values, test, np.ones(1)) for test in tests])
        return found

    def of_rate(self, state: MeshState, field: FieldEquation) -> Array:
        """Return each cell's error in the field that is this one's rate, as its roughness shows it."""
        values = self.system.at(*state.rows)
        return np.nan_to_num(self._roughness(values, replace(field, name=field.rate, boundaries={}), np.ones(1)))

    @cached_property
    def measures(self) -> Array:
        """The volume of each cell, with the weight of a body of revolution."""
        system = self.system
        weight = system.at_one(0.0, np.zeros(system.layout.size))(CELLS, [system.equations.weight])[0]
        return (weight * system.regions.cells.weights).reshape(self._space.elements, -1).sum(axis=1)

    def of_combination(self, t: float, states: Array, factors: Array) -> Array:
        """The same without the residual inside, for a linear combination of states, such as their difference."""
        values = self.system.at(np.full(len(states), t), states)
        space = self._space
        errors = []
        for field, moves in self._transports(t, states[0]):
            if not field.diffuses:
                errors.append(self._roughness(values, field, factors))
                continue
            jumps = self._jumps(field, self._fluxes(values, field, factors), self._supplied(values, field, factors))
            across = _OF_JUMP * jumps * space.tree.sizes / space.degree / (moves.diffusivity * moves.capacity)
            errors.append(np.maximum(across, self._on_boundary(values, field, factors)))
        return self._by_field(errors)

    def _transports(self, t: float, y: Array) -> list[tuple[FieldEquation, FieldTransport]]:
        """Return each component whose error is estimated.

        That of a flow's pressure, or of a solid's velocity, shows in the residual of the balance of momentum.
        """
        system = self.system
        equations = system.equations
        moves = component_transport(equations, system.at_one(t, y), system.regions)
        return [pair for pair in zip(equations.fields, moves, strict=True) if pair[0].name in self._estimated]

    def _by_field(self, errors: list[Array]) -> Array:
        """Return a row for each field, from one for each component whose error is estimated."""
        found = dict(zip(self._estimated, errors, strict=True))
        tree = self._space.tree
        for field in (each for each in self.system.equations.fields if each.name in found):
            found[field.name] = np.where(tree.in_subdomain(field.subdomain), found[field.name], 0)
        none = np.zeros(self._space.elements)
        return np.array(
            [
                np.max([found.get(name, none) for name in own], axis=0)
                for own in self.system.equations.components.values()
            ]
        )

    def _without_diffusion(self, values: Evaluation, field: FieldEquation, removal: Array) -> Array:
        """Such a field's error is that of its shape, and where it has no flux, what its residual adds up to."""
        if any(flux is not ZERO for flux in field.fluxes):
            return self._roughness(values, field, np.ones(1))
        residual = values(CELLS, [field.source])[0].reshape(self._space.elements, -1)
        return np.maximum(self._roughness(values, field, np.ones(1)), _OF_JUMP * abs(residual).max(axis=1) / removal)

    def _roughness(self, values: Evaluation, field: FieldEquation, factors: Array) -> Array:
        """A field's error as the jumps of its gradient show it."""
        gradient = [variable(f"{field.name}_{axis}") for axis in self.system.equations.domain.axes]
        slopes = self._fitted(values, gradient, factors)
        slopes[:, ~self._space.tree.in_subdomain(field.subdomain)] = np.nan
        jumps = self._jumps(field, slopes, None)
        return _OF_JUMP * jumps * self._space.tree.sizes / self._space.degree

    def _fluxes(self, values: Evaluation, field: FieldEquation, factors: Array) -> Array:
        return self._fitted(values, field.fluxes, factors)

    def _fitted(self, values: Evaluation, vector: Sequence[Node], factors: Array) -> Array:
        """A vector as a polynomial in each cell: by axis, cell and node."""
        parts = [self._polynomials([factors @ each for each in own]) for own in values.by_block(CELLS, vector)]
        return np.concatenate(parts, axis=1)

    def _polynomials(self, at_points: Sequence[Array]) -> Array:
        fit = self._tables.fit
        return np.array([each.reshape(-1, len(fit)) @ fit for each in at_points])

    def _residuals(self, values: Evaluation, field: FieldEquation) -> tuple[Array, Array]:
        """Return the size of each cell's residual, and the flux as a polynomial there."""
        equations = self.system.equations
        blocks = self.system.regions.cells.blocks
        trees = [field.source, *field.fluxes]
        sizes = []
        polynomials = []
        for block, (source, *at_points) in zip(blocks, values.by_block(CELLS, trees), strict=True):
            fluxes = self._polynomials(at_points)
            residual = source.reshape(block.shape) + self._divergence(fluxes, block.inverse)
            if equations.declared.radial:
                x = block.fixed["x"].reshape(block.shape)
                residual = (x * residual + equations.declared.radial * fluxes[0] @ self._tables.values.T) / x.max(
                    axis=1
                )[:, None]
            sizes.append(abs(residual).max(axis=1))
            polynomials.append(fluxes)
        return np.concatenate(sizes) * self._fullness**2, np.concatenate(polynomials, axis=1)

    def _divergence(self, fluxes: Array, inverse: Array) -> Array:
        slopes = self._tables.gradients.transpose(0, 2, 1)
        if inverse.shape[-1] == 1:
            return ((inverse * fluxes).sum(axis=1) @ slopes).sum(axis=0)
        return (inverse * (fluxes @ slopes[:, None])).sum(axis=(0, 1))

    @cached_property
    def _normals(self) -> Array:
        """The outward normals at each facet's nodes."""
        space = self._space
        on_facets = self._tables.on_facets
        points = space.polynomials.nodes[on_facets[:, :1] if space.is_affine else on_facets]
        along_facets = []
        for normal, own in zip(space.shape.normals, points, strict=True):
            along_facets.append(np.moveaxis(normal @ inverted(space.jacobians(own))[0], -1, 0))
        normals = np.stack(along_facets, axis=2)
        return normals / np.linalg.norm(normals, axis=0)

    def _paired(self, field: FieldEquation) -> tuple[Array, Array]:
        """For each facet's nodes, a number that such a node shares with its twin; and the weight of each number."""
        key = field.name if boundaries_with(field, "periodic") else ""
        if key not in self._twins:
            space = self._space
            dofs = space.connectivity[:, self._tables.on_facets]
            for link in links_of(field, space.tree.roots):
                images = space.tree.facets_in(link.images)[:2]
                dofs[images] = self.system.layout.twins_under(link, space, dofs[images])
            facets = facet_numbers(dofs[..., : space.shape.facets.shape[1]])  # by their corners, which come first
            twins = facets[..., None] * dofs.shape[2] + dofs.argsort(axis=2).argsort(axis=2)
            weights = np.bincount(twins.ravel()) - 1.0
            slivers = np.flatnonzero(self._fullness < 1)
            np.minimum.at(weights, twins[slivers], self._fullness[slivers, None, None])
            self._twins[key] = twins, weights
        return self._twins[key]

    def _supplied(self, values: Evaluation, field: FieldEquation, factors: Array) -> Array | None:
        """What flows in at the nodes of each of the layout's facets, if some of these lie inside the domain."""
        layout = self.system.layout
        if layout.is_outer.all():
            return None
        inflow = factors @ values(BOUNDARY, [field.inflow])[0]
        at_points = inflow.reshape(len(layout.is_outer), -1) * ~layout.is_outer[:, None]
        return np.einsum("fnq,fq->fn", self._tables.facet_fits[layout.facets.numbers], at_points)

    def _jumps(self, field: FieldEquation, fluxes: Array, supplied: Array | None) -> Array:
        twins, weights = self._paired(field)
        outflow = np.zeros(twins.shape)
        for flux, normal in zip(fluxes, self._normals, strict=True):
            outflow += flux[:, self._tables.on_facets] * normal
        if supplied is not None:
            outflow[self.system.layout.facets[:2]] -= supplied / 2
        jumps = abs(np.bincount(twins.ravel(), outflow.ravel()) * weights)
        return np.fmax.reduce(jumps[twins].reshape(len(twins), -1), axis=1)  # NaN marks the rim of a subdomain

    def _on_boundary(self, values: Evaluation, field: FieldEquation, factors: Array) -> Array:
        """By how much the field misses a given value between its nodes, or its gradient misses a given u_n."""
        space = self._space
        cells = self.system.regions.boundary.cells
        gaps, slopes, corrections = values(BOUNDARY, _boundary_trees(self.system.equations, field))
        of_value = abs(factors @ gaps) / np.where(slopes[0] > 0, slopes[0], np.inf)
        of_slope = 2 * _OF_JUMP * abs(factors @ corrections) * (space.tree.sizes * self._fullness)[cells] / space.degree
        errors = np.zeros(space.elements)
        np.maximum.at(errors, cells, np.maximum(of_value, of_slope))
        return errors


def indicator_of(system: MeshSystem) -> Indicator:
    """Return that of a system, whose tables are kept with its mesh."""
    return system.regions.remembered(("indicator", system.equations), lambda: Indicator(system))
