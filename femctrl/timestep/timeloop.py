"""The time loop: attempt a step, review it, end it at the first event, and accept it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from femctrl.base.compiler import COMPILER
from femctrl.timestep.control import StepSizeController, Transient
from femctrl.timestep.endings import Ended
from femctrl.timestep.integrator import ALL_TIMES, Integrator, Window
from femctrl.timestep.seams import Attempt, Crossing, Discretisation, Event, Repeat, Review, Shorten, Timing

#: A step is aimed this far past an event. Its polynomial is as good as its end within twice that of the end.
_OVERSHOOT = 5e-4
_INSTANT = 1e-13  # of t; an event that comes sooner is not aimed at


class TimeLoop:
    """Advances a discretisation from stop to stop, and raises ``Ended`` where the run cannot go on.

    Parameters
    ----------
    reviews
        Each looks at an attempt in turn, until one objects.
    events
        A step ends at the first that occurs within it.
    guard
        Called before each attempt. It returns the ending if the run is getting nowhere.
    fixed_step
        In place of error control. ``divided_steps`` counts those on which Newton's method failed.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        reviews: Sequence[Review],
        events: Sequence[Event],
        guard: Callable[[Timing], Ended | None],
        fixed_step: float | None = None,
    ) -> None:
        self._discretisation = discretisation
        self._reviews = reviews
        self._events = events
        self._guard = guard
        self._integrator = Integrator()
        self._sizes = StepSizeController(fixed_step)
        self.divided_steps = 0

    def advance(
        self,
        target: float,
        window: Window = ALL_TIMES,
        horizon: float | None = None,
        longest: Callable[[float, float], float] | None = None,
    ) -> Iterator[tuple[Any, Crossing | None]]:
        """Yield each accepted step up to ``target``, with the event at its end. An event is the last to be yielded.

        The equations see only times within ``window``. The state is next read after ``horizon``, by default at the
        target. ``longest`` takes a step's start and length, and gives the length that may be taken.
        """
        discretisation = self._discretisation
        sizes = self._sizes
        start = discretisation.t
        span = target - discretisation.t
        if transient := discretisation.restart(horizon or span, window[0]):
            sizes.restart(transient)
        age = 0.0
        crossing = None
        while age < span and crossing is None:
            dt = sizes.toward(span - age)
            if longest:
                dt = longest(start + age, dt)
            timing = Timing(start + age, dt, age, sizes.failures, sizes.controlled)
            if (attempt := self._reviewed_attempt(timing, window)) is None:
                continue
            if crossing := self._first_crossing(attempt):
                if crossing.fraction < 1 - 2 * _OVERSHOOT and crossing.fraction * dt > _INSTANT * (timing.t + dt):
                    sizes.aim(attempt.step, crossing.fraction * (1 + _OVERSHOOT))
                    crossing = None
                    continue
                dt *= crossing.fraction
            sizes.accepted(attempt.step, attempt.error)
            if crossing:
                attempt = discretisation.cut_short(attempt, crossing.fraction)
            age = span if dt >= span - age else age + dt
            accepted = discretisation.accept(attempt, target if age >= span else min(start + age, target))
            if accepted.restarts:
                sizes.restart(Transient(dt))
            yield accepted, crossing

    def _reviewed_attempt(self, timing: Timing, window: Window) -> Attempt | None:
        """A step to which no review objects, or None after preparing the next attempt."""
        if ended := self._guard(timing):
            raise ended
        COMPILER.count_step()
        stages = self._discretisation.stage_problem(timing, self._sizes.guide)
        step = self._integrator.attempt(stages, timing.t, timing.dt, window)
        if step is None:
            self.divided_steps += not timing.is_controlled
            self._sizes.diverged(timing.dt)
            return None
        attempt = self._discretisation.examine(step, timing)
        for review in self._reviews:
            if (decision := review(attempt)) is not None:
                self._follow(attempt, decision)
                return None
        return attempt

    def _follow(self, attempt: Attempt, decision: Shorten | Repeat | Ended) -> None:
        if isinstance(decision, Ended):
            raise decision
        self._discretisation.retry(attempt, decision)
        if isinstance(decision, Repeat):
            self._sizes.repeat(attempt.step)
        elif decision.fraction:
            self._sizes.cut(attempt.step, decision.fraction)
        elif decision.error:
            self._sizes.rejected(attempt.step, decision.error)
        else:
            self.divided_steps += not self._sizes.controlled
            self._sizes.diverged(attempt.step.dt)

    def _first_crossing(self, attempt: Attempt) -> Crossing | None:
        first = None
        for event in self._events:
            crossing = event.locate(attempt)
            if crossing and (first is None or crossing.fraction < first.fraction):
                first = crossing
        return first
