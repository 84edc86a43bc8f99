"""Derivatives of trees, and the coefficients of those that are polynomials."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import polynomial as series

from femctrl.base.types import Array
from femctrl.expressions.features import features, points_on
from femctrl.expressions.function import probing
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import (
    FUNCTIONALS,
    ONE,
    STEPS,
    ZERO,
    Node,
    apply,
    call,
    constant,
    fold,
    total,
    walk,
)

_MAX_DEGREE = 100  # of a polynomial that is expanded
_PROBES = np.outer([-1, 1], np.geomspace(1.1e-3, 0.9e6, 37)).ravel()

#: From a node and its arguments to its derivative in each argument.
_PARTIALS: dict[str, Callable[..., tuple[Node | float, ...]]] = {
    "add": lambda f, a, b: (1, 1),
    "subtract": lambda f, a, b: (1, -1),
    "multiply": lambda f, a, b: (b, a),
    "divide": lambda f, a, b: (1 / b, -f / b),
    "power": lambda f, a, b: (b * a ** (b - 1), f * apply("log", a)),
    "mod": lambda f, a, b: (1, -apply("floor", a / b)),
    "square": lambda f, a: (2 * a,),
    "sqrt": lambda f, a: (0.5 / f,),
    "cbrt": lambda f, a: (1 / (3 * f**2),),
    "exp": lambda f, a: (f,),
    "expm1": lambda f, a: (f + 1,),
    "log": lambda f, a: (1 / a,),
    "log1p": lambda f, a: (1 / (1 + a),),
    "log2": lambda f, a: (1 / math.log(2) / a,),
    "log10": lambda f, a: (1 / math.log(10) / a,),
    "sin": lambda f, a: (apply("cos", a),),
    "cos": lambda f, a: (-apply("sin", a),),
    "tan": lambda f, a: (1 + f**2,),
    "sinh": lambda f, a: (apply("cosh", a),),
    "cosh": lambda f, a: (apply("sinh", a),),
    "tanh": lambda f, a: (1 - f**2,),
    "sech": lambda f, a: (-f * apply("tanh", a),),
    "arcsin": lambda f, a: (1 / apply("sqrt", 1 - a**2),),
    "arccos": lambda f, a: (-1 / apply("sqrt", 1 - a**2),),
    "arctan": lambda f, a: (1 / (1 + a**2),),
    "arcsinh": lambda f, a: (1 / apply("sqrt", a**2 + 1),),
    "arccosh": lambda f, a: (1 / apply("sqrt", a**2 - 1),),
    "arctanh": lambda f, a: (1 / (1 - a**2),),
    "lookup": lambda f, a: (f.data.slope.tree(a),),
    "abs": lambda f, a: (apply("sign", a),),
    "erf": lambda f, a: (2 / math.sqrt(math.pi) * apply("exp", -(a**2)),),
    "erfc": lambda f, a: (-2 / math.sqrt(math.pi) * apply("exp", -(a**2)),),
    "besseli": lambda f, n, z: (0, (apply("besseli", n - 1, z) + apply("besseli", n + 1, z)) / 2),
    "besselj": lambda f, n, z: (0, (apply("besselj", n - 1, z) - apply("besselj", n + 1, z)) / 2),
}


_STEP = 1e-6  # of a difference, relative to the argument
_STEPS = 10.0 ** np.arange(-21, 4, 2)  # for an argument of unknown scale


@dataclass(frozen=True)
class _Difference:
    """A Python function's derivative in one argument, by a central difference."""

    function: Callable[..., Array]
    position: int

    def __call__(self, *args: Array) -> Array:
        size = np.abs(args[self.position]).max()
        if size:
            slope, is_above_rounding = self._slope(args, _STEP * size)
            if is_above_rounding or not self._slope(args, max(size, _STEPS[-1]))[0].any():
                return slope
        # The argument shows no scale. Take the least step whose slope the next confirms, or else the best.
        slopes = [self._slope(args, step)[0] for step in _STEPS]
        with probing():
            gaps = np.array([np.abs(one - other).max() / np.abs(other).max() for one, other in pairwise(slopes)])
        gaps = np.nan_to_num(gaps, nan=np.inf).clip(min=_STEP)
        return slopes[gaps.argmin() + 1 if gaps.min() < _STEP**0.5 else 0]

    def _slope(self, args: tuple[Array, ...], step: float) -> tuple[Array, bool]:
        """Return the difference quotient, and whether it stands out from the function's rounding."""
        at = args[self.position]
        with probing():
            above, below = (
                self.function(*args[: self.position], at + each, *args[self.position + 1 :]) for each in (step, -step)
            )
            return (above - below) / (2 * step), np.abs(above - below).max() > _STEP**2 * np.abs(above).max()


@lru_cache(maxsize=4096)
def derivative(tree: Node, leaf: Node) -> Node:
    """The derivative in a variable or a functional, with all others held."""

    def visit(each: Node, slopes: list[Node]) -> Node:
        if each is leaf:
            return ONE
        if each.op in STEPS or all(slope is ZERO for slope in slopes):
            return ZERO
        if each.op == "where":  # a product with the test would let in the NaN of the branch not taken
            return apply("where", each.args[0], *slopes[1:])
        if each.op in ("minimum", "maximum"):
            return apply("where", apply("less", *each.args), *slopes[:: 1 if each.op == "minimum" else -1])
        if each.op == "call" and hasattr(each.data, "partials"):
            partials: Any = each.data.partials(*each.args)
        elif each.op == "call":
            partials = [call(_Difference(each.data, k), *each.args) for k in range(len(slopes))]
        else:
            partials = _PARTIALS[each.op](each, *each.args)
        return total(slope * partial for slope, partial in zip(slopes, partials, strict=True) if slope is not ZERO)

    return fold([tree], visit, FUNCTIONALS)[tree] if leaf.names <= tree.names else ZERO


@lru_cache
def polynomial(tree: Node, name: str) -> Array | None:
    """The coefficients in rising powers, if the tree is a polynomial in this variable alone."""
    if not tree.names <= {name} or tree.names != tree.free:
        return None
    expanded = fold([tree], _expanded)[tree]
    return _recognised(tree, name) if expanded is None else series.polytrim(expanded)


def is_typed_polynomial(tree: Node) -> bool:
    """Whether a tree in one variable is written as a polynomial."""
    return fold([tree], _expanded)[tree] is not None


def degree_in(tree: Node, is_marked: Callable[[Node], bool]) -> float:
    """Return the tree's degree in the marked nodes. It is infinite under any power or function but a square."""

    def degree(each: Node, degrees: list[float]) -> float:
        if is_marked(each):
            return 1
        if each.op == "multiply":
            return sum(degrees)
        if each.op == "square" or (each.op == "power" and each.args[1].value == 2):
            return 2 * degrees[0]
        linear = {"add": (0, 1), "subtract": (0, 1), "divide": (0,), "where": (1, 2), "integral": (0,)}.get(each.op, ())
        return max((own if k in linear or not own else math.inf for k, own in enumerate(degrees)), default=0)

    return fold([tree], degree)[tree]


def is_affine_in(tree: Node, is_marked: Callable[[Node], bool]) -> bool:
    """Whether each of the tree's terms has one marked node at most, and has that as a factor."""
    return degree_in(tree, is_marked) <= 1


def from_powers(coefficients: Array, base: Node) -> Node:
    return total(constant(c) * base**k for k, c in enumerate(coefficients))


def _expanded(each: Node, args: list[Any]) -> Array | None:
    if each.op in ("constant", "variable"):
        return np.array([each.data] if each.op == "constant" else [0.0, 1.0])
    if any(arg is None or len(arg) > _MAX_DEGREE for arg in args):
        return None
    if each.op in ("add", "subtract", "multiply"):
        return getattr(series, "poly" + each.op[:3])(*args)
    if each.op == "square" or (each.op == "power" and each.args[1].value in range(_MAX_DEGREE)):
        return series.polypow(args[0], 2 if each.op == "square" else int(each.args[1].data), _MAX_DEGREE)
    if each.op == "divide" and len(args[1]) == 1:
        return args[0] / args[1]
    return None


def _recognised(tree: Node, name: str) -> Array | None:
    """For a Python function or a roundabout text: pass it a polynomial, or fit one, and test that over nine decades."""

    def at(u: Array) -> Array:
        return values_of([tree], {name: u})[tree] + 0 * u

    def passed() -> Array:
        return (np.polynomial.Polynomial([0.0]) + tree.data.source(np.polynomial.Polynomial([0.0, 1.0]))).coef

    def fitted() -> Array:
        u = 2 * np.cos(np.linspace(0, np.pi, 33))
        found = series.polyfit(u, np.asarray_chkfinite(at(u)), 9)
        return np.where(abs(found) > 1e-11 * abs(found).max(), found, 0.0)

    def agrees(found: Array, u: Array) -> bool:
        return bool((abs(series.polyval(u, found) - at(u)) <= 1e-10 * series.polyval(abs(u), abs(found))).all())

    def hidden() -> Array:
        """Points on what is typed between the probes."""
        is_typed = all(each.op != "call" for each in walk([tree]))
        reaches = (_PROBES.max(), 1e3, 1.0) if is_typed else ()  # each search ends at a share of its interval
        return np.concatenate([[], *(points_on(features([tree], name, (-reach, reach))) for reach in reaches)])

    with probing():
        for find in (passed, fitted):
            try:
                found = series.polytrim(np.asarray_chkfinite(find(), dtype=float))
                if agrees(found, _PROBES) and agrees(found, hidden()):
                    return found
            except Exception:  # a user's function may raise anything on a polynomial
                continue
    return None
