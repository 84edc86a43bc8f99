"""Arrays of trees that pass through NumPy's and scikit-fem's functions, so that calling a form yields its formula."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from femctrl.base.arrays import Array
from femctrl.expressions.operations import OPERATIONS
from femctrl.expressions.tree import Node, apply, call, constant

#: NumPy's functions that a tree has under another name, or as a formula
_FORMULAS: dict[str, Callable[..., Node]] = {
    **dict.fromkeys(("absolute", "fabs"), partial(apply, "abs")),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: apply("where", a, b, 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: apply("where", a, 1, b)),
    **dict.fromkeys(("logical_not", "invert"), lambda a: apply("where", a, 0, 1)),
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "reciprocal": lambda a: 1 / a,
    "remainder": partial(apply, "mod"),
    "hypot": lambda a, b: apply("sqrt", a**2 + b**2),
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "heaviside": lambda a, middle: apply("less", 0, a) * (1 - middle) + apply("less_equal", 0, a) * middle,
}


@dataclass(frozen=True)
class _InFloats:
    """A function of arrays, whose result may be true or false."""

    function: Callable[..., Array]

    def __call__(self, *values: Array) -> Array:
        return np.asarray(self.function(*values), float)


class Symbols(np.ndarray):
    """It stands for a ``DiscreteField`` at one point of one cell. What it cannot follow raises an exception."""

    grad: "Symbols | None" = None
    div = curl = hess = None

    @classmethod
    def of(cls, value: object, grad: object = None) -> "Symbols":
        symbols = np.array(value, object)[..., None, None].view(cls)
        symbols.grad = None if grad is None else cls.of(grad)
        return symbols

    @property
    def value(self) -> "Symbols":
        return self

    def __bool__(self) -> bool:
        raise TypeError("a tree is neither true nor false")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "Symbols":
        if method == "reduce" and ufunc in (np.add, np.multiply):
            return _as_symbols(ufunc.reduce(_plain(inputs[0]), **options))
        if method != "__call__" or ufunc.signature or ufunc.nout != 1 or options.keys() - {"out"}:
            raise TypeError(f"{ufunc.__name__} is not taken point by point")
        if any(each.base is not None and each.base.size > each.size for each in options.get("out", ())):
            raise TypeError("a part of an array is changed in place")
        name = ufunc.__name__
        operation = partial(apply, name) if name in OPERATIONS else partial(call, _InFloats(ufunc))
        return _elementwise(_FORMULAS.get(name, operation), inputs)

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, options: Any) -> Any:
        if function is np.where:
            return _elementwise(partial(apply, "where"), args)
        if function is np.clip and not options:
            return np.minimum(np.maximum(args[0], args[1]), args[2])
        if function is np.interp:
            table = dict(zip(("xp", "fp"), args[1:], strict=False)) | options
            return _elementwise(partial(call, partial(np.interp, **table)), args[:1])
        if function is np.einsum:
            return _as_symbols(np.einsum(args[0], *map(_plain, args[1:]), **options))
        found = super().__array_function__(function, types, args, options)
        return _as_symbols(found) if isinstance(found, np.ndarray) and found.dtype == object else found


def as_tree(entry: object) -> Node:
    """Return an entry of an array of trees, which may still be a number."""
    return entry if isinstance(entry, Node) else constant(entry)


def _plain(array: object) -> Array:
    return np.asarray(array).astype(object)


def _as_symbols(array: object) -> Symbols:
    return np.asarray(array, object).view(Symbols)


def _elementwise(operation: Callable[..., Node], arrays: tuple[object, ...]) -> Symbols:
    function = np.frompyfunc(lambda *entries: operation(*map(as_tree, entries)), len(arrays), 1)
    return _as_symbols(function(*map(_plain, arrays)))
