"""What a plant's forms say on one mesh, whatever its controller: the order of each field, its rows, and V."""

from functools import cached_property

from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, substitute, total, variable
from femctrl.model.domain.scope import BOUNDARY, CELLS
from femctrl.model.forms.declared import KINDS, TRIAL, Context, Forms
from femctrl.model.forms.elements import FieldElement
from femctrl.model.forms.rows import Row, integrated, readings
from femctrl.model.forms.tracing import vanishes


class FormModel:
    """mass(u_t, z) + stiffness(u, z) = load(z), or the same at second order as two equations of first order.

    Attributes
    ----------
    elements, components
        Each field's element and the names of its components. The velocities come last.
    velocities
        That of each component of second order.
    moving
        The components whose rates ``mass`` takes.
    """

    def __init__(self, forms: Forms, context: Context) -> None:
        self._axes = axes = context.domain.axes
        self._ranges = context.domain.ranges
        self.traced = forms.traced(context)
        self.elements: dict[str, FieldElement] = dict(forms.elements)
        self.components = {name: element.component_names(name) for name, element in forms.elements.items()}
        self._own = [each for names in self.components.values() for each in names]
        self._rows = {(kind, name): Row.of(self.traced, kind, name, axes) for kind in KINDS for name in self._own}
        for name in (name for name in self._own if all(self._rows[kind, name].is_zero for kind in KINDS)):
            raise ValueError(f"no form has the test function of {name}, so {name} has no equation")
        self.velocities: dict[str, str] = {}
        self.moving = self._under("mass")
        for name in forms.elements if forms.order == 2 else ():
            if not {*self.moving}.isdisjoint(self.components[name]):
                self._add_velocity(name)
        self._is_second_order = forms.order == 2
        if self._is_second_order:
            self.moving = list(self.velocities.values())
            self._require_known_rates()

    def _under(self, kind: str) -> list[str]:
        """Return the components on which the forms of this kind act as trial functions."""
        names = {name for row in self._own for tree in self._rows[kind, row].trees for name in tree.names}
        return [own for own in self._own if any(each + TRIAL in names for each in readings(own, self._axes))]

    def _add_velocity(self, field: str) -> None:
        self.velocities |= {name: f"{name}_t" for name in self.components[field]}
        self.elements[f"{field}_t"] = self.elements[field]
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

    def equation(self, name: str) -> tuple[Row, Row]:
        """Return the two sides of a component's equation: the forces, and what has the time derivatives."""
        itself = {own: own for own in self._own}
        forces = self._rows["load", name].less(self._rows["stiffness", name].applied_to(self._trials(itself)))
        if not self._is_second_order:
            return forces, self._rows["mass", name].applied_to(self._trials(itself, "'"))
        damping = self._rows["damping", name]
        first_order = {own: own for own in self._own if own not in self.velocities}
        forces = forces.less(damping.applied_to(self._trials(self.velocities)))
        inertial = self._rows["mass", name].applied_to(self._trials(self.velocities, "'"))
        return forces, inertial.less(damping.applied_to(self._trials(first_order, "'")).mapped(Node.__neg__))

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

    @cached_property
    def _energy_integrands(self) -> list[tuple[Node, Node]]:
        return [pair for kind, own in self._in_energy.items() for pair in self._bilinear(kind, own, own)]

    @property
    def twice_energy(self) -> Node:
        return integrated(self._energy_integrands)

    def energy_pairs(self) -> dict[str, dict[tuple[str, str], Node]]:
        """Return, by region, the factor of each product of two readings in 2 V."""
        names = [each for own in (*self._own, *self.velocities.values()) for each in readings(own, self._axes)]
        found = {}
        for region, trees in zip((CELLS, BOUNDARY), zip(*self._energy_integrands, strict=True), strict=True):
            slopes = {name: derivative(total(trees), variable(name)) for name in names}
            pairs = {(one, other): 0.5 * derivative(slopes[one], variable(other)) for one in names for other in names}
            found[region] = {pair: tree for pair, tree in pairs.items() if tree is not ZERO}
        return found

    def stored_power(self) -> list[tuple[Node, Node]]:
        """Return the integrands of stiffness(u, u_t), the rate of the energy that a solid stores."""
        return self._bilinear("stiffness", {name: name for name in self.velocities}, self.velocities)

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
            if changing or not vanishes(forward - backward, self._ranges, forward):
                return False
        return True

    def depends_on(self, tree: Node, name: str) -> bool:
        """Return whether a tree changes with a variable. One that calls a form on numbers names them all."""
        return name in tree.names and not vanishes(
            substitute(tree, {variable(name): 1.1 * variable(name)}) - tree, self._ranges
        )
