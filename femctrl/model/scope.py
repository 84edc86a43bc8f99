"""The names that a plant's expressions may use, and the trees that they stand for.

A tree's variables are the coordinates, ``t``, the inputs, the states, and each field and its slopes. The others have
names that no user can type: a time derivative ``u'``, a value at an end of a line ``u@0``, and those below.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import NamedTuple, Self

from femctrl.base import checks
from femctrl.base.types import Entries, Section
from femctrl.expressions.calculus import derivative, is_affine_in
from femctrl.expressions.function import PythonFunction, arguments
from femctrl.expressions.lookup import Lookup, functions_of
from femctrl.expressions.parser import FUNCTIONS, Located, parse
from femctrl.expressions.tree import (
    ONE,
    ZERO,
    Node,
    apply,
    call,
    constant,
    leaves,
    node,
    substitute,
    total,
    variable,
    walk,
)
from femctrl.model.domain import AXES, Domain
from femctrl.model.scalars import Delay

X = variable("x")
T = variable("t")
ELEMENT_SIZE = variable("@h")
#: scikit-fem's ``w.h``: the root of the Jacobian determinant of a cell, or of a facet
FORM_SIZE = variable("@form:h")
READER = variable("@reader")
_SIGNS = {"maximum": 1, "minimum": -1}
_DELTA = "@delta:"


def normal(axis: str) -> Node:
    """A component of the outward normal."""
    return variable(f"@normal:{axis}")


def flux_of(name: str) -> Node:
    """All of a field that flows in through the boundary, until a scope puts it in terms of the field."""
    return variable(f"@flux:{name}")


def readings(component: str, axes: Sequence[str]) -> list[str]:
    """Return the names of a component's value and of its slopes."""
    return [component, *(f"{component}_{axis}" for axis in axes)]


def spelt(name: str) -> str:
    """Return a variable as a user types it."""
    kind, _, own = name.rpartition(":")
    return {"@normal": f"n_{own}", "@flux": f"flux({own})"}.get(kind, own.replace("_xx_x", "_xxx"))


class Vocabulary(NamedTuple):
    """The names that a plant and its controller declare. ``fields`` are scalars, such as a vector's components."""

    named_data: Section
    fields: Sequence[str]
    inputs: Sequence[str]
    states: Sequence[str]
    outputs: Section


class Scope(Mapping[str, Node]):
    """The trees of these names on a domain. A subclass knows how to take an integral or a value at a point there.

    ``whole_flux`` gives the tree of what flows into a field through the boundary. ``delays`` and ``running`` gather
    the unknowns that expressions add, until the scope ``is_complete``. The second maps each integrand to the name of
    the field that is its integral from a line's left end.
    """

    def __init__(self, domain: Domain, names: Vocabulary, whole_flux: Callable[[str, Self], Node]) -> None:
        self._tables = {name: each for name, each in names.named_data.items() if isinstance(each, Lookup)}
        self.parameters = {name: each for name, each in names.named_data.items() if name not in self._tables}
        self.domain = domain
        self.axes = domain.axes
        #: The power of x in the true measure
        self.radial = 0
        self.fields = names.fields
        self.inputs = names.inputs
        self.outputs = names.outputs
        taken = {name for group in names for name in group}
        #: The names of the fields' rates, which become unknowns if they are read
        self.rates = [f"{name}_t" for name in self.fields if f"{name}_t" not in taken]
        self.unknowns = [*self.fields, *self.rates]
        #: The variables that vary in space
        self.pointwise = {*self.axes, *(each for name in self.unknowns for each in readings(name, self.axes))}
        #: The variables that have a value at each point of a mesh's boundary, and nowhere else
        self.of_boundary: set[str] = set()
        self.trees: dict[str, Node] = {}
        #: The names that a user may take for something else
        self._optional = {f"n_{axis}": normal(axis) for axis in self.axes}
        for name in self.fields:
            self._add_field(name, taken)
        self.trees |= {name: variable(name) for name in (*self.axes, "t", *self.inputs, *names.states)}
        self.trees |= {name: constant(value) for name, value in self.parameters.items()}
        self.delays: dict[tuple[Node, float, Node], Delay] = {}
        self.running: dict[Node, str] = {}
        self.is_complete = False
        #: Whether a point outside the domain was let pass, since a mesh may still change that
        self.strays = False
        self._whole_flux: Callable[..., Node] = whole_flux
        self._pending_fluxes: set[str] = set()
        self._used: set[str] = set()
        self._resolved: dict[str, tuple[Node, set[str]]] = {}
        self._pending: list[str] = []
        self._errors: Mapping[str, Node] = {}

    def _add_field(self, name: str, taken: Collection[str]) -> None:
        """Name a field, its slopes and its rate. Those of a velocity u_t are written u_xt and u_tt."""
        self.trees[name] = variable(name)
        suffixes = (*self.axes, "t") if f"{name}_t" in self.rates else self.axes
        displacement = name.removesuffix("_t")
        if displacement != name and displacement in self.fields:
            self._optional |= {f"{displacement}_{suffix}t": variable(f"{name}_{suffix}") for suffix in suffixes}
            return
        for own in (f"{name}_{suffix}" for suffix in suffixes):
            if own in taken and self.domain.mesh:
                raise ValueError(f"the name {own} is a slope on this mesh, and so is taken")
            self.trees[own] = variable(own)

    @abstractmethod
    def integral(self, tree: Node, *limits: Node) -> Node:
        """Return the integral over the domain, or over the part of it that further arguments give."""

    @abstractmethod
    def at(self, tree: Node, *position: Node) -> Node:
        """Return the value at a point."""

    @abstractmethod
    def integrated(self, region: str, tree: Node) -> Node:
        """Return the integral over a region of the weak form."""

    @abstractmethod
    def _through(self, flux: Node, boundary: Node) -> Node:
        """Return all of a flux that passes a named boundary."""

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

    @cached_property
    def _functions(self) -> Entries:
        own: Entries = {"delayed": ((2, 3), self.delayed), "delta": (1, partial(delta, axes=self.axes))}
        own |= {"flux": ((1, 2), self.flux)} | {op: ((1, 2), partial(self._extreme, op)) for op in _SIGNS}
        own |= {"at": (1 + len(self.axes), self.at), "integral": ((1, 2, 3), self._plain_integral)}
        own |= {"total": ((1, 2, 3), self.total), "average": ((1, 2, 3), self.average)}
        return {**FUNCTIONS, **own, **functions_of(self._tables, (*self.axes, "t"))}

    def tree(
        self,
        given: object,
        key: str,
        positional: tuple[str, ...] = (),
        lone_by_name: bool = True,
        equation: bool = False,
    ) -> Node:
        """Parse text, a number or a callable. ``positional`` names the arguments that a callable does not."""
        tree = self._tree(given, key, positional, lone_by_name, equation)
        if has_delta(tree):
            raise Located(f"{key} cannot use delta, which is for a reaction or an integrand")
        return tree

    def reaction(self, given: object, key: str, field: str) -> tuple[Node, list["PointSource"]]:
        """Parse a field's reaction, and return it without its point sources, and those."""
        tree = self._tree(given, key, (field, "x", "t"), False, False)
        try:
            return without_sources(tree)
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
            return parse(given, self, key, self._functions | self._idle_delays(given, key, equation), equation)
        if equation:
            raise ValueError(f'{key} must be an equation in quotes, such as "u = 0", not {checks.shown(given)}')
        return constant(checks.finite(key, given))

    def _idle_delays(self, text: str, key: str, equation: bool) -> Entries:
        """Return ``delayed`` for a text in which prescribed inputs are functions of t.

        Before the start they were zero.
        """
        prescribed = {name: self.trees[name] for name in self.inputs if self.trees[name] is not variable(name)}
        if not (prescribed and "delayed" in text):
            return {}
        idle: list[Node] = []

        def noted(signal: Node, *_: Node) -> Node:
            idle.append(signal)
            return signal

        for name in prescribed:
            self.define(name, ZERO)
        parse(text, self, key, self._functions | {"delayed": ((2, 3), noted)}, equation)
        for name, tree in prescribed.items():
            self.define(name, tree)
        return {"delayed": ((2, 3), lambda signal, lag, before=None: self.delayed(signal, lag, before, idle.pop(0)))}

    def scalar(self, given: object, key: str) -> Node:
        return self.require_scalar(self.tree(given, key), key)

    def require_inside(self, tree: Node, what: str) -> Node:
        """Return the tree, if it has a value inside the domain."""
        for name in sorted(tree.free):
            if name.startswith(("@normal:", "@flux:", "@on:")) or name in self.of_boundary:
                raise ValueError(f"{what} uses {spelt(name)}, which has a value on the boundary only")
        return tree

    def require_scalar(self, tree: Node, key: str) -> Node:
        """Return the tree, if it is one number."""
        if varying := sorted(tree.free & self.pointwise, key=lambda name: (name in AXES, name)):
            point = ", ".join(f"{axis}0" for axis in self.axes)
            raise Located(
                f"{key} must be one number, but {spelt(varying[0])} varies in space; "
                f"use at(..., {point}) or integral(...)"
            )
        return self.require_inside(tree, key)

    @property
    def jumping(self) -> set[str]:
        """The variables that may jump with a relay, and so cannot be what switches it."""
        return {*self.pointwise, *self.inputs}

    @property
    def measure(self) -> Node:
        """The true volume for each unit of dx: 2πx in a cylinder or a body of revolution, and 4πx² in a sphere."""
        return (ONE, 2 * math.pi * X, 4 * math.pi * X**2)[self.radial]

    def total(self, tree: Node, *limits: Node) -> Node:
        """Return the integral with the true measure."""
        return self.integral(self.measure * tree, *limits)

    def average(self, tree: Node, *limits: Node) -> Node:
        """Return the mean with the true measure."""
        return self.total(tree, *limits) / self.total(ONE, *limits)

    def _plain_integral(self, tree: Node, *limits: Node) -> Node:
        if self.radial and "x" not in tree.free and not has_delta(tree):
            raise ValueError(
                "on a cylinder or a sphere, integral has no weight. Use total(...) for the amount or average(...) for "
                "the mean, or write the weight into the integrand"
            )
        return self.integral(tree, *limits)

    def _require_open(self, what: str) -> None:
        if self.is_complete:
            raise ValueError(f"{what} must be known before the run starts; declare it as an output, and read that")

    def delayed(self, signal: Node, lag: Node, before: Node | None = None, idle: Node | None = None) -> Node:
        """Return a scalar as it was one lag ago, and ``before`` until then.

        By default that is its value at the start with the inputs at zero, where it is ``idle``.
        """
        if not signal.free.isdisjoint(self.pointwise) or has_delta(signal):
            raise ValueError("delayed takes one number, such as at(u, 1) or integral(u), and not a field")
        if lag.value is None or lag.value < 0:
            raise ValueError("the lag of delayed must be a constant that is not negative")
        if before is not None and not before.names <= {"t"}:
            raise ValueError("the value before the lag must be a number or a function of t")
        at_start = substitute(signal if idle is None else idle, dict.fromkeys([T, *map(variable, self.inputs)], ZERO))
        delay = Delay(f"delay.{len(self.delays)}", signal, lag.value, at_start if before is None else before)
        if not delay.lag:
            return signal
        if signal.names <= {"t"}:
            return delay.switched_on(substitute(signal, {T: apply("maximum", T - lag, 0)}))
        if delay[1:] not in self.delays:
            self._require_open("a delay")
        return variable(self.delays.setdefault(delay[1:], delay).name)

    def flux(self, field: Node, boundary: Node | None = None) -> Node:
        """Return what flows in at each point of the boundary, or through the whole of a named one."""
        if field.op != "variable" or field.data not in self.fields:
            raise ValueError(f"the first argument of flux must be a field's name: {', '.join(self.fields)}")
        return flux_of(field.data) if boundary is None else self._through(self.measure * flux_of(field.data), boundary)

    def whole_flux(self, name: str) -> Node:
        """Return a field's a u_x + C; on a mesh, its component along the outward normal."""
        if name in self._pending_fluxes:
            raise ValueError(f"flux({name}) cannot stand in the diffusion or the convection that make it")
        self._pending_fluxes.add(name)
        try:
            return self._whole_flux(name, self)
        finally:
            self._pending_fluxes.remove(name)

    def _extreme(self, op: str, tree: Node, other: Node | None = None) -> Node:
        """Return the maximum or the minimum over the domain, or of two values."""
        return self.extreme(op, tree, None) if other is None else apply(op, tree, other)

    def extreme(self, op: str, tree: Node, region: Node | None) -> Node:
        """Return the maximum or the minimum over the domain, or where the indicator ``region`` is 1.

        The node's arguments are what is maximised, a reader, and the scalars in it.
        """
        if has_delta(self.require_inside(tree, op)):
            raise ValueError(f"{op} cannot use delta")
        if tree.free.isdisjoint(self.pointwise):
            return tree
        scalars = [leaf for leaf in leaves([tree]) if leaf.data not in self.pointwise]
        return _SIGNS[op] * node("largest", (_SIGNS[op] * tree, READER, *scalars), region and region.data)

    def over(self, tree: Node, name: str | None) -> Node:
        """Return the integral over the domain, or over the boundary or the subdomain of this name."""
        return self.integral(tree) if name is None else self.integral(tree, self.domain.region_named("region", name)[1])

    def gradient(self, name: str) -> list[Node]:
        return [variable(f"{name}_{axis}") for axis in self.axes]

    def outward(self, vector: Sequence[Node]) -> Node:
        """Return a vector's component along the outward normal."""
        return total(each * normal(axis) for each, axis in zip(vector, self.axes, strict=True))

    def adopt(self, other: "Scope") -> None:
        """Begin with another scope's delays and running integrals, under the same names."""
        self.delays |= other.delays
        for integrand in other.running:
            self._add_running(integrand)

    def _add_running(self, integrand: Node) -> None:
        self.running[integrand] = name = f"integral.{len(self.running)}"
        self.unknowns.append(name)
        self.pointwise |= {name, f"{name}_x"}


class PointSource(NamedTuple):
    """``strength`` times δ(``axis`` − ``place``), which is the slope of a ``flux`` that jumps there."""

    axis: str
    place: float
    strength: Node

    @property
    def flux(self) -> Node:
        return self.strength * apply("less", self.place, variable(self.axis))


def delta(argument: Node, axes: tuple[str, ...]) -> Node:
    """Return a variable that stands for δ of this argument, until ``without_sources`` takes it out."""
    axis = variable(min(argument.names, default=""))
    slope = derivative(argument, axis).value if is_affine_in(argument, lambda each: each is axis) else None
    if len(argument.names) != 1 or axis.data not in axes or not slope:
        raise ValueError(
            "delta takes the distance from a fixed point, as in delta(x - 0.3); a source that moves needs a width"
        )
    place = -substitute(argument, {axis: ZERO}).data / slope + 0.0
    return variable(f"{_DELTA}{axis.data}:{place!r}") / abs(slope)


def _is_delta(each: Node) -> bool:
    return each.op == "variable" and each.data.startswith(_DELTA)


def has_delta(tree: Node) -> bool:
    return any(name.startswith(_DELTA) for name in tree.names)


def without_sources(tree: Node) -> tuple[Node, list[PointSource]]:
    """Return the tree without its point sources, and those."""
    marks = list(filter(_is_delta, walk([tree]))) if has_delta(tree) else []
    if marks and not is_affine_in(tree, _is_delta):
        raise ValueError(
            "delta must be a factor of a term, once. In 2D and 3D a source at one point makes the field infinite "
            "there; spread it over a narrow peak"
        )
    sources = []
    for mark in marks:
        _, axis, place = mark.data.split(":")
        sources.append(PointSource(axis, float(place), derivative(tree, mark)))
    return substitute(tree, dict.fromkeys(marks, ZERO)) if marks else tree, sources
