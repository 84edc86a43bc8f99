"""A scikit-fem form as trees: what multiplies the value and each slope of each test function.

The form is called on symbols. If it does what they cannot follow, each tree calls the form itself, on numbers.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.expressions.function import probing
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import OPERATIONS, STEPS, ZERO, Node, apply, call, constant, leaves, total, variable, walk
from femctrl.model.domain import Domain

#: NumPy's functions that a tree has under another name, or as a formula
_FORMULAS: dict[str, Callable[..., Node]] = {
    **dict.fromkeys(("absolute", "fabs"), partial(apply, "abs")),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: apply("where", a, b, 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: apply("where", a, 1, b)),
    **dict.fromkeys(("logical_not", "invert"), lambda a: apply("where", a, 0, 1)),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: apply("where", a, apply("where", b, 0, 1), b)),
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

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, options: Any) -> object:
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


_MOST_CALLS = 16  # of a form, each with its own t; a search for pulses passes all its times at once
_INWARD = 1e-6  # of the way from a node to the centre of its cell
_PROBES = 400  # points at which a form is tried on numbers


class Argument(NamedTuple):
    """A function that a form takes, as variables: one, or a list of them for a vector. A gradient adds an axis."""

    value: object
    grad: object = None

    @classmethod
    def of(cls, components: Sequence[str], is_vector: bool, axes: Sequence[str], suffix: str = "") -> "Argument":
        """Return the function with these components. ``suffix`` ends the name of each variable."""
        values = [variable(name + suffix) for name in components]
        slopes = [[variable(f"{name}_{axis}{suffix}") for axis in axes] for name in components]
        return cls(values, slopes) if is_vector else cls(values[0], slopes[0])

    @property
    def variables(self) -> list[Node]:
        parts = [self.value] if self.grad is None else [self.value, self.grad]
        return [each for part in parts for each in np.array(part, object).ravel()]

    def on_numbers(self, values: Mapping[Node, Array | float], shape: tuple[int, ...]) -> Array:
        """Return it as a ``DiscreteField`` at some points. A variable that has no value is zero."""
        from skfem import DiscreteField  # slow to import

        def filled(part: Any) -> Array:
            if isinstance(part, list):
                return np.array([filled(each) for each in part])
            return np.full(shape, values.get(part, 0.0))

        return DiscreteField(filled(self.value), None if self.grad is None else filled(self.grad))


class MissingName(ValueError, AttributeError):
    """A form has read what its ``w`` lacks."""


@dataclass(frozen=True, eq=False)
class Form:
    """A form's function, and what it is called with. ``key`` names it in messages.

    ``w`` has, by name, numbers, functions in space, and the variables of scalars that change with time. ``lacking``
    has the reason for each name that is kept from it.
    """

    key: str
    function: Callable[..., Array]
    trials: Sequence[Argument]
    tests: Sequence[Argument]
    w: Mapping[str, float | Argument | Node]
    lacking: Mapping[str, str]

    def on_numbers(self, functions: Sequence[Array], values: Mapping[Node, Any], shape: tuple[int, ...]) -> Array:
        """Call it on these trial and test functions, where the variables have these values."""

        def entry(given: Argument | Node) -> Any:
            return given.on_numbers(values, shape) if isinstance(given, Argument) else values[given]

        return self.function(*functions, _Names(self, entry))


class _Names(Mapping[str, Any]):
    """A form's ``w``. ``make`` turns a function or a scalar into what the form gets."""

    def __init__(self, form: Form, make: Callable[[Any], object]) -> None:
        self._form = form
        self._make = make

    def __iter__(self) -> Iterator[str]:
        return iter(self._form.w)

    def __len__(self) -> int:
        return len(self._form.w)

    def __contains__(self, name: object) -> bool:
        return name in self._form.w

    def __getitem__(self, name: str) -> object:
        form = self._form
        if name not in form.w:
            usual = f"w lacks it, and has {', '.join(form.w)}{checks.hint(name, form.w)}"
            raise MissingName(f"{form.key} reads w.{name}, but {form.lacking.get(name, usual)}")
        given = form.w[name]
        return given if isinstance(given, float) else self._make(given)

    def __getattr__(self, name: str) -> object:
        return self[name]

    def get(self, name: str, default: object = None) -> object:
        return self[name] if name in self._form.w else default


def integrands(form: Form, domain: Domain) -> dict[str, Node]:
    """Return the factor of each variable of the tests, by its name; for a functional, its integrand under ""."""
    tests = [each for test in form.tests for each in test.variables] or [variable("")]
    try:
        with probing():
            trees = {test.data: _traced(form, test) for test in tests}
            is_traced = _agree_with_numbers(form, trees, domain)
    except MissingName:
        raise
    except Exception:  # if the fault is the form's own, it shows on numbers too
        is_traced = False
    found = trees if is_traced else _on_numbers(form, tests, domain)
    return {name: tree for name, tree in found.items() if tree is not ZERO}


def _agree_with_numbers(form: Form, trees: Mapping[str, Node], domain: Domain) -> bool:
    """Return whether the trees give what the form does at random points, as they do not after a change in place."""
    functions = [*form.trials, *(each for each in form.w.values() if isinstance(each, Argument))]
    samples: dict[Node, Any] = _samples([each for own in functions for each in own.variables], domain, False)
    samples |= {each: 0.5 for each in form.w.values() if isinstance(each, Node)}
    factors = dict(zip(map(variable, trees), np.linspace(1, 2, len(trees)), strict=True))
    shape = (1, _PROBES)
    arguments = [
        *(each.on_numbers(samples, shape) for each in form.trials),
        *(each.on_numbers(factors, shape) for each in form.tests),
    ]
    own = np.asarray(form.on_numbers(arguments, samples, shape), float)
    tree = total(factor * trees[test.data] for test, factor in factors.items())
    traced = values_of([tree], {each.data: np.asarray(values, float) for each, values in samples.items()})[tree]
    return not (abs(own - traced) > 1e-9 * np.nanmax(abs(own))).any()


def fingerprint(form: Form) -> Node | None:
    """Return a tree that changes with any Python variable that a form reads, or None if it is run on numbers."""

    def symbols(given: Argument | Node) -> Symbols:
        return Symbols.of(*given) if isinstance(given, Argument) else Symbols.of(given)

    try:
        with probing():
            found = form.function(*map(symbols, (*form.trials, *form.tests)), _Names(form, symbols))
        return as_tree(np.asarray(found, object).item())
    except Exception:  # tracing it shows why
        return None


def _traced(form: Form, test: Node) -> Node:
    def symbols(given: Argument | Node) -> Symbols:
        return Symbols.of(*given) if isinstance(given, Argument) else Symbols.of(given)

    units = [each.on_numbers({test: 1.0}, (1, 1)) for each in form.tests]
    found = form.function(*map(symbols, form.trials), *units, _Names(form, symbols))
    return as_tree(np.asarray(found, object).item())


@dataclass(frozen=True, eq=False)
class _Coefficient:
    """A form as a function of the ``variables``, where the trials and tests are zero but for two that are 1."""

    form: Form
    trial: Node | None
    test: Node
    variables: tuple[Node, ...]

    is_users = True

    def __call__(self, *values: Array) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, values))
        arrays = {name: np.broadcast_to(each, shape).ravel() for name, each in zip(self.variables, values, strict=True)}
        scalars = [each for each in self.form.w.values() if isinstance(each, Node) and each in arrays]
        table = np.reshape([arrays[each] for each in scalars], (len(scalars), int(np.prod(shape))))
        order = np.lexsort(table) if scalars else np.arange(table.shape[1])
        changes = np.flatnonzero(np.diff(table[:, order]).any(axis=0)) + 1
        if len(changes) > _MOST_CALLS:
            with suppress(TypeError, ValueError):  # unless the form takes a scalar for one number
                return self.at({name: array[None] for name, array in arrays.items()}, len(order)).reshape(shape)
        result = np.empty(len(order))
        for alike in np.split(order, changes) if len(order) else ():
            own: dict[Node, Array | float] = {name: array[None, alike] for name, array in arrays.items()}
            own |= {each: float(arrays[each][alike[0]]) for each in scalars}
            result[alike] = self.at(own, len(alike))
        return result.reshape(shape)

    def at(self, values: Mapping[Node, object], count: int) -> Array:
        """Return it at so many points, at which each scalar is one number."""
        form = self.form
        shape = (1, count)
        trials = [each.on_numbers({self.trial: 1.0} if self.trial else {}, shape) for each in form.trials]
        tests = [each.on_numbers({self.test: 1.0}, shape) for each in form.tests]
        if (returned := form.on_numbers([*trials, *tests], values, shape)) is None:
            raise ValueError(f"{form.key} returns nothing; end it with return")
        found = np.asarray(returned, float)
        if found.shape not in (shape, ()):
            raise ValueError(
                f"{form.key} must give one number at each point, but at {shape} points its result has the shape "
                f"{found.shape}. An array with a value for each cell must come through data, since the mesh changes"
            )
        return np.broadcast_to(found, shape)[0]


class _Noting(dict[Node, object]):
    """Values of variables, which note those that were ``read``."""

    def __init__(self, values: Mapping[Node, object]) -> None:
        super().__init__(values)
        self.read: set[Node] = set()

    def __getitem__(self, name: Node) -> object:
        self.read.add(name)
        return super().__getitem__(name)


def _on_numbers(form: Form, tests: list[Node], domain: Domain) -> dict[str, Node]:
    """Every function in ``w`` is an argument of each tree, since a branch of the form may read it."""
    functions = [each for given in form.w.values() if isinstance(given, Argument) for each in given.variables]
    scalars = [given for given in form.w.values() if isinstance(given, Node)]
    samples = _Noting(_samples(functions, domain, True) | dict.fromkeys(scalars, 0.5))
    count = np.size(np.asarray(next(iter(samples.values()))))
    trials: list[Node | None] = [each for trial in form.trials for each in trial.variables]
    trials = trials or [None]
    pairs = [(trial, test) for test in tests for trial in trials]
    try:
        with probing():
            found = {pair: _Coefficient(form, *pair, ()).at(samples, count) for pair in pairs}
    except IndexError as error:
        axes = ", ".join(domain.axes)
        raise ValueError(f"{form.key} reads a component that there is not ({error}); the axes are {axes}") from error
    except Exception as error:
        if not isinstance(error, MissingName):
            error.add_note(f"This happened in {form.key}.")
        raise
    # A form that reads no scalar here cannot branch on one, except after a branch on a function's values.
    variables = (*functions, *(each for each in scalars if samples.read))
    is_constant = bool(form.trials) and not samples.read
    trees: dict[str, list[Node]] = {test.data: [] for test in tests}
    for trial, test in pairs:
        if found[trial, test].any() or not is_constant:
            coefficient = call(_Coefficient(form, trial, test, variables), *variables)
            trees[test.data].append(coefficient * trial if trial else coefficient)
    return {name: total(terms) for name, terms in trees.items()}


def _samples(variables: Sequence[Node], domain: Domain, in_every_cell: bool) -> dict[Node, Array]:
    """Return random values at random points, and if wanted also at the centre and near each node of every cell."""
    random = np.random.default_rng(0)
    low, high = np.transpose(domain.box)
    points = random.uniform(low, high, (_PROBES, len(low)))
    if in_every_cell and domain.mesh:
        nodes = domain.mesh.arrays()["nodes"]
        centres = nodes.mean(axis=1, keepdims=True)
        points = np.vstack([points, centres[:, 0], *np.swapaxes(nodes + _INWARD * (centres - nodes), 0, 1)])
    coordinates = dict(zip(domain.axes, points.T[:, None], strict=True))
    return {each: coordinates.get(each.data, random.uniform(0.5, 1.5, (1, len(points)))) for each in variables}


def vanishes(tree: Node, domain: Domain, beside: Node = ZERO) -> bool:
    """Return whether a tree is zero in every cell for random states, or mere rounding ``beside`` another."""
    if tree is ZERO:
        return True
    may_be_masked = any(each.op in ("call", "where", *STEPS) for each in walk([tree]))
    samples = {each.data: own[0] for each, own in _samples(leaves([tree, beside]), domain, may_be_masked).items()}
    samples |= {name: np.full(len(values), values[0]) for name, values in samples.items() if name == "t"}
    samples |= {name: 1.0 * (values > 1) for name, values in samples.items() if name.startswith(("@in:", "@on:"))}
    with probing():
        values = values_of([tree, beside], samples)
    return not (abs(values[tree]) > 1e-12 * abs(values[beside])).any()
