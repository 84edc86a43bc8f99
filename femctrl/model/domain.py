"""What the equations know of the domain: its regions, its names, and what its back end cannot do."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.expressions.tree import ONE, Node, apply, variable

AXES = ("x", "y", "z")
CELLS = "@cells"
BOUNDARY = "@boundary"
POINT = "@at:"
#: With a field's name: the nodes at which it lives, and those outside its subdomain
OWN_NODES, OTHER_NODES = "@own:", "@other:"
#: The left and the right end of a line
ENDS = ("@0", "@1")
SIDES = ("left", "right")
#: The name for the facets that have no other
OTHERS = "others"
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
    """A bounding box, and the named parts of the mesh in it. A line has no ``mesh`` here, and no names.

    Each boundary and subdomain maps to the first name that has the same members. ``interior`` are the boundaries that
    have facets inside the domain. ``direction`` is that of a convection which was given as one expression.
    """

    box: tuple[tuple[float, float], ...]
    boundaries: Mapping[str, str] = {}
    subdomains: Mapping[str, str] = {}
    mesh: NamedMesh | None = None
    direction: tuple[float, ...] | None = None
    interior: frozenset[str] = frozenset()
    #: The fields whose level nothing fixes on this mesh, each with a point inside it
    floating: Mapping[str, tuple[float, ...]] = {}

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: len(self.box)]

    def is_unknown(self, leaf: Node) -> bool:
        """Return whether a node stands for a part of the state, and not for the place, the time or given data."""
        if leaf.op == "sample":
            return leaf.args[0].names <= {*self.axes, "t"}
        return leaf.op == "variable" and leaf.data != "t" and not is_of_place(leaf, self.axes)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The ends of the bounding box along each axis, by its name."""
        return dict(zip(self.axes, self.box, strict=True))

    @property
    def extent(self) -> tuple[float, float] | tuple[tuple[float, float], ...]:
        """The box as users give it: a line's two ends, or those along each axis of a mesh."""
        return self.box if self.mesh else self.box[0]

    def require_boundary(self, key: str, name: str) -> None:
        """Refuse a name that is neither a boundary's nor "others"."""
        if name not in (*self.boundaries, OTHERS):
            raise ValueError(f"{key}: there is no such boundary; {self.existing}{checks.hint(name, self.boundaries)}")

    @property
    def existing(self) -> str:
        """The boundaries, for a message."""
        return f"the mesh has {listed(self.boundaries)}" if self.boundaries else "the mesh names none"

    def region_named(self, subject: str, name: str) -> tuple[str, Node]:
        """Return the region that holds a boundary or a subdomain, and the tree that is 1 on it."""
        known = [*self.boundaries, *self.subdomains]
        if name not in known:
            names = ", ".join(filter(None, map(listed, (self.boundaries, self.subdomains)))) or "none"
            raise ValueError(
                f"{subject} must name a boundary or a subdomain; the mesh has {names}{checks.hint(name, known)}"
            )
        if known.count(name) == 2:
            raise ValueError(
                f"{subject}: {name} is both a boundary and a subdomain; use another of its names. "
                f"The boundaries are {listed(self.boundaries)}, and the subdomains {listed(self.subdomains)}"
            )
        return (BOUNDARY, on(name)) if name in self.boundaries else (CELLS, inside(name))


def listed(names: Mapping[str, str]) -> str:
    """Return boundaries or subdomains for a message, with each one's further names in brackets."""
    alike = [[name for name in names if names[name] == first] for first in dict.fromkeys(names.values())]
    return ", ".join(first + (f" ({', '.join(others)})" if others else "") for first, *others in alike)


def inside(name: str) -> Node:
    """1 in a subdomain, and 0 elsewhere."""
    return variable(f"@in:{name}")


def reached_by(subdomain: Node) -> Node:
    """From a subdomain's indicator, that of the facets which it reaches. An interface belongs to both its sides."""
    return subdomain if subdomain is ONE else variable(f"@reached:{subdomain.data}")


def on(name: str) -> Node:
    """1 on a named boundary, and 0 on the rest."""
    return variable(f"@on:{name}")


def over(region: str, integrand: Node) -> Node:
    return apply("integral", integrand, variable(region))


def only(indicator: Node, tree: Node) -> Node:
    """The tree where the indicator is 1. Elsewhere it is zero, even if the tree is not finite there."""
    return apply("where", indicator, tree, 0)


def point_region(coordinates: Iterable[float]) -> str:
    """Return the name of the region that is one point."""
    return POINT + ",".join(repr(checks.finite("a coordinate", each)) for each in coordinates)


def point_named(region: str) -> Array:
    """Return the coordinates of a region that is one point, as a column."""
    return np.array(region.removeprefix(POINT).split(","), float)[:, None]


Ability = Literal[
    "higher orders",
    "waves",
    "moving points",
    "limits of integrals",
    "x_breaks",
    "tables of initial data",
    "max_unknowns",
    "max_degree",
    "iteration",
    "backstepping",
    "fixed models",
    "space-time pictures",
]

#: For each ability that only a plant on a line has: why a mesh lacks it, and what to do there.
_ON_A_LINE: dict[Ability, str] = {
    "higher orders": "a mesh solves equations of second order; write the others as several fields",
    "waves": "a mesh has no upwinding and no ends for characteristics; add some diffusion",
    "moving points": "on a mesh the point of at must be constant",
    "limits of integrals": "on a mesh, name a subdomain or a boundary, or multiply by a comparison such as (x < 0.5)",
    "x_breaks": "on a mesh, put facets where a coefficient jumps",
    "tables of initial data": "such a table has one coordinate; on a mesh, give a .vtu file with the field",
    "backstepping": "its kernel is that of an interval; on a mesh, try LQR, PID or a formula",
    "fixed models": "its dense model would be too large on a mesh; try LQR, or the adaptive environment",
    "space-time pictures": "a mesh leaves no axis for time; see the overview or ParaView",
}
#: The same for a plant with boundaries.
_ON_A_MESH: dict[Ability, str] = {
    "max_unknowns": "on a line, set mesh.min_size",
    "max_degree": "a line keeps its degree",
    "iteration": "a line's band is factorised in linear time",
}

LINE_ABILITIES = frozenset(_ON_A_LINE)
MESH_ABILITIES = frozenset(_ON_A_MESH)


def refusal_of(ability: Ability, subject: str) -> ValueError:
    """Return the error for a ``subject``, such as a key or a law, that needs an ability which its plant lacks."""
    if ability in _ON_A_LINE:
        return ValueError(f"{subject} is for a plant on a line, with left and right ends: {_ON_A_LINE[ability]}")
    return ValueError(f"{subject} is for a plant with boundaries: {_ON_A_MESH[ability]}")


def is_of_place(tree: Node, axes: Sequence[str]) -> bool:
    """Return whether a tree reads only coordinates and given data. A state may have the name of an absent axis."""
    return all(name in axes or name.startswith("@") for name in tree.names)
