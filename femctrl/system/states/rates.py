"""The rates of a state whose equations have fields without a time derivative."""

import numpy as np

from femctrl.base.arrays import Array
from femctrl.system.system import System

INSTANT = 1e-7  # of the fastest time scale: a step in which nothing moves but what must jump


def crossing_time(masses: Array, stiffnesses: Array) -> float:
    """The least M / |J| along the diagonals, or infinity if no entry has both."""
    has_both = (masses > 0) & (stiffnesses != 0)
    return float((masses[has_both] / abs(stiffnesses[has_both])).min(initial=np.inf))


def constrained_rates(system: System, t: float, y: Array) -> Array:
    """y′, from M y′ = F and from the time derivatives of the algebraic equations.

    Both are the limit of one linearly implicit Euler step as its length goes to zero.
    """
    scale = min(system.crossing_time(t, y), t or 1.0)
    shift = 1 / (INSTANT * scale)
    later = t + INSTANT * max(t, scale)
    solver = system.factorise(t, y, 0 * y, np.array([shift + 0j]))
    now, then = system.residual(np.array([t, later]), np.array([y, y]), np.zeros((2, len(y))))
    has_mass = solver.mass_times(np.random.default_rng(0).uniform(1, 2, len(y))) != 0
    loads = np.where(has_mass, shift * now, (then - now) / (later - t))
    return solver.solve(loads[None] + 0j)[0].real
