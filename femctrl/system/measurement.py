"""What a controller sees of the state."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.expressions.function import Given, probing
from femctrl.expressions.tree import ZERO, Node, constant
from femctrl.model.base import BasePlant
from femctrl.model.energy import UNKNOWN, Assumed, Power
from femctrl.model.equations import WeakEquations
from femctrl.model.parts import Parts
from femctrl.system.field import Field
from femctrl.system.initial import with_initial_states
from femctrl.system.system import State, System

if TYPE_CHECKING:
    import skfem


@dataclass(frozen=True, eq=False)
class Measurement:
    """The state at one time. Calling it gives u, or another field, at any points x.

    Attributes
    ----------
    t, V, phi
        Time, V and Φ; ``Phi`` is ``phi``.
    slope
        u_x at the actuator; ``ux`` is the same. On a mesh it is the mean over the actuator of u's slope into the
        domain, times g where u = v g.
    basis, u
        The field as a ``skfem.Basis`` and its coefficients.
    outputs, states
        Their values by name. ``measured[name]`` gives one, or the value of any scalar expression.
    """

    t: float
    V: float
    phi: float
    slope: float
    _state: State = dataclasses.field(repr=False)
    #: The basis and the coefficients, as a user's own loop has given them
    _own: "tuple[skfem.Basis, dict[str, Array]] | None" = dataclasses.field(default=None, repr=False)

    @property
    def Phi(self) -> float:
        return self.phi

    @property
    def ux(self) -> float:
        return self.slope

    @property
    def _equations(self) -> WeakEquations:
        return self._state.system.equations

    @property
    def domain(self) -> tuple[float, float] | tuple[tuple[float, float], ...]:
        """The two ends of a line; on a mesh, the least and the greatest coordinate along each axis."""
        return self._equations.domain.extent

    @property
    def input_names(self) -> tuple[str, ...]:
        """Those of the plant, in the order in which a law returns their values."""
        return self._equations.names.inputs

    @property
    def field_names(self) -> tuple[str, ...]:
        """Those of the plant's fields and of the controller's, with u first."""
        return self._equations.names.fields

    @property
    def basis(self) -> "skfem.Basis":
        return self._own[0] if self._own else self._state.field().in_skfem()[0]

    def basis_of(self, field: str) -> "skfem.Basis":
        """Return that of a field, which in a ``FormPlant`` may differ from the first field's."""
        return self._own[0] if self._own else self._state.field(self._field_named(field)).in_skfem()[0]

    @property
    def u(self) -> Array:
        return self.coefficients()

    def coefficients(self, field: str | None = None) -> Array:
        """Return those of a field in its basis, by default u's."""
        name = self._field_named(field)
        return self._own[1][name] if self._own else self._state.field(name).in_skfem()[1]

    def __call__(self, x: ArrayLike, field: str | None = None) -> Array:
        return self._state.field(self._field_named(field))(x)

    def _field_named(self, name: str | None) -> str:
        return checks.choice("field", name or self._equations.names.main, self._equations.names.fields)

    def __getitem__(self, expression: object) -> float:
        return self._value(self._equations.scalar(expression, "the expression"))

    def _value(self, tree: Node) -> float:
        if tree.value is not None:
            return tree.value
        t = self.t if "t" in tree.names else self._state.t  # a law that reads its own t is searched for switches
        return self._state.system.value(tree, t, self._state.y)

    def _pointwise(self, f: object, key: str) -> Node:
        return self._equations.parse(f, key, (self._equations.names.main, *self._equations.scope.axes, "t"))

    def integral(self, f: Given | Node, region: str | None = None) -> float:
        """Return ∫f dx, without the weight x^m. ``f`` is an expression or a callable, such as ``"x*u^2"``.

        On a mesh, ``region`` may name a boundary or a subdomain.
        """
        return self[self._equations.scope.over(self._pointwise(f, "the integrand"), region)]

    def at(self, f: Given | Node, x: float, *others: float) -> float:
        """Return f at the point with these coordinates. At a line's end, ``u_x`` is of order 2p."""
        scope = self._equations.scope
        point = [constant(checks.finite("x", each)) for each in (x, *others)]
        if len(point) != len(scope.axes):
            raise ValueError(f"at needs {len(scope.axes)} coordinates on this mesh, not {len(point)}")
        return self[scope.at(self._pointwise(f, "f"), *point)]

    @property
    def outputs(self) -> dict[str, float]:
        return {name: self[self._equations.scope[name]] for name in self._equations.outputs}

    @property
    def states(self) -> dict[str, float]:
        scalars = self._state.scalars()
        return {name: scalars[name] for name in self._equations.names.states}

    def unforced(self, diffusion: float | None = None) -> float:
        """Return Φ as it is with v = 0. ``diffusion`` takes the place of u's own."""
        equations = self._equations
        phi = self.phi
        if not equations.energy.required_balance().phi.names.isdisjoint(equations.names.inputs):
            idle = self._state.with_inputs([0.0] * len(equations.names.inputs))
            phi += measurement(idle).phi - measurement(self._state).phi
        return phi if diffusion is None else phi + self._value(equations.energy.phi_under(diffusion))

    def power(self, diffusion: float | None = None, convection: Array | None = None) -> Power:
        """Return what v adds to dV/dt, where the actuator has u = v g and C is a polynomial.

        The arguments take the place of the plant's a, and of C's coefficients in rising powers.
        """
        return self._equations.energy.power(self._value, Assumed(diffusion, convection))

    def affine_balance(self) -> tuple[float, float] | None:
        """Return a and b in dV/dt = a + b v, where v gives a flux; otherwise None."""
        terms = self._equations.energy.affine_terms
        return terms and (self._value(terms[0]), self._value(terms[1]))

    def under_model(self, model: BasePlant) -> "Measurement":
        """Return what a plant with other parameters would have at the same state."""
        return measurement(self._state._replace(t=self.t).under(_of_model(self._equations, model)))

    def with_output_errors(self, errors: Mapping[str, Callable[[Array], Array]]) -> "Measurement":
        """Return it with these functions of t added to the outputs of these names, wherever a law reads them."""
        return replace(self, _state=self._state.under(_with_output_errors(self._equations, tuple(errors.items()))))

    def at_actuator(self) -> float:
        """Return u at the actuated end; on a mesh, the v whose u = v g is nearest to u on the actuator."""
        return self._value(self._equations.actuator.value)

    def estimated_by(self, field: str) -> "Measurement":
        """Return what would be measured if u were this other field."""
        system = self._state.system
        layout = system.layout
        main = self._equations.names.main
        y = self._state.y.copy()
        y[layout.slices[main]] = y[layout.slices[self._field_named(field)]]
        for name, place in layout.named.items():
            if name.startswith(f"{field}_x@"):
                y[layout.named[main + name.removeprefix(field)]] = y[place]
        return measurement(State(system, self.t, y))

    def with_errors(self, errors: Array | Callable[[tuple[int, ...]], Array]) -> "Measurement":
        """Return it with errors at equally spaced sensors added to u. They may be drawn for the shape of that grid.

        Noise on the mesh's nodes would make Φ depend on the mesh.
        """
        draw = errors if callable(errors) else lambda _: np.asarray(errors)
        system, clean, noisy = self._state.system.with_sensor_errors(self._state.y, draw)
        before = measurement(State(system, self.t, clean))
        after = measurement(State(system, self.t, noisy))
        # What the finer mesh has changed is no part of the errors.
        phi = after.phi + self.phi - before.phi
        return replace(after, phi=phi, slope=after.slope + self.slope - before.slope)

    def knows(self, parts: Parts) -> bool:
        """Return whether it was taken in a loop that has all of a controller's fields, states and outputs."""
        return all(name in self._equations.scope for name in (*parts.fields, *parts.states, *parts.outputs))

    def including(self, parts: Parts, states: Mapping[str, float] | None = None) -> "Measurement":
        """Return it with a controller's outputs and states, which have their initial values unless they are given."""
        if parts.fields or parts.events:
            raise ValueError("this law has fields or events, which must be solved with the plant; use a Stepper")
        state = self._state._replace(t=self.t).under(_with_parts(self._equations, parts))
        known = self.states | dict(states or {})
        return replace(self, _state=with_initial_states(state.with_values(known), known))

    def with_inputs(self, inputs: Sequence[float]) -> "Measurement":
        """Return it as it is once these inputs are held."""
        return replace(self, _state=self._state.with_inputs(inputs))

    def rates_of(self, states: Mapping[str, float]) -> list[float]:
        """Return the rates that these states would have at these values."""
        trees = [self._equations.rates[name] for name in states]
        return self._state.with_values(states).read(trees).tolist()


@lru_cache(maxsize=8)
def _of_model(equations: WeakEquations, model: BasePlant) -> WeakEquations:
    return model.equations_under(equations.closure)


@lru_cache(maxsize=8)
def _with_output_errors(
    equations: WeakEquations, errors: tuple[tuple[str, Callable[[Array], Array]], ...]
) -> WeakEquations:
    return equations.under(output_errors=dict(errors))


@lru_cache(maxsize=8)
def _with_parts(equations: WeakEquations, parts: Parts) -> WeakEquations:
    return equations.under(parts=parts)


def measurements(system: System, times: Array, states: Array, rates: Array | None = None) -> list[Measurement]:
    """Return the measurement of each state. Φ is NaN for a plant that has no energy balance."""
    equations = system.equations
    if rates is None and equations.energy.phi_needs_rates:
        rates = np.array([system.rates(t, y) for t, y in zip(times, states, strict=True)])
    phi = equations.energy.balance.phi if equations.energy.balance else UNKNOWN
    readings = system.scalars((equations.energy.V, phi, equations.actuator.slope), times, states, rates)
    rows = zip(times.tolist(), readings.tolist(), states, strict=True)
    return [Measurement(t, V, phi, slope, State(system, t, y)) for t, (V, phi, slope), y in rows]


def measurement(state: State) -> Measurement:
    return measurements(state.system, *state.rows)[0]


class HeldError:
    """The error of one reading, as a function of t."""

    def __init__(self) -> None:
        self.value = 0.0

    def __call__(self, times: Array) -> Array:
        return self.value + 0 * times


class Sensors:
    """Knows the readings that the equations have asked it for. It is false if there are none."""

    def __init__(self) -> None:
        self._errors: dict[Node, HeldError] = {}

    def __bool__(self) -> bool:
        return bool(self._errors)

    def error_of(self, reading: Node) -> HeldError:
        return self._errors.setdefault(reading, HeldError())

    def hold(self, measured: Measurement, draw: Callable[[tuple[int, ...]], Array]) -> None:
        """Take what these errors at the sensors do to each reading."""
        clean = measured.with_errors(lambda shape: 0 * draw(shape))
        noisy = measured.with_errors(draw)
        for reading, error in self._errors.items():
            error.value = noisy[reading] - clean[reading]


class OutputSensors:
    """The errors of some outputs, by name. It is false if there are none."""

    def __init__(self, names: Sequence[str]) -> None:
        self.errors = {name: HeldError() for name in names}

    def __bool__(self) -> bool:
        return bool(self.errors)

    def hold(self, measured: Measurement, draw: Callable[[tuple[int, ...]], Array]) -> None:
        """Take new ones, which do not depend on what is measured."""
        for error, value in zip(self.errors.values(), draw((len(self.errors),)).tolist(), strict=True):
            error.value = value


def fluxes_of(state: State) -> dict[str, list[Field]]:
    """Return the components of each scalar field's flux and of each solid's stress, by their names in ParaView."""
    equations = state.system.equations
    names = equations.names.fields
    vectors = {}
    for field in (each for each in equations.fields if each.diffuses and len(each.fluxes) > 1):
        name, _, component = field.name.removesuffix("]").partition("[")
        if component and field.is_wave:
            vectors[f"stress_{name}_{field.axes[int(component)]}"] = list(field.fluxes)
        elif not component and f"flux_{name}" not in names:
            pairs = zip_longest(field.fluxes, field.sheets, fillvalue=ZERO)
            vectors[f"flux_{name}"] = [sheet - flux for flux, sheet in pairs]
    with probing():
        return {
            name: [state.system.interpolant(tree, state.t, state.y) for tree in trees]
            for name, trees in vectors.items()
        }
