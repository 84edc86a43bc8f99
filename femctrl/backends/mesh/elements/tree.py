"""A refinement of a root mesh. Every cell knows its root, so names and curved boundaries are never lost.

Simplices are halved across their longest edge, with their neighbours, as in Rivara, *Algorithms for refining
triangular grids suitable for adaptive and multigrid techniques*. Quadrilaterals and hexahedra are all divided alike.
scikit-fem's own refinement cannot coarsen, straightens curved cells, and loses or misplaces the boundaries' names.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
import skfem
from skfem.assembly import Dofs

from femctrl.backends.mesh.elements.roots import RootMesh, cells_at_facets, facet_numbers, shown_point
from femctrl.base.types import Array

_MOST_BITS = 44  # of a key, below the root's number
_SPARE_BITS = 4  # for the halvings that a neighbour may need beyond those that are asked for
_SAME_PLACE = 1e-4  # of a facet's size


class _Cells(NamedTuple):
    """``local`` has the corners' coordinates in the root's reference cell.

    A cell's ``start`` is its root's number followed by a bit for each halving, so its descendants follow it in order.
    """

    corners: Array
    local: Array
    start: Array
    depth: Array


class Facets(NamedTuple):
    """For each: its cell, its number in that cell, its cell's root, and its number in that root."""

    cells: Array
    numbers: Array
    roots: Array
    root_numbers: Array

    def marked(self, of_roots: Array) -> Array:
        """Return a mark for each, from one on each facet of each root."""
        return of_roots[self.roots, self.root_numbers]


class Link(NamedTuple):
    """The ``images`` are the ``originals`` moved by ``shift``. Both mark facets of the roots."""

    shift: Array
    originals: Array
    images: Array


@dataclass(frozen=True, eq=False)
class CellTree:
    """The two sides of each of its ``links`` are refined alike."""

    roots: RootMesh
    cells: _Cells
    links: tuple[Link, ...] = ()

    @classmethod
    def of(cls, roots: RootMesh, keys: Array | None = None) -> "CellTree":
        """The coarsest conforming mesh in which no cell is coarser than the one of ``keys`` that it overlaps."""
        count = len(roots.corners)
        shape = roots.shape
        starts = np.arange(count, dtype=np.int64) << _bits(roots)
        cells = _Cells(roots.corners, np.tile(shape.corners, (count, 1, 1)), starts, np.zeros(count, np.int64))
        if keys is not None and shape.is_simplex:
            cells = _bisected(roots, cells, keys)
        while keys is not None and not shape.is_simplex and cells.depth[0] < keys[:, 1].max():
            cells = _divided(roots, cells)
        # The numbers depend on the cells alone, and scikit-fem's elements of high degree need a simplex's in order.
        _, first, inverse = np.unique(cells.corners, return_index=True, return_inverse=True)
        corners = first.argsort().argsort()[inverse].reshape(cells.corners.shape)
        local = cells.local
        if shape.is_simplex:
            order = corners.argsort(axis=1)
            corners = np.take_along_axis(corners, order, 1)
            local = np.take_along_axis(local, order[..., None], 1)
        return cls(roots, cells._replace(corners=corners, local=local))

    def in_subdomain(self, name: str | None) -> Array:
        """Return whether each cell lies in a subdomain. None stands for the whole domain."""
        return self.roots.subdomains[name][self.root] if name else np.ones(len(self), bool)

    def __len__(self) -> int:
        return len(self.cells.start)

    @property
    def keys(self) -> Array:
        """A row for each cell, from which ``of`` makes this mesh again."""
        return np.column_stack([self.cells.start, self.cells.depth])

    @property
    def root(self) -> Array:
        return self.cells.start >> _bits(self.roots)

    @property
    def most_depth(self) -> int:
        """The halvings that may be asked for."""
        return _bits(self.roots) - _SPARE_BITS

    def changed(self, halvings: Array | int) -> "CellTree":
        """With each cell halved so many times more, or fewer. Cells merge only where all their parts may."""
        depths = (self.cells.depth + halvings).clip(0, np.maximum(self.cells.depth, self.most_depth))
        tree = _at_depths(self, depths)
        while self.roots.shape.is_simplex and (lagging := _lagging(tree)).any():
            tree = _at_depths(tree, tree.cells.depth + lagging)
        return tree

    def linked(self, links: Iterable[Link]) -> "CellTree":
        return CellTree(self.roots, self.cells, tuple(links))

    def positions(self, points: Array, cells: Array | slice = slice(None)) -> Array:
        """Where points of the reference cell lie in each of these cells. They may differ from cell to cell."""
        return self.roots.shape.polynomials(self.roots.order).values(points) @ self.nodes[cells]

    def in_root(self, points: Array, cells: Array | slice = slice(None)) -> Array:
        """Points of the reference cell (rows), in the reference cell of each cell's root."""
        return self.roots.shape.polynomials(1).values(points) @ self.cells.local[cells]

    @cached_property
    def nodes(self) -> Array:
        """As those of the root mesh, from whose map they come."""
        geometry = self.roots.shape.polynomials(self.roots.order)
        return geometry.values(self.in_root(geometry.nodes)) @ self.roots.nodes[self.root]

    @cached_property
    def sizes(self) -> Array:
        """The greatest distance between two corners."""
        sides = (self.nodes[:, first] - self.nodes[:, second] for first, second in self.roots.shape.pairs)
        return np.sqrt(reduce(np.maximum, (np.einsum("ci,ci->c", side, side) for side in sides)))

    def facets_in(self, marks: Array) -> Facets:
        """Those that lie in the marked facets of the roots. One inside the domain comes once for each of its cells."""
        shape = self.roots.shape
        near = np.flatnonzero(marks[self.root].any(axis=1))
        heights = shape.heights(self.cells.local[near])
        lies_in = (abs(heights) < 1e-14)[:, shape.facets].all(axis=2) & marks[self.root[near], None]
        cells, numbers, root_numbers = np.nonzero(lies_in)
        return Facets(near[cells], numbers, self.root[near[cells]], root_numbers)

    def overlaps(self, other: "CellTree") -> tuple[Array, Array]:
        """Each pair of a cell of this mesh and a cell of another refinement, of which one holds the other."""
        starts = np.union1d(self.cells.start, other.cells.start)
        return tuple(tree.cells.start.searchsorted(starts, side="right") - 1 for tree in (self, other))  # type: ignore[return-value]

    def as_roots(self) -> RootMesh:
        """Its cells as a first mesh, with the same names."""
        roots = self.roots
        boundaries = {}
        for name, marks in roots.boundaries.items():
            boundaries[name] = np.zeros((len(self), marks.shape[1]), bool)
            named = self.facets_in(marks)
            boundaries[name][named.cells, named.numbers] = True
        subdomains = {name: marks[self.root] for name, marks in roots.subdomains.items()}
        corners = self.cells.corners
        is_outer = cells_at_facets(roots.shape, corners) == 1
        return replace(
            roots,
            corners=corners,
            nodes=self.nodes,
            boundaries=boundaries,
            subdomains=subdomains,
            is_outer=is_outer,
            divisions=None,
        )

    @cached_property
    def topology(self) -> skfem.Mesh:
        """A straight ``skfem.Mesh`` without names."""
        corners = self.cells.corners
        points = np.empty((self.roots.dimension, corners.max() + 1))
        points.T[corners] = self.nodes[:, : corners.shape[1]]
        return self.roots.shape.meshes[0](points, np.ascontiguousarray(corners.T))

    @cached_property
    def bare_mesh(self) -> skfem.Mesh:
        """The ``skfem.Mesh``, curved where its root is, and without names."""
        mesh = self.topology
        roots = self.roots
        if roots.order == 1:
            return mesh
        numbers = Dofs(mesh, roots.shape.element(2)).element_dofs.T
        points = np.empty((roots.dimension, numbers.max() + 1))
        points.T[numbers] = self.nodes
        return roots.shape.meshes[1](points, mesh.t)

    @cached_property
    def skfem_mesh(self) -> skfem.Mesh:
        """The same with its names."""
        mesh = self.bare_mesh
        roots = self.roots
        named = {name: self.facets_in(marks) for name, marks in roots.boundaries.items()}
        mesh = mesh.with_boundaries(
            {name: np.unique(mesh.t2f[each.numbers, each.cells]) for name, each in named.items()}
        )
        return mesh.with_subdomains({name: np.flatnonzero(each[self.root]) for name, each in roots.subdomains.items()})


def _bits(roots: RootMesh) -> int:
    """Return those of a key that lie below the root's number. A mesh of many roots leaves fewer."""
    return min(_MOST_BITS, 63 - len(roots.corners).bit_length())


def _is_too_coarse(cells: _Cells, keys: Array, bits: int) -> Array:
    first = keys[:, 0].searchsorted(cells.start, side="right") - 1
    last = keys[:, 0].searchsorted(cells.start + (1 << (bits - cells.depth)))
    return np.maximum.reduceat(np.append(keys[:, 1], 0), np.column_stack([first, last]).ravel())[::2] > cells.depth


def _bisected(roots: RootMesh, cells: _Cells, keys: Array) -> _Cells:
    pairs = roots.shape.pairs
    points = np.zeros((roots.corners.max() + 1, roots.dimension))
    points[roots.corners] = (roots.nodes[:, : roots.corners.shape[1]] - roots.box[:, 0]) / roots.length
    halved, middles = np.array([-1]), np.array([-1])  # the edges that have a vertex in their middle, in order
    while True:
        ends = cells.corners[:, pairs]
        edges = ends.min(axis=2) << 32 | ends.max(axis=2)
        is_hanging = halved[halved.searchsorted(edges, side="right") - 1] == edges
        marked = np.flatnonzero(_is_too_coarse(cells, keys, _bits(roots)) | is_hanging.any(axis=1))
        if not marked.size:
            return cells
        longest = _lengths(points[ends[marked]]).argmax(axis=1)
        cut = edges[marked, longest]
        new = np.setdiff1d(cut, halved)
        order = np.append(halved, new).argsort()
        halved = np.append(halved, new)[order]
        middles = np.append(middles, len(points) + np.arange(len(new)))[order]
        points = np.vstack([points, (points[new >> 32] + points[new & 0xFFFFFFFF]) / 2])
        # Which half comes first must not depend on the vertices' numbers.
        heights = _arbitrary_height(points[ends[marked, longest]])
        sides = np.where(heights[:, :1] < heights[:, 1:], pairs[longest], pairs[longest][:, ::-1])
        cells = _halves(cells, marked, sides, middles[halved.searchsorted(cut)], _bits(roots))


def _arbitrary_height(points: Array) -> Array:
    return (points * np.array([0.8147, 0.5233, 0.2719])[: points.shape[-1]]).sum(axis=-1)


def _lengths(ends: Array) -> Array:
    """Squared, and changed a little with their direction and place, so that neighbours break a tie alike."""
    sides = ends[..., 1, :] - ends[..., 0, :]
    middles = ends[..., 1, :] + ends[..., 0, :]
    return ((sides**2).sum(axis=-1) + 1e-4 * _arbitrary_height(sides) ** 2) * (1 + 1e-6 * _arbitrary_height(middles))


def _halves(cells: _Cells, marked: Array, sides: Array, middles: Array, bits: int) -> _Cells:
    """Each marked cell in two, of which each has the new vertex in place of one of the corners ``sides``."""
    counts = np.ones(len(cells.start), int)
    counts[marked] = 2
    centres = cells.local[marked[:, None], sides].mean(axis=1)
    corners, local, start, depth = (each.repeat(counts, axis=0) for each in cells)
    for half in (0, 1):
        rows = marked + np.arange(len(marked)) + half
        corners[rows, sides[:, half]], local[rows, sides[:, half]] = middles, centres
        depth[rows] += 1
        start[rows] += half << (bits - depth[rows])
    return _Cells(corners, local, start, depth)


def _divided(roots: RootMesh, cells: _Cells) -> _Cells:
    """Each quadrilateral in four, or each hexahedron in eight. A new vertex is known by the corners around it."""
    shape = roots.shape
    count = len(roots.shape.corners)
    weights = shape.polynomials(1).values((shape.corners[:, None] + shape.corners) / 2).round(12)
    around = np.where(weights > 0, cells.corners[:, None, None], -1)
    local = (weights @ cells.local[:, None]).reshape(-1, count, shape.dimension)
    depth = cells.depth.repeat(count) + shape.dimension
    start = cells.start.repeat(count) + (np.tile(np.arange(count), len(cells.start)) << (_bits(roots) - depth))
    return _Cells(facet_numbers(around).reshape(-1, count), local, start, depth)


def _lagging(tree: CellTree) -> Array:
    """Whether each cell has an edge on a periodic boundary that is halved on the other side."""
    shape = tree.roots.shape
    nodes = shape.polynomials(2).nodes
    is_corner = np.arange(len(nodes)) < len(shape.corners)
    marked = np.zeros(len(tree), bool)
    for link in tree.links:
        corners, middles, cells = [], [], []
        for marks, shift in ((link.originals, link.shift), (link.images, 0)):
            facets = tree.facets_in(marks)
            points = tree.positions(nodes, facets.cells) + shift
            lies_in = shape.lie_in_facets(nodes)[facets.numbers]
            corners.append(points[lies_in & is_corner])
            middles.append(points[lies_in & ~is_corner])
            cells.append(facets.cells[np.nonzero(lies_in & ~is_corner)[0]])
        for own, others, owners in zip(middles, corners[::-1], cells, strict=True):
            marked[owners[twins_of(own, others, tree.sizes[owners]) >= 0]] = True
    return marked


def _at_depths(tree: CellTree, depths: Array) -> CellTree:
    return CellTree.of(tree.roots, np.column_stack([tree.cells.start, depths])).linked(tree.links)


def twins_of(points: Array, others: Array, sizes: Array | float) -> Array:
    """Return, for each point, the number of the other one in the same place, or −1. Both are rows."""
    from scipy.spatial import KDTree  # slow to import

    distances, numbers = KDTree(others).query(points)
    return np.where(distances <= _SAME_PLACE * sizes, numbers, -1)


def links_between(roots: RootMesh, parts: Mapping[str, Array], key: str) -> list[Link]:
    """Return the links that join all facets of these periodic boundaries."""
    free = np.logical_or.reduce([np.zeros_like(roots.is_outer), *parts.values()])
    corners = roots.nodes[:, roots.shape.facets] if parts else np.empty(0)
    links = []
    for shift, among, is_whole in _shifts(roots, corners, parts):
        places = np.argwhere(among & free)
        centres = corners[among & free].mean(axis=1)
        twins = twins_of(centres - shift, centres, np.ptp(roots.nodes[places[:, 0]], axis=1).max(axis=1))
        has_twin = twins >= 0
        if shift.any() and has_twin.any() and (2 * has_twin.sum() == len(twins) or not is_whole):
            originals, images = np.zeros((2, *free.shape), bool)
            images[tuple(places[has_twin].T)] = True
            originals[tuple(places[twins[has_twin]].T)] = True
            links.append(Link(shift, originals, images))
            free &= ~(originals | images)
    for name in (name for name, marks in parts.items() if (marks & free).any()):
        place = shown_point(corners[parts[name] & free][0].mean(axis=0))
        raise ValueError(
            f"{key}.boundaries.{name} is periodic, but its facet at {place} has no translate on another periodic "
            "boundary. The two must be meshed alike, as Gmsh's Periodic Curve and Periodic Surface do it"
        )
    return links


def _shifts(roots: RootMesh, corners: Array, parts: Mapping[str, Array]) -> Iterator[tuple[Array, Array, bool]]:
    """Yield each likely shift, the facets that it may join, and whether it must join all of them.

    Those between two names come first, and then the sides of the bounding box, for a name that has both its halves.
    """
    filled = [marks for marks in parts.values() if marks.any()]
    for one, other in combinations(filled, 2):
        yield corners[other].mean(axis=(0, 1)) - corners[one].mean(axis=(0, 1)), one | other, True
    for shift in np.diag(np.ptp(roots.box, axis=1)) if filled else ():
        yield shift, np.logical_or.reduce(filled), False
