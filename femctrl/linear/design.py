"""A plant's linearisation about zero or a set point, on meshes of its own."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from femctrl.adapt.coefficients import CoefficientFeatures, with_nodes_at
from femctrl.adapt.transport import transport
from femctrl.adapt.tree import Floor, Tree
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.expressions.function import Function
from femctrl.expressions.tree import Node
from femctrl.fem.audit import outside_tables
from femctrl.fem.field import Field
from femctrl.fem.space import Space
from femctrl.fem.state import State
from femctrl.fem.system import System, quadrature_count
from femctrl.linear import steady
from femctrl.linear.pencil import Reduced, energy_matrix, gradient, pencil, reduced
from femctrl.model.equations import Equations
from femctrl.model.plant import Plant

DEGREE = 6
_NO_RATE = 1e-150  # that of a diffusion that vanishes somewhere
MOST_UNKNOWNS = 2000  # of a dense eigenproblem, which then takes about ten seconds


class OperatingPoint(NamedTuple):
    """The steady state at which ``output`` equals ``set_point``, sought from ``guess``; zero without a set point."""

    output: Any = "v"
    set_point: float | None = None
    guess: Any = None


class Linearised(NamedTuple):
    steady: State
    model: Reduced


def design_system(equations: Equations, elements: int, degree: int = DEGREE, graded: bool = True) -> System:
    """On a mesh that sees every feature of the coefficients, and at second order is finer toward both ends."""
    (a, b), shares = equations.interval, np.linspace(0, 1, elements + 1)
    # Higher orders would get too stiff, and a wave needs the same size everywhere.
    if graded and not any(field.helper or field.is_wave for field in equations.fields):
        shares = (1 - np.cos(np.pi * shares)) / 2
    found = CoefficientFeatures(equations, {}, {"x": (), "t": ()}).in_x((0.0, 1.0))
    tree = Tree(with_nodes_at(np.append(a + (b - a) * shares[:-1], b), found.breaks[:, 1], True))
    tree = tree.refined(found.narrow.mean(axis=1), 32 / elements * np.diff(found.narrow)[:, 0], Floor(0, 0))
    return System(equations, Space(tree.nodes, degree, quadrature_count(equations, degree)))


def time_scale(state: State) -> float:
    """In which the fastest field spreads across the domain."""
    return min(time_scales(state))


def time_scales(state: State) -> list[float]:
    """In which each field spreads or travels across the domain. If none does, the unit of time takes their place."""
    length, moves = state.system.space.length, transport(state)
    rates = [
        f.frequency(1 / length) if f.is_wave else f.spreading / length**f.order for f in moves if f.spreads or f.is_wave
    ]
    return [1 / rate for rate in rates if rate > _NO_RATE] or [1.0]


def alone(plant: Plant) -> Plant:
    """Without the outputs that read a controller's fields and states."""
    equations = plant.equations
    own = {n: plant.outputs[n] for n, tree in equations.outputs.items() if tree.names.isdisjoint(equations.foreign)}
    return plant if len(own) == len(plant.outputs) else replace(plant, outputs=own)


class Design:
    """``purpose`` names what it is for, in refusals. ``diffusion`` takes the place of u's own.

    Delays are replaced by approximants of the order ``delay_order``. Without one, those that act are refused.
    """

    def __init__(
        self, plant: Plant, purpose: str, point: OperatingPoint, diffusion: float | None = None, delay_order: int = 0
    ) -> None:
        self.plant = alone(plant if diffusion in (None, plant.diffusion) else replace(plant, diffusion=diffusion))
        self.equations, self.point = self.plant.equations.under(delay_order=delay_order), point
        where = "u = 0" if point.set_point is None else "the set point"
        self.refusal = f"{purpose} needs the plant's linearisation at {where}, but "
        if unused := self.equations.unused_inputs:
            raise ValueError(f"{purpose} has nothing to act on: {unused[0]} stands nowhere in the plant")
        if point.set_point is not None and len(plant.inputs) > 1:
            raise ValueError(self.refusal + "one set_point does not determine several inputs")
        if plant.events:
            raise ValueError(self.refusal + "plant.events switch the plant")
        if self.equations.has_waves:
            raise ValueError(
                f"{purpose} is for plants whose fast modes die out, and those of transport, strings and beams do not; "
                "type the law as a formula, and judge it with stability"
            )
        if self.equations.acting_delays and not delay_order:
            raise ValueError(
                f"{purpose} is a feedback of the present state, and with a delay the state includes the past; "
                "design it on the plant without the delay, or on linearize's model"
            )
        state = self.steady(self._first_level)
        if complaint := outside_tables(state):
            raise ValueError(self.refusal + complaint)
        scales = np.where((sizes := steady.sizes_of(state, state.y)) > 0, sizes, 1.0)
        if key := steady.without_derivative(state, scales):
            raise ValueError(self.refusal + f"{key} has no derivative there")
        if key := steady.changing_with_time(state, 1e-6 * scales, np.append(0, np.geomspace(1.1e-6, 1e3, 19))):
            raise ValueError(self.refusal + f"{key} changes with time")

    @property
    def _first_level(self) -> int:
        return 8

    def _system(self, elements: int) -> Any:
        return design_system(self.equations, elements)

    def _field(self, space: Any, given: Any) -> Any:
        return Field(space, np.array(Function(given, ("x",), "initial", self.plant.named_data)(space.x)))

    def steady(self, elements: int) -> State:
        system = self._system(elements)
        zero = State(system, 0.0, np.zeros(system.layout.size))
        if self.point.set_point is not None:
            return zero._replace(y=self._set_point(system).y)
        with np.errstate(all="ignore"):
            if not (abs(system.residual(np.zeros(1), zero.y[None], zero.y[None])) <= 1e-14).all():
                raise ValueError(self.refusal + "the origin is no equilibrium; give a set_point")
        return zero

    def _set_point(self, system: System) -> State:
        output, target, guess = self.point
        v = self.equations.input_trees[0]
        measured = self.scalar(v if isinstance(output, str) and output == "v" else output, "controller.output")
        miss = checks.finite("controller.set_point", target) - measured
        pinned = type(system)(self.equations.under(formula=miss + v, continuous=True), system.space)
        for start in (0, 1) if guess is None else (guess, 0, 1):
            state = State(pinned, 0.0, self._initial(pinned, start))
            with np.errstate(all="ignore"):
                if found := steady.steady_state(pinned, state, time_scale(state)):
                    return found
        raise ValueError(self.refusal + f"Newton's method found no steady state with {output} = {target:g}")

    def _initial(self, system: System, u: Any) -> Array:
        given = {"u": u} | {name: table.get("initial", 0) for name, table in self.plant.fields.items()}
        fields = {name: self._field(system.space, each) for name, each in given.items()}
        blank = State(system, 0.0, system.vector(fields, {}))
        return system.vector(fields, {name: blank.value(tree) for name, tree in self.equations.initial_states.items()})

    def on(self, elements: int) -> Linearised:
        state = self.steady(elements)
        if len(state.y) > MOST_UNKNOWNS:
            raise ValueError(self.refusal + f"it needs more than {MOST_UNKNOWNS:,} unknowns")
        try:
            return Linearised(state, reduced(*pencil(state), len(self.plant.inputs)))
        except ValueError as error:
            raise ValueError(self.refusal + str(error)) from None

    def readout(self, linear: Linearised, trees: dict[str, Node]) -> tuple[Array, Array]:
        """C and D of these outputs."""
        model, rows = linear.model, np.array([gradient(linear.steady, tree) for tree in trees.values()])
        for name, row in zip(trees, rows, strict=True):
            if abs(row @ model.impulse).max() > 1e-3 * abs(row).max() * abs(model.impulse).max():
                raise self.improper(name)
        return rows @ model.basis, rows @ model.direct

    @staticmethod
    def improper(output: str) -> ValueError:
        return ValueError(
            f"outputs.{output} reads the slope where v sets the value, so its gain grows without bound with the "
            "frequency, and no state-space model has it"
        )

    def energy_matrix(self, state: State) -> Any:
        """W of V = ½ yᵀ W y."""
        return energy_matrix(state)

    def scalar(self, given: Any, key: str) -> Node:
        return self.equations.scope.require_scalar(self.equations.parse(given, key), key)

    @property
    def ladder(self) -> tuple[int, ...]:
        """Numbers of elements, on which a design is repeated until it settles."""
        return (4, 8, 16, 32) if any(field.helper for field in self.equations.fields) else (8, 16, 32, 64)
