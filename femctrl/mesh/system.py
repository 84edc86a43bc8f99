"""The discrete system M y′ = F(t, y) of a plant on any mesh. Its integrands are those of ``model.weakform``."""

import operator
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from femctrl.base.arrays import Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.callables import probing
from femctrl.expressions.tree import ONE, ZERO, Node, apply, leaves, total, variable
from femctrl.fem.rates import constrained_rates, crossing_time
from femctrl.mesh.evaluation import Evaluation, Regions
from femctrl.mesh.layout import MeshLayout
from femctrl.mesh.measure import MeshMeasurement
from femctrl.mesh.solver import SparseMatrices, SparseSolver
from femctrl.mesh.space import MeshField, MeshSpace
from femctrl.model.domain import BOUNDARY, CELLS, over
from femctrl.model.domain_equations import DomainEquations
from femctrl.model.field import FieldEquation


class _Derivatives(NamedTuple):
    """The Jacobian's entries as trees, by region. ``border`` lists the scalars, and then the integrals.

    A key is ("mass" or "sparse", test, trial), ("column", unknown, test), ("row", unknown, trial), or in the region
    None ("corner", row, column).
    """

    entries: dict[str | None, dict[tuple[Any, ...], Node]]
    border: list[Node]


@lru_cache(maxsize=32)
def _derivatives(equations: DomainEquations) -> _Derivatives:
    scalars, fields = equations.scalars, equations.scope.unknowns
    border, entries = list(map(variable, scalars.names)), dict[str | None, dict[tuple[Any, ...], Node]]()
    read = {name + suffix for name in fields for suffix in ("", "_x", "_y", "_z", "_n")}

    def index(leaf: Node) -> int | None:
        if leaf.op == "integral" and leaf not in border:
            border.append(leaf)
        return border.index(leaf) if leaf in border else None

    def add(region: str | None, key: tuple[Any, ...], tree: Node) -> None:
        if tree is not ZERO:
            entries.setdefault(region, {})[key] = tree

    for region, test, tree in equations.dynamics().terms:
        for leaf in leaves([tree]):
            if (k := index(leaf)) is not None:
                add(region, ("column", k, test), derivative(tree, leaf))
            elif leaf.data in read:
                add(region, ("sparse", test, leaf.data), derivative(tree, leaf))
            elif leaf.data.endswith("'"):
                add(region, ("mass", test, leaf.data[:-1]), -derivative(tree, leaf))
    held = (-variable(name) for name in scalars.names[len(scalars.solved) :])
    for row, tree in enumerate((*scalars.rates, *scalars.gaps, *held)):
        for leaf in leaves([tree]):
            if (k := index(leaf)) is not None:
                add(None, ("corner", row, k), derivative(tree, leaf))
    for row, unknown in enumerate(border):  # which grows meanwhile
        if unknown.op == "integral":
            integrand, region = unknown.args[0], unknown.args[1].data
            add(None, ("corner", row, row), ZERO - 1)
            for leaf in leaves([integrand]):
                if (k := index(leaf)) is not None:
                    add(None, ("corner", row, k), over(region, derivative(integrand, leaf)))
                elif leaf.data in read:
                    add(region, ("row", row, leaf.data), derivative(integrand, leaf))
    return _Derivatives(entries, border)


class MeshSystem:
    """It offers what the line's ``System`` does to a state, a measurement, a law and the integrator."""

    measurement = MeshMeasurement

    def __init__(self, equations: DomainEquations, space: MeshSpace) -> None:
        self.equations, self.space, self.dynamics = equations, space, equations.dynamics()
        self.layout = layout = MeshLayout(equations, space)
        self.regions = Regions(space, layout)
        self.inputs, self.is_closed = slice(-len(equations.inputs), None), equations.scalars.is_closed
        #: The entries of y that change smoothly together
        self.blocks = [*(layout.slices[name] for name in self.dynamics.fields), layout.corrections]
        self._blocks: dict[tuple[str, str], tuple[Any, Any]] = {}
        self._terms: dict[str, dict[str, Node]] = {}
        for region, test, tree in self.dynamics.terms:
            self._terms.setdefault(region, {})[test] = tree

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_blocks": {}}

    def at(self, times: Array, states: Array, rates: Array | None = None) -> Evaluation:
        return Evaluation(self.regions, times, states, rates)

    def residual(self, times: Array, states: Array, rates: Array) -> Array:
        """F − M y′, with a row for each state."""
        values, residual, first = self.at(times, states, rates), np.zeros(states.shape), self.layout.first_scalar
        for region, trees in self._terms.items():
            loads = dict(zip(trees, values(region, list(trees.values())), strict=True))
            residual += self.regions[region].tested(loads, len(states))
        for k, column in enumerate(values(None, self.equations.scalars.residuals())):
            residual[:, first + k] = column[:, 0]
        return residual

    def matrices(self, t: float, y: Array, rate: Array) -> SparseMatrices:
        """M and ∂(F − M y′)/∂y. A held input has the equation that it does not change."""
        (entries, border), layout, first = _derivatives(self.equations), self.layout, self.layout.first_scalar
        evaluate, corner = self.at(np.array([t]), y[None], rate[None]), np.zeros((len(border), len(border)))
        blocks: dict[str, list[Any]] = {"mass": [], "sparse": []}
        lines = {kind: np.zeros((len(border), first)) for kind in ("column", "row")}
        for region, trees in entries.items():
            # What does not exist, as the slope of √u at 0, is left out.
            values = [np.nan_to_num(each[0], posinf=0, neginf=0) for each in evaluate(region, list(trees.values()))]
            pairs: dict[str, dict[tuple[str, str], Array]] = {"mass": {}, "sparse": {}}
            for (kind, a, b), value in zip(trees, values, strict=True):
                if region is None:
                    corner[a, b] = value[0]
                elif kind in lines:
                    lines[kind][a] += self.regions[region].tested({b: value}, 1)[0, :first]
                else:
                    pairs[kind][a, b] = value
            for kind in (kind for kind in blocks if region and pairs[kind]):
                blocks[kind].append(self._block(region or CELLS, kind, pairs[kind]))
        order = np.arange(first)
        order[layout.held], order[layout.multipliers] = layout.multipliers, layout.held
        mass, jacobian = (
            reduce(operator.add, each) if each else sparse.csr_array((first, first)) for each in blocks.values()
        )
        counts = len(layout.places), len(self.equations.scalars.rates)
        return SparseMatrices(mass, jacobian, lines["column"], lines["row"], corner, *counts, order)

    def _block(self, region: str, kind: str, coefficients: dict[tuple[str, str], Array]) -> Any:
        """A region's part of M or of the Jacobian. It is assembled again only if its coefficients have changed."""
        before, block = self._blocks.get((region, kind), (None, None))
        if before is None or not all(map(np.array_equal, before.values(), coefficients.values())):
            first = self.layout.first_scalar
            block = self.regions[region].matrix(coefficients)[:first, :first].tocsr()
            self._blocks[region, kind] = coefficients, block
        return block

    def factorise(self, t: float, state: Array, rate: Array, shifts: Array) -> SparseSolver:
        return SparseSolver(self.matrices(t, state, rate), shifts)

    def scalars(self, trees: Sequence[Node], times: Array, states: Array, rates: Array | None = None) -> Array:
        """A row for each state, with the value of each tree."""
        return np.concatenate(self.at(times, states, rates)(None, trees), axis=1)

    def region_of(self, tree: Node) -> str:
        """Where a coefficient or a boundary's equation acts."""
        is_equation = any(tree is each for field in self.equations.fields for each in field.boundaries.values())
        return BOUNDARY if is_equation or not tree.free.isdisjoint(self.equations.scope.of_boundary) else CELLS

    def evaluate(self, trees: Sequence[Node], times: Array, states: Array) -> list[Array]:
        """Each tree at the quadrature points where it acts."""
        values = self.at(times, states)
        return [values(self.region_of(tree), [tree])[0] for tree in trees]

    def field(self, y: Array, name: str = "u") -> MeshField:
        return MeshField(self.space, y[self.layout.slices[name]])

    def place(self, index: int) -> tuple[float, ...]:
        """The position of a field's nodal value."""
        return tuple(self.space.points[index].tolist())

    def abscissae(self) -> Array:
        """A number between 0 and 1 for each of a field's nodal values, which changes smoothly across the domain."""
        heights = self.space.points @ np.array([1, 0.61, 0.37])[: self.space.shape.dimension]
        return (heights - heights.min()) / np.ptp(heights)

    def vector(self, fields: Mapping[str, Any], scalars: Mapping[str, float]) -> Array:
        """y from the fields on this mesh, with no corrections."""
        y = np.zeros(self.layout.size)
        for name in fields.keys() & self.dynamics.fields:
            y[self.layout.slices[name]] = fields[name].u
        for name in scalars.keys() & self.layout.places.keys():
            y[self.layout.places[name]] = scalars[name]
        return y

    def carried_from(self, old: "MeshSystem", states: Array) -> Array:
        """Vectors (rows) of a system on another refinement, interpolated to this one, with no corrections."""
        moved, matrix = np.zeros((len(states), self.layout.size)), self.space.interpolation_from(old.space)
        for name in self.dynamics.fields:
            moved[:, self.layout.slices[name]] = (matrix @ states[:, old.layout.slices[name]].T).T
        moved[:, self.layout.first_scalar :] = states[:, old.layout.first_scalar :]
        return moved

    @cached_property
    def field_mass(self) -> Any:
        """The mass matrix of one field."""
        part = self.layout.slices["u"]
        return self.regions.cells.matrix({("u", "u"): np.ones(1)})[part, part]

    def crossing_time(self, t: float, y: Array) -> float:
        """The least time in which the equations move a nodal value by its own size."""
        matrices = self.matrices(t, y, 0 * y)
        return crossing_time(matrices.mass.diagonal(), matrices.jacobian.diagonal())

    def represented(self, load: Array) -> MeshField:
        """The field whose integrals against the basis functions are these."""
        return MeshField(self.space, mass_solve(self.field_mass, load))

    def projected(self, values: Array) -> Array:
        """The nodal values of the L² projection of a function that is given at the cells' quadrature points."""
        return mass_solve(self.field_mass, self.regions.cells.tested({"u": values}, 1)[0, self.layout.slices["u"]])

    def rates(self, t: float, y: Array) -> Array:
        """y′ of the fields and states, with the boundary's fluxes as they are."""
        if self.equations.algebraic:
            return constrained_rates(self, t, y)
        still, fields = 0 * y, slice(self.layout.corrections.start)
        rates = self.residual(np.array([t]), y[None], still[None])[0]
        rates[fields] = mass_solve(self.matrices(t, y, still).mass[fields, fields], rates[fields])
        return rates

    def transport(self, t: float, y: Array) -> list[tuple[Array, Array, Array, float]]:
        """For each field: each cell's least a/c, its largest speed and its largest c; and the reaction's rate."""
        values, found = self.at(np.array([t]), y[None]), []
        for field in self.equations.fields:
            with probing():
                rows = values(CELLS, _transport_trees(field, self.equations.domain.axes))
            diffusivity, speed, capacity, rate = (_finite_size(row).reshape(self.space.elements, -1) for row in rows)
            found.append(
                (
                    np.maximum(diffusivity.min(axis=1), 1e-300),
                    speed.max(axis=1),
                    capacity.max(axis=1),
                    float(rate.max()),
                )
            )
        return found


def _finite_size(values: Array) -> Array:
    """Where a value is the same at all points, it is looked at once."""
    own = values if values.strides[-1] else values[:, :1]
    return np.broadcast_to(np.nan_to_num(abs(own), posinf=0), values.shape)


@lru_cache(maxsize=32)
def _transport_trees(field: FieldEquation, axes: tuple[str, ...]) -> tuple[Node, ...]:
    u, c = variable(field.name), ONE if field.is_elliptic else field.capacity
    velocity = (
        derivative(C, u) + derivative(field.reaction, variable(f"{field.name}_{axis}"))
        for C, axis in zip(field.drift, axes, strict=True)
    )
    speed = apply("sqrt", total(each**2 for each in velocity))
    return field.diffusion / c, speed / c, c, derivative(field.reaction, u) / c


def mass_solve(mass: Any, load: Array) -> Array:
    """Scaled by its diagonal, a mass matrix is well conditioned on any mesh."""
    scales, scaled = mass.diagonal() ** -0.5, mass.tocsr(copy=True)
    scaled.data *= scales.repeat(np.diff(scaled.indptr)) * scales[scaled.indices]
    size = abs(load * scales).max() or 1.0
    return cg(scaled, load * scales / size, rtol=1e-14, maxiter=500)[0] * scales * size
