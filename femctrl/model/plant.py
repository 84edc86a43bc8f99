"""The plant, as a user declares it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.base.types import SAME, Entries, Section
from femctrl.expressions.function import PYTHON_OBJECT, Given, text_of
from femctrl.expressions.tree import Node, walk
from femctrl.model.base import BasePlant, parameter_values
from femctrl.model.domain import SIDES, Domain
from femctrl.model.equations import WeakEquations
from femctrl.model.line.equations import line_equations
from femctrl.model.loop import Closure
from femctrl.model.mesh.equations import mesh_equations
from femctrl.model.parts import FIELD_KEYS, GEOMETRIES, Declaration, Parts
from femctrl.model.typed import has_inertia, lacks_diffusion

_PARSED: dict[tuple[str, Node | None], WeakEquations] = {}
_REMEMBERED = 32  # plants
_ALWAYS_IN_A_CASE = ("diffusion", "convection", "reaction", "actuator")
#: The arguments that a case has elsewhere than in its section ``plant``, or not at all
_ELSEWHERE = ("parameters", "tables", "outputs", "controller_names", "placement")


class _Default(float):
    """A number that the user has not given."""


_UNIT_CAPACITY = _Default(1.0)


@dataclass(frozen=True, eq=False, repr=False)
class Plant(BasePlant):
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
            "fields": parts.fields,
        }
        if isinstance(self.diffusion, list | tuple | np.ndarray) and np.ndim(np.array(self.diffusion, object)):
            derived["diffusion"] = np.array(self.diffusion, object).tolist()
        elif not isinstance(self.diffusion, str) and not callable(self.diffusion):
            derived["diffusion"] = checks.finite("plant.diffusion", self.diffusion)
        if isinstance(self.capacity, _Default):
            parameters = parameter_values(self.parameters)
            derived["capacity"] = float(not has_inertia("plant", {"inertia": self.inertia}, parameters))
        self._settle(derived, parts)
        if not self.has_equations:
            return
        if self.geometry != "slab" and self.interval[0] < -SAME * self.interval[1] * bool(self.placement):
            raise ValueError(f"plant.domain: in a {self.geometry} x is the radius, and cannot be negative")
        self.equations  # noqa: B018  (parsing them checks them)

    @property
    def constant_diffusion(self) -> float | None:
        diffusion = self.has_equations and self.equations.actuator.diffusion
        return diffusion.value if diffusion else None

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
    def table(self) -> Entries:
        """u's keys, as a further field would have them."""
        table = {key: getattr(self, key, None) for key in FIELD_KEYS}
        for side in SIDES if self.is_line and not lacks_diffusion("plant", table, self.parameters) else ():
            is_centre = side == "left" and self.geometry != "slab" and self.interval[0] == 0
            if table[side] is None and not is_centre:
                table[side] = f"u = {self.inputs[0]}" if side == self.actuator else "u = 0"
        return table

    @property
    def declaration(self) -> Declaration:
        return self._declaration(self.table)._replace(geometry=self.geometry, actuator=self.actuator, terms=self.terms)

    @property
    def case_keys(self) -> Entries:
        usual = {each.name: each.default for each in fields(self)}
        own = {
            name: value
            for name, value in self.arguments.items()
            if name not in _ELSEWHERE
            and (name in _ALWAYS_IN_A_CASE or callable(value) or value not in (usual[name], {}))
        }
        return own | ({} if self.inertia is None else {"capacity": self.capacity})  # whose default that changes

    def equations_under(self, closure: Closure | None) -> WeakEquations:
        if self.is_line:
            return _line_equations(self, closure)
        self._require_mesh()
        return mesh_equations(self.declaration, closure)


def _line_equations(plant: Plant, closure: Closure | None) -> WeakEquations:
    """Equal plants under equal laws share them, since a study builds both anew for every run."""
    parts, formula, *others = closure or Closure()
    tree = formula if isinstance(formula, Node) and all(each.op != "call" for each in walk([formula])) else None
    if plant.tables:  # their rows would make a long key
        return line_equations(plant.declaration, closure)
    text = repr(text_of([plant.arguments, closure and vars(parts), None if tree else formula])) + repr(others)
    if PYTHON_OBJECT in text:
        return line_equations(plant.declaration, closure)
    if (found := _PARSED.get((text, tree))) is None:
        if len(_PARSED) > _REMEMBERED:
            _PARSED.clear()
        found = _PARSED[text, tree] = line_equations(plant.declaration, closure)
    return found


def _extent(domain: Any) -> object:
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
