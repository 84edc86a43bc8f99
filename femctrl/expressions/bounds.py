"""Interval arithmetic: bounds on a tree's value while its variables range over intervals.

The bounds hold up to rounding, and can be too wide where a variable occurs twice. mpmath's intervals are not
vectorised, and the search for narrow features bounds thousands at once.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.lookup import LOOKUPS
from femctrl.expressions.tree import OPERATIONS, Node, fold

Interval = tuple[Any, Any]

_RISING = "exp expm1 cbrt sinh tanh arctan arcsinh erf sign floor ceil"
_DOMAINS = {
    **dict.fromkeys(("sqrt", "log", "log2", "log10"), (0, np.inf)),
    **dict.fromkeys(("arcsin", "arccos", "arctanh"), (-1, 1)),
    **dict.fromkeys((*_RISING.split(), "erfc"), (-np.inf, np.inf)),
    "log1p": (-1, np.inf),
    "arccosh": (1, np.inf),
}


def _hull(a: Array, b: Array) -> Interval:
    return np.minimum(a, b), np.maximum(a, b)


def _unless(unbounded: Array, bounds: Interval) -> Interval:
    return np.where(unbounded, -np.inf, bounds[0]), np.where(unbounded, np.inf, bounds[1])


def _monotone(op: str, a: Interval) -> Interval:
    return _hull(*(OPERATIONS[op](np.clip(end, *_DOMAINS[op])) for end in a))


def _size(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _even(op: str, a: Interval) -> Interval:
    return _hull(*map(OPERATIONS[op], _size(a)))


def _product(a: Interval, b: Interval) -> Interval:
    p, q = (a[0] * b[0], a[0] * b[1])
    r, s = (a[1] * b[0], a[1] * b[1])
    # fmin passes over 0 × inf
    return np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s))


def _quotient(a: Interval, b: Interval) -> Interval:
    return _product(a, _unless((b[0] <= 0) & (b[1] >= 0), (1 / b[1], 1 / b[0])))


def _power(a: Interval, b: Interval) -> Interval:
    if np.ndim(b[0]) == 0 and b[0] == b[1] and float(b[0]).is_integer():
        low, high = a if b[0] % 2 else _size(a)
        return _unless((b[0] < 0) & (low < 0) & (high > 0), _hull(low ** b[0], high ** b[0]))
    return _monotone("exp", _product(b, _monotone("log", a)))


def _wave(op: str, crest: float, a: Interval) -> Interval:
    def meets(phase: float) -> Array:
        return np.floor((a[1] - phase) / (2 * np.pi)) * (2 * np.pi) + phase >= a[0]

    low, high = _hull(*map(OPERATIONS[op], a))
    return np.where(meets(crest + np.pi), -1, low), np.where(meets(crest), 1, high)


def _mod(a: Interval, b: Interval) -> Interval:
    first, last = _monotone("floor", _quotient(a, b))
    low, high = _product((first, first), b)
    whole = first != last
    return np.where(whole, np.minimum(b[0], 0), a[0] - high), np.where(whole, np.maximum(b[1], 0), a[1] - low)


def _where(test: Interval, a: Interval, b: Interval) -> Interval:
    true = (test[0] > 0) | (test[1] < 0)
    false = (test[0] == 0) & (test[1] == 0)
    low = np.minimum(a[0], b[0])
    high = np.maximum(a[1], b[1])
    return np.where(true, a[0], np.where(false, b[0], low)), np.where(true, a[1], np.where(false, b[1], high))


def _besseli(n: Interval, z: Interval) -> Interval:
    values = [OPERATIONS["besseli"](n[0], at) for at in (*z, np.clip(0, *z))]  # monotone on each side of zero
    return np.fmin.reduce(values), np.fmax.reduce(values)


def _besselj(n: Interval, z: Interval) -> Interval:
    middle, reach = OPERATIONS["besselj"](n[0], (z[0] + z[1]) / 2), (z[1] - z[0]) / 2  # |J′| ≤ 1
    return np.maximum(middle - reach, -1), np.minimum(middle + reach, 1)


_RULES: dict[str, Callable[..., Interval]] = {
    **{op: partial(_monotone, op) for op in _DOMAINS},
    **{op: partial(_even, op) for op in ("abs", "square", "cosh", "sech")},
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "subtract": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "multiply": _product,
    "divide": _quotient,
    "power": _power,
    "minimum": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "maximum": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "less": lambda a, b: ((a[1] < b[0]) * 1.0, (a[0] < b[1]) * 1.0),
    "less_equal": lambda a, b: ((a[1] <= b[0]) * 1.0, (a[0] <= b[1]) * 1.0),
    "sin": partial(_wave, "sin", np.pi / 2),
    "cos": partial(_wave, "cos", 0.0),
    "tan": lambda a: _quotient(_wave("sin", np.pi / 2, a), _wave("cos", 0.0, a)),
    "mod": _mod,
    "where": _where,
    "besseli": _besseli,
    "besselj": _besselj,
}


def bounds_of(
    roots: Iterable[Node], ranges: Mapping[str, Interval], of_call: Callable[[Node], Interval] | None = None
) -> dict[Node, Interval]:
    """The bounds of every node. A Python function has none, unless ``of_call`` gives them."""

    def visit(each: Node, args: list[Interval]) -> Interval:
        if each.op == "constant":
            return np.float64(each.data), np.float64(each.data)
        if each.op == "variable":
            return ranges[each.data]
        if each.op == "call":
            return of_call(each) if of_call else (np.float64(-np.inf), np.float64(np.inf))
        if each.op in LOOKUPS:
            return each.data.bounds(*args[0])
        low, high = _RULES[each.op](*args)
        return np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN is no bound

    with np.errstate(all="ignore"):
        return fold(roots, visit)
