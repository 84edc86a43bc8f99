"""The energy balance dV/dt = Φ + G − σ u, as trees. The last two terms belong to u's actuated end.

It is the weak form tested with the fields themselves, so it holds exactly on the mesh. Where C depends on its
field alone, −∫C u_x is integrated by parts, which leaves the power u C − ∫₀ᵘ C at each end. A constant capacity divides
all of a field's terms.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femctrl.base.arrays import Array
from femctrl.expressions.calculus import derivative, from_powers
from femctrl.expressions.callables import probing
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import ZERO, Node, apply, call, constant, substitute, total, variable
from femctrl.model.answers.energy import Balance, power_coefficients
from femctrl.model.line.characteristics import Characteristics
from femctrl.model.line.dynamics import end_conductance, field_row
from femctrl.model.scope import Scope, T, X, at_end, outer_value, rate_of, viscosity_of
from femctrl.model.typed.field import FieldEquation
from femctrl.model.typed.weakform import weak_form

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)


@dataclass(frozen=True)
class _Power:
    """u C − ∫₀ᵘ C for a C that is no polynomial."""

    C: Node
    name: str

    def __call__(self, u: Array) -> Array:
        inside, end = (values_of([self.C], {self.name: at})[self.C] for at in (u[..., None] * (_POINTS + 1) / 2, u))
        return u * ((end[..., None] - inside) @ _WEIGHTS) / 2


def _is_defined_at_zero(field: FieldEquation) -> bool:
    with probing():
        return not np.isnan(values_of([field.convection], {field.name: np.full(1, 1e-300)})[field.convection]).any()


def _convective(field: FieldEquation, radial: int) -> tuple[Node, Node]:
    """Convection's power through a surface, and its power per length inside."""
    u = variable(field.name)
    C = field.convection
    if field.powers is not None:
        primitive = from_powers(np.polynomial.polynomial.polyint(field.powers), u)
        return from_powers(power_coefficients(field.powers), u), radial * X ** (radial - 1) * primitive
    if C.names == {field.name} and not radial and _is_defined_at_zero(field):
        return call(_Power(C, field.name), u), ZERO
    return u * C, -(X**radial) * C * variable(f"{field.name}_x")


def balance(
    fields: Sequence[FieldEquation],
    rates: Mapping[str, Node],
    characteristics: Characteristics,
    scope: Scope,
    radial: int,
    side: int,
    terms: Any,
) -> Balance:
    """Of a plant's fields and states. ``terms`` are the flux and the source that a user adds to u."""
    inside = ZERO
    outside = total(variable(s) * rate for s, rate in rates.items())
    viscous = ZERO
    actuator = [ZERO] * 4
    upwinded = ZERO
    for field in (each for each in fields if not each.is_velocity):
        u = variable(field.name)
        slope = variable(f"{field.name}_x")
        is_u = field is fields[0]
        if field.inertia is not ZERO:
            outside += _of_string(field, scope, radial, terms)
            continue
        surface, volume = _convective(field, radial)
        form = weak_form(field, radial)
        capacity = field.constant_capacity
        source = form.source + (capacity - form.inertia) * rate_of(field.name) + terms[1] * is_u
        work = u * source - form.conductance * slope**2 - (form.higher_flux + terms[0] * is_u) * slope
        inside += (X**radial * work + volume) / capacity
        viscous += X**radial * viscosity_of(field.name) * slope**2 / capacity
        upwinded += _upwinded(field, surface, characteristics, scope) / capacity if field.is_wave else ZERO
        outside += total(each.strength * scope.at(u, constant(each.place)) for each in field.point_sources) / capacity
        for end in (0, 1):
            outward = (2 * end - 1) * scope.interval[end] ** radial / capacity
            G = outward * scope.at_side(surface, end, True)
            conductance = outward * end_conductance(field, scope, end)
            higher = outward * field.higher_flux_at(end)
            power = (conductance * at_end(f"{field.name}_x", end) + higher) * at_end(field.name, end)
            if is_u and end == side:
                actuator = [G, power, -conductance, -higher]
            elif at_end(field.name, end) not in field.ends[end]:  # none crosses u = 0, even from data that miss it
                outside += G + power
    captured = scope.integral(viscous)
    G, power, conductance, higher = actuator
    return Balance(scope.integral(inside) + outside - captured, G, power, captured, conductance, higher, upwinded)


def _upwinded(field: FieldEquation, surface: Node, characteristics: Characteristics, scope: Scope) -> Node:
    """The power that the discrete equation of a first-order field has less than the exact one at its outer values."""
    lost = scope.integral(characteristics.stabilisation(field) * variable(f"{field.name}_x"))
    for end in (0, 1):
        outer = [scope.at_side(tree, end, True) for tree in (surface, field.convection)]
        inward = {outer_value(each.name, end): at_end(each.name, end) for each in characteristics.fields}
        of_surface, of_flux = (tree - substitute(tree, inward) for tree in outer)
        lost += (2 * end - 1) * (
            of_surface - at_end(field.name, end) * (of_flux + characteristics.end_flux(field, end))
        )
    return lost


def _of_string(field: FieldEquation, scope: Scope, radial: int, terms: Any) -> Node:
    """The rate of ½∫(u² + m u_t² + a u_x² + d u_xx²), with the weak form tested by the velocity for the second."""
    name = field.name
    row = field_row(field, scope, radial, terms)
    u, slope, velocity, turning = (variable(name + suffix) for suffix in ("", "_x", "_t", "_t_x"))
    tension = apply("maximum", field.diffusion, 0)
    tightening = derivative(tension, u) * velocity + derivative(tension, slope) * turning + derivative(tension, T)
    bending = field.hyperdiffusion * variable(f"{name}_xx") * rate_of(f"{name}_xx")
    stored = u * velocity + tension * slope * turning + 0.5 * tightening * slope**2 + bending
    work = velocity * substitute(row.source, {rate_of(name): velocity}) - turning * row.flux
    at_ends = total((2 * end - 1) * row.end_fluxes[end] * at_end(field.rate, end) for end in (0, 1))
    return scope.integral(X**radial * stored + work) + at_ends
