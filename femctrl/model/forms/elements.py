"""The element of a field, as plain values that a run folder can store."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from femctrl.base import checks
from femctrl.model.parts import require_name

if TYPE_CHECKING:
    import skfem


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
