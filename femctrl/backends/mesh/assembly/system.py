"""The discrete system M y′ = F(t, y) of a plant on any mesh."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cache, cached_property
from typing import TypeAlias, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from femctrl.backends.mesh.assembly.evaluation import Evaluation, Regions, scalar_values
from femctrl.backends.mesh.assembly.layout import MeshLayout
from femctrl.backends.mesh.assembly.residual import PencilBlocks, WeakResidual
from femctrl.backends.mesh.elements.roots import shown_point
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.field import MeshField
from femctrl.backends.mesh.solvers import MeshInverter
from femctrl.backends.mesh.transport import mesh_transport
from femctrl.base.types import SAME, Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ONE, Node, variable
from femctrl.model.domain import BOUNDARY, CELLS, over
from femctrl.model.equations import WeakEquations
from femctrl.model.jacobian import derivatives_of
from femctrl.model.mesh.boundaries import boundary_equation, condition, nodes_of, part_of
from femctrl.model.scalars import Scalars
from femctrl.system.backend import SHARED, SHARED_MESHES
from femctrl.system.bordered import Bordered
from femctrl.system.consistency import InstantConstraints, after_instant, constrained_rates, crossing_time
from femctrl.system.field import Field
from femctrl.system.pencil import DenseFactors, Pencil, is_small, leading_block, sparse_factors
from femctrl.system.system import Flux, PointValues, State, StepValues, Transport
from femctrl.timestep.radau import Problem, Step

_MET = 1e-9  # the relative gap at which a given value counts as met
_GAPS = {1: 32, 2: 8, 3: 4}  # between the sensors along the longest side, by dimension


def sensor_spacing(box: Array) -> float:
    return float(np.ptp(box, axis=1).max()) / _GAPS[len(box)]


def sensor_errors(box: Array, draw: Callable[[tuple[int, ...]], Array]) -> Callable[[Array], Array]:
    """Return the cosine series through the drawn errors, for points that have a row for each axis.

    Straight lines between the sensors would have kinks inside the cells, which no mesh holds.
    """
    lengths = np.ptp(box, axis=1)
    gaps = np.maximum((lengths / sensor_spacing(box)).round(), 1).astype(int)
    errors = draw(tuple((gaps + 1).tolist()))
    if errors.ndim != len(box):
        raise ValueError(f"the errors need an axis for each of the mesh's {len(box)}")

    def at(points: Array) -> Array:
        shares = (points.reshape(len(box), -1) - box[:, :1]) / lengths[:, None]
        values = np.broadcast_to(errors, (shares.shape[1], *errors.shape))
        for share, count in zip(shares, errors.shape, strict=True):
            waves = np.pi * np.arange(count)
            to_series = np.linalg.inv(np.cos(np.outer(np.linspace(0, 1, count), waves)))
            values = np.einsum("ps,ps...->p...", np.cos(np.outer(share, waves)) @ to_series, values)
        return values.reshape(points.shape[1:])

    return at


class BoundaryConstraints(InstantConstraints["MeshSystem"]):
    def meet(self, problem: Problem, state: "MeshState", duration: float) -> "MeshState | None":
        """A jump that changes only given fluxes moves no field.

        Otherwise the instant keeps its factors for the next.
        """
        system = state.system
        equations = system.equations
        layout = system.layout
        if not (equations.names.algebraic or equations.scalars.algebraic or layout.outside.size):
            shifted = state.y.copy()
            shifted[layout.free_slopes] += (step := state.sizes().max() / system.space.length)
            gaps, others = state.residuals(problem, np.array([state.y, shifted]))
            if step and system.has_explicit_fluxes and (abs(gaps[layout.multipliers]) <= _MET * state.sizes()[0]).all():
                shifted[layout.free_slopes] -= step * others[layout.free_slopes] / (others - gaps)[layout.free_slopes]
                return state._replace(y=shifted)
        return after_instant(
            problem, state, duration, system.regions.remembered(("instant", cast(Hashable, problem)), dict)
        )

    def value_rows(self, state: "MeshState") -> Array:
        layout = state.system.layout
        return layout.multipliers[~np.isin(layout.held, self.algebraic_entries(state))]

    def free_fluxes(self, state: "MeshState") -> list[Array]:
        """Each has an equation of its own, so all are solved for at once."""
        return [state.system.layout.free_slopes]

    def flux(self, state: "MeshState") -> Flux:
        """It is the actuator's mean slope, which moves with multipliers in the shape of the actuator's values."""
        system = state.system
        equations = system.equations
        times = np.full(2, state.t)
        assert equations.actuator.shape is not None
        shape = system.at(times[:1], state.y[None])(nodes_of(equations.names.main), [equations.actuator.shape])[0][0]
        direction = np.zeros(len(state.y))
        direction[system.layout.multipliers[: len(shape)]] = shape
        flux, change = system.scalars([equations.actuator.slope], times, np.array([state.y, direction]))[:, 0]
        return Flux(float(flux), direction / change, 0.0, 1)


def layout_key(equations: WeakEquations) -> Hashable:
    """Return what equations have in common if their unknowns are laid out alike on every mesh."""
    conditions = [
        (each.name, each.subdomain, *((name, condition(each, name)) for name in each.boundaries))
        for each in equations.solved
    ]
    data = [(name, id(given.coefficients)) for name, given in equations.data.items()]
    return *conditions, *data, *equations.elements.items(), equations.scalars.names


def _regions_for(equations: WeakEquations, space: MeshSpace) -> tuple[MeshSpace, Regions]:
    """Return new ones, or those of an earlier trial of the present study, with their own equal space."""
    study = SHARED.get()
    known = study.assembled if study else {}
    key = study and (space.tree.roots, space.tree.keys.tobytes(), space.degree, layout_key(equations))
    known[key] = found = known.pop(key, None) or (space, Regions(MeshLayout(equations, space)))
    if len(known) > SHARED_MESHES:
        del known[next(iter(known))]
    return found


class MeshSystem:
    """``regions`` may be those of a system with the same layout."""

    constraints = BoundaryConstraints()
    #: Beyond this size, Krylov vectors find the slow modes faster.
    dense_limit = 250

    def __init__(
        self, equations: WeakEquations, space: MeshSpace, linear_solver: str = "auto", regions: Regions | None = None
    ) -> None:
        self.equations = equations
        self.space, self.regions = (space, regions) if regions else _regions_for(equations, space)
        self.layout = cast(MeshLayout, self.regions.layout)
        self.inputs = slice(-len(equations.names.inputs), None)
        self.is_closed = equations.scalars.is_closed
        self._linear_solver = linear_solver

    def under(self, equations: WeakEquations) -> "MeshSystem":
        has_same_layout = equations.scalars.names == self.equations.scalars.names
        return MeshSystem(equations, self.space, self._linear_solver, self.regions if has_same_layout else None)

    def refined(self, halvings: Array | int) -> "MeshSystem":
        """Return the same system with each cell halved so many times more, or fewer."""
        return self.on(MeshSpace(self.space.tree.changed(halvings), self.space.degree))

    def on(self, space: MeshSpace) -> "MeshSystem":
        """Return the same system in another space."""
        return MeshSystem(self.equations, space, self._linear_solver)

    @property
    def _weak(self) -> WeakResidual:
        terms = self.equations.terms
        return self.regions.remembered(terms, lambda: WeakResidual(self.regions, terms))

    def at(self, times: Array, states: Array, rates: Array | None = None) -> Evaluation:
        return Evaluation(self.regions, times, states, rates)

    def at_one(self, t: float, y: Array, rate: Array | None = None) -> Evaluation:
        """Return the evaluation at a single state."""
        return self.at(np.array([t]), y[None], None if rate is None else rate[None])

    def residual(self, times: Array, states: Array, rates: Array) -> Array:
        """Return F − M y′, with a row for each state."""
        values = self.at(times, states, rates)
        residual = self._weak(values, times, states, rates)
        for row, column in enumerate(values(None, self.equations.scalars.residuals()), self.layout.first_scalar):
            residual[:, row] = column[:, 0]
        return residual

    def pencil(self, t: float, y: Array, laws: Sequence[Node], rate: Array | None = None) -> Pencil:
        return self.matrices(t, y, 0 * y if rate is None else rate, self.equations.scalars_under(laws))

    def matrices(self, t: float, y: Array, rate: Array, scalars: Scalars | None = None) -> Pencil:
        """Return M and ∂(F − M y′)/∂y, by default with the system's own equations for the scalars."""
        layout = self.layout
        regions = self.regions
        fields = tuple(self.equations.scope.unknowns)
        scalars = scalars or self.equations.scalars
        derivatives = derivatives_of(self._weak.varying + self.equations.level_terms, fields, scalars)
        values = self.at_one(t, y, rate)
        order = np.arange(layout.first_scalar)
        order[layout.held], order[layout.multipliers] = layout.multipliers, layout.held
        counts = len(scalars.solved), len(scalars.rates)
        invert = regions.remembered("inverter", lambda: MeshInverter(self.space, layout, self._linear_solver))
        levels = tuple(k for k, each in enumerate(derivatives.border) if each in self.equations.level_unknowns)
        return Pencil(*self._blocks.at(derivatives, values), *counts, order, invert, levels)

    def gradients(self, trees: Sequence[Node], t: float, y: Array) -> Array:
        """Return the derivative of each scalar (rows) with respect to the fields' entries of y."""
        count = len(trees)
        own = Scalars(tuple(f"@goal{k}" for k in range(count)), (), tuple(trees))
        derivatives = derivatives_of((), tuple(self.equations.scope.unknowns), own)
        *_, rows, corner = self._blocks.at(derivatives, self.at_one(t, y))
        found = corner[:count, count:] @ np.linalg.solve(-corner[count:, count:], rows[count:])
        return np.pad(found, ((0, 0), (0, len(y) - self.layout.first_scalar)))

    @property
    def _blocks(self) -> PencilBlocks:
        weak = self._weak
        return self.regions.remembered(
            ("blocks", weak), lambda: PencilBlocks(self.regions, weak, self.layout.first_scalar)
        )

    def factorise(self, t: float, state: Array, rate: Array, shifts: Array) -> Bordered:
        return sparse_factors(self.matrices(t, state, rate), shifts, len(state))

    def scalars(self, trees: Sequence[Node], times: Array, states: Array, rates: Array | None = None) -> Array:
        """A row for each state, with the value of each tree."""
        return scalar_values(self.at(times, states, rates), trees)

    def region_of(self, tree: Node) -> str:
        """Where a coefficient or a boundary's equation acts."""
        is_equation = any(tree is each for field in self.equations.fields for each in field.boundaries.values())
        return BOUNDARY if is_equation or not tree.free.isdisjoint(self.equations.scope.of_boundary) else CELLS

    def evaluate(self, trees: Sequence[Node], times: Array, states: Array) -> list[Array]:
        """Each tree at the quadrature points where it acts."""
        values = self.at(times, states)
        return [values(self.region_of(tree), [tree])[0] for tree in trees]

    def field(self, y: Array, name: str) -> MeshField:
        element = self.equations.elements.get(name)
        subdomain = next(
            (each.subdomain for each in self.equations.fields if name in (each.name, each.name.partition("[")[0])), None
        )
        return MeshField(self.layout.spaces[name], y[self.layout.slices[name]], element, subdomain)

    @property
    def values_per_node(self) -> float:
        """The fields' nodal values, over the nodes of ``space``."""
        return self.layout.unknowns / self.space.dofs

    @cached_property
    def has_explicit_fluxes(self) -> bool:
        """Whether each boundary's equation is affine in its own field's slope, and reads no other slope."""
        for field in self.equations.fields:
            slope = variable(f"{field.name}_n")
            equation = boundary_equation(field, "slope")
            others = {name for name in equation.names if name.endswith("_n")} - {slope.data}
            if (
                others
                or slope.data in derivative(equation, slope).names
                or slope.data in equation.names - equation.free
            ):
                return False
        return True

    def value(self, tree: Node, t: float, y: Array) -> float:
        with np.errstate(all="ignore"):
            return self.scalars([tree], np.array([t]), y[None]).item()

    def everywhere(self, trees: tuple[Node, ...], times: Array, states: Array) -> PointValues:
        return PointValues(self.at(times, states)(CELLS, trees), *self._points)

    def interpolant(self, tree: Node, t: float, y: Array) -> MeshField:
        """Each node has the mean of the polynomials that fit the tree in its cells."""
        space = self.space
        points = self.regions.cells.rule.points
        at_points = self.at_one(t, y)(CELLS, [tree])[0].reshape(space.elements, -1)
        at_nodes = at_points @ np.linalg.pinv(space.polynomials.values(points)).T
        numbers = space.connectivity.ravel()
        return MeshField(space, np.bincount(numbers, at_nodes.ravel()) / np.bincount(numbers))

    @cached_property
    def _points(self) -> tuple[Array, Array]:
        """The quadrature points as rows, and their cells."""
        region = self.regions.cells
        return self.space.positions(region.rule.points).reshape(region.count, -1), region.cells

    def read_step(self, scalars: tuple[Node, ...], coefficients: tuple[Node, ...], step: Step) -> StepValues:
        return StepValues(
            self.residual(step.times[:1], step.states[:1], step.rates[:1])[0],
            self.scalars(scalars, step.times, step.states, step.rates),
            self.evaluate(coefficients, step.times, step.states),
        )

    def require_well_posed(self, t: float, y: Array) -> None:
        """Each boundary's equation must be finite."""
        region = self.regions.boundary
        for field in self.equations.fields:
            for name, tree in field.boundaries.items():
                values = self.at_one(t, y)(BOUNDARY, [tree])[0][0]
                is_broken = ~np.isfinite(values) & (region.fixed[part_of(field.name, name).data] > 0)
                if is_broken.any():
                    point = np.array([region.fixed[axis][is_broken.argmax()] for axis in self.equations.domain.axes])
                    raise ValueError(f"{field.key}.boundaries.{name} is not finite at {shown_point(point)}")

    @cached_property
    def volume(self) -> float:
        return self.value(over(CELLS, self.equations.weight), 0.0, np.zeros(self.layout.size))

    @cached_property
    def _holding_sensors(self) -> "MeshSystem":
        """The same on a mesh with some four nodal values between two sensors."""
        space = self.space
        wanted = sensor_spacing(space.tree.roots.box) * space.degree * space.dimension**0.5 / 4
        halvings = np.ceil(space.dimension * np.log2(space.sizes / wanted) - SAME).clip(min=0).astype(int)
        return self.refined(halvings) if halvings.any() else self

    def with_sensor_errors(
        self, y: Array, draw: Callable[[tuple[int, ...]], Array]
    ) -> tuple["MeshSystem", Array, Array]:
        system, _, clean = State(self, 0.0, y).interpolated(self._holding_sensors)
        errors = sensor_errors(self.space.tree.roots.box, draw)
        noisy = clean.copy()
        main = self.equations.names.main
        noisy[system.layout.slices[main]] += errors(system.layout.spaces[main].points.T)
        return system, clean, noisy

    def vector(self, fields: Mapping[str, Field], scalars: Mapping[str, float]) -> Array:
        """y from the fields on this mesh, with no corrections."""
        y = np.zeros(self.layout.size)
        for name in fields.keys() & self.layout.spaces.keys():
            y[self.layout.slices[name]] = fields[name].u
        for name in scalars.keys() & self.layout.places.keys():
            y[self.layout.places[name]] = scalars[name]
        return y

    def interpolate(self, rows: Array, old: "MeshSystem") -> Array:
        """Vectors (rows) of a system on another refinement, interpolated to this one, with no corrections."""
        moved = np.zeros((len(rows), self.layout.size))
        interpolation = cache(MeshSpace.interpolation_from)
        for name in [field.name for field in self.equations.solved]:
            matrix = interpolation(self.layout.spaces[name], old.layout.spaces[name])
            moved[:, self.layout.slices[name]] = (matrix @ rows[:, old.layout.slices[name]].T).T
        moved[:, self.layout.first_scalar :] = rows[:, old.layout.first_scalar :]
        return moved

    def field_mass(self, name: str, home: Node = ONE) -> sparse.csr_array:
        """Return the mass matrix of the space of a scalar field or of a component, over the cells where a tree is 1."""
        spaces = self.layout.spaces
        first = next(each for each in spaces if spaces[each] is spaces[name])
        part = self.layout.slices[first]

        def block() -> sparse.csr_array:
            whole = self.regions.matrix(CELLS, {(first, first): home})[1]
            own = whole[part, part] if part.start else leading_block(whole, part.stop)
            return own if home is ONE else own + sparse.diags_array(1.0 * (own.diagonal() == 0))

        return self.regions.remembered(("mass", first, home), block)

    def crossing_time(self, t: float, y: Array) -> float:
        """The least time in which the equations move a nodal value by its own size."""
        matrices = self.matrices(t, y, 0 * y)
        return crossing_time(matrices.mass.diagonal(), matrices.jacobian.diagonal())

    def represented(self, name: str, load: Array, home: Node = ONE) -> MeshField:
        """Return the function in a component's space whose integrals against the basis functions are these."""
        return MeshField(self.layout.spaces[name], mass_solve(self.field_mass(name, home), load))

    def projected(self, name: str, values: Iterable[Array]) -> MeshField:
        """Return the L² projection on a component's space of values at each block's quadrature points."""
        loads = self.regions.cells.tested(({name: each} for each in values), 1)[0]
        return self.represented(name, loads[self.layout.slices[name]])

    def rates(self, t: float, y: Array) -> Array:
        """Return y′ of the fields and states. Under a typed mass, the boundary's fluxes stay as they are."""
        if self.equations.names.algebraic or self.equations.forms:
            return constrained_rates(self, t, y)
        fields = slice(self.layout.corrections.start)
        rates = State(self, t, y).residual(self)
        rates[fields] = mass_solve(leading_block(self.matrices(t, y, 0 * y).mass, fields.stop), rates[fields])
        return rates

    def transport(self, t: float, y: Array) -> Transport:
        return mesh_transport(self.equations, self.at_one(t, y), self.regions)


def mass_solve(mass: sparse.csr_array, load: Array) -> Array:
    """Scaled by its diagonal, a mass matrix is well conditioned on any mesh."""
    if is_small(mass):
        return DenseFactors(mass.toarray()).solve(load)
    scales = mass.diagonal() ** -0.5
    scaled = LinearOperator(mass.shape, lambda x: scales * (mass @ (scales * x)), dtype=float)
    size = abs(load * scales).max() or 1.0
    return cg(scaled, load * scales / size, rtol=1e-14, maxiter=5000)[0] * scales * size


MeshState: TypeAlias = State[MeshSystem]
