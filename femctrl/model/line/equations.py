"""The front end for text on a line.

Each field's slope at each end is an unknown: the multiplier of that end's equation. So the rows at the ends are named
as those unknowns are, ``u@0`` for the flux that enters there and ``u_x@0`` for the equation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

from femctrl.expressions.calculus import derivative
from femctrl.expressions.kinds import has_kinks
from femctrl.expressions.tree import ONE, ZERO, Node, names_of, rate_of, substitute, total, variable
from femctrl.model.domain import CELLS, ENDS, SIDES, point_region
from femctrl.model.energy import Actuator, convected_power, slope_given_by
from femctrl.model.equations import WeakEquations
from femctrl.model.line.characteristics import Characteristics
from femctrl.model.line.fields import LineTemplate, line_template, require_determined, stored_energy, whole_flux
from femctrl.model.line.scope import LineScope, at_end, outer_value, viscosity_of
from femctrl.model.loop import Closure, Loop, LoopParser
from femctrl.model.parts import Declaration, FieldTables, Parts
from femctrl.model.scope import Vocabulary, X, normal
from femctrl.model.typed import has_inertia, higher_orders, lacks_diffusion, squares_of
from femctrl.model.weak import FieldEquation, FieldTraits, Term, velocity_equation

_LEAST_CONDUCTANCE = 1e-60  # keeps the multiplier in the equations where the diffusion vanishes at an end


@dataclass(frozen=True, eq=False, kw_only=True)
class LineEquations(WeakEquations):
    """The weak form, with the coefficients from which it was made. A line's mesh follows their layers and shocks.

    ``side`` is the end of the first input: 0 on the left and 1 on the right.
    """

    scope: LineScope
    templates: list[LineTemplate]
    characteristics: Characteristics
    side: int

    @property
    def interval(self) -> tuple[float, float]:
        return self.scope.interval

    @cached_property
    def traits(self) -> list[FieldTraits]:
        return [_line_traits(*pair) for pair in zip(super().traits, self.templates, strict=True)]

    def inviscid(self, tree: Node) -> Node:
        """Return the tree with no shock viscosity."""
        return _without(tree, tuple(viscosity_of(field.name) for field in self.fields))


def line_equations(declared: Declaration, closure: Closure | None) -> LineEquations:
    """Return the weak form of a typed plant with two ends."""
    parser = LoopParser(declared, closure)
    parser.tables = tables = _with_velocities(parser.tables, parser.vocabulary(parser.tables))
    scope = _scope_for(parser)
    weight = X**declared.radial

    def parse_fields(parts: Parts) -> list[LineTemplate]:
        found = []
        for name in [declared.main] * (parts is declared.parts) + list(parts.fields):
            found.append(field := line_template(name, *tables[name], scope, declared))
            if field.inertia is not ZERO:
                found.append(LineTemplate(name=field.rate, key=field.key, is_velocity=True, speed=field.speed))
        return found

    of_plant = [declared.main, *declared.parts.fields]
    stored = total(stored_energy(name, *tables[name], scope) for name in of_plant)
    loop, templates = parser.parse(scope, scope.integral(weight * (squares_of(of_plant) + stored)), parse_fields)
    for key, tree in (pair for field in templates for pair in field.written.items()):
        scope.require_inside(tree, key.name)
    require_determined(templates, declared.controller_names)

    characteristics = Characteristics([field for field in templates if field.has_outer_values], scope)
    fields = [
        each
        for field in templates
        if not field.is_velocity
        for each in _equations(field, characteristics, scope, weight)
    ]
    carried = characteristics.carried
    templates = [replace(field, speed=characteristics.speed) if field in carried else field for field in templates]
    side = _actuated_side(loop, templates[0])
    return LineEquations(
        **vars(loop),
        fields=fields,
        helpers=[
            *(_helper_equation(field, field.helper) for field in templates if field.helper),
            *(_running_equation(name, integrand) for integrand, name in scope.running.items()),
        ],
        components={name: (name,) for name in tables},
        actuator=_actuator(loop, templates[0], scope, side),
        front_end=line_equations,
        has_waves=any(field.is_wave for field in templates),
        is_periodic=_are_joined(templates[0], declared.inputs),
        templates=templates,
        characteristics=characteristics,
        side=side,
    )


def _with_velocities(tables: FieldTables, names: Vocabulary) -> FieldTables:
    """Return the tables with each field that has inertia followed by its velocity."""
    found: FieldTables = {}
    for name, (key, table) in tables.items():
        found[name] = key, table
        if has_inertia(key, table, names.named_data):
            if any(f"{name}_t" in group for group in names):
                raise ValueError(f"{key}.inertia: the name {name}_t is that of the velocity, and is taken")
            rate = table.get("initial_rate")
            found[f"{name}_t"] = key, {"initial": 0 if rate is None else rate}
    return found


def _scope_for(parser: LoopParser) -> LineScope:
    declared = parser.declared
    tables = parser.tables
    is_placed = declared.has_domain or not parser.is_alone
    scope = LineScope(declared.domain, parser.vocabulary(tables), partial(whole_flux, tables), is_placed)
    for name, (key, table) in tables.items():
        hyperdiffusion, dispersion = higher_orders(key, table, declared.parameters)
        if hyperdiffusion or dispersion:
            scope.add_helper(f"{name}_xx")
        if dispersion and not hyperdiffusion:
            scope.without_derivative[variable(f"{name}_xx_x")] = f"{name}_xx"
        if lacks_diffusion(key, table, declared.parameters):
            scope.without_diffusion.append(name)
            scope.without_derivative[variable(f"{name}_x")] = name
        if has_inertia(key, table, declared.parameters):
            scope.without_derivative[variable(f"{name}_t_x")] = f"{name}_t"
    return scope


def _at_ends(name: str, fluxes: Sequence[Node]) -> tuple[Term, ...]:
    """Return the terms for a flux at the left and the right end."""
    return tuple(Term(end, name + end, sign * flux) for end, sign, flux in zip(ENDS, (-1, 1), fluxes, strict=True))


def _end_equations(name: str, trees: Sequence[Node]) -> tuple[Term, ...]:
    return tuple(Term(end, f"{name}_x{end}", tree) for end, tree in zip(ENDS, trees, strict=True))


def _end_conductance(field: LineTemplate, scope: LineScope, side: int) -> Node:
    """Return a at an end. Where the value is given, the slope is the multiplier that holds it."""
    conductance = scope.at_side(field.guarded(field.diffusion), side, True)
    value = at_end(field.name, side)
    if field.helper or not field.diffuses or field.diffusion.value is not None:
        return conductance
    (equation,) = field.ends[side]
    factor = derivative(equation, value).value
    if not factor or at_end(f"{field.name}_x", side).data in equation.names:
        return conductance
    return substitute(conductance, {value: substitute(equation, {value: ZERO}) / -factor}) + _LEAST_CONDUCTANCE


def _equations(
    field: LineTemplate, characteristics: Characteristics, scope: LineScope, weight: Node
) -> list[FieldEquation]:
    """Return a field's weak equation, followed by that of its velocity if it has one."""
    name = field.name
    inside = field.equation(weight, ["diffusion"] + ["capacity"] * (not field.has_outer_values))
    conducted, carried = [], []
    for side in (0, 1):
        area = scope.at_side(weight, side)
        diffusive = _end_conductance(field, scope, side) * at_end(f"{name}_x", side)
        conducted.append(area * (diffusive + field.higher_flux_at(side)))
        carried.append(area * scope.at_side(field.convection, side, True))
    sources = (Term(point_region([each.place]), name, each.strength) for each in field.point_sources)
    own = replace(
        inside,
        fluxes=(inside.fluxes[0] + field.higher_flux,),
        loads=(*_at_ends(name, carried), *sources),
        reactions=_at_ends(name, conducted),
        viscosity=(Term(CELLS, f"{name}_x", -viscosity_of(name) * variable(f"{name}_x")),),
        is_wave=field.is_wave or field in characteristics.carried,
    )
    if field.has_outer_values:
        if own.is_wave and field.added:
            raise ValueError("plant.terms cannot be added to a field of first order")
        jumps = _at_ends(name, [characteristics.end_flux(field, side) for side in (0, 1)])
        ends = [characteristics.end_equations(side)[name] for side in (0, 1)]
        upwinding = (Term(CELLS, f"{name}_x", -characteristics.stabilisation(field)), *jumps)
        own = replace(own, upwinding=upwinding)
    else:
        ends = [end[0] for end in field.ends]
    own = replace(own, constraints=_end_equations(name, ends))
    if field.inertia is ZERO:
        return [replace(own, by_parts=_by_parts(field, own, scope))]
    forces = replace(own, viscosity=()).for_rate()
    source = forces.source - field.inertia * rate_of(field.rate)
    displacement = replace(forces, name=name, source=source, constraints=own.constraints, energy_factor=1.0)
    return [displacement, velocity_equation(displacement)]


def _by_parts(field: LineTemplate, equation: FieldEquation, scope: LineScope) -> FieldEquation | None:
    """Return the equation in which a convection C(u) only carries the power u C − ∫₀ᵘ C through each end.

    Then Φ does not depend on the value at the actuator. What a jump to an outer value dissipates counts as upwinding.
    """
    u = variable(field.name)
    carried = convected_power(field.convection, field.name)
    if carried is u * field.convection:
        return None
    inner = {outer_value(field.name, side): at_end(field.name, side) for side in (0, 1)}
    loads = [Term(CELLS, "", derivative(equation.weight, X) / equation.weight * (u * field.convection - carried))]
    upwinding = list(equation.upwinding)
    for end, term in zip(ENDS, equation.loads, strict=False):
        power = scope.integrated(end, equation.weight * normal("x") * carried)
        if variable(term.test) not in field.ends[ENDS.index(end)]:  # none crosses u = 0, even from data that miss it
            loads.append(Term(end, "", power))
        lost = power - variable(term.test) * term.tree
        upwinding += [Term(end, "", substitute(lost, inner) - lost)] * field.has_outer_values
    flux = replace(field, drift=(ZERO,)).equation(ONE).fluxes[0] + field.higher_flux
    return replace(equation, fluxes=(flux,), loads=(*loads, *equation.loads[2:]), upwinding=tuple(upwinding))


def _helper_equation(field: LineTemplate, helper: str) -> FieldEquation:
    """Return the equation w = u_xx, which has the second equation of each end that takes two."""
    return FieldEquation(
        name=helper,
        test=helper,
        key=field.key,
        source=-variable(helper),
        fluxes=(variable(f"{field.name}_x"),),
        loads=_at_ends(helper, [at_end(f"{field.name}_x", side) for side in (0, 1)]),
        constraints=_end_equations(helper, [(*end, ZERO)[1] for end in field.ends]),
    )


def _running_equation(name: str, integrand: Node) -> FieldEquation:
    """Return F_x = f with F = 0 on the left, as (F_x − f)_x = 0 with no flux on the right. F is exact at the nodes."""
    return FieldEquation(
        name=name,
        test=name,
        key="an integrand",
        source=ZERO,
        fluxes=(variable(f"{name}_x") - integrand,),
        loads=_at_ends(name, [at_end(f"{name}_x", side) for side in (0, 1)]),
        constraints=_end_equations(name, [at_end(name, 0), ZERO]),
    )


def _actuated_side(loop: Loop, field: LineTemplate) -> int:
    """Return the end of u in which the first input stands; the plant's ``actuator`` if in both or in neither."""
    declared = loop.declared
    if loop.law.is_prescribed:
        return line_equations(declared, loop.closure._replace(formula=None, continuous=False)).side
    v = declared.inputs[0]
    driving = {v, *(delay.name for delay in loop.delays if v in delay.signal.names)}
    left, right = (bool(driving & names_of(end)) for end in field.ends)
    if left != right:
        return int(right)
    has_centre = declared.radial and declared.domain.box[0][0] == 0
    return 1 if has_centre else SIDES.index(declared.actuator)


def _actuator(loop: Loop, field: LineTemplate, scope: LineScope, side: int) -> Actuator:
    u, slope = (scope.at_side(variable(name), side) for name in ("u", "u_x"))
    v = loop.law.values[0]
    ends = field.ends[side]
    given = slope_given_by(ends[0], slope, loop.law.inputs[0]) if len(ends) == 1 and field.spreads else None
    fluxes = () if field.keeps_errors else ("u_x", "u_xx", "u_xx_x")
    return Actuator(
        region=ENDS[side],
        test=f"u{ENDS[side]}",
        where=ONE,
        equations=tuple(tree for tree in ends if loop.law.inputs[0] in tree.names),
        shape=ONE if u - v in ends or v - u in ends else None,
        value=u,
        slope=slope,
        normal_slope=normal("x") * slope,
        conductance=_end_conductance(field, scope, side),
        given_slope={slope: given} if given else {},
        flux_names=frozenset(name + ENDS[side] for name in fluxes),
        diffusion=field.diffusion,
        convection=field.drift if field.inertia is ZERO else (ZERO,),
        end=SIDES[side],
        x=scope.interval[side],
    )


def _are_joined(field: LineTemplate, inputs: Sequence[str]) -> bool:
    """Return whether every equation of a field's ends speaks of the other end."""
    return any(field.ends) and all(
        any(name.endswith(ENDS[1 - side]) for name in tree.names) and tree.names.isdisjoint(inputs)
        for side in (0, 1)
        for tree in field.ends[side]
    )


def _line_traits(traits: FieldTraits, field: LineTemplate) -> FieldTraits:
    """Add what follows from a field's ends. Its diffusion has been checked as it was typed."""
    kinked_rows = []
    for side, (equation, *_) in enumerate(field.ends if field.diffuses else ()):
        factor = derivative(equation, at_end(field.name, side)).value if has_kinks([equation]) else None
        if factor:
            kinked_rows.append((f"{field.name}_x@{side}", abs(factor)))
    is_carried = field.convection is not ZERO or f"{field.name}_x" in field.reaction.free
    return traits._replace(
        travels=is_carried or field.is_wave or bool(field.dispersion),
        washes_out=is_carried and field.spreads and not field.helper,
        kinked_rows=tuple(kinked_rows),
        own_diffusion=ZERO,
    )


@lru_cache
def _without(tree: Node, variables: tuple[Node, ...]) -> Node:
    return substitute(tree, dict.fromkeys(variables, ZERO), ())
