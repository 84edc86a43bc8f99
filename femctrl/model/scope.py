"""The names that a plant's expressions may use, and the trees that they stand for.

A tree's variables are ``x``, ``t``, the inputs, the states, and each field and its slope. The others have names that no
user can type: a time derivative ``u'``, a value at the left or right end ``u@0`` or ``u@1``, and those below.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np

from femctrl.base import checks
from femctrl.base.sections import Entries, Section
from femctrl.expressions.callables import PythonFunction, arguments
from femctrl.expressions.lookup import Lookup, functions_of
from femctrl.expressions.parser import FUNCTIONS, Located, parse
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import ZERO, Node, apply, call, constant, leaves, node, substitute, total, variable, walk
from femctrl.model.scalars.delays import Delay
from femctrl.model.sources import PointSource, delta, has_delta, separated

X = variable("x")
T = variable("t")
ELEMENT_SIZE = variable("@h")
#: scikit-fem's ``w.h``: the root of the Jacobian determinant of a cell, or of a facet
FORM_SIZE = variable("@form:h")
WEIGHTS = variable("@dx")
READER = variable("@reader")
SIDES = ("left", "right")
_SIGNS = {"maximum": 1, "minimum": -1}
_NUDGE = 1e-8  # of the length; a function that is 0/0 at a point is taken this far from it


def rate_of(name: str) -> Node:
    return variable(f"{name}'")


def at_end(name: str, side: int) -> Node:
    return variable(f"{name}@{side}")


def outer_value(name: str, side: int) -> Node:
    """Of a field without diffusion. It takes the place in y that the slope at that end has for other fields."""
    return at_end(f"{name}_x", side)


def normal(axis: str) -> Node:
    """A component of the outward normal."""
    return variable(f"@normal:{axis}")


def flux_of(name: str) -> Node:
    """All of a field that flows in through the boundary, until a scope puts it in terms of the field."""
    return variable(f"@flux:{name}")


def viscosity_of(name: str) -> Node:
    return variable(f"@viscosity:{name}")


def spelt(name: str) -> str:
    """Return a variable as a user types it."""
    kind, _, own = name.rpartition(":")
    return {"@normal": f"n_{own}", "@flux": f"flux({own})"}.get(kind, own)


class Scope(Mapping[str, Node]):
    """``fields`` are the user's. A field u of third or fourth order has a helper field, ``u_xx``.

    ``delays`` and ``running`` gather the unknowns that expressions add, until the scope ``is_complete``. The second
    maps each integrand to the name of the field that is its integral from the left end. ``whole_flux`` gives the
    tree of a field's flux.
    """

    axes: tuple[str, ...] = ("x",)

    @property
    def extent(self) -> tuple[float, float] | tuple[tuple[float, float], ...]:
        """The domain's two ends; on a mesh, those along each axis."""
        return self.interval

    def __init__(
        self,
        interval: tuple[float, float],
        named_data: Section,
        fields: Sequence[str],
        helpers: Sequence[str],
        inputs: Sequence[str],
        scalars: Sequence[str],
        outputs: Section,
        *,
        without_diffusion: Sequence[str] = (),
        without_derivative: Mapping[Node, str] | None = None,
        is_placed: bool = True,
        whole_flux: Callable[[str], Node] | None = None,
    ) -> None:
        self._tables = {name: each for name, each in named_data.items() if isinstance(each, Lookup)}
        parameters = {name: each for name, each in named_data.items() if name not in self._tables}
        self.interval = interval
        self.parameters = parameters
        self.outputs = outputs
        taken = {*named_data, *fields, *inputs, *scalars, *outputs}
        self.rates = [f"{name}_t" for name in fields if f"{name}_t" not in taken]
        self.unknowns = [*fields, *helpers, *self.rates]
        self.inputs = inputs
        self.pointwise = {"x", *self.unknowns, *(f"{name}_x" for name in self.unknowns)}
        self.trees = {name: variable(name) for name in (*(f + d for f in fields for d in ("", "_x")), "x", "t")}
        for name in helpers:
            self.trees |= {name: variable(name), f"{name}x": variable(f"{name}_x")}
        self.trees |= {name: variable(name) for name in (*self.rates, *inputs, *scalars)}
        self.trees |= {name: constant(value) for name, value in parameters.items()}
        #: The names that a user may take for something else
        self._optional = {"n_x": normal("x")} | {side: variable(f"@on:{side}") for side in SIDES}
        for name in (name for name in fields if f"{name}_t" in fields):
            self._optional |= dict.fromkeys((f"{name}_xt", f"{name}_tx"), variable(f"{name}_t_x"))
            self._optional |= {f"{name}_tt": variable(f"{name}_t_t")}
        self._fields = fields
        self._whole_flux = whole_flux
        self._pending_fluxes: set[str] = set()
        self._used: set[str] = set()
        self.without_derivative = without_derivative or {}  # slopes, such as u_xxx, that are no unknowns at an end
        self.without_diffusion = without_diffusion  # the fields that are read at an end by their outer values
        self.delays: dict[tuple[Node, float, Node], Delay] = {}
        self.running: dict[Node, str] = {}
        self.is_complete = self.has_read_newer_terms = False
        self.is_placed = is_placed  # false while a mesh may still change the interval
        self.strays = False  # whether anything was let pass on that account
        self._resolved: dict[str, tuple[Node, set[str]]] = {}
        self._pending: list[str] = []
        self._errors: Mapping[str, Node] = {}
        self._at_sides: dict[tuple[Node, int, bool], Node] = {}

    def __contains__(self, name: object) -> bool:
        return name in self.trees or name in self.outputs or name in self._optional

    def __iter__(self) -> Iterator[str]:
        return iter({**self.trees, **self.outputs})

    def __len__(self) -> int:
        return len({**self.trees, **self.outputs})

    def __getitem__(self, name: str) -> Node:
        self._used.add(name)
        if name in self.trees:
            return self.trees[name]
        if name not in self.outputs:
            return self._optional[name]
        if name not in self._resolved:
            self._resolved[name] = self._output(name)
        self._used |= self._resolved[name][1]
        return self._resolved[name][0]

    def _output(self, name: str) -> tuple[Node, set[str]]:
        if name in self._pending:
            circle = " needs ".join([*self._pending[self._pending.index(name) :], name])
            raise Located(f"outputs.{name}: outputs cannot need each other, but {circle}")
        if len(self._pending) > checks.MAX_NESTING // 5:
            raise Located(f"outputs.{name}: outputs are built on each other more than {checks.MAX_NESTING // 5} deep")
        self._pending.append(name)
        try:
            with self.noting_names() as used:
                return self.scalar(self.outputs[name], f"outputs.{name}") + self._errors.get(name, ZERO), used
        finally:
            self._pending.pop()

    @contextmanager
    def noting_names(self) -> Iterator[set[str]]:
        """Yield a set that gathers the names which are looked up meanwhile."""
        before = self._used
        self._used = set()
        try:
            yield self._used
        finally:
            self._used = before

    def define(self, name: str, tree: Node) -> None:
        if self.trees.get(name) is not tree:
            self.trees[name] = tree
            self._resolved.clear()

    def read_with(self, errors: Mapping[str, Node]) -> None:
        """From now on, add these errors to the outputs of these names, as a controller sees them."""
        if errors or self._errors:
            self._errors = errors
            self._resolved.clear()

    def complete(self) -> None:
        """Let no later expression add an unknown."""
        self.is_complete = True

    def let_pass(self) -> None:
        """Note that something lies outside the interval, which a mesh may still change."""
        self.strays = True

    @cached_property
    def _functions(self) -> Entries:
        own: Entries = {"delayed": ((2, 3), self.delayed), "delta": (1, partial(delta, axes=self.axes))}
        own |= {"flux": ((1, 2), self.flux)} | {op: ((1, 2), partial(self._extreme, op)) for op in _SIGNS}
        return {**FUNCTIONS, **own, **self._measurements(), **functions_of(self._tables, (*self.axes, "t"))}

    def _measurements(self) -> Entries:
        return {"at": (2, self.at), "integral": ((1, 3), self.integral)}

    def tree(
        self,
        given: object,
        key: str,
        positional: tuple[str, ...] = (),
        lone_by_name: bool = True,
        equation: bool = False,
    ) -> Node:
        """Of text, a number, a callable or a tree. ``positional`` names the arguments that a callable does not."""
        tree = self._tree(given, key, positional, lone_by_name, equation)
        if has_delta(tree):
            raise Located(f"{key} cannot use delta, which is for a reaction or an integrand")
        return tree

    def reaction(self, given: object, key: str, field: str) -> tuple[Node, list[PointSource]]:
        """A field's R without its point sources, and those."""
        tree = self._tree(given, key, (field, "x", "t"), False, False)
        try:
            return separated(tree)
        except ValueError as error:
            raise Located(f"{key}: {error}") from None

    def _tree(self, given: object, key: str, positional: tuple[str, ...], lone_by_name: bool, equation: bool) -> Node:
        if isinstance(given, Node):
            self._used |= given.names
            return given
        if callable(given):
            given = getattr(given, "source", given)
            if callable(given):
                names = arguments(given, positional, self, key, self.parameters, lone_by_name)
                lone_name = names[0] if len(names) == 1 and not positional else None
                return call(PythonFunction(given, key, lone_name), *(self[name] for name in names))
        if isinstance(given, str):
            return parse(given, self, key, self._functions, equation)
        if equation:
            raise ValueError(f'{key} must be an equation in quotes, such as "u = 0", not {checks.shown(given)}')
        return constant(checks.finite(key, given))

    def scalar(self, given: object, key: str) -> Node:
        return self.require_scalar(self.tree(given, key), key)

    def require_inside(self, tree: Node, what: str) -> Node:
        """The tree, if it has a value inside the domain."""
        for name in sorted(name for name in tree.names if name.startswith(("@normal:", "@flux:", "@on:"))):
            raise ValueError(f"{what} uses {spelt(name)}, which has a value at an end only")
        return tree

    def require_scalar(self, tree: Node, key: str) -> Node:
        self.require_inside(tree, key)
        if varying := sorted(tree.free & self.pointwise, key=lambda name: (name == "x", name)):
            name = varying[0].replace("_xx_x", "_xxx")
            raise Located(
                f"{key} must be one number, but {name} varies along the domain; use at(..., x0) or integral(...)"
            )
        return tree

    def _require_open(self, what: str) -> None:
        if self.is_complete:
            raise ValueError(f"{what} must be known before the run starts; declare it as an output, and read that")

    def delayed(self, signal: Node, lag: Node, before: Node = ZERO) -> Node:
        """A scalar as it was one lag ago, and ``before`` until then."""
        if not signal.free.isdisjoint(self.pointwise) or has_delta(signal):
            raise ValueError("delayed takes one number, such as at(u, 1) or integral(u), and not a field")
        if lag.value is None or lag.value < 0:
            raise ValueError("the lag of delayed must be a constant that is not negative")
        if not before.names <= {"t"}:
            raise ValueError("the value before the lag must be a number or a function of t")
        self.has_read_newer_terms = True
        delay = Delay(f"delay.{len(self.delays)}", signal, lag.value, before)
        if not delay.lag:
            return signal
        if signal.names <= {"t"}:
            return delay.switched_on(substitute(signal, {T: apply("maximum", T - lag, 0)}))
        if delay[1:] not in self.delays:
            self._require_open("a delay")
        return variable(self.delays.setdefault((signal, delay.lag, before), delay).name)

    def flux(self, field: Node, boundary: Node | None = None) -> Node:
        """What flows in at each point of the boundary, or through the whole of a named one."""
        if field.op != "variable" or field.data not in self._fields:
            raise ValueError(f"the first argument of flux must be a field's name: {', '.join(self._fields)}")
        self.has_read_newer_terms = True
        return flux_of(field.data) if boundary is None else self._through(flux_of(field.data), boundary)

    def _through(self, flux: Node, boundary: Node) -> Node:
        ends = [variable(f"@on:{side}") for side in SIDES]
        if boundary not in ends:
            raise ValueError("the second argument of flux must be left or right")
        return self.at_side(flux, ends.index(boundary))

    def whole_flux(self, name: str) -> Node:
        """Return a field's a u_x + C; on a mesh, its component along the outward normal."""
        if self._whole_flux is None or name in self._pending_fluxes:
            raise ValueError(f"flux({name}) cannot stand in the diffusion or the convection that make it")
        self._pending_fluxes.add(name)
        try:
            return self._whole_flux(name)
        finally:
            self._pending_fluxes.remove(name)

    def _extreme(self, op: str, tree: Node, other: Node | None = None) -> Node:
        """Over the domain, or of two values."""
        return self.extreme(op, tree, None) if other is None else apply(op, tree, other)

    def extreme(self, op: str, tree: Node, region: Node | None) -> Node:
        """Return the maximum or the minimum over the domain, or where the indicator ``region`` is 1.

        The node's arguments are what is maximised, a reader, and the scalars in it.
        """
        if has_delta(self.require_inside(tree, op)):
            raise ValueError(f"{op} cannot use delta")
        if tree.free.isdisjoint(self.pointwise):
            return tree
        self.has_read_newer_terms = True
        scalars = [leaf for leaf in leaves([tree]) if leaf.data not in self.pointwise]
        return _SIGNS[op] * node("largest", (_SIGNS[op] * tree, READER, *scalars), region and region.data)

    def integral(self, tree: Node, *limits: Node) -> Node:
        """Over the domain, or between two limits."""
        self.has_read_newer_terms |= bool(limits) or has_delta(tree)
        if limits:
            return self._between(tree, *limits)
        tree, sources = separated(tree)
        if sources:
            return self.integral(tree) + total(self.at(each.strength, constant(each.place)) for each in sources)
        if not any(name in self.pointwise or name[0] == "@" for name in tree.free):
            return (self.interval[1] - self.interval[0]) * tree
        return apply("integral", tree, WEIGHTS)

    def _between(self, tree: Node, low: Node, high: Node) -> Node:
        """Fixed limits cut the integrand off. Others read the field that is its running integral."""
        for limit in (low, high):
            if limit is not X and limit.free & self.pointwise:
                raise ValueError("a limit of integral is x itself or one number, such as a state")
            if limit.value is not None and not self._is_in_domain(limit.value):
                raise ValueError(
                    "the limit {:g} lies outside the domain [{:.15g}, {:.15g}]".format(limit.value, *self.interval)
                )
        if has_delta(tree):
            raise ValueError("an integral between limits cannot use delta; use at(...)")
        if low.value is not None and high.value is not None:
            first, last = sorted((low.value, high.value))
            is_within = apply("less_equal", first, X) * apply("less_equal", X, last)
            return float(np.sign(high.value - low.value)) * self.integral(apply("where", is_within, tree, 0))
        if tree not in self.running:
            self._require_open("an integral whose limit moves")
            self._add_running(tree)
        running = variable(self.running[tree])
        lower, upper = (running if limit is X else self.at(running, limit) for limit in (low, high))
        return upper - lower

    def _add_running(self, integrand: Node) -> None:
        self.running[integrand] = name = f"integral.{len(self.running)}"
        self.unknowns.append(name)
        self.pointwise |= {name, f"{name}_x"}

    def adopt(self, other: "Scope") -> None:
        """Begin with another scope's delays and running integrals, under the same names."""
        self.delays |= other.delays
        for integrand in other.running:
            self._add_running(integrand)

    def _is_in_domain(self, x: float) -> bool:
        """While a mesh may still change the interval, any point is."""
        a, b = self.interval
        is_inside = a - 1e-9 * (b - a) <= x <= b + 1e-9 * (b - a)
        self.strays |= not is_inside
        return is_inside or not self.is_placed

    def at(self, tree: Node, position: Node) -> Node:
        if position.free & self.pointwise:
            raise ValueError("the second argument of at is one position, and cannot use x or a field")
        a, b = self.interval
        x0 = position.value
        if x0 is not None:
            for side, end in enumerate(self.interval):
                if abs(x0 - end) <= 1e-9 * (b - a):
                    return self.at_side(tree, side)
            if not self._is_in_domain(x0):
                raise ValueError(f"at(..., {x0:g}) lies outside the domain [{a:.15g}, {b:.15g}]")
        changes = {
            variable(name + suffix): node("sample", (position, READER), (name, order))
            for name in self.unknowns
            for order, suffix in enumerate(("", "_x"))
        }
        return substitute(tree, changes | {X: position}) if x0 is None else self._placed(tree, changes, x0)

    def at_side(self, tree: Node, side: int, from_inside: bool = False) -> Node:
        """``from_inside`` gives the limit of a coefficient that jumps just at the end."""
        if (tree, side, from_inside) not in self._at_sides:
            self._at_sides[tree, side, from_inside] = self._at_side(tree, side, from_inside)
        return self._at_sides[tree, side, from_inside]

    def _at_side(self, tree: Node, side: int, from_inside: bool) -> Node:
        outward = 2 * side - 1
        changes = {variable(name): at_end(name, side) for name in self.pointwise}
        changes[normal("x")] = constant(outward)
        for name in (name for name in self._fields if flux_of(name).data in tree.free):
            changes[flux_of(name)] = outward * self.at_side(self.whole_flux(name), side, True)
        changes |= {variable(name): outer_value(name, side) for name in self.without_diffusion}
        for slope, name in self.without_derivative.items():
            changes[slope] = node("sample", (constant(self.interval[side]), READER), (name, 1))
        x0 = self.interval[side]
        other = self.interval[1 - side]
        return self._placed(
            tree, changes, x0 + from_inside * math.copysign(4 * np.spacing(abs(x0) + abs(other)), other - x0)
        )

    def _placed(self, tree: Node, changes: dict[Node, Node], x0: float) -> Node:
        a, b = self.interval
        nodes = walk([tree], ("integral", "sample"))
        of_x = [each for each in nodes if each.names == {"x"}]
        for x in (x0, x0 + math.copysign(_NUDGE * (b - a), a + b - 2 * x0)):
            values = values_of(of_x, {"x": np.float64(x)})
            placed = substitute(tree, changes | {each: constant(values[each]) for each in of_x})
            if all(math.isfinite(each.value or 0) for each in walk([placed])):
                break
        return placed

    def over(self, tree: Node, region: str | None) -> Node:
        """Return the integral over the domain, or over the boundary or subdomain of this name."""
        if region is not None:
            raise ValueError("a line has no named regions; multiply by a comparison such as (x < 0.5)")
        return self.integral(tree)

    def energy(self, weight: Node, fields: Sequence[str], states: Sequence[str], stored: Node = ZERO) -> Node:
        """V. ``stored`` is twice the density of the strings' and beams' own energy."""
        squares = self.integral(weight * (total(variable(name) ** 2 for name in fields) + stored))
        return 0.5 * (squares + total(variable(name) ** 2 for name in states))
