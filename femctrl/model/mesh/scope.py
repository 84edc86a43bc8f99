"""The names of a plant on a mesh: coordinates, slopes, boundaries and subdomains.

Every scalar of a field is an integral over a region, which is the cells, the boundary, or a single point.
"""

from collections.abc import Callable
from typing import Self

from femctrl.expressions.tree import FUNCTIONALS, ONE, Node, fold, names_of, substitute, variable
from femctrl.model.domain import (
    BOUNDARY,
    CELLS,
    OUTER,
    Domain,
    inside,
    listed,
    on,
    only,
    over,
    point_region,
    refusal_of,
)
from femctrl.model.scope import Scope, Vocabulary, flux_of, has_delta, normal, spelt


class MeshScope(Scope):
    """``outer`` is 1 on the outer boundary, and 0 on named facets inside the domain."""

    def __init__(
        self,
        domain: Domain,
        names: Vocabulary,
        whole_flux: Callable[[str, Self], Node],
    ) -> None:
        super().__init__(domain, names, whole_flux)
        #: Each field and boundary whose flux an expression integrates
        self.supplies: set[tuple[str, str]] = set()
        self.outer = OUTER if domain.interior else ONE
        declared = {name for group in names for name in group}
        own = {*self}
        added = {f"{name}_n": variable(f"{name}_n") for name in self.fields}
        added |= {name: inside(name) for name, first in domain.subdomains.items() if name == first or name not in own}
        for name in (added.keys() & own) | (declared & {*self.axes}):
            raise ValueError(f"the name {name} is a coordinate, a slope or a subdomain on this mesh, and so is taken")
        added |= {name: on(name) for name in domain.boundaries if name not in own and name not in added}
        self.trees |= added
        self.of_boundary = {*(f"{name}_n" for name in self.fields), *(on(name).data for name in domain.boundaries)}
        self.of_boundary |= {each.data for each in (*map(normal, domain.axes), *map(flux_of, self.fields), OUTER)}
        self.pointwise |= {tree.data for tree in added.values()} | self.of_boundary

    def require_scalar(self, tree: Node, key: str) -> Node:
        return super().require_scalar(self._with_extremes_over_names(tree), key)

    def _with_extremes_over_names(self, tree: Node) -> Node:
        """In a scalar, maximum(f, NAME) is taken over that name. In a coefficient it is the greater of two values."""

        def visit(each: Node, args: list[Node]) -> Node:
            if each.op in ("maximum", "minimum") and str(args[1].data).startswith(("@in:", "@on:")):
                return self.extreme(each.op, args[0], self._named(args[1], each.op)[1])
            return substitute(each, dict(zip(each.args, args, strict=False)))

        has_names = any(name.startswith(("@in:", "@on:")) for name in tree.free)
        return fold([tree], visit, FUNCTIONALS)[tree] if has_names else tree

    def _named(self, indicator: Node, function: str) -> tuple[str, Node]:
        """Return the region and the indicator for a function's second argument."""
        kind, _, name = str(indicator.data).partition(":")
        return self.domain.region_named(f"the second argument of {function}", name if kind in ("@in", "@on") else "")

    def integrated(self, region: str, tree: Node) -> Node:
        return over(region, tree)

    def integral(self, tree: Node, *limits: Node) -> Node:
        """Return the integral over the domain, or over the subdomain or the boundary that the second argument names."""
        if len(limits) > 1 or has_delta(tree):
            raise refusal_of("limits of integrals", "an integral with limits or with delta")
        region, indicator = self._named(limits[0], "integral") if limits else (CELLS, ONE)
        if region == CELLS:
            return over(CELLS, only(indicator, self.require_inside(tree, "an integral over cells")))
        name = indicator.data.partition(":")[2]
        self.require_two_sided(tree, name)
        self.supplies |= {(field, name) for field in self.fields if flux_of(field).data in tree.free}
        return over(BOUNDARY, only(indicator, self.on_boundary(tree)))

    def require_two_sided(self, tree: Node, boundary: str) -> None:
        """Refuse, on facets inside the domain, what needs an outward direction."""
        outward = {*(f"{name}_n" for name in self.fields), *(normal(axis).data for axis in self.axes)}
        for name in sorted(tree.free & outward) if boundary in self.domain.interior else ():
            raise ValueError(
                f"{boundary} has facets inside the domain, where {spelt(name)} has no outward direction. "
                "It can be given a value, or a source by flux(...) = ..."
            )

    def _through(self, flux: Node, boundary: Node) -> Node:
        name = str(boundary.data).partition(":")[2]
        if name not in self.domain.boundaries:
            raise ValueError(f"the second argument of flux must name a boundary: {listed(self.domain.boundaries)}")
        self.supplies |= {(field, name) for field in self.fields if flux_of(field).data in flux.free}
        return over(BOUNDARY, only(on(name), self.on_boundary(flux)))

    def at(self, tree: Node, *position: Node) -> Node:
        if any(each.value is None for each in position):
            raise refusal_of("moving points", "a point that moves")
        return over(point_region(each.data for each in position), self.require_inside(tree, "at"))

    def _normal_slope(self, name: str) -> Node | None:
        """Return the tree of a field's u_n, or None where that is an unknown of its own."""
        return None

    def on_boundary(self, tree: Node) -> Node:
        """Write out each flux, and take each gradient's normal part from u_n, which is more accurate.

        Inside the domain u_n is the jump of the normal slope, and a flux is what the facet supplies to both sides.
        """
        changes = {flux_of(name): self.whole_flux(name) for name in self.fields if flux_of(name).data in tree.free}
        for name in self.fields:
            slopes = self.gradient(name)
            across = variable(f"{name}_n")
            if tree.free.isdisjoint(names_of([across, *slopes])):
                continue
            if derived := self._normal_slope(name):
                changes[across] = derived
            else:
                excess = self.outer * (across - self.outward(slopes))
                changes |= {slope: slope + normal(axis) * excess for slope, axis in zip(slopes, self.axes, strict=True)}
        return substitute(tree, changes)
