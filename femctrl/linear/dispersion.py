"""The shortest waves that could grow faster than a given rate, if the coefficients were frozen in each cell.

Two meshes that agree say nothing about a mode that neither holds. This says which cells are too large to hold it.
"""

import numpy as np

from femctrl.base.types import TINY, Array
from femctrl.expressions.function import probing
from femctrl.system.system import State

_RADIANS = 1.0  # of a wave from one nodal value to the next, up to which a mesh holds it
_BEYOND = np.geomspace(1, 1e3, 49)  # multiples of the largest wavenumber that a cell holds
_STEPS_PER_OCTAVE = 8  # cells whose coefficients and sizes agree so far count as one
_SAMPLES = 64  # of the points, and of the wavenumbers, from which a rate is taken


def coarse_cells(state: State, rate: float) -> Array:
    """Return, for each cell, whether a wave that is too short for it could grow faster than this rate."""
    space = state.system.space
    symbol = state.system.equations.symbol
    is_coarse = np.zeros(len(space.sizes), bool)
    if not symbol.can_grow:
        return is_coarse
    cells, values = _frozen_coefficients(state)
    held = _RADIANS * space.degree / space.sizes[cells]
    suspects = np.flatnonzero(symbol.may_outgrow(values, held, rate))
    rows = np.vstack([values[:, suspects], held[suspects]])
    rounded = np.sign(rows) * (1e4 + np.round(_STEPS_PER_OCTAVE * np.log2(abs(rows) + TINY)))
    _, firsts, kinds = np.unique(rounded, axis=1, return_index=True, return_inverse=True)
    outgrows = symbol.growth(rows[:-1, firsts], rows[-1, firsts, None] * _BEYOND) > rate
    # What still outgrows the rate at the shortest waves does not diffuse, and any mesh holds such a mode.
    needs_more = outgrows.any(axis=1) & ~outgrows[:, -1]
    is_coarse[cells[suspects[needs_more[kinds.ravel()]]]] = True
    return is_coarse


def coupled_rate(state: State) -> float:
    """Return a rate like that of the longest wave, and to the right of the growth of any that the mesh holds.

    It serves fields that spread only through others, as in the two equations of Cahn and Hilliard.
    """
    if not _has_coupled_fields(state):
        return 0.0
    rates = _rates_of_waves(state)
    return float(max(1.5 * rates.real.max(), 0.7313 * abs(rates[:, :, 0]).max()))


def has_coupled_waves(state: State) -> bool:
    """Return whether such fields have short waves that swing far faster than they decay, as sound does."""
    if not _has_coupled_fields(state):
        return False
    rates = _rates_of_waves(state)
    longest, shortest = rates[:, :, 0], rates[:, :, -1]
    return bool((abs(shortest.imag) > np.maximum(abs(shortest.real), 2 * abs(longest.imag).max())).any())


def _has_coupled_fields(state: State) -> bool:
    equations = state.system.equations
    spread_alone = all(field.diffuses or field.is_wave or field.is_algebraic for field in equations.traits)
    return not spread_alone and equations.symbol.can_grow


def _rates_of_waves(state: State) -> Array:
    """Return those from the longest wave to the shortest that the mesh holds, as ``Symbol.rates`` does."""
    space = state.system.space
    values = _frozen_coefficients(state)[1]
    values = values[:, :: 1 + values.shape[1] // _SAMPLES]
    wavenumbers = np.geomspace(np.pi / space.length, np.pi * space.degree / space.sizes.min(), _SAMPLES)
    return state.system.equations.symbol.rates(values, np.tile(wavenumbers, (values.shape[1], 1)))


def _frozen_coefficients(state: State) -> tuple[Array, Array]:
    """Return the cell of each point inside the domain, and a row with the values there of each tree of the symbol."""
    system = state.system
    with probing():
        at_points = system.everywhere(system.equations.symbol.trees, *state.rows)
    values = np.nan_to_num([np.broadcast_to(each, (1, len(at_points.cells)))[0] for each in at_points.values])
    is_inside = at_points.cells >= 0
    return at_points.cells[is_inside], values[:, is_inside]
