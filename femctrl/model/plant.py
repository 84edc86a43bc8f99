"""The plant, as a user declares it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.base.sections import Entries, Section
from femctrl.expressions.function import PYTHON_OBJECT, Given, text_of
from femctrl.expressions.parser import names_in
from femctrl.expressions.tables.declared import loaded, lookup_of, notes_on
from femctrl.expressions.tree import Node, walk
from femctrl.model.abilities import LINE_ABILITIES, MESH_ABILITIES, Ability, refusal_of
from femctrl.model.closure import Closure, Declaration
from femctrl.model.domain.equations import DomainEquations
from femctrl.model.domain.scope import AXES, Domain
from femctrl.model.inputs import input_names
from femctrl.model.line.equations import LineEquations
from femctrl.model.parts import FIELD_KEYS, Parts, named
from femctrl.model.scope import SIDES
from femctrl.model.typed.equations import GEOMETRIES, TypedEquations
from femctrl.model.typed.field import has_inertia, lacks_diffusion, number

_PARSED: dict[tuple[str, Node | None], TypedEquations] = {}
_REMEMBERED = 32  # plants


class _Default(float):
    """A number that the user has not given."""


_UNIT_CAPACITY = _Default(1.0)


@dataclass(frozen=True, eq=False)
class Plant:
    """m u_tt + c u_t = −d u_xxxx − k u_xxx + x^-m (x^m (a u_x + C))_x + R, with an equation at each end.

    A coefficient is a number, an expression, or a callable whose arguments are named as an expression's variables are.

    Parameters
    ----------
    diffusion, convection, reaction, capacity
        a, C, R and c. They may use x, t, v, V, any field and its slope, and the states, outputs and parameters.
        On a mesh the diffusion may be a tensor: a list of its diagonal entries, or of its rows.
    actuator
        ``"left"`` or ``"right"``: the end that has u = v by default. The other has u = 0.
    domain
        The interval, or a pair of ends for each axis of a rectangle or a box. By default that of the mesh, or (0, 1).
    terms
        Further terms of u's right-hand side, each a ``skfem.LinearForm`` that may use
        ``w.u``, ``w.x``, ``w.h`` and ``w.t``. They are counted in Φ.
    geometry
        ``"slab"``, ``"cylinder"`` or ``"sphere"``, for m = 0, 1 or 2. A cylinder on a plane mesh is a body of
        revolution, whose radius is x.
    left, right
        An equation such as ``"u_x = v"``, or a callable that must vanish; a list of them at higher order.
        ``"periodic"`` joins the two ends, or two boundaries.
    boundaries
        On a mesh in two or three dimensions, in place of the ends: an equation for each named boundary, and under
        ``"others"`` one for the rest. The convection may then have an entry for each axis.
    hyperdiffusion, dispersion
        The constants d and k.
    inertia, initial_rate
        For a string or a beam: the factor of u_tt, and u_t at the start. The capacity is then 0 by default.
    parameters
        Named numbers.
    fields
        Further fields: each name maps to a dictionary with u's keys, its ends and ``initial``.
    states
        Scalars: each name maps to a dictionary with ``initial`` and ``rate``. Without a rate it is held.
    outputs
        Named scalars such as ``"at(u, 1)"``, which become columns of the history.
    inputs
        Their names. Each may stand wherever v may.
    events
        Each name maps to a dictionary with the comparison ``when``, and with ``set``, which maps states to their new
        values, or ``stop``.
    tables
        Measured data, which expressions call by name: a file, a pair of arrays, or a dictionary with ``file``,
        ``column`` and ``between``.
    controller_names
        The controller's fields and states, if the plant's own equations use any.
    placement
        Not for users: the mesh on which ``simulate`` has put a plant with boundaries.
    """

    diffusion: Given | Sequence[Given] | Sequence[Sequence[Given]]
    convection: Given | Sequence[Given] = "0"
    reaction: Given = "0"
    actuator: str = "left"
    domain: Any = None
    terms: Sequence[Any] = ()
    _: KW_ONLY
    capacity: Given = _UNIT_CAPACITY
    geometry: str = "slab"
    left: Any = None
    right: Any = None
    hyperdiffusion: float | str = 0.0
    dispersion: float | str = 0.0
    parameters: Section = field(default_factory=dict)
    fields: Mapping[str, Section] = field(default_factory=dict)
    states: Mapping[str, Section] = field(default_factory=dict)
    outputs: Section = field(default_factory=dict)
    controller_names: Sequence[str] = ()
    inputs: Sequence[str] = ("v",)
    events: Mapping[str, Section] = field(default_factory=dict)
    boundaries: Section | None = None
    tables: Section = field(default_factory=dict, repr=False)
    inertia: Given | None = None
    initial_rate: Any = None
    placement: Domain | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        checks.choice("actuator", self.actuator, SIDES)
        checks.choice("geometry", self.geometry, GEOMETRIES)
        terms = tuple(self.terms) if isinstance(self.terms, list | tuple) else (self.terms,)
        if not all(type(term).__name__ == "LinearForm" for term in terms):
            raise ValueError("each of terms must be a skfem.LinearForm")
        parts = Parts.checked("plant", self.fields, self.states, self.outputs, self.events)
        derived: Entries = {
            "domain": None if self.domain is None else _extent(self.domain),
            "terms": terms,
            "parameters": parameter_values(self.parameters),
            "tables": {name: loaded(name, table) for name, table in named("tables", self.tables).items()},
            "fields": parts.fields,
            "states": parts.states,
            "outputs": parts.outputs,
            "events": parts.events,
            "inputs": input_names(self.inputs),
        }
        if isinstance(self.diffusion, list | tuple | np.ndarray) and np.ndim(np.array(self.diffusion, object)):
            derived["diffusion"] = np.array(self.diffusion, object).tolist()
        elif not isinstance(self.diffusion, str) and not callable(self.diffusion):
            derived["diffusion"] = checks.finite("plant.diffusion", self.diffusion)
        if isinstance(self.capacity, _Default):
            derived["capacity"] = float(not has_inertia("plant", {"inertia": self.inertia}, derived["parameters"]))
        for name, value in derived.items():
            object.__setattr__(self, name, value)
        if not self.has_equations:
            return
        if self.geometry != "slab" and self.interval[0] < -1e-9 * self.interval[1] * bool(self.placement):
            raise ValueError(f"plant.domain: in a {self.geometry} x is the radius, and cannot be negative")
        self.equations  # noqa: B018  (parsing them checks them)

    def __getstate__(self) -> Entries:
        return self.arguments

    def __repr__(self) -> str:
        usual = {each.name: each.default for each in fields(self)}
        given = (
            f"{name}={value!r}"
            for name, value in self.arguments.items()
            if value not in (usual[name], {}) and name not in ("placement", "tables")
        )
        return f"Plant({', '.join(given)})"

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
    def constant_diffusion(self) -> float | None:
        """u's diffusion, if that is one number and the plant has its equations."""
        is_scalar = self.has_equations and not isinstance(self.diffusion, list)
        return self.equations.fields[0].diffusion.value if is_scalar else None

    @property
    def is_line(self) -> bool:
        """Whether it has a left and a right end, and not boundaries."""
        return (
            self.boundaries is None
            and self.placement is None
            and len(self.box) == 1
            and not isinstance(self.convection, list | tuple)
        )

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

    @property
    def table(self) -> Entries:
        """u's keys, as a further field would have them."""
        table = {key: getattr(self, key, None) for key in FIELD_KEYS}
        for side in SIDES if self.is_line and not lacks_diffusion("plant", table, self.parameters) else ():
            is_centre = side == "left" and self.geometry != "slab" and self.interval[0] == 0
            if table[side] is None and not is_centre:
                table[side] = f"u = {self.inputs[0]}" if side == self.actuator else "u = 0"
        return table

    @cached_property
    def named_data(self) -> Entries:
        """The parameters' values, and the tables as functions."""
        for name in self.tables.keys() & self.parameters.keys():
            raise ValueError(f"tables.{name}: the name {name} is taken by parameters.{name}")
        return {**self.parameters, **{name: lookup_of(name, table) for name, table in self.tables.items()}}

    @property
    def declaration(self) -> Declaration:
        """Its values, as the equations take them."""
        return Declaration(
            table=self.table,
            parts=self.parts,
            parameters=self.parameters,
            named_data=self.named_data,
            inputs=tuple(self.inputs),
            interval=self.interval,
            has_domain=self.domain is not None,
            geometry=self.geometry,
            actuator=self.actuator,
            terms=self.terms,
            controller_names=self.controller_names,
            domain=self.placement,
            notes=notes_on(self.tables),
        )

    @cached_property
    def equations(self) -> TypedEquations:
        return equations_of(self)


def equations_of(plant: Plant, closure: Closure | None = None) -> TypedEquations:
    """Equal plants under equal laws share them, since a study builds both anew for every run."""
    if not plant.is_line:
        if plant.placement is None:
            raise ValueError("this plant has boundaries, so it needs a mesh here: pass mesh=, or give it a domain")
        return DomainEquations(plant.declaration, closure)
    parts, formula, continuous, *_ = closure or Closure()
    tree = formula if isinstance(formula, Node) and all(each.op != "call" for each in walk([formula])) else None
    if plant.tables:  # their rows would make a long key
        return LineEquations(plant.declaration, closure)
    text = repr(text_of([plant.arguments, closure and vars(parts), None if tree else formula, continuous]))
    if PYTHON_OBJECT in text:
        return LineEquations(plant.declaration, closure)
    if (found := _PARSED.get((text, tree))) is None:
        if len(_PARSED) > _REMEMBERED:
            _PARSED.clear()
        found = _PARSED[text, tree] = LineEquations(plant.declaration, closure)
    return found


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


def _extent(domain: Any) -> Any:
    """An interval, or one for each of two or three axes."""
    is_nested = isinstance(domain, list | tuple | np.ndarray) and len(domain) and np.iterable(domain[0])
    if not is_nested or isinstance(domain[0], str):
        return _interval(domain)
    if len(domain) > 3:
        raise ValueError(f"domain has {len(domain)} axes; there can be three at most")
    return tuple(map(_interval, domain)) if len(domain) > 1 else _interval(domain[0])


def _interval(domain: object) -> tuple[float, float]:
    if not isinstance(domain, list | tuple | np.ndarray) or len(domain) != 2:
        raise ValueError(f"domain must be two numbers, as in [0, 1], not {checks.shown(domain)}")
    a, b = (checks.between("domain", end, -1e30, 1e30) for end in domain)
    if not b - a > max(1e-8 * max(abs(a), abs(b)), 1e-30):
        raise ValueError(f"domain must run from left to right over a length that floats resolve, not {[a, b]}")
    return a, b


def required_plant(plant: object) -> Plant:
    if not isinstance(plant, Plant):
        raise ValueError(f"plant must be a femctrl.Plant, not {checks.shown(plant)}")
    return plant
