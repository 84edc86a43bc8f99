"""A user's expression or Python function, as a checked function of some variables."""

import inspect
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Array, Entries, Section
from femctrl.expressions.lookup import Lookup, functions_of, outside_table
from femctrl.expressions.parser import FUNCTIONS, parse
from femctrl.expressions.program import program
from femctrl.expressions.tree import Node, call, constant, variable

_IS_PROBING = ContextVar("is_probing", default=False)
if TYPE_CHECKING:
    pass


Given: TypeAlias = str | float | Callable[..., Any]

PYTHON_OBJECT = "<python object>"


#: Initial data as users give them: the same, or a scikit-fem basis and its coefficients; for a vector a list
#: of those; a table of them by field; or a steady state
InitialValue: TypeAlias = Any


@contextmanager
def probing() -> Iterator[None]:
    """Inside, a user's function that raises gives NaN.

    This is for times and states that a run need not meet, where a function such as an interpolant may be undefined.
    """
    token = _IS_PROBING.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _IS_PROBING.reset(token)


def is_probing() -> bool:
    return _IS_PROBING.get()


def called(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a user's function, or NaN if it raises during ``probing``."""
    try:
        return function(*arguments)
    except Exception:
        if _IS_PROBING.get():
            return np.nan
        raise


class PythonFunction:
    """Broadcasts the arguments, serves functions that take scalars only, and checks what comes back.

    ``lone_name`` is that of its one argument, where a user may have expected the measurement in its place.
    """

    @property
    def is_users(self) -> bool:
        """Whether it is the user's own, so that its features can be found only by sampling it."""
        own = getattr(self.source, "func", self.source)
        return not str(getattr(own, "__module__", "")).startswith("femctrl.")

    def __init__(self, source: Callable[..., Any], key: str, lone_name: str | None = None) -> None:
        self.source = source
        self.key = key
        self._lone_name = lone_name
        self._scalar_only = False

    def __call__(self, *values: Any) -> Array:
        arguments = np.broadcast_arrays(*values)
        try:
            result = self._result(arguments)
        except (IndexError, AttributeError, TypeError) as error:
            if self._lone_name is None:
                raise
            raise ValueError(
                f"{self.key}: the function's argument is named {self._lone_name}, so it is given the number of that "
                f"name and not the measurement, and it raised {type(error).__name__} ({error}). "
                "Rename the argument to get the measurement"
            ) from error
        if result is None or np.iscomplexobj(result):
            raise ValueError(f"{self.key} must return real numbers, not {checks.shown(result)}")
        numbers = np.asarray(result, dtype=float)
        shape = arguments[0].shape if arguments else ()
        if numbers.size == 1:
            return np.broadcast_to(numbers.reshape(()), shape)
        if not arguments or numbers.size != arguments[0].size:
            raise ValueError(f"{self.key} must return one value for each point that it is given")
        return numbers.reshape(shape)

    def _result(self, arguments: tuple[Array, ...]) -> Any:
        if not self._scalar_only:
            try:
                return self.source(*(a.flatten() if a.ndim else a[()] for a in arguments))
            except (TypeError, ValueError):
                pass
            except Exception:
                if not _IS_PROBING.get():
                    raise
        result = np.frompyfunc(self._call_scalar, len(arguments), 1)(*arguments)
        # Where single points fail too, arrays were not the trouble.
        self._scalar_only = self._scalar_only or all(each == each for each in np.ravel(result))
        return result

    def _call_scalar(self, *arguments: float) -> Any:
        try:
            return called(self.source, *map(np.float64, arguments))
        except (OverflowError, ZeroDivisionError):
            return np.nan


def identity(given: object) -> Hashable | None:
    """Equal for a lambda that is made anew, from the same objects, at every call of a law. None if there is none."""
    if inspect.isfunction(given) and not given.__kwdefaults__:
        held = [*(cell.cell_contents for cell in given.__closure__ or ()), *(given.__defaults__ or ())]
        return given.__code__, id(given.__globals__), *(_Same(each) for each in held)
    return given if isinstance(given, Hashable) else None


class _Same:
    """Compares an object by its identity, and keeps it alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def signature(function: Callable[..., object], optional: Collection[str] = ()) -> tuple[str, ...]:
    """The arguments that a function needs, and those with defaults that are ``optional``. Unknown ones are ""."""
    if isinstance(function, np.ufunc):
        return ("",) * function.nin
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return ("",)
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        wrapped = getattr(function, "pyfunc", None)  # np.vectorize hides the signature
        return signature(wrapped, optional) if wrapped else ("",)
    names: list[str] = []
    for p in parameters:
        if p.kind not in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) or not (
            p.default is p.empty or p.name in optional
        ):
            break
        names.append(p.name)
    return tuple(names)


def arguments(
    function: Callable[..., object],
    positional: tuple[str, ...],
    known: Collection[str],
    key: str,
    parameters: Collection[str] = (),
    lone_by_name: bool = False,
) -> tuple[str, ...]:
    """Which variables a callable takes: by their names if all are ``known``, otherwise by position.

    A lone argument is the first of ``positional``, unless ``lone_by_name``. One with another's name is refused.
    """
    names = signature(function, (*positional, *parameters))
    if (len(names) > 1 or lone_by_name) and all(name in known for name in names):
        return names
    if len(names) > len(positional) or any(n in known and n not in positional for n in names[1:]):
        by_position = f"at most the arguments ({', '.join(positional)}), or " if positional else ""
        raise ValueError(f"{key} takes {by_position}any by name of {', '.join(known)}; not {names}")
    for name, given in zip(names, positional, strict=False):
        if name in known and name != given:
            raise ValueError(
                f"{key}: the function's argument is named {name}, but in that place it is given {given}. Name it "
                f"{given}, or take ({given}, {name}) to get {name}"
            )
    return positional[: len(names)]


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
        self, given: Given | Node, variables: tuple[str, ...], name: str, parameters: Section | None = None
    ) -> None:
        self.variables = variables
        self.name = name
        self.source: object = given.source if isinstance(given, Function) else given
        self.parameters: Entries = dict(parameters or {})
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

    def __reduce__(self) -> tuple[object, ...]:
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


def _remade(source: Given, variables: tuple[str, ...], name: str, parameters: Section, scale: float) -> Function:
    return Function(source, variables, name, parameters).scaled(scale)


def require_finite(key: str, tree: Node, result: Array, variables: Mapping[str, Array]) -> None:
    if not np.isfinite(result).all():
        if complaint := outside_table([tree], variables):
            raise ValueError(f"{key}: {complaint}")
        raise ValueError(f"{key} is not finite{where(tree, ~np.isfinite(result), variables)}")


def where(tree: Node, marked: Array, variables: Mapping[str, Array]) -> str:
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
