"""The eigenvalues of a loop with delays, from Padé approximants of a sufficient order.

An approximant is exact up to some |s|, and its eigenvalues beyond are dropped. So it must be shown that the loop has
none there that would lead. By the maximum principle, one to the right of the line Re s = σ needs a gain of 1 or more
round the delays somewhere on that line.
"""

from collections.abc import Callable

import numpy as np

from femctrl.base.types import Array
from femctrl.linear.eigen import Eigenpairs
from femctrl.linear.model import loop_pencil
from femctrl.model.scalars import reach
from femctrl.system.pencil import Pencil
from femctrl.system.system import State
from femctrl.timestep.radau import Problem

_ORDERS = (16, 32, 64, 128, 256)
_BEYOND = np.geomspace(1, 1e4, 13)  # multiples of an approximant's reach, at which the gain is looked at
FOR_WAVES = 64  # the order with which waves are looked at, from one frequency after another
_NO_LOOP = 1e-13  # a gain round the delays that is only rounding


def delayed_eigenpairs(problem: Problem, state: State, of_order: Callable[[int], Eigenpairs]) -> Eigenpairs:
    """``problem`` has its delays at order 0, and ``of_order`` finds the eigenpairs at any order."""
    longest = max(delay.lag for delay in state.system.equations.delays)
    if _gains(problem, state, np.array([0.7313 + 1j]) / max(state.time_scale(), longest))[0] < _NO_LOOP:
        return of_order(0)
    needed = 0.0
    for order in _ORDERS:
        if (radius := exact_radius(state, order)) < needed:
            continue
        pairs = of_order(order)
        is_exact = abs(pairs.values) <= radius
        if not is_exact.any():
            continue
        leading = pairs.values[is_exact].real.max()
        doubted = abs(pairs.values[~is_exact & (pairs.values.real > leading)])
        frequencies = radius * _BEYOND
        is_strong = _gains(problem, state, leading + 1j * frequencies) >= 1 - 1e-6
        if is_strong[-1]:
            raise ValueError(
                "it feeds high frequencies through its delay undamped, as a neutral equation does, so its eigenvalues "
                "have no rightmost one that can be found; a run shows what it does"
            )
        if not doubted.size and not is_strong.any():
            return Eigenpairs(*(each[..., is_exact] for each in pairs))
        needed = frequencies[is_strong].max(initial=0)
    raise ValueError(
        f"its leading eigenvalues oscillate too fast beside the lag of {longest:g}; a run shows what it does"
    )


def _gains(problem: Problem, state: State, points: Array) -> Array:
    """A bound on the gain round the delays, with their factors exp(−s lag), at each point s."""
    delays = state.system.equations.delays
    gains = []
    places = [state.system.layout.places[delay.name] for delay in delays]
    lags = np.array([each.lag for each in delays])
    loads = np.zeros((len(places), 2, len(state.y)), complex)
    loads[np.arange(len(places)), 1, places] = 1
    for point in points:
        solver = problem.factorise(state.t, state.y, 0 * state.y, np.array([abs(point), point]))  # the first is real
        # With d = f + load, the response of d is (1 − G)⁻¹.
        responses = np.array([solver.solve(load.copy())[1, places] for load in loads]).T
        gain = abs(np.eye(len(places)) - np.linalg.inv(responses)) * np.exp(np.minimum(-point.real * lags, 700))
        gains.append(abs(np.linalg.eigvals(gain)).max())
    return np.array(gains)


def exact_radius(state: State, order: int) -> float:
    """Return the |s| up to which the approximants of this order are exact."""
    return reach(order) / max(delay.lag for delay in state.system.equations.delays)


def slow_delayed_eigenpairs(state: State, of_order: Callable[[int], Eigenpairs]) -> Eigenpairs:
    """Return those of a loop with waves that one approximant reaches. The faster ones need ``about_frequency``."""
    if not state.system.equations.acting_delays:
        return of_order(0)
    pairs = of_order(FOR_WAVES)
    is_exact = abs(pairs.values) <= exact_radius(state, FOR_WAVES)
    return Eigenpairs(*(each[..., is_exact] for each in pairs))


def about_frequency(state: State, frequency: float) -> Pencil:
    """Return the pencil of a state that has approximants, with these centred on s = iω and not on zero.

    That is exp(−s lag) = exp(−iω lag) exp(−(s − iω) lag): the approximants' states turn at the rate ω, and whatever
    reads a delayed value reads it with a phase.
    """
    layout = state.system.layout
    pencil = loop_pencil(state)
    columns = pencil.columns.astype(complex)
    corner = pencil.corner.astype(complex)
    for delay in state.system.equations.delays:
        late = layout.places[delay.name] - layout.first_scalar
        own = [layout.places[name] - layout.first_scalar for name in delay.approximated(FOR_WAVES)[0]]
        readers = np.delete(np.arange(len(corner)), [late, *own])
        phase = np.exp(-1j * frequency * delay.lag)
        corner[own, own] += 1j * frequency
        corner[readers, late] *= phase
        columns[late] *= phase
    return pencil._replace(columns=columns, corner=corner)
