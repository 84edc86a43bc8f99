"""The names of a plant on a mesh in any dimension: coordinates, slopes, boundaries and subdomains.

Every scalar of a field is an integral over a region, which is the domain, its boundary, or a single point.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.sections import Entries, Section
from femctrl.expressions.parser import Located
from femctrl.expressions.tree import FUNCTIONALS, ONE, Node, apply, fold, substitute, total, variable
from femctrl.model.abilities import refusal_of
from femctrl.model.scope import Scope, flux_of, normal, spelt
from femctrl.model.sources import has_delta

AXES = ("x", "y", "z")
CELLS = "@cells"
BOUNDARY = "@boundary"
POINT = "@at:"
#: 1 on the outer boundary, and 0 on named facets inside the domain
OUTER = variable("@outer")


@runtime_checkable
class NamedMesh(Protocol):
    """A mesh whose boundaries and subdomains have names. Only its back end knows its cells."""

    @property
    def boundaries(self) -> Mapping[str, Array]: ...

    @property
    def subdomains(self) -> Mapping[str, Array]: ...

    def arrays(self) -> dict[str, Array]:
        """Return what a run folder stores of it, besides its names."""


class Domain(NamedTuple):
    """What the equations need to know of a mesh. ``roots`` is that mesh, for whoever solves them.

    Each boundary and subdomain maps to the first name that has the same members. ``interior`` are the boundaries that
    have facets inside the domain. ``direction`` is that of a convection which was given as one expression.
    """

    box: tuple[tuple[float, float], ...]
    boundaries: Mapping[str, str]
    subdomains: Mapping[str, str]
    roots: NamedMesh
    direction: tuple[float, ...] | None = None
    interior: frozenset[str] = frozenset()
    #: The fields whose level nothing fixes on this mesh, each with a point inside it
    floating: Mapping[str, tuple[float, ...]] = {}

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: len(self.box)]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The ends of the bounding box along each axis, by its name."""
        return dict(zip(self.axes, self.box, strict=True))


def listed(names: Mapping[str, str]) -> str:
    """Return boundaries or subdomains for a message, with each one's further names in brackets."""
    alike = [[name for name in names if names[name] == first] for first in dict.fromkeys(names.values())]
    return ", ".join(first + (f" ({', '.join(others)})" if others else "") for first, *others in alike)


def inside(name: str) -> Node:
    """1 in a subdomain, and 0 elsewhere."""
    return variable(f"@in:{name}")


def on(name: str) -> Node:
    """1 on a named boundary, and 0 on the rest."""
    return variable(f"@on:{name}")


def over(region: str, integrand: Node) -> Node:
    return apply("integral", integrand, variable(region))


def only(indicator: Node, tree: Node) -> Node:
    """The tree where the indicator is 1. Elsewhere it is zero, even if the tree is not finite there."""
    return apply("where", indicator, tree, 0)


class DomainScope(Scope):
    """``of_boundary`` are the variables that have a value on the boundary only."""

    def __init__(
        self,
        domain: Domain,
        named_data: Section,
        fields: Sequence[str],
        inputs: Sequence[str],
        scalars: Sequence[str],
        outputs: Section,
        whole_flux: Callable[[str], Node] | None = None,
    ) -> None:
        super().__init__(domain.box[0], named_data, fields, [], inputs, scalars, outputs, whole_flux=whole_flux)
        self.domain = domain
        self.axes = domain.axes
        #: Each field and boundary whose flux an expression integrates
        self.supplies: set[tuple[str, str]] = set()
        self.outer = OUTER if domain.interior else ONE
        own = {*self}
        slopes = [f"{name}_{axis}" for name in fields for axis in (*domain.axes[1:], "n")]
        added = {name: variable(name) for name in (*domain.axes[1:], *slopes)}
        added |= {name: inside(name) for name, first in domain.subdomains.items() if name == first or name not in own}
        for name in added.keys() & own:
            raise ValueError(f"the name {name} is a coordinate, a slope or a subdomain on this mesh, and so is taken")
        added |= {name: on(name) for name in domain.boundaries if name not in own and name not in added}
        self.trees |= added
        self._optional = {f"n_{axis}": normal(axis) for axis in domain.axes}
        self.of_boundary = {*(f"{name}_n" for name in fields), *(on(name).data for name in domain.boundaries)}
        self.of_boundary |= {each.data for each in (*map(normal, domain.axes), *map(flux_of, fields), OUTER)}
        self.pointwise |= {tree.data for tree in added.values()} | self.of_boundary

    def _measurements(self) -> Entries:
        return {"at": (1 + len(self.domain.box), self.at), "integral": ((1, 2, 3), self.integral)}

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return self.domain.box

    def over(self, tree: Node, region: str | None) -> Node:
        if region is None:
            return self.integral(tree)
        checks.choice("region", region, (*self.domain.boundaries, *self.domain.subdomains))
        return self.integral(tree, inside(region) if region in self.domain.subdomains else on(region))

    def require_scalar(self, tree: Node, key: str) -> Node:
        tree = self._with_extremes_over_names(tree)
        if varying := sorted(tree.free & self.pointwise, key=lambda name: (name in AXES, name)):
            point = ", ".join(f"{axis}0" for axis in self.domain.axes)
            raise Located(
                f"{key} must be one number, but {spelt(varying[0])} varies in space; "
                f"use at(..., {point}) or integral(...)"
            )
        return tree

    def _with_extremes_over_names(self, tree: Node) -> Node:
        """In a scalar, maximum(f, NAME) is taken over that name. In a coefficient it is the greater of two values."""

        def visit(each: Node, args: list[Node]) -> Node:
            if each.op in ("maximum", "minimum") and str(args[1].data).startswith(("@in:", "@on:")):
                return self.extreme(each.op, args[0], self._only_region(args[1], each.op))
            return substitute(each, dict(zip(each.args, args, strict=False)))

        has_names = any(name.startswith(("@in:", "@on:")) for name in tree.free)
        return fold([tree], visit, FUNCTIONALS)[tree] if has_names else tree

    def _only_region(self, region: Node, function: str) -> Node:
        """Return a boundary's or a subdomain's indicator, unless both have that name."""
        domain = self.domain
        if region not in (*map(on, domain.boundaries), *map(inside, domain.subdomains)):
            names = ", ".join(filter(None, map(listed, (domain.boundaries, domain.subdomains)))) or "none"
            raise ValueError(
                f"the second argument of {function} must name a boundary or a subdomain; the mesh has {names}"
            )
        name = region.data.partition(":")[2]
        if name in domain.boundaries and name in domain.subdomains:
            raise ValueError(
                f"{name} is both a boundary and a subdomain; use another of its names. "
                f"The boundaries are {listed(domain.boundaries)}, and the subdomains {listed(domain.subdomains)}"
            )
        return region

    def require_inside(self, tree: Node, what: str) -> Node:
        """The tree, if it has a value inside the domain."""
        for name in sorted(tree.free & self.of_boundary):
            raise ValueError(f"{what} uses {spelt(name)}, which has a value on the boundary only")
        return tree

    def integral(self, tree: Node, *limits: Node) -> Node:
        """Over the domain, or over the subdomain or the named boundary that takes the place of the limits."""
        if len(limits) > 1 or has_delta(tree):
            raise refusal_of("limits of integrals", "an integral with limits or with delta")
        region = self._only_region(limits[0], "integral") if limits else ONE
        if region in map(on, self.domain.boundaries):
            name = region.data.partition(":")[2]
            self.require_two_sided(tree, name)
            self.supplies |= {(field, name) for field in self._fields if flux_of(field).data in tree.free}
            return over(BOUNDARY, only(region, self.on_boundary(tree)))
        return over(CELLS, only(region, self.require_inside(tree, "an integral over cells")))

    def require_two_sided(self, tree: Node, boundary: str) -> None:
        """Refuse, on facets inside the domain, what needs an outward direction."""
        outward = {*(f"{name}_n" for name in self._fields), *(normal(axis).data for axis in self.axes)}
        for name in sorted(tree.free & outward) if boundary in self.domain.interior else ():
            raise ValueError(
                f"{boundary} has facets inside the domain, where {spelt(name)} has no outward direction. "
                "It can be given a value, or a source by flux(...) = ..."
            )

    def _through(self, flux: Node, boundary: Node) -> Node:
        name = str(boundary.data).partition(":")[2]
        if name not in self.domain.boundaries:
            raise ValueError(f"the second argument of flux must name a boundary: {listed(self.domain.boundaries)}")
        self.supplies.add((flux.data.partition(":")[2], name))
        return over(BOUNDARY, only(on(name), self.on_boundary(flux)))

    def at(self, tree: Node, *position: Node) -> Node:
        if any(each.value is None for each in position):
            raise refusal_of("moving points", "a point that moves")
        point = ",".join(repr(checks.finite("a coordinate", each.value)) for each in position)
        return over(POINT + point, self.require_inside(tree, "at"))

    def on_boundary(self, tree: Node) -> Node:
        """With each gradient's normal part taken from u_n, which is more accurate, and each flux written out.

        Inside the domain u_n is the jump of the normal slope, and a flux is what the facet supplies to both sides.
        """
        changes: dict[Node, Node] = {}
        for name in (name for name in self.unknowns if name not in self.rates):
            slopes = self.gradient(name)
            excess = self.outer * (variable(f"{name}_n") - self.outward(slopes))
            changes |= {slope: slope + normal(axis) * excess for slope, axis in zip(slopes, self.axes, strict=True)}
        for name in (name for name in self._fields if flux_of(name).data in tree.free):
            changes[flux_of(name)] = self.whole_flux(name)
        return substitute(tree, changes)

    def gradient(self, name: str) -> list[Node]:
        return [variable(f"{name}_{axis}") for axis in self.axes]

    def outward(self, vector: Sequence[Node]) -> Node:
        """Return a vector's component along the outward normal."""
        return total(each * normal(axis) for each, axis in zip(vector, self.axes, strict=True))


def point_named(region: str) -> Array:
    """Return the coordinates of a region that is one point, as a column."""
    return np.array(region.removeprefix(POINT).split(","), float)[:, None]
