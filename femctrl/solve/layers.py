"""How much an error matters inside the young layer that follows a jump or rough data.

Such a layer is singular at first. An error of width δ made in it has fallen by about
(δ / Δ)³ once diffusion has spread it over Δ = √(ε H), so it is discounted by that
factor. H is the time to the next sample or output, but never so long that convection or
reaction could act first.
"""

from dataclasses import dataclass

import numpy as np

from femctrl.fem.operator import Operator
from femctrl.fem.space import Space
from femctrl.functions import Array
from femctrl.solve import scales


@dataclass(frozen=True, eq=False)
class Layers:
    places: Array
    horizon: float
    diffusion: float

    @classmethod
    def at(cls, places: Array, operator: Operator, u: Array, t: float, span: float) -> "Layers":
        eps = operator.plant.diffusion
        rates = (
            1 / span,
            64 * eps / operator.space.length**2,
            scales.speed(operator, u) ** 2 / (4 * eps),
            scales.reaction_rate(operator, u, t),
        )
        return cls(np.concatenate([[-np.inf], np.sort(places), [np.inf]]), 1 / max(rates), eps)

    @property
    def width(self) -> float:
        return float(np.sqrt(self.diffusion * self.horizon))

    def distance(self, x: Array) -> Array:
        index = self.places.searchsorted(x)
        return np.minimum(self.places[index] - x, x - self.places[index - 1])

    def weights(self, space: Space, age: float) -> Array:
        """One for each element, between 0 and 1."""
        reach = self.distance(space.nodes[:-1] + space.sizes / 2) + space.sizes / 2
        return np.minimum((reach / self.width) ** 2 + age / self.horizon, 1) ** 1.5
