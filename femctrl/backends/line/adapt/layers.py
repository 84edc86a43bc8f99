"""How much an error matters inside the young layer that follows a jump or rough data.

Such a layer is singular at first. An error of width δ made in it has fallen by about
(δ / Δ)³ once diffusion has spread it over Δ = √(ε H), so it is discounted by that
factor. H is the time to the next sample or output, but never so long that convection or
reaction could act first.
"""

from dataclasses import dataclass, replace

import numpy as np

from femctrl.backends.line.elements.space import LineSpace
from femctrl.base.arrays import Array
from femctrl.base.kernels import kernel
from femctrl.system.transport import Transport

_NOWHERE = np.array([-np.inf, np.inf])
_WIDEST = 1 / 8  # of the domain; a wider layer feels the other end


@dataclass(frozen=True, eq=False)
class YoungLayers:
    places: Array
    horizon: float
    width: float

    @classmethod
    def at(cls, places: Array, transport: Transport, length: float, span: float) -> "YoungLayers":
        rates = [1 / span]
        spreading_fields = [field for field in transport if field.spreads]
        for field in spreading_fields:
            spreading = field.spreading
            order = field.order
            carried = (field.speed.max() / 2) ** order / spreading
            rates += [spreading / (_WIDEST * length) ** order, carried ** (1 / (order - 1)), field.rate]
            if order == 3:  # the short waves that a step across the layer damps must be those that leave in time
                rates.append((length / (3 * span)) ** 1.5 / spreading**0.5)
        horizon = 1 / max(rates)
        widths = [(field.spreading * horizon) ** (1 / field.order) for field in spreading_fields]
        if not widths:
            return cls(_NOWHERE, horizon, length)
        width = min(widths)
        return cls(np.array([-np.inf, *sorted(places.tolist()), np.inf]), horizon, width)

    @property
    def are_empty(self) -> bool:
        """Whether no field makes any."""
        return self.places is _NOWHERE

    def nowhere(self) -> "YoungLayers":
        """Those of a field that does not diffuse, and so keeps every error."""
        return replace(self, places=_NOWHERE)

    def weights(self, space: LineSpace, age: float) -> Array:
        """One for each element, between 0 and 1."""
        return _weights(self.places, space.nodes, self.width, age / self.horizon)


@kernel
def _weights(places: Array, nodes: Array, width: float, age: float) -> Array:
    half = (nodes[1:] - nodes[:-1]) / 2
    middles = nodes[:-1] + half
    index = np.searchsorted(places, middles)
    reach = np.minimum(places[index] - middles, middles - places[index - 1]) + half
    return np.minimum((reach / width) ** 2 + age, 1) ** 1.5
