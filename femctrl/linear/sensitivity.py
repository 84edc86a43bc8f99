"""A loop's sensitivity S = 1 / (1 + L) at each input, with the others' loops closed, at any frequencies."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from femctrl.base.types import Array
from femctrl.linear.arnoldi import arnoldi, vector_count
from femctrl.linear.model import LinearModel
from femctrl.linear.response import Model
from femctrl.linear.sampled import sampled_map

#: From frequencies to S, with a row for each input
Sensitivity: TypeAlias = Callable[[Array], Array]

_VECTORS = 40
_TRIED = 3  # expansions at a point, before a new one is made
_ROUGH = 0.8  # of the vectors, with which a response is found again to check it
_ACCURACY = 1e-8  # of a response, beside the input that drives it
_BESIDE = 0.02  # of its frequency, by which a shift lies to the right of the imaginary axis


def sampled_sensitivity(closed: LinearModel, period: float, delay: int) -> Sensitivity:
    """Return that of a sampled loop, which is broken where its commands leave the law."""
    sample, flow, *_ = sampled_map(closed, period, delay)
    inputs = len(closed.state.inputs)
    model = Model(flow @ sample, flow[:, -inputs:], sample[-inputs:], np.eye(inputs)).triangular()
    return lambda frequencies: (
        np.diagonal(model.triangular_response(np.exp(1j * period * frequencies)), axis1=1, axis2=2).T
    )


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
        while waiting.size:
            for expansions in self._candidates(points[waiting[0]]):
                values, is_good = _evaluated(expansions, points[waiting])
                if is_good[0]:
                    break
            is_good[0] = True  # the last candidate is made at that very point
            found[waiting[is_good]] = values[is_good]
            waiting = waiting[~is_good]
        return found

    def _candidates(self, point: complex) -> Iterator[list["_Expansion"]]:
        """Yield the nearest expansions that there are, and then new ones ever nearer to a point."""
        yield from sorted(self._expansions, key=lambda own: abs(point - own[0].shift))[:_TRIED]
        yield self._expanded(point, _BESIDE)
        yield self._expanded(point, 1e-12)

    def _expanded(self, point: complex, share: float) -> list["_Expansion"]:
        shift = point + share * (abs(point) + self._slow_rate)
        self._expansions.append([_Expansion(self._model, shift, place, self._places) for place in self._places])
        return self._expansions[-1]


def _evaluated(expansions: list["_Expansion"], points: Array) -> tuple[Array, Array]:
    """Return the responses at some points, and whether they are accurate at each."""
    values, rough = (
        np.stack([each.at(points, is_rough) for each in expansions], axis=-1) for is_rough in (False, True)
    )
    return values, (abs(values - rough) <= _ACCURACY * np.maximum(abs(values), 1)).all(axis=(1, 2))


class _Expansion:
    """The response x(s) to a unit load in one equation, at some ``places``.

    With K = (σ M − J)⁻¹ M it obeys x(s) = x(σ) + (σ − s) K x(s), which is solved on the Krylov vectors of K.
    """

    def __init__(self, model: LinearModel, shift: complex, row: int, places: list[int]) -> None:
        solve = partial(model.solve, shift)
        count = min(_VECTORS, vector_count(model.state))
        load = np.zeros(len(model.state.y), complex)
        load[row] = 1
        response = solve(load)
        image = solve(model.mass_times(response))
        # The vectors are orthogonal as they stand, since upwinding leaves M without symmetry.
        krylov = arnoldi(solve, model.mass_times, [response], count, inner=lambda x: x)
        self.shift = shift
        self._at_shift = response[places]
        self._image = image[places]
        start = (krylov.loads.conj().T @ image)[:, None]
        projection = krylov.projection
        self._models = [
            Model(projection[:count, :count], start[:count], krylov.images[places, :count], np.zeros(1)).triangular()
            for count in (len(start), int(_ROUGH * len(start)))
        ]

    def at(self, points: Array, is_rough: bool) -> Array:
        """Return it with a row for each point, from all the vectors or from fewer."""
        gaps = self.shift - points
        beyond = self._models[is_rough].triangular_response(1 / gaps)[..., 0]
        return self._at_shift + gaps[:, None] * (self._image + beyond)
