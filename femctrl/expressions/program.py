"""Trees as a flat list of NumPy calls."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.tree import OPERATIONS, Node, fold, walk

#: A function, and the places of its one or two arguments. With any other number, the first place is a list.
Instruction = tuple[Callable[..., Any], Any, int | None]

MULTIPLIED_POWERS = range(3, 9)  # for which multiplying is many times faster than pow on negative bases


def _whole_power(exponent: int, base: Any, _: Any) -> Any:
    result = base
    for _ in range(exponent - 1):
        result = result * base
    return result


def function_of(each: Node) -> Callable[..., Any]:
    if each.op in ("call", "lookup", "held_lookup"):
        return each.data
    if each.op == "sample":
        return lambda position, reader: reader(*each.data, position)
    if each.op == "largest":
        return lambda at_points, reader, *scalars: reader.largest(each, at_points, scalars)
    if each.op == "power" and each.args[1].value in MULTIPLIED_POWERS:
        return partial(_whole_power, int(each.args[1].data))
    return OPERATIONS[each.op]


def _getter(places: Sequence[int]) -> Callable[[list[Any]], Any]:
    """Always gives a sequence, which ``itemgetter`` does not for one place."""
    return (
        itemgetter(*places) if len(places) > 1 else itemgetter(slice(places[0], places[0] + 1) if places else slice(0))
    )


class Program:
    """Computes ``outputs`` from ``inputs``. What depends on ``fixed`` alone is computed once, by ``bind``."""

    def __init__(self, outputs: tuple[Node, ...], inputs: tuple[str, ...], fixed: tuple[str, ...] = ()) -> None:
        nodes = walk(outputs)
        unchanging = frozenset(fixed)
        constants = [each for each in nodes if each.op == "constant"]
        computed = [each for each in nodes if each.op not in ("constant", "variable")]
        early = [each for each in computed if each.names <= unchanging]
        late = [each for each in computed if not each.names <= unchanging]
        place = {key: k for k, key in enumerate([*constants, *fixed, *early, *inputs, *late])}

        def places(args: Sequence[Node]) -> list[int]:
            return [place[arg.data if arg.op == "variable" else arg] for arg in args]

        def instruction(each: Node) -> Instruction:
            own = places(each.args)
            if len(own) in (1, 2):
                return function_of(each), own[0], own[1] if own[1:] else -1
            return function_of(each), own, None

        self._constants = [np.array(each.data) for each in constants]  # NumPy converts a float at every call
        self._early = list(map(instruction, early))
        self._late = list(map(instruction, late))
        self._outputs = _getter(places(outputs))

    def bind(self, fixed: Sequence[Array] = ()) -> Callable[[list[Array]], Sequence[Array]]:
        known = _executed(self._early, [*self._constants, *fixed])
        late = self._late
        outputs = self._outputs
        return lambda inputs: outputs(_executed(late, known + inputs))


def _executed(instructions: list[Instruction], values: list[Array]) -> list[Array]:
    for function, a, b in instructions:
        if b is None:
            values.append(function(*[values[k] for k in a]))
        else:
            values.append(function(values[a]) if b < 0 else function(values[a], values[b]))
    return values


program = lru_cache(maxsize=512)(Program)


def values_of(roots: Iterable[Node], variables: Mapping[str, Any]) -> dict[Node, Array]:
    """The value of every node, for one use."""

    def visit(each: Node, args: list[Any]) -> Any:
        if each.op in ("constant", "variable"):
            return np.float64(each.data) if each.op == "constant" else variables[each.data]
        return function_of(each)(*args)

    with np.errstate(all="ignore"):
        return fold(roots, visit)
