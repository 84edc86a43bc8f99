"""Pairs of boundaries of which one is a translate of the other, facet by facet."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.elements.roots import RootMesh, shown_point
from femctrl.base.types import Array

_SAME_PLACE = 1e-4  # of a facet's size


class Link(NamedTuple):
    """The ``images`` are the ``originals`` moved by ``shift``. Both mark facets of the roots."""

    shift: Array
    originals: Array
    images: Array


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
