"""Backstepping for the linearisation ε u_xx + b u_x + λ(x) u.

Let y be the distance from the far end. The weight exp(b y / 2ε) removes the drift, and
the transformation to w_t = ε w_yy − decay · w has the kernel k(s, y) with

    k_ss − k_yy = μ(y) k,   k(s, 0) = 0,   k(s, s) = −½ ∫₀ˢ μ,   μ = (λ − b²/4ε + decay) / ε.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from femctrl import checks
from femctrl.control.linear import Gains, linearise
from femctrl.control.protocol import Law
from femctrl.fem.element import gauss
from femctrl.fem.field import Field
from femctrl.fem.measure import Measurement
from femctrl.fem.space import Space
from femctrl.functions import Array
from femctrl.plant import Plant

_CELLS = 512


class Backstepping(Law):
    """v = ∫ gain(x) u dx, under which the linearised plant decays like the heat equation.

    Parameters
    ----------
    decay
        Extra decay rate of u in the target system, so that V falls at 2 (ε π² / L² + decay).
    assumed_diffusion
        The ε of the design.
    """

    def __init__(self, plant: Plant, *, decay: float = 0.0, assumed_diffusion: float | None = None) -> None:
        from scipy.interpolate import make_interp_spline  # slow to import

        super().__init__(plant, assumed_diffusion)
        decay = checks.between("decay", decay, 0)
        linear, eps = linearise(plant, self._diffusion, "backstepping"), self._diffusion
        a, b = plant._interval
        far, direction = (b, -1) if plant.actuator == "left" else (a, 1)
        drift, y = direction * linear.drift, np.linspace(0, b - a, _CELLS + 1)

        def mu(y: Array) -> Array:
            return (linear.growth(far + direction * y) - drift**2 / (4 * eps) + decay) / eps

        with np.errstate(all="ignore"):
            gain = _kernel(mu, b - a) * np.exp(drift * (y - y[-1]) / (2 * eps))
        if not abs(gain).max() * (b - a) < 1e12:
            raise ValueError("backstepping's gain exceeds 1e12 on this plant, which rounding errors would swamp")
        spline = make_interp_spline((far + direction * y)[::direction], gain[::direction], k=5)
        space = Space(np.linspace(a, b, 65), 8)
        self._gain = Field(space, spline(space.x))
        self._gains = Gains([self._gain], space.nodes)
        self._keys = {"law": "backstepping", **self._keys, "decay": decay}

    def gain(self, x: Any) -> Array:
        return self._gain(x)

    def __call__(self, measurement: Measurement, /) -> float:
        return float(self._gains(measurement)[0])


def _kernel(mu: Callable[[Array], Array], length: float) -> Array:
    """k(length, y) on ``_CELLS`` cells, from three grids by Richardson extrapolation."""
    grids = [_march(mu, length, 2 * _CELLS * factor)[::factor] for factor in (1, 2, 4)]
    coarse, fine = (4 * grids[1] - grids[0]) / 3, (4 * grids[2] - grids[1]) / 3
    change = abs(fine - coarse).max() / (abs(fine).max() + 1 / length)
    if not change < 1e-3:
        raise ValueError(
            "backstepping's kernel did not converge: the reaction or the drift is too strong or too rough "
            "for the diffusion"
        )
    return fine + (fine - coarse) / 15


def _march(mu: Callable[[Array], Array], length: float, steps: int) -> Array:
    """The second-order scheme on characteristics. Row i holds the points y = j h with i + j even."""
    h, (points, weights) = length / steps, gauss(3)
    halves = mu((np.arange(2 * steps)[:, None] + points) * h / 2) @ weights
    diagonal = -h / 4 * halves.cumsum()[1::2]
    factor = 1 + h * h / 4 * np.concatenate([[0], halves[1:-1:2] + halves[2::2], [0]])
    k = np.zeros(steps + 1)
    for i in range(1, steps + 1):
        first = 2 - i % 2
        k[first:i:2] = factor[first:i:2] * (k[first - 1 : i - 1 : 2] + k[first + 1 : i + 1 : 2]) - k[first:i:2]
        k[i] = diagonal[i - 1]
    return k[::2]
