"""Predictive control: each held v is chosen by simulating the plant ahead on a coarse mesh."""

from collections.abc import Iterator

import numpy as np

from femctrl.backends.line.batch import FixedModel, Splitting, obstacle, projected
from femctrl.backends.line.elements.system import LineState
from femctrl.backends.line.meshes import design_system
from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.control.limits import GivenLimit, Limit
from femctrl.control.protocol import Law, able_plant
from femctrl.linear.design import alone
from femctrl.model.base import BasePlant
from femctrl.system.measurement import Measurement
from femctrl.system.system import State

_DEGREE = 3
_STEPS = 8  # of the prediction, in each sample period
_CANDIDATES = np.linspace(-1, 1, 17)  # tried at once, and then again between the best one's neighbours
_ROUNDS = 3  # a fixed amount of work, so that the result does not depend on the machine


class Predictive(Law):
    """The v that, held for one period and followed by v = 0, leaves the least V after ``horizon`` periods.

    Wrap it in ``Sampled`` with the same period, or pass it to ``simulate`` as it is.

    Parameters
    ----------
    limit
        Bound on ``|v|``, or ``[low, high]``.
    elements
        Of the model, whose degree is 3.
    """

    def __init__(
        self, plant: BasePlant, period: float, *, horizon: int = 2, limit: GivenLimit | None = None, elements: int = 15
    ) -> None:
        on_a_line = able_plant(plant, "fixed models", "the predictive law")
        super().__init__(on_a_line)
        if found := obstacle(on_a_line):
            raise ValueError(f"the predictive law cannot foresee {found}")
        self.period = checks.positive("sample_period", period)
        self._horizon = checks.whole("horizon", horizon, 1, 1000)
        self.limit = Limit.of("limit", limit).as_given
        self._elements = checks.whole("model_elements", elements, 2, 200)
        self.describe(
            "predictive",
            sample_period=self.period,
            horizon=self._horizon,
            model_elements=self._elements,
            limit=self.limit,
        )
        self._system = design_system(alone(plant).equations.under(), self._elements, _DEGREE, graded=False)

    def __reduce__(self) -> tuple[object, ...]:
        return _remade, (self.plant, self.period, self._horizon, self.limit, self._elements)

    def limited(self, limit: Limit) -> "Predictive":
        """The same law under this limit too."""
        assert self.plant is not None
        return _remade(
            self.plant, self.period, self._horizon, limit.within(Limit.of("limit", self.limit)), self._elements
        )

    def __call__(self, measurement: Measurement, /) -> float:
        if not np.allclose(self._system.equations.domain.box[0], measurement.domain, rtol=1e-9, atol=0):
            raise ValueError(
                f"the law was designed on {list(self._system.equations.interval)}; give the plant the mesh's domain"
            )
        with np.errstate(all="ignore"):
            start = projected(self._system, measurement, measurement.states)
            prediction = _Prediction(State(self._system, measurement.t, start), self.period)
            limit = Limit.of("limit", self.limit)
            best = float(np.clip(0, *limit))
            reach = min(prediction.reach(), max(limit.high - best, best - limit.low))
            for _ in range(_ROUNDS):
                candidates = (best + reach * _CANDIDATES).clip(*limit)
                best = candidates[prediction.least(candidates, self._horizon)]
                reach = reach * 2 / (len(_CANDIDATES) - 1)
        return float(best)


def _remade(plant: BasePlant, period: float, horizon: int, limit: GivenLimit | None, elements: int) -> Predictive:
    return Predictive(plant, period, horizon=horizon, limit=limit, elements=elements)


class _Prediction:
    """Many inputs at once, on the plant split about its present state."""

    def __init__(self, start: LineState, period: float) -> None:
        self._start = start
        self._period = period
        self._splitting = Splitting(start)
        self._model = FixedModel(self._splitting, period, _STEPS)

    def _ahead(self, inputs: Array, horizon: int) -> Iterator[Array]:
        """Yield y after each period, with a row for each input that is held during the first."""
        states = self._splitting.coordinates(np.tile(self._start.y, (len(inputs), 1)))
        times = np.full(len(inputs), self._start.t)
        for index in range(horizon):
            states = self._model.advance(times, states, inputs[:, None] * (index == 0))
            times = times + self._period
            yield self._splitting.unknowns(times, states)

    def _energy(self, y: Array) -> Array:
        system = self._start.system
        return np.nan_to_num(
            system.scalars([system.equations.energy.V], np.full(len(y), self._start.t), y)[:, 0],
            nan=np.inf,
            posinf=np.inf,
        )

    def reach(self) -> float:
        """The v whose effect over one period is a few times the state, by its linear part."""
        y = self._start.y
        probe = 1e-4 * (abs(self._start.field().u).max() or 1.0)
        free, pushed = next(self._ahead(np.array([0, probe]), 1))
        now, later, effect = self._energy(np.array([y, free, (pushed - free) / probe]))
        reach = 2 * np.sqrt(max(now, min(later, 100 * now or np.inf)) / effect)
        return float(reach) if np.isfinite(reach) else 1e4 * probe

    def least(self, inputs: Array, horizon: int) -> int:
        """Where all blow up, the best is that with the least V before they do."""
        best = len(inputs) // 2
        for y in self._ahead(inputs, horizon):
            if np.isfinite(energies := self._energy(y)).any():
                best = int(np.lexsort((abs(inputs), energies))[0])
        return best
