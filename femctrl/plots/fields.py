"""Pictures of a field on a mesh. Of a solid they show the slice through its middle in z."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colors
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation

from femctrl.base.arrays import Array
from femctrl.mesh.shapes import TRIANGLE, Shape
from femctrl.mesh.space import MeshField, MeshSpace, lattice
from femctrl.plots.figures import COLOURS, tidy

_MOST_TRIANGLES = 60_000
_ONE_SIGN = 0.01  # of its size, up to which a field may have the other sign and still count as having one


class Section(NamedTuple):
    """Flat triangles that tile a mesh or its slice. Each has its cell, and its corners' coordinates in that cell."""

    space: MeshSpace
    cells: Array
    local: Array
    edges: Array  # polylines in the plane, along the cells' facets

    @classmethod
    def of(cls, space: MeshSpace) -> "Section":
        return _slice(space) if space.shape.dimension == 3 else _whole(space)

    def divided(self, count: int) -> tuple[Array, Array]:
        """The reference coordinates of a lattice on each triangle, and its small triangles."""
        weights, triangles = _small_triangles(count)
        return weights @ self.local, (triangles + len(weights) * np.arange(len(self.cells))[:, None, None]).reshape(
            -1, 3
        )


@cache
def _small_triangles(count: int) -> tuple[Array, Array]:
    points = lattice(TRIANGLE, count)
    return np.column_stack([1 - points.sum(axis=1), points]), Triangulation(*points.T).triangles


def _whole(space: MeshSpace) -> Section:
    shape = space.shape
    triangles = shape.corners[[[0, 1, 2]] if shape.is_simplex else [[0, 1, 2], [0, 2, 3]]]
    origins, sides = shape.facet_maps
    along = origins[:, None] + np.linspace(0, 1, 5 if space.tree.roots.order == 2 else 2)[:, None] * sides
    edges = space.positions(along.reshape(-1, 2)).reshape(-1, along.shape[1], 2)
    return Section(
        space, np.arange(space.elements).repeat(len(triangles)), np.tile(triangles, (space.elements, 1, 1)), edges
    )


def _slice(space: MeshSpace) -> Section:
    """Each cell's edges cut the plane in the corners of a convex polygon, which is split from its first."""
    shape, (low, high) = space.shape, space.tree.roots.box[2]
    heights = space.tree.nodes[:, : len(shape.corners), 2] - (low + 0.500001 * (high - low))
    ends = _edges(shape)
    first, second = heights[:, ends[:, 0]], heights[:, ends[:, 1]]
    cells, local, edges = [], [], []
    for cell in np.flatnonzero((first * second < 0).any(axis=1)):
        cut = first[cell] * second[cell] < 0
        shares = (first[cell, cut] / (first[cell, cut] - second[cell, cut]))[:, None]
        corners = (1 - shares) * shape.corners[ends[cut, 0]] + shares * shape.corners[ends[cut, 1]]
        points = space.positions(corners, np.array([cell]))[0, :, :2]
        order = np.arctan2(*(points - points.mean(axis=0)).T).argsort()
        cells += [cell] * (len(order) - 2)
        local += [corners[order[[0, k, k + 1]]] for k in range(1, len(order) - 1)]
        edges += list(np.stack([points[order], np.roll(points[order], 1, axis=0)], axis=1))
    return Section(space, np.array(cells, int), np.reshape(local, (-1, 3, 3)), np.reshape(edges, (-1, 2, 2)))


def _edges(shape: Shape) -> Array:
    is_edge = abs(np.diff(shape.corners[shape.pairs], axis=1)).sum(axis=(1, 2)) == 1
    return shape.pairs[is_edge | shape.is_simplex]


def scale_for(values: Array) -> dict[str, Any]:
    """The colours for these values: diverging about zero if they have both signs."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    top = max(-low, high) or 1.0
    if min(high, -low) < _ONE_SIGN * top and high - low > 1e-9 * top:
        return {"cmap": "viridis", "norm": colors.Normalize(low, high)}
    return {"cmap": "RdBu_r", "norm": colors.Normalize(-top, top)}


def draw_field(ax: Any, field: MeshField, scale: dict[str, Any] | None = None, with_mesh: bool = True) -> Any:
    """Returns what a colour bar can be made from; on a line, which needs none, None."""
    space = field.space
    if space.shape.dimension == 1:
        order = space.points[:, 0].argsort()
        ax.plot(space.points[order, 0], field.u[order], color=COLOURS[0])
        tidy(ax, "$x$", "")
        return None
    section = Section.of(space)
    if not len(section.cells):
        ax.set_title("the middle plane misses the mesh")
        return None
    local, triangles = section.divided(int(np.clip((_MOST_TRIANGLES / len(section.cells)) ** 0.5, 1, 3 * space.degree)))
    values = (space.polynomials.values(local) @ field.u[space.connectivity[section.cells]][..., None]).ravel()
    x, y = space.positions(local, section.cells)[..., :2].reshape(-1, 2).T
    image = ax.tripcolor(x, y, triangles, values, shading="gouraud", rasterized=True, **scale or scale_for(values))
    _frame(ax, section, with_mesh)
    return image


def draw_sizes(ax: Any, space: MeshSpace) -> Any:
    """The cells, coloured by their size."""
    if space.shape.dimension == 1:
        return ax.scatter(space.tree.nodes.mean(axis=1), space.sizes, c=space.sizes)
    section = Section.of(space)
    local, triangles = section.divided(1)
    x, y = space.positions(local, section.cells)[..., :2].reshape(-1, 2).T
    norm = colors.LogNorm(space.sizes.min() / 1.2, space.sizes.max() * 1.2)
    image = ax.tripcolor(x, y, triangles, facecolors=space.sizes[section.cells], cmap="viridis", norm=norm)
    _frame(ax, section, True)
    return image


def _frame(ax: Any, section: Section, with_mesh: bool) -> None:
    if with_mesh:
        ax.add_collection(
            LineCollection(list(section.edges), colors="0.62", linewidths=0.3, alpha=0.6, rasterized=True)
        )
    box = section.space.tree.roots.box
    ax.set(
        xlim=box[0],
        ylim=box[1],
        aspect="equal" if np.ptp(box[:2], axis=1).min() > 0.1 * np.ptp(box[:2], axis=1).max() else "auto",
    )
    tidy(ax, "$x$", "$y$")
    ax.grid(False)


def slice_label(space: MeshSpace) -> str:
    """What a title adds for a solid."""
    return f", $z$ = {space.tree.roots.box[2].mean():.3g}" if space.shape.dimension == 3 else ""
