"""Trees as a table of numbers, so that one compiled kernel serves every expression.

A row is an instruction: its code, the register that it fills, three arguments, and whether it is wide. A wide register
has a value at each quadrature point of each state, and a narrow one a value for each state.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from femctrl.base.kernels import kernel
from femctrl.base.types import Array
from femctrl.expressions.program import MULTIPLIED_POWERS, values_of
from femctrl.expressions.tree import Node, walk

#: The operations that ``compute`` knows, by their codes. The first seven are worth a loop each.
NAMES = """add subtract multiply divide square copy whole_power power minimum maximum mod less less_equal where sqrt
    cbrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh sech arcsin arccos arctan arcsinh arccosh arctanh
    abs sign floor ceil erf erfc""".split()  # noqa: SIM905
COPY = NAMES.index("copy")
WHOLE_POWER = NAMES.index("whole_power")
#: The codes that read or change the shape of a value, which whoever runs the table carries out.
CONSTANT, GIVEN, TIME, ENTRY, ENTRY_RATE, VALUE, SLOPE, RATE, SAMPLE, INTEGRAL, SPREAD = range(-1, -12, -1)


#: For each variable that is not fixed, its code and the code's argument
Loads = Mapping[str, tuple[int, int]]


def is_wide(tree: Node, loads: Loads) -> bool:
    return any(name not in loads or loads[name][0] in (VALUE, SLOPE, RATE) for name in tree.free)


def _is_fixed(tree: Node, loads: Loads) -> bool:
    """A functional is not: its reader or its weights are among its names, and are not free."""
    return tree.names == tree.free and tree.names.isdisjoint(loads)


def has_codes(trees: Sequence[Node], loads: Loads) -> bool:
    return all(each.op in (*NAMES, "integral", "sample", "variable") or _is_fixed(each, loads) for each in walk(trees))


class Table:
    """Registers 0, 1, … of each kind end up with the trees ``wide`` and ``narrow``.

    The largest parts that depend on fixed variables alone are listed in ``given``, for the caller to compute once.
    """

    def __init__(self, wide: Sequence[Node], narrow: Sequence[Node], loads: Loads) -> None:
        self._loads = loads
        self._rows = list[tuple[int, ...]]()
        self._constants: list[float] = []
        self.given: list[Node] = []
        self.counts = [len(narrow), len(wide)]  # of the registers
        self._registers: dict[tuple[Node, bool], int] = {}
        for each in walk([*wide, *narrow]):  # arguments first, so that nothing recurses deeply
            if each.op != "variable" and not _is_fixed(each, loads):
                self._register(each, is_wide(each, loads))
        for kind, trees in ((True, wide), (False, narrow)):
            for k, tree in enumerate(trees):
                self._rows.append((COPY, k, self._register(tree, kind), 0, 0, kind))
        self.rows, self.constants = np.array(self._rows, np.int64), np.array(self._constants, float)

    def _register(self, tree: Node, wide: bool) -> int:
        if (tree, wide) not in self._registers:
            code, *arguments = self._instruction(tree, wide)
            self._rows.append((code, self.counts[wide], *(*arguments, 0, 0)[:3], wide))
            self._registers[tree, wide] = self.counts[wide]
            self.counts[wide] += 1
        return self._registers[tree, wide]

    def _instruction(self, tree: Node, wide: bool) -> tuple[int, ...]:
        if not tree.names:
            self._constants.append(float(values_of([tree], {})[tree]))
            return CONSTANT, len(self._constants) - 1
        if _is_fixed(tree, self._loads):
            self.given.append(tree)
            return GIVEN, len(self.given) - 1
        if wide and not is_wide(tree, self._loads):
            return SPREAD, self._register(tree, False)
        if tree.op == "variable":
            return self._loads[tree.data]
        if tree.op == "integral":
            return INTEGRAL, *(self._register(arg, True) for arg in tree.args)
        if tree.op == "sample":
            return SAMPLE, self._register(tree.args[0], False), self._loads[tree.data[0]][1], tree.data[1]
        if tree.op == "power" and tree.args[1].value in MULTIPLIED_POWERS:
            return WHOLE_POWER, self._register(tree.args[0], wide), int(tree.args[1].data)
        return NAMES.index(tree.op), *(self._register(arg, wide) for arg in tree.args)


@kernel
def compute(instruction: Array, registers: Array) -> None:
    code = instruction[0]
    out = registers[instruction[1]]
    a = registers[instruction[2]]
    b = registers[0 if code == WHOLE_POWER else instruction[3]]
    if code == 0:
        for i in range(len(out)):
            out[i] = a[i] + b[i]
    elif code == 1:
        for i in range(len(out)):
            out[i] = a[i] - b[i]
    elif code == 2:
        for i in range(len(out)):
            out[i] = a[i] * b[i]
    elif code == 3:
        for i in range(len(out)):
            out[i] = a[i] / b[i]
    elif code == 4:
        for i in range(len(out)):
            out[i] = a[i] * a[i]
    elif code <= WHOLE_POWER:
        for i in range(len(out)):
            out[i] = a[i]
        for _ in range(instruction[3] - 1):
            for i in range(len(out)):
                out[i] *= a[i]
    else:
        for i in range(len(out)):
            out[i] = _function(code, a[i], b[i], registers[instruction[4], i])


@kernel
def _function(code: int, a: float, b: float, c: float) -> float:
    """In the order of ``NAMES``."""
    # fmt: off
    return (
        np.power(a, b) if code == 7 else np.minimum(a, b) if code == 8 else np.maximum(a, b) if code == 9
        else np.mod(a, b) if code == 10 else 1.0 * (a < b) if code == 11 else 1.0 * (a <= b) if code == 12
        else (b if a != 0 else c) if code == 13 else np.sqrt(a) if code == 14 else np.cbrt(a) if code == 15
        else np.exp(a) if code == 16 else np.expm1(a) if code == 17 else np.log(a) if code == 18
        else np.log1p(a) if code == 19 else np.log2(a) if code == 20 else np.log10(a) if code == 21
        else np.sin(a) if code == 22 else np.cos(a) if code == 23 else np.tan(a) if code == 24
        else np.sinh(a) if code == 25 else np.cosh(a) if code == 26 else np.tanh(a) if code == 27
        else 1 / np.cosh(a) if code == 28 else np.arcsin(a) if code == 29 else np.arccos(a) if code == 30
        else np.arctan(a) if code == 31 else np.arcsinh(a) if code == 32 else np.arccosh(a) if code == 33
        else np.arctanh(a) if code == 34 else abs(a) if code == 35 else np.sign(a) if code == 36
        else np.floor(a) if code == 37 else np.ceil(a) if code == 38 else math.erf(a) if code == 39 else math.erfc(a)
    )
    # fmt: on
