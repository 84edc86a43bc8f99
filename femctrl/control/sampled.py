"""Zero-order hold around any controller, with the flaws of real sensors and actuators."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from typing import TYPE_CHECKING, Self

import numpy as np

from femctrl.base import checks
from femctrl.base.types import SAME, TINY, Array, Entries, periods_to_cover
from femctrl.control.limits import GivenLimit, Limit, common_limit, limits_for
from femctrl.control.lqg import LQG
from femctrl.control.protocol import Controller, Inputs, Law, as_returned, inputs_of, joined
from femctrl.control.statespace import LinearController, is_linear_system
from femctrl.expressions.function import PYTHON_OBJECT, Given, class_k
from femctrl.linear.statespace import Model, held
from femctrl.model.parts import Parts
from femctrl.system.measurement import Measurement, OutputSensors

if TYPE_CHECKING:
    from scipy.signal import StateSpace


def with_law_states(parts: Parts, previous: Measurement | None, now: Measurement, is_held: bool) -> Measurement:
    """Return a measurement with a law's states, which are integrated from the previous sample if there is one.

    What they read ``is_held`` from that sample, or else interpolated linearly.
    """
    if previous is None or not parts.states:
        return now.including(parts)
    names = list(parts.states)
    before = {name: previous.states[name] for name in names}
    frozen = now.including(parts, before)
    span = now.t - previous.t
    if not span > 0:
        raise ValueError(
            f"a law with states needs samples at increasing times, but t = {now.t:g} follows {previous.t:g}"
        )

    def rates(share: float, values: Array) -> Array:
        states = dict(zip(names, values.tolist(), strict=True))
        share *= not is_held
        return span * ((1 - share) * np.array(previous.rates_of(states)) + share * np.array(frozen.rates_of(states)))

    later = after_unit_time(rates, np.array(list(before.values())))
    return now.including(parts, dict(zip(names, later.tolist(), strict=True)))


def after_unit_time(rates: Callable[[float, Array], Array], start: Array) -> Array:
    """Return the solution of a few ordinary differential equations at the time 1, or NaN if it does not get there."""
    from scipy.integrate import ODEintWarning, odeint  # slow to import

    size = abs(start) + abs(rates(0.0, start)) + abs(rates(1.0, start))
    with warnings.catch_warnings(action="error", category=ODEintWarning), suppress(ODEintWarning):
        return odeint(rates, start, (0, 1), tfirst=True, tcrit=[1], rtol=1e-9, atol=1e-10 * size + TINY)[-1]
    return start * np.nan


class Sampled:
    """Evaluate a law every ``period`` on the state just before the sample, and hold the result.

    The options act in the order in which they are listed.

    Parameters
    ----------
    noise, seed
        Standard deviation of independent normal errors at equally spaced sensors, which are interpolated and added
        to the measured field. The law's own states, fields and events read them too, until the next sample.
        A line has 33 sensors; a mesh has 9 along its longest side in 2D, and 5 in 3D.
        A table gives instead the deviation of each named output, wherever the law reads it by that name.
    on_demand
        Give v = 0 where Φ + α(V) ≤ 0, since V then falls fast enough unaided.
    limit
        Bound on ``|v|``, or ``[low, high]``: one for all inputs, or a table by name.
    trigger
        Keep the last command until the law differs from it by more than this fraction, in the Euclidean norm.
    delay
        Samples until a command reaches the plant; v is 0 until the first one does.
    alpha
        The α of ``on_demand``. By default the law's, or V.
    continuous_states
        The law's own states and fields read what was measured at the last sample, as a computer's do. With this they
        read the plant at every instant, as an analogue filter or an event-triggered observer does.
    """

    def __init__(
        self,
        law: Controller | Mapping[str, Controller],
        period: float,
        *,
        on_demand: bool = False,
        limit: GivenLimit | Mapping[str, GivenLimit] | None = None,
        delay: int = 0,
        noise: float | Mapping[str, float] = 0.0,
        seed: int = 0,
        trigger: float = 0.0,
        alpha: Given | None = None,
        continuous_states: bool = False,
    ) -> None:
        self.period = checks.positive("sample_period", period)
        digital = None if checks.flag("continuous_states", continuous_states) else self.period
        law = LinearController(law) if is_linear_system(law) else law
        if isinstance(law, Mapping):
            limits = zip(law.items(), limits_for("limit", limit, list(law)), strict=True)
            law = joined({name: _knowing(each, own, digital) for (name, each), own in limits})
        if not callable(law) or isinstance(law, Sampled | type):
            raise ValueError(f"law must be a controller that is not sampled yet, not {checks.shown(law)}")
        self.law = law = _knowing(law, limit, digital)
        self.alpha = class_k(alpha if alpha is not None else law.alpha if isinstance(law, Law) else "V")
        own_period = law.keys.get("sample_period", self.period) if isinstance(law, Law) else self.period
        if abs(own_period - self.period) > SAME * self.period:
            raise ValueError(f"the law was made for a period of {own_period:g}, not {self.period:g}")
        self.options: Entries = {
            "on_demand": checks.flag("on_demand", on_demand),
            "limit": common_limit(limit, case_keys(law).get("limit")),
            "delay": checks.whole("delay", delay, 0, checks.MAX_SAMPLES),
            "noise": _checked_noise(noise),
            "seed": checks.whole("seed", seed, 0),
            "trigger": checks.between("trigger", trigger, 0),
            "continuous_states": continuous_states,
        }
        self.keys = case_keys(law) | {"alpha": self.alpha.text, "sample_period": self.period} | self.options

    @property
    def system(self) -> "StateSpace":
        """A linear law as the discrete ``scipy.signal.StateSpace`` that a computer steps once at each sample."""
        from scipy.signal import StateSpace  # slow to import

        if self.options["continuous_states"] or not isinstance(self.law, LinearController | LQG):
            raise ValueError("a discrete system is that of a StateSpace or an LQG, without continuous_states")
        law = LinearController(self.law.system)
        if law.is_discrete:
            return StateSpace(*law.matrices, dt=self.period)
        model = Model(*law.matrices)
        return StateSpace(*held(model, self.period), model.C, model.D, dt=self.period)

    def limits(self, inputs: Sequence[str]) -> list[Limit]:
        """Return the range of each of these inputs."""
        return limits_for("controller.limit", self.options["limit"], inputs)

    @property
    def is_bounded(self) -> bool:
        """Whether every input has a bound on both sides."""
        limit = self.options["limit"]
        return all(
            np.isfinite(Limit.of("limit", each)).all()
            for each in (limit.values() if isinstance(limit, Mapping) else [limit])
        )

    @property
    def noisy_outputs(self) -> list[str]:
        """The names of those that have noise of their own."""
        return list(self.options["noise"]) if isinstance(self.options["noise"], Mapping) else []

    def with_law(self, law: Controller) -> Self:
        """Return the same sampling of another form of its law."""
        changed = copy(self)
        changed.law = law
        return changed

    def start(self) -> "Hold":
        """A controller with fresh memory, to be called once at every sample of your own loop."""
        return Hold(self)

    def __call__(self, measurement: Measurement, /) -> Inputs:
        if any(self.options[name] for name in ("delay", "noise", "trigger")):
            raise ValueError("delay, noise and trigger need memory: call .start() once, and use what it returns")
        if isinstance(self.law, LinearController) and self.law.is_discrete:
            raise ValueError("a discrete system needs memory: call .start() once, and use what it returns")
        return self.start()(self.law.completed(measurement) if isinstance(self.law, Law) else measurement)


def _knowing(law: Controller, limit: object, period: float | None) -> Controller:
    return law.under_sampling(limit, period) if isinstance(law, Law) else law


def _checked_noise(noise: object) -> float | dict[str, float]:
    if isinstance(noise, Mapping):
        return {name: checks.between(f"noise.{name}", value, 0) for name, value in noise.items()}
    return checks.between("noise", noise, 0)


def case_keys(controller: object) -> Entries:
    """The ``controller`` section of a case that describes it."""
    if isinstance(controller, Law | Sampled):
        return dict(controller.keys)
    return {"law": "none" if controller is None else PYTHON_OBJECT}


class Hold:
    """A sampled controller in one run. ``memory`` comes from a run that is being continued."""

    def __init__(self, design: Sampled, memory: Entries | None = None) -> None:
        self._design = design
        self.options = design.options
        memory = memory or {"t": None, "count": 0, "command": 0.0, "queue": [0.0] * self.options["delay"]}
        self.t = memory["t"]
        self._count = memory["count"]
        self._internal = memory.get("internal")
        self._law = design.law
        self._outputs = OutputSensors(design.noisy_outputs)
        self._previous: Measurement | None = None
        # A command is a number where it is the same for all inputs, and otherwise a list.
        self._command = memory["command"]
        self._queue = deque(memory["queue"])

    def memory(self) -> Entries:
        memory = {"t": self.t, "count": self._count, "command": self._command, "queue": list(self._queue)}
        return memory if self._internal is None else memory | {"internal": self._internal}

    def __call__(self, measurement: Measurement, /) -> Inputs:
        return as_returned(self.sample(measurement), measurement.input_names)

    def sample(self, measurement: Measurement) -> list[float]:
        """The value of each input until the next sample."""
        options = self.options
        names = measurement.input_names
        if self._outputs:
            self._outputs.hold(measurement, self._noise(self._count))
            measurement = measurement.with_output_errors(self._outputs.errors)
        elif options["noise"]:
            measurement = measurement.with_errors(self._noise(self._count))
        measurement = self._with_own_states(measurement)
        values = self._wanted(measurement)
        if options["limit"] is not None:
            values = np.clip(values, *np.transpose(self._design.limits(names))).tolist()
        last = _listed(self._command, len(names))
        if not math.dist(values, last) <= options["trigger"] * math.hypot(*last):
            self._command = values[0] if len(names) == 1 else values
        self.t, self._count = measurement.t, self._count + 1
        self._queue.append(self._command)
        applied = _listed(self._queue.popleft(), len(names))
        self._previous = self._previous and self._previous.with_inputs(applied)
        return applied

    def _noise(self, count: int) -> Callable[[tuple[int, ...]], Array]:
        """Return what draws the errors of one sample. Each has its own generator, so a continued run draws the same."""
        seed = [self.options["seed"], count]
        noise = self.options["noise"]
        deviations = list(noise.values()) if isinstance(noise, Mapping) else noise
        return lambda shape: np.random.default_rng(seed).normal(0, deviations, shape)

    def noise_at(self, t: float) -> Callable[[tuple[int, ...]], Array]:
        """Return what draws the errors that were held at this time, which is no later than the next sample."""
        samples_ago = periods_to_cover(self.t - t, self._design.period) if self.t is not None else 0
        return self._noise(max(self._count - 1 - max(samples_ago, 0), 0))

    def _with_own_states(self, measurement: Measurement) -> Measurement:
        """In a user's own loop nothing else solves for the law's states, so they are integrated here."""
        if isinstance(self._law, LinearController) and self._law.reads is None:
            self._law = self._law.driving(measurement.input_names, list(measurement.outputs))
        law = self._law
        if not isinstance(law, Law) or measurement.knows(law.parts):
            return measurement
        self._previous = with_law_states(law.parts, self._previous, measurement, not self.options["continuous_states"])
        return self._previous

    def _wanted(self, measurement: Measurement) -> list[float]:
        law = self._law
        idle = [0.0] * len(measurement.input_names)
        is_idle = self.options["on_demand"] and self._decays(measurement)
        if isinstance(law, Law) and law.is_discrete:
            values, self._internal = law.step(self._internal, measurement)
            return idle if is_idle else values
        return idle if is_idle else inputs_of(law, measurement)

    def _decays(self, measurement: Measurement) -> bool:
        law = self._design.law
        phi = law.unforced(measurement) if isinstance(law, Law) else measurement.unforced()
        return bool(phi + self._design.alpha(np.float64(measurement.V)) <= 0)


def _listed(command: float | list[float], count: int) -> list[float]:
    return command if isinstance(command, list) else [float(command)] * count
