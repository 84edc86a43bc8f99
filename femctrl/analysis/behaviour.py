"""What a loop does: it decays, settles, oscillates or grows, or the run cannot tell.

A history alone can mislead, since a growing mode may hide under a falling V. So wherever the loop has a derivative at
the steady state near the run's end, its spectrum decides, and the history must show that the run is within its reach.
"""

import math
from typing import NamedTuple

import numpy as np

from femctrl.analysis import trend
from femctrl.analysis.closedloop import ClosedLoopAnalysis
from femctrl.analysis.local import LocalAnalysis, LocalModel
from femctrl.analysis.spectrum import confirmed
from femctrl.analysis.trend import decay_rate, is_exponential
from femctrl.expressions.function import probing
from femctrl.simulation.blowup import weakens_when_larger
from femctrl.simulation.record import Record

_SMALL_MISS = 1e-2  # up to which a state counts as growing with an unstable mode
_LEFT_OVER = 10.0  # tolerances of its largest size, that a wave leaves behind when it has gone
_GONE = 1e-8  # of the largest V, below which a state at rest counts as zero
_UNSURE = 1e-2  # the relative error of a run from which on its verdict carries a doubt
_ROUNDING = 1e-10  # of its largest value in the run, below which a steady value is given as zero


class Assessment(NamedTuple):
    behaviour: str
    reason: str


def assess(record: Record, outcome: str, tolerance: float, loop: ClosedLoopAnalysis | None) -> Assessment:
    """``loop`` is None where the equations are not known, as for a stored run that had Python functions."""
    found = _assessed(record, outcome, tolerance, loop)
    totals = record.totals
    errors = [totals.doubts.get("mean_floor", 0.0), totals.doubts.get("steep", [0.0])[0]]
    errors += totals.unresolved[-1:] if totals.unresolved and not totals.captured else []
    if found.behaviour == "undecided" or max(errors) < _UNSURE:
        return found
    doubt = f"That is not certain, since the run was not resolved: its relative error reached {max(errors):.1g}."
    return found._replace(reason=f"{found.reason} {doubt}")


def _assessed(record: Record, outcome: str, tolerance: float, loop: ClosedLoopAnalysis | None) -> Assessment:
    t = record.history["t"][-1]
    change = trend.change_in_words(record.history, list(loop.equations.outputs if loop else ()), 4)
    if outcome == "blow_up":
        return Assessment("grows", f"The run blew up at t = {t:.6g}; {change}.")
    if outcome == "stopped":
        return Assessment("undecided", f"An event stopped the run at t = {t:.6g}; {change}.")
    if outcome != "completed" or not t:
        return Assessment("undecided", f"The run ended early, at t = {t:.6g}; one that reaches its end would tell.")
    with probing():
        return _Judge(record, tolerance, loop).assess()


def _with_error(name: str, value: float, error: float) -> str:
    """Return a value with the digits that its error allows, and with that error if these are fewer than three."""
    if not 1e-3 * abs(value) < error < abs(value):
        return f"{name} = {confirmed(value, error)}"
    decimals = -math.floor(math.log10(error))
    return f"{name} = {round(value, decimals):g} ± {round(error, decimals):g}"


class _Judge:
    def __init__(self, record: Record, tolerance: float, loop: ClosedLoopAnalysis | None) -> None:
        self._record = record
        self._history = record.history
        self._tolerance = tolerance
        self._loop = loop
        self._t = float(record.history["t"][-1])
        self._named = record.named
        self._inputs = record.totals.inputs
        self._outputs = list(loop.equations.outputs if loop else ())
        self._signals = [*self._named, *self._inputs, record.main_size, "V", "ux"]
        self._is_forced = loop is None or loop.is_noisy
        self._nearby = LocalAnalysis(record, tolerance, loop) if loop and not loop.is_noisy else None

    def assess(self) -> Assessment:
        local = None
        if self._nearby:
            self._is_forced = self._nearby.is_forced()
            local = None if self._is_forced else self._nearby.model()
        return self._by_history() if local is None else self._by_spectrum(local)

    @property
    def _change(self) -> str:
        """How V has changed; or for a plant with outputs, how they have, since V in kelvin says nothing."""
        return trend.change_in_words(self._history, self._outputs, 4)

    @property
    def _and_V(self) -> str:
        """The same, as the start of a clause on V."""
        return f"{self._change}, and {'V ' * bool(self._outputs)}"

    def _by_spectrum(self, local: LocalModel) -> Assessment:
        history = self._history
        first, second, third, fourth = trend.envelope(self._history)
        is_linear = local.miss < 1e-6
        if local.is_near and local.leading.real == -np.inf:
            return self._ends(local)
        if is_linear and local.fades_slowly and fourth < second:
            return self._fades(local)
        if is_linear and not local.sign and local.leading.imag and self._keeps_swinging(local):
            return self._oscillates() or Assessment(
                "oscillates",
                f"{self._change}. The leading modes neither grow nor decay, and the slowest has the period "
                f"{2 * np.pi / abs(local.leading.imag):.4g}.",
            )
        if local.sign < 0 and is_linear and local.is_origin and fourth > max(first, third):
            return self._rises_for_now(local)
        if local.sign < 0 and local.is_near and (is_linear or not local.is_origin or fourth <= third):
            return self._decays(local) if local.is_origin else self._settles(local)
        if not (local.is_near and local.sign) and (found := self._oscillates()):
            return found
        is_rising = trend.is_rising(history, 1.2)
        is_bounded = local.sign < 0 and history["V"][-1] < local.V
        if local.sign > 0 and is_linear and fourth > third * (1 if local.is_origin else 1.2):
            return self._leaves(local)
        if local.sign > 0 and is_rising and local.miss < _SMALL_MISS and is_exponential(history):
            return self._leaves(local)
        if is_rising:
            return self._still_rising() if is_bounded else self._grows()
        if local.sign > 0:
            return Assessment(
                "undecided",
                f"{local.name} is unstable, with a mode that grows like exp({local.rate()} t), but the run does not "
                f"show where that leads. Run on to t = {self._t + max(10 / local.leading.real, self._t):.3g}.",
            )
        return self._undecided()

    def _fades(self, local: LocalModel) -> Assessment:
        how = "Every mode decays, but the faster waves ever more slowly, so the fall is not exponential."
        if local.is_origin:
            return Assessment("decays", f"{self._change}. {how}")
        return Assessment("settles", f"It nears the steady state with {self._steady_values(local)}. {how}")

    def _rises_for_now(self, local: LocalModel) -> Assessment:
        return Assessment(
            "undecided",
            f"{self._and_V}is rising, although the slowest mode found decays like exp({local.rate()} t). "
            f"Such a rise should pass. Run on to t = {self._t + max(-10 / local.leading.real, self._t):.3g}.",
        )

    def _keeps_swinging(self, local: LocalModel) -> bool:
        """Whether it is a wave that is away from its steady state."""
        return bool(
            self._loop and self._loop.equations.has_waves and abs(self._history["V"][-1] - local.V) > self._noise
        )

    @property
    def _noise(self) -> float:
        """The V of a wave's errors."""
        accuracy = max(self._tolerance, self._record.totals.doubts.get("mean_floor", 0.0))
        return float((_LEFT_OVER * accuracy) ** 2 * self._history["V"].max())

    def _ends(self, local: LocalModel) -> Assessment:
        """Every disturbance leaves the domain in a finite time."""
        if not local.is_origin:
            return Assessment(
                "settles", f"It reaches the steady state with {self._steady_values(local)} in a finite time."
            )
        t = self._history["t"]
        is_left = self._history["V"] > self._noise
        if is_left[-1]:
            return Assessment(
                "decays", f"{self._change}, and the state reaches zero in a finite time, after the run's end."
            )
        when = t[np.flatnonzero(is_left).max(initial=-1) + 1]
        return Assessment(
            "decays", f"{self._change}: the state reaches zero, to within the run's error, at t = {when:.3g}."
        )

    def _by_history(self) -> Assessment:
        history = self._history
        nearby = self._nearby
        is_late = history["t"] >= 0.75 * self._t
        is_idle = not any(history[name][is_late][:-1].any() for name in self._inputs)
        may_fall = is_idle or trend.is_falling(history)
        if nearby and may_fall and not nearby.is_neutral and (found := self._falls(nearby, is_idle)):
            return found
        if found := self._oscillates():
            return found
        if trend.is_rising(history, 16 if self._is_forced else 1.5):
            return self._passes() if nearby and nearby.is_unsettled else self._grows()
        if not self._is_forced and history["V"][-1] and trend.is_resting(history, self._signals, self._tolerance):
            if nearby and nearby.drifts:
                return self._drifts()
            return self._rests()
        return self._drifts() if nearby and nearby.is_neutral else self._undecided()

    def _rests(self) -> Assessment:
        """Nothing moves by more than the tolerance allows, so each value is known no better than that."""
        history = self._history
        loop = self._loop
        is_gone = history["V"][-1] <= min(self._noise, _GONE * history["V"].max())
        if is_gone and loop and not loop.switch and loop.is_steady(loop.zero(self._t)):
            return Assessment("decays", f"{self._change}, and the state is zero to within the run's error.")
        is_late = history["t"] >= 0.75 * self._t

        def shown(name: str) -> str:
            error = np.ptp(history[name][is_late]) + self._tolerance * abs(history[name][-1])
            return _with_error(name, history[name][-1], error)

        values = ", ".join(map(shown, (*self._named, *self._inputs[:6], *["V"] * (not self._outputs))))
        return Assessment("settles", f"It has come to rest with {values}.")

    def _falls(self, nearby: LocalAnalysis, is_idle: bool) -> Assessment | None:
        """Where v has stayed at zero, the law has not shown what it does, and the open loop's spectrum must agree."""
        loop = nearby.loop
        history = self._history
        opened = LocalAnalysis(self._record, self._tolerance, loop.opened())
        if not (opened.loop if loop.switch else loop).is_steady(
            loop.zero(self._t), self._t * np.geomspace(30, 1000, 7)
        ):
            return None
        if self._is_forced:
            return self._falls_under_change(opened if loop.switch or is_idle else nearby, is_idle)
        local = opened.model() if is_idle else None
        if local and local.sign > 0:
            return self._by_spectrum(local)
        is_stable = local and local.sign < 0 and local.is_origin and local.is_near
        if is_stable and history["dVdt"][-1] <= -history["alpha"][-1]:
            return self._decays(local)
        if is_idle and not local and history["V"][-1] and (opened.is_neutral or not self._falls_on(opened)):
            return None
        return self._decays(None) if trend.is_falling(history) else None

    @staticmethod
    def _falls_on(nearby: LocalAnalysis) -> bool:
        """Whether the last state falls, and far smaller ones too, which a term such as √u may hold up."""
        last = nearby.coarse_last()
        return all(nearby.loop.frozen_growth(last._replace(y=share * last.y)) < 0 for share in (1, 1e-6, 1e-12))

    def _passes(self) -> Assessment:
        return Assessment(
            "undecided",
            f"{self._and_V}is rising, but the loop's eigenvalues cannot be found. That is "
            f"so under strong convection, where growth may pass. Run on to t = {4 * self._t:.3g} or later.",
        )

    def _drifts(self) -> Assessment:
        return Assessment(
            "undecided",
            f"{self._change}, and what is left moves too slowly for this run to show. No eigenvalue holds it and "
            "nothing conserves it, so it may still drift to rest, to zero or to a blow-up. Run on for far longer, "
            f"to t = {1000 * self._t:.3g} or later; the steps grow as it slows.",
        )

    def _falls_under_change(self, nearby: LocalAnalysis, is_idle: bool) -> Assessment | None:
        """Where the equations change with time, their growth rates at single times must give no warning."""
        if not trend.is_falling(self._history):
            return None
        loop = nearby.loop
        last = nearby.coarse_last()
        V = self._history["V"]
        seen, later = (
            np.array([loop.frozen_growth(last._replace(t=self._t * share)) for share in shares])
            for shares in (np.sqrt(np.linspace(0.01, 1, 16)), np.geomspace(1.7, 1000, 6))
        )
        if later.max() > max(0, 2 * seen.max()) or (is_idle and V[-1] and not seen.mean() < 0):
            return Assessment(
                "undecided",
                f"{self._change}, but the equations change with time, and have a growing mode. "
                f"Run on to t = {4 * self._t:.3g} or later.",
            )
        return self._decays(None)

    def _decays(self, local: LocalModel | None) -> Assessment:
        """The spectrum's rate holds in the long run, which the run itself may not have reached."""
        fitted = decay_rate(self._history) or 0.0
        pace = ""
        subject = "V " * bool(self._outputs)
        if local:
            when = "in the long run " if abs(fitted + 2 * local.leading.real) > 0.1 * -local.leading.real else ""
            pace = f", and {when}{subject}falls like exp({local.rate(2)} t)"
        elif fitted and is_exponential(self._history):
            pace = f", and {subject}falls like exp({-fitted:.4g} t)"
        return Assessment("decays", f"{self._change}{pace}.")

    def _may_level_off(self) -> bool:
        nearby = self._nearby
        if nearby and nearby.loop.equations.events:  # one may come yet
            return True
        return bool(nearby and weakens_when_larger(nearby.loop.problem(nearby.last.system), nearby.last, self._t))

    def _leaves(self, local: LocalModel) -> Assessment:
        """It grows with an unstable mode."""
        later = " Nonlinear terms weaken that at larger sizes, so a longer run may level off." * self._may_level_off()
        return Assessment("grows", f"{self._and_V}grows like exp({local.rate(2)} t).{later}")

    def _grows(self) -> Assessment:
        """It rises, and no eigenvalue says how."""
        if self._may_level_off():
            return self._still_rising()
        return Assessment("grows", f"{self._change}, and {trend.growth_in_words(self._history)}.")

    def _still_rising(self) -> Assessment:
        return Assessment(
            "undecided",
            f"{self._and_V}is still rising, but the equations may bound it at a larger size. "
            f"Run on to t = {4 * self._t:.3g} or later, to see whether it levels off.",
        )

    def _settles(self, local: LocalModel) -> Assessment:
        values = self._steady_values(local)
        return Assessment("settles", f"It nears the steady state with {values}, like exp({local.rate()} t).")

    def _steady_values(self, local: LocalModel) -> str:
        def shown(name: str) -> str:
            value, error = local.spectrum.steady_value(name)
            noise = _ROUNDING * np.nanmax(abs(self._history[name])) * (name != "V")
            return _with_error(name, value, max(error, noise, local.slip * abs(value)))

        return ", ".join(map(shown, (*self._outputs[:6], *self._inputs[:6], *["V"] * (not self._outputs))))

    def _oscillates(self) -> Assessment | None:
        # A column that is only the noise of u has no size of its own.
        size = self._history[self._record.main_size][self._history["t"] >= self._t / 2].max()
        length = self._record.frames[-1].field.space.length
        least = {"ux": 100 * size / length, "V": 0.0}
        scales = {name: max(np.nanmax(abs(self._history[name])), least.get(name, size)) for name in self._signals}
        if (found := trend.swing(self._history, scales, self._tolerance)) is None:
            return None
        if self._loop and self._is_forced and not found.repeats:
            return Assessment(
                "undecided",
                f"{found.name} moves between {found.low:.4g} and {found.high:.4g}, but so may whatever follows an "
                "irregular input or noise. Run it with constant inputs to see what the loop does by itself.",
            )
        how = "irregularly" if found.period is None else f"with the period {found.period:.3g}"
        amplitude = (found.high - found.low) / 2
        return Assessment(
            "oscillates",
            f"{found.name} swings between {found.low:.4g} and {found.high:.4g}, "
            f"an amplitude of {amplitude:.3g}, {how}.",
        )

    def _undecided(self) -> Assessment:
        V = self._history["V"]
        doubt = "which is too little to tell"
        later = f"Run on to t = {4 * self._t:.3g} or later"
        advice = f"{later}, until V has fallen by four orders, or rests, swings or rises steadily."
        if V[-1] < 1e-4 * V.max():
            doubt = "but its fall is slowing, or the equations do not show that it goes on to zero"
            advice = f"{later}."
        if self._loop is None:
            advice = "Its plant and controller were Python objects, and the history alone cannot tell."
        if self._outputs:
            return Assessment("undecided", f"{self._change}, and the loop has not come to rest. {later}.")
        return Assessment("undecided", f"{self._change}, {doubt}. {advice}")
