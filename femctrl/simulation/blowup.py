"""The sizes at which a run ends as a blow-up.

A threshold that the user has set is final. A default one only prompts a look at the evidence, since a large state
may be no more than large units. Unless the growth keeps its pace, exceeds what the data explain and would go on at
larger sizes, the thresholds are raised and the run goes on.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.function import Function, probing
from femctrl.system.adaptivity import Ending, Examined
from femctrl.system.consistency import with_fluxes_met
from femctrl.system.system import State
from femctrl.timestep.protocols import Crossing, Ended
from femctrl.timestep.radau import Problem
from femctrl.timestep.timeloop import zero_between

BLOW_UP_FACTOR = 1e6  # u's default threshold, over the size of its data
LARGEST = 1e70  # beyond it the cubes in the balance overflow
_OTHERS_FACTOR = 1e15  # the other components' threshold: they have units of their own, and may start from zero
_EXPLAINED = 1e3  # times the response to the data, up to which a size may be that response
_LARGEST_PROBE = 1e100
_NEGLIGIBLE_RATE = 1e-3  # over the duration


class Decades:
    """The times at which a size has passed ten times its last mark."""

    def __init__(self) -> None:
        self._marks: list[tuple[float, float]] = []
        self._next = 1.0
        self.peak = 0.0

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


def first_threshold(data: State, given: float | None, horizon: float) -> float:
    """u's threshold at the start: the user's, or a multiple of the initial data and any prescribed input."""
    equations = data.system.equations
    size = data.field().peak()[0]
    reach = 0.0
    for key, law in equations.law.by_key.items() if equations.law.is_prescribed else ():
        reach = max(reach, abs(Function(law, ("t",), key.name).checked(np.linspace(0, horizon, 4097))).max())
    threshold = given or BLOW_UP_FACTOR * max(size, reach, 1.0)
    if threshold <= size:
        raise ValueError(f"blow_up must be above the initial data's max|u| = {size:.6g}, not {threshold:g}")
    return float(min(threshold, LARGEST))


class Thresholds(Ending):
    """An event of the time loop. ``levels`` has each component's threshold, from u's ``level`` and the ``first`` state.

    ``is_default`` says that they may be raised, and ``is_limited`` that a held input has a bound.
    """

    def __init__(self, first: State, level: float, is_default: bool, is_limited: bool) -> None:
        self._first = first
        self.is_default = is_default
        self._is_limited = is_limited
        self._duration = 0.0
        size = max(first.sizes().max(), *map(abs, first.inputs), 1.0)
        self._others = min(_OTHERS_FACTOR * size, LARGEST)
        self._sizes = [Decades() for _ in first.system.equations.names.components]
        self._inputs = Decades()
        self._set(level)

    def _set(self, level: float) -> None:
        others = max(self._others, level)
        self.levels = [level] + [others] * (len(self._sizes) - 1)
        self._input_level = level if self._first.system.equations.actuator.sets_value else others

    def expect(self, goal: float) -> None:
        self._duration = goal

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
        columns = equations.names.size_columns
        trackers = dict(zip(columns, self._sizes, strict=True))
        sizes = [(trackers[name], abs(history[name][:rows])) for name in trackers.keys() & history.keys()]
        if not equations.law.is_continuous:
            sizes.append((self._inputs, np.max([abs(history[name][:rows]) for name in equations.names.inputs], axis=0)))
        for tracker, column in sizes:
            for t, size in zip(history["t"].tolist(), column.tolist(), strict=False):
                tracker.add(t, size)

    def _input_runs_away(self, t: float) -> bool:
        return not self._is_limited and self._inputs.keeps_pace(t)

    def follow_inputs(self, t: float, inputs: list[float]) -> None:
        """Note the inputs that are applied from this time on. Raises ``Ended`` if one has run away."""
        v = max(inputs, key=abs)
        self._inputs.add(t, abs(v))
        if abs(v) < self._input_level:
            return
        if not self.is_default or self._input_runs_away(t):
            name = self._first.system.equations.names.inputs[inputs.index(v)]
            raise Ended("input_threshold", t, v=v, threshold=self._input_level, name=name)
        self._raise_above(t, abs(v))

    def locate(self, attempt: Examined) -> Crossing | None:
        """Where the first component whose size counts as a blow-up reaches its threshold."""
        for k, size in enumerate(attempt.sizes):
            if size < self.levels[k]:
                continue
            if not self.is_default or self._is_unbounded(k, attempt.problem, attempt.end, size, self._duration):
                return Crossing(zero_between(partial(self._excess, attempt, k), 0.0, 1.0), self, k)
            self._raise_above(attempt.end.t, size)
        return None

    def _excess(self, attempt: Examined, k: int, fractions: Array) -> Array:
        system = attempt.end.system
        states = attempt.step.states_at(fractions)
        name = system.equations.names.components[k]
        if name in system.equations.names.fields:
            return np.array([system.field(y, name).peak()[0] for y in states]) - self.levels[k]
        return abs(states[:, system.layout.places[name]]) - self.levels[k]

    def ending(self, which: object, state: State) -> Ended:
        """Return that of a run which ends at this state, where this component reaches its threshold."""
        equations = state.system.equations
        which = cast(int, which)
        name = equations.names.components[which]
        place = state.field(name).peak()[1] if name in equations.names.fields else None
        return Ended("threshold", state.t, name=name, threshold=self.levels[which], place=place)

    def _is_unbounded(self, k: int, problem: Problem, state: State, size: float, duration: float) -> bool:
        self._sizes[k].add(state.t, size)
        if not self._sizes[k].keeps_pace(state.t):
            return False
        # What drives this component: the forcing, the other components' data, and held inputs that are no runaway.
        layout = state.system.layout
        data = self._first.interpolated(state.system).y.copy()
        data[layout.slices[state.system.equations.names.components[k]]] = 0
        data[layout.fluxes] = 0
        data[state.system.inputs] = 0 if self._input_runs_away(state.t) else self._inputs.peak
        if size < _EXPLAINED * driven_sizes(problem, state, data, duration)[k]:
            return False
        return not weakens_when_larger(problem, state, duration)


def driven_sizes(problem: Problem, state: State, data: Array, duration: float, start: float = 0.0) -> Array:
    """The size to which the equations would drive each component from the vector ``data`` within ``duration``.

    That is one backward Euler step with the Jacobian at ``state``, under the forcing of each of some times from
    ``start`` on.
    """
    times = np.append(start + np.linspace(0, duration, 33), state.t)
    states = np.tile(data, (len(times), 1))
    with probing():
        solve = state.euler_solver(problem, duration)
        loads = np.nan_to_num(problem.residual(times, states, 0 * states), posinf=0, neginf=0)
        responses = [state.sizes(solve(load)) for load in loads]
    return np.nan_to_num(responses, posinf=0).max(axis=0)


def weakens_when_larger(problem: Problem, state: State, duration: float) -> bool:
    """Whether a multiple of this state would grow more slowly, as it does if a nonlinear term is going to bound it.

    The growth rate of a component y is y · F / (y · M y). What F has at zero is forcing, and is left out.
    """
    size = state.sizes().max()
    factors = np.concatenate([[0], 2.0 ** np.arange(4), 2.0 ** np.geomspace(4, 330, 20).round()])
    factors = factors[factors * size < _LARGEST_PROBE]
    slices = state.system.layout.slices
    states = np.outer(factors, state.y)
    inputs = state.system.inputs
    is_closed = state.system.is_closed
    held = [] if is_closed else list(state.system.equations.names.inputs)
    held += [name for relay in state.system.equations.relays for name in (relay.level, relay.mode)]
    for place in map(state.system.layout.places.__getitem__, held):
        states[:, place] = state.y[place]
    with probing():
        states = with_fluxes_met(problem, state, states)
        residuals = state.residuals(problem, states)
        inertia = residuals[1] - problem.residual(np.array([state.t]), states[1:2], state.y[None] / duration)[0]
        per_size = (residuals[1:] - residuals[0]) / factors[1:, None]
        for name in state.system.equations.names.components:
            part = slices[name]
            powers = per_size[:, part] @ state.y[part]
            if (powers < powers[0] - _NEGLIGIBLE_RATE * (inertia[part] @ state.y[part])).any():
                return True
        return is_closed and any(_saturates_later(law, factors) for law in (residuals + states)[:, inputs].T)


def _saturates_later(law: Array, factors: Array) -> bool:
    """Whether a law that is still proportional to the state falls behind at larger sizes."""
    gains = abs(law[1:] - law[0]) / factors[1:]
    return bool(gains[1] > 0.9 * gains[0] and (gains < 0.5 * gains[0]).any())
