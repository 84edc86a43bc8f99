"""Functions of arrays and numbers that run in NumPy, or compiled by Numba once ``COMPILER`` is on.

A kernel keeps to what both understand, so it has one source: no ``axis`` but in sums, no ``einsum``, no ``:=``
and no objects but named tuples. It multiplies matrices with ``dot``, which at these sizes NumPy calls in half the
time of ``@``. It adds to a part of an array through a named view, since after ``a[k] += b`` Numba copies the part back.

Newton's iteration is a kernel: it is compiled when its equation, solver and norm are named tuples of arrays, and runs
in Python when one of them calls a user's function. Only the banded elimination, the border's inverse and the
evaluation of trees have a second form, as loops.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from femctrl.base.compiler import COMPILER
from femctrl.base.types import Array

Kernel = TypeVar("Kernel", bound=Callable[..., object])


def kernel(function: Kernel) -> Kernel:
    return COMPILER.register(function, function)


def kernel_on(count: int) -> Callable[[Kernel], Kernel]:
    """A kernel or a method whose first ``count`` arguments are objects with methods.

    It is compiled if each of them ``is_compiled``: a named tuple whose methods are such kernels. With any other
    object, such as one that calls a user's function, the same source runs in Python.
    """

    def decorate(source: Callable[..., object]) -> Any:
        @wraps(source)
        def call(*args: object) -> Any:
            if COMPILER.is_on:
                for each in args[:count]:
                    if not getattr(each, "is_compiled", False):
                        break
                else:
                    return COMPILER.generic[call](*args)
            return source(*args)

        return COMPILER.register_generic(call, source)

    return decorate


def compiled_as(loops: Callable[..., object]) -> Callable[[Kernel], Kernel]:
    """For a library routine that Numba lacks: the compiled kernels call ``loops`` in its place."""
    return lambda routine: COMPILER.register(routine, loops)


@contextmanager
def unmasked() -> Iterator[None]:
    """Numba runs Python code to return an array, and reports a signal that arrives then as a SystemError."""
    try:
        yield
    except SystemError as error:
        cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__:
            cause = cause.__cause__
        raise cause from None


def _row_max_in_loops(table: Array) -> Array:
    result = table[:, 0].copy()
    for column in range(1, table.shape[1]):
        for row in range(len(table)):
            result[row] = np.maximum(result[row], table[row, column])
    return result


@compiled_as(_row_max_in_loops)
def row_max(table: Array) -> Array:
    """NumPy is slow to reduce short rows, and fast across them."""
    return np.maximum.reduce(table.T.copy())


def _largest_in_loops(values: Array) -> float:
    """Positive floats are in the order of their bits, with NaN last, and only integers' maxima are vectorised."""
    bits = np.int64(0)
    for value in values.flat:
        bits = max(bits, np.float64(abs(value)).view(np.int64))
    return np.int64(bits).view(np.float64)


@compiled_as(_largest_in_loops)
def largest(values: Array) -> float:
    """max |values|, or NaN if any is. On small arrays ``argmax`` takes a third of the time of ``max``."""
    sizes = np.abs(values)
    return sizes.item(sizes.argmax())


def _summed_in_loops(places: Array, values: Array, size: int) -> Array:
    """Numba's own ``bincount`` first searches the places twice."""
    sums = np.zeros(size)
    for k in range(len(places)):
        sums[np.uintp(places[k])] += values[k]
    return sums


@compiled_as(_summed_in_loops)
def summed_at(places: Array, values: Array, size: int) -> Array:
    return np.bincount(places, values, size)
