"""Why the steps have collapsed, where the cause is a coefficient or the loop's own equation."""

from collections.abc import Iterable, Sequence

from femctrl.simulation.stepping.attempt import Accepted, LeastValue
from femctrl.simulation.stepping.branch import Branch
from femctrl.timestep.endings import Ended

_COLLAPSED = 1e-3  # of its first value, at which a coefficient explains why the steps have failed


class Positivity:
    """The least values that the diffusions and capacities have had."""

    def __init__(self) -> None:
        self._first: dict[str, float] = {}
        self._latest: tuple[LeastValue, ...] = ()

    def follow(self, coefficients: Iterable[LeastValue]) -> None:
        """Note each one's key, least value and place, in the latest attempt that got so far."""
        self._latest = tuple(coefficients)
        for key, least, _ in self._latest:
            self._first.setdefault(key, least)

    def ending(self, t: float, is_stuck: bool) -> Ended | None:
        """If one has stopped being positive, or has all but vanished where the steps are stuck."""
        for key, least, place in sorted(self._latest, key=lambda each: each.value > 0):
            if least <= 0 or (is_stuck and least < _COLLAPSED * self._first[key]):
                return Ended("degenerate", t, key=key, place=place)
        return None


def branch_ending(
    branch: Branch, trail: Sequence[Accepted], resolution: float, accuracy: float, floor: float
) -> Ended | None:
    """If the continuous loop's equation loses its root within ``resolution`` in time or ``accuracy`` in u.

    Below ``floor`` the state is the solver's error, and its root says nothing of the model.
    """
    how = branch.end([(each.problem, each.end, each.step.dt) for each in trail], resolution, accuracy)
    if not how:
        return None
    last = trail[-1]
    if last.sizes[0] < floor:
        return Ended("lost_in_error", last.end.t)
    return Ended("loop_end", last.end.t, v=last.end.inputs[0] if how == "edge" else None)
