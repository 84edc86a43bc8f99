"""Strings and beams. A field with inertia is solved for together with its velocity, which is one more field."""

from collections.abc import Sequence

from femctrl.base.sections import Section
from femctrl.expressions.tree import ONE, ZERO, Node, apply, constant, total, variable
from femctrl.model.closure import Declaration
from femctrl.model.line.ends import inertia_of
from femctrl.model.parts import FieldTables, Parts
from femctrl.model.scope import Scope
from femctrl.model.typed.field import FieldEquation, has_inertia, higher_orders


def with_velocities(tables: FieldTables, declared: Declaration, owners: Sequence[Parts]) -> FieldTables:
    """With each field that has inertia followed by its velocity."""
    taken = {*tables, *declared.named_data, *declared.inputs}
    taken |= {name for parts in owners for name in (*parts.states, *parts.outputs)}
    found: FieldTables = {}
    for name, (key, table) in tables.items():
        found[name] = key, table
        if has_inertia(key, table, declared.parameters):
            if f"{name}_t" in taken:
                raise ValueError(f"{key}.inertia: the name {name}_t is that of the velocity, and is taken")
            rate = table.get("initial_rate")
            found[f"{name}_t"] = key, {"initial": 0 if rate is None else rate}
    return found


def stored_energy(name: str, key: str, table: Section, scope: Scope) -> Node:
    """m u_t² + a u_x² + d u_xx², or zero for a field without inertia."""
    if (inertia := inertia_of(name, key, table, scope)) is ZERO:
        return ZERO
    stiffness = constant(higher_orders(key, table, scope.parameters)[0])
    factors = {"_t": inertia, "_x": _tension(name, key, table, scope), "_xx": stiffness}
    return total(factor * variable(name + suffix) ** 2 for suffix, factor in factors.items())


def _tension(name: str, key: str, table: Section, scope: Scope) -> Node:
    """The a of a string or a beam as it counts in V: a load that compresses a beam does not."""
    a = scope.tree(table.get("diffusion", 1), f"{key}.diffusion", (name, "x", "t"))
    if not a.names <= {name, f"{name}_x", "x", "t"}:
        raise ValueError(f"{key}.diffusion is part of V, so with inertia it can use only {name}, {name}_x, x and t")
    return apply("maximum", a, 0)


def velocity_equation(field: FieldEquation) -> FieldEquation:
    """What stands for the velocity of a field with inertia among the fields."""
    parts = ONE, ZERO, ZERO, ZERO, 0.0, 0.0, ((), ())
    return FieldEquation(field.rate, field.key, *parts, is_velocity=True, speed=field.speed)
