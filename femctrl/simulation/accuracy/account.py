"""The one account of error: what each step may be off by, and what the steps so far have left behind."""

import math
from collections.abc import Mapping

from femctrl.model.equations import Equations
from femctrl.simulation.accuracy.budget import ErrorBudget
from femctrl.simulation.accuracy.lasting import LastingErrors
from femctrl.simulation.accuracy.scales import ErrorScales
from femctrl.system.state import State
from femctrl.timestep.radau import Step


class ErrorAccount:
    """Each step's error is booked here, and the next step's allowance follows from what is booked.

    Attributes
    ----------
    scales
        The size of each field and state, to which its errors are relative.
    budget
        The share of the tolerance that a step may use, which falls where errors add up.
    warnings
        The reasons to think that the tolerance is missed, by their kinds.
    """

    def __init__(self, equations: Equations, tolerance: float, absolute: Mapping[str, float]) -> None:
        self.scales = ErrorScales(equations, tolerance, absolute)
        self.budget = ErrorBudget(equations, tolerance)
        self.warnings: dict[str, float] = {}
        self._lasting = LastingErrors(equations.names.fields)
        self._goal = 0.0

    def expect(self, goal: float, is_forced: bool) -> None:
        """Set the time to reach, and whether the equations change with time on the way."""
        self._goal = goal
        self.budget.expect(is_forced)

    def carry(self, step: Step, end: State, scales: list[float], used: float) -> None:
        """Carry the earlier errors through a step. ``used`` is its own error, over what it was allowed."""
        budget = self.budget
        self._lasting.follow(step, end.system, scales, budget.share * min(max(used, budget.newton_share), 1))

    def spend(self, end: State, dt: float, used: float, before: float, after: float) -> None:
        """Charge a step to the budget. ``before`` and ``after`` are the sizes of u."""
        is_followed = before > after > self.scales.components[0].lasting
        self.budget.spend(end, dt, used, math.log(before / after) if is_followed else 0.0, self._goal - end.t)
        if self.budget.overdrawn > 2:
            self.warnings["drift"] = max(self.warnings.get("drift", 0), self.budget.overdrawn)

    def forget_carried(self) -> None:
        """A new input may answer the errors so far, in a way that the equations do not show."""
        self._lasting.forget()

    def reach_stop(self, t: float, is_controlled: bool) -> None:
        """The state is read at this time."""
        self.scales.forget_onsets()
        if is_controlled and self._lasting.may_show(self.budget.is_forced):
            self.warnings.setdefault("outlived", t)
