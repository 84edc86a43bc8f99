"""The energy balance dV/dt = Φ + G + the power of the flux, of which the last two belong to the actuator.

It is the weak form tested with the fields themselves, so it holds exactly on the mesh. The universal laws and
``on_demand`` ask for it, and nothing else depends on it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from femctrl.base.types import TINY, Array
from femctrl.expressions.calculus import derivative, from_powers, is_affine_in, polynomial
from femctrl.expressions.function import probing
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import (
    ONE,
    STEPS,
    ZERO,
    Node,
    apply,
    call,
    constant,
    leaves,
    names_of,
    rate_of,
    substitute,
    substituted,
    total,
    variable,
    walk,
)
from femctrl.model.domain import CELLS
from femctrl.model.loop import Loop
from femctrl.model.parts import Key
from femctrl.model.scope import T, normal, readings
from femctrl.model.weak import FieldEquation, Term

#: What stands for each term where a plant has no balance
UNKNOWN = constant(math.nan)
_CANCELLED = 1e-8  # of its terms, below which a moment over the actuator is rounding
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Actuator(NamedTuple):
    """The part of the boundary on which the first input acts. The defaults are for an input that acts inside."""

    #: The region and the test function of the weak form there, and the tree that is 1 on it
    region: str = CELLS
    test: str = ""
    where: Node = ZERO
    #: Its own equations
    equations: tuple[Node, ...] = ()
    #: g, if those are u = v g
    shape: Node | None = None
    #: The input that would give the value which the main field has there
    value: Node = ZERO
    #: That field's slope into the domain, as one number, and along the outward normal at each point
    slope: Node = ZERO
    normal_slope: Node = ZERO
    #: The flux for each unit of the normal slope
    conductance: Node = ONE
    #: The variable for the slope and its tree, if the equations give that
    given_slope: Mapping[Node, Node] = {}
    #: The names by which a law reads the flux there, if that is an unknown
    flux_names: frozenset[str] = frozenset()
    #: The main field's a, if it is typed as one expression, and its C along each axis, if it is typed
    diffusion: Node | None = None
    convection: tuple[Node, ...] | None = None
    #: On a line, which end it is and where that lies
    end: str | None = None
    x: float | None = None
    #: On a mesh, the name of each flux where any input sets the value, and that of the boundary's indicator
    driven_fluxes: tuple[tuple[str, str], ...] = ()

    @property
    def sets_value(self) -> bool:
        """Whether the input gives the main field's value there, as in u = v."""
        return self.shape is not None

    def is_differentiated_by(self, scalar: Node) -> bool:
        """Return whether a scalar is known to read such a flux, and so the rate of an input."""
        return any(flux in scalar.names and boundary in scalar.names for flux, boundary in self.driven_fluxes)


class Balance(NamedTuple):
    """``phi`` includes what a shock's viscosity has ``captured``, but not what is ``upwinded``.

    ``flux`` is what enters through the actuator, weighted by its shape.
    """

    phi: Node
    G: Node
    flux_power: Node
    captured: Node
    upwinded: Node
    flux: Node


class Power(NamedTuple):
    """dV/dt = Φ + Σ ``coefficients[k]`` vᵏ, with Φ apart. ``diffusion`` is a at the actuator."""

    coefficients: Array
    diffusion: float


def power_coefficients(powers: Array) -> Array:
    """Return those of u C − ∫₀ᵘ C, from C's."""
    return np.array([0.0, *(c * k / (k + 1) for k, c in enumerate(powers.tolist()))])


class Assumed(NamedTuple):
    """What a law assumes in place of the plant's own diffusion, and of C's coefficients in rising powers."""

    diffusion: float | None = None
    convection: Array | None = None


@dataclass(frozen=True)
class _ConvectedPower:
    """u C − ∫₀ᵘ C for a C that is no polynomial."""

    C: Node
    name: str

    def __call__(self, u: Array) -> Array:
        inside, end = (values_of([self.C], {self.name: at})[self.C] for at in (u[..., None] * (_POINTS + 1) / 2, u))
        return u * ((end[..., None] - inside) @ _WEIGHTS) / 2


def convected_power(C: Node, name: str) -> Node:
    """Return u C − ∫₀ᵘ C, the power that convection carries through a surface. It is u C if C reads more than u."""
    u = variable(name)
    if (powers := polynomial(C, name)) is not None:
        return from_powers(power_coefficients(powers), u)
    with probing():
        has_primitive = C.names == {name} and not np.isnan(values_of([C], {name: np.full(1, TINY)})[C]).any()
    return call(_ConvectedPower(C, name), u) if has_primitive else u * C


def slope_given_by(equation: Node, slope: Node, name: str) -> Node | None:
    """Return the slope that solves an equation, if that is linear in it and in the input of this name."""
    of_slope = derivative(equation, slope)
    of_input = derivative(equation, variable(name))
    if ZERO in (of_slope, of_input) or not names_of([of_slope, of_input]).isdisjoint((name, slope.data)):
        return None
    if any(each.op in STEPS and not each.names.isdisjoint((name, slope.data)) for each in walk([equation])):
        return None
    return -substitute(equation, {slope: ZERO}) / of_slope


class Energy:
    """V of a loop with these fields, and its balance. A plant whose mass is not symmetric has none."""

    def __init__(self, loop: Loop, fields: Sequence[FieldEquation], actuator: Actuator, has_balance: bool) -> None:
        self.V = loop.V
        self._loop = loop
        self._scope = loop.scope
        self._fields = [field.by_parts or field for field in fields if field.of_plant]
        self._main = fields[0]
        self._actuator = actuator
        self._has_balance = has_balance
        self._known_moments: dict[int, tuple[list[Node], Node]] = {}
        self._input = loop.law.inputs[0]
        self._factor = self._main.energy_factor or 1.0

    @cached_property
    def pairs(self) -> dict[str, dict[tuple[str, str], Node]]:
        """By region, the factor of each product of two of the fields' values and slopes in 2 V."""
        found = {}
        for integral in (leaf for leaf in leaves([self.V]) if leaf.op == "integral"):
            integrand, region = integral.args
            read = [leaf for leaf in leaves([integrand]) if self._rate_of(leaf) is not None and leaf is not T]
            second = {(a.data, b.data): derivative(derivative(integrand, a), b) for a in read for b in read}
            factor = derivative(self.V, integral)
            found[region.data] = {pair: factor * tree for pair, tree in second.items() if tree is not ZERO}
        return found

    def _rate_of(self, leaf: Node) -> Node | None:
        """Return the rate of a variable in V. That of a field whose own equation gives its share is zero here."""
        for field in self._fields:
            if leaf.data in (*readings(field.name, field.axes), f"{field.name}_xx"):
                if any(each.test == field.name and each.energy_factor for each in self._fields):
                    return ZERO
                has_velocity = field.test != field.name and not leaf.data.endswith("_xx")
                return variable(field.test + leaf.data.removeprefix(field.name)) if has_velocity else rate_of(leaf.data)
        return ONE if leaf is T else self._loop.rates.get(leaf.data)

    def _change_of(self, tree: Node) -> Node:
        """Return the time derivative of V, or of an integrand in it, by the chain rule."""
        parts = []
        for leaf in leaves([tree]):
            if leaf.op == "integral":
                rate = self._scope.integrated(leaf.args[1].data, self._change_of(leaf.args[0]))
            else:
                rate = self._rate_of(leaf) or ZERO
            parts.append(derivative(tree, leaf) * rate)
        return total(parts)

    def _power_of(self, field: FieldEquation, terms: Iterable[Term]) -> Node:
        """Return what some of a field's terms add to dV/dt, with the field itself as the test function."""
        held_at_zero = [term.tree for term in field.constraints]  # no power crosses u = 0, even from data that miss it
        integrands: dict[str, Node] = defaultdict(lambda: ZERO)
        for region, test, tree in field.weighted(terms):
            if variable(test) not in held_at_zero and not region.startswith("@nodes"):  # periodic twins cancel
                integrands[region] += variable(test) * tree if test else tree
        factor = field.energy_factor or 1.0
        return total(self._scope.integrated(region, tree / factor) for region, tree in integrands.items())

    def _on_actuator(self, tree: Node) -> Node:
        """Return the integral over the actuator, with the weight, as it counts in dV/dt."""
        actuator = self._actuator
        return self._scope.integrated(actuator.region, actuator.where * self._main.weight * tree / self._factor)

    def _reactions(self, field: FieldEquation, is_driven: bool) -> list[Term]:
        """Return a field's reactions on the actuator, or those elsewhere."""
        found = []
        for term in field.reactions:
            where = self._actuator.where * (term.test == self._actuator.test)
            found.append(term._replace(tree=(where if is_driven else 1 - where) * term.tree))
        return found

    @cached_property
    def balance(self) -> Balance | None:
        if not self._has_balance:
            return None
        main = self._main
        driven = self._reactions(main, True)
        flux_power = self._power_of(main, driven)
        G = from_powers(np.array(self._loop.closure.power or [0.0]), self._actuator.value)
        if convection := self._actuator.convection:
            G = self._on_actuator(self._scope.outward([convected_power(C, main.name) for C in convection]))
        phi = self._change_of(self.V) - G - flux_power * (not main.energy_factor)
        in_energy = (name for each in self._fields if each.energy_factor for name in readings(each.test, each.axes))
        without_mass = {rate_of(name): ZERO for name in in_energy}
        captured = upwinded = ZERO
        for field in self._fields:
            viscous = self._power_of(field, field.viscosity)
            stabilising = self._power_of(field, field.upwinding)
            captured -= viscous
            upwinded -= stabilising
            if field.energy_factor:
                forces = substituted((*field.inside, *field.loads, *self._reactions(field, False)), without_mass)
                phi += self._power_of(field, forces) + viscous
            else:  # its share is read off its rate, which the upwinding has lowered
                phi -= stabilising
        shape = self._actuator.shape or ONE
        flux = total(
            self._scope.integrated(region, shape * tree / self._factor) for region, _, tree in main.weighted(driven)
        )
        return Balance(phi, G, flux_power, captured, upwinded, flux)

    def required_balance(self) -> Balance:
        """Return the balance, for a law that cannot do without it."""
        if self.balance is None:
            raise ValueError("this needs the plant's energy balance, and the plant has none")
        return self.balance

    @cached_property
    def phi_needs_rates(self) -> bool:
        """Whether Φ reads a time derivative, as it does where a capacity varies."""
        return self.balance is not None and any(name.endswith("'") for name in self.balance.phi.names)

    @cached_property
    def affine_terms(self) -> tuple[Node, Node] | None:
        """a and b, if dV/dt = a + b v, as it is where v gives a flux or a source."""
        actuator = self._actuator
        if self.balance is None or (actuator.equations and not actuator.given_slope):
            return None
        if actuator.given_slope:
            self._require_input_alone("the heater's equation")
        v = variable(self._input)
        rate = substitute(total(self.balance[:3]), actuator.given_slope, ())
        others = [tree for field in self._fields for tree in field.boundaries.values()]
        others += [
            term.tree for field in self._fields for term in (field.terms if field.is_elliptic else field.constraints)
        ]
        is_elsewhere = not actuator.given_slope and self._input in names_of(others)
        if (
            is_elsewhere
            or self.phi_needs_rates
            or self._input not in rate.names
            or not is_affine_in(rate, lambda each: each is v)
        ):
            return None
        idle, driven = (substitute(rate, {v: constant(value)}, ()) for value in (0, 1))
        return idle, driven - idle

    def _require_input_alone(self, equation: str) -> None:
        """Refuse what lets v act on dV/dt other than through the actuator's ``equation``."""
        written = {
            Key(f"plant.states.{name}.rate"): self._loop.rates[name] for name in self._loop.declared.parts.states
        }
        written |= {key: tree for field in self._fields for key, tree in field.written.items()}
        for key, tree in written.items():
            if self._input in tree.names and tree not in self._actuator.equations:
                raise ValueError(f"the universal law needs {self._input} in {equation} alone, but {key} has it too")
        for field in (each for each in self._fields if each.name in self.V.names and not each.energy_factor):
            raise ValueError(f"the universal law needs a constant {field.key}.capacity, or dV/dt is no polynomial in v")

    def polynomial_balance(self) -> Array | None:
        """Refuse a plant whose dV/dt is not Φ plus a polynomial in v. Return C's coefficients along the first axis."""
        actuator = self._actuator
        self.required_balance()
        if not actuator.sets_value or self._main.test != self._main.name:
            raise ValueError(
                "the universal law needs a scalar field of first order in time, and the equation "
                "u = v at the actuated end, on a mesh u = v g for a fixed shape g, "
                "or one that gives the flux; try LQR or a formula"
            )
        self._require_input_alone("u = v" if actuator.end else "u = v g")
        if actuator.convection is None:
            return None
        if actuator.diffusion is None:
            raise ValueError("the universal law needs a diffusion that is no tensor; try LQR or a formula")
        powers = [polynomial(C, self._main.name) for C in actuator.convection]
        if any(each is None for each in powers):
            raise ValueError("the universal law needs a convection that is a polynomial in u")
        if self._main.name not in names_of(actuator.convection):
            raise ValueError(
                "where v gives the value, the universal law acts through the convection, and this plant has none; "
                "let v give the flux, or try backstepping or LQR"
            )
        return powers[0]

    @cached_property
    def _slope_moments(self) -> tuple[Node, Node]:
        """The integrals over the actuator of its shape times the normal slope, with the conductance and without."""
        slope = (self._actuator.shape or ZERO) * self._actuator.normal_slope
        return self._on_actuator(self._actuator.conductance * slope), self._on_actuator(slope)

    @cached_property
    def _mean_conductance(self) -> Node:
        region, _, where, *_ = self._actuator
        conductance = self._actuator.conductance
        if conductance.value is not None:
            return conductance
        return self._scope.integrated(region, where * conductance) / self._scope.integrated(region, where)

    def _moments(self, power: int) -> tuple[list[Node], Node]:
        """Return the integral over the actuator of this power of its shape times the normal, and that of its size."""
        if power not in self._known_moments:  # a continuous law asks at every call
            shape = (self._actuator.shape or ZERO) ** power
            along_axes = [self._on_actuator(shape * normal(axis)) for axis in self._scope.axes]
            self._known_moments[power] = along_axes, self._on_actuator(apply("abs", shape))
        return self._known_moments[power]

    def _powers(self, assumed: Array | None) -> list[tuple[float, ...]]:
        """Return the coefficients of the power that convection carries, by degree and axis."""
        powers = [polynomial(C, self._main.name) for C in self._actuator.convection or ()]
        direction = self._scope.domain.direction or ((1.0,) if self._actuator.end else ())
        if assumed is not None and direction:
            powers = [component * assumed for component in direction]
        by_axis = [power_coefficients(each).tolist() for each in powers if each is not None]
        if not self._actuator.sets_value or len(by_axis) < len(powers):
            raise ValueError("dV/dt is a polynomial in v only if u = v g, and the convection is a polynomial in u")
        return list(zip_longest(*by_axis, fillvalue=0.0))

    @cached_property
    def _own_powers(self) -> list[tuple[float, ...]]:
        return self._powers(None)

    def _convected(self, value: Callable[[Node], float], assumed: Array | None) -> Array:
        """Return the coefficients of G(v) for a typed convection, or for one with the ``assumed`` coefficients."""
        coefficients = []
        for power, factors in enumerate(self._own_powers if assumed is None else self._powers(assumed)):
            along_axes, size = self._moments(power)
            moment = sum(factor * value(tree) for factor, tree in zip(factors, along_axes, strict=True) if factor)
            is_rounding = moment and abs(moment) <= _CANCELLED * math.hypot(*factors) * value(size)
            coefficients.append(0.0 if is_rounding else moment)
        return np.array(coefficients, float)

    def power(self, value: Callable[[Node], float], assumed: Assumed) -> Power:
        """Return what v adds to dV/dt. ``value`` gives any scalar at a state."""
        flux = self.required_balance().flux
        if self._actuator.convection is not None:
            coefficients = self._convected(value, assumed.convection)
        elif self._loop.closure.power and self._actuator.sets_value:
            coefficients = np.array(self._loop.closure.power)
        else:
            raise ValueError(
                "a form does not show the G in dV/dt = Φ + β v + G(v); give it as UniversalLaw(plant, G=...)"
            )
        coefficients[1] += value(flux)
        if assumed.diffusion is None or assumed.diffusion == self._actuator.conductance.value:
            return Power(coefficients, value(self._mean_conductance))
        conducted, slope = self._slope_moments
        coefficients[1] += assumed.diffusion * value(slope) - value(conducted)
        return Power(coefficients, assumed.diffusion)

    def phi_under(self, diffusion: float) -> Node:
        """Return what Φ would gain if the main field had this constant diffusion."""
        own = self._actuator.diffusion
        if own is None:
            raise ValueError("assumed_diffusion is for a typed plant whose diffusion is no tensor")
        squares = total(slope**2 for slope in self._scope.gradient(self._main.name))
        return self._scope.integral(self._main.weight * (own - diffusion) * squares) / self._factor
