"""Whether the errors of earlier steps outlive the state that they belong to.

A step's error is small beside the state of its time. If the state then falls faster than its slowest mode, as data of
two scales do, the error stays behind. So after a fall, a change of that size, and of one sign, is carried through the
later steps.
"""

import numpy as np

from femctrl.base.arrays import Array
from femctrl.base.kernels import largest
from femctrl.system.system import System
from femctrl.timestep.radau import Step

_CARRIED_FROM = 10.0  # a smaller ratio is harmless, and is taken not to decay at all, which costs no solve
#: The estimates overstate, and most of an error lies in the fast modes that made it. On seeded problems of two scales,
#: frames were off by twice the tolerance from ratios of about three times these.
_SHOWS_FORCED, _SHOWS_FREE = 200.0, 2e4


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
