"""The discrete system M y′ = F(t, y) of any plant on a mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Self, TypeAlias, cast

import numpy as np

from femctrl.backends.line.elements import assembly
from femctrl.backends.line.elements.assembly import Dynamics, Matrices, as_pencil, assemble, dynamics_of, factorised
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.quadrature import EVERYWHERE, Form, Quadrature, column
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.tabled import TabledForm
from femctrl.base.compiler import COMPILER
from femctrl.base.types import Array
from femctrl.expressions.features import features
from femctrl.expressions.kinds import integrands, switches_with_state
from femctrl.expressions.tree import ZERO, Node, node
from femctrl.model.domain import CELLS
from femctrl.model.equations import WeakEquations
from femctrl.model.line.equations import LineEquations
from femctrl.model.scope import ELEMENT_SIZE
from femctrl.system.bordered import Bordered
from femctrl.system.consistency import constrained_rates, crossing_time
from femctrl.system.pencil import Pencil
from femctrl.system.system import Constraints, PointValues, State, StepValues, Transport
from femctrl.timestep.radau import Step

_SENSORS = 33  # at which a noisy measurement has its errors

LineState: TypeAlias = State["BandSystem"]

_ACCURACY = 1e-9  # of an integral, relative to that of the integrand's size
_MOST_PIECES = 2000  # added for one integral; an integrand that is rounding noise would take any number


def quadrature_count(equations: LineEquations, degree: int) -> int:
    """Enough Gauss points for u C(u)_x, which the balance needs exactly, and for a cubic reaction."""
    power = max(3 if field.powers is None else min(len(field.powers) - 1, 15) for field in equations.templates)
    return max(2 * degree + 1, ((power + 1) * degree + equations.declared.radial + 1) // 2)


def _times_size(source: Node) -> Node:
    """h goes into the factors that do not change, where that saves an operation."""
    if source.op == "multiply" and source.args[0].names <= {"x"}:
        return (source.args[0] * ELEMENT_SIZE) * source.args[1]
    return node("multiply", (ELEMENT_SIZE, source))


def at_every_point(tree: Node, dynamics: Dynamics) -> Node:
    """Return the tree with a value for each state at each quadrature point, even if it reads no field."""
    varying = {name + suffix for name in dynamics.fields for suffix in ("", "_x", "'")}
    return node("multiply", (tree, EVERYWHERE)) + column(ZERO) if tree.free.isdisjoint(varying) else tree


@lru_cache
def _residual(dynamics: Dynamics) -> Form:
    trees = dynamics.trees
    rows = [(term.test, term.tree) for term in dynamics.terms if term.region != CELLS]
    rows += zip(dynamics.scalars.solved, dynamics.scalars.residuals(), strict=True)
    names, of_rows = zip(*(row for row in rows if row[1] is not ZERO), strict=True)
    sources = (_times_size(trees[name]) for name in dynamics.fields)
    fluxes = (-trees[f"{name}_x"] for name in dynamics.fields)
    return Form((*(at_every_point(tree, dynamics) for tree in (*sources, *fluxes)), *map(column, of_rows)), names)


@lru_cache(maxsize=256)
def _prepared(equations: LineEquations, scalars: tuple[Node, ...], viscous: bool) -> tuple[Node, ...]:
    return tuple(column(tree if viscous else equations.inviscid(tree)) for tree in scalars)


@lru_cache(maxsize=32)
def _with_readings(
    equations: LineEquations, scalars: tuple[Node, ...], coefficients: tuple[Node, ...], viscous: bool
) -> Form:
    """Return the residual's form, followed by these trees."""
    own = _residual(dynamics_of(equations, viscous))
    return own._replace(trees=(*own.trees, *_prepared(equations, scalars, viscous), *map(column, coefficients)))


@lru_cache(maxsize=64)
def _with_ends(equations: LineEquations, trees: tuple[Node, ...]) -> tuple[Node, ...]:
    """Return each tree at the left end, inside, and at the right end. A weak-form term is taken as 0 at an end."""
    found: list[Node] = []
    for tree in trees:
        at_ends = ZERO if ELEMENT_SIZE.data in tree.free else tree
        left, right = (column(equations.scope.at_side(at_ends, side, True)) for side in (0, 1))
        found += [left, node("multiply", (tree, EVERYWHERE)) + column(ZERO), right]
    return tuple(found)


class BandSystem(ABC):
    """``viscosity`` is added to the diffusion: a row of values at the mesh's nodes for each of the user's fields."""

    #: Waves and higher orders need their fast modes too, and a line's dense eigenproblem then takes ten seconds.
    dense_limit = 400

    def __init__(self, equations: LineEquations, space: LineSpace, viscosity: Array | None = None) -> None:
        self.equations = equations
        self.space = space
        self.viscosity = viscosity
        self.dynamics = dynamics = dynamics_of(equations, viscosity is not None)
        self.evaluate = Quadrature(dynamics.fields, dynamics.scalars.names, space, viscosity)
        self.layout = self.evaluate.layout
        self.form = _residual(dynamics)
        #: The entries of y that are the inputs, and whether they are solved for
        self.inputs, self.is_closed = slice(-len(equations.names.inputs), None), dynamics.scalars.is_closed
        #: For a scalar, the system on whose mesh its integrals are accurate
        self._finer: dict[Node, BandSystem] = {}

    def residual(self, times: Array, states: Array, rates: Array) -> Array:
        """F − M y′, with a row for each state."""
        return self.evaluate.tested(self.form, times, states, rates, len(states))[0]

    @property
    def compiled(self) -> TabledForm | None:
        """The same residual as an object that kernels can call, if there is one."""
        return self.evaluate.compiled(self.form) if COMPILER.is_on else None

    def read_step(self, scalars: tuple[Node, ...], coefficients: tuple[Node, ...], step: Step) -> StepValues:
        form = _with_readings(self.equations, scalars, coefficients, self.viscosity is not None)
        residual, values = self.evaluate.tested(form, step.times, step.states, step.rates, 1)
        count = len(scalars)
        return StepValues(residual[0], np.concatenate(values[:count], axis=1), values[count:])

    def everywhere(self, trees: tuple[Node, ...], times: Array, states: Array) -> PointValues:
        parts = self.evaluate(_with_ends(self.equations, trees), times, states)
        values = [np.hstack(parts[k : k + 3]) for k in range(0, len(parts), 3)]
        space = self.space
        points = np.concatenate([space.nodes[:1], self.evaluate.x, space.nodes[-1:]])
        cells = np.full(len(points), -1)
        cells[1:-1] = np.arange(space.elements).repeat(space.count)
        return PointValues(values, points[:, None], cells)

    def interpolant(self, tree: Node, t: float, y: Array) -> LineField:
        space = self.space
        values = self.evaluate((at_every_point(tree, self.dynamics),), np.array([t]), y[None])[0]
        weighted = values.reshape(space.elements, -1) * space.sizes[:, None]
        return self.represented(space.moments(weighted @ space.tables.test_values))

    @abstractmethod
    def transport(self, t: float, y: Array) -> Transport: ...

    @abstractmethod
    def require_well_posed(self, t: float, y: Array) -> None: ...

    @property
    @abstractmethod
    def constraints(self) -> Constraints[Self]: ...

    @property
    def volume(self) -> float:
        a, b = self.equations.interval
        power = self.equations.declared.radial + 1
        return (b**power - a**power) / power

    def under(self, equations: WeakEquations) -> Self:
        return type(self)(on_line(equations), self.space)

    def on(self, nodes: Array) -> "BandSystem":
        """Return the same system on a mesh with these nodes."""
        old = self.space
        viscosity = self.viscosity
        if viscosity is not None:
            viscosity = np.array([np.interp(nodes, old.nodes, row) for row in viscosity])
        return type(self)(self.equations, LineSpace(nodes, old.degree, old.count), viscosity)

    def interpolate(self, rows: Array, old: "BandSystem") -> Array:
        return rows if old.space is self.space else interpolated(rows, old, self)

    def pencil(self, t: float, y: Array, laws: Sequence[Node], rate: Array | None = None) -> Pencil:
        scalars = self.equations.scalars_under([self.equations.inviscid(law) for law in laws])
        plan = assembly.plan(self.dynamics._replace(scalars=scalars))
        return as_pencil(assemble(plan, self.evaluate, t, y, 0 * y if rate is None else rate))

    def with_sensor_errors(self, y: Array, draw: Callable[[tuple[int, ...]], Array]) -> tuple[Self, Array, Array]:
        """The errors are joined by straight lines."""
        errors = draw((_SENSORS,))
        sensors = np.linspace(*self.equations.interval, len(errors))
        system, _, clean = refined(State(self, 0.0, y), sensors)
        noisy = clean.copy()
        noisy[system.layout.slices["u"]] += np.interp(system.space.x, sensors, errors)
        slopes = np.diff(errors) / np.diff(sensors)
        for side in (0, 1):
            noisy[system.layout.places[f"u_x@{side}"]] += slopes[-side]
        return cast(Self, system), clean, noisy

    def matrices(self, t: float, y: Array, rate: Array) -> Matrices:
        """M and ∂(F − M y′)/∂y."""
        steep_sinks = tuple(field.name for field in self.equations.traits if field.extinguishes)
        return assemble(assembly.plan(self.dynamics, steep_sinks), self.evaluate, t, y, rate)

    def factorise(self, t: float, state: Array, rate: Array, shifts: Array) -> Bordered:
        return factorised(self.matrices(t, state, rate), shifts)

    def scalars(self, trees: Sequence[Node], times: Array, states: Array, rates: Array | None = None) -> Array:
        """A row for each state, with the value of each tree."""
        prepared = _prepared(self.equations, tuple(trees), self.viscosity is not None)
        return np.concatenate(self.evaluate(prepared, times, states, rates), axis=1)

    def value(self, tree: Node, t: float, y: Array) -> float:
        state = State(self, t, y)
        with np.errstate(all="ignore"):
            if tree in self._finer:
                state = state.interpolated(self._finer[tree])
            elif rough := integrands(tree):
                state = resolving(state, rough)
                if y.any() and not switches_with_state(tree) and len(self._finer) < 64:
                    self._finer[tree] = state.system
            return float(state.read([tree])[0])

    def field(self, y: Array, name: str = "u") -> LineField:
        return LineField(self.space, np.ascontiguousarray(y[self.layout.slices[name]]))

    def crossing_time(self, t: float, y: Array) -> float:
        """The least time in which the equations move a nodal value by its own size."""
        mass, jacobian, _ = self.matrices(t, y, 0 * y)
        return crossing_time(*(band[:, self.layout.half_width] for band in (mass, jacobian)))

    def represented(self, load: Array) -> LineField:
        """The field whose integrals against the basis functions are these."""
        return LineField(self.space, self.space.solve_mass(load, (None, None)))

    def vector(self, fields: Mapping[str, LineField], scalars: Mapping[str, float]) -> Array:
        """y from the user's fields on this mesh. Helpers and slopes that are not given come from their gradients.

        Rates and running integrals that are not given are zero.
        """
        y = np.zeros(self.layout.size)
        layout = self.layout
        outer = self.equations.scope.without_diffusion
        for name in self.dynamics.fields:
            if name in self.equations.names.auxiliaries and name not in fields:
                continue
            field = fields.get(name) or fields[name.removesuffix("_xx")].second_derivative()
            y[layout.slices[name]] = field.u
            for side in (0, 1):
                y[layout.places[f"{name}_x@{side}"]] = field.u[-side] if name in outer else field.end_slope(-side)
        for equation in self.equations.templates:
            if equation.upstream is not None:  # there the helper's slopes are a multiplier, and unused
                y[[layout.places[f"{equation.helper}_x@{side}"] for side in (0, 1)]] = 0
        for name in scalars.keys() & layout.places.keys():
            y[layout.places[name]] = scalars[name]
        return y

    def rates(self, t: float, y: Array) -> Array:
        """y′ of the fields and states, with the slopes as they are."""
        if self.equations.names.algebraic or any(field.helper and field.is_wave for field in self.equations.templates):
            return constrained_rates(self, t, y)
        zero = np.zeros_like(y)
        mass = self.matrices(t, y, zero).mass.copy()
        load = self.residual(np.array([t]), y[None], zero[None])
        mass[~mass.any(axis=1), self.layout.half_width] = 1
        return factorised(Matrices(mass, 0 * mass, None), np.ones(1, complex)).solve(load + 0j)[0].real


def on_line(equations: WeakEquations) -> LineEquations:
    """Return equations that the choice of this back end has shown to be a line's."""
    assert isinstance(equations, LineEquations)
    return equations


def refined(state: LineState, places: Array) -> LineState:
    """Return the same state on a mesh that has nodes at these places too."""
    old = state.system.space
    index = old.locate(places)
    is_apart = np.minimum(places - old.nodes[index], old.nodes[index + 1] - places) > 1e-13 * old.length
    if not is_apart.any():
        return state
    return state.interpolated(state.system.on(np.union1d(old.nodes, places[is_apart])))


def resolving(state: LineState, rough: list[Node]) -> LineState:
    """Return it with its elements divided for as long as one of these integrands is not resolved."""
    found = features(rough, "x", state.system.equations.interval)
    state = refined(state, np.append(found.breaks[:, 1], found.narrow))
    most = state.system.space.elements + _MOST_PIECES
    while state.system.space.elements < most:
        finer = refined(state, unresolved_places(state, rough))
        if finer is state:
            break
        state = finer
    return state


def unresolved_places(state: LineState, integrands: list[Node], accuracy: float = _ACCURACY) -> Array:
    """Return the quarter points of the elements whose integrals change when they are cut in two."""
    space = state.system.space
    cut = refined(state, space.at(np.array([0.382])).ravel())  # off the middle, where symmetry could hide a change
    if cut.system.space.elements != 2 * space.elements:
        return np.empty(0)
    whole = _on_elements(state, integrands)
    parts = _on_elements(cut, integrands)
    changes = abs(whole - parts[:, ::2] - parts[:, 1::2])
    is_bad = changes > accuracy * abs(parts).sum(axis=1, keepdims=True)
    return space.at(np.array([0.25, 0.5, 0.75]))[is_bad.any(axis=0)].ravel()


def _on_elements(state: LineState, integrands: list[Node]) -> Array:
    space = state.system.space
    trees = tuple(tree * EVERYWHERE for tree in integrands)
    values = state.system.evaluate(trees, *state.rows)
    return np.array([each.reshape(space.elements, -1) @ space.tables.weights * space.sizes for each in values])


def line_field(state: LineState, name: str = "u") -> LineField:
    """Return a field, as the line's own kind."""
    return state.system.field(state.y, name)


def interpolated(rows: Array, old: BandSystem, new: BandSystem) -> Array:
    """Return vectors on another mesh, well enough for a guess."""
    moved = resized(rows, old, new)
    for name in old.dynamics.fields:
        values = np.ascontiguousarray(rows[:, old.layout.slices[name]])
        moved[:, new.layout.slices[name]] = old.space.evaluate(values, new.space.x)
    return moved


def resized(y: Array, old: BandSystem, new: BandSystem) -> Array:
    """Return vectors with the slopes, the states and v in their new places."""
    moved = np.empty((*y.shape[:-1], new.layout.size))
    moved[..., new.layout.picks] = y[..., old.layout.picks]
    return moved
