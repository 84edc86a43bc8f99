"""Tightens the tolerance of single steps where their errors would add up, or outlive the state that they belong to."""

import math

from femctrl.model.equations import Equations
from femctrl.system.state import State

_STEPS = 60.0  # undamped steps, each at the tolerance by its estimate, whose true errors add up to about the tolerance
_TIGHTEST = 1e-3  # share of the tolerance; beyond it the run says that its errors may add up
_FADING = 0.05  # share of the tolerance while a forced state falls faster than its slowest mode would
_FAR = 3.0  # the log of the factor by which it would pass that mode by the end, from which that counts
_NEWTON, _NEWTON_FORCED = 1e-2, 1e-4  # shares of a step's tolerance that Newton's method may leave
#: On a bump that is carried or forced, the error in space can be three times its indicator, and is allowed less.
_ON_BUMPS, _CARRIED_PECLET = 0.4, 8.0
_REFRESH = 10  # steps between two looks at the speeds


class ErrorBudget:
    """``share`` is the part of the tolerance that the next step may use, and ``in_space`` the mesh's part of that.

    Diffusion forgets an error within a few steps, but a wave carries it along. So each step spends from a budget
    that diffusion refills, and the share falls as the budget empties.
    """

    def __init__(self, equations: Equations, tolerance: float) -> None:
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
    return math.inf if order == 4 or (order == 2 and not speed) else 4 * diffusivity / (speed * speed + 1e-300)
