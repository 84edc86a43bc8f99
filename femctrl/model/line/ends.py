"""A field on a line, parsed: its coefficients, its point sources and the equations at its ends."""

from dataclasses import replace
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.base.sections import Section
from femctrl.expressions.calculus import derivative, from_powers, polynomial
from femctrl.expressions.callables import probing
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import ZERO, Node, apply, constant, variable
from femctrl.model.scope import SIDES, Scope, at_end
from femctrl.model.sources import PointSource
from femctrl.model.typed.field import (
    FieldEquation,
    has_inertia,
    higher_orders,
    is_periodic,
    lacks_diffusion,
    require_consistent,
)

_COUNTS = ("no equation", "one equation", "two equations")


def field_equation(name: str, key: str, table: Section, scope: Scope, radial: int) -> FieldEquation:
    """``radial`` is m."""
    d, k = higher_orders(key, table, scope.parameters)
    if table.get("boundaries"):
        raise ValueError(f"{key}.boundaries: u has left and right ends, and so must every field")
    if radial and (d or k):
        raise ValueError(f'{key}.{"hyperdiffusion" if d else "dispersion"} needs the geometry "slab"')
    if isinstance(table.get("diffusion"), list | tuple):
        raise ValueError(f"{key}.diffusion is a tensor, which is for a mesh with boundaries")
    m = inertia_of(name, key, table, scope)
    defaults = {"capacity": float(m is ZERO), "diffusion": 1}
    c, a = (scope.tree(table.get(n, usual), f"{key}.{n}", (name, "x", "t")) for n, usual in defaults.items())
    C = scope.tree(table.get("convection", 0), f"{key}.convection", (name,), lone_by_name=False)
    R, sources = scope.reaction(table.get("reaction", 0), f"{key}.reaction", name)
    placed = tuple(_placed(each, f"{key}.reaction", scope, radial) for each in sources)
    field = FieldEquation(name, key, c, a, _tidied(C, name, radial), R, d, k, ((), ()), point_sources=placed, inertia=m)
    is_first_order = require_consistent(field, table, [f"{each}_x" for each in scope.without_diffusion])
    if is_first_order:
        _require_first_order(field, scope, radial)
    is_joined = _is_joined(key, table, radial)
    if not field.diffuses:
        if is_joined:
            return replace(field, ends=_joined_ends(field, scope, _entering(field)))
        left, right = (_equations(name, key, table, scope, side) for side in (0, 1))
        return replace(field, ends=(left, right))
    if m is not ZERO:
        field = replace(
            field,
            speed=apply("sqrt", apply("abs", a + derivative(a, variable(f"{name}_x")) * variable(f"{name}_x")) / m),
        )
    counts = (2, 2) if d else (1, 2) if k > 0 else (2, 1) if k else (1, 1)
    if is_joined:
        return replace(field, ends=_joined_ends(field, scope, counts))
    left, right = (_end(name, key, table, scope, side, counts, radial) for side in (0, 1))
    return replace(field, ends=(left, right))


def whole_flux(name: str, key: str, table: Section, scope: Scope) -> Node:
    """Return a u_x + C − d u_xxx − k u_xx, with the user's own C."""
    a = scope.tree(table.get("diffusion", 1), f"{key}.diffusion", (name, "x", "t"))
    C = scope.tree(table.get("convection", 0), f"{key}.convection", (name,), lone_by_name=False)
    d, k = higher_orders(key, table, scope.parameters)
    return a * variable(f"{name}_x") + C - d * variable(f"{name}_xx_x") - k * variable(f"{name}_xx")


def _is_joined(key: str, table: Section, radial: int) -> bool:
    left, right = (is_periodic(table.get(side)) for side in SIDES)
    if left != right:
        raise ValueError(f'{key}: "periodic" joins two ends, so left and right must both have it')
    if left and radial:
        raise ValueError(f'{key}: periodic ends need the geometry "slab"')
    return left


def _entering(field: FieldEquation) -> tuple[int, int]:
    """Return how many equations each end of a first-order field takes."""
    value, slope = variable(field.name), variable(f"{field.name}_x")
    leftward = (derivative(field.convection, value) + derivative(field.reaction, slope)).value
    if not leftward:
        raise ValueError(
            f'{field.key}: without diffusion, "periodic" needs a constant speed. '
            f"Write {field.name} = at({field.name}, x0) at the end where the flow enters, with x0 the other end"
        )
    return (0, 1) if leftward > 0 else (1, 0)


def _joined_ends(
    field: FieldEquation, scope: Scope, counts: tuple[int, int]
) -> tuple[tuple[Node, ...], tuple[Node, ...]]:
    """Return so many equations for each end, which say that the field and its derivatives agree at the two."""
    name = field.name
    equal = [variable(name + suffix) for suffix in ("", "_x", "_xx", "_xx_x")]
    if not field.helper and "x" in field.diffusion.free | field.convection.free:
        equal[1] = field.diffusion * equal[1] + field.convection
    gaps = [scope.at_side(each, 0, True) - scope.at_side(each, 1, True) for each in equal[: sum(counts)]]
    return tuple(gaps[: counts[0]]), tuple(gaps[counts[0] :])


def _require_first_order(field: FieldEquation, scope: Scope, radial: int) -> None:
    if radial:
        raise ValueError(f'{field.key}: a field of first order needs the geometry "slab"; put the term m C / x in R')
    if field.is_elliptic:
        raise ValueError(f"{field.key} has neither a capacity nor a diffusion; write it as integral(f, 0, x)")
    for name in field.convection.free & scope.pointwise - {"x", *scope.unknowns}:
        raise ValueError(f"{field.key}.convection cannot use the slope {name} while the diffusion is 0")


def inertia_of(name: str, key: str, table: Section, scope: Scope) -> Node:
    """m, which is zero unless the field is a string or a beam."""
    if not has_inertia(key, table, scope.parameters):
        if table.get("initial_rate") is not None:
            raise ValueError(f"{key}.initial_rate is for a field with inertia")
        return ZERO
    dispersion = higher_orders(key, table, scope.parameters)[1]
    if dispersion or lacks_diffusion(key, table, scope.parameters):
        raise ValueError(f"{key}.inertia needs a diffusion or a hyperdiffusion, and no dispersion")
    m = scope.tree(table["inertia"], f"{key}.inertia", ("x",))
    if not m.names <= {"x"}:
        raise ValueError(f"{key}.inertia must be a number or a function of x")
    if m.value is not None:
        checks.positive(f"{key}.inertia", m.value)
    return m


def _placed(source: PointSource, key: str, scope: Scope, radial: int) -> PointSource:
    """With its strength taken at its point, and weighted by x^m there."""
    a, b = scope.interval
    if not a + 1e-9 * (b - a) < source.place < b - 1e-9 * (b - a):
        scope.let_pass()
        if scope.is_placed:
            raise ValueError(
                f"{key}: delta at x = {source.place:g} must lie inside the domain ({a:.15g}, {b:.15g}); "
                "a source at an end is a flux in that end's equation"
            )
    if any(name.endswith("_x") for name in source.strength.free & scope.pointwise):
        raise ValueError(f"{key}: delta cannot multiply a slope, which jumps at its point")
    return source._replace(strength=source.place**radial * scope.at(source.strength, constant(source.place)))


def _tidied(C: Node, name: str, radial: int) -> Node:
    """A constant in C does nothing in a slab, but its rounding error would act as a source."""
    if (powers := polynomial(C, name)) is not None:
        return from_powers(powers * (np.arange(len(powers)) + radial > 0), variable(name))
    if radial or C.names != {name}:
        return C
    with probing():
        at_zero = values_of([C], {name: np.zeros(1)})[C]
    return C - float(np.nan_to_num(at_zero, posinf=0, neginf=0)[0])


def _end(
    name: str, key: str, table: Section, scope: Scope, side: int, counts: tuple[int, int], radial: int
) -> tuple[Node, ...]:
    given = table.get(SIDES[side])
    end_key = f"{key}.{SIDES[side]}"
    if radial and side == 0 and scope.interval[0] == 0 and (scope.is_placed or given is None):
        if given is not None:
            raise ValueError(f"{end_key}: x = 0 is the centre, which takes no condition")
        return (at_end(f"{name}_x", 0),)
    if radial and side == 0 and scope.interval[0] == 0:
        scope.let_pass()
    listed = _listed(given)
    if len(listed) != counts[side]:
        why = {(2, 2): "with hyperdiffusion", (1, 2): "with dispersion > 0", (2, 1): "with dispersion < 0"}
        raise ValueError(
            f"{end_key} {f'has {len(listed)}' if listed else 'is missing'}: {why.get(counts, 'at second order')}, "
            f"the left end takes {_COUNTS[counts[0]]} and the right end {_COUNTS[counts[1]]}"
        )
    return _equations(name, key, table, scope, side, is_third_order=sum(counts) == 3)


def _listed(given: object) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _equations(
    name: str, key: str, table: Section, scope: Scope, side: int, is_third_order: bool = False
) -> tuple[Node, ...]:
    """Those that a field's table has for an end."""
    end_key = f"{key}.{SIDES[side]}"
    positional = (name, f"{name}_x", scope.inputs[0])
    trees = [scope.tree(each, end_key, positional, equation=True) for each in _listed(table.get(SIDES[side]))]
    if is_third_order and any(f"{name}_xx_x" in tree.free for tree in trees):
        raise ValueError(f"{end_key}: an end of a third-order equation cannot use {name}_xxx")
    if name in scope.without_diffusion and any(f"{name}_x" in tree.free for tree in trees):
        raise ValueError(f"{end_key}: a field of first order takes equations for values, and not for {name}_x")
    return tuple(scope.at_side(tree, side) for tree in trees)
