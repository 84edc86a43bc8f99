"""The equation of each component of a form plant's fields, gathered from all its forms."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, substitute, total, variable
from femctrl.model.answers.keys import Key, numbered
from femctrl.model.domain.scope import BOUNDARY, CELLS, over
from femctrl.model.forms.declared import TRIAL, TracedForm
from femctrl.model.typed.field import FieldEquation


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

    def mapped(self, change: Callable[[Node], Node]) -> "Row":
        return Row(tuple(map(change, self.inside)), tuple(map(change, self.on_boundary)))

    def less(self, other: "Row") -> "Row":
        inside, on_boundary = (tuple(map(Node.__sub__, *pair)) for pair in zip(self, other, strict=True))
        return Row(inside, on_boundary)

    def applied_to(self, trials: Mapping[str, Node]) -> "Row":
        """Return a bilinear form's row, with these trees for the variables of its trial functions, and others zero."""
        names = {name for tree in self.trees for name in tree.names if name.endswith(TRIAL)}
        changes = {variable(name): trials.get(name.removesuffix(TRIAL), ZERO) for name in names}
        return self.mapped(lambda tree: substitute(tree, changes))

    def tested_with(self, name: str, axes: Sequence[str]) -> tuple[Node, Node]:
        """Return its integrands in the cells and on the boundary, with this component as the test function."""
        tests = [*map(variable, readings(name, axes))]
        inside, on_boundary = (total(map(Node.__mul__, trees, tests)) for trees in self)
        return inside, on_boundary


def readings(component: str, axes: Sequence[str]) -> list[str]:
    """Return the names of a component's value and of its slopes."""
    return [component, *(f"{component}_{axis}" for axis in axes)]


def integrated(integrands: Iterable[tuple[Node, Node]]) -> Node:
    """Return the sum of some integrals over the cells and over the boundary."""
    pairs = list(integrands)
    return over(CELLS, total(inside for inside, _ in pairs)) + over(BOUNDARY, total(outer for _, outer in pairs))


@dataclass(frozen=True, eq=False, kw_only=True)
class FormField(FieldEquation):
    """A component, whose equation is ``inertial`` = ``forces`` in the rows of the component ``test``.

    That is itself, except at second order: there a displacement and its velocity have each other's rows. The
    coefficients of the template are what the forms amount to, and serve the estimates of errors and of time scales.
    """

    test: str
    forces: Row
    inertial: Row
    number: int  # which tells its boundaries' keys from those of the other components

    @property
    def row(self) -> Row:
        """What must vanish for every test function."""
        return self.forces.less(self.inertial)

    def coefficients(self) -> dict[Key, Node]:
        inside = [tree for tree in self.row.inside if tree is not ZERO]
        on_boundary = [tree for tree in self.row.on_boundary if tree is not ZERO]
        found = numbered(f"the weak form of {self.name}", inside)
        found |= numbered(f"plant.boundaries.forms of {self.name}", on_boundary)
        return found | {Key(f"plant.boundaries.{name}", self.number): tree for name, tree in self.boundaries.items()}

    def substituted(self, changes: Mapping[Node, Node]) -> "FormField":
        own = super().substituted(changes)
        forces = self.forces.mapped(lambda tree: substitute(tree, changes))
        return replace(self, reaction=own.reaction, boundaries=own.boundaries, forces=forces)


def mean_diffusion(forces: Row, component: str, axes: Sequence[str]) -> Node:
    """Return how much each flux grows with the component's slope along the same axis, as the mean over the axes."""
    slopes = map(variable, readings(component, axes)[1:])
    each = [-derivative(tree, slope) for tree, slope in zip(forces.inside[1:], slopes, strict=True)]
    return each[0] if len(set(each)) == 1 else total(each) / len(axes)
