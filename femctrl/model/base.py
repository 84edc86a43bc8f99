"""What every plant has, whether its equations are typed or are the user's forms."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import Field, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Entries, Section
from femctrl.expressions.parser import names_in
from femctrl.expressions.tables.declared import loaded, lookup_of, notes_on
from femctrl.model.domain import AXES, LINE_ABILITIES, MESH_ABILITIES, Ability, Domain, NamedMesh, refusal_of
from femctrl.model.equations import WeakEquations
from femctrl.model.forms.declared import FieldElement
from femctrl.model.loop import Closure
from femctrl.model.parts import Declaration, Parts, input_names, named
from femctrl.model.typed import number


class BasePlant(ABC):
    """A subclass is a frozen dataclass. The defaults here are those of a plant on a mesh."""

    __dataclass_fields__: ClassVar[dict[str, Field[object]]]
    parameters: Section
    fields: Mapping[str, Section]
    states: Mapping[str, Section]
    outputs: Section
    events: Mapping[str, Section]
    inputs: Sequence[str]
    tables: Section
    controller_names: Sequence[str]
    placement: Domain | None
    domain: Any = None

    @abstractmethod
    def equations_under(self, closure: Closure | None) -> WeakEquations:
        """Return its equations with what a controller adds."""

    @property
    @abstractmethod
    def declaration(self) -> Declaration:
        """Its values, as the equations take them."""

    @property
    @abstractmethod
    def case_keys(self) -> Entries:
        """The section ``plant`` of a case, without the keys that it does not use."""

    @property
    def is_line(self) -> bool:
        """Whether it has a left and a right end, and not boundaries."""
        return False

    @property
    def mesh(self) -> NamedMesh | None:
        """The mesh on which a plant with boundaries has been put."""
        return self.placement.mesh if self.placement else None

    @property
    def elements(self) -> Mapping[str, FieldElement]:
        """Those that the user has chosen, by field."""
        return {}

    @property
    def observed_fields(self) -> list[str]:
        """Those that an environment's observation has, in order."""
        return [self.equations.names.main, *self.fields]

    @property
    def constant_diffusion(self) -> float | None:
        """u's diffusion, if that is known to be one number."""
        return None

    def _settle(self, derived: Entries, parts: Parts) -> None:
        """Put checked values in place of those that were given."""
        derived = derived | {
            "parameters": parameter_values(self.parameters),
            "tables": {name: loaded(name, table) for name, table in named("tables", self.tables).items()},
            "states": parts.states,
            "outputs": parts.outputs,
            "events": parts.events,
            "inputs": input_names(self.inputs),
        }
        for name, value in derived.items():
            object.__setattr__(self, name, value)

    def _require_mesh(self) -> None:
        if self.placement is None:
            advice = "pass mesh=" + ", or give it a domain" * ("domain" in self.arguments)
            raise ValueError(f"this plant has boundaries, so it needs a mesh here: {advice}")

    def _declaration(self, table: Section) -> Declaration:
        return Declaration(
            table=table,
            parts=self.parts,
            parameters=self.parameters,
            named_data=self.named_data,
            inputs=tuple(self.inputs),
            has_domain=self.domain is not None,
            controller_names=self.controller_names,
            domain=self.placement or Domain(self.box),
            notes=notes_on(self.tables),
        )

    def __getstate__(self) -> Entries:
        return self.arguments

    def __repr__(self) -> str:
        usual = {each.name: each.default for each in fields(self)}
        given = (
            f"{name}={value!r}"
            for name, value in self.arguments.items()
            if value not in (usual[name], {}) and name not in ("placement", "tables", "forms")
        )
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def arguments(self) -> Entries:
        """What makes this plant again."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def interval(self) -> tuple[float, float]:
        """The domain's extent along x, with its default."""
        return self.placement.box[0] if self.placement else self.box[0]

    @property
    def box(self) -> tuple[tuple[float, float], ...]:
        """The domain's ends along each axis, with their default."""
        return self.domain if np.ndim(self.domain) == 2 else (self.domain or (0.0, 1.0),)

    @property
    def extent(self) -> Any:
        """The interval of a plant with ends, and the bounding box of one on a mesh."""
        return self.placement.box if self.placement else self.interval

    @property
    def has_equations(self) -> bool:
        """A plant with boundaries has them only on a mesh."""
        return self.is_line or self.placement is not None

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the coordinates."""
        return self.placement.axes if self.placement else AXES[: len(self.box)]

    @property
    def abilities(self) -> frozenset[Ability]:
        """What its back end can do that some others cannot."""
        return LINE_ABILITIES if self.is_line else MESH_ABILITIES

    def require(self, ability: Ability, subject: str) -> None:
        """Refuse a ``subject``, such as a key or a law, that needs an ability which this plant's back end lacks."""
        if ability not in self.abilities:
            raise refusal_of(ability, subject)

    @property
    def parts(self) -> Parts:
        return Parts("plant", self.fields, self.states, self.outputs, self.events)

    @cached_property
    def named_data(self) -> Entries:
        """The parameters' values, and the tables as functions."""
        for name in self.tables.keys() & self.parameters.keys():
            raise ValueError(f"tables.{name}: the name {name} is taken by parameters.{name}")
        return {**self.parameters, **{name: lookup_of(name, table) for name, table in self.tables.items()}}

    @cached_property
    def equations(self) -> WeakEquations:
        """Its own, without a controller."""
        return self.equations_under(None)


def parameter_values(given: object) -> dict[str, float]:
    """Each is a number, or an expression of the others."""
    waiting = named("parameters", given)
    values = dict[str, float]()
    while waiting:
        ready = [n for n, value in waiting.items() if not (isinstance(value, str) and names_in(value) & waiting.keys())]
        if not ready:
            raise ValueError(f"parameters.{next(iter(waiting))}: parameters cannot need each other in a circle")
        for name in ready:
            values[name] = number(f"parameters.{name}", waiting.pop(name), values)
    return values


def required_plant(plant: object) -> BasePlant:
    if not isinstance(plant, BasePlant):
        raise ValueError(f"plant must be a femctrl.Plant or a femctrl.FormPlant, not {checks.shown(plant)}")
    return plant
