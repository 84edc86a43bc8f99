"""What a controller is, what the built-in ones share, and how a table of them is joined into one."""

import re
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from femctrl.base import checks
from femctrl.base.types import Entries, Section, is_same_box
from femctrl.expressions.function import PYTHON_OBJECT, Function, Given, called, class_k, signature, text_of
from femctrl.expressions.parser import called_names, has_unknown_names
from femctrl.expressions.tree import Node, substitute, variable
from femctrl.model.base import BasePlant, required_plant
from femctrl.model.domain import Ability
from femctrl.model.parts import Parts, input_values, require_one_input
from femctrl.model.plant import Plant
from femctrl.system.measurement import Measurement

#: The output in which an observer reports the L² norm of its error
ESTIMATION_ERROR = "estimation_error"


#: What a law returns: v, or several inputs by name or in order
Inputs: TypeAlias = float | Mapping[str, float] | Sequence[float]


class Controller(Protocol):
    """Any callable that takes a measurement and returns v; for several inputs, a mapping or a sequence in order.

    In a continuous loop it is called at trial states, out of time order, so it must keep no state.
    A ``Formula`` can declare states and fields, which are then solved with the plant.
    """

    def __call__(self, measurement: Measurement, /) -> Inputs: ...


def given_keys(**given: object) -> Entries:
    """Return those of a law's arguments that were given, as a case has them."""
    return {name: text_of(value) for name, value in given.items() if value is not None}


class Law:
    """A controller that can describe itself.

    Attributes
    ----------
    plant, assumed_diffusion
        What it was designed for, if anything.
    keys
        The ``controller`` section of a case that makes it.
    parts
        Its own fields, states, outputs and events.
    expression
        v as an expression or a tree, or a table of them by input, if it is one.
        A continuous loop then differentiates it exactly.
    power
        The coefficients of the G in dV/dt, if it has them from the user.
    """

    #: Whether a computer steps it once at each sample, with a memory
    is_discrete = False

    def __init__(
        self, plant: BasePlant | None = None, assumed_diffusion: float | None = None, alpha: Given = "V"
    ) -> None:
        self.plant = plant
        self.alpha = class_k(alpha, getattr(plant, "parameters", None))
        self.keys: Entries = {}
        self.parts = Parts("controller")
        self.expression: Any = None
        self.power: tuple[float, ...] = ()
        self.assumed_diffusion = None
        if assumed_diffusion is not None:
            self.assumed_diffusion = checks.positive("assumed_diffusion", assumed_diffusion)

    def describe(self, law: str, **keys: Any) -> None:
        if self.plant:
            own = self.plant.constant_diffusion
            assumed = self.assumed_diffusion or (own if own and own > 0 else None)
            keys = {"alpha": self.alpha.text, "assumed_diffusion": assumed} | keys
        self.keys = {"law": law} | keys

    def __call__(self, measurement: Measurement, /) -> Inputs:
        self.require_fit(measurement.domain)
        measurement = self.completed(measurement)
        if isinstance(self.expression, Mapping):
            return {name: measurement[each] for name, each in self.expression.items()}
        return measurement[self.expression]

    def step(self, memory: Any, measurement: Measurement) -> tuple[list[float], Any]:
        """Return the inputs at a sample, and the memory for the next. That is None at the first."""
        return inputs_of(self, measurement), None

    def under_sampling(self, limit: object, period: float | None) -> "Law":
        """Return it as it is when it knows its actuator's limit, and the period at which its states read the plant."""
        return self

    def completed(self, measurement: Measurement) -> Measurement:
        """Return a measurement from a user's own loop with this law's outputs, and at the start its states."""
        if measurement.knows(self.parts):
            return measurement
        if self.parts.states and measurement.t:
            raise ValueError(
                "a law with states needs memory: wrap it in Sampled, call .start() once, and use what it returns"
            )
        return measurement.including(self.parts)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self.keys.items() if k != 'law')})"

    def require_fit(self, domain: ArrayLike) -> None:
        """A gain is a function on the domain for which it was designed."""
        if self.plant and self.expression:
            require_same_domain(self.plant.extent, domain)

    def as_a_model(self, parameters: Section) -> Self:
        """Return it marked as designed for these parameters, which need not be those of the plant that it meets."""
        law = copy(self)
        law.keys = self.keys | {"designed_for": dict(parameters)}
        return law

    def unforced(self, measurement: Measurement) -> float:
        """Return the dV/dt that it expects with no input."""
        return measurement.unforced(self.assumed_diffusion)

    def require_plant(self, plant: BasePlant) -> None:
        """Make the checks that had to wait until the plant had a mesh."""

    def continuous_from(self, start: Measurement) -> Self:
        """The law that a continuous loop follows from this first state."""
        return self


def require_same_domain(designed: ArrayLike, given: ArrayLike) -> None:
    """Refuse to run a law on another domain than that of its design."""
    if not is_same_box(designed, given):
        raise ValueError(
            f"the law was designed on {np.array(designed).tolist()} but the mesh spans {np.array(given).tolist()}; "
            "give the plant that domain"
        )


def single_input_plant(plant: object, law: str) -> BasePlant:
    """Return the plant, if it has one input, as this law needs."""
    checked = required_plant(plant)
    require_one_input(checked.inputs, law)
    return checked


def able_plant(plant: object, ability: Ability, law: str) -> Plant:
    """Return the plant, if it has one input and its back end has this ability of a line, as this law needs."""
    checked = single_input_plant(plant, law)
    checked.require(ability, law)
    assert isinstance(checked, Plant)
    return checked


class Prescribed(Law):
    """The input v(t), without feedback: an expression in ``t``, a number or a callable, or a table of them by input."""

    def __init__(self, value: Given | Mapping[str, Given]) -> None:
        super().__init__()
        self.value: Any
        if isinstance(value, Mapping):
            self.value = {name: _signal(each, f"value.{name}") for name, each in value.items()}
            self.expression = {name: _expression(each) for name, each in self.value.items()}
        else:
            self.value = _signal(value, "value")
            self.expression = _expression(self.value)
        self.describe("prescribed", value=text_of(self.value))

    def __call__(self, measurement: Measurement, /) -> Inputs:
        def now(signal: Function | str) -> float:
            return measurement[signal] if isinstance(signal, str) else float(signal(np.float64(measurement.t)))

        if isinstance(self.value, Mapping):
            return {name: now(each) for name, each in self.value.items()}
        return now(self.value)


def _signal(given: Given, key: str) -> Function | str:
    """Return a function of t. Text with other names stays text, since only the plant has its parameters and tables."""
    if isinstance(given, str) and (called_names(given) or has_unknown_names(given, ["t"])):
        return given
    return Function(given, ("t",), key)


def _expression(signal: Function | str) -> Node | str:
    return signal if isinstance(signal, str) else signal.tree


class Formula(Law):
    """A law with fields and states of its own, which are solved with the plant in either loop.

    Parameters
    ----------
    value
        v: an expression, a callable whose arguments are named as an expression's variables are, or any controller.
        With several inputs, a table of the first two by name. None leaves the loop open.
    fields, states, outputs, events
        As those of a ``Plant``. They do not count in V.
    """

    def __init__(
        self,
        value: Any,
        *,
        fields: Mapping[str, Section] | None = None,
        states: Mapping[str, Section] | None = None,
        outputs: Section | None = None,
        events: Mapping[str, Section] | None = None,
    ) -> None:
        inner = value if isinstance(value, Law) else None
        super().__init__(*((inner.plant, inner.assumed_diffusion, inner.alpha) if inner else ()))
        self.value = value
        self.declared = Parts.checked("controller", fields, states, outputs, events)
        self.parts = inner.parts.joined(self.declared) if inner else self.declared
        if inner:
            self.keys = dict(inner.keys)
            self.expression = inner.expression
            self.power = inner.power
        elif value is None or self._takes_measurement(value):
            self.keys = {"law": "none" if value is None else PYTHON_OBJECT}
        else:
            self.keys = {"law": "formula", "value": text_of(value)}
            self.expression = value
        for kind, declared in self.declared.by_kind().items():
            if declared:
                self.keys[kind] = self.keys.get(kind, {}) | text_of(declared)

    def taking(self, names: Collection[str]) -> Self:
        """With a callable's one argument read as a variable, if it is one of these."""
        if self.expression is not None or isinstance(self.value, Law | None) or signature(self.value)[0] not in names:
            return self
        law = copy(self)
        law.expression = self.value
        return law

    def _takes_measurement(self, value: object) -> bool:
        if not callable(value) or isinstance(value, Node | Function):
            return False
        names = signature(value)
        return len(names) == 1 and names[0] not in ("t", "V", *self.parts.states, *self.parts.outputs)

    def __call__(self, measurement: Measurement, /) -> Inputs:
        if self.expression is not None:
            return super().__call__(measurement)
        measurement = self.completed(measurement)
        names = measurement.input_names
        return as_returned([0.0] * len(names) if self.value is None else inputs_of(self.value, measurement), names)

    def unforced(self, measurement: Measurement) -> float:
        return self.value.unforced(measurement) if isinstance(self.value, Law) else super().unforced(measurement)

    def require_plant(self, plant: BasePlant) -> None:
        if isinstance(self.value, Law):
            self.value.require_plant(plant)

    def continuous_from(self, start: Measurement) -> Self:
        if not isinstance(self.value, Law):
            return self
        return type(self)(self.value.continuous_from(start))


def inputs_of(controller: Controller, measurement: Measurement) -> list[float]:
    """Call a controller, and insist on a real number for each input."""
    returned = called(controller, measurement)
    names = measurement.input_names
    if isinstance(returned, float) and (len(names) == 1 or returned != returned):
        return [float(returned)] * len(names)
    return input_values("what a controller returns", returned, names)


def input_of(controller: Controller, measurement: Measurement) -> float:
    """The same for a plant with one input."""
    return inputs_of(controller, measurement)[0]


def as_returned(values: Sequence[float], names: Sequence[str]) -> float | dict[str, float]:
    """The inputs as a built-in law returns them: a number if there is one, and otherwise by name."""
    return values[0] if len(names) == 1 else dict(zip(names, values, strict=True))


def _renamed(given: Any, names: Collection[str], suffix: str) -> Any:
    """Return an expression, or a table of them, with a suffix on these names."""
    if isinstance(given, Mapping):
        return {key + suffix * (key in names): _renamed(each, names, suffix) for key, each in given.items()}
    if isinstance(given, Node):
        return substitute(given, {variable(name): variable(name + suffix) for name in names})
    if names and is_function(given):
        raise ValueError(
            f"in a table of laws, one with states or outputs of its own must be text, since {min(names)} is renamed to "
            f"{min(names)}{suffix}; or give one Formula for all inputs"
        )
    if isinstance(given, str):
        return re.sub(r"\w+", lambda word: word[0] + suffix * (word[0] in names), given)
    return given


@dataclass(frozen=True, eq=False)
class _EachInput:
    """Gives each input its expression's value, or what its Python function returns."""

    laws: dict[str, Any]

    def __call__(self, measurement: Measurement, /) -> Inputs:
        return {name: law(measurement) if is_function(law) else measurement[law] for name, law in self.laws.items()}


def is_function(law: object) -> bool:
    return callable(law) and not isinstance(law, Node | Function)


def joined(laws: Mapping[str, object]) -> Formula:
    """Return one law for all inputs. The states, outputs and events of each get its input's name as a suffix."""
    values = {}
    parts = Parts("controller")
    for name, given in laws.items():
        law = given if isinstance(given, Law) else Formula(given)
        if hasattr(given, "start") or law.is_discrete or law.parts.fields or isinstance(law.expression, Mapping):
            raise ValueError(
                f"the law for {name} must give one value, and have no fields or sampling of its own, unlike "
                f"{checks.shown(given)}; wrap the whole table in Sampled"
            )
        own = [*law.parts.states, *law.parts.outputs, *law.parts.events]
        values[name] = _renamed(given if law.expression is None else law.expression, own, f"_{name}")
        parts = parts.joined(Parts("controller", **_renamed(law.parts.by_kind(), own, f"_{name}")))
    return Formula(_EachInput(values) if any(map(is_function, values.values())) else values, **parts.by_kind())
