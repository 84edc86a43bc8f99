"""Expressions as immutable trees.

Equal trees are one object, so a part that occurs twice is computed once. Nothing here recurses, since a sum of
thousands of terms is as deep as it is long. SymPy would do this job, but it evaluates text as code and takes
longer to import than most runs take.
"""

import dataclasses
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import is_dataclass, replace
from functools import reduce
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

import numpy as np

from femctrl.base.types import Array

_FROM_NUMPY = """add subtract multiply divide power minimum maximum mod square sqrt cbrt exp expm1 log log1p log2 log10
    sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh abs sign floor ceil"""
Result = TypeVar("Result")

#: Operations that make one number of a whole field. Calculus and substitution treat them as variables.
FUNCTIONALS = ("integral", "sample", "largest")


def _special(name: str) -> Callable[..., Array]:
    def function(*arguments: Array) -> Array:
        from scipy import special  # slow to import

        return getattr(special, name)(*arguments)

    return function


OPERATIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    "less": lambda a, b: np.less(a, b) * 1.0,
    "less_equal": lambda a, b: np.less_equal(a, b) * 1.0,
    "where": np.where,
    "sech": lambda a: 1 / np.cosh(a),
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "besseli": _special("iv"),
    "besselj": _special("jv"),
    "integral": np.dot,  # of the integrand at the quadrature points, with their weights
}
#: Those whose value is piecewise constant.
STEPS = frozenset({"less", "less_equal", "sign", "floor", "ceil", "held_lookup"})
#: Those that have a jump or a kink.
PIECEWISE = STEPS | {"abs", "where", "minimum", "maximum", "mod", "lookup"}


class Node:
    """An operation on ``args``.

    ``data`` is a constant's value, a variable's name, the function of a ``call`` or a ``lookup``, or what a
    ``sample`` reads. ``names`` are all the variables below; ``free`` are those outside any functional.
    """

    __slots__ = ("__weakref__", "args", "data", "free", "names", "op")

    def __init__(self, op: str, args: tuple["Node", ...], data: Any) -> None:
        self.op = op
        self.args = args
        self.data = data
        own = frozenset([data] if op == "variable" else [])
        self.names: frozenset[str] = own.union(*(arg.names for arg in args))
        self.free: frozenset[str] = own if op in FUNCTIONALS else own.union(*(arg.free for arg in args))

    def __reduce__(self) -> tuple[object, ...]:
        return node, (self.op, self.args, self.data)

    def __add__(self, other: "Node | float") -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return apply("subtract", self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply("subtract", other, self)

    def __mul__(self, other: "Node | float") -> "Node":
        return apply("multiply", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return apply("divide", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("divide", other, self)

    def __pow__(self, other: "Node | float") -> "Node":
        return apply("power", self, other)

    def __neg__(self) -> "Node":
        return apply("multiply", -1, self)

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def value(self) -> float | None:
        """The number, if this is a constant."""
        return self.data if self.op == "constant" else None


_MADE: WeakValueDictionary[tuple[object, ...], Node] = WeakValueDictionary()
_MAKING = threading.RLock()


def node(op: str, args: tuple[Node, ...] = (), data: object = None) -> Node:
    with _MAKING:
        if (found := _MADE.get((op, args, data))) is None:
            found = _MADE[op, args, data] = Node(op, args, data)
        return found


def constant(value: Any) -> Node:
    return node("constant", (), float(value) + 0.0)


def variable(name: str) -> Node:
    return node("variable", (), name)


def rate_of(name: str) -> Node:
    """Return the variable for a time derivative."""
    return variable(f"{name}'")


def call(function: Callable[..., Any], *args: Node) -> Node:
    """A Python function of arrays."""
    return node("call", args, function)


ZERO = constant(0)
ONE = constant(1)


def apply(op: str, *given: Node | float) -> Node:
    """An operation of ``OPERATIONS``, with constants folded."""
    args = tuple(arg if isinstance(arg, Node) else constant(arg) for arg in given)
    if all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[op](*(arg.data for arg in args)))
    return (_SIMPLER[op](*args) if op in _SIMPLER else None) or node(op, args)


def total(terms: Iterable[Node]) -> Node:
    return reduce(Node.__add__, terms, ZERO)


def _product(a: Node, b: Node) -> Node | None:
    if b.value is not None:
        return b * a
    if a is ZERO or a is ONE:
        return a if a is ZERO else b
    if a.value is not None and b.op == "multiply" and b.args[0].value is not None:
        return (a * b.args[0]) * b.args[1]
    return None


def _quotient(a: Node, b: Node) -> Node | None:
    if b is ZERO:
        return constant(np.nan)
    if a is ZERO or b is ONE:
        return a
    if b.value is not None and a.op == "multiply" and a.args[0].value is not None:
        return (a.args[0] / b) * a.args[1]
    return None


_SIMPLER: dict[str, Callable[..., Node | None]] = {
    "add": lambda a, b: b if a is ZERO else a if b is ZERO else None,
    "subtract": lambda a, b: ZERO if a is b else a if b is ZERO else -b if a is ZERO else None,
    "multiply": _product,
    "divide": _quotient,
    "power": lambda a, b: ONE if b is ZERO else a if b is ONE else apply("square", a) if b.value == 2 else None,
    "where": lambda test, a, b: a if a is b else None if test.value is None else a if test.value else b,
    "integral": lambda integrand, _: ZERO if integrand is ZERO else None,
}


def walk(roots: Iterable[Node], closed: tuple[str, ...] = ()) -> list[Node]:
    """Every node once, each after its arguments. Operations in ``closed`` are not entered."""
    done: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        top, entered = stack.pop()
        if entered or top.op in closed:
            done[top] = None
        elif top not in done:
            stack.append((top, True))
            stack.extend((arg, False) for arg in reversed(top.args))
    return list(done)


def fold(
    roots: Iterable[Node], visit: Callable[[Node, list[Result]], Result], closed: tuple[str, ...] = ()
) -> dict[Node, Result]:
    """``visit(node, its arguments' results)`` for every node."""
    results: dict[Node, Result] = {}
    for each in walk(roots, closed):
        results[each] = visit(each, [] if each.op in closed else [results[arg] for arg in each.args])
    return results


def substitute(tree: Node, changes: Mapping[Node, Node], closed: tuple[str, ...] = FUNCTIONALS) -> Node:
    def visit(each: Node, args: list[Node]) -> Node:
        if each in changes or not args or tuple(args) == each.args:
            return changes.get(each, each)
        return apply(each.op, *args) if each.op in OPERATIONS else node(each.op, tuple(args), each.data)

    return fold([tree], visit, closed)[tree]


def substituted(value: Result, changes: Mapping[Node, Node]) -> Result:
    """Return a copy of a tuple, a mapping or a dataclass, with these changes made in every tree that it holds."""
    if isinstance(value, Node):
        return cast(Result, substitute(value, changes))
    if isinstance(value, Mapping):
        return cast(Result, {key: substituted(each, changes) for key, each in value.items()})
    if isinstance(value, tuple | list):
        rebuilt = getattr(value, "_make", type(value))
        return rebuilt(substituted(each, changes) for each in value)
    if is_dataclass(value) and not isinstance(value, type):
        parts = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return replace(value, **substituted(parts, changes))
    return value


def leaves(roots: Iterable[Node]) -> list[Node]:
    """The variables and functionals on which the trees depend directly."""
    return [each for each in walk(roots, FUNCTIONALS) if each.op in ("variable", *FUNCTIONALS)]


def names_of(trees: Iterable[Node]) -> frozenset[str]:
    """Return all the variables in these trees."""
    return frozenset[str]().union(*(tree.names for tree in trees))
