"""What a controller sees of the state."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node, constant, variable
from femctrl.fem.state import State
from femctrl.model.balance import power_coefficients
from femctrl.model.scope import X


class Power(NamedTuple):
    """dV/dt = Φ + Σ ``coefficients[k]`` vᵏ, with Φ apart. ``diffusion`` is a at the actuator."""

    coefficients: Array
    diffusion: float


@dataclass(frozen=True, eq=False)
class Measurement:
    """The state at one time. Calling it gives u, or another field, at any points x.

    Attributes
    ----------
    t, V, phi
        Time, V and Φ; ``Phi`` is ``phi``.
    slope
        u_x at the actuator; ``ux`` is the same.
    basis, u
        The field as a ``skfem.Basis`` and its coefficients.
    outputs, states
        Their values by name. ``measured[name]`` gives one, or the value of any scalar expression.
    """

    t: float
    V: float
    phi: float
    slope: float
    _state: State = field(repr=False)
    _own: tuple[Any, dict[str, Array]] | None = field(default=None, repr=False)

    @property
    def Phi(self) -> float:
        return self.phi

    @property
    def ux(self) -> float:
        return self.slope

    @property
    def domain(self) -> tuple[float, float]:
        return self._state.system.equations.interval

    @property
    def input_names(self) -> tuple[str, ...]:
        """Those of the plant, in the order in which a law returns their values."""
        return self._state.system.equations.inputs

    @property
    def basis(self) -> Any:
        return self._own[0] if self._own else self._state.system.space.basis

    @property
    def u(self) -> Array:
        return self.coefficients()

    def coefficients(self, field: str = "u") -> Array:
        """Those of a field in ``basis``."""
        if self._own:
            return self._own[1][checks.choice("field", field, self._own[1])]
        return self._state.field(self._known(field)).u[self._state.system.space.skfem_order]

    def __call__(self, x: Any, field: str = "u") -> Array:
        return self._state.field(self._known(field))(x)

    def _known(self, name: str) -> str:
        return checks.choice("field", name, self._state.system.equations.tables)

    def __getitem__(self, expression: Any) -> float:
        equations = self._state.system.equations
        tree = equations.scope.require_scalar(equations.parse(expression, "the expression"), "the expression")
        return self._state._replace(t=self.t).value(tree)

    def depends_on_time(self, expression: Any) -> bool:
        """Whether t itself stands in it."""
        return "t" in self._state.system.equations.parse(expression, "the expression").names

    def integral(self, f: Any) -> float:
        """∫f dx, without the weight x^m. ``f`` is an expression or a callable, such as ``"x*u^2"``."""
        equations = self._state.system.equations
        return self[equations.scope.integral(equations.parse(f, "the integrand", ("u", "x", "t")))]

    def at(self, f: Any, x: float) -> float:
        """f at a point. At an end, ``u_x`` is the end's own slope, which is of order 2p."""
        equations = self._state.system.equations
        return self[equations.scope.at(equations.parse(f, "f", ("u", "x", "t")), constant(checks.finite("x", x)))]

    @property
    def outputs(self) -> dict[str, float]:
        return {name: self[tree] for name, tree in self._state.system.equations.outputs.items()}

    @property
    def states(self) -> dict[str, float]:
        scalars = self._state.scalars()
        return {name: scalars[name] for name in self._state.system.equations.rates}

    def unforced(self, diffusion: float | None = None) -> float:
        """Φ as it is with v = 0. ``diffusion`` takes the place of u's own."""
        equations, phi = self._state.system.equations, self.phi
        if not equations.balance.phi.names.isdisjoint(equations.inputs):
            idle = self._state.with_values(dict.fromkeys(equations.inputs, 0.0))
            phi += measurement(idle).phi - measurement(self._state).phi
        if diffusion is None or diffusion == equations.fields[0].diffusion.value:
            return phi
        return phi + self.integral(
            X**equations.radial * (equations.fields[0].diffusion - diffusion) * variable("u_x") ** 2
        )

    def power(self, diffusion: float | None = None, convection: Array | None = None) -> Power:
        """What v adds to dV/dt, where the actuated end is u = v and C is a polynomial.

        The arguments take the place of the plant's a, and of C's coefficients in rising powers.
        """
        equations = self._state.system.equations
        balance, powers = equations.balance, equations.fields[0].powers if convection is None else convection
        if powers is None:
            raise ValueError("dV/dt is a polynomial in v only if the convection is a polynomial in u")
        outward = (2 * equations.side - 1) * equations.interval[equations.side] ** equations.radial
        conductance = self._value(balance.conductance) if diffusion is None else -outward * diffusion
        coefficients = outward * power_coefficients(powers)
        coefficients[1] = -conductance * self.slope - self._value(balance.higher_flux)
        return Power(coefficients, -conductance / outward)

    def at_actuator(self) -> float:
        """u at the actuated end."""
        return self.at("u", self.domain[self._state.system.equations.side])

    def _value(self, tree: Node) -> float:
        return self[tree] if tree.value is None else tree.value

    def estimated_by(self, field: str) -> "Measurement":
        """What would be measured if u were this other field."""
        system, y = self._state.system, self._state.y.copy()
        y[system.layout.slices["u"]] = y[system.layout.slices[self._known(field)]]
        for side in (0, 1):
            y[system.layout.places[f"u_x@{side}"]] = y[system.layout.places[f"{field}_x@{side}"]]
        return measurement(State(system, self.t, y))

    def with_errors(self, errors: Array) -> "Measurement":
        """With errors at equally spaced sensors, joined by straight lines, added to u.

        Noise on the mesh's nodes would make Φ depend on the mesh.
        """
        sensors = np.linspace(*self.domain, len(errors))
        clean = self._state._replace(t=self.t).refined(sensors)
        system, y = clean.system, clean.y.copy()
        y[system.layout.slices["u"]] += np.interp(system.space.x, sensors, errors)
        for side in (0, 1):
            y[system.layout.places[f"u_x@{side}"]] += (np.diff(errors) / np.diff(sensors))[-side]
        noisy = measurement(clean._replace(y=y))
        return replace(noisy, phi=noisy.phi + self.phi - measurement(clean).phi)


def measured(state: State, V: float, phi: float, slope: float) -> Measurement:
    """The measurement of a state whose first readings are known."""
    kind = getattr(state.system, "measurement", Measurement)
    return kind(float(state.t), V, phi, slope, state)


def measurements(system: Any, times: Array, states: Array) -> list[Measurement]:
    equations, rates = system.equations, None
    if equations.phi_needs_rates:
        rates = np.array([system.rates(t, y) for t, y in zip(times, states, strict=True)])
    trees = equations.V, equations.balance.phi, equations.slope
    rows = zip(times.tolist(), system.scalars(trees, times, states, rates).tolist(), states, strict=True)
    return [measured(State(system, t, y), *readings) for t, readings, y in rows]


def measurement(state: State) -> Measurement:
    return measurements(state.system, np.array([state.t], dtype=float), state.y[None])[0]
