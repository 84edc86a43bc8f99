"""Proportional, integral and derivative control of any output."""

import math
from collections.abc import Mapping

from femctrl.base import checks
from femctrl.base.types import Entries
from femctrl.control.limits import GivenLimit, Limit, common_limit
from femctrl.control.protocol import Law
from femctrl.expressions.function import text_of
from femctrl.model.parts import Parts

_FILTER_SHARE = 0.1  # of the derivative time kd/kp: the usual filter, which limits the gain at high frequency to 11 kp


class PID(Law):
    """v = kp e + ki ∫e dt − kd y′, with e = set_point − y, and with anti-windup by back-calculation.

    The history gets the columns ``pid_output`` (y), ``pid_integral`` (the integral's share of v) and ``pid_filtered``.

    Parameters
    ----------
    output
        y: an output's name, or an expression such as ``"at(u, 1)"``.
    set_point
        A number, or an expression in t.
    limit
        Bound on ``|v|``, or ``[low, high]``. While it holds, the integral is drawn back with the time constant
        ``kp/ki``.
    filter_time
        The time constant of the filter through which y is differentiated. By default a tenth of ``kd/kp``.
    """

    def __init__(
        self,
        output: object,
        set_point: object = 0.0,
        *,
        kp: float = 0.0,
        ki: float = 0.0,
        kd: float = 0.0,
        limit: GivenLimit | None = None,
        filter_time: float | None = None,
        _period: float = 0.0,
    ) -> None:
        super().__init__()
        kp, ki, kd = (checks.finite(name, gain) for name, gain in (("kp", kp), ("ki", ki), ("kd", kd)))
        if not (kp or ki or kd):
            raise ValueError("the PID law needs one of controller.kp, controller.ki and controller.kd")
        if kd and not kp and filter_time is None:
            raise ValueError("with kd but no kp, the PID law needs controller.filter_time")
        self._arguments: Entries = {"output": output, "set_point": set_point, "kp": kp, "ki": ki, "kd": kd}
        self._arguments |= {"limit": Limit.of("limit", limit).as_given, "filter_time": filter_time}
        self._period = _period
        states: dict[str, Entries] = {}
        error = "(pid_set_point - pid_output)"
        others = " + pid_integral" * bool(ki)
        if kd:
            lag = _FILTER_SHARE * abs(kd / kp) if filter_time is None else checks.positive("filter_time", filter_time)
            states["pid_filtered"] = {"rate": f"(pid_output - pid_filtered)/{lag!r}", "initial": "pid_output"}
            slope = -math.expm1(-_period / lag) / _period if _period else 1 / lag  # which is exact for a ramp
            others += f" - {kd * slope!r}*(pid_output - pid_filtered)"
        wanted = f"{kp!r}*{error}{others}"
        self.expression = Limit.of("limit", limit).around(wanted)
        if ki:
            excess = f" + {abs(ki / (kp or _FILTER_SHARE))!r}*({self.expression} - ({wanted}))" * (limit is not None)
            rate = f"{ki!r}*{error}{excess}"
            if limit is not None and ki * kp > 0:  # the same, without two terms that cancel to rounding at a limit
                rate = f"{ki / kp!r}*({self.expression} - ({others}))"
            states["pid_integral"] = {"rate": rate, "initial": 0}
        self.parts = Parts("controller", {}, states, {"pid_output": output, "pid_set_point": set_point})
        self.describe("pid", **text_of(self._arguments))

    def under_sampling(self, limit: object, period: float | None) -> "PID":
        both = common_limit(limit, self._arguments["limit"])
        changes: Entries = {"limit": next(iter(both.values())) if isinstance(both, Mapping) else both}
        return PID(**self._arguments | changes, _period=period or 0.0)
