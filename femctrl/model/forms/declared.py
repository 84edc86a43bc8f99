"""A user's elements, forms and data, and the trees that they give on a mesh."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.expressions.tree import ONE, ZERO, Node, variable
from femctrl.model.domain.scope import BOUNDARY, CELLS, Domain, inside, listed, on, only
from femctrl.model.forms.elements import FieldElement, field_elements
from femctrl.model.forms.tracing import Argument, Form, integrands
from femctrl.model.parts import named
from femctrl.model.scope import FORM_SIZE, T, normal

if TYPE_CHECKING:
    import skfem

KINDS = ("mass", "stiffness", "damping", "load")
WHOLE_DOMAIN = "domain"
#: The variables of a bilinear form's trial functions end in this, until they are given their meaning.
TRIAL = "@trial"
_REMEMBERED = 16  # sets of parameters


class GivenField(NamedTuple):
    """One of a plant's ``data``. ``components`` is 0 for a scalar."""

    basis: "skfem.Basis"
    coefficients: Array
    components: int

    def argument(self, name: str, axes: Sequence[str]) -> Argument:
        names = FieldElement("", components=self.components).component_names(f"@data:{name}")
        return Argument.of(names, bool(self.components), axes)


class TracedForm(NamedTuple):
    """A form on the whole domain, or on the boundary or the subdomain of this ``name``, with its trees by test."""

    kind: str
    name: str
    region: str
    form: Form
    trees: dict[str, Node]

    def acting(self, test: str) -> Node:
        """Return a test's tree, which is zero wherever in its region the form does not act."""
        indicator = (
            ONE if self.name == WHOLE_DOMAIN else on(self.name) if self.region == BOUNDARY else inside(self.name)
        )
        return only(indicator, self.trees.get(test, ZERO))


class Context(NamedTuple):
    """What the forms find in ``w``, besides the fields and the data."""

    domain: Domain
    parameters: Mapping[str, float]
    inputs: Sequence[str]
    states: Sequence[str]


@dataclass(frozen=True, eq=False)
class Forms:
    """The arguments of a ``FormPlant`` that are Python objects. Plants that differ in others share it."""

    element: Any
    mass: Any = None
    stiffness: Any = None
    damping: Any = None
    load: Any = None
    order: int = 1
    data: Any = None
    initial_rate: Any = None
    _traced: dict[Any, list[TracedForm]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        checks.whole("plant.order", self.order, 1, 2)
        for name in ("damping", "initial_rate"):
            if self.order == 1 and getattr(self, name) is not None:
                raise ValueError(f"plant.{name} is for order = 2; at first order, mass is the form that takes u_t")
        if self.order == 2 and self.mass is None:
            raise ValueError("plant.mass is missing, and order = 2 needs it")
        if not self.by_place:
            raise ValueError("a FormPlant needs at least one of mass, stiffness and load")
        for name in self.given_fields.keys() & self.elements.keys():
            raise ValueError(f"plant.data.{name}: the name {name} is taken by a field")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_traced": {}}

    @cached_property
    def elements(self) -> dict[str, FieldElement]:
        return field_elements(self.element)

    @cached_property
    def given_fields(self) -> dict[str, GivenField]:
        return {name: _given_field(f"plant.data.{name}", each) for name, each in named("plant.data", self.data).items()}

    @cached_property
    def by_place(self) -> dict[tuple[str, str], "skfem.assembly.form.Form"]:
        """Each form, by its kind and by the name of where it acts."""
        found = {}
        for kind in KINDS:
            given = getattr(self, kind)
            table = given if isinstance(given, Mapping) else {} if given is None else {WHOLE_DOMAIN: given}
            for name, form in table.items():
                _require_form(self._key(kind, name), form, kind != "load", list(self.elements))
                found[kind, name] = form
        return found

    def _key(self, kind: str, name: str) -> str:
        return f"plant.{kind}.{name}" if isinstance(getattr(self, kind), Mapping) else f"plant.{kind}"

    def functions(self, axes: Sequence[str], suffix: str = "", rate: str = "") -> dict[str, Argument]:
        """Return the fields as forms take them; with ``rate`` = "_t", their rates."""
        return {
            name + rate: Argument.of(
                [each + rate for each in element.component_names(name)], bool(element.components), axes, suffix
            )
            for name, element in self.elements.items()
        }

    def traced(self, context: Context) -> list[TracedForm]:
        """Return all forms as trees."""
        domain, parameters, *scalars = context
        key = repr((domain.box, domain.boundaries, domain.subdomains, parameters, scalars))
        if key not in self._traced:
            if len(self._traced) > _REMEMBERED:
                self._traced.clear()
            self._traced[key] = [self._trace(*place, context) for place in self.by_place]
        return self._traced[key]

    def _trace(self, kind: str, name: str, context: Context) -> TracedForm:
        domain = context.domain
        key = self._key(kind, name)
        region = _region_named(key, name, domain)
        w, lacking = self._names(context, region)
        trials = []
        if kind != "load":
            trials = list(self.functions(domain.axes, TRIAL).values())
            for own in {*self.elements, *(f"{each}_t" for each in self.elements), *context.states} & w.keys():
                del w[own]
                lacking[own] = f"{kind} cannot depend on the state; move that term to load, which may be nonlinear"
        tests = list(self.functions(domain.axes).values())
        form = Form(key, self.by_place[kind, name].form, trials, tests, w, lacking)
        return TracedForm(kind, name, region, form, integrands(form, domain.ranges))

    def functional(self, key: str, given: "skfem.Functional", context: Context) -> TracedForm:
        """Return an output's integrand over the domain."""
        _require_arguments(key, given, ["w"])
        form = Form(key, given.form, [], [], *self._names(context, CELLS))
        return TracedForm("output", WHOLE_DOMAIN, CELLS, form, integrands(form, context.domain.ranges))

    def _names(self, context: Context, region: str) -> tuple[dict[str, Any], dict[str, str]]:
        """Return what is in ``w``, and why some names are not. The user's names come last, as in scikit-fem."""
        axes = context.domain.axes
        w: dict[str, Any] = {"x": Argument([*map(variable, axes)]), "h": Argument(FORM_SIZE), "t": T}
        if region == BOUNDARY:
            w["n"] = Argument([*map(normal, axes)])
        w |= self.functions(axes)
        if self.order == 2:
            w |= self.functions(axes, rate="_t")
        w |= {name: each.argument(name, axes) for name, each in self.given_fields.items()}
        w |= {name: variable(name) for name in (*context.inputs, *context.states)}
        lacking = {"n": 'the normal is on a boundary; name one, as in load={"left": form}'}
        lacking |= {f"{name}_t": "at first order a rate belongs in mass" for name in self.elements}
        return w | dict(context.parameters), lacking


def _require_form(key: str, form: object, is_bilinear: bool, fields: list[str]) -> None:
    import skfem  # slow to import

    wanted = skfem.BilinearForm if is_bilinear else skfem.LinearForm
    if not isinstance(form, wanted):
        kind = f"a {type(form).__name__}" if callable(form) else checks.shown(form)
        raise ValueError(f"{key} must be a skfem.{wanted.__name__}, not {kind}")
    tests = [f"the test function of {name}" for name in fields]
    _require_arguments(key, form, [*(fields if is_bilinear else ()), *tests, "w"])


def _require_arguments(key: str, form: "skfem.assembly.form.Form", names: list[str]) -> None:
    signature = inspect.signature(form.form)
    try:
        signature.bind(*names)
    except TypeError:
        raise ValueError(
            f"{key} takes the {len(signature.parameters)} arguments ({', '.join(signature.parameters)}), "
            f"but it must take {len(names)}: {', '.join(names)}"
        ) from None


def _region_named(key: str, name: str, domain: Domain) -> str:
    if name == WHOLE_DOMAIN:
        return CELLS
    known = [*domain.boundaries, *domain.subdomains]
    if known.count(name) == 2:
        raise ValueError(f"{key}: {name} is both a boundary and a subdomain; use another of its names")
    if name not in known:
        names = ", ".join(filter(None, map(listed, (domain.boundaries, domain.subdomains)))) or "none"
        raise ValueError(
            f"{key}: there is no such boundary or subdomain; the mesh has {names}{checks.hint(name, known)}"
        )
    if name in domain.interior and name in domain.boundaries:
        raise ValueError(f"{key}: {name} has facets inside the domain, where a form would have two sides")
    return BOUNDARY if name in domain.boundaries else CELLS


def _given_field(key: str, given: object) -> GivenField:
    import skfem  # slow to import

    if not (isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], skfem.CellBasis)):
        raise ValueError(f"{key} must be (basis, coefficients), with a skfem.Basis")
    basis = given[0]
    coefficients = np.array(given[1], float)
    if coefficients.shape != (basis.N,) or not np.isfinite(coefficients).all():
        raise ValueError(f"{key} needs {basis.N} finite coefficients for its basis, not the shape {coefficients.shape}")
    function, *others = basis.basis[0]
    if others or function.grad is None or function.ndim > 3:
        raise ValueError(f"{key}: {type(basis.elem).__name__} is not supported; use a scalar element or ElementVector")
    return GivenField(basis, coefficients, len(function) if function.ndim == 3 else 0)
