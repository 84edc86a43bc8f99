"""Each cell's error in the maximum norm, estimated from the residuals of the equations.

There are three: inside the cell, in the jump of the flux across its facets, and in the equation on the boundary.
They are weighted as in Demlow and Kopteva, *Maximum-norm a posteriori error estimates for singularly perturbed
elliptic reaction-diffusion problems*.
"""

from functools import cache, cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.elements.evaluation import Evaluation
from femctrl.backends.mesh.elements.parts import links_of
from femctrl.backends.mesh.elements.roots import facet_numbers
from femctrl.backends.mesh.elements.shapes import Shape
from femctrl.backends.mesh.elements.system import MeshSystem
from femctrl.base.arrays import Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, apply, total, variable
from femctrl.model.domain.fields import boundaries_with, boundary_equation
from femctrl.model.domain.scope import BOUNDARY, CELLS
from femctrl.model.typed.field import FieldEquation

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
    is_on_facet = abs(shape.heights(polynomials.nodes)).T < 1e-12
    on_facets = np.nonzero(is_on_facet)[1].reshape(len(shape.facets), -1)
    origins, sides = shape.facet_maps
    at_facet_points = polynomials.values(origins[:, None] + shape.rule(count, True)[0] @ sides)
    facet_fits = np.linalg.pinv(np.take_along_axis(at_facet_points, on_facets[:, None], axis=2))
    return _Tables(fit.T, polynomials.values(points), polynomials.gradients(points), on_facets, facet_fits)


class Indicator:
    """For the states of one system."""

    def __init__(self, system: MeshSystem) -> None:
        self.system = system
        self._space = system.space
        self._twins: dict[str, tuple[Array, Array]] = {}
        self._tables = _tables(system.space.shape, system.space.degree, system.space.count)
        # Across a sliver, gradients are far less accurate than values, by its flatness for each derivative.
        self._fullness = system.space.tree.roots.fullness[system.space.tree.root]

    def of_step(self, t: float, y: Array, rate: Array, duration: float) -> Array:
        """A row for each field. A residual acts for ``duration`` at most, however slow the diffusion."""
        values = self.system.at(np.array([t]), y[None], rate[None])
        space = self._space
        errors = []
        lengths = space.tree.sizes / space.degree
        for field, moves in zip(self.system.equations.fields, self.system.transport(t, y), strict=True):
            diffusivity, speed, capacity, reaction = moves[:4]
            forgetting = 0.0 if field.is_elliptic else 1 / duration
            if not field.diffuses:
                errors.append(self._without_diffusion(values, field, capacity * (forgetting + reaction)))
                continue
            removal = capacity * (diffusivity / lengths**2 + speed / lengths + forgetting)
            fluxes = self._fluxes(values, field, np.ones(1))
            inside = _OF_RESIDUAL * self._residuals(values, field, fluxes) / removal
            across = (
                _OF_JUMP * self._jumps(field, fluxes, self._supplied(values, field, np.ones(1))) / (lengths * removal)
            )
            errors.append(np.maximum(np.maximum(inside, across), self._on_boundary(values, field, np.ones(1))))
        return np.array(errors)

    def of_combination(self, t: float, states: Array, factors: Array) -> Array:
        """The same without the residual inside, for a linear combination of states, such as their difference."""
        values = self.system.at(np.full(len(states), t), states)
        space = self._space
        errors = []
        for field, moves in zip(self.system.equations.fields, self.system.transport(t, states[0]), strict=True):
            if not field.diffuses:
                errors.append(self._roughness(values, field, factors))
                continue
            jumps = self._jumps(field, self._fluxes(values, field, factors), self._supplied(values, field, factors))
            across = _OF_JUMP * jumps * space.tree.sizes / space.degree / (moves.diffusivity * moves.capacity)
            errors.append(np.maximum(across, self._on_boundary(values, field, factors)))
        return np.array(errors)

    def _without_diffusion(self, values: Evaluation, field: FieldEquation, removal: Array) -> Array:
        """Such a field has no flux. Its error is that of its shape, and what its residual adds up to."""
        residual = values(CELLS, [self.system.equations.source(field)])[0].reshape(self._space.elements, -1)
        return np.maximum(self._roughness(values, field, np.ones(1)), _OF_JUMP * abs(residual).max(axis=1) / removal)

    def _roughness(self, values: Evaluation, field: FieldEquation, factors: Array) -> Array:
        """A field's error as the jumps of its gradient show it."""
        gradient = [variable(f"{field.name}_{axis}") for axis in self.system.equations.domain.axes]
        jumps = self._jumps(field, self._fitted(values, gradient, factors), None)
        return _OF_JUMP * jumps * self._space.tree.sizes / self._space.degree

    def _fluxes(self, values: Evaluation, field: FieldEquation, factors: Array) -> Array:
        return self._fitted(values, self.system.equations.fluxes(field), factors)

    def flux_vector(self, t: float, y: Array, field: FieldEquation) -> list[Array]:
        """Return the nodal values of −(a ∇u + C) along each axis, as the mean of each node's cells."""
        numbers = self._space.connectivity.ravel()
        values = self.system.at(np.array([t]), y[None])
        own = [
            flux - sheet
            for flux, sheet in zip_longest(self.system.equations.fluxes(field), field.sheets, fillvalue=ZERO)
        ]
        return [
            -np.bincount(numbers, each.ravel()) / np.bincount(numbers) for each in self._fitted(values, own, np.ones(1))
        ]

    def _fitted(self, values: Evaluation, vector: list[Node], factors: Array) -> Array:
        """A vector as a polynomial in each cell: by axis, cell and node."""
        at_points = np.array([factors @ each for each in values(CELLS, vector)])
        return at_points.reshape(len(at_points), self._space.elements, -1) @ self._tables.fit

    def _residuals(self, values: Evaluation, field: FieldEquation, fluxes: Array) -> Array:
        residual = values(CELLS, [self.system.equations.source(field)])[0].reshape(self._space.elements, -1)
        inverse = self.system.regions.cells.inverse
        for axis, flux in enumerate(fluxes):
            for i, gradient in enumerate(self._tables.gradients):
                residual = residual + (flux @ gradient.T) * inverse[..., i, axis]
        if radial := self.system.equations.radial:
            x = self.system.regions.cells.fixed["x"].reshape(residual.shape)
            residual = (x * residual + radial * fluxes[0] @ self._tables.values.T) / x.max(axis=1, keepdims=True)
        return abs(residual).max(axis=1) * self._fullness**2

    @cached_property
    def _normals(self) -> Array:
        """The outward normals at each facet's nodes."""
        space = self._space
        on_facets = self._tables.on_facets
        points = space.polynomials.nodes[on_facets[:, :1] if space.is_affine else on_facets]
        inverse = np.linalg.inv(space.jacobians(points.reshape(-1, points.shape[-1])))
        normals = np.einsum("fi,cfnij->jcfn", space.shape.normals, inverse.reshape(-1, *points.shape, points.shape[-1]))
        return normals / np.linalg.norm(normals, axis=0)

    def _paired(self, field: FieldEquation) -> tuple[Array, Array]:
        """For each facet's nodes, a number that such a node shares with its twin; and the weight of each number."""
        key = field.name if boundaries_with(field, "periodic") else ""
        if key not in self._twins:
            space = self._space
            dofs = space.connectivity[:, self._tables.on_facets]
            for link in links_of(field, space.tree.roots):
                images = space.tree.facets_in(link.images)[:2]
                dofs[images] = self.system.layout.twins_under(link, dofs[images])
            facets = facet_numbers(dofs[..., : space.shape.facets.shape[1]])  # by their corners, which come first
            twins = facets[..., None] * dofs.shape[2] + dofs.argsort(axis=2).argsort(axis=2)
            weights = np.bincount(twins.ravel()) - 1.0
            np.minimum.at(weights, twins, self._fullness[:, None, None])
            self._twins[key] = twins, weights
        return self._twins[key]

    def _supplied(self, values: Evaluation, field: FieldEquation, factors: Array) -> Array | None:
        """What flows in at the nodes of each of the layout's facets, if some of these lie inside the domain."""
        layout = self.system.layout
        if layout.is_outer.all():
            return None
        inflow = factors @ values(BOUNDARY, [self.system.equations.inflow(field)])[0]
        at_points = inflow.reshape(len(layout.is_outer), -1) * ~layout.is_outer[:, None]
        return np.einsum("fnq,fq->fn", self._tables.facet_fits[layout.facets.numbers], at_points)

    def _jumps(self, field: FieldEquation, fluxes: Array, supplied: Array | None) -> Array:
        twins, weights = self._paired(field)
        outflow = (fluxes[:, :, self._tables.on_facets] * self._normals).sum(axis=0)
        if supplied is not None:
            outflow[self.system.layout.facets[:2]] -= supplied / 2
        return abs(np.bincount(twins.ravel(), outflow.ravel()) * weights)[twins].max(axis=(1, 2))

    def _on_boundary(self, values: Evaluation, field: FieldEquation, factors: Array) -> Array:
        """By how much the field misses a given value between its nodes, or its gradient misses a given u_n."""
        space = self._space
        cells = self.system.regions.boundary.cells
        gap = boundary_equation(field, "value")
        steepness = apply("abs", total([derivative(gap, variable(field.name))]))
        gaps, slopes, corrections = values(BOUNDARY, [gap, steepness, self.system.equations.missed_slope(field)])
        of_value = abs(factors @ gaps) / np.where(slopes[0] > 0, slopes[0], np.inf)
        of_slope = 2 * _OF_JUMP * abs(factors @ corrections) * (space.tree.sizes * self._fullness)[cells] / space.degree
        errors = np.zeros(space.elements)
        np.maximum.at(errors, cells, np.maximum(of_value, of_slope))
        return errors
