"""Whether a loop can rest although its linearisation has the eigenvalue zero.

Along such a mode the nonlinear terms decide. They vanish if the mode is a conserved amount, or if the steady states
form a line along it, as they do under an adaptive gain.
"""

from typing import Literal

import numpy as np

from femctrl.analysis.spectra.closedloop import ClosedLoopAnalysis
from femctrl.analysis.spectra.spectrum import Spectrum
from femctrl.base.types import Array
from femctrl.linear import steady
from femctrl.linear.model import Linearisation
from femctrl.system.constraints import with_fluxes_met
from femctrl.system.system import State

Neutrality = Literal["conserved", "line", "drifts", "unknown"]

_AMPLITUDES = 10.0 ** np.arange(-2, 13)  # of the run's sizes; a high power of u shows only far above small data
_ROUNDING = 1e-8  # of the terms of a sum, with an eigenvector among their factors


def neutrality(loop: ClosedLoopAnalysis, spectrum: Spectrum, scales: Array) -> Neutrality:
    """Return what holds the modes whose eigenvalue is zero. ``scales`` are the components' sizes in the run."""
    state = spectrum.steady
    count = int(spectrum.is_zero.sum())
    if loop.equations.acting_delays:  # part of a conserved amount is on its way
        return "unknown"
    if count > len(loop.equations.names.components) + len(loop.equations.names.inputs):  # they fill a region
        return "unknown"
    model = loop.linearised(state)
    right, left = model.neutral_modes(count)
    typical = np.full(len(state.y), scales[0])
    for name, scale in zip(loop.equations.names.components, scales, strict=True):
        typical[state.system.layout.slices[name]] = scale
    rows = model.term_sizes(typical, 1 / max(state.t, state.time_scale()))
    disturbed = _residuals_nearby(loop, state, scales)
    amounts = [_cleaned(each, rows) for each in left.T]
    if all(_is_conserved(each, disturbed[1:]) for each in amounts):
        is_fed = any(abs(disturbed[0] @ each) > _ROUNDING * abs(disturbed[0]) @ abs(each) for each in amounts)
        return "drifts" if is_fed else "conserved"  # a source too weak to show beside the state shows at zero
    directions = [_unit(_cleaned(each, 1 / typical), typical) for each in right.T]
    state = state._replace(y=np.where(abs(state.y) > _ROUNDING * typical, state.y, 0))
    forms_line = all(_stays_steady(loop, state, each, model) for each in [*directions, np.sum(directions, axis=0)])
    return "line" if forms_line else "drifts"


def _unit(vector: Array, typical: Array) -> Array:
    """The real multiple whose largest entry has its typical size."""
    relative = vector / typical
    return (vector / relative[abs(relative).argmax()]).real


def _cleaned(vector: Array, weights: Array) -> Array:
    """Without the entries that are only rounding, which a nonlinear term would magnify."""
    sizes = abs(vector) * weights
    return np.where(sizes > _ROUNDING / 100 * sizes.max(), vector, 0)


def _residuals_nearby(loop: ClosedLoopAnalysis, state: State, scales: Array) -> Array:
    """F at zero and at smooth changes of the state, small and large, each made to meet the boundary's equations."""
    problem = loop.problem(state.system)
    duration = state.t or 1.0
    change = steady.directions(state, scales)[0]
    changed = [0 * state.y, *(state.y + size * each for size in _AMPLITUDES for each in (change, abs(change)))]
    met = [state.system.constraints.meet_boundaries(problem, state._replace(y=y), duration) for y in changed]
    states = with_fluxes_met(problem, state, np.array([each.y if each else np.nan * change for each in met]))
    return state.residuals(problem, states)


def _is_conserved(weights: Array, residuals: Array) -> bool:
    residuals = residuals[np.isfinite(residuals).all(axis=1)]
    return len(residuals) > 0 and bool((abs(residuals @ weights) <= _ROUNDING * (abs(residuals) @ abs(weights))).all())


def _stays_steady(loop: ClosedLoopAnalysis, state: State, direction: Array, model: Linearisation) -> bool:
    states = state.y + np.append(0, _AMPLITUDES)[:, None] * direction
    residuals = state.residuals(loop.problem(state.system), states)
    allowed = _ROUNDING * model.term_sizes(abs(states[1:]).T, 0.0).T + np.outer(_AMPLITUDES + 1, abs(residuals[0]))
    return not (abs(residuals[1:] - residuals[0]) > allowed).any()
