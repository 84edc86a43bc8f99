"""A user's elements, forms and data, and the trees that they give on a mesh."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.expressions.tree import ONE, ZERO, Node, names_of, variable
from femctrl.model.domain import BOUNDARY, CELLS, Domain, only, point_region
from femctrl.model.forms.tracing import Argument, Form, fingerprint, integrands
from femctrl.model.parts import named, require_name
from femctrl.model.scope import FORM_SIZE, T, normal, readings

if TYPE_CHECKING:
    import skfem

KINDS = ("mass", "stiffness", "damping", "load")
WHOLE_DOMAIN = "domain"
#: The variables of a bilinear form's trial functions end in this, until they are given their meaning.
TRIAL = "@trial"
_REMEMBERED = 16  # sets of parameters


class FieldElement(NamedTuple):
    """``name`` is the class of one of scikit-fem's scalar elements. ``components`` is 0 unless it makes a vector."""

    name: str
    degree: int = 0  # for a class that takes one
    is_broken: bool = False  # by ElementDG
    components: int = 0

    @property
    def scalar(self) -> "FieldElement":
        return self._replace(components=0)

    @property
    def is_continuous(self) -> bool:
        return bool(self.scalar.in_skfem().nodal_dofs)

    def component_names(self, field: str) -> tuple[str, ...]:
        """Return the names of the scalars that make up a field on it."""
        return tuple(f"{field}[{k}]" for k in range(self.components)) or (field,)

    def in_skfem(self) -> "skfem.Element":
        import skfem  # slow to import

        kind = getattr(skfem.element, self.name, None)
        if not (isinstance(kind, type) and issubclass(kind, skfem.element.ElementH1)):
            raise ValueError(f"scikit-fem has no element named {checks.shown(self.name)}")
        element = kind(self.degree) if self.degree else kind()
        element = skfem.ElementDG(element) if self.is_broken else element
        return skfem.ElementVector(element, self.components) if self.components else element


def field_elements(given: object) -> dict[str, FieldElement]:
    """Return each field's element, from one element for u or from a table of them."""
    if not isinstance(given, Mapping):
        return {"u": _described(given, "plant.element")}
    if not given:
        raise ValueError("plant.element must be a scikit-fem element, or a table with at least one")
    for name in given:
        require_name(f"plant.element.{name}", name)
    return {name: _described(element, f"plant.element.{name}") for name, element in given.items()}


def _described(element: object, key: str) -> FieldElement:
    import skfem  # slow to import

    if not isinstance(element, skfem.Element):
        raise ValueError(f"{key} must be an element such as skfem.ElementTriP2(), not {checks.shown(element)}")
    components = 0
    is_broken = False
    while isinstance(element, skfem.ElementVector | skfem.ElementDG):
        if isinstance(element, skfem.ElementVector) and components:
            raise ValueError(f"{key}: a tensor element is not supported; make each of its rows a field")
        if isinstance(element, skfem.ElementVector):
            components = element.dim
        else:
            is_broken = True
        element = element.elem
    name = type(element).__name__
    if reason := _why_unsupported(element, is_broken):
        raise ValueError(f"{key}: {name} is not supported, since {reason}")
    return FieldElement(name, getattr(element, "p", 0), is_broken, components)


def _why_unsupported(element: "skfem.Element", is_broken: bool) -> str | None:
    import skfem  # slow to import

    if isinstance(element, skfem.ElementComposite):
        return 'its fields have no names; give them as a table, such as {"u": ..., "p": ...}'
    if isinstance(element, skfem.element.ElementHcurl | skfem.element.ElementHdiv):
        return "it is an element for H(curl) or H(div); use Lagrange elements, in ElementVector if need be"
    if not isinstance(element, skfem.element.ElementH1):
        return "it is no element for H¹ that maps from a reference cell; write a higher order as several fields"
    if getattr(skfem.element, type(element).__name__, None) is not type(element):
        return "it is not one of scikit-fem's own"
    if "Skeleton" in type(element).__name__ or (element.facet_dofs and not element.nodal_dofs and not is_broken):
        return "it is continuous only at some points of a facet"
    return None


class GivenField(NamedTuple):
    """One of a plant's ``data``. ``components`` is 0 for a scalar."""

    basis: "skfem.Basis"
    coefficients: Array
    components: int

    def argument(self, name: str, axes: Sequence[str]) -> Argument:
        names = FieldElement("", components=self.components).component_names(f"@data:{name}")
        return Argument.of(names, bool(self.components), axes)


class TracedForm(NamedTuple):
    """A form on the whole domain, or on the boundary, the subdomain or the point ``name``, with its trees by test."""

    kind: str
    name: str
    region: str
    indicator: Node
    form: Form
    trees: dict[str, Node]
    #: It differs once a Python variable that the form reads has changed.
    fingerprint: Node | None = None

    def acting(self, test: str) -> Node:
        """Return a test's tree, which is zero wherever in its region the form does not act."""
        return only(self.indicator, self.trees.get(test, ZERO))


class Context(NamedTuple):
    """What the forms find in ``w``, besides the fields and the data."""

    domain: Domain
    parameters: Mapping[str, float]
    inputs: Sequence[str]
    states: Sequence[str]


@dataclass(frozen=True, eq=False)
class Forms:
    """The arguments of a ``FormPlant`` that are Python objects. Plants that differ in others share it."""

    element: object
    mass: object = None
    stiffness: object = None
    damping: object = None
    load: object = None
    order: int = 1
    data: object = None
    initial_rate: object = None
    domains: Mapping[str, str] | None = None
    _traced: dict[Hashable, list[TracedForm]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        checks.whole("plant.order", self.order, 1, 2)
        for name in ("damping", "initial_rate"):
            if self.order == 1 and getattr(self, name) is not None:
                raise ValueError(f"plant.{name} is for order = 2; at first order, mass is the form that takes u_t")
        if self.order == 2 and self.mass is None:
            raise ValueError("plant.mass is missing, and order = 2 needs it")
        if not self.by_place:
            raise ValueError("a FormPlant needs at least one of mass, stiffness and load")
        for name in named("plant.domains", self.domains).keys() - self.elements.keys():
            raise ValueError(f"plant.domains.{name}: there is no such field{checks.hint(name, self.elements, 0)}")
        for name in self.given_fields.keys() & self.elements.keys():
            raise ValueError(f"plant.data.{name}: the name {name} is taken by a field")

    def __getstate__(self) -> dict[str, object]:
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

    def homes(self, domain: Domain) -> dict[str, Node]:
        """Return the indicator of the subdomain of each component that lives on one."""
        found: dict[str, Node] = {}
        for name, subdomain in (self.domains or {}).items():
            region, indicator = domain.region_named(f"plant.domains.{name}", subdomain)
            if region != CELLS:
                raise ValueError(f"plant.domains.{name} must name a subdomain, and {subdomain} is a boundary")
            found |= dict.fromkeys(self.elements[name].component_names(name), indicator)
        return found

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
        known = self._traced.get(key, [])
        if not known or any(fingerprint(each.form) is not each.fingerprint for each in known):
            if len(self._traced) > _REMEMBERED:
                self._traced.clear()
            self._traced[key] = [self._trace(*place, context) for place in self.by_place]
        return self._traced[key]

    def _trace(self, kind: str, name: str, context: Context) -> TracedForm:
        domain = context.domain
        key = self._key(kind, name)
        region, indicator = _place_of(key, kind, name, domain)
        w, lacking = self._names(context, region)
        trials = []
        if kind != "load":
            trials = list(self.functions(domain.axes, TRIAL).values())
            of_state = [] if kind == "mass" else [*self.elements, *context.states]
            for own in {*of_state, *(f"{each}_t" for each in self.elements)} & w.keys():
                del w[own]
                lacking[own] = (
                    f"{kind} cannot depend on {'a rate' if kind == 'mass' else 'the state'}; move that term "
                    "to load, which may be nonlinear"
                )
        tests = list(self.functions(domain.axes).values())
        form = Form(key, self.by_place[kind, name].form, trials, tests, w, lacking)
        trees = integrands(form, domain)
        if region == BOUNDARY and name in domain.interior:
            self._require_one_value(key, trees, domain.axes)
        return TracedForm(kind, name, region, indicator, form, trees, fingerprint(form))

    def _require_one_value(self, key: str, trees: Mapping[str, Node], axes: Sequence[str]) -> None:
        """Refuse, on facets inside the domain, a form that reads what differs between their two sides."""
        two_sided = {FORM_SIZE.data, *(normal(axis).data for axis in axes)}
        for name, element in self.elements.items():
            for own in element.component_names(name):
                first = int(element.is_continuous)
                two_sided |= {*readings(own, axes)[first:], *readings(f"{own}_t", axes)[first:]}
        read = {*trees, *(name.removesuffix(TRIAL) for name in names_of(trees.values()))}
        if read & two_sided:
            raise ValueError(
                f"{key} has facets inside the domain, where gradients, w.n, w.h and discontinuous fields have two "
                "sides. A form there may use the values of continuous fields"
            )

    def functional(self, key: str, given: "skfem.Functional", context: Context) -> TracedForm:
        """Return an output's integrand over the domain."""
        _require_arguments(key, given, ["w"])
        form = Form(key, given.form, [], [], *self._names(context, CELLS))
        return TracedForm("output", WHOLE_DOMAIN, CELLS, ONE, form, integrands(form, context.domain))

    def _names(self, context: Context, region: str) -> tuple[dict[str, Any], dict[str, str]]:
        """Return what is in ``w``, and why some names are not. The user's names come last, as in scikit-fem."""
        axes = context.domain.axes
        w: dict[str, object] = {"x": Argument([*map(variable, axes)]), "h": Argument(FORM_SIZE), "t": T}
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


def _place_of(key: str, kind: str, name: object, domain: Domain) -> tuple[str, Node]:
    """Return the region and the indicator of a form that has this name or this point as its key."""
    if isinstance(name, str):
        return (CELLS, ONE) if name == WHOLE_DOMAIN else domain.region_named(key, name)
    if kind != "load" or not isinstance(name, tuple) or len(name) != len(domain.axes):
        raise ValueError(f"{key}: a key is a name or, for a load, a point as a tuple of {len(domain.axes)} coordinates")
    return point_region(name), ONE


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
