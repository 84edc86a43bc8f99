"""The energy balance of a plant on a line, and what its input adds to it."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node, substitute
from femctrl.model.answers.energy import Assumed, Balance, Power, power_coefficients
from femctrl.model.answers.keys import Key
from femctrl.model.line.balance import balance
from femctrl.model.scope import SIDES, at_end
from femctrl.model.typed.energy import TypedEnergy, slope_given_by

if TYPE_CHECKING:
    from femctrl.model.line.equations import LineEquations


class LineEnergy(TypedEnergy):
    _equations: "LineEquations"

    @cached_property
    def balance(self) -> Balance:
        equations = self._equations
        fields = [field for field in equations.fields if field.of_plant]
        rates = {name: equations.rates[name] for name in equations.declared.parts.states}
        return balance(
            fields, rates, equations.characteristics, equations.scope, self.radial, equations.side, equations.terms
        )

    def polynomial_balance(self) -> Array | None:
        equations = self._equations
        if not equations.actuator.sets_value:
            raise ValueError(
                "the universal law needs the equation u = v at the actuated end, or one that gives the flux; "
                "try LQR or a formula"
            )
        field = equations.fields[0]
        number = next(k for k, tree in enumerate(field.ends[equations.side]) if equations.inputs[0] in tree.names)
        self._require_polynomial_power("u = v", [Key(f"plant.{SIDES[equations.side]}", number)], [field.convection])
        return field.powers

    def _heated(self) -> Node | None:
        equations = self._equations
        slope = at_end("u_x", equations.side)
        own = equations.fields[0].ends[equations.side]
        given = (
            slope_given_by(own[0], slope, equations.inputs[0])
            if len(own) == 1 and equations.fields[0].spreads
            else None
        )
        if given is None:
            return None
        self._require_input_alone("the heater's equation", [Key(f"plant.{SIDES[equations.side]}")])
        return substitute(self.balance.flux_power, {slope: given})

    def power(self, value: Callable[[Node], float], slope: float, assumed: Assumed) -> Power:
        equations = self._equations
        powers = equations.fields[0].powers if assumed.convection is None else assumed.convection
        if powers is None:
            raise ValueError("dV/dt is a polynomial in v only if the convection is a polynomial in u")
        outward = (2 * equations.side - 1) * equations.interval[equations.side] ** self.radial
        outward /= equations.fields[0].constant_capacity
        conductance = value(self.balance.conductance) if assumed.diffusion is None else -outward * assumed.diffusion
        coefficients = outward * power_coefficients(powers)
        coefficients[1] = -conductance * slope - value(self.balance.higher_flux)
        return Power(coefficients, -conductance / outward)
