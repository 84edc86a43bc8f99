"""The discrete system M y′ = F(t, y) of any plant on a mesh. Its integrands are those of ``model.weakform``."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from femctrl.base.arrays import Array
from femctrl.base.compiler import COMPILER
from femctrl.expressions.tree import ZERO, Node, node
from femctrl.fem import jacobian
from femctrl.fem.assembly import assemble
from femctrl.fem.field import Field
from femctrl.fem.quadrature import EVERYWHERE, Form, Quadrature, column
from femctrl.fem.rates import constrained_rates, crossing_time
from femctrl.fem.space import Space
from femctrl.fem.tabled import TabledForm
from femctrl.model.dynamics import Dynamics
from femctrl.model.equations import Equations
from femctrl.model.scope import ELEMENT_SIZE
from femctrl.timestep.bordered import BorderedBand, Matrices


def quadrature_count(equations: Equations, degree: int) -> int:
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
def _prepared(equations: Equations, scalars: tuple[Node, ...], viscous: bool) -> tuple[Node, ...]:
    return tuple(column(tree if viscous else equations.inviscid(tree)) for tree in scalars)


class System:
    """``viscosity`` is added to the diffusion: a row of values at the mesh's nodes for each of the user's fields."""

    def __init__(self, equations: Equations, space: Space, viscosity: Array | None = None) -> None:
        self.equations, self.space, self.viscosity = equations, space, viscosity
        self.dynamics = dynamics = equations.dynamics(viscosity is not None)
        self.evaluate = Quadrature(dynamics.fields, dynamics.scalars.names, space, viscosity)
        self.layout, self.form = self.evaluate.layout, _residual(dynamics)
        #: The entries of y that are the inputs, and whether they are solved for
        self.inputs, self.is_closed = slice(-len(equations.inputs), None), dynamics.scalars.is_closed
        #: The entries of y that change smoothly together
        self.blocks = [self.layout.slices[name] for name in dynamics.fields]
        #: For a scalar, the system on whose mesh its integrals are accurate
        self.finer: dict[Node, System] = {}

    def residual(self, times: Array, states: Array, rates: Array) -> Array:
        """F − M y′, with a row for each state."""
        return self.evaluate.tested(self.form, times, states, rates, len(states))[0]

    @property
    def compiled(self) -> TabledForm | None:
        """The same residual as an object that kernels can call, if there is one."""
        return self.evaluate.compiled(self.form) if COMPILER.is_on else None

    def survey(self, trees: tuple[Node, ...], times: Array, states: Array, rates: Array) -> tuple[Array, Sequence[Any]]:
        """The residual at the first state, and the values of further trees, from one pass."""
        own, scalars = self.form
        return self.evaluate.tested(Form(own + trees, scalars), times, states, rates, 1)

    def matrices(self, t: float, y: Array, rate: Array) -> Matrices:
        """M and ∂(F − M y′)/∂y."""
        return assemble(jacobian.plan(self.dynamics, self.equations.steep_sinks), self.evaluate, t, y, rate)

    def factorise(self, t: float, state: Array, rate: Array, shifts: Array) -> BorderedBand:
        return BorderedBand.of(self.matrices(t, state, rate), shifts)

    def scalars(self, trees: Sequence[Node], times: Array, states: Array, rates: Array | None = None) -> Array:
        """A row for each state, with the value of each tree."""
        prepared = _prepared(self.equations, tuple(trees), self.viscosity is not None)
        return np.concatenate(self.evaluate(prepared, times, states, rates), axis=1)

    def prepared(self, scalar: Node) -> Node:
        return _prepared(self.equations, (scalar,), self.viscosity is not None)[0]

    def field(self, y: Array, name: str = "u") -> Field:
        return Field(self.space, np.ascontiguousarray(y[self.layout.slices[name]]))

    def place(self, index: int) -> float:
        """The position of a field's nodal value."""
        return float(self.space.x[index])

    def crossing_time(self, t: float, y: Array) -> float:
        """The least time in which the equations move a nodal value by its own size."""
        mass, jacobian, _ = self.matrices(t, y, 0 * y)
        return crossing_time(*(band[:, self.layout.half_width] for band in (mass, jacobian)))

    def represented(self, load: Array) -> Field:
        """The field whose integrals against the basis functions are these."""
        return Field(self.space, self.space.solve_mass(load, (None, None)))

    def abscissae(self) -> Array:
        """The position of each of a field's nodal values, as a share of the domain."""
        return (self.space.x - self.space.x[0]) / self.space.length

    def vector(self, fields: Mapping[str, Field], scalars: Mapping[str, float]) -> Array:
        """y from the user's fields on this mesh. Helpers and slopes that are not given come from their gradients.

        Rates and running integrals that are not given are zero.
        """
        y, layout, outer = np.zeros(self.layout.size), self.layout, self.equations.scope.without_diffusion
        for name in self.dynamics.fields:
            if name in self.equations.auxiliaries and name not in fields:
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
        if self.equations.algebraic or any(field.helper and field.is_wave for field in self.equations.fields):
            return constrained_rates(self, t, y)
        zero = np.zeros_like(y)
        mass, load = self.matrices(t, y, zero).mass.copy(), self.residual(np.array([t]), y[None], zero[None])
        mass[~mass.any(axis=1), self.layout.half_width] = 1
        return BorderedBand.of(Matrices(mass, 0 * mass, None), np.ones(1, complex)).solve(load + 0j)[0].real
