"""What the energy balances of typed plants share."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from femctrl.expressions.calculus import derivative, polynomial
from femctrl.expressions.operations import STEPS
from femctrl.expressions.tree import ZERO, Node, names_of, substitute, total, variable, walk
from femctrl.model.answers.energy import Energy
from femctrl.model.answers.keys import Key
from femctrl.model.scope import X

if TYPE_CHECKING:
    from femctrl.model.typed.equations import TypedEquations


class TypedEnergy(Energy):
    def __init__(self, equations: "TypedEquations") -> None:
        super().__init__(equations.V, equations.radial, equations.inputs[0])
        self._equations = equations

    def phi_under(self, diffusion: float) -> Node:
        own = self._equations.fields[0].diffusion
        if self._equations.fields[0].tensor:
            raise ValueError("assumed_diffusion is one number, and this plant's diffusion is a tensor")
        if own.value == diffusion:
            return ZERO
        squares = total(variable(f"u_{axis}") ** 2 for axis in self._equations.scope.axes)
        return (
            self._equations.scope.integral(X**self.radial * (own - diffusion) * squares)
            / self._equations.fields[0].constant_capacity
        )

    @abstractmethod
    def _heated(self) -> Node | None:
        """Return the actuator's power with the flux that its equation gives, or None if that gives no flux."""

    @cached_property
    def affine_rate(self) -> Node | None:
        power = self._heated()
        balance = self.required_balance()
        return None if power is None else balance.phi + balance.G + power

    def _require_input_alone(self, equation: str, own: Collection[Key]) -> None:
        """Refuse what lets v act on dV/dt other than through the actuator's ``equation``, whose keys are ``own``."""
        for key, tree in self._equations.written.coefficients.items():
            if self._equations.inputs[0] in tree.names and key not in own and not key.name.startswith("controller."):
                raise ValueError(f"the universal law needs v in {equation} alone, but {key} has it too")
        for field in self._equations.fields:
            if field.of_plant and not field.capacity.value:
                raise ValueError(
                    f"the universal law needs a constant {field.key}.capacity, or dV/dt is no polynomial in v"
                )

    def _require_polynomial_power(self, equation: str, own: Collection[Key], convection: Sequence[Node]) -> None:
        """Refuse what keeps dV/dt from being a polynomial in v. ``own`` are the keys of the actuator's ``equation``."""
        self._require_input_alone(equation, own)
        if any(polynomial(C, "u") is None for C in convection):
            raise ValueError("the universal law needs a convection that is a polynomial in u")
        if "u" not in names_of(convection):
            raise ValueError(
                "where v gives the value, the universal law acts through the convection, and this plant has none; "
                "let v give the flux, or try backstepping or LQR"
            )


def slope_given_by(equation: Node, slope: Node, name: str) -> Node | None:
    """Return the slope that solves an equation, if that is linear in it and in the input of this name."""
    of_slope = derivative(equation, slope)
    of_input = derivative(equation, variable(name))
    if ZERO in (of_slope, of_input) or not names_of([of_slope, of_input]).isdisjoint((name, slope.data)):
        return None
    if any(each.op in STEPS and not each.names.isdisjoint((name, slope.data)) for each in walk([equation])):
        return None
    return -substitute(equation, {slope: ZERO}) / of_slope
