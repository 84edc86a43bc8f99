"""Predictive control: each held v is chosen by simulating the plant ahead on a coarse mesh."""

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.control.protocol import Law, line_plant
from femctrl.fem.field import Field
from femctrl.fem.measure import Measurement
from femctrl.fem.state import State
from femctrl.linear.design import alone, design_system
from femctrl.linear.pencil import pencil
from femctrl.model.closure import Closure
from femctrl.model.equations import Equations
from femctrl.model.plant import Plant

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
        Bound on ``|v|``.
    elements
        Of the model, whose degree is 3.
    """

    def __init__(
        self, plant: Plant, period: float, *, horizon: int = 2, limit: float | None = None, elements: int = 15
    ) -> None:
        super().__init__(line_plant(plant, "the predictive law"))
        if plant.events:
            raise ValueError("the predictive law cannot foresee plant.events")
        if plant.equations.acting_delays or plant.equations.algebraic or plant.equations.has_waves:
            raise ValueError(
                "the predictive law's model has no waves, delays, elliptic fields, rates or running integrals"
            )
        self.period, self._horizon = checks.positive("sample_period", period), checks.whole("horizon", horizon, 1, 1000)
        self.limit = None if limit is None else checks.positive("limit", limit)
        self._elements = checks.whole("model_elements", elements, 2, 200)
        self.describe(
            "predictive",
            sample_period=self.period,
            horizon=self._horizon,
            model_elements=self._elements,
            limit=self.limit,
        )
        self._system = design_system(
            Equations(alone(plant).declaration, Closure()), self._elements, _DEGREE, graded=False
        )

    def __reduce__(self) -> tuple[object, ...]:
        return _remade, (self.plant, self.period, self._horizon, self.limit, self._elements)

    def limited(self, limit: float) -> "Predictive":
        """The same law under this limit too."""
        assert self.plant is not None
        return _remade(self.plant, self.period, self._horizon, min(limit, self.limit or limit), self._elements)

    def __call__(self, measurement: Measurement, /) -> float:
        if not np.allclose(self._system.equations.interval, measurement.domain, rtol=1e-9, atol=0):
            raise ValueError(
                f"the law was designed on {list(self._system.equations.interval)}; give the plant the mesh's domain"
            )
        with np.errstate(all="ignore"):
            prediction = _Prediction(self._projected(measurement), self.period)
            limit, best = self.limit or np.inf, 0.0
            reach = min(prediction.reach(), limit)
            for _ in range(_ROUNDS):
                candidates = (best + reach * _CANDIDATES).clip(-limit, limit)
                best, reach = (
                    candidates[prediction.least(candidates, self._horizon)],
                    reach * 2 / (len(_CANDIDATES) - 1),
                )
        return float(best)

    def _projected(self, measurement: Measurement) -> State:
        system, space, fields = self._system, self._system.space, {}
        for name in system.equations.tables:
            values = measurement(system.evaluate.x, name).reshape(space.elements, -1) * space.sizes[:, None]
            fields[name] = Field(
                space, space.solve_mass(space.moments(values @ space.tables.test_values), (None, None))
            )
        return State(system, measurement.t, system.vector(fields, measurement.states))


def _remade(plant: Plant, period: float, horizon: int, limit: float | None, elements: int) -> Predictive:
    return Predictive(plant, period, horizon=horizon, limit=limit, elements=elements)


class _Prediction:
    """Many inputs at once, by the second-order backward formula with one Newton iteration from a shared Jacobian."""

    def __init__(self, start: State, period: float) -> None:
        self._start, self._dt = start, period / _STEPS
        M, J = pencil(start)
        J[:-1, -1] = 0  # v is set, not solved for
        self._inverses = [np.linalg.inv(order / self._dt * M - J).T for order in (1, 1.5)]
        for inverse in self._inverses:
            inverse[:, -1] = 0

    def _period(self, y: Array, inputs: Array, index: int) -> Array:
        """The first step is backward Euler's, taken twice over, since v has jumped."""
        system, dt = self._start.system, self._dt
        times = np.full(len(y), self._start.t + index * _STEPS * dt + dt)
        before, y = y, np.column_stack([y[:, :-1], inputs])
        for _ in range(2):
            y = y + system.residual(times, y, (y - before) / dt) @ self._inverses[0]
        before = y
        y = y + system.residual(times + dt, y, 0 * y) @ self._inverses[0]
        for k in range(2, _STEPS):
            guess = 2 * y - before
            before, y = y, guess + system.residual(times + k * dt, guess, (y - before) / dt) @ self._inverses[1]
        return y

    def _energy(self, y: Array) -> Array:
        system = self._start.system
        return np.nan_to_num(
            system.scalars([system.equations.V], np.full(len(y), self._start.t), y)[:, 0], nan=np.inf, posinf=np.inf
        )

    def reach(self) -> float:
        """The v whose effect over one period is a few times the state, by its linear part."""
        y = self._start.y
        probe = 1e-4 * (abs(self._start.field().u).max() or 1.0)
        free, pushed = self._period(np.array([y, y]), np.array([0, probe]), 0)
        now, later, effect = self._energy(np.array([y, free, (pushed - free) / probe]))
        reach = 2 * np.sqrt(max(now, min(later, 100 * now or np.inf)) / effect)
        return float(reach) if np.isfinite(reach) else 1e4 * probe

    def least(self, inputs: Array, horizon: int) -> int:
        """Where all blow up, the best is that with the least V before they do."""
        y, best = np.tile(self._start.y, (len(inputs), 1)), len(inputs) // 2
        for index in range(horizon):
            y = self._period(y, inputs * (index == 0), index)
            if np.isfinite(energies := self._energy(y)).any():
                best = int(np.lexsort((abs(inputs), energies))[0])
        return best
