"""Arithmetic expressions, parsed into NumPy calls and never executed as code.

The parser is our own because Python's grammar, on which the small expression libraries
build, gives ``^`` the wrong precedence and has no ``2u`` or ``|u|``.
"""

import math
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from femctrl.checks import MAX_EXPRESSION_LENGTH, MAX_NESTING, hint, shown
from femctrl.tokens import tokenize

Node = Callable[[Mapping[str, Any]], Any]

_CONSTANTS = {"pi": math.pi, "e": math.e}
_UNARY = "sin cos tan sinh cosh tanh exp expm1 log log1p log2 log10 sqrt cbrt abs sign floor ceil square"
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in _UNARY.split()},
    **{prefix + name: (1, getattr(np, "arc" + name)) for name in _INVERSES for prefix in ("a", "arc")},
    **dict.fromkeys(("min", "minimum"), (2, np.minimum)),
    **dict.fromkeys(("max", "maximum"), (2, np.maximum)),
    **dict.fromkeys(("pow", "power"), (2, np.power)),
    **dict.fromkeys(("step", "heaviside"), (1, lambda a: np.heaviside(a, 1.0))),
    "ln": (1, np.log),
    "sgn": (1, np.sign),
    "sech": (1, lambda a: 1 / np.cosh(a)),
    "erf": (1, np.vectorize(math.erf, otypes=[float])),
    "erfc": (1, np.vectorize(math.erfc, otypes=[float])),
    "mod": (2, np.mod),
    "where": (3, np.where),
}
_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class _Constant:
    def __init__(self, value: Any) -> None:
        self.value = np.float64(value)
        if not np.isfinite(self.value):
            raise ValueError("a constant in it is not a finite number")

    def __call__(self, _: Mapping[str, Any]) -> Any:
        return self.value


def _apply(function: Callable[..., Any], *arguments: Node) -> Node:
    if all(isinstance(argument, _Constant) for argument in arguments):
        return _Constant(function(*(argument({}) for argument in arguments)))
    if len(arguments) == 1:
        (only,) = arguments
        return lambda values: function(only(values))
    return lambda values: function(*[argument(values) for argument in arguments])


def _chain(first: Node, rest: list[tuple[str, Node]]) -> Node:
    """Left-to-right arithmetic as a loop, so that a long series needs no deep recursion."""
    steps = [(_ARITHMETIC[symbol], node) for symbol, node in rest]

    def evaluate(values: Mapping[str, Any]) -> Any:
        result = first(values)
        for function, node in steps:
            result = function(result, node(values))
        return result

    if all(isinstance(node, _Constant) for node in (first, *(node for _, node in rest))):
        return _Constant(evaluate({}))
    return evaluate if rest else first


def _whole_power(base: Any, exponent: int) -> Any:
    """Repeated multiplication, which is many times faster than ``pow`` on negative bases."""
    result = base
    for _ in range(exponent - 1):
        result = result * base
    return result


def _is_operand(token: str) -> bool:
    return token == "(" or token[:1].isalpha() or token[:1] == "_"


class _Parser:
    def __init__(self, text: str, variables: tuple[str, ...]) -> None:
        self.tokens = ["", *reversed(tokenize(text))]
        self.variables = variables
        self.used: set[str] = set()
        self.depth = 0
        self.in_bars = False

    @property
    def ahead(self) -> str:
        return self.tokens[-1]

    def expect(self, token: str) -> None:
        if self.ahead == token:
            self.tokens.pop()
        elif self.ahead == ",":
            raise ValueError("unexpected ','; write decimals with a point, as in 0.5")
        elif self.ahead[:1].isdigit():
            raise ValueError(f"an operator is missing before {self.ahead}")
        else:
            raise ValueError(f"unexpected {shown(self.ahead)}" if self.ahead else f"'{token}' is missing")

    def comparison(self) -> Node:
        left, tests = self.sum(), []
        while self.ahead in _COMPARISONS:
            compare, right = _COMPARISONS[self.tokens.pop()], self.sum()
            tests.append(("*", _apply(compare, left, right)))
            left = right
        return _chain(_Constant(1), tests) if tests else left

    def sum(self) -> Node:
        first, rest = self.product(), []
        while self.ahead in ("+", "-"):
            rest.append((self.tokens.pop(), self.product()))
        return _chain(first, rest)

    def product(self) -> Node:
        first = self.signed()
        rest: list[tuple[str, Node]] = []
        while (implied := _is_operand(self.ahead) or (self.ahead == "|" and not self.in_bars)) or self.ahead in (
            "*",
            "/",
        ):
            if implied and rest and rest[-1][0] == "/":
                raise ValueError("a product after '/' is ambiguous: write a/(b*c) or a/b*c")
            rest.append(("*" if implied else self.tokens.pop(), self.signed()))
        return _chain(first, rest)

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ValueError(f"it is nested more than {MAX_NESTING} deep")
        if self.ahead in ("+", "-"):
            node = _apply(operator.neg, self.signed()) if self.tokens.pop() == "-" else self.signed()
        else:
            node = self.power()
        self.depth -= 1
        return node

    def power(self) -> Node:
        base = self.atom()
        if self.ahead != "^":
            return base
        self.tokens.pop()
        bracketed, exponent = self.ahead == "(", self.signed()
        if _is_operand(self.ahead) and not bracketed:
            raise ValueError("a product after '^' is ambiguous: write a^(b*c) or a^b*c")
        if isinstance(exponent, _Constant) and exponent.value in range(1, 9):
            times = int(exponent.value)
            return _apply(lambda a: _whole_power(a, times), base)
        return _apply(operator.pow, base, exponent)

    def atom(self) -> Node:
        token = self.tokens.pop()
        if token in ("(", "|"):
            outside, self.in_bars = self.in_bars, token == "|"
            inner, self.in_bars = self.comparison(), outside
            self.expect(")" if token == "(" else "|")
            return inner if token == "(" else _apply(np.abs, inner)
        if token in self.variables:
            if self.ahead == "(" and self.tokens[-2] in ("x", "t") and self.tokens[-3] in (")", ","):
                raise ValueError(f"write {token} without arguments, or {token}*(...) for a product")
            self.used.add(token)
            return operator.itemgetter(token)
        if token in _CONSTANTS:
            return _Constant(_CONSTANTS[token])
        if token in FUNCTIONS:
            return self.call(token)
        if token[:1].isdigit() or token[:1] == ".":
            return _Constant(token)
        if _is_operand(token):
            nearest = hint(token, [*self.variables, *_CONSTANTS, *FUNCTIONS])
            allowed = f"the variables here are {', '.join(self.variables)}" if self.variables else "give a number"
            raise ValueError(f"unknown name {shown(token)} ({allowed}){nearest}")
        raise ValueError(f"unexpected {shown(token)}" if token else "it ends too early")

    def call(self, name: str) -> Node:
        count, function = FUNCTIONS[name]
        if name == "sqrt" and self.ahead in (*self.variables, *_CONSTANTS) and self.tokens[-2] in ("", "+", "-"):
            return _apply(function, self.atom())  # √V
        if self.tokens.pop() != "(":
            raise ValueError(f"{name} needs brackets, as in {name}(...)")
        arguments = [self.comparison()]
        while self.ahead == ",":
            self.tokens.pop()
            arguments.append(self.comparison())
        self.expect(")")
        if len(arguments) != count:
            raise ValueError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
        return _apply(function, *arguments)


@lru_cache
def parse(text: str, variables: tuple[str, ...], name: str = "expression") -> tuple[Node, frozenset[str]]:
    """Return a function of a mapping from variables to values, and the variables that it uses."""
    try:
        if len(text) > MAX_EXPRESSION_LENGTH:
            raise ValueError(f"it is longer than {MAX_EXPRESSION_LENGTH:,} characters")
        parser = _Parser(text, variables)
        with np.errstate(all="ignore"):
            node = parser.comparison()
        parser.expect("")
    except ValueError as error:
        raise ValueError(f"{name} = {shown(text)}: {error}") from None
    return node, frozenset(parser.used)
