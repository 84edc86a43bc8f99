"""The sizes at which a run ends as a blow-up.

A threshold that the user has set is final. A default one only prompts a look at the evidence, since a large state
may be no more than large units. Unless the growth keeps its pace, exceeds what the data explain and would go on at
larger sizes, the thresholds are raised and the run goes on.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from femctrl.base.arrays import Array
from femctrl.fem.state import State
from femctrl.linear.growth import driven_sizes, weakens_when_larger
from femctrl.linear.steady import sizes_of
from femctrl.loop.endings import Ended
from femctrl.timestep.radau import Problem

BLOW_UP_FACTOR = 1e6  # u's default threshold, over the size of its data
LARGEST = 1e70  # beyond it the cubes in the balance overflow
_OTHERS_FACTOR = 1e15  # the other components' threshold: they have units of their own, and may start from zero
_EXPLAINED = 1e3  # times the response to the data, up to which a size may be that response


class Decades:
    """The times at which a size has passed ten times its last mark."""

    def __init__(self) -> None:
        self._marks: list[tuple[float, float]] = []
        self._next, self.peak = 1.0, 0.0

    def add(self, t: float, size: float) -> None:
        if size > self.peak:
            self.peak = size
            if size >= self._next:
                self._marks.append((t, math.log10(size)))
                self._next = 10 * size

    def keeps_pace(self, t: float) -> bool:
        """Whether the growth up to t is no single leap, and its last two decades took under twice the two before."""
        if len(self._marks) < 3:
            return False
        times, logs = np.array([*self._marks, (t, math.log10(self.peak) + 1e-9)]).T
        span = min(2, (logs[-1] - logs[0]) / 2)
        earlier, later = np.diff(np.interp(logs[-1] - span * np.array([2, 1, 0]), logs, times))
        return bool(later <= 2 * earlier)


class Thresholds:
    """``levels`` has the threshold of each field and state, from u's ``level`` and the ``first`` state.

    ``is_default`` says that they may be raised, and ``is_limited`` that a held input has a bound.
    """

    def __init__(self, first: State, level: float, is_default: bool, is_limited: bool) -> None:
        self._first, self._is_default, self._is_limited = first, is_default, is_limited
        size = max(sizes_of(first, first.y).max(), abs(first.y[-1]), 1.0)
        self._others = min(_OTHERS_FACTOR * size, LARGEST)
        self._sizes = [Decades() for _ in first.system.equations.components]
        self._inputs = Decades()
        self._set(level)

    def _set(self, level: float) -> None:
        others = max(self._others, level)
        self.levels = [level] + [others] * (len(self._sizes) - 1)
        self._input_level = level if self._first.system.equations.is_dirichlet else others

    def _raise_above(self, t: float, size: float) -> None:
        if size >= LARGEST:
            raise Ended("too_large", t, size=size)
        self._set(min(BLOW_UP_FACTOR * size, LARGEST))

    def follow(self, t: float, sizes: Sequence[float]) -> None:
        """Note each component's size at this time."""
        for decades, size in zip(self._sizes, sizes, strict=True):
            decades.add(t, size)

    def recall(self, history: Mapping[str, Array], rows: int) -> None:
        """Note the sizes and the held inputs in so many rows of an earlier run's history."""
        equations = self._first.system.equations
        columns = [f"max_abs_{name}" if name in equations.tables else name for name in equations.components]
        trackers = dict(zip(columns, self._sizes, strict=True))
        if not equations.closure.continuous:
            trackers["v"] = self._inputs
        for name in trackers.keys() & history.keys():
            for t, size in zip(history["t"][:rows].tolist(), abs(history[name][:rows]).tolist(), strict=True):
                trackers[name].add(t, size)

    def _input_runs_away(self, t: float) -> bool:
        return not self._is_limited and self._inputs.keeps_pace(t)

    def follow_input(self, t: float, v: float) -> None:
        """Note an input that is applied from this time on. Raises ``Ended`` if it has run away."""
        self._inputs.add(t, abs(v))
        if abs(v) < self._input_level:
            return
        if not self._is_default or self._input_runs_away(t):
            raise Ended("input_threshold", t, v=v, threshold=self._input_level)
        self._raise_above(t, abs(v))

    def first_reached(self, problem: Problem, state: State, sizes: Sequence[float], duration: float) -> int | None:
        """The index of the first component whose size at this state counts as a blow-up."""
        for k, size in enumerate(sizes):
            if size < self.levels[k]:
                continue
            if not self._is_default or self._is_unbounded(k, problem, state, size, duration):
                return k
            self._raise_above(state.t, size)
        return None

    def _is_unbounded(self, k: int, problem: Problem, state: State, size: float, duration: float) -> bool:
        self._sizes[k].add(state.t, size)
        if not self._sizes[k].keeps_pace(state.t):
            return False
        # What drives this component: the forcing, the other components' data, and held inputs that are no runaway.
        layout, data = state.system.layout, self._first.interpolated(state.system).y.copy()
        data[layout.slices[state.system.equations.components[k]]] = 0
        data[[place for name, place in layout.places.items() if "_x@" in name]] = 0
        data[-1] = 0 if self._input_runs_away(state.t) else self._inputs.peak
        if size < _EXPLAINED * driven_sizes(problem, state, data, duration)[k]:
            return False
        return not weakens_when_larger(problem, state, duration)
