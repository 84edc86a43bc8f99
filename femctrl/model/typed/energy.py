"""What the energy balances of typed plants share."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from femctrl.expressions.calculus import polynomial
from femctrl.expressions.tree import ONE, ZERO, Node, names_of, total, variable
from femctrl.model.answers.energy import Energy
from femctrl.model.answers.keys import Key
from femctrl.model.scope import X

if TYPE_CHECKING:
    from femctrl.model.typed.equations import TypedEquations


class TypedEnergy(Energy):
    def __init__(self, equations: "TypedEquations") -> None:
        super().__init__(equations.V, equations.radial)
        self._equations = equations

    def phi_under(self, diffusion: float) -> Node:
        own = self._equations.fields[0].diffusion
        if self._equations.fields[0].tensor:
            raise ValueError("assumed_diffusion is one number, and this plant's diffusion is a tensor")
        if own.value == diffusion:
            return ZERO
        squares = total(variable(f"u_{axis}") ** 2 for axis in self._equations.scope.axes)
        return self._equations.scope.integral(X**self.radial * (own - diffusion) * squares)

    def _require_polynomial_power(self, equation: str, own: Collection[Key], convection: Sequence[Node]) -> None:
        """Refuse what keeps dV/dt from being a polynomial in v. ``own`` are the keys of the actuator's ``equation``."""
        for key, tree in self._equations.written.coefficients.items():
            if self._equations.inputs[0] in tree.names and key not in own:
                raise ValueError(f"the universal law needs v in {equation} alone, but {key} has it too")
        for field in self._equations.fields:
            if field.capacity is not ONE:
                raise ValueError(f"the universal law needs {field.key}.capacity = 1, or dV/dt is no polynomial in v")
        if any(polynomial(C, "u") is None for C in convection):
            raise ValueError("the universal law needs a convection that is a polynomial in u")
        if "u" not in names_of(convection):
            raise ValueError(
                "the universal law acts through the convection, and this plant has none; try backstepping or LQR"
            )
