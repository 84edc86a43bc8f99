"""The names that a form plant's expressions may use: components such as u[0], its data, and functionals."""

from collections.abc import Callable, Mapping, Sequence

from femctrl.expressions.tree import Node, substitute, variable
from femctrl.model.domain.scope import DomainScope
from femctrl.model.scope import FORM_SIZE, flux_of


class FormScope(DomainScope):
    """Its fields are scalar components. ``take_forms`` completes it."""

    def take_forms(
        self,
        data: Mapping[str, Node],
        without_rates: Sequence[str],
        functional: Callable[[object, str], Node | None],
        normal_slope: Callable[[str], Node],
    ) -> None:
        """Add the variables of the ``data`` by name, and say how to read a functional and a component's u_n."""
        self._functional = functional
        self._normal_slope = normal_slope
        for name in {f"{each}_t" for each in without_rates} & {*self.rates}:
            del self.trees[name]
        self._optional |= data
        self.pointwise |= {FORM_SIZE.data, *(tree.data for tree in data.values())}
        for name, tree in [*self.trees.items(), *data.items()]:
            vector, _, rest = name.partition("[")
            index, _, suffix = rest.partition("]")
            if suffix:  # u[0]_x is u_x[0] too
                self._optional[f"{vector}{suffix}[{index}]"] = tree

    def _tree(self, given: object, key: str, positional: tuple[str, ...], lone_by_name: bool, equation: bool) -> Node:
        return super()._tree(self._functional(given, key) or given, key, positional, lone_by_name, equation)

    def on_boundary(self, tree: Node) -> Node:
        changes = {variable(f"{name}_n"): self._normal_slope(name) for name in self._fields if f"{name}_n" in tree.free}
        changes |= {flux_of(name): self.whole_flux(name) for name in self._fields if flux_of(name).data in tree.free}
        return substitute(tree, changes)
