"""A loop's sensitivity S = 1 / (1 + L) at each input, with the others' loops closed, at any frequencies."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from femctrl.base.arrays import Array
from femctrl.linear.arnoldi import arnoldi, vector_count
from femctrl.linear.model import LinearModel
from femctrl.linear.response import Model
from femctrl.linear.sampled import sampled_map

#: From frequencies to S, with a row for each input
Sensitivity: TypeAlias = Callable[[Array], Array]

_VECTORS = 40
_ACCURACY = 1e-9  # of a response, beside the input that drives it
_BESIDE = 0.02  # of its frequency, by which a shift lies to the right of the imaginary axis


def sampled_sensitivity(closed: LinearModel, period: float, delay: int) -> Sensitivity:
    """Return that of a sampled loop, which is broken where its commands leave the law."""
    sample, flow, *_ = sampled_map(closed, period, delay)
    inputs = len(closed.state.inputs)
    model = Model(flow @ sample, flow[:, -inputs:], sample[-inputs:], np.eye(inputs))
    return lambda frequencies: np.diagonal(model.response(np.exp(1j * period * frequencies)), axis1=1, axis2=2).T


class ContinuousSensitivity:
    """That of a continuous loop, whose ``model`` has each delayed value equal to its signal. The lags are exact.

    Factors at one frequency serve those around it, by Arnoldi's method, as far as two orders of it agree.
    ``slow_rate`` is about that of the loop's slowest mode.
    """

    def __init__(self, model: LinearModel, slow_rate: float) -> None:
        self._model = model
        self._slow_rate = slow_rate
        state = model.state
        equations = state.system.equations
        self._inputs = len(equations.names.inputs)
        self._lags = np.array([delay.lag for delay in equations.delays])
        names = [*equations.names.inputs, *(delay.name for delay in equations.delays)]
        self._places = [state.system.layout.places[name] for name in names]
        self._expansions: list[list[_Expansion]] = []

    def __call__(self, frequencies: Array) -> Array:
        points = 1j * frequencies
        responses = self._responses(points)
        # With the load ℓ in its equation, a delayed value is d = signal + ℓ. So z ℓ = (z − 1) d, with z = exp(−s lag).
        own, late = slice(self._inputs), slice(self._inputs, None)
        z = np.exp(-np.outer(points, self._lags))[..., None]
        loads = np.linalg.solve(
            z * np.eye(len(self._lags)) - (z - 1) * responses[:, late, late], (z - 1) * responses[:, late, own]
        )
        return np.diagonal(responses[:, own, own] + responses[:, own, late] @ loads, axis1=1, axis2=2).T

    def _responses(self, points: Array) -> Array:
        """Return, at each point, how each input and delayed value (rows) answers a load in each one's equation."""
        found = np.zeros((len(points), len(self._places), len(self._places)), complex)
        waiting = np.argsort(abs(points))
        known = iter(self._expansions[:])
        while waiting.size:
            expansions = next(known, None)
            is_new = expansions is None
            expansions = expansions or self._expanded(points[waiting[0]], _BESIDE)
            values, is_good = _evaluated(expansions, points[waiting])
            if is_new and not is_good[0]:
                values, is_good = _evaluated(self._expanded(points[waiting[0]], 1e-12), points[waiting])
                is_good[0] = True
            found[waiting[is_good]] = values[is_good]
            waiting = waiting[~is_good]
        return found

    def _expanded(self, point: complex, share: float) -> list["_Expansion"]:
        shift = point + share * (abs(point) + self._slow_rate)
        self._expansions.append([_Expansion(self._model, shift, place, self._places) for place in self._places])
        return self._expansions[-1]


def _evaluated(expansions: list["_Expansion"], points: Array) -> tuple[Array, Array]:
    """Return the responses at some points, and whether they are accurate at each."""
    values, rough = (np.stack([each.at(points, share) for each in expansions], axis=-1) for share in (1, 0.8))
    return values, (abs(values - rough) <= _ACCURACY * np.maximum(abs(values), 1)).all(axis=(1, 2))


class _Expansion:
    """The response x(s) to a unit load in one equation, at some ``places``.

    With K = (σ M − J)⁻¹ M it obeys x(s) = x(σ) + (σ − s) K x(s), which is solved on the Krylov vectors of K.
    """

    def __init__(self, model: LinearModel, shift: complex, row: int, places: list[int]) -> None:
        solve = partial(model.solve, shift)
        load = np.zeros(len(model.state.y), complex)
        load[row] = 1
        response = solve(load)
        image = solve(model.mass_times(response))
        krylov = arnoldi(solve, model.mass_times, [response], min(_VECTORS, vector_count(model.state)))
        self._shift = shift
        self._at_shift = response[places]
        self._image = image[places]
        self._images = krylov.images[places]
        self._start = krylov.loads.conj().T @ image
        self._projection = krylov.projection

    def at(self, points: Array, share: float) -> Array:
        """Return it with a row for each point, from this share of the vectors."""
        count = int(share * len(self._start))
        gaps = (self._shift - points)[:, None]
        model = Model(self._projection[:count, :count], self._start[:count, None], self._images[:, :count], np.zeros(1))
        beyond = model.response(1 / gaps[:, 0])[..., 0] if count else 0.0
        return self._at_shift + gaps * (self._image + beyond)
