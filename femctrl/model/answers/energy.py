"""The energy balance dV/dt = Φ + G − σ u. Its last two terms belong to the actuator.

A plant need not have one. The universal laws and ``on_demand`` ask for it, and nothing else depends on it.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from femctrl.base.arrays import Array
from femctrl.expressions.tree import ZERO, Node, constant, substitute, variable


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


_NO_BALANCE = "this needs the plant's energy balance, and the plant has none"


class Energy:
    """V, and its balance. This one has none. ``radial`` is the m in the weight x^m of a cylinder or a sphere."""

    def __init__(self, V: Node, radial: int = 0, input: str = "v") -> None:
        self.V = V
        self.input = input  # the first
        self.radial = radial

    @cached_property
    def balance(self) -> Balance | None:
        return None

    def required_balance(self) -> Balance:
        """Return the balance, for a law that cannot do without it."""
        if self.balance is None:
            raise ValueError(_NO_BALANCE)
        return self.balance

    @cached_property
    def phi_needs_rates(self) -> bool:
        """Whether Φ reads a time derivative, as it does where a capacity is not 1."""
        return self.balance is not None and any(name.endswith("'") for name in self.balance.phi.names)

    @cached_property
    def affine_rate(self) -> Node | None:
        """dV/dt as a tree that is affine in v, as it is where v gives a flux; otherwise None."""
        return None

    @cached_property
    def affine_terms(self) -> tuple[Node, Node] | None:
        """Its a and b, where dV/dt = a + b v."""
        if self.affine_rate is None:
            return None
        idle, driven = (substitute(self.affine_rate, {variable(self.input): constant(v)}, ()) for v in (0, 1))
        return idle, driven - idle

    def polynomial_balance(self) -> Array | None:
        """Refuse a plant whose dV/dt is not Φ plus a polynomial in v. Return C's coefficients, if it is a scalar."""
        raise ValueError(_NO_BALANCE)

    def power(self, value: Callable[[Node], float], slope: float, assumed: Assumed) -> Power:
        """Return what v adds to dV/dt. ``value`` gives any scalar at a state, where the actuator has this slope."""
        raise ValueError(_NO_BALANCE)

    def phi_under(self, diffusion: float) -> Node:
        """Return what Φ would gain if the main field had this constant diffusion."""
        raise ValueError(_NO_BALANCE)
