"""A field's rate, as ``u_t`` writes it.

It is one more field, whose equation is that of u with ``u_t`` in place of the time derivative. The two together say
that ``u_t`` is that derivative. So a rate is read like any field, and the mass matrix stays symmetric.
"""

from collections.abc import Collection, Mapping

from femctrl.expressions.calculus import derivative, is_affine_in
from femctrl.expressions.kinds import field_read, fields_read
from femctrl.expressions.tree import Node, variable
from femctrl.model.answers.keys import Key
from femctrl.model.typed.field import FieldEquation


def effective_capacity(field: FieldEquation) -> Node:
    """c, less what the reaction has of the field's own rate."""
    return field.capacity - derivative(field.reaction, variable(field.rate))


def require_sound_rates(rated: Collection[FieldEquation], acting: Mapping[Key, Node]) -> None:
    """``rated`` are the fields whose rates are read, and ``acting`` the trees of the dynamics by their keys."""
    names = {field.rate for field in rated}
    for field in rated:
        if field.is_elliptic:
            raise ValueError(f"{field.rate} cannot be used, since {field.key}.capacity = 0 gives it no equation")
        if (capacity := effective_capacity(field).value) is not None and capacity <= 0:
            raise ValueError(f"{field.key}.reaction has so much of {field.rate} that no positive capacity is left")
    for key, tree in acting.items() if names else ():
        for name in () if key.name.startswith("delayed") else names & fields_read([tree]):
            if key.name.endswith((".capacity", ".diffusion", ".convection")):
                raise ValueError(f"{key} cannot use {name}; a rate can stand in an end, a reaction or a law")
            if not is_affine_in(tree, lambda each: field_read(each) in names):
                raise ValueError(f"{key} must be linear in {name} and in any other rate")
