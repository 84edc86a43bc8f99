"""Whether a loop can rest although its linearisation has the eigenvalue zero.

Along such a mode the nonlinear terms decide. They vanish if the mode is a conserved amount, or if the steady states
form a line along it, as they do under an adaptive gain.
"""

from typing import Literal

import numpy as np

from femctrl.analysis.closedloop import Loop
from femctrl.analysis.meshloop import MeshLoop
from femctrl.analysis.spectrum import Spectrum
from femctrl.base.arrays import Array
from femctrl.fem.ends import held_ends, meet_ends, with_slopes_met
from femctrl.fem.state import State
from femctrl.linear import steady
from femctrl.linear.design import time_scale
from femctrl.linear.eigen import eigenpairs

Neutrality = Literal["conserved", "line", "drifts", "unknown"]

_AMPLITUDES = 10.0 ** np.arange(-2, 13)  # of the run's sizes; a high power of u shows only far above small data
_ROUNDING = 1e-8  # of the terms of a sum, with an eigenvector among their factors


def neutrality(loop: Loop, spectrum: Spectrum, scales: Array) -> Neutrality:
    """What holds the modes whose eigenvalue is zero, if anything. ``scales`` are the components' sizes in the run."""
    state = spectrum.steady
    if loop.equations.acting_delays:  # part of a conserved amount is on its way
        return "unknown"
    if spectrum.is_zero.sum() > len(loop.equations.components) + len(loop.equations.inputs):  # they fill a region
        return "unknown"
    if isinstance(loop, MeshLoop):  # which has no left eigenvectors, and so cannot tell what is conserved
        pairs = loop.eigenpairs(state)
        modes = pairs.right.T[abs(pairs.values).argsort()[: spectrum.is_zero.sum()]].real
        units = (mode / (steady.sizes_of(state, mode) / scales).max() for mode in modes)
        return "line" if all(loop.stays_steady_along(state, unit) for unit in units) else "unknown"
    M, J = loop.pencil(state)
    pairs = eigenpairs(M, J, 0.7313 / time_scale(state))
    modes = abs(pairs.values).argsort()[: spectrum.is_zero.sum()]
    typical = np.full(len(state.y), scales[0])
    for name, scale in zip(loop.equations.components, scales, strict=True):
        typical[state.system.layout.slices[name]] = scale
    rows = (abs(J) + abs(M) / max(state.t, time_scale(state))) @ typical
    disturbed = _residuals_nearby(loop, state, scales)
    amounts = [_cleaned(pairs.left[:, k], rows) for k in modes]
    if all(_is_conserved(each, disturbed[1:]) for each in amounts):
        is_fed = any(abs(disturbed[0] @ each) > _ROUNDING * abs(disturbed[0]) @ abs(each) for each in amounts)
        return "drifts" if is_fed else "conserved"  # a source too weak to show beside the state shows at zero
    directions = [_unit(_cleaned(pairs.right[:, k], 1 / typical), typical) for k in modes]
    state = state._replace(y=np.where(abs(state.y) > _ROUNDING * typical, state.y, 0))
    is_line = all(_stays_steady(loop, state, each, abs(J)) for each in [*directions, np.sum(directions, axis=0)])
    return "line" if is_line else "drifts"


def _unit(vector: Array, typical: Array) -> Array:
    """The real multiple whose largest entry has its typical size."""
    relative = vector / typical
    return (vector / relative[abs(relative).argmax()]).real


def _cleaned(vector: Array, weights: Array) -> Array:
    """Without the entries that are only rounding, which a nonlinear term would magnify."""
    sizes = abs(vector) * weights
    return np.where(sizes > _ROUNDING / 100 * sizes.max(), vector, 0)


def _residuals_nearby(loop: Loop, state: State, scales: Array) -> Array:
    """F at zero and at smooth changes of the state, small and large, each made to meet the ends."""
    problem, held = loop.problem(state.system), held_ends(state)
    change = steady.directions(state, scales)[0]
    changed = [0 * state.y, *(state.y + size * each for size in _AMPLITUDES for each in (change, abs(change)))]
    met = [meet_ends(problem, state._replace(y=y), held) for y in changed]
    states = with_slopes_met(problem, state, np.array([each.y if each else np.nan * change for each in met]))
    return problem.residual(np.full(len(states), state.t), states, 0 * states)


def _is_conserved(weights: Array, residuals: Array) -> bool:
    residuals = residuals[np.isfinite(residuals).all(axis=1)]
    return len(residuals) > 0 and bool((abs(residuals @ weights) <= _ROUNDING * (abs(residuals) @ abs(weights))).all())


def _stays_steady(loop: Loop, state: State, direction: Array, jacobian_sizes: Array) -> bool:
    states = state.y + np.append(0, _AMPLITUDES)[:, None] * direction
    residuals = loop.problem(state.system).residual(np.full(len(states), state.t), states, 0 * states)
    allowed = _ROUNDING * abs(states[1:]) @ jacobian_sizes.T + np.outer(_AMPLITUDES + 1, abs(residuals[0]))
    return not (abs(residuals[1:] - residuals[0]) > allowed).any()
