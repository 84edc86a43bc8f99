"""The front end for text on a mesh: c u_t = div(a ∇u + C) + R, with an equation on each named boundary."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from femctrl.base.types import Section
from femctrl.expressions.tree import ZERO, Node, apply, constant, substitute, total, variable
from femctrl.model.domain import BOUNDARY, OTHERS, SIDES, refusal_of
from femctrl.model.equations import WeakEquations
from femctrl.model.loop import Closure, LoopParser
from femctrl.model.mesh.boundaries import (
    AXIS,
    constrained,
    mesh_actuator,
    require_supplied,
    under_prescribed_law,
    where_given,
)
from femctrl.model.mesh.scope import MeshScope
from femctrl.model.parts import Declaration, FieldTables, Key, Parts
from femctrl.model.scope import PointSource, X, normal, readings
from femctrl.model.typed import (
    TypedField,
    higher_orders,
    is_periodic,
    require_consistent,
    squares_of,
    transporting,
    typed_field,
)
from femctrl.model.weak import FieldEquation, Term


def mesh_equations(declared: Declaration, closure: Closure | None) -> WeakEquations:
    """Return the weak form of a typed plant with boundaries."""
    domain = declared.domain
    if declared.radial and declared.radial + len(domain.box) > 3:
        raise ValueError(
            f"plant.geometry: a {declared.geometry} has {3 - declared.radial} coordinates at most, "
            f"and this mesh has {len(domain.box)}; a body of revolution is a cylinder on a plane mesh"
        )
    parser = LoopParser(declared, closure)
    tables = parser.tables
    scope = MeshScope(domain, parser.vocabulary(tables), partial(typed_inflow, tables))

    def parse_fields(parts: Parts) -> list[FieldEquation]:
        names = [declared.main] * (parts is declared.parts) + list(parts.fields)
        return [typed_equation(name, *tables[name], scope, declared) for name in names]

    density = X**declared.radial * squares_of([declared.main, *declared.parts.fields])
    loop, fields = parser.parse(scope, scope.integral(density), parse_fields)
    require_supplied(fields, scope)
    main = transporting(declared.main, *tables[declared.main], scope)
    actuator = mesh_actuator(loop, fields, variable(f"{main.name}_n"), "_n")._replace(
        diffusion=None if main.tensor else main.diffusion,
        convection=main.drift,
    )
    components = {name: (name,) for name in tables}
    return under_prescribed_law(
        WeakEquations(**vars(loop), fields=fields, components=components, actuator=actuator, front_end=mesh_equations)
    )


def _through_boundary(field: TypedField, scope: MeshScope) -> tuple[Node, Node]:
    """Return (a ∇u) · n and C · n."""
    normals = [normal(axis) for axis in scope.axes]
    conductance = scope.outward(field.conducted(normals)) if field.tensor else field.guarded(field.diffusion)
    diffusive = scope.on_boundary(conductance) * variable(f"{field.name}_n")
    if field.tensor:  # the slope along the boundary drives a flux across it too
        along = scope.outward(field.conducted(scope.gradient(field.name)))
        diffusive += scope.outer * (scope.on_boundary(along) - diffusive)
    return diffusive, scope.outer * scope.on_boundary(scope.outward(field.drift))


def typed_inflow(tables: FieldTables, name: str, scope: MeshScope) -> Node:
    """Return what flows into a typed field at each point of the boundary."""
    return total(_through_boundary(transporting(name, *tables[name], scope), scope))


def typed_equation(name: str, key: str, table: Section, scope: MeshScope, declared: Declaration) -> FieldEquation:
    """Parse a field with the equations on its boundaries, and return its weak equation."""
    if any(higher_orders(key, table, scope.parameters)):
        raise refusal_of("higher orders", f"{key}: hyperdiffusion or dispersion")
    for end in (end for end in SIDES if table.get(end) is not None):
        raise ValueError(f"{key}.{end} is for a line; on this mesh, give the equation in {key}.boundaries")
    field = typed_field(name, key, table, scope, declared)
    is_first_order = require_consistent(field, table, readings(name, scope.axes)[1:])
    if is_first_order or table.get("inertia") or table.get("initial_rate") is not None:
        raise refusal_of("waves", f"{key}: inertia, or transport without diffusion,")
    if field.diffuses:
        boundaries = _boundaries(name, key, table, scope) | ({AXIS: variable(f"{name}_n")} if declared.radial else {})
    else:  # its u_n is that of its gradient
        boundaries = {OTHERS: variable(f"{name}_n") - scope.outward(scope.gradient(name))}
    sheets = [
        total(_sheet(each, key, scope, declared.radial) for each in field.point_sources if each.axis == axis)
        for axis in scope.axes
    ]
    field = replace(field, drift=tuple(map(Node.__add__, field.drift, sheets)), point_sources=())
    own = constrained(field.equation(X**declared.radial), boundaries)
    is_joined = where_given(own, "periodic")  # there the flux cancels
    conducted, carried = _through_boundary(field, scope)
    return replace(
        own,
        loads=(*own.loads, Term(BOUNDARY, name, apply("where", is_joined, scope.outward(sheets), carried))),
        reactions=(Term(BOUNDARY, name, apply("where", is_joined, 0, conducted)),),
        written={**own.written, **{Key(f"{key}.boundaries.{each}"): tree for each, tree in boundaries.items()}},
        sheets=tuple(sheets),
    )


def _sheet(source: PointSource, key: str, scope: MeshScope, radial: int) -> Node:
    """Return the flux whose divergence is a source on a line in the plane, or on a plane in space."""
    low, high = scope.domain.ranges[source.axis]
    if not low < source.place < high:
        raise ValueError(f"{key}.reaction: delta at {source.axis} = {source.place:g} must lie inside the domain")
    if not (source.strength.free & scope.pointwise) <= {*scope.axes}:
        raise ValueError(f"{key}.reaction: on this mesh, delta can multiply coordinates and scalars, but no field")
    strength = substitute(source.strength, {variable(source.axis): constant(source.place)})
    if radial and source.axis == "x":
        strength *= (source.place / apply("maximum", X, source.place)) ** radial
    return source._replace(strength=strength).flux


def _boundaries(name: str, key: str, table: Section, scope: MeshScope) -> dict[str, Node]:
    given = table.get("boundaries")
    if not isinstance(given, Mapping) or not given:
        raise ValueError(
            f'{key}.boundaries must give each boundary an equation, as others = "u = 0" does; {scope.domain.existing}'
        )
    trees = {}
    for boundary in sorted(given, key=lambda each: each == OTHERS):
        own = f"{key}.boundaries.{boundary}"
        scope.domain.require_boundary(own, boundary)
        trees[boundary] = (
            ZERO if is_periodic(given[boundary]) else _equation(name, own, given[boundary], scope, boundary)
        )
    return trees


def _equation(name: str, key: str, given: object, scope: MeshScope, boundary: str) -> Node:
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
