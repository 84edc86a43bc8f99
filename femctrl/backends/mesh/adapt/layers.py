"""The young layers that follow a jump or the start, and the mesh that they will need when they have spread.

A layer is singular at first, and to follow it would take a long series of meshes. But on one fixed mesh, diffusion
removes the early errors. So the mesh is chosen for the time when the layer is first read, from a cheap look ahead.
"""

from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem
from femctrl.base.arrays import Array

_WIDEST = 1 / 8  # of the domain; a wider layer feels the far side
_REACH = 4.0  # in its widths, beyond which a layer is not felt
_FORCING_HALVINGS = 8


class Layers(NamedTuple):
    """They start on the boundary and at ``places`` (rows), and have spread over ``width`` after ``horizon``."""

    places: Array
    horizon: float
    width: float

    @classmethod
    def at(cls, places: Array, state: MeshState, span: float) -> "Layers":
        """The horizon is the ``span`` until the state is read, unless convection, reaction or forcing acts sooner."""
        system = state.system
        rates = [1 / span]
        moves = [field for field in state.transport() if field.spreads]
        for diffusivity, speed, _, rate, *_ in moves:
            rates += [
                diffusivity.min() / (_WIDEST * system.space.length) ** 2,
                (speed**2 / 4 / diffusivity).max(),
                rate,
            ]
        horizon = _before_forcing_changes(state, 1 / max(rates))
        return cls(
            places, horizon, max((float(each.diffusivity.max() * horizon) ** 0.5 for each in moves), default=0.0)
        )

    def sooner(self, factor: float) -> "Layers":
        """Return them with a horizon that is so much shorter."""
        return Layers(self.places, self.horizon / factor, self.width / factor**0.5)

    def covers(self, system: MeshSystem) -> Array:
        """Whether each cell may lie in a layer."""
        from scipy.spatial import KDTree  # slow to import

        space = system.space

        def from_sources() -> Array:
            on_boundary = space.tree.topology.p.T[np.unique(space.tree.cells.corners[system.layout.facets.cells])]
            sources = KDTree(np.concatenate([on_boundary, self.places]), balanced_tree=False)
            return sources.query(space.tree.nodes.mean(axis=1), eps=0.2)[0]

        distances = system.regions.remembered(("distances", self.places.tobytes()), from_sources)
        return distances < _REACH * self.width + space.tree.sizes


def _before_forcing_changes(state: MeshState, horizon: float) -> float:
    sources = [field.reaction for field in state.system.equations.fields if "t" in field.reaction.names]
    for _ in range(_FORCING_HALVINGS if sources else 0):
        values = state.system.evaluate(sources, state.t + np.array([0, horizon]), np.tile(state.y, (2, 1)))
        if all(abs(later - now).max() <= 0.5 * abs(later).max() for now, later in values):
            break
        horizon /= 2
    return horizon
