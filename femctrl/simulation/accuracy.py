"""What a step may spend of the tolerance, and how its error is measured."""

import math
from collections.abc import Mapping

import numpy as np

from femctrl.base.kernels import largest
from femctrl.base.types import TINY, Array
from femctrl.model.equations import WeakEquations
from femctrl.simulation.scales import ErrorScales
from femctrl.system.system import State, System
from femctrl.timestep.radau import Step

_STEPS = 60.0  # undamped steps, each at the tolerance by its estimate, whose true errors add up to about the tolerance
_TIGHTEST = 1e-3  # share of the tolerance; beyond it the run says that its errors may add up
_FADING = 0.05  # share of the tolerance while a forced state falls faster than its slowest mode would
_FAR = 3.0  # the log of the factor by which it would pass that mode by the end, from which that counts
_NEWTON, _NEWTON_FORCED = 1e-2, 1e-4  # shares of a step's tolerance that Newton's method may leave
#: On a bump that is carried or forced, the error in space can be three times its indicator, and is allowed less.
_ON_BUMPS, _CARRIED_PECLET = 0.4, 8.0
_REFRESH = 10  # steps between two looks at the speeds
_CARRIED_FROM = 10.0  # a smaller ratio is harmless, and is taken not to decay at all, which costs no solve
#: The estimates overstate, and most of an error lies in the fast modes that made it. On seeded problems of two scales,
#: frames were off by twice the tolerance from ratios of about three times these.
_SHOWS_FORCED, _SHOWS_FREE = 200.0, 2e4


class ErrorBudget:
    """``share`` is the part of the tolerance that the next step may use, and ``in_space`` the mesh's part of that.

    Diffusion forgets an error within a few steps, but a wave carries it along. So each step spends from a budget
    that diffusion refills, and the share falls as the budget empties.
    """

    def __init__(self, equations: WeakEquations, tolerance: float) -> None:
        self.share = 1.0
        self._least = min(max(_TIGHTEST, 1e-12 / tolerance), 1)
        self._travels = any(field.travels for field in equations.traits)
        self.is_forced = True  # a forcing feeds the slow modes, and so do its errors
        self.in_space = 1.0
        self._spent = 0.0
        self._count = 0
        self._forgetting = self._slowest = 0.0

    def expect(self, is_forced: bool) -> None:
        self.is_forced = is_forced

    @property
    def newton_share(self) -> float:
        """What Newton's method leaves is not overstated, and under a forcing it has one sign for many steps."""
        return _NEWTON_FORCED if self.is_forced else _NEWTON

    @property
    def overdrawn(self) -> float:
        """The errors' estimated sum over the tolerance."""
        return self._spent / _STEPS

    def spend(self, state: State, dt: float, used: float, fall: float, remaining: float) -> None:
        """``used`` is the step's error over what it was allowed, and ``fall`` the log of the factor by which u fell."""
        if not self._travels and not self.is_forced:
            return
        if self._count % _REFRESH == 0:
            moves = state.transport()
            space = state.system.space
            rates = (_forgetting(f.order, f.diffusivity.min(), f.speed.max()) for f in moves if f.spreads)
            self._forgetting = 0.0 if any(f.is_wave for f in moves) else min(rates, default=math.inf)
            self._slowest = moves[0].spreading * (math.pi / space.length) ** moves[0].order
            self._slowest = math.inf if moves[0].is_wave else self._slowest  # its size has an envelope
            peclet = max((f.speed * space.sizes / f.diffusivity).max() * (f.order == 2) for f in moves) / space.degree
            self.in_space = _ON_BUMPS if self.is_forced or not self._forgetting or peclet > _CARRIED_PECLET else 1.0
        self._count += 1
        self._spent = (self._spent + min(used, 1) * self.share) * math.exp(-self._forgetting / dt)
        self.share = max(1 - self._spent / _STEPS, 0) ** 3 if self._spent > _STEPS / 10 else 1.0
        if self.is_forced and (fall / dt - self._slowest) * remaining > _FAR:
            self.share *= _FADING
        self.share = max(self.share, self._least)


def _forgetting(order: int, diffusivity: float, speed: float) -> float:
    """Over dt, this is the log of the factor by which diffusion damps a wave three steps' travel long."""
    return math.inf if order == 4 or (order == 2 and not speed) else 4 * diffusivity / (speed * speed + TINY)


class LastingErrors:
    """Keeps for each field a ratio: what is left of the steps' estimates, over the tolerance times its size now."""

    def __init__(self, fields: tuple[str, ...]) -> None:
        self._fields = fields
        self.forget()

    def forget(self) -> None:
        """A new input may answer the errors so far, in a way that the equations do not show."""
        self._ratios, self._scales = [0.0] * len(self._fields), [0.0] * len(self._fields)
        self._carried: tuple[Array, System] | None = None

    def may_show(self, is_forced: bool) -> bool:
        return max(self._ratios) > (_SHOWS_FORCED if is_forced else _SHOWS_FREE)

    def follow(self, step: Step, system: System, scales: list[float], fresh: float) -> None:
        """``fresh`` is the step's own estimate, over the tolerance."""
        slices = [system.layout.slices[name] for name in self._fields]
        if self._carried:
            change, old = self._carried
            change = step.carried(change if old is system else system.interpolate(change[None], old)[0])
            left = [largest(change[part]) for part in slices]
        else:
            left = [ratio * scale for ratio, scale in zip(self._ratios, self._scales, strict=True)]
        self._scales = scales[: len(slices)]
        self._ratios = [max(error / scale, fresh) for error, scale in zip(left, self._scales, strict=True)]
        if self._carried:
            self._carried = (change, system) if 1 < max(self._ratios) < 1e100 else None
        elif max(self._ratios) > _CARRIED_FROM:
            self._carried = np.zeros(system.layout.size), system
            for part, ratio in zip(slices, self._ratios, strict=True):
                self._carried[0][part] = ratio * abs(step.states[-1, part])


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

    def __init__(self, equations: WeakEquations, tolerance: float, absolute: Mapping[str, float]) -> None:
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
