"""Zero-order hold around any controller, with the flaws of real sensors and actuators."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from femctrl import checks
from femctrl.control.protocol import Controller, Law, case_keys, input_of
from femctrl.fem.measure import Measurement, measure_field
from femctrl.fem.operator import Operator
from femctrl.fem.space import Space
from femctrl.functions import Given, class_k

SENSORS = 33


class Sampled:
    """Evaluate a law every ``period`` on the state just before the sample, and hold the result.

    The options act in the order in which they are listed.

    Parameters
    ----------
    noise, seed
        Standard deviation of independent normal errors at 33 equally spaced sensors,
        joined by straight lines and added to the measured field.
    on_demand
        Give v = 0 where Φ + α(V) ≤ 0, since V then falls fast enough unaided.
    limit
        Bound on ``|v|``.
    trigger
        Keep the last command until the law differs from it by more than this fraction.
    delay
        Samples until a command reaches the plant; v is 0 until the first one does.
    alpha
        The α of ``on_demand``. By default the law's, or V.
    """

    def __init__(
        self,
        law: Controller,
        period: float,
        *,
        on_demand: bool = False,
        limit: float | None = None,
        delay: int = 0,
        noise: float = 0.0,
        seed: int = 0,
        trigger: float = 0.0,
        alpha: Given | None = None,
    ) -> None:
        if not callable(law) or isinstance(law, Sampled | type):
            raise ValueError(f"law must be a controller that is not sampled yet, not {checks.shown(law)}")
        self.law, self.period = law, checks.positive("sample_period", period)
        self._alpha = class_k(getattr(law, "_alpha", "V") if alpha is None else alpha)
        self._options: dict[str, Any] = {
            "on_demand": checks.flag("on_demand", on_demand),
            "limit": None if limit is None else checks.positive("limit", limit),
            "delay": checks.whole("delay", delay, 0, checks.MAX_SAMPLES),
            "noise": checks.between("noise", noise, 0),
            "seed": checks.whole("seed", seed, 0),
            "trigger": checks.between("trigger", trigger, 0),
        }
        self._keys = case_keys(law) | {"alpha": self._alpha.text, "sample_period": self.period} | self._options

    def start(self) -> "Hold":
        """A controller with fresh memory, to be called once at every sample of your own loop."""
        return Hold(self)

    def __call__(self, measurement: Measurement, /) -> float:
        if any(self._options[name] for name in ("delay", "noise", "trigger")):
            raise ValueError("delay, noise and trigger need memory: call .start() once, and use what it returns")
        return self.start()(measurement)


class Hold:
    """A sampled controller in one run. ``memory`` comes from a run that is being continued."""

    def __init__(self, design: Sampled, memory: dict[str, Any] | None = None) -> None:
        self._design, self._options = design, design._options
        memory = memory or {"t": None, "count": 0, "command": 0.0, "queue": [0.0] * self._options["delay"]}
        self._t, self._count, self._command = memory["t"], memory["count"], memory["command"]
        self._queue = deque(memory["queue"])

    def _save(self) -> dict[str, Any]:
        return {"t": self._t, "count": self._count, "command": self._command, "queue": list(self._queue)}

    def __call__(self, measurement: Measurement, /) -> float:
        options = self._options
        if options["noise"]:
            # One generator for each sample, so that a continued run draws the same numbers.
            errors = np.random.default_rng([options["seed"], self._count]).normal(0, options["noise"], SENSORS)
            measurement = _disturbed(measurement, errors)
        v = 0.0 if options["on_demand"] and self._decays(measurement) else input_of(self._design.law, measurement)
        if options["limit"] is not None:
            v = float(np.clip(v, -options["limit"], options["limit"]))
        if not abs(v - self._command) <= options["trigger"] * abs(self._command):
            self._command = v
        self._t, self._count = measurement.t, self._count + 1
        self._queue.append(self._command)
        return float(self._queue.popleft())

    def _decays(self, measurement: Measurement) -> bool:
        law = self._design.law
        phi = measurement._phi_with(law._diffusion) if isinstance(law, Law) else measurement.phi
        return bool(phi + self._design._alpha(np.float64(measurement.V)) <= 0)


def _disturbed(measurement: Measurement, errors: Any) -> Measurement:
    """Noise on fixed sensors. Noise on the mesh's nodes would make Φ depend on the mesh."""
    field, plant = measurement._field, measurement._plant
    nodes = field.space.nodes
    sensors = np.linspace(nodes[0], nodes[-1], len(errors))
    index = field.space.locate(sensors)
    apart = np.minimum(sensors - nodes[index], nodes[index + 1] - sensors) > 1e-9 * field.space.length
    space = Space(np.union1d(nodes, sensors[apart]), field.space.degree, field.space.count)
    operator, clean = Operator(plant, space), field(space.x)
    slope = measurement.slope + (np.diff(errors) / np.diff(sensors))[plant._end]
    noisy = measure_field(operator, clean + np.interp(space.x, sensors, errors), measurement.t, slope)
    captured = measurement.phi - measure_field(operator, clean, measurement.t, slope).phi
    return replace(noisy, phi=noisy.phi + captured)
