"""A function of a few fixed variables, as a user gives it: text, a number, a callable or a table."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    pass

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.expressions.callables import PythonFunction, arguments
from femctrl.expressions.lookup import Lookup, functions_of, outside_table
from femctrl.expressions.parser import FUNCTIONS, parse
from femctrl.expressions.program import program
from femctrl.expressions.tree import Node, call, constant, variable

Given: TypeAlias = str | float | Callable[..., Any]

PYTHON_OBJECT = "<python object>"


#: Initial data as users give them: the same, or a scikit-fem basis and its coefficients; for a vector a list
#: of those; a table of them by field; or a steady state
InitialValue: TypeAlias = Any


def text_of(given: object) -> Any:
    """What a run folder can store of a value."""
    if isinstance(given, Function):
        return given.text
    if isinstance(given, Mapping):
        return {name: text_of(value) for name, value in given.items()}
    if isinstance(given, list | tuple):
        return [text_of(value) for value in given]
    if isinstance(given, np.generic):
        return given.item()
    return given if given is None or isinstance(given, str | int | float) else PYTHON_OBJECT


@lru_cache(maxsize=256)
def _parsed(text: str, known: tuple[tuple[str, Node], ...], tables: tuple[tuple[str, Lookup], ...], name: str) -> Node:
    return parse(text, dict(known), name, {**FUNCTIONS, **functions_of(dict(tables), dict(known))})


class Function:
    """A pointwise function of ``variables``, whose result has the shape of the first.

    ``parameters`` are the named numbers and tables that it may use.
    """

    def __init__(
        self, given: Given | Node, variables: tuple[str, ...], name: str, parameters: Mapping[str, Any] | None = None
    ) -> None:
        self.variables = variables
        self.name = name
        self.source: Any = given.source if isinstance(given, Function) else given
        self.parameters: dict[str, Any] = dict(parameters or {})
        if isinstance(given, Function):
            self.parameters |= given.parameters
        self.scale: float = given.scale if isinstance(given, Function) else 1.0
        tables = {n: value for n, value in self.parameters.items() if isinstance(value, Lookup)}
        numbers = {n: constant(value) for n, value in self.parameters.items() if n not in tables}
        known = {n: variable(n) for n in variables} | numbers
        if isinstance(self.source, Node):
            self.text, self.tree = PYTHON_OBJECT, self.source
        elif callable(self.source):
            names = arguments(self.source, variables, known, name, numbers)
            self.text, self.tree = PYTHON_OBJECT, call(PythonFunction(self.source, name), *(known[n] for n in names))
        else:
            self.text = self.source if isinstance(self.source, str) else repr(checks.finite(name, self.source))
            self.tree = _parsed(self.text, tuple(known.items()), tuple(tables.items()), name)
        self.tree = self.scale * self.tree
        self._run = program((self.tree,), variables).bind()

    def scaled(self, factor: float) -> "Function":
        unscaled = copy(self)
        unscaled.scale = factor * self.scale
        return Function(unscaled, self.variables, self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _remade, (self.source, self.variables, self.name, self.parameters, self.scale)

    def __copy__(self) -> "Function":
        return Function(self, self.variables, self.name)

    def __repr__(self) -> str:
        return repr(self.source)

    def __call__(self, *values: Any) -> Any:
        """Evaluate on NumPy arrays or scalars."""
        result = self._run(list(values))[0]
        shape = values[0].shape
        return result if result.shape == shape else np.broadcast_to(result, shape)

    def checked(self, *values: Any) -> Any:
        """The values, or an error that says where they are not finite."""
        with np.errstate(all="ignore"):
            result = self(*(np.asarray(value, dtype=float) for value in values))
        require_finite(self.name, self.tree, result, dict(zip(self.variables, values, strict=True)))
        return result


def _remade(source: Given, variables: tuple[str, ...], name: str, parameters: Any, scale: float) -> Function:
    return Function(source, variables, name, parameters).scaled(scale)


def require_finite(key: str, tree: Node, result: Array, variables: Mapping[str, Any]) -> None:
    if not np.isfinite(result).all():
        if complaint := outside_table([tree], variables):
            raise ValueError(f"{key}: {complaint}")
        raise ValueError(f"{key} is not finite{where(tree, ~np.isfinite(result), variables)}")


def where(tree: Node, marked: Array, variables: Mapping[str, Any]) -> str:
    """The values of a tree's variables at the first marked point, for a message."""
    used = {name: value for name, value in variables.items() if name in tree.free}
    marked, *values = np.broadcast_arrays(marked, *used.values())
    places = [f"{name} = {value.flat[marked.argmax()]:.6g}" for name, value in zip(used, values, strict=True)]
    return " at " + ", ".join(places) if places else ""


@dataclass(frozen=True, eq=False)
class Table:
    """The piecewise linear function through points with increasing ``x``."""

    x: Array
    u: Array

    def __call__(self, x: Array) -> Array:
        return np.interp(x, self.x, self.u)


def class_k(given: Given, parameters: Mapping[str, float] | None = None) -> Function:
    """α, checked to be zero at zero and increasing."""
    alpha = Function(given, ("V",), "alpha", parameters)
    _require_class_k(alpha.tree)
    return alpha


@lru_cache
def _require_class_k(tree: Node) -> None:
    V = np.concatenate([[0.0], np.geomspace(1e-12, 1e12, 961)])
    with np.errstate(all="ignore"):
        values = program((tree,), ("V",)).bind()([V])[0] + 0 * V
        rises = np.diff(values[np.isfinite(values)])
    # Equal neighbours are allowed where they come from rounding, as for tanh(V) or exp(-1/V).
    flat = (rises == 0) & (values[: len(rises)] > 0) & (np.roll(rises, 1) > 1e-6 * values[: len(rises)])
    flat |= (values[: len(rises)] == 0) & (rises > 1e-14) & (V[: len(rises)] > 0)
    if values[0] != 0:
        raise ValueError(f"alpha is not of class K: alpha(0) must be 0, not {values[0]:g}")
    if not np.isfinite(values[V <= 1]).all() or not values[V >= 1][0] > 0 or flat.any():
        raise ValueError("alpha is not of class K: it must be finite and increase strictly with V")
    falls = np.flatnonzero(rises < -1e-12 * abs(values[: len(rises)]))
    if falls.size:
        raise ValueError(f"alpha is not of class K: it falls near V = {V[falls[0]]:.3g}")
