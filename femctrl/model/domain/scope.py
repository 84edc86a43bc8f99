"""The names of a plant on a mesh in any dimension: coordinates, slopes, boundaries and subdomains.

Every scalar of a field is an integral over a region, which is the domain, its boundary, or a single point.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.sections import Entries, Section
from femctrl.expressions.parser import Located
from femctrl.expressions.tree import Node, apply, substitute, total, variable
from femctrl.model.abilities import refusal_of
from femctrl.model.scope import Scope
from femctrl.model.sources import has_delta

AXES = ("x", "y", "z")
CELLS = "@cells"
BOUNDARY = "@boundary"
POINT = "@at:"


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

    ``direction`` is that of a convection which was given as one expression.
    """

    box: tuple[tuple[float, float], ...]
    boundaries: tuple[str, ...]
    subdomains: tuple[str, ...]
    roots: NamedMesh
    direction: tuple[float, ...] | None = None

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: len(self.box)]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The ends of the bounding box along each axis, by its name."""
        return dict(zip(self.axes, self.box, strict=True))


def normal(axis: str) -> Node:
    """A component of the outward normal."""
    return variable(f"@normal:{axis}")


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
    ) -> None:
        super().__init__(domain.box[0], named_data, fields, [], inputs, scalars, outputs)
        self.domain = domain
        self.axes = domain.axes
        slopes = [f"{name}_{axis}" for name in fields for axis in (*domain.axes[1:], "n")]
        added = {name: variable(name) for name in (*domain.axes[1:], *slopes)}
        added |= {name: inside(name) for name in domain.subdomains}
        for name in added.keys() & {*self}:
            raise ValueError(f"the name {name} is a coordinate, a slope or a subdomain on this mesh, and so is taken")
        added |= {name: on(name) for name in domain.boundaries if name not in self and name not in added}
        self.trees |= added
        self.of_boundary = {*(f"{name}_n" for name in fields), *(on(name).data for name in domain.boundaries)}
        self.of_boundary |= {normal(axis).data for axis in domain.axes}
        self.pointwise |= {tree.data for tree in added.values()}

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
        if varying := sorted(tree.free & self.pointwise, key=lambda name: (name in AXES, name)):
            point = ", ".join(f"{axis}0" for axis in self.domain.axes)
            name = varying[0].partition(":")[2] or varying[0]
            raise Located(
                f"{key} must be one number, but {name} varies in space; use at(..., {point}) or integral(...)"
            )
        return tree

    def require_inside(self, tree: Node, what: str) -> Node:
        """The tree, if it has a value inside the domain."""
        for name in tree.free & self.of_boundary:
            raise ValueError(f"{what} uses {name.rpartition(':')[2]}, which has a value on the boundary only")
        return tree

    def integral(self, tree: Node, *limits: Node) -> Node:
        """Over the domain, or over the subdomain or the named boundary that takes the place of the limits."""
        if len(limits) > 1 or has_delta(tree):
            raise refusal_of("limits of integrals", "an integral with limits or with delta")
        region = limits[0] if limits else None
        if region is not None and region in map(on, self.domain.boundaries):
            return over(BOUNDARY, only(region, self.on_boundary(tree)))
        self.require_inside(tree, "an integral over cells")
        if region is None:
            return over(CELLS, tree)
        if region not in map(inside, self.domain.subdomains):
            names = ", ".join((*self.domain.boundaries, *self.domain.subdomains)) or "none"
            raise ValueError(
                f"the second argument of integral must name a boundary or a subdomain; the mesh has {names}"
            )
        return over(CELLS, only(region, tree))

    def at(self, tree: Node, *position: Node) -> Node:
        if any(each.value is None for each in position):
            raise refusal_of("moving points", "a point that moves")
        point = ",".join(repr(checks.finite("a coordinate", each.value)) for each in position)
        return over(POINT + point, self.require_inside(tree, "at"))

    def on_boundary(self, tree: Node) -> Node:
        """With each gradient's normal part taken from u_n, which is more accurate."""
        changes: dict[Node, Node] = {}
        for name in (name for name in self.unknowns if name not in self.rates):
            slopes = [variable(f"{name}_{axis}") for axis in self.domain.axes]
            normals = [normal(axis) for axis in self.domain.axes]
            excess = variable(f"{name}_n") - total(slope * n for slope, n in zip(slopes, normals, strict=True))
            changes |= {slope: slope + n * excess for slope, n in zip(slopes, normals, strict=True)}
        return substitute(tree, changes)


def point_named(region: str) -> Array:
    """Return the coordinates of a region that is one point, as a column."""
    return np.array(region.removeprefix(POINT).split(","), float)[:, None]
