"""What a plant's forms say of each scalar component, whatever its controller."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from femctrl.base import checks
from femctrl.base.types import Section
from femctrl.expressions.tree import ONE, ZERO, Node, names_of, substitute, substituted, total, variable, walk
from femctrl.model.domain import BOUNDARY, CELLS, OTHERS, POINT, Domain, only, over, reached_by
from femctrl.model.forms.declared import KINDS, TRIAL, Context, FieldElement, Forms, TracedForm
from femctrl.model.forms.tracing import vanishes
from femctrl.model.scope import readings
from femctrl.model.typed import is_periodic

_LEFT_SIDE = re.compile(r"\s*(\w+)\s*(?:\[\s*(\d+)\s*\])?\s*=")
_LAST_COMPONENT = re.compile(r".*\b(\w+)\s*\[\s*(\d+)\s*\](?!_)[^=]*=")  # of a condition on several


class Row(NamedTuple):
    """What multiplies a test function's value, and then each of its slopes: in the cells, and on the boundary."""

    inside: tuple[Node, ...]
    on_boundary: tuple[Node, ...]

    @classmethod
    def of(cls, forms: Iterable[TracedForm], kind: str, test: str, axes: Sequence[str]) -> "Row":
        """Return the sum of the forms of one kind, for one component's test function."""
        own = [form for form in forms if form.kind == kind]
        names = readings(test, axes)

        def summed(region: str) -> tuple[Node, ...]:
            return tuple(total(form.acting(name) for form in own if form.region == region) for name in names)

        return cls(summed(CELLS), summed(BOUNDARY))

    @property
    def trees(self) -> tuple[Node, ...]:
        return (*self.inside, *self.on_boundary)

    @property
    def is_zero(self) -> bool:
        return all(tree is ZERO for tree in self.trees)

    def less(self, *others: "Row") -> "Row":
        """Return the difference from the sum of some others."""
        inside, on_boundary = (
            tuple(own - total(theirs) for own, *theirs in zip(*parts, strict=True))
            for parts in zip(self, *others, strict=True)
        )
        return Row(inside, on_boundary)

    def applied_to(self, trials: Mapping[str, Node]) -> "Row":
        """Return a bilinear form's row, with these trees for the variables of its trial functions, and others zero."""
        names = {name for tree in self.trees for name in tree.names if name.endswith(TRIAL)}
        changes = {variable(name): trials.get(name.removesuffix(TRIAL), ZERO) for name in names}
        return substituted(self, changes)

    def tested_with(self, name: str, axes: Sequence[str]) -> tuple[Node, Node]:
        """Return its integrands in the cells and on the boundary, with this component as the test function."""
        tests = [*map(variable, readings(name, axes))]
        inside, on_boundary = (total(map(Node.__mul__, trees, tests)) for trees in self)
        return inside, on_boundary


class FormModel:
    """mass(u_t, z) + stiffness(u, z) = load(z), or the same at second order as two equations of first order.

    Attributes
    ----------
    elements, components
        Each field's element and the names of its components. The velocities come last.
    velocities
        That of each component of second order.
    homes
        The indicator of the subdomain of each component that lives on one.
    moving
        The components whose rates ``mass`` takes.
    """

    def __init__(self, forms: Forms, context: Context) -> None:
        self._axes = axes = context.domain.axes
        self._domain = context.domain
        self.traced = forms.traced(context)
        self.elements: dict[str, FieldElement] = dict(forms.elements)
        self.components = {name: element.component_names(name) for name, element in forms.elements.items()}
        self._own = [each for names in self.components.values() for each in names]
        self._rows = {(kind, name): Row.of(self.traced, kind, name, axes) for kind in KINDS for name in self._own}
        for name in (name for name in self._own if all(self._rows[kind, name].is_zero for kind in KINDS)):
            raise ValueError(f"no form has the test function of {name}, so {name} has no equation")
        self.homes = forms.homes(context.domain)
        self._rows = {(kind, name): self._at_home(name, row) for (kind, name), row in self._rows.items()}
        self.velocities: dict[str, str] = {}
        self.moving = self._under("mass")
        for name in forms.elements if forms.order == 2 else ():
            if not {*self.moving}.isdisjoint(self.components[name]):
                self._add_velocity(name)
        self._is_second_order = forms.order == 2
        if self._is_second_order:
            self.moving = list(self.velocities.values())
            self._require_known_rates()

    def _at_home(self, name: str, row: Row) -> Row:
        """Return a component's row, in which no field acts outside its subdomain."""
        on_facets = {each: reached_by(home) for each, home in self.homes.items()}
        return Row(self._confined(name, row.inside, self.homes), self._confined(name, row.on_boundary, on_facets))

    def _confined(self, name: str, trees: tuple[Node, ...], homes: Mapping[str, Node]) -> tuple[Node, ...]:
        home = homes.get(name, ONE)
        absent = {
            variable(each + suffix): only(indicator, variable(each + suffix))
            for other, indicator in homes.items()
            for each in (*readings(other, self._axes), *readings(f"{other}_t", self._axes))
            for suffix in ("", TRIAL)
            if indicator is not home
        }
        return tuple(only(home, tree) for tree in substituted(trees, absent))

    def at_points(self, name: str) -> list[tuple[str, Node, int]]:
        """Return the loads at points on a component: the region, the tree, and the number of the test's reading."""
        loads = (form for form in self.traced if form.region.startswith(POINT))
        return [
            (form.region, form.acting(each), k) for form in loads for k, each in enumerate(readings(name, self._axes))
        ]

    def _under(self, kind: str) -> list[str]:
        """Return the components on which the forms of this kind act as trial functions."""
        names = {name for row in self._own for tree in self._rows[kind, row].trees for name in tree.names}
        return [own for own in self._own if any(each + TRIAL in names for each in readings(own, self._axes))]

    def _add_velocity(self, field: str) -> None:
        self.velocities |= {name: f"{name}_t" for name in self.components[field]}
        self.elements[f"{field}_t"] = self.elements[field]
        self.homes |= {f"{name}_t": self.homes[name] for name in self.components[field] if name in self.homes}
        self.components[f"{field}_t"] = tuple(self.velocities[name] for name in self.components[field])

    def _require_known_rates(self) -> None:
        unknown = {each for own in self._own if own not in self.velocities for each in readings(f"{own}_t", self._axes)}
        for form in self.traced:
            for name in sorted(unknown & {name for tree in form.trees.values() for name in tree.names}):
                raise ValueError(
                    f"{form.form.key} reads {name}, the rate of a field without mass; that goes in damping"
                )

    def _trials(self, meanings: dict[str, str], suffix: str = "") -> dict[str, Node]:
        """Return what stands for the value and the slopes of some trial functions."""
        return {
            trial: variable(name + suffix)
            for own, meaning in meanings.items()
            for trial, name in zip(readings(own, self._axes), readings(meaning, self._axes), strict=True)
        }

    def equation(self, name: str) -> Row:
        """Return what must vanish for each test function of a component."""
        itself = {own: own for own in self._own}
        stiffness, damping, mass = (self._rows[kind, name] for kind in ("stiffness", "damping", "mass"))
        first_order = {own: own for own in self._own if own not in self.velocities}
        return self._rows["load", name].less(
            stiffness.applied_to(self._trials(itself)),
            damping.applied_to(self._trials(self.velocities) | self._trials(first_order, "'")),
            mass.applied_to(self._trials(self.velocities or itself, "'")),
        )

    def _bilinear(self, kind: str, trials: dict[str, str], tests: dict[str, str]) -> list[tuple[Node, Node]]:
        """Return the integrands of a form, with these components in place of its trial and its test functions."""
        own = self._trials(trials)
        return [self._rows[kind, row].applied_to(own).tested_with(test, self._axes) for row, test in tests.items()]

    @cached_property
    def _in_energy(self) -> dict[str, dict[str, str]]:
        """The forms that make V, each with what it is applied to."""
        if self._is_second_order:
            return {"mass": self.velocities, "stiffness": {name: name for name in self.velocities}}
        return {"mass": {name: name for name in self._own}}

    @property
    def twice_energy(self) -> Node:
        """The fields' part of 2 V."""
        pairs = [pair for kind, own in self._in_energy.items() for pair in self._bilinear(kind, own, own)]
        return over(CELLS, total(inside for inside, _ in pairs)) + over(BOUNDARY, total(outer for _, outer in pairs))

    @cached_property
    def has_symmetric_energy(self) -> bool:
        """Whether the forms in V are symmetric, and depend on neither the time nor an input."""
        for kind, own in self._in_energy.items():
            one = {name: f"{name}@one" for name in own}
            other = {name: f"{name}@other" for name in own}
            forward, backward = (
                total(map(total, self._bilinear(kind, *pair))) for pair in ((one, other), (other, one))
            )
            changing = {name for name in forward.names if "@" not in name} - {*self._axes}
            if changing or not vanishes(forward - backward, self._domain, forward):
                return False
        return True

    def reads_any(self, trees: Sequence[Node], names: Sequence[str]) -> bool:
        """Return whether some trees change with any of these variables. One that calls a form on numbers names all."""
        stretched = {variable(name): 1.1 * variable(name) for name in names}
        is_traced = all(each.op != "call" for each in walk(trees))
        if is_traced or names_of(trees).isdisjoint(names):
            return not names_of(trees).isdisjoint(names)
        return not all(vanishes(substitute(tree, stretched) - tree, self._domain) for tree in trees)


def given_values(
    boundaries: Section, components: Mapping[str, tuple[str, ...]], domain: Domain
) -> dict[str, dict[str, str]]:
    """Return, for each component, its equation on each boundary that has one, with "others" last."""
    found: dict[str, dict[str, str]] = {each: {} for names in components.values() for each in names}
    for boundary in sorted(boundaries, key=lambda each: each == OTHERS):
        key = f"plant.boundaries.{boundary}"
        domain.require_boundary(key, boundary)
        given = boundaries[boundary]
        for text in given if isinstance(given, list | tuple) else [given]:
            for component, equation in _by_component(key, text, components).items():
                if boundary in found[component]:
                    raise ValueError(f"{key} gives {component} twice")
                found[component][boundary] = equation
    return found


def _by_component(key: str, text: object, components: Mapping[str, tuple[str, ...]]) -> dict[str, str]:
    """An equation for a whole vector stands for one for each of its components."""
    if not isinstance(text, str):
        raise ValueError(f'{key} must be an equation in quotes, such as "u = 0", not {checks.shown(text)}')
    if is_periodic(text):
        return {each: text for names in components.values() for each in names}
    match = _LEFT_SIDE.match(text) or _LAST_COMPONENT.match(text)
    if not match or match[1] not in components:
        raise ValueError(
            f"{key} = {checks.shown(text)} must give a value, with one of {', '.join(components)} or a component of it "
            f'alone before "=". A flux belongs in a form on that boundary, as in load={{"domain": ..., "right": ...}}'
        )
    name, index = match.groups()
    own = components[name]
    is_vector = own != (name,)
    if index is None and not is_vector:
        return {name: text}
    if index is None:
        vectors = [field for field, names in components.items() if names != (field,)]
        return {component: _indexed(text, vectors, k) for k, component in enumerate(own)}
    if not is_vector or int(index) >= len(own):
        has = f"has {len(own)} components" if is_vector else "is a scalar"
        raise ValueError(f"{key}: there is no {name}[{index}], since {name} {has}")
    return {own[int(index)]: text}


def _indexed(text: str, vectors: Collection[str], index: int) -> str:
    return re.sub(rf"\b({'|'.join(vectors)})\b(?!\s*\[)", rf"\1[{index}]", text)
