"""The greatest value of a tree over a mesh, a subdomain or a boundary."""

from collections.abc import Sequence

import numpy as np

from femctrl.backends.mesh.assembly.regions import Region, RegionLayout
from femctrl.base.arrays import Array
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import Node
from femctrl.system.extremes import greatest, leading


def largest(
    layout: RegionLayout, tree: Node, indicator: str | None, y: Array, ranked: Sequence[tuple[Region, Array]]
) -> float:
    """Return it where an indicator is 1. ``ranked`` has the tree's values on some regions, to choose cells by."""
    shape = layout.shape
    masked = [
        np.where(region.fixed[indicator] > 0, values, -np.inf) if indicator else values for region, values in ranked
    ]
    if str(indicator).startswith("@on:"):
        facets = _best(masked[0].reshape(len(layout.facets.cells), -1).max(axis=1))
        cells = layout.facets.cells[facets]
        origins, sides = (each[layout.facets.numbers[facets]] for each in shape.facet_maps)
    else:
        cells = np.unique(
            np.concatenate([_best_cells(each[0].cells, own) for each, own in zip(ranked, masked, strict=True)])
        )
        origins = np.zeros((len(cells), shape.dimension))
        sides = np.eye(shape.dimension)[None]

    def at(points: Array) -> Array:
        local = origins[:, None] + points @ sides
        local += 1e-10 * (shape.corners.mean(axis=0) - local)  # a coefficient may jump at a facet
        region = layout.points_in(cells.repeat(points.shape[1]), local.reshape(-1, shape.dimension))
        read = {name: region.operator(name) @ y for name in tree.free if name not in region.fixed}
        return np.broadcast_to(
            values_of([tree], {**read, **{name: region.fixed[name] for name in tree.free - read.keys()}})[tree],
            region.cells.shape,
        ).reshape(len(cells), -1)

    return float(greatest(at, len(cells), sides.shape[1], shape.is_simplex)[0].max())


def _best(values: Array) -> Array:
    places = leading(values)
    return places[values[places] != -np.inf]


def _best_cells(cells: Array, values: Array) -> Array:
    """Return those with the greatest values, from the cell of each value."""
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    return cells[firsts[_best(np.maximum.reduceat(values, firsts))]]
