"""From text to a tree. The text is parsed, and never executed as code.

The parser is our own because Python's grammar, on which the small expression libraries
build, gives ``^`` the wrong precedence and has no ``2u`` or ``|u|``.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import lru_cache, partial, reduce
from itertools import pairwise

from femctrl.base.checks import MAX_EXPRESSION_LENGTH, MAX_NESTING, hint, shown
from femctrl.expressions.tree import ONE, Node, apply, constant, substitute

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_SYMBOLS = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∗∙", "*")
    | dict.fromkeys("\u200b\ufeff\u2061\u2062", " ")
    | dict.fromkeys("[{", "(")
    | dict.fromkeys("]}", ")")
    | {"÷": "/", "⁄": "/", "∕": "/", "π": " pi ", "√": " sqrt ", "≤": "<=", "≥": ">="}
)
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?:(?:np|numpy|math)\.)?(?P<name>[^\W\d]\w*)
      | \.?(?P<power>\*\*|\^)
      | \.?(?P<product>[*/])
      | (?P<other><=|>=|[-+(),<>|=])
    )""",
    re.VERBOSE,
)
_SHORTEST_WORD = 4  # letters; shorter names are symbols, and a symbol that is one letter off is another quantity
_DERIVATIVE = re.compile(r"(.+)_([txyzn]+)")
_COMPLEX = (
    "; fields are real, so write a complex field u + i w as two: u, and w in plant.fields. "
    "A term i k (u + i w) then adds -k*w to u's equation and k*u to w's"
)
#: By name: the number of arguments, or the numbers allowed, and the function.
Functions = Mapping[str, tuple[int | tuple[int, ...], Callable[..., Node]]]

_UNARY = "sin cos tan sinh cosh tanh sech exp expm1 log log1p log2 log10 sqrt cbrt abs sign floor ceil square erf erfc"
_ODD = ("sin", "sinh", "tan", "tanh", "erf", "besseli", "besselj")
_FLAT = 1e-5  # the z below which such an f(z) / z is taken to be constant
_MEASUREMENTS = ("at", "integral")
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")


@lru_cache(maxsize=256)
def tokenize(text: str) -> tuple[str, ...]:
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda run: f"^({run[0].translate(_SUPERSCRIPTS)})", text)
    text = re.sub("[¼-¾⅐-⅞]", r"(\g<0>)", text)
    text = unicodedata.normalize("NFKC", text).translate(_SYMBOLS).strip().removesuffix(";").rstrip()
    tokens = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise ValueError(f"cannot read {shown(text[position:].lstrip()[0])}")
        tokens.append("^" if match["power"] else match[str(match.lastgroup)])
        position = match.end()
    return tuple(tokens)


def advice_on(name: str, variables: Collection[str], others: Collection[str]) -> str:
    """The end of the message on an unknown name. ``others`` are the constants and the functions."""
    if name in ("i", "j", "I"):
        return _COMPLEX
    derivative = _DERIVATIVE.fullmatch(name)
    if derivative and f"{derivative[1]}_x" in variables:
        return _on_derivative(derivative[1], derivative[2], variables)
    known = [*variables, *others]
    respelt = [each for each in known if _letters(each) == _letters(name)]
    if respelt:
        return hint(name, respelt, 0)
    if len(name) < _SHORTEST_WORD:
        return ""
    return hint(name, [each for each in known if len(each) >= _SHORTEST_WORD - 1], 0.7)


def _letters(name: str) -> str:
    return name.replace("_", "").lower()


def _on_derivative(field: str, axes: str, variables: Collection[str]) -> str:
    if "t" in axes:
        return (
            f"; the only time derivative of {field} that an expression can use is {field}_t, "
            f"and with inertia {field}_tt and {field}_xt"
        )
    if set(axes) == {"x"}:
        return f"; {field}_xx and {field}_xxx exist only under dispersion or hyperdiffusion"
    slopes = [each for each in variables if each in (f"{field}_{axis}" for axis in "xyzn")]
    return f"; the slopes of {field} here are {', '.join(slopes)}"


def _bessel(op: str, order: Node, z: Node) -> Node:
    if order.value is None:
        raise ValueError(f"the order of {op} must be a constant")
    return apply(op, order, z)


CONSTANTS = {"pi": math.pi, "e": math.e}
FUNCTIONS: Functions = {
    **{name: (1, partial(apply, name)) for name in _UNARY.split()},
    **{prefix + name: (1, partial(apply, "arc" + name)) for name in _INVERSES for prefix in ("a", "arc")},
    **dict.fromkeys(("min", "minimum"), (2, partial(apply, "minimum"))),
    **dict.fromkeys(("max", "maximum"), (2, partial(apply, "maximum"))),
    **dict.fromkeys(("pow", "power"), (2, partial(apply, "power"))),
    **dict.fromkeys(("step", "heaviside"), (1, partial(apply, "less_equal", 0))),
    **{name: (2, partial(_bessel, name)) for name in ("besseli", "besselj")},
    "ln": (1, partial(apply, "log")),
    "sgn": (1, partial(apply, "sign")),
    "mod": (2, partial(apply, "mod")),
    "where": (3, partial(apply, "where")),
}
_INFIX: dict[str, Callable[[Node, Node], Node]] = {
    "+": partial(apply, "add"),
    "-": partial(apply, "subtract"),
    "*": partial(apply, "multiply"),
    "/": lambda a, b: quotient(a, b),
    "^": partial(apply, "power"),
    "<": partial(apply, "less"),
    "<=": partial(apply, "less_equal"),
    ">": lambda a, b: apply("less", b, a),
    ">=": lambda a, b: apply("less_equal", b, a),
}


class UnknownName(ValueError):
    """A name that the expression's variables do not have."""


class Located(ValueError):
    """An error that names its key already."""

    unknown_name = False


def _finite(tree: Node) -> Node:
    if tree.value is not None and not math.isfinite(tree.value):
        raise ValueError("a constant in it is not a finite number")
    return tree


def quotient(top: Node, bottom: Node) -> Node:
    """Return top / bottom, with the limit at zero where it is f(z) / z for an odd function, as in sin(z)/z."""
    factors = [top]
    while products := [each for each in factors if each.op == "multiply"]:
        factors = [each for each in factors if each not in products] + [arg for each in products for arg in each.args]
    for odd in (each for each in factors if each.op in _ODD and each.args[-1] is bottom):
        if len(odd.args) == 1 or odd.args[0].value == 1:
            away = apply("maximum", apply("abs", bottom), _FLAT)
            return substitute(top, {odd: apply(odd.op, *odd.args[:-1], away)}, ()) / away
    return top / bottom


def _chain(first: Node, rest: Iterable[tuple[str, Node]]) -> Node:
    return reduce(lambda left, step: _finite(_INFIX[step[0]](left, step[1])), rest, first)


def _is_operand(token: str) -> bool:
    return token == "(" or token[:1].isalpha() or token[:1] == "_"


def _bracket_with_time(tokens: Sequence[str]) -> str | None:
    """The text of the bracket with which these tokens begin, if t stands in it."""
    depth = 0
    for count, token in enumerate(tokens, 1):
        depth += (token == "(") - (token == ")")
        if depth == 0:
            spaced = (f" {each} " if each in ("+", "-") else each for each in tokens[:count])
            return "".join(spaced) if "t" in tokens[:count] else None
    return None


class _Parser:
    def __init__(self, text: str, variables: Mapping[str, Node], functions: Functions) -> None:
        self.tokens = ["", *reversed(tokenize(text))]
        self.count = len(self.tokens) - 1
        self.variables = variables
        self.functions = functions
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
        left = self.sum()
        tests = []
        while self.ahead in ("<", "<=", ">", ">="):
            compare = _INFIX[self.tokens.pop()]
            right = self.sum()
            tests.append(("*", compare(left, right)))
            left = right
        return _chain(ONE, tests) if tests else left

    def sum(self) -> Node:
        first = self.product()
        rest = []
        while self.ahead in ("+", "-"):
            rest.append((self.tokens.pop(), self.product()))
        return _chain(first, rest)

    def operand_follows(self) -> bool:
        return _is_operand(self.ahead) or (self.ahead == "|" and not self.in_bars)

    def product(self) -> Node:
        first = self.signed()
        rest: list[tuple[str, Node]] = []
        while (implied := self.operand_follows()) or self.ahead in ("*", "/"):
            if implied and rest and rest[-1][0] == "/":
                raise ValueError("a product after '/' is ambiguous: write a/(b*c) or a/b*c")
            rest.append(("*" if implied else self.tokens.pop(), self.signed()))
        return _chain(first, rest)

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ValueError(f"it is nested more than {MAX_NESTING} deep")
        if self.ahead in ("+", "-"):
            node = -self.signed() if self.tokens.pop() == "-" else self.signed()
        else:
            node = self.power()
        self.depth -= 1
        return node

    def power(self) -> Node:
        base = self.atom()
        if self.ahead != "^":
            return base
        self.tokens.pop()
        bracketed = self.ahead == "("
        exponent = self.signed()
        if _is_operand(self.ahead) and not bracketed:
            raise ValueError("a product after '^' is ambiguous: write a^(b*c) or a^b*c")
        return _finite(base**exponent)

    def atom(self) -> Node:
        token = self.tokens.pop()
        if token in ("(", "|"):
            outside = self.in_bars
            self.in_bars = token == "|"
            inner = self.comparison()
            self.in_bars = outside
            self.expect(")" if token == "(" else "|")
            return inner if token == "(" else apply("abs", inner)
        token = self.with_index(token)
        if token in self.variables and not self.can_only_be_a_call(token):
            return self.variable(token)
        if token in CONSTANTS:
            return constant(CONSTANTS[token])
        if token in self.functions:
            return self.call(token)
        if token[:1].isdigit() or token[:1] == ".":
            return _finite(constant(token))
        if _is_operand(token):
            advice = advice_on(token, self.variables, [*CONSTANTS, *self.functions])
            allowed = f"the variables here are {', '.join(self.variables)}" if self.variables else "give a number"
            raise UnknownName(f"unknown name {shown(token)} ({allowed}){advice}")
        raise ValueError(f"unexpected {shown(token)}" if token else "it ends too early")

    def with_index(self, name: str) -> str:
        """Return the name of a vector's component, as in u[0] or u[0]_x, if one follows. Its tokens are taken."""
        opening, index, closing, suffix = [*self.tokens[:-5:-1], "", "", "", ""][:4]
        component = f"{name}[{index}]"
        if (opening, closing) != ("(", ")") or component not in self.variables:
            if name not in self.variables and f"{name}[0]" in self.variables:
                raise ValueError(f"{name} is a vector; name one of its components, such as {name}[0]")
            return name
        del self.tokens[-3:]
        return component + self.tokens.pop() if suffix.startswith("_") else component

    def can_only_be_a_call(self, name: str) -> bool:
        """Whether a user's name that a function has too stands as in flux(u, left), or in flux(u) = 0."""
        bracket, argument, *rest = [*self.tokens[:-5:-1], "", "", "", ""]
        if name not in self.functions or bracket != "(":
            return False
        is_call = rest[0] == "," or (rest[:2] == [")", "="] and len(self.tokens) == self.count)
        if not (is_call and f"{argument}_x" in self.variables):
            raise ValueError(
                f"{name} is both your name and a function's; write {name}*(...) for a product, or rename it"
            )
        return True

    def variable(self, name: str) -> Node:
        if self.ahead == "(":
            inside = self.tokens[-2]
            after = self.tokens[-3] if len(self.tokens) > 2 else ""
            if inside in ("x", "t") and after in (")", ","):
                raise ValueError(f"write {name} without arguments, or {name}*(...) for a product")
            is_field = f"{name.removesuffix('_x')}_x" in self.variables
            if is_field and inside[:1].isdigit() and after in (")", ","):
                raise ValueError(f"write at({name}, {inside}) for a value at a point, or {name}*(...) for a product")
        tree = self.variables[name]
        if tree.value is None and name not in ("x", "t"):
            self.refuse_delay(name)
        return tree

    def refuse_delay(self, signal: str) -> None:
        """Papers write a delayed signal as v(t - 0.5), which would be read as a product."""
        bracket = _bracket_with_time(self.tokens[::-1]) if self.ahead == "(" else None
        if bracket:
            raise ValueError(
                f"{signal}{bracket} is ambiguous. For a product write {signal}*{bracket}. "
                f"For a delay write delayed({signal}, lag), with the lag as a number"
            )

    def equation(self) -> Node:
        left = self.comparison()
        if not self.ahead:
            raise ValueError("it must be an equation with one '=', such as u = 0 or u_x = v")
        self.expect("=")
        return left - self.comparison()

    def call(self, name: str) -> Node:
        count, function = self.functions[name]
        if name == "sqrt" and self.ahead in (*self.variables, *CONSTANTS) and self.tokens[-2] in ("", "+", "-"):
            return function(self.atom())  # √V
        if self.tokens.pop() != "(":
            raise ValueError(f"{name} needs brackets, as in {name}(...)")
        arguments = [self.comparison()]
        while self.ahead == ",":
            self.tokens.pop()
            arguments.append(self.comparison())
        self.expect(")")
        counts = count if isinstance(count, tuple) else (count,)
        if len(arguments) not in counts:
            wanted = " or ".join(map(str, counts))
            raise ValueError(f"{name} takes {wanted} argument{'s' * (counts[-1] > 1)}, not {len(arguments)}")
        if name in _MEASUREMENTS:
            self.refuse_delay(f"{name}(...)")
        return _finite(function(*arguments))


def parse(
    text: str,
    variables: Mapping[str, Node],
    key: str = "expression",
    functions: Functions = FUNCTIONS,
    equation: bool = False,
) -> Node:
    """The tree of an expression, with each name replaced by its tree. An equation gives its sides' difference."""
    try:
        if len(text) > MAX_EXPRESSION_LENGTH:
            raise ValueError(f"it is longer than {MAX_EXPRESSION_LENGTH:,} characters")
        parser = _Parser(text, variables, functions)
        tree = parser.equation() if equation else parser.comparison()
        parser.expect("")
    except Located:
        raise
    except ValueError as error:
        located = Located(f"{key} = {shown(text)}: {error}")
        located.unknown_name = isinstance(error, UnknownName)
        raise located from None
    return tree


def names_in(text: str) -> set[str]:
    """The words of a text that are no constant and no function."""
    return {token for token in tokenize(text) if token != "(" and _is_operand(token)} - {*CONSTANTS, *FUNCTIONS}


def has_unknown_names(text: str, known: Collection[str]) -> bool:
    """Whether a text has other words than these, or cannot be read."""
    try:
        return not names_in(text[: MAX_EXPRESSION_LENGTH + 1]) <= {*known}
    except ValueError:
        return True


def called_names(text: str) -> set[str]:
    """The words before a bracket that are no built-in function, nor t. There are none if the text cannot be read."""
    try:
        return {name for name, after in pairwise(tokenize(text)) if after == "("} & (names_in(text) - {"t"})
    except ValueError:
        return set()


def with_explicit_products(text: str, parameters: Collection[str]) -> str:
    """The text with a * before each bracket that ``parse`` would refuse as a possible delay."""
    tokens = tokenize(text)
    no_signals = {"x", "t", *parameters, *CONSTANTS, *FUNCTIONS, *_MEASUREMENTS}
    written: list[str] = []
    callers: list[str] = []  # for each open bracket, the token before it
    after_signal = False
    for position, token in enumerate(tokens):
        if token == "(":
            callers.append(tokens[position - 1] if position else "")
            if after_signal and _bracket_with_time(tokens[position:]):
                written.append("*")
        written.append(token)
        if token == ")":
            after_signal = bool(callers) and callers.pop() in _MEASUREMENTS
        else:
            after_signal = token != "(" and _is_operand(token) and token not in no_signals
    return text if len(written) == len(tokens) else " ".join(written)


def with_calls_changed(text: str, name: str, change: Callable[[list[str]], str | None]) -> str:
    """Return the text with each ``name(...)`` as ``change`` writes it from its arguments, unless that is None."""
    written: list[str] = []
    marks: list[list[int]] = []  # for each open bracket, where it and its commas stand
    is_changed = False
    for token in tokenize(text):
        if token == "(":
            marks.append([len(written)])
        elif token == "," and marks:
            marks[-1].append(len(written))
        written.append(token)
        if token == ")" and marks and (own := marks.pop())[0] and written[own[0] - 1] == name:
            arguments = [" ".join(written[a + 1 : b]) for a, b in pairwise([*own, len(written) - 1])]
            if (changed := change(arguments)) is not None:
                written[own[0] - 1 :] = [changed]
                is_changed = True
    return " ".join(written) if is_changed else text
