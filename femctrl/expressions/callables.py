"""A user's Python function as an operation on arrays."""

import inspect
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array

_IS_PROBING = ContextVar("is_probing", default=False)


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

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def signature(function: Callable[..., Any], optional: Collection[str] = ()) -> tuple[str, ...]:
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
    function: Callable[..., Any],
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
