"""Each cell's error in the maximum norm, estimated from the residuals of the equations.

There are three: inside the cell, in the jump of the flux across its facets, and in the equation on the boundary.
They are weighted as in Demlow and Kopteva, *Maximum-norm a posteriori error estimates for singularly perturbed
elliptic reaction-diffusion problems*.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.elements.evaluation import Evaluation
from femctrl.backends.mesh.elements.roots import facet_numbers
from femctrl.backends.mesh.elements.shapes import Shape
from femctrl.backends.mesh.elements.system import MeshSystem
from femctrl.base.arrays import Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import Node, apply, total, variable
from femctrl.model.domain.scope import BOUNDARY, CELLS
from femctrl.model.typed.field import FieldEquation

#: The error over h J / (p a) for a jump J, and over h² R / (p² a) for a residual R. Fitted to exact solutions.
_OF_JUMP, _OF_RESIDUAL = 0.1, 0.05


class _Tables(NamedTuple):
    fit: Array  # from values at the quadrature points to the nearest polynomial's nodal values
    gradients: Array  # of the shape functions at those points
    on_facets: Array  # the nodes of each facet


@cache
def _tables(shape: Shape, degree: int, count: int) -> _Tables:
    points, weights = shape.rule(count)
    polynomials = shape.polynomials(degree)
    fit = np.linalg.pinv(polynomials.values(points) * weights[:, None] ** 0.5) * weights**0.5
    is_on_facet = abs(shape.heights(polynomials.nodes)).T < 1e-12
    return _Tables(fit.T, polynomials.gradients(points), np.nonzero(is_on_facet)[1].reshape(len(shape.facets), -1))


class Indicator:
    """For the states of one system."""

    def __init__(self, system: MeshSystem) -> None:
        self.system = system
        self._space = system.space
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
            across = _OF_JUMP * self._jumps(fluxes) / (lengths * removal)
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
            jumps = self._jumps(self._fluxes(values, field, factors))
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
        jumps = self._jumps(self._fitted(values, gradient, factors))
        return _OF_JUMP * jumps * self._space.tree.sizes / self._space.degree

    def _fluxes(self, values: Evaluation, field: FieldEquation, factors: Array) -> Array:
        return self._fitted(values, self.system.equations.fluxes(field), factors)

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
        return abs(residual).max(axis=1) * self._fullness**2

    @cached_property
    def _facets(self) -> tuple[Array, Array, Array]:
        """The outward normals at each facet's nodes, a number that such a node shares with its twin, and its weight."""
        space = self._space
        on_facets = self._tables.on_facets
        points = space.polynomials.nodes[on_facets[:, :1] if space.is_affine else on_facets]
        inverse = np.linalg.inv(space.jacobians(points.reshape(-1, points.shape[-1])))
        normals = np.einsum("fi,cfnij->jcfn", space.shape.normals, inverse.reshape(-1, *points.shape, points.shape[-1]))
        facets = facet_numbers(space.tree.cells.corners[:, space.shape.facets])
        dofs = space.connectivity[:, on_facets]
        twins = facets[..., None] * dofs.shape[2] + dofs.argsort(axis=2).argsort(axis=2)
        weights = np.bincount(twins.ravel()) - 1.0
        np.minimum.at(weights, twins, self._fullness[:, None, None])
        return normals / np.linalg.norm(normals, axis=0), twins, weights

    def _jumps(self, fluxes: Array) -> Array:
        normals, twins, weights = self._facets
        outflow = (fluxes[:, :, self._tables.on_facets] * normals).sum(axis=0)
        return abs(np.bincount(twins.ravel(), outflow.ravel()) * weights)[twins].max(axis=(1, 2))

    def _on_boundary(self, values: Evaluation, field: FieldEquation, factors: Array) -> Array:
        """By how much the field misses a given value between its nodes, or its gradient misses a given u_n."""
        space = self._space
        cells = self.system.regions.boundary.cells
        gap = self.system.equations.boundary_equation(field, True)
        steepness = apply("abs", total([derivative(gap, variable(field.name))]))
        gaps, slopes, corrections = values(BOUNDARY, [gap, steepness, self.system.equations.missed_slope(field)])
        of_value = abs(factors @ gaps) / np.where(slopes[0] > 0, slopes[0], np.inf)
        of_slope = 2 * _OF_JUMP * abs(factors @ corrections) * (space.tree.sizes * self._fullness)[cells] / space.degree
        errors = np.zeros(space.elements)
        np.maximum.at(errors, cells, np.maximum(of_value, of_slope))
        return errors
