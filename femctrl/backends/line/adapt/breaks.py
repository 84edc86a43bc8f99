"""A first mesh with a node on each jump and kink of the coefficients."""

import numpy as np

from femctrl.base.arrays import Array


def with_nodes_at(roots: Array, places: Array, movable: bool) -> Array:
    """A first mesh with a node on each place. A near node gives way, if ``movable``, or it would make a sliver."""
    a = roots[0]
    b = roots[-1]
    closest = max(1e-11 * (b - a), 1e-13 * max(abs(a), abs(b)))
    places = places[(places > a + closest) & (places < b - closest)]
    if not places.size:
        return roots
    places = places[np.append(True, np.diff(places) > closest)]
    after = places.searchsorted(roots).clip(1, len(places))
    sizes = np.diff(roots)
    distance = np.minimum(abs(roots - places[after - 1]), abs(roots - places[after.clip(max=len(places) - 1)]))
    near = distance[1:-1] < np.maximum(0.3 * movable * np.minimum(sizes[1:], sizes[:-1]), closest)
    return np.union1d(np.delete(roots, np.flatnonzero(near) + 1), places)
