"""The energy balance of a plant on a mesh, and what its input adds to it."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from femctrl.expressions.calculus import from_powers, polynomial
from femctrl.expressions.tree import ONE, ZERO, Node, apply, constant, substitute, total, variable
from femctrl.model.answers.energy import Assumed, Balance, Power, power_coefficients
from femctrl.model.answers.keys import Key
from femctrl.model.domain.fields import normal_conductance, part_of, through_boundary
from femctrl.model.domain.scope import BOUNDARY, CELLS, only, over
from femctrl.model.scope import rate_of
from femctrl.model.typed.energy import TypedEnergy, slope_given_by
from femctrl.model.typed.weakform import weak_form

if TYPE_CHECKING:
    from femctrl.model.domain.equations import DomainEquations

_CANCELLED = 1e-8  # of its terms, below which a moment over the actuator is rounding


class DomainEnergy(TypedEnergy):
    _equations: "DomainEquations"

    @cached_property
    def balance(self) -> Balance:
        """The weak form tested with the fields themselves, so that it holds exactly on the mesh."""
        equations = self._equations
        weight = equations.weight
        inner = ZERO
        outer = ZERO
        phi = ZERO
        for field in (each for each in equations.fields if each.of_plant):
            u = variable(field.name)
            slopes = [variable(f"{field.name}_{axis}") for axis in equations.domain.axes]
            form = weak_form(field)
            source = form.source + equations.terms[-1] * (field.name == "u")
            fluxes = zip(equations.fluxes(field), slopes, strict=True)
            own = u * source - total(flux * slope for flux, slope in fluxes)
            inflow = u * equations.inflow(field)
            if form.inertia.value is not None:
                inner += own / field.constant_capacity + field.is_elliptic * u * rate_of(field.name)
                outer += inflow / field.constant_capacity
            else:
                phi += _with_capacity(field.name, form.inertia, own, inflow, weight)
        u = variable("u")
        diffusive, convective = through_boundary(equations.fields[0], equations.scope)
        powers = [polynomial(C, "u") for C in equations.fields[0].drift]
        carried = u * convective
        if all(each is not None for each in powers):
            surfaces = (from_powers(power_coefficients(each), u) for each in powers if each is not None)
            carried = equations.scope.outer * equations.scope.outward(list(surfaces))
        driven = equations.on_actuator / equations.fields[0].constant_capacity
        G, power = (over(BOUNDARY, weight * driven * tree) for tree in (carried, u * diffusive))
        elsewhere = outer - driven * (carried + u * diffusive)
        phi += over(CELLS, weight * inner) + over(BOUNDARY, weight * elsewhere)
        phi += total(variable(name) * equations.rates[name] for name in equations.declared.parts.states)
        return Balance(phi, G, power, ZERO, ONE, ZERO)

    def polynomial_balance(self) -> None:
        equations = self._equations
        if not equations.actuator.sets_value:
            raise ValueError(
                "the universal law needs a boundary with u = v g, for a fixed shape g, or one on which v gives the "
                "flux; try LQR or a formula"
            )
        if equations.fields[0].tensor:
            raise ValueError("the universal law needs a diffusion that is no tensor; try LQR or a formula")
        own = [Key(f"plant.boundaries.{name}") for name in equations.actuated]
        self._require_polynomial_power("u = v g", own, equations.fields[0].drift)

    def _heated(self) -> Node | None:
        equations = self._equations
        field = equations.fields[0]
        slope = variable("u_n")
        given = [slope_given_by(field.boundaries[name], slope, equations.inputs[0]) for name in equations.actuated]
        parts = [only(part_of("u", name), tree) for name, tree in zip(equations.actuated, given, strict=True) if tree]
        if not parts or len(parts) < len(given):
            return None
        self._require_input_alone(
            "the heater's equation", [Key(f"plant.boundaries.{name}") for name in equations.actuated]
        )
        return substitute(self.balance.flux_power, {slope: total(parts)}, ())

    def power(self, value: Callable[[Node], float], slope: float, assumed: Assumed) -> Power:
        equations = self._equations
        shape = equations.actuator_shape
        powers = [polynomial(C, "u") for C in equations.fields[0].drift]
        if assumed.convection is not None and equations.domain.direction:
            powers = [component * assumed.convection for component in equations.domain.direction]
        by_axis = [power_coefficients(each) for each in powers if each is not None]
        if shape is None or len(by_axis) < len(powers):
            raise ValueError("dV/dt is a polynomial in v only if u = v g, and the convection is a polynomial in u")
        own = normal_conductance(equations.fields[0], equations.scope)
        diffusion = own if assumed.diffusion is None else constant(assumed.diffusion)
        weight = equations.weight
        coefficients = np.zeros(max(2, *map(len, by_axis)))
        coefficients[1] = value(over(BOUNDARY, weight * shape * diffusion * variable("u_n")))
        for k in range(2, len(coefficients)):
            factors = [float(each[k]) if k < len(each) else 0.0 for each in by_axis]
            crossing = weight * equations.scope.outer * equations.scope.outward(list(map(constant, factors)))
            moment = value(over(BOUNDARY, shape**k * crossing))
            size = math.hypot(*factors) * value(over(BOUNDARY, weight * apply("abs", shape**k)))
            coefficients[k] = moment if abs(moment) > _CANCELLED * size else 0.0
        mean_diffusion = over(BOUNDARY, equations.on_actuator * diffusion) / over(BOUNDARY, equations.on_actuator)
        return Power(coefficients / equations.fields[0].constant_capacity, value(mean_diffusion))


def _with_capacity(name: str, capacity: Node, inner: Node, inflow: Node, weight: Node) -> Node:
    """Return a field's share of dV/dt, from the integrands of ∫ c u u_t.

    These are divided by the mean capacity. Otherwise one of 1e6 would magnify the residual of Newton's method so much.
    """
    stored = over(CELLS, weight * inner) + over(BOUNDARY, weight * inflow)
    change = weight * variable(name) * rate_of(name)
    mean = over(CELLS, capacity) / over(CELLS, ONE)
    return over(CELLS, change) + (stored - over(CELLS, capacity * change)) / mean
