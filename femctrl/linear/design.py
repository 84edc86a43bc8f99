"""A plant's linearisation about zero or a set point, on meshes of its own."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.expressions.function import Function, Given, probing
from femctrl.expressions.tree import ONE, Node, variable
from femctrl.linear import steady
from femctrl.linear.krylov import Miss, Projection, frequencies_for
from femctrl.linear.model import Linearisation, derivative_at
from femctrl.linear.refinement import Finding, Value, needs_of, settled
from femctrl.linear.roots import counted_roots, responses_at
from femctrl.linear.statespace import in_time
from femctrl.model.base import BasePlant
from femctrl.system.backend import Backend, Needs
from femctrl.system.field import Frame
from femctrl.system.initial import outside_tables, with_initial_states
from femctrl.system.system import State, System, at_rest

_OF_MODES = 1e-5  # the relative accuracy of a design's model
_BEYOND_SLOW = 30.0  # times the slow modes' rates, up to which it has that accuracy
_MOST_STATES = 500
_ACCEPTABLE = 100.0  # times that accuracy, which a model of that order must reach


class RestingState(NamedTuple):
    """A steady state, and the back end on whose meshes it was found. If it ``is_fixed``, that is the first alone."""

    state: State
    backend: Backend
    is_fixed: bool


class OperatingPoint(NamedTuple):
    """The steady state ``about``, or that at which ``output`` equals ``set_point``, sought from ``guess``; or zero."""

    output: Given = "v"
    set_point: float | Mapping[str, float] | None = None
    guess: Given | None = None
    about: RestingState | None = None
    #: Whether zero serves although a disturbance drives the plant away from it
    may_be_disturbed: bool = False

    @classmethod
    def checked(
        cls, output: Given, set_point: float | Mapping[str, float] | None, guess: Given | None, about: Any
    ) -> "OperatingPoint":
        """Return it from a law's arguments."""
        if about is not None and not isinstance(getattr(about, "resting", None), RestingState):
            raise ValueError(f"about must be a steady state from femctrl.steady, not {checks.shown(about)}")
        if about is not None and set_point is not None:
            raise ValueError("give about or set_point, not both")
        return cls(output, set_point, guess, None if about is None else about.resting)

    @property
    def targets(self) -> list[tuple[Given, float]]:
        """Each output that has a set point, with its value."""
        given = self.set_point.items() if isinstance(self.set_point, Mapping) else [(self.output, self.set_point)]
        return [(output, checks.finite("controller.set_point", each)) for output, each in given if each is not None]


class Reduced(NamedTuple):
    """ξ′ = A ξ + B v, with y = ``basis`` ξ + ``direct`` v + ``impulse`` v′ and ξ = ``coordinates`` y.

    ξ does not change when v jumps.
    """

    A: Array
    B: Array
    basis: Array
    direct: Array
    impulse: Array
    coordinates: Array


def reduced(projection: Projection, inputs: int) -> Reduced:
    """Return the differential equation of a projection, under its first inputs."""
    model = projection.model().part(slice(0), slice(inputs))
    own, impulse, coordinates = in_time(projection.lifting(model), projection.shift.real)
    return Reduced(*own, impulse, coordinates @ projection.coordinates)


class Linearised(NamedTuple):
    """A plant's small ``model`` about a steady state, and the ``projection`` that it is made from."""

    steady: State
    model: Reduced
    projection: Projection


def alone(plant: BasePlant) -> BasePlant:
    """Without the outputs that read a controller's fields and states."""
    equations = plant.equations
    own = {
        n: plant.outputs[n] for n, tree in equations.outputs.items() if tree.names.isdisjoint(equations.names.foreign)
    }
    return plant if len(own) == len(plant.outputs) else replace(plant, outputs=own)


class Design:
    """``purpose`` names what it is for, in refusals. Delays that act are refused, unless it ``takes_delays``."""

    def __init__(
        self, plant: BasePlant, backend: Backend, purpose: str, point: OperatingPoint, takes_delays: bool = False
    ) -> None:
        self.plant = alone(plant)
        self.equations = self.plant.equations.under()
        self.backend = backend
        self.meshes = backend.meshes()
        #: Whether it is made on one mesh, which is that of a steady state whose mesh did not adapt
        self.is_fixed = bool(point.about and point.about.is_fixed)
        self.point = point
        where = "u = 0" if point.set_point is None else "the set point"
        where = "the steady state" if point.about else where
        self.refusal = f"{purpose} needs the plant's linearisation at {where}, but "
        self._require_suitable(purpose, takes_delays)
        #: The operating point on the first mesh
        self.first = self._operating_point(self.meshes.coarsest(self.equations))
        self._require_derivative(self.first)

    def _require_suitable(self, purpose: str, takes_delays: bool) -> None:
        equations = self.equations
        if unused := equations.names.unused_inputs:
            raise ValueError(f"{purpose} has nothing to act on: {unused[0]} stands nowhere in the plant")
        if self.point.set_point is not None and len(self.point.targets) != len(equations.names.inputs):
            raise ValueError(self.refusal + "set_point must have as many outputs as there are inputs, in a table")
        if equations.events:
            raise ValueError(self.refusal + "plant.events switch the plant")
        if equations.has_waves:
            raise ValueError(
                f"{purpose} is for plants whose fast modes die out, and those of transport, strings and beams do not; "
                "type the law as a formula, and judge it with stability"
            )
        if equations.acting_delays and not takes_delays:
            raise ValueError(
                f"{purpose} is a feedback of the present state, and with a delay the state includes the past; "
                "design it on the plant without the delay, or on linearize's model"
            )

    def _require_derivative(self, state: State) -> None:
        if complaint := outside_tables(state):
            raise ValueError(self.refusal + complaint)
        scales = steady.scales_of(state)
        if key := steady.without_derivative(state, scales):
            raise ValueError(self.refusal + f"{key} has no derivative there")
        times = np.append(0, np.geomspace(1.1e-6, 1e9, 31) * state.time_scale())
        if key := steady.changing_with_time(state, 1e-6 * scales, times, only_slopes=self.point.may_be_disturbed):
            raise ValueError(self.refusal + f"{key} changes with time")

    def _operating_point(self, system: System, coarser: State | None = None) -> State:
        if about := self.point.about:
            return self._near(about, system)
        zero = at_rest(system)
        if self.point.set_point is not None:
            return zero._replace(y=self._set_point(zero.system).y)
        with np.errstate(all="ignore"):
            if not self.point.may_be_disturbed and zero.residual(zero.system).any():
                raise ValueError(
                    self.refusal + "the origin is no equilibrium; give a set_point, or a steady state as about"
                )
        return zero

    def _near(self, about: RestingState, system: System) -> State:
        """Return the plant's steady state on a mesh, from one that may have been found with a controller."""
        names = self.equations.names
        known = about.state.system.equations
        if missing := [
            name
            for name in (*names.components, *names.inputs)
            if name not in (*known.names.components, *known.names.inputs)
        ]:
            raise ValueError(self.refusal + f"that state has no {missing[0]}, and so is one of another plant")
        scalars = {name: about.state.value(known.scope[name]) for name in (*names.states, *names.inputs)}
        frame = Frame.of({name: about.state.field(name) for name in names.fields})
        given = self.meshes.restore(self.equations, frame, scalars, about.state.value(known.actuator.slope))
        guess = given if about.is_fixed else self.meshes.transfer(given, system)
        with np.errstate(all="ignore"):
            found = steady.steady_state(guess.system, guess, guess.time_scale())
        if found is None:
            raise ValueError(self.refusal + "Newton's method finds none near it; is it one of this plant?")
        return found

    @property
    def tracked(self) -> list[Node]:
        """The outputs that have set points."""
        v = self.equations.law.values[0]
        outputs = (v if isinstance(output, str) and output == "v" else output for output, _ in self.point.targets)
        return [self.equations.scalar(output, "controller.output") for output in outputs]

    def _set_point(self, system: System) -> State:
        pairs = zip(self.equations.names.inputs, self.tracked, self.point.targets, strict=True)
        misses = {name: target - measured + variable(name) for name, measured, (_, target) in pairs}
        pinned = system.under(self.equations.under(formula=misses, continuous=True))
        with np.errstate(all="ignore"):
            for state in self._guesses(pinned):
                if found := steady.steady_state(pinned, state, state.time_scale()):
                    return found
        wanted = " and ".join(f"{output} = {target:g}" for output, target in self.point.targets)
        raise ValueError(self.refusal + f"Newton's method found no steady state with {wanted}")

    def _guesses(self, system: System) -> Iterator[State]:
        """Yield plain states, and then steady ones under inputs of 1. A heater's voltage has no gain at 0."""
        guess = self.point.guess
        states = [self._guess(system, start) for start in ((0, 1) if guess is None else (guess, 0, 1))]
        yield from states
        ones = dict.fromkeys(self.equations.names.inputs, ONE)
        driven = system.under(self.equations.under(formula=ones, continuous=True))
        for state in states:
            if found := steady.steady_state(driven, state._replace(system=driven), state.time_scale()):
                yield found._replace(system=system)

    def _guess(self, system: System, main: Given) -> State:
        """Return the state with this main field, and with the declared initial values of all else."""
        plant = self.plant
        equations = self.equations
        given = equations.initial_data(main if isinstance(main, Mapping) else {equations.names.main: main})
        data = {}
        for name, (each, key) in given.items():
            components = equations.components[name]
            for component, part in zip(
                components, each if isinstance(each, list) else [each] * len(components), strict=True
            ):
                data[component] = Function(part, plant.axes, key, plant.named_data)
        return with_initial_states(State(system, 0.0, self.meshes.guess(system, data)), {})

    def settled(self, examine: Callable[[State, Value | None], Finding[Value]]) -> Finding[Value]:
        """Return what is found at the operating point, on finer meshes until it settles."""

        def refusing(state: State, before: Value | None) -> Finding[Value]:
            with probing():
                return examine(state, before)

        if self.is_fixed:
            return refusing(self.first, None)._replace(excess=0.0)
        most_unknowns = self.meshes.most_unknowns(self.equations, is_quick=False)
        return settled(self.meshes, self.first, self._operating_point, refusing, most_unknowns)

    def linearised(self, state: State) -> Linearised:
        """Return a model with every mode that is not stable, and with the response to the inputs."""
        try:
            projection = counted_roots(Linearisation(state), None, _OF_MODES).projection
            is_accurate = projection.refine(partial(_response_miss, projection), _MOST_STATES)
            if not (is_accurate or _response_miss(projection).excess.max() <= _ACCEPTABLE):
                raise ValueError(f"no model of up to {_MOST_STATES} states holds its response to the inputs")
            return Linearised(state, reduced(projection, len(state.inputs)), projection)
        except ValueError as error:
            raise ValueError(self.refusal + str(error)) from None

    def rows_of(self, state: State, trees: Mapping[str, Node]) -> Array:
        """Return the derivatives of these outputs, as rows that act on y."""
        for name, tree in trees.items():
            actuator = self.equations.actuator
            if actuator.is_differentiated_by(tree) or (
                actuator.end and actuator.sets_value and actuator.slope.names & tree.names
            ):
                raise ValueError(
                    f"outputs.{name} reads the slope where v sets the value, so its gain grows without bound with the "
                    "frequency, and no state-space model has it"
                )
            if not steady.has_derivative(state, tree):
                raise ValueError(f"{self.refusal}outputs.{name} has no derivative there")
        return np.array([derivative_at(state, tree) for tree in trees.values()])

    def readout(self, linear: Linearised, trees: Mapping[str, Node]) -> tuple[Array, Array]:
        """Return C and D of these outputs."""
        model = linear.model
        rows = self.rows_of(linear.steady, trees)
        return rows @ model.basis, rows @ model.direct


def _response_miss(projection: Projection) -> Miss:
    """Return the error of the response to the inputs, at frequencies up to well beyond those of the slow modes."""
    model = projection.model()
    poles = projection.poles(model.triangular())
    slow = abs(poles[np.argsort(-poles.real)[:4]]).max(initial=abs(projection.shift))
    line = _OF_MODES * slow
    points = line + 1j * frequencies_for(poles, line, abs(poles).min(initial=slow) + line, _BEYOND_SLOW * slow)
    return projection.state_miss(model, projection.harmonic(model), points, projection.channels, _OF_MODES)


def design_needs(linear: Linearised) -> Needs:
    """Return what the next mesh of a design must hold better: the slow modes, and the response to the inputs."""
    rates, vectors = np.linalg.eig(linear.model.A)
    slowest = np.argsort(-rates.real)[:3]
    point = np.array([abs(rates[slowest]).max() * (1 + 1j)])
    return needs_of(linear.steady, (linear.model.basis @ vectors[:, slowest]).T, responses_at(linear.projection, point))
