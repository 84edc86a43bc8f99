"""The user's mesh, which is the first and the coarsest of a run, with its named boundaries and subdomains."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import skfem

from femctrl.backends.mesh.elements.shapes import LINE, SHAPES, TETRAHEDRON, TRIANGLE, Shape, inverted
from femctrl.base import checks
from femctrl.base.types import SAME, Array, is_same_box
from femctrl.model.base import BasePlant
from femctrl.model.domain import Domain

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
_SLIVER = 2.0  # times flatter than its neighbours, from which on a cell counts as one
_FLAT = 1e-10  # of its longest side to the power of the dimension, below which a cell's volume is none
_DIVISIONS = (8, 4, 2)  # of the shortest side of an interval, a rectangle and a box


@dataclass(frozen=True, eq=False)
class RootMesh:
    """Each array has a row for each cell.

    Attributes
    ----------
    corners
        The numbers of its vertices.
    nodes
        The positions of its corners, and in a curved mesh then of its other nodes of degree 2.
    boundaries, subdomains
        By name: whether each of its facets is in that boundary, and whether it is in that subdomain.
        A facet inside the domain is marked in both its cells.
    remarks, is_periodic_in_file
        What a user should know of how its file was read, and whether that file pairs some boundaries.
    """

    shape: Shape
    corners: Array
    nodes: Array
    boundaries: Mapping[str, Array]
    subdomains: Mapping[str, Array]
    #: Whether each facet of each cell lies on the boundary
    is_outer: Array
    divisions: int | None = None  # of the shortest side, if it was made for a box
    remarks: tuple[str, ...] = ()
    is_periodic_in_file: bool = False

    @classmethod
    def checked(
        cls, shape: Shape, corners: Array, nodes: Array, facets: Mapping[str, Array], subdomains: Mapping[str, Array]
    ) -> "RootMesh":
        """``facets`` has the vertices of each named facet."""
        checks.whole("the number of cells", len(corners), 1, checks.MAX_CELLS)
        if not np.isfinite(nodes).all():
            raise ValueError("the mesh has a node that is not finite")
        neighbours = cells_at_facets(shape, corners)
        bare = cls(shape, corners, nodes, {}, subdomains, neighbours == 1)
        bare.require_sound(neighbours)
        own = corners[:, shape.facets].reshape(-1, shape.facets.shape[1])
        boundaries: dict[str, Array] = {}
        for name, vertices in facets.items():
            near = np.flatnonzero(np.isin(own, vertices, kind="table").all(axis=1))
            if near.size:
                numbers = facet_numbers(np.concatenate([own[near], vertices]))
                is_named = np.zeros(len(own), bool)
                is_named[near] = np.isin(numbers[: len(near)], numbers[len(near) :])
                boundaries |= {name: is_named.reshape(len(corners), -1)} if is_named.any() else {}
        return bare.named(_with_plain_names(boundaries), _with_plain_names(subdomains))

    @classmethod
    def of(cls, mesh: skfem.Mesh) -> "RootMesh":
        """From a ``skfem.Mesh``. If it names no boundary, the sides of its bounding box get their usual names."""
        shape = next((each for each in SHAPES if type(mesh).elem in [kind.elem for kind in each.meshes]), None)
        if shape is None:
            raise ValueError(
                f"mesh must have lines, triangles, quadrilaterals, tetrahedra or hexahedra; got {type(mesh).__name__}"
            )
        if mesh.p.shape[0] != shape.dimension:
            raise ValueError(f"mesh: its {shape.name} lie in {mesh.p.shape[0]} dimensions, as a surface in space does")
        facets = {
            str(name): mesh.facets.T[_marked(f"boundary {name}", index, mesh.nfacets)]
            for name, index in (mesh.boundaries or {}).items()
        }
        subdomains = {
            str(name): _marked(f"subdomain {name}", index, mesh.nelements)
            for name, index in (mesh.subdomains or {}).items()
        }
        nodes = mesh.doflocs.T[mesh.dofs.element_dofs.T]
        roots = cls.checked(shape, mesh.t.T.astype(np.int64), nodes, facets, subdomains)
        return roots if roots.names_outer_facets else roots.with_sides()

    @classmethod
    def of_box(
        cls, box: Sequence[Sequence[float]], divisions: int | None = None, cuts: Sequence[Array] = ()
    ) -> "RootMesh":
        """Simplices on an interval, a rectangle or a box, with so many ``divisions`` of its shortest side.

        ``cuts`` has, for each axis, the coordinates at which there must be facets.
        """
        lengths = np.ptp(box, axis=1)
        divisions = divisions or _DIVISIONS[len(box) - 1]
        counts = (divisions * np.minimum(lengths / lengths.min(), 32)).round().astype(int)
        checks.whole("the number of cells", np.prod(counts, dtype=float) * (1, 2, 6)[len(box) - 1], 1, checks.MAX_CELLS)
        axes = [np.linspace(low, high, count + 1) for (low, high), count in zip(box, counts, strict=True)]
        for k, places in enumerate(cuts):
            axes[k] = _with_cuts(axes[k], places)
        mesh = (LINE, TRIANGLE, TETRAHEDRON)[len(box) - 1].meshes[0].init_tensor(*axes)
        return replace(cls.of(mesh), divisions=divisions)

    @classmethod
    def of_line(cls, nodes: Array) -> "RootMesh":
        return cls.of(LINE.meshes[0].init_tensor(nodes))

    def with_sides(self) -> "RootMesh":
        """With names for the facets that lie in a side of the bounding box, unless they are taken."""
        cells, facets = np.nonzero(self.is_outer)
        points = self.nodes[cells[:, None], self.shape.facets[facets]]
        sides = dict[str, Array]()
        for axis, (names, ends) in enumerate(zip(SIDES, self.box, strict=False)):
            for name, end in zip(names, ends, strict=True):
                is_there = np.zeros_like(self.is_outer)
                is_there[cells, facets] = (abs(points[..., axis] - end) <= SAME * self.length).all(axis=1)
                sides |= {name: is_there} if is_there.any() and name not in self.boundaries else {}
        return self.named({**self.boundaries, **sides}, self.subdomains)

    def named(self, boundaries: Mapping[str, Array], subdomains: Mapping[str, Array]) -> "RootMesh":
        """Return it with these names."""
        return replace(self, boundaries=boundaries, subdomains=subdomains)

    @cached_property
    def reached(self) -> dict[str, Array]:
        """For each subdomain, whether each facet of each cell has it on either side."""
        numbers = facet_numbers(self.corners[:, self.shape.facets])
        return {name: np.isin(numbers, numbers[marks], kind="table") for name, marks in self.subdomains.items()}

    @property
    def names_outer_facets(self) -> bool:
        return any((marks & self.is_outer).any() for marks in self.boundaries.values())

    def arrays(self) -> dict[str, Array]:
        """What a run folder stores of it, besides its names."""
        cells, facets = self.is_outer.shape
        return {
            "corners": self.corners,
            "nodes": self.nodes,
            "boundaries": np.array(list(self.boundaries.values()), bool).reshape(-1, cells, facets),
            "subdomains": np.array(list(self.subdomains.values()), bool).reshape(-1, cells),
        }

    @property
    def dimension(self) -> int:
        return self.shape.dimension

    @property
    def order(self) -> int:
        """1 if the cells are straight, and 2 if they are curved."""
        return 1 if self.nodes.shape[1] == self.corners.shape[1] else 2

    @cached_property
    def box(self) -> Array:
        """The least and the greatest coordinate along each axis."""
        return np.column_stack([self.nodes.min(axis=(0, 1)), self.nodes.max(axis=(0, 1))])

    @property
    def length(self) -> float:
        return float(np.ptp(self.box, axis=1).max())

    def domain(self, direction: tuple[float, ...] | None = None) -> Domain:
        """Return what a plant's equations need to know of it."""
        box = tuple(map(tuple, self.box.tolist()))
        interior = frozenset(name for name, marks in self.boundaries.items() if (marks & ~self.is_outer).any())
        return Domain(box, _first_names(self.boundaries), _first_names(self.subdomains), self, direction, interior)

    @cached_property
    def fullness(self) -> Array:
        """For each cell, 1 unless it is a sliver among fuller neighbours, and then about the ratio of their shapes."""
        shape = self.shape
        jacobians = self._jacobians(shape.corners.mean(axis=0))
        sizes = [np.einsum("cij,cij->c", each, each) for each in (jacobians, inverted(jacobians)[0])]
        aspects = (sizes[0] * sizes[1]) ** -0.5  # one over the condition number
        vertices = self.corners.ravel()
        sums = np.bincount(vertices, aspects.repeat(self.corners.shape[1]))
        around = sums[self.corners].sum(axis=1) / np.bincount(vertices)[self.corners].sum(axis=1)
        return np.minimum(_SLIVER * aspects / around, 1)

    @cached_property
    def _part_counts(self) -> list[int]:
        """Those of the vertices, edges, faces and solids. Euler's formula gives the edges, but for holes."""
        cells = len(self.corners)
        vertices = int(np.count_nonzero(np.bincount(self.corners.ravel())))
        facets = int(self.is_outer.size + self.is_outer.sum()) // 2
        edges = vertices + facets - cells - 1
        return [vertices, *[edges, facets][3 - self.dimension :], cells]

    def unknowns(self, degree: int) -> int:
        """About so many has one field."""
        inside = (math.comb(degree - 1, k) if self.shape.is_simplex else (degree - 1) ** k for k in range(4))
        return sum(count * nodes for count, nodes in zip(self._part_counts, inside, strict=False))

    def require_affordable(self, degree: int, fields: int = 1, halvings: int = 0) -> None:
        """Refuse more unknowns than the memory of a usual machine can hold."""
        unknowns = self.unknowns(degree) * 2**halvings * fields
        most = self.most_unknowns(degree)
        if unknowns > most:
            raise ValueError(
                f"the mesh has about {unknowns:,.0f} unknowns at degree {degree}, and the limit in {self.dimension}D "
                f"is {most:,} at that degree; use a coarser mesh, or lower mesh.degree"
            )

    def most_unknowns(self, degree: int) -> int:
        """At a high degree each unknown has more entries in the matrices, so fewer fit."""
        entries = len(self.corners) * self.shape.node_count(degree) ** 2 / self.unknowns(degree)
        return int(min(checks.MAX_MESH_UNKNOWNS, float(f"{checks.MAX_MATRIX_ENTRIES / entries:.2g}")))

    def _jacobians(self, point: Array) -> Array:
        """The transposed Jacobian of each cell's map, at one point of the reference cell."""
        return self.shape.polynomials(self.order).gradients(point) @ self.nodes

    def require_sound(self, neighbours: Array) -> None:
        """No cell may be degenerate or folded, and no facet may have more than two cells."""
        shape = self.shape
        points = shape.polynomials(2).nodes[: 1 if shape.is_simplex and self.order == 1 else None]
        volumes = np.array([inverted(self._jacobians(point))[1] for point in points]).T
        least = _FLAT * np.ptp(self.nodes, axis=1).max(axis=1) ** self.dimension
        is_bad = (volumes.min(axis=1) <= least) & (volumes.max(axis=1) >= -least)
        for fault, cells in (
            ("is degenerate or folded", is_bad),
            ("overlaps another", neighbours.max(axis=1) > 2),
        ):
            if cells.any():
                raise ValueError(f"the mesh's cell near {shown_point(self.nodes[cells.argmax()].mean(axis=0))} {fault}")


def _marked(name: str, given: Array, count: int) -> Array:
    """Return a mask from indices or from a mask, either of which scikit-fem keeps as it was given."""
    given = np.ravel(given)
    if given.dtype != bool:
        return np.isin(np.arange(count), given)
    if len(given) != count:
        raise ValueError(f"mesh: the mask of the {name} has {len(given):,} entries, and needs {count:,}")
    return given


def _with_plain_names(named: Mapping[str, Array]) -> dict[str, Array]:
    """Return them with a name that an expression can use beside each other one, as hot_wall is beside hot wall."""
    plain = {name: re.sub(r"\W+|^(?=\d)", "_", name.strip()) for name in named}
    counts = Counter(plain.values())
    found = {}
    for name, marks in named.items():
        found[name] = marks
        if counts[plain[name]] == 1:
            found[plain[name]] = marks
    return found


def _first_names(named: Mapping[str, Array]) -> dict[str, str]:
    """Return, for each name, the first one that has the same members."""
    firsts: dict[bytes, str] = {}
    return {name: firsts.setdefault(np.packbits(marks).tobytes(), name) for name, marks in named.items()}


def _with_cuts(nodes: Array, cuts: Array) -> Array:
    """Return equally spaced nodes with these among them, and without the inner ones that would lie close to those."""
    distances = abs(nodes[1:-1, None] - cuts).min(axis=1, initial=np.inf)
    inner = nodes[1:-1][distances > 0.4 * (nodes[1] - nodes[0])]
    return np.concatenate([nodes[:1], np.union1d(inner, cuts), nodes[-1:]])


def facet_numbers(vertices: Array) -> Array:
    """A number for each row of vertices, which is the same for the same vertices in any order."""
    rows = np.sort(vertices.reshape(-1, vertices.shape[-1]), axis=1)
    lowest = rows.min(initial=0)
    base = int(rows.max(initial=0) - lowest) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T[::-1]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = _ranks(keys)
        keys = keys * base + (column - lowest)
    return _ranks(keys).reshape(vertices.shape[:-1])


def _ranks(keys: Array) -> Array:
    return np.unique(keys, return_inverse=True)[1]


def cells_at_facets(shape: Shape, corners: Array) -> Array:
    """Return the count of the cells that share each facet of each cell."""
    numbers = facet_numbers(corners[:, shape.facets])
    return np.bincount(numbers.ravel())[numbers]


def shown_point(point: Array) -> str:
    return "(" + ", ".join(f"{each:.6g}" for each in point) + ")"


def placed(plant: BasePlant, roots: RootMesh) -> BasePlant:
    """Return a plant with boundaries on this mesh, which must fill its domain if it has one."""
    if plant.mesh is roots:
        return plant
    if plant.domain is not None and not is_same_box(roots.box, plant.box):
        raise ValueError(
            f"the mesh spans {roots.box.tolist()}, but the plant's domain is {np.array(plant.domain).tolist()}"
        )
    return replace(plant, placement=roots.domain())
