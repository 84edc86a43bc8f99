"""How far out the border can put an eigenvalue. The border is the states, the inputs, the delays and the integrals.

An eigenvalue that the fields do not have by themselves needs a gain of 1 round the border. Diffusion makes that gain
fall with the rate, so beyond the rate at which it is small there is none, except near the states' own eigenvalues.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from femctrl.base.types import Array
from femctrl.linear.arnoldi import shift_for
from femctrl.system.pencil import Pencil
from femctrl.system.system import State

_SMALL = 0.3  # a gain on the real axis, with a margin for the rest of the half-plane
_STEP = 10.0  # from one rate to the next
_SAME = 0.25  # the relative change of a gain between two meshes that both resolve it


class Reach(NamedTuple):
    """The gain round the border at rising rates, up to the first at which it is small.

    It has no rates if the gain is small from the start, or never falls, as where the law is a boundary condition.
    ``responses`` are the fields' responses to the border at the last rate with a large gain, as rows of y.
    """

    rates: Array
    gains: Array
    responses: Array

    def agrees_with(self, other: "Reach") -> bool:
        """Whether another mesh finds the same gains."""
        if len(self.gains) != len(other.gains):
            return len(self.gains) < len(other.gains) <= 2
        return bool((abs(self.gains - other.gains) <= _SAME * np.maximum(self.gains, 1)).all())


def border_reach(state: State, pencil: Pencil, law_along: Callable[[Array], Array] | None) -> Reach:
    """``law_along`` is a Python law's derivative along directions (columns), which the pencil lacks."""
    nowhere = Reach(np.empty(0), np.empty(0), np.empty((0, pencil.size)))
    columns, rows = (np.delete(each, pencil.levels, axis=0) for each in (pencil.columns, pencil.rows))
    if not (columns.any() and (law_along or rows.any())):
        return nowhere
    rates = [_STEP * shift_for(state)]
    fastest = _STEP * _fastest_rate(pencil)
    gains = []
    strong = nowhere.responses
    while rates[-1] < fastest:
        try:
            gain, responses = _gain(state, pencil, law_along, rates[-1])
        except (RuntimeError, np.linalg.LinAlgError):  # the rate is an eigenvalue
            return nowhere
        gains.append(gain)
        if gain < _SMALL:
            return Reach(np.array(rates), np.array(gains), strong) if len(rates) > 1 else nowhere
        strong = responses[responses.any(axis=1)]
        rates.append(_STEP * rates[-1])
    is_falling = len(gains) > 1 and gains[-1] < gains[-2] / 2
    return Reach(np.array(rates[:-1]), np.array(gains), strong) if is_falling else nowhere


def _fastest_rate(pencil: Pencil) -> float:
    masses = abs(pencil.mass.diagonal())
    return float((abs(pencil.jacobian.diagonal())[masses > 0] / masses[masses > 0]).max(initial=0))


def _gain(state: State, pencil: Pencil, law_along: Callable[[Array], Array] | None, rate: float) -> tuple[float, Array]:
    """Return the spectral radius of the loop from the border through the fields, and the fields' responses."""
    inverse = pencil.block_inverse(rate)
    of_fields = np.array([inverse.solve(each) if each.any() else each for each in pencil.columns])
    responses = np.hstack([of_fields, np.zeros((len(of_fields), pencil.scalars))])
    through_fields = pencil.rows @ of_fields.T
    if law_along:
        inputs = slice(pencil.scalars - len(state.inputs), pencil.scalars)
        through_fields[inputs] += law_along(responses.T)
    alone = rate * pencil.corner_mass - pencil.corner
    levels = np.array(pencil.levels, int)
    others = np.delete(np.arange(len(alone)), levels)
    whole = alone - through_fields
    by_levels = whole[np.ix_(others, levels)] @ np.linalg.solve(
        whole[np.ix_(levels, levels)], whole[np.ix_(levels, others)]
    )
    loop = np.linalg.solve(alone[np.ix_(others, others)], through_fields[np.ix_(others, others)] + by_levels)
    return float(abs(np.linalg.eigvals(loop)).max()), responses[others]


def own_eigenvalues(pencil: Pencil) -> Array:
    """Return those that the states have while the fields stand still."""
    if not pencil.states:
        return np.empty(0, complex)
    others = np.delete(np.arange(len(pencil.corner)), pencil.levels)
    values = linalg.eigvals(pencil.corner[np.ix_(others, others)], pencil.corner_mass[np.ix_(others, others)])
    return values[np.argsort(abs(values))[: pencil.states]]
