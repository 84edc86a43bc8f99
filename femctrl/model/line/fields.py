"""A field on a line, parsed: its higher orders, its inertia, and the equations at its ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from femctrl.base import checks
from femctrl.base.types import SAME, TINY, Array, Section
from femctrl.expressions.calculus import derivative, from_powers, polynomial
from femctrl.expressions.function import probing
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import FUNCTIONALS, ZERO, Node, apply, constant, leaves, substitute, total, variable, walk
from femctrl.model.domain import SIDES
from femctrl.model.line.scope import LineScope, at_end
from femctrl.model.parts import Declaration, FieldTables, Key, numbered
from femctrl.model.scope import PointSource, Scope
from femctrl.model.typed import (
    TypedField,
    has_inertia,
    higher_orders,
    is_periodic,
    lacks_diffusion,
    require_consistent,
    transporting,
    typed_field,
)

_COUNTS = ("no equation", "one equation", "two equations")


@dataclass(frozen=True, eq=False, kw_only=True)
class LineTemplate(TypedField):
    """A typed field with all that only a line has. ``ends`` holds each end's equations, as trees that must vanish.

    A field with ``inertia`` is followed by its velocity, which has no coefficients of its own. ``speed`` is that of a
    field's waves, if it has any.
    """

    dispersion: float = 0.0
    ends: tuple[tuple[Node, ...], tuple[Node, ...]] = ((), ())
    inertia: Node = ZERO
    is_velocity: bool = False
    speed: Node | None = None

    @property
    def convection(self) -> Node:
        return self.drift[0]

    @property
    def is_wave(self) -> bool:
        return self.speed is not None

    @property
    def has_outer_values(self) -> bool:
        """Whether its ends are those of the characteristics."""
        return not self.diffuses and not self.is_velocity

    @property
    def keeps_errors(self) -> bool:
        """Whether an error stays, and is not smoothed away."""
        return self.is_wave or not self.diffuses

    @property
    def has_moving_coefficients(self) -> bool:
        """Whether its diffusion or its capacity depends on it, and so may make a sharp edge."""
        return self.name in self.diffusion.free | self.capacity.free

    @property
    def is_elliptic(self) -> bool:
        return self.capacity is ZERO and self.inertia is ZERO

    @property
    def diffuses(self) -> bool:
        """Whether it has a term of second or higher order."""
        return self.diffusion is not ZERO or bool(self.helper)

    @property
    def spreads(self) -> bool:
        """Whether a disturbance spreads in time, and so makes a layer."""
        return not (self.keeps_errors or self.is_elliptic)

    @property
    def rate(self) -> str:
        """The name of the field that is its time derivative."""
        return f"{self.name}_t"

    @property
    def helper(self) -> str | None:
        """The name of the second field, u_xx, that third and fourth order need."""
        return f"{self.name}_xx" if self.hyperdiffusion or self.dispersion else None

    @property
    def upstream(self) -> int | None:
        """Under dispersion alone, the end at which short waves enter. It takes two equations."""
        return None if self.hyperdiffusion or not self.dispersion else int(self.dispersion > 0)

    @property
    def higher_flux(self) -> Node:
        """−d u_xxx − k u_xx."""
        return -self.hyperdiffusion * variable(f"{self.helper}_x") - self.dispersion * variable(f"{self.helper}")

    def higher_flux_at(self, side: int) -> Node:
        """Return that flux at an end. Upstream, a multiplier frees the equation that is tested there."""
        slope = -self.hyperdiffusion + (side == self.upstream)
        return slope * at_end(f"{self.helper}_x", side) - self.dispersion * at_end(f"{self.helper}", side)

    @cached_property
    def powers(self) -> Array | None:
        """C's coefficients, if it is a polynomial in this field alone."""
        return polynomial(self.convection, self.name)

    @property
    def written(self) -> dict[Key, Node]:
        if self.is_velocity:
            return {}
        found = super().written | ({} if self.inertia is ZERO else {Key(f"{self.key}.inertia"): self.inertia})
        for side, trees in zip(SIDES, self.ends, strict=True):
            found |= numbered(f"{self.key}.{side}", trees)
        return found

    @property
    def positive(self) -> dict[str, Node]:
        return super().positive | {"inertia": self.inertia}


def line_template(name: str, key: str, table: Section, scope: LineScope, declared: Declaration) -> LineTemplate:
    """Parse a field, with the equations at its ends."""
    radial = declared.radial
    d, k = higher_orders(key, table, scope.parameters)
    if table.get("boundaries"):
        raise ValueError(f"{key}.boundaries: u has left and right ends, and so must every field")
    if radial and (d or k):
        raise ValueError(f'{key}.{"hyperdiffusion" if d else "dispersion"} needs the geometry "slab"')
    if isinstance(table.get("diffusion"), list | tuple):
        raise ValueError(f"{key}.diffusion is a tensor, which is for a mesh with boundaries")
    inertia = inertia_of(name, key, table, scope)
    typed = typed_field(name, key, table, scope, declared)
    field = replace(
        LineTemplate(**vars(typed), dispersion=k, inertia=inertia),
        hyperdiffusion=d,
        drift=(_tidied(typed.drift[0], name, radial),),
        point_sources=tuple(_placed(each, f"{key}.reaction", scope, radial) for each in typed.point_sources),
    )
    if require_consistent(field, table, [f"{each}_x" for each in scope.without_diffusion]):
        _require_first_order(field, scope, radial)
    if inertia is not ZERO:
        slope = variable(f"{name}_x")
        tension = derivative(field.diffusion * slope, slope)
        field = replace(field, speed=apply("sqrt", apply("abs", tension) / inertia))
    counts = (2, 2) if d else (1, 2) if k > 0 else (2, 1) if k else (1, 1)
    if _is_joined(key, table, radial):
        return replace(field, ends=_joined_ends(field, scope, counts if field.diffuses else _entering(field)))
    if field.diffuses:
        left, right = (_end(name, key, table, scope, side, counts, radial) for side in (0, 1))
    else:
        left, right = (_equations(name, key, table, scope, side) for side in (0, 1))
    return replace(field, ends=(left, right))


def whole_flux(tables: FieldTables, name: str, scope: Scope) -> Node:
    """Return a u_x + C − d u_xxx − k u_xx, with the user's own C."""
    key, table = tables[name]
    field = transporting(name, key, table, scope)
    d, k = higher_orders(key, table, scope.parameters)
    higher = d * variable(f"{name}_xx_x") + k * variable(f"{name}_xx")
    return field.diffusion * variable(f"{name}_x") + field.drift[0] - higher


def _is_joined(key: str, table: Section, radial: int) -> bool:
    left, right = (is_periodic(table.get(side)) for side in SIDES)
    if left != right:
        raise ValueError(f'{key}: "periodic" joins two ends, so left and right must both have it')
    if left and radial:
        raise ValueError(f'{key}: periodic ends need the geometry "slab"')
    return left


def _entering(field: LineTemplate) -> tuple[int, int]:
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
    field: LineTemplate, scope: LineScope, counts: tuple[int, int]
) -> tuple[tuple[Node, ...], tuple[Node, ...]]:
    """Return so many equations for each end, which say that the field and its derivatives agree at the two."""
    name = field.name
    equal = [variable(name + suffix) for suffix in ("", "_x", "_xx", "_xx_x")]
    if not field.helper and "x" in field.diffusion.free | field.convection.free:
        equal[1] = field.diffusion * equal[1] + field.convection
    gaps = [scope.at_side(each, 0, True) - scope.at_side(each, 1, True) for each in equal[: sum(counts)]]
    return tuple(gaps[: counts[0]]), tuple(gaps[counts[0] :])


def _require_first_order(field: LineTemplate, scope: LineScope, radial: int) -> None:
    if radial:
        raise ValueError(f'{field.key}: a field of first order needs the geometry "slab"; put the term m C / x in R')
    if field.is_elliptic:
        raise ValueError(f"{field.key} has neither a capacity nor a diffusion; write it as integral(f, 0, x)")
    for name in field.convection.free & scope.pointwise - {"x", *scope.unknowns}:
        raise ValueError(f"{field.key}.convection cannot use the slope {name} while the diffusion is 0")


def inertia_of(name: str, key: str, table: Section, scope: LineScope) -> Node:
    """Return m, which is zero unless the field is a string or a beam."""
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


def _placed(source: PointSource, key: str, scope: LineScope, radial: int) -> PointSource:
    """Return a source with its strength taken at its point, and weighted by x^m there."""
    a, b = scope.interval
    if not a + SAME * (b - a) < source.place < b - SAME * (b - a):
        scope.strays = True
        if scope.is_placed:
            raise ValueError(
                f"{key}: delta at x = {source.place:g} must lie inside the domain ({a:.15g}, {b:.15g}); "
                "a source at an end is a flux in that end's equation"
            )
    if any(name.endswith("_x") for name in source.strength.free & scope.pointwise):
        raise ValueError(f"{key}: delta cannot multiply a slope, which jumps at its point")
    return source._replace(strength=source.place**radial * scope.at(source.strength, constant(source.place)))


def _tidied(C: Node, name: str, radial: int) -> Node:
    """Drop a constant in C. It does nothing in a slab, but its rounding error would act as a source."""
    if (powers := polynomial(C, name)) is not None:
        return from_powers(powers * (np.arange(len(powers)) + radial > 0), variable(name))
    if radial or C.names != {name}:
        return C
    with probing():
        at_zero = values_of([C], {name: np.zeros(1)})[C]
    return C - float(np.nan_to_num(at_zero, posinf=0, neginf=0)[0])


def _end(
    name: str, key: str, table: Section, scope: LineScope, side: int, counts: tuple[int, int], radial: int
) -> tuple[Node, ...]:
    given = table.get(SIDES[side])
    end_key = f"{key}.{SIDES[side]}"
    if radial and side == 0 and scope.interval[0] == 0 and (scope.is_placed or given is None):
        if given is not None:
            raise ValueError(f"{end_key}: x = 0 is the centre, which takes no condition")
        return (at_end(f"{name}_x", 0),)
    if radial and side == 0 and scope.interval[0] == 0:
        scope.strays = True
    listed = _listed(given)
    if len(listed) != counts[side]:
        why = {(2, 2): "with hyperdiffusion", (1, 2): "with dispersion > 0", (2, 1): "with dispersion < 0"}
        raise ValueError(
            f"{end_key} {f'has {len(listed)}' if listed else 'is missing'}: {why.get(counts, 'at second order')}, "
            f"the left end takes {_COUNTS[counts[0]]} and the right end {_COUNTS[counts[1]]}"
        )
    return _equations(name, key, table, scope, side, is_third_order=sum(counts) == 3)


def _listed(given: object) -> list[object]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _equations(
    name: str, key: str, table: Section, scope: LineScope, side: int, is_third_order: bool = False
) -> tuple[Node, ...]:
    """Return the equations that a field's table has for an end."""
    end_key = f"{key}.{SIDES[side]}"
    positional = (name, f"{name}_x", scope.inputs[0])
    trees = [scope.tree(each, end_key, positional, equation=True) for each in _listed(table.get(SIDES[side]))]
    if is_third_order and any(f"{name}_xx_x" in tree.free for tree in trees):
        raise ValueError(f"{end_key}: an end of a third-order equation cannot use {name}_xxx")
    if name in scope.without_diffusion and any(f"{name}_x" in tree.free for tree in trees):
        raise ValueError(f"{end_key}: a field of first order takes equations for values, and not for {name}_x")
    return tuple(scope.at_side(tree, side) for tree in trees)


def stored_energy(name: str, key: str, table: Section, scope: LineScope) -> Node:
    """Return m u_t² + a u_x² + d u_xx², or zero for a field without inertia."""
    if (inertia := inertia_of(name, key, table, scope)) is ZERO:
        return ZERO
    stiffness = constant(higher_orders(key, table, scope.parameters)[0])
    factors = {"_t": inertia, "_x": _tension(name, key, table, scope), "_xx": stiffness}
    return total(factor * variable(name + suffix) ** 2 for suffix, factor in factors.items())


def _tension(name: str, key: str, table: Section, scope: LineScope) -> Node:
    """Return the a of a string or a beam as it counts in V: a load that compresses a beam does not."""
    a = scope.tree(table.get("diffusion", 1), f"{key}.diffusion", (name, "x", "t"))
    if not a.names <= {name, f"{name}_x", "x", "t"}:
        raise ValueError(f"{key}.diffusion is part of V, so with inertia it can use only {name}, {name}_x, x and t")
    return apply("maximum", a, 0)


def require_determined(fields: Sequence[LineTemplate], controller_names: Sequence[str]) -> None:
    """Each end's equation must say something of the fields that the others do not."""
    keyed = [(f"{f.key}.{SIDES[side]}", tree) for f in fields for side in (0, 1) for tree in f.ends[side]]
    if not keyed:
        return
    unknowns = [
        leaf
        for leaf in leaves(tree for _, tree in keyed)
        if leaf.op != "variable" or "@" in leaf.data or leaf.data in controller_names
    ]
    gradients = [[derivative(tree, leaf) for leaf in unknowns] for _, tree in keyed]
    varies = any(tree.value is None for row in gradients for tree in row)
    matrices = [_somewhere(gradients, seed) for seed in range(3 if varies else 1)]
    if _rank(matrices) < len(keyed):
        key = next(key for k, (key, _) in enumerate(keyed, 1) if _rank([m[:k] for m in matrices]) < k)
        raise ValueError(
            f"{key} determines nothing: it must constrain a field or its slope, in a way that no other end does"
        )


def _rank(matrices: list[Array]) -> int:
    scaled = np.array([m / np.maximum(abs(m).max(axis=1, keepdims=True, initial=0), TINY) for m in matrices])
    return int(np.linalg.matrix_rank(scaled, 1e-10).max()) if scaled.size else 0


def _somewhere(trees: list[list[Node]], trial: int) -> Array:
    """Return the trees' values at an arbitrary state. What cannot be evaluated there gets an arbitrary value too."""
    arbitrary = ((0.3 + 0.6180339887 * k * k % 0.6) * (1, -30, 300)[trial] for k in count(1))
    flat = [tree for row in trees for tree in row]
    opaque = ("call", *FUNCTIONALS)
    changes = {each: constant(next(arbitrary)) for each in walk(flat, opaque) if each.op in ("variable", *opaque)}
    values = [substitute(tree, changes, opaque).data for tree in flat]
    return np.reshape([v if np.isfinite(v) else next(arbitrary) for v in values], (len(trees), len(trees[0])))
