"""Zero-order hold around any controller, with the flaws of real sensors and actuators."""

from collections import deque
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.control.pid import PID
from femctrl.control.predictive import Predictive
from femctrl.control.protocol import Controller, Law, input_of
from femctrl.control.statespace import LinearController, is_linear_system
from femctrl.expressions.function import PYTHON_OBJECT, Given, class_k
from femctrl.fem.measure import Measurement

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
        law = LinearController(law) if is_linear_system(law) else law
        if not callable(law) or isinstance(law, Sampled | type):
            raise ValueError(f"law must be a controller that is not sampled yet, not {checks.shown(law)}")
        if isinstance(law, PID | Predictive) and limit is not None:  # these plan with it
            law = law.limited(limit)
        self.law, self.period = law, checks.positive("sample_period", period)
        self.alpha = class_k(alpha if alpha is not None else law.alpha if isinstance(law, Law) else "V")
        own_period = law.keys.get("sample_period", self.period) if isinstance(law, Law) else self.period
        if abs(own_period - self.period) > 1e-9 * self.period:
            raise ValueError(f"the law was made for a period of {own_period:g}, not {self.period:g}")
        self.options: dict[str, Any] = {
            "on_demand": checks.flag("on_demand", on_demand),
            "limit": None if limit is None else checks.positive("limit", limit),
            "delay": checks.whole("delay", delay, 0, checks.MAX_SAMPLES),
            "noise": checks.between("noise", noise, 0),
            "seed": checks.whole("seed", seed, 0),
            "trigger": checks.between("trigger", trigger, 0),
        }
        if isinstance(law, PID | Predictive):
            self.options["limit"] = law.keys["limit"]
        self.keys = case_keys(law) | {"alpha": self.alpha.text, "sample_period": self.period} | self.options

    def start(self) -> "Hold":
        """A controller with fresh memory, to be called once at every sample of your own loop."""
        return Hold(self)

    def __call__(self, measurement: Measurement, /) -> float:
        if any(self.options[name] for name in ("delay", "noise", "trigger")):
            raise ValueError("delay, noise and trigger need memory: call .start() once, and use what it returns")
        if isinstance(self.law, LinearController) and self.law.is_discrete:
            raise ValueError("a discrete system needs memory: call .start() once, and use what it returns")
        return self.start()(measurement)


def case_keys(controller: Any) -> dict[str, Any]:
    """The ``controller`` section of a case that describes it."""
    if isinstance(controller, Law | Sampled):
        return dict(controller.keys)
    return {"law": "none" if controller is None else PYTHON_OBJECT}


class Hold:
    """A sampled controller in one run. ``memory`` comes from a run that is being continued."""

    def __init__(self, design: Sampled, memory: dict[str, Any] | None = None) -> None:
        self._design, self.options = design, design.options
        memory = memory or {"t": None, "count": 0, "command": 0.0, "queue": [0.0] * self.options["delay"]}
        self.t, self._count, self._command = memory["t"], memory["count"], memory["command"]
        self._queue, self._internal = deque(memory["queue"]), memory.get("internal")

    def memory(self) -> dict[str, Any]:
        memory = {"t": self.t, "count": self._count, "command": self._command, "queue": list(self._queue)}
        return memory if self._internal is None else memory | {"internal": self._internal}

    def __call__(self, measurement: Measurement, /) -> float:
        options = self.options
        if options["noise"]:
            # One generator for each sample, so that a continued run draws the same numbers.
            errors = np.random.default_rng([options["seed"], self._count]).normal(0, options["noise"], SENSORS)
            measurement = measurement.with_errors(errors)
        law, is_idle = self._design.law, options["on_demand"] and self._decays(measurement)
        if isinstance(law, LinearController) and law.is_discrete:
            v, self._internal = law.step(self._internal, measurement)
        elif not is_idle:
            v = input_of(law, measurement)
        v = 0.0 if is_idle else v
        if options["limit"] is not None:
            v = float(np.clip(v, -options["limit"], options["limit"]))
        if not abs(v - self._command) <= options["trigger"] * abs(self._command):
            self._command = v
        self.t, self._count = measurement.t, self._count + 1
        self._queue.append(self._command)
        return float(self._queue.popleft())

    def _decays(self, measurement: Measurement) -> bool:
        law = self._design.law
        phi = measurement.unforced(law.assumed_diffusion if isinstance(law, Law) else None)
        return bool(phi + self._design.alpha(np.float64(measurement.V)) <= 0)
