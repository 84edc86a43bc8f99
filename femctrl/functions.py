"""One vectorised form for every function that a user gives: text, number, callable or table."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyfit, polyval
from numpy.typing import NDArray

from femctrl import checks
from femctrl.expressions import parse

Array: TypeAlias = NDArray[Any]
Given: TypeAlias = str | float | Callable[..., Any]

PYTHON_OBJECT = "<python object>"
_PROBES = np.outer([-1, 1], np.geomspace(1.1e-3, 0.9e6, 37)).ravel()


class Function:
    """A pointwise function of ``variables``, whose result has the shape of the first."""

    def __init__(self, given: Given, variables: tuple[str, ...], name: str) -> None:
        source = given.source if isinstance(given, Function) else given
        self.source: Given = source
        self.variables, self.name = variables, name
        self._scalar_only = False
        if callable(source):
            self.text = PYTHON_OBJECT
            self._arguments = _arguments(source, variables, name)
            self.uses = frozenset(self._arguments)
            self._node: Callable[..., Any] = self._call_python
        else:
            self.text = source if isinstance(source, str) else repr(checks.finite(name, source))
            self._node, self.uses = parse(self.text, variables, name)
        self.is_zero = not self.uses and self._node({}) == 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.source, self.variables, self.name)

    def __repr__(self) -> str:
        return repr(self.source)

    def __call__(self, *values: Any) -> Any:
        """Evaluate on NumPy arrays or scalars."""
        result = self._node(dict(zip(self.variables, values, strict=True)))
        shape = values[0].shape
        return result if result.shape == shape else np.broadcast_to(result, shape)

    def _call_python(self, values: dict[str, Any]) -> Array:
        assert callable(self.source)
        arguments = np.broadcast_arrays(*(values[name] for name in self._arguments))
        result = None
        if not self._scalar_only:
            try:
                result = self.source(*(a.flatten() if a.ndim else a[()] for a in arguments))
            except (TypeError, ValueError):
                self._scalar_only = True
        if self._scalar_only:
            result = np.frompyfunc(self._call_scalar, len(arguments), 1)(*arguments)
        if result is None or np.iscomplexobj(result):
            raise ValueError(f"{self.name} must return real numbers, not {checks.shown(result)}")
        numbers = np.asarray(result, dtype=float)
        if numbers.size == 1:
            return numbers.reshape(())
        if not arguments or numbers.size != arguments[0].size:
            raise ValueError(f"{self.name} must return one value for each point that it is given")
        return numbers.reshape(arguments[0].shape)

    def _call_scalar(self, *arguments: float) -> Any:
        assert callable(self.source)
        try:
            return self.source(*map(np.float64, arguments))
        except (OverflowError, ZeroDivisionError):
            return np.nan

    def checked(self, *values: Any) -> Any:
        """The values, or an error that says where they are not finite."""
        with np.errstate(all="ignore"):
            result = self(*(np.asarray(value, dtype=float) for value in values))
        if not (finite := np.isfinite(result)).all():
            point = dict(zip(self.variables, np.broadcast_arrays(*values), strict=True))
            where = ", ".join(f"{k} = {a.flat[finite.argmin()]:.6g}" for k, a in point.items() if k in self.uses)
            raise ValueError(f"{self.name} is not finite" + (f" at {where}" if where else ""))
        return result


def _arguments(function: Callable[..., Any], variables: tuple[str, ...], name: str) -> tuple[str, ...]:
    """Which variables a callable takes: by their names if it uses ours, otherwise by position."""
    if isinstance(function, np.ufunc):
        return variables[: function.nin]
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return variables[:1]
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        wrapped = getattr(function, "pyfunc", None)  # np.vectorize hides the signature
        return _arguments(wrapped, variables, name) if wrapped else variables[:1]
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names = tuple(p.name for p in positional if p.default is p.empty or p.name in variables)
    if len(names) > len(variables):
        raise ValueError(f"{name} takes at most the arguments ({', '.join(variables)}), not {names}")
    by_name = len(names) > 1 and set(names) <= set(variables)
    return names if by_name else variables[: len(names)]


@dataclass(frozen=True, eq=False)
class Table:
    """The piecewise linear function through points with increasing ``x``."""

    x: Array
    u: Array

    def __call__(self, x: Array) -> Array:
        return np.interp(x, self.x, self.u)


def polynomial(function: Function) -> Array | None:
    """Coefficients in rising powers, if a function of one variable is a polynomial."""
    if isinstance(function.source, str):
        return _polynomial_text(function.source, function.variables)
    return _polynomial(function)


@lru_cache  # a study builds its plant anew for every run
def _polynomial_text(text: str, variables: tuple[str, ...]) -> Array | None:
    return _polynomial(Function(text, variables, "polynomial"))


def _polynomial(function: Function) -> Array | None:
    with np.errstate(all="ignore"):
        values = function(_PROBES)
        for find in (_expanded, _fitted):
            try:
                found: Array = find(function).trim().coef
            except (TypeError, ValueError, AttributeError, IndexError, ArithmeticError):
                continue
            if np.isfinite(found).all():
                size = polyval(abs(_PROBES), abs(found))
                if (abs(polyval(_PROBES, found) - values) <= 1e-10 * size).all():
                    return found
    return None


def _expanded(function: Function) -> Polynomial:
    u = Polynomial([0.0, 1.0])
    if callable(function.source) and function.uses:
        return Polynomial([0.0]) + function.source(u)
    return Polynomial([0.0]) + function._node({function.variables[0]: u})


def _fitted(function: Function) -> Polynomial:
    u = 2 * np.cos(np.linspace(0, np.pi, 33))
    found = polyfit(u, np.asarray_chkfinite(function(u)), 9)
    return Polynomial(np.where(abs(found) > 1e-11 * abs(found).max(), found, 0.0))


def class_k(given: Given) -> Function:
    """α, checked to be zero at zero and increasing."""
    source = given.source if isinstance(given, Function) else given
    return _class_k_text(source) if isinstance(source, str) else _class_k(source)


@lru_cache
def _class_k_text(text: str) -> Function:
    return _class_k(text)


def _class_k(given: Given) -> Function:
    alpha = Function(given, ("V",), "alpha")
    V = np.concatenate([[0.0], np.geomspace(1e-12, 1e12, 961)])
    with np.errstate(all="ignore"):
        values = alpha(V)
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
    return alpha
