"""A field on a mesh, parsed: its coefficients, and the equation on each of its boundaries."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

from femctrl.base import checks
from femctrl.base.sections import Section
from femctrl.expressions.tree import ONE, ZERO, Node, apply, constant, substitute, total, variable
from femctrl.model.abilities import refusal_of
from femctrl.model.domain.scope import DomainScope, listed, only
from femctrl.model.domain.tensors import Tensor, least_diffusion, parsed_tensor
from femctrl.model.scope import X, normal
from femctrl.model.sources import PointSource
from femctrl.model.typed.field import FieldEquation, higher_orders, is_periodic, require_consistent
from femctrl.model.typed.weakform import conducted, weak_form

OTHERS = "others"
#: The boundary of a body of revolution that lies on its axis, which takes no equation from the user
AXIS = "@axis"
#: What stands for the equation of a boundary on which a user's forms hold as they are
NATURAL = ONE
Condition = Literal["value", "slope", "periodic", "natural"]


def part_of(field: str, boundary: str) -> Node:
    """1 where a field obeys its equation for this boundary, and 0 elsewhere."""
    return variable(f"@part:{field}:{boundary}")


def condition(field: FieldEquation, boundary: str) -> Condition:
    """What that boundary's equation gives. A periodic one has no tree."""
    tree = field.boundaries[boundary]
    if tree is ZERO or tree is NATURAL:
        return "periodic" if tree is ZERO else "natural"
    return "slope" if f"{field.name}_n" in tree.free else "value"


def boundaries_with(field: FieldEquation, wanted: Condition) -> list[str]:
    return [name for name in field.boundaries if condition(field, name) == wanted]


def where_given(field: FieldEquation, wanted: Condition) -> Node:
    """1 where a field has this kind of condition, and 0 elsewhere."""
    return total(part_of(field.name, name) for name in boundaries_with(field, wanted))


def boundary_equation(field: FieldEquation, wanted: Condition) -> Node:
    """What must vanish where the field's value is given, or where its slope is."""
    return total(only(part_of(field.name, name), field.boundaries[name]) for name in boundaries_with(field, wanted))


def normal_conductance(field: FieldEquation, scope: DomainScope) -> Node:
    """The factor of u_n in the flux."""
    if not field.tensor:
        return weak_form(field).conductance
    return scope.outward(conducted(field, [normal(axis) for axis in scope.axes]))


def through_boundary(field: FieldEquation, scope: DomainScope) -> tuple[Node, Node]:
    """Return (a ∇u) · n and C · n."""
    conductance = scope.on_boundary(normal_conductance(field, scope))
    diffusive = conductance * variable(f"{field.name}_n")
    if field.tensor:  # the slope along the boundary drives a flux across it too
        along = scope.outward(conducted(field, scope.gradient(field.name)))
        diffusive += scope.outer * (scope.on_boundary(along) - diffusive)
    return diffusive, scope.outer * scope.on_boundary(scope.outward(field.drift))


def transporting(name: str, key: str, table: Section, scope: DomainScope) -> FieldEquation:
    """Return a field with only its capacity, its diffusion and its convection."""
    axes = scope.axes

    def parsed(entry: str, given: object, lone_by_name: bool = True) -> Node:
        tree = scope.tree(given, f"{key}.{entry}", (name, "x", "t"), lone_by_name)
        return scope.require_inside(tree, f"{key}.{entry}")

    capacity = parsed("capacity", table.get("capacity", 1))
    tensor: Tensor = ()
    if isinstance(given := table.get("diffusion", 1), list | tuple):
        tensor = parsed_tensor(given, f"{key}.diffusion", len(axes), lambda entry: parsed("diffusion", entry))
    diffusion = least_diffusion(tensor, f"{key}.diffusion") if tensor else parsed("diffusion", given)
    given = table.get("convection", 0)
    components = list(given) if isinstance(given, list | tuple) else [given] + [0] * (len(axes) - 1)
    if len(components) != len(axes):
        raise ValueError(f"{key}.convection has {len(components)} components, but the mesh has {len(axes)} axes")
    drift = tuple(parsed("convection", each, False) for each in components)
    return FieldEquation(name, key, capacity, diffusion, ZERO, ZERO, 0.0, 0.0, ((), ()), drift, tensor=tensor)


def domain_field(name: str, key: str, table: Section, scope: DomainScope, radial: int) -> FieldEquation:
    """``radial`` is m."""
    if any(higher_orders(key, table, scope.parameters)):
        raise refusal_of("higher orders", f"{key}: hyperdiffusion or dispersion")
    for end in (end for end in ("left", "right") if table.get(end) is not None):
        raise ValueError(f"{key}.{end} is for a line; on this mesh, give the equation in {key}.boundaries")
    field = transporting(name, key, table, scope)
    reaction, sources = scope.reaction(table.get("reaction", 0), f"{key}.reaction", name)
    scope.require_inside(reaction, f"{key}.reaction")
    field = replace(field, reaction=reaction, point_sources=tuple(sources))
    is_first_order = require_consistent(field, table, [slope.data for slope in scope.gradient(name)])
    if is_first_order or table.get("inertia") or table.get("initial_rate") is not None:
        raise refusal_of("waves", f"{key}: inertia, or transport without diffusion,")
    if not field.diffuses:  # its u_n is that of its gradient
        return replace(field, boundaries={OTHERS: variable(f"{name}_n") - scope.outward(scope.gradient(name))})
    sheets = tuple(
        total(_sheet(each, key, scope, radial) for each in sources if each.axis == axis) for axis in scope.axes
    )
    boundaries = _boundaries(name, key, table, scope) | ({AXIS: variable(f"{name}_n")} if radial else {})
    drift = tuple(C + sheet for C, sheet in zip(field.drift, sheets, strict=True))
    return replace(field, drift=drift, sheets=sheets, boundaries=boundaries, point_sources=())


def _sheet(source: PointSource, key: str, scope: DomainScope, radial: int) -> Node:
    """The flux whose divergence is a source on a line in the plane, or on a plane in space."""
    low, high = scope.domain.ranges[source.axis]
    if not low < source.place < high:
        raise ValueError(f"{key}.reaction: delta at {source.axis} = {source.place:g} must lie inside the domain")
    if not (source.strength.free & scope.pointwise) <= {*scope.axes}:
        raise ValueError(f"{key}.reaction: on this mesh, delta can multiply coordinates and scalars, but no field")
    strength = substitute(source.strength, {variable(source.axis): constant(source.place)})
    if radial and source.axis == "x":
        strength *= (source.place / apply("maximum", X, source.place)) ** radial
    return source._replace(strength=strength).flux


def _boundaries(name: str, key: str, table: Section, scope: DomainScope) -> dict[str, Node]:
    given = table.get("boundaries")
    known = scope.domain.boundaries
    existing = f"the mesh has {listed(known)}" if known else "the mesh names none"
    if not isinstance(given, Mapping) or not given:
        raise ValueError(f'{key}.boundaries must give each boundary an equation, as others = "u = 0" does; {existing}')
    trees = {}
    for boundary in sorted(given, key=lambda each: each == OTHERS):
        own = f"{key}.boundaries.{boundary}"
        if boundary not in (*known, OTHERS):
            raise ValueError(f"{own}: there is no such boundary; {existing}{checks.hint(boundary, known)}")
        trees[boundary] = (
            ZERO if is_periodic(given[boundary]) else _equation(name, own, given[boundary], scope, boundary)
        )
    return trees


def _equation(name: str, key: str, given: object, scope: DomainScope, boundary: str) -> Node:
    typed = scope.tree(given, key, (name, f"{name}_n", scope.inputs[0]), equation=True)
    try:
        scope.require_two_sided(typed, boundary)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
    tree = scope.on_boundary(typed)
    if tree.free.isdisjoint((name, f"{name}_n", f"{name}_t")):
        raise ValueError(f"{key} determines nothing: it must constrain {name} or {name}_n there")
    if f"{name}_n" not in tree.free:
        scope.require_inside(tree, f"{key}, which gives a value,")
    return tree
