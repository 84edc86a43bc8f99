"""The equations on a mesh's named boundaries, as terms of the weak form, and the actuator among them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Literal

from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ONE, ZERO, Node, substitute, substituted, total, variable
from femctrl.model.domain import AXES, BOUNDARY, on, only, over
from femctrl.model.energy import Actuator, slope_given_by
from femctrl.model.equations import WeakEquations
from femctrl.model.loop import Loop
from femctrl.model.mesh.scope import MeshScope
from femctrl.model.scope import normal
from femctrl.model.weak import FieldEquation, Term

#: The boundary of a body of revolution that lies on its axis, which takes no equation from the user
AXIS = "@axis"
#: What stands for the equation of a boundary on which a user's forms hold as they are
NATURAL = ONE
Condition = Literal["value", "slope", "periodic", "natural"]


def nodes_of(field: str) -> str:
    """Return the region of the nodes at which a field's value is given."""
    return f"@nodes:{field}"


def part_of(field: str, boundary: str) -> Node:
    """Return the tree that is 1 where a field obeys its equation for this boundary, and 0 elsewhere."""
    return variable(f"@part:{field}:{boundary}")


def condition(field: FieldEquation, boundary: str) -> Condition:
    """Return what that boundary's equation gives. A periodic one has no tree."""
    tree = field.boundaries[boundary]
    if tree is ZERO or tree is NATURAL:
        return "periodic" if tree is ZERO else "natural"
    return "slope" if f"{field.name}_n" in tree.free else "value"


def boundaries_with(field: FieldEquation, wanted: Condition) -> list[str]:
    return [name for name in field.boundaries if condition(field, name) == wanted]


def where_given(field: FieldEquation, wanted: Condition) -> Node:
    """Return the tree that is 1 where a field has this kind of condition, and 0 elsewhere."""
    return total(part_of(field.name, name) for name in boundaries_with(field, wanted))


def boundary_equation(field: FieldEquation, wanted: Condition) -> Node:
    """Return what must vanish where the field's value is given, or where its slope is."""
    return total(only(part_of(field.name, name), field.boundaries[name]) for name in boundaries_with(field, wanted))


def constrained(field: FieldEquation, boundaries: Mapping[str, Node]) -> FieldEquation:
    """Return a field's equation with these on its boundaries. A periodic node is held to its twin by a multiplier."""
    field = replace(field, boundaries=boundaries)
    name, test = field.name, field.test
    unjoined = where_given(field, "periodic") * (variable(name) - variable(f"{name}@twin"))
    exchanged = total(part_of(test, each) for each in boundaries_with(field, "periodic")) * variable(f"{test}@value")
    return replace(
        field,
        loads=(*field.loads, Term(nodes_of(test), test, exchanged), Term(nodes_of(test), f"{test}@twin", -exchanged)),
        constraints=(
            Term(BOUNDARY, f"{name}@slope", boundary_equation(field, "slope")),
            Term(nodes_of(name), f"{name}@value", boundary_equation(field, "value") + unjoined),
        ),
    )


def normal_conductance(conductance: Sequence[Sequence[Node]]) -> Node:
    """Return n · A n for a tensor A, which is the flux through a facet for each unit of u_n."""
    entries = {(i, j): entry for i, row in enumerate(conductance) for j, entry in enumerate(row) if entry is not ZERO}
    if all(i == j for i, j in entries) and len({row[k] for k, row in enumerate(conductance)}) == 1:
        return conductance[0][0]
    return total(normal(AXES[i]) * entry * normal(AXES[j]) for (i, j), entry in entries.items())


def require_supplied(fields: Iterable[FieldEquation], scope: MeshScope) -> None:
    """Refuse a flux through facets inside the domain that have no equation, where it would be zero."""
    first_names = scope.domain.boundaries
    for field, name in product(fields, sorted(scope.domain.interior)):
        if (field.name, name) in scope.supplies and first_names[name] not in map(first_names.get, field.boundaries):
            raise ValueError(
                f"flux({field.name}, {name}): inside the domain a flux is what a boundary's equation supplies, and "
                f"{name} has none. For what crosses it, integrate a slope there, "
                f"as integral({field.name}_x, {name}) does"
            )


def actuated_boundaries(field: FieldEquation, loop: Loop) -> list[str]:
    """Return the boundaries of a field in whose equations the first input stands."""
    return [name for name, tree in field.boundaries.items() if loop.law.inputs[0] in tree.names]


def mesh_actuator(loop: Loop, fields: Sequence[FieldEquation], normal_slope: Node, multiplier: str) -> Actuator:
    """Return the boundaries of the first field on which the first input acts.

    ``normal_slope`` is that field's, and ``multiplier`` ends the name by which each field's flux is read.
    """
    field = fields[0]
    driven = tuple(
        (each.name + multiplier, on(name).data)
        for each in fields
        for name, tree in each.boundaries.items()
        if condition(each, name) == "value" and not tree.names.isdisjoint(loop.law.inputs)
    )
    if not (names := actuated_boundaries(field, loop)):
        return Actuator(driven_fluxes=driven)
    where = total(part_of(field.name, name) for name in names)
    is_scalar = field.name == loop.declared.main == field.test
    shape = _shape(field, names, variable(loop.law.inputs[0])) if is_scalar else None
    across = variable(f"{field.name}_n")
    slopes = {
        part_of(field.name, name): slope_given_by(field.boundaries[name], across, loop.law.inputs[0]) for name in names
    }
    given = [only(part, tree) for part, tree in slopes.items() if tree]
    return Actuator(
        region=BOUNDARY,
        test=field.test,
        where=where,
        equations=tuple(field.boundaries[name] for name in names),
        shape=shape,
        value=over(BOUNDARY, shape * variable(field.name)) / over(BOUNDARY, shape**2) if shape else ZERO,
        slope=-over(BOUNDARY, only(where, (shape or ONE) * normal_slope)) / over(BOUNDARY, where),
        normal_slope=normal_slope,
        conductance=normal_conductance(field.conductance),
        given_slope={across: total(given) + (1 - where) * across} if len(given) == len(names) else {},
        flux_names=frozenset([field.name + multiplier] if shape else []),
        driven_fluxes=driven,
    )


def _shape(field: FieldEquation, names: Sequence[str], v: Node) -> Node | None:
    """Return g on these boundaries and zero elsewhere, if the equations there are u = v g."""
    u = variable(field.name)
    parts = []
    for name in names:
        tree = field.boundaries[name]
        shape = -derivative(tree, v) / derivative(tree, u)
        is_fixed = all(each in field.axes or each.startswith("@in:") for each in shape.names)
        if condition(field, name) != "value" or not is_fixed or substitute(tree, {u: ZERO, v: ZERO}) is not ZERO:
            return None
        parts.append(only(part_of(field.name, name), shape))
    return total(parts)


def under_prescribed_law(equations: WeakEquations) -> WeakEquations:
    """Return equations whose inputs are given functions of t, with the actuator that they have under feedback."""
    if not equations.law.is_prescribed:
        return equations
    free = equations.under(formula=None, continuous=False).actuator
    actuator = free._replace(shape=None, equations=(), given_slope={}, flux_names=frozenset(), driven_fluxes=())
    slope = -over(BOUNDARY, only(free.where, free.normal_slope)) / over(BOUNDARY, free.where) if free.test else ZERO
    inputs = dict(zip(map(variable, equations.law.inputs), equations.law.values, strict=True))
    return replace(equations, actuator=substituted(actuator._replace(slope=slope), inputs))
