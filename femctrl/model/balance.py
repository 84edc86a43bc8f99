"""The energy balance dV/dt = Φ + G − σ u. Its last two terms belong to the actuator.

A plant need not have one. The universal laws and ``on_demand`` ask for it, and nothing else depends on it.
"""

import math
from typing import NamedTuple

import numpy as np

from femctrl.base.arrays import Array
from femctrl.expressions.tree import ZERO, Node, constant


class Balance(NamedTuple):
    """σ is ``conductance`` times the slope, plus ``higher_flux``. ``phi`` includes −``captured``.

    ``upwinded`` is what the stabilisation and the ends of first-order fields take, and is no part of ``phi``.
    """

    phi: Node
    G: Node
    flux_power: Node
    captured: Node
    conductance: Node
    higher_flux: Node
    upwinded: Node = ZERO


class Power(NamedTuple):
    """dV/dt = Φ + Σ ``coefficients[k]`` vᵏ, with Φ apart. ``diffusion`` is a at the actuator."""

    coefficients: Array
    diffusion: float


def power_coefficients(powers: Array) -> Array:
    """Those of u C − ∫₀ᵘ C, from C's."""
    return np.array([0.0, *(c * k / (k + 1) for k, c in enumerate(powers.tolist()))])


class Assumed(NamedTuple):
    """What a law assumes in place of the plant's own diffusion, and of C's coefficients in rising powers."""

    diffusion: float | None = None
    convection: Array | None = None


#: What stands for each term where a plant has no balance
UNKNOWN = constant(math.nan)
