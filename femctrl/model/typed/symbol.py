"""The symbol of typed field equations."""

from collections.abc import Sequence
from itertools import product

from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, constant, variable
from femctrl.model.answers.symbol import Place, Symbol
from femctrl.model.typed.field import FieldEquation


def typed_symbol(fields: Sequence[FieldEquation]) -> Symbol:
    """Return it for waves along each axis."""
    terms: dict[Place, Node] = {}
    for (row, field), (column, other) in product(enumerate(fields), repeat=2):
        for axis, (name, flux) in enumerate(zip("xyz", field.drift or [field.convection], strict=False)):
            powers = _by_power(field, flux, variable(other.name), variable(f"{other.name}_{name}"))
            terms |= {(axis, power, row, column): tree for power, tree in enumerate(powers) if tree is not ZERO}
    return Symbol(tuple(field.capacity for field in fields), terms)


def _by_power(field: FieldEquation, flux: Node, value: Node, slope: Node) -> list[Node]:
    """Return the factors of a field's value and of its first four derivatives in an equation."""
    is_own = value.data == field.name
    return [
        derivative(field.reaction, value),
        derivative(flux, value) + derivative(field.reaction, slope),
        derivative(flux, slope) + (field.diffusion if is_own else ZERO),
        ZERO,  # dispersion moves waves, and makes none grow
        constant(-field.hyperdiffusion) if is_own and field.hyperdiffusion else ZERO,
    ]
