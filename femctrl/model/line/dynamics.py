"""The equations on a line in the form that the banded system solves:

    0 = source + flux_x  for each field,    0 = equation  at each end,
    s′ = rate  for each state,              0 = gap       for each relay, and each input of a continuous loop.

A source includes −c u_t, and both include the weight x^m.
"""

from collections.abc import Sequence
from typing import NamedTuple

from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, substitute, variable
from femctrl.model.line.characteristics import Characteristics
from femctrl.model.scalars.unknowns import Scalars
from femctrl.model.scope import Scope, X, at_end, rate_of
from femctrl.model.typed.field import FieldEquation
from femctrl.model.typed.weakform import weak_form

_LEAST_CONDUCTANCE = 1e-60


class Dynamics(NamedTuple):
    """Fields come in one order throughout, with the helpers last. The ends' trees are given for each side."""

    fields: tuple[str, ...]
    sources: tuple[Node, ...]
    fluxes: tuple[Node, ...]
    end_fluxes: tuple[tuple[Node, ...], ...]
    ends: tuple[tuple[Node, ...], ...]
    scalars: Scalars

    def trees(self) -> list[Node]:
        at_ends = [tree for side in (*self.end_fluxes, *self.ends) for tree in side]
        return [*self.sources, *self.fluxes, *at_ends, *self.scalars.rates, *self.scalars.gaps]


class _Row(NamedTuple):
    name: str
    source: Node
    flux: Node
    end_fluxes: list[Node]
    ends: list[Node]


def line_dynamics(
    fields: Sequence[FieldEquation],
    rated: Sequence[FieldEquation],
    characteristics: Characteristics,
    scope: Scope,
    radial: int,
    terms: Sequence[Node],
    scalars: Scalars,
) -> Dynamics:
    """``rated`` are the fields whose rates are read. ``terms`` are the flux and the source that a user adds to u."""
    rows = []
    for field in (each for each in fields if not each.is_velocity):
        row = field_row(field, scope, radial, terms)
        if field.has_outer_values:
            rows.append(_upwinded(row, field, characteristics, terms))
        else:
            rows += [row] if field.inertia is ZERO else _with_inertia(row, field, radial)
    rows += [_helper_row(field, field.helper) for field in fields if field.helper]
    rows += [_rate_row(rows[fields.index(field)], field.rate) for field in rated]
    rows += [_running_row(name, integrand) for integrand, name in scope.running.items()]
    names, sources, fluxes, end_fluxes, ends = zip(*rows, strict=True)
    return Dynamics(
        names, sources, fluxes, tuple(zip(*end_fluxes, strict=True)), tuple(zip(*ends, strict=True)), scalars
    )


def end_conductance(field: FieldEquation, scope: Scope, side: int) -> Node:
    """a at an end. Where the value is given, the slope is the multiplier that holds it, even if a vanishes there."""
    conductance = scope.at_side(weak_form(field).conductance, side, True)
    value = at_end(field.name, side)
    if field.helper or not field.diffuses or field.diffusion.value is not None:
        return conductance
    (equation,) = field.ends[side]
    factor = derivative(equation, value).value
    if not factor or at_end(f"{field.name}_x", side).data in equation.names:
        return conductance
    return substitute(conductance, {value: substitute(equation, {value: ZERO}) / -factor}) + _LEAST_CONDUCTANCE


def field_row(field: FieldEquation, scope: Scope, radial: int, terms: Sequence[Node]) -> _Row:
    form = weak_form(field, radial)
    added_flux, added_source = (term * (field.name == "u") for term in terms)
    flux = form.conductance * variable(f"{field.name}_x") + form.drift[0]
    source = form.weight * (form.source + added_source) - form.weight * form.inertia * rate_of(field.name)
    end_fluxes = []
    for side in (0, 1):
        diffusive = end_conductance(field, scope, side) * at_end(f"{field.name}_x", side)
        carried = scope.at_side(form.drift[0], side, True) + field.higher_flux_at(side)
        end_fluxes.append(scope.interval[side] ** radial * (diffusive + carried))
    inner_flux = form.weight * (flux + form.higher_flux + added_flux)
    for each in field.point_sources:
        inner_flux += each.flux
        end_fluxes[1] += each.strength
    return _Row(field.name, source, inner_flux, end_fluxes, [end[0] for end in field.ends if end])


def _upwinded(row: _Row, field: FieldEquation, characteristics: Characteristics, terms: Sequence[Node]) -> _Row:
    """The row of a field without diffusion."""
    if field.is_wave and field.name == "u" and any(term is not ZERO for term in terms):
        raise ValueError("plant.terms cannot be added to a field of first order")
    end_fluxes = [row.end_fluxes[side] + characteristics.end_flux(field, side) for side in (0, 1)]
    ends = [characteristics.end_equations(side)[field.name] for side in (0, 1)]
    return row._replace(flux=row.flux + characteristics.stabilisation(field), end_fluxes=end_fluxes, ends=ends)


def _with_inertia(row: _Row, field: FieldEquation, radial: int) -> list[_Row]:
    """The rows of u′ = u_t, which keeps the ends' equations, and of the velocity, which has the forces."""
    velocity = variable(field.rate)
    weight = X**radial
    kinematic = _Row(field.name, weight * (velocity - rate_of(field.name)), ZERO, [ZERO, ZERO], row.ends)
    forces = _rate_row(row, field.rate)
    return [kinematic, forces._replace(source=forces.source - weight * field.inertia * rate_of(field.rate))]


def _helper_row(field: FieldEquation, helper: str) -> _Row:
    """The equation w = u_xx. Downstream of a third-order field there is no second equation, and w_x is set to zero."""
    ends = [(*field.ends[side], at_end(f"{helper}_x", side))[1] for side in (0, 1)]
    slopes = [at_end(f"{field.name}_x", side) for side in (0, 1)]
    return _Row(helper, -variable(helper), variable(f"{field.name}_x"), slopes, ends)


def _rate_row(row: _Row, rate: str) -> _Row:
    """A field's equation once more, for its rate. The rate's own slopes at the ends are unused, and set to zero."""
    source, flux = (substitute(tree, {rate_of(row.name): variable(rate)}) for tree in (row.source, row.flux))
    return row._replace(name=rate, source=source, flux=flux, ends=[at_end(f"{rate}_x", side) for side in (0, 1)])


def _running_row(name: str, integrand: Node) -> _Row:
    """F_x = f with F = 0 on the left, as (F_x − f)_x = 0 with no flux on the right. F is then exact at the nodes."""
    multipliers = [at_end(f"{name}_x", side) for side in (0, 1)]
    return _Row(name, ZERO, variable(f"{name}_x") - integrand, multipliers, [at_end(name, 0), multipliers[1]])
