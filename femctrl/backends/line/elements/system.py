"""The discrete system M y′ = F(t, y) of any plant on a mesh. Its integrands are those of ``model.weakform``."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from femctrl.backends.line.constraints import EndConstraints, end_constraints
from femctrl.backends.line.elements import jacobian
from femctrl.backends.line.elements.assembly import assemble
from femctrl.backends.line.elements.bordered import BorderedBand, Matrices, as_pencil
from femctrl.backends.line.elements.field import LineField, energy
from femctrl.backends.line.elements.quadrature import EVERYWHERE, Form, Quadrature, column
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.tabled import TabledForm
from femctrl.backends.line.elements.transfer import interpolated
from femctrl.backends.line.elements.transport import line_transport
from femctrl.backends.line.hyperbolic import require_hyperbolic
from femctrl.backends.line.state import refined, resolving
from femctrl.base.arrays import Array
from femctrl.base.compiler import COMPILER
from femctrl.expressions.kinds import integrands, switches_with_state
from femctrl.expressions.tree import ZERO, Node, node
from femctrl.model.equations import Equations
from femctrl.model.line.dynamics import Dynamics
from femctrl.model.line.equations import LineEquations
from femctrl.model.scope import ELEMENT_SIZE
from femctrl.system.pencil import Pencil
from femctrl.system.state import State
from femctrl.system.states.rates import constrained_rates, crossing_time
from femctrl.system.system import PointValues, StepValues
from femctrl.system.transport import Transport
from femctrl.timestep.radau import Step

_SENSORS = 33  # at which a noisy measurement has its errors


def quadrature_count(equations: LineEquations, degree: int) -> int:
    """Enough Gauss points for u C(u)_x, which the balance needs exactly, and for a cubic reaction."""
    power = max(3 if field.powers is None else min(len(field.powers) - 1, 15) for field in equations.fields)
    return max(2 * degree + 1, ((power + 1) * degree + equations.radial + 1) // 2)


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
    rows: list[tuple[str, Node]] = []
    for side, sign in enumerate((-1, 1)):
        for name, flux, equation in zip(dynamics.fields, dynamics.end_fluxes[side], dynamics.ends[side], strict=True):
            rows += [(f"{name}@{side}", sign * flux), (f"{name}_x@{side}", equation)]
    rows += zip(dynamics.scalars.solved, dynamics.scalars.residuals(), strict=True)
    scalars, trees = zip(*(row for row in rows if row[1] is not ZERO), strict=True)
    inside = (at_every_point(tree, dynamics) for tree in (*map(_times_size, dynamics.sources), *dynamics.fluxes))
    return Form((*inside, *map(column, trees)), scalars)


@lru_cache(maxsize=256)
def _prepared(equations: LineEquations, scalars: tuple[Node, ...], viscous: bool) -> tuple[Node, ...]:
    return tuple(column(tree if viscous else equations.inviscid(tree)) for tree in scalars)


@lru_cache(maxsize=32)
def _with_readings(
    equations: LineEquations, scalars: tuple[Node, ...], coefficients: tuple[Node, ...], viscous: bool
) -> Form:
    """Return the residual's form, followed by these trees."""
    own = _residual(equations.dynamics(viscous))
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


class LineSystem:
    """``viscosity`` is added to the diffusion: a row of values at the mesh's nodes for each of the user's fields."""

    #: Waves and higher orders need their fast modes too, and a line's dense eigenproblem then takes ten seconds.
    dense_limit = 2000

    def __init__(self, equations: LineEquations, space: LineSpace, viscosity: Array | None = None) -> None:
        self.equations = equations
        self.space = space
        self.viscosity = viscosity
        self.dynamics = dynamics = equations.dynamics(viscosity is not None)
        self.evaluate = Quadrature(dynamics.fields, dynamics.scalars.names, space, viscosity)
        self.layout = self.evaluate.layout
        self.form = _residual(dynamics)
        #: The entries of y that are the inputs, and whether they are solved for
        self.inputs, self.is_closed = slice(-len(equations.names.inputs), None), dynamics.scalars.is_closed
        #: For a scalar, the system on whose mesh its integrals are accurate
        self._finer: dict[Node, LineSystem] = {}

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

    def transport(self, t: float, y: Array) -> Transport:
        return line_transport(State(self, t, y))

    def require_well_posed(self, t: float, y: Array) -> None:
        require_hyperbolic(State(self, t, y))

    @property
    def constraints(self) -> EndConstraints:
        return end_constraints(self.equations)

    @property
    def volume(self) -> float:
        a, b = self.equations.interval
        power = self.equations.radial + 1
        return (b**power - a**power) / power

    def energy(self, change: Array) -> float:
        """Return ½∫u², which stands for V."""
        return energy(change, self.layout.index[0].ravel(), self.space.sizes, self.space.tables.mass)

    def under(self, equations: Equations) -> "LineSystem":
        return LineSystem(on_line(equations), self.space)

    def on(self, nodes: Array) -> "LineSystem":
        """Return the same system on a mesh with these nodes."""
        old = self.space
        viscosity = self.viscosity
        if viscosity is not None:
            viscosity = np.array([np.interp(nodes, old.nodes, row) for row in viscosity])
        return LineSystem(self.equations, LineSpace(nodes, old.degree, old.count), viscosity)

    def interpolate(self, rows: Array, old: "LineSystem") -> Array:
        return rows if old.space is self.space else interpolated(rows, old, self)

    def pencil(self, t: float, y: Array, laws: Sequence[Node]) -> Pencil:
        scalars = self.equations.scalars_under([self.equations.inviscid(law) for law in laws])
        plan = jacobian.plan(self.dynamics._replace(scalars=scalars), ())
        return as_pencil(assemble(plan, self.evaluate, t, y, 0 * y))

    def with_sensor_errors(
        self, y: Array, draw: Callable[[tuple[int, ...]], Array]
    ) -> tuple["LineSystem", Array, Array]:
        """The errors are joined by straight lines."""
        errors = draw((_SENSORS,))
        sensors = np.linspace(*self.equations.interval, len(errors))
        system, _, clean = refined(State(self, 0.0, y), sensors)
        noisy = clean.copy()
        noisy[system.layout.slices["u"]] += np.interp(system.space.x, sensors, errors)
        slopes = np.diff(errors) / np.diff(sensors)
        for side in (0, 1):
            noisy[system.layout.places[f"u_x@{side}"]] += slopes[-side]
        return system, clean, noisy

    def matrices(self, t: float, y: Array, rate: Array) -> Matrices:
        """M and ∂(F − M y′)/∂y."""
        return assemble(jacobian.plan(self.dynamics, self.equations.steep_sinks), self.evaluate, t, y, rate)

    def factorise(self, t: float, state: Array, rate: Array, shifts: Array) -> BorderedBand:
        return BorderedBand.of(self.matrices(t, state, rate), shifts)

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
        for equation in self.equations.fields:
            if equation.upstream is not None:  # there the helper's slopes are a multiplier, and unused
                y[[layout.places[f"{equation.helper}_x@{side}"] for side in (0, 1)]] = 0
        for name in scalars.keys() & layout.places.keys():
            y[layout.places[name]] = scalars[name]
        return y

    def rates(self, t: float, y: Array) -> Array:
        """y′ of the fields and states, with the slopes as they are."""
        if self.equations.names.algebraic or any(field.helper and field.is_wave for field in self.equations.fields):
            return constrained_rates(self, t, y)
        zero = np.zeros_like(y)
        mass = self.matrices(t, y, zero).mass.copy()
        load = self.residual(np.array([t]), y[None], zero[None])
        mass[~mass.any(axis=1), self.layout.half_width] = 1
        return BorderedBand.of(Matrices(mass, 0 * mass, None), np.ones(1, complex)).solve(load + 0j)[0].real


def line_system(equations: Equations, nodes: Array, degree: int) -> LineSystem:
    """Return the system on these nodes, with the quadrature that its equations need."""
    own = on_line(equations)
    return LineSystem(own, LineSpace(nodes, degree, quadrature_count(own, degree)))


def on_line(equations: Equations) -> LineEquations:
    """Return equations that the choice of this back end has shown to be a line's."""
    assert isinstance(equations, LineEquations)
    return equations
