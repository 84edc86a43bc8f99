"""A plant that the user's own scikit-fem forms define."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from dataclasses import fields as dataclass_fields
from typing import Any

from femctrl.base import checks
from femctrl.base.types import Entries, Section
from femctrl.model.base import BasePlant
from femctrl.model.domain import Domain
from femctrl.model.equations import WeakEquations
from femctrl.model.forms.declared import FieldElement, Forms
from femctrl.model.forms.equations import form_equations
from femctrl.model.loop import Closure
from femctrl.model.parts import Declaration, Parts

_IN_FORMS = tuple(each.name for each in dataclass_fields(Forms) if each.init)


@dataclass(frozen=True, eq=False, repr=False)
class FormPlant(BasePlant):
    """mass(u_t, z) + stiffness(u, z) = load(z) for every test function z, with the user's own scikit-fem forms.

    In place of a form there may be a table of them, such as ``{"domain": form, "outlet": form}``. Each then acts on
    the whole domain, or on the boundary or the subdomain of that name. A form finds the fields, the inputs, the
    parameters, the states and the data in ``w`` by name, and also ``t``, ``x``, ``h`` and on a boundary ``n``.

    Parameters
    ----------
    element
        A scikit-fem element, whose field is u; or a table of them by name, whose functions the forms take in order.
    mass, stiffness, damping
        Each a ``skfem.BilinearForm``. A field that ``mass`` leaves out is algebraic, as a pressure is. If nothing
        fixes its level, its mean is zero. ``mass`` may read the fields.
    load
        A ``skfem.LinearForm``, which may be nonlinear in the fields. With a point as its key it is taken there.
    domains
        The subdomain of each field that lives on one. Its conditions hold on the facets that it reaches.
    order, initial_rate
        With 2, the equation is mass(u_tt, z) + damping(u_t, z) + stiffness(u, z) = load(z). ``initial_rate`` is u_t
        at the start, in any form that initial data have.
    data
        Given fields by name, each as ``(basis, coefficients)``.
    boundaries
        By name, an equation that gives a value, or a list of them: ``"u = v*sin(pi*y)"``, ``"u[0] = 0"``.
        ``"others"`` stands for the facets that are named nowhere else. Any other condition is natural.
    outputs
        Named scalars: text, in which a vector has the components ``u[0]`` and ``u[1]``, or a ``skfem.Functional``.
    parameters, inputs, states, events, tables, controller_names, placement
        As those of a ``Plant``.
    """

    element: Any
    _: KW_ONLY
    mass: Any = None
    stiffness: Any = None
    damping: Any = None
    load: Any = None
    order: int = 1
    initial_rate: Any = None
    data: Any = None
    domains: Mapping[str, str] | None = None
    boundaries: Section | None = None
    parameters: Section = field(default_factory=dict)
    states: Mapping[str, Section] = field(default_factory=dict)
    outputs: Section = field(default_factory=dict)
    inputs: Sequence[str] = ("v",)
    events: Mapping[str, Section] = field(default_factory=dict)
    tables: Section = field(default_factory=dict)
    controller_names: Sequence[str] = ()
    placement: Domain | None = None
    #: Not for users: the same forms as one object, which keeps their trees for all plants that share them
    forms: Forms | None = None

    def __post_init__(self) -> None:
        if self.boundaries is not None and not isinstance(self.boundaries, Mapping):
            raise ValueError(f"plant.boundaries must map names to equations, not {checks.shown(self.boundaries)}")
        own = {name: getattr(self, name) for name in _IN_FORMS}
        is_same = self.forms and all(value is getattr(self.forms, name) for name, value in own.items())
        parts = Parts.checked("plant", {}, self.states, self.outputs, self.events)
        self._settle({"forms": self.forms if is_same else Forms(**own)}, parts)
        if self.has_equations:
            self.equations  # noqa: B018  (parsing them checks them)

    @classmethod
    def of(cls, forms: Forms, **others: Any) -> "FormPlant":
        """Return the plant with these forms, and with the arguments that a case has as keys."""
        return cls(**{name: getattr(forms, name) for name in _IN_FORMS}, forms=forms, **others)

    @property
    def _forms(self) -> Forms:
        assert self.forms is not None
        return self.forms

    @property
    def fields(self) -> Mapping[str, Section]:  # type: ignore[override]
        """The fields after the first."""
        return {name: {} for name in list(self._forms.elements)[1:]}

    @property
    def elements(self) -> Mapping[str, FieldElement]:
        return self._forms.elements

    @property
    def observed_fields(self) -> list[str]:
        return list(self.equations.names.fields)

    @property
    def case_keys(self) -> Entries:
        own = {name: getattr(self, name) for name in ("boundaries", "states", "events") if getattr(self, name)}
        return {"forms": self.forms} | own | ({} if self.inputs == ("v",) else {"inputs": self.inputs})

    @property
    def declaration(self) -> Declaration:
        own = self._declaration({"boundaries": dict(self.boundaries or {})})
        return own._replace(main=next(iter(self._forms.elements)))

    def equations_under(self, closure: Closure | None) -> WeakEquations:
        self._require_mesh()
        return form_equations(self._forms, self.declaration, closure)
