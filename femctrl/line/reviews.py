"""The reviews of a step on a line. Each looks at the attempt, and returns None if it has no objection."""

import math
from typing import Any

from femctrl.line.attempt import LineAttempt
from femctrl.loop.endings import Ended
from femctrl.loop.seams import Decision, Repeat, Shorten

_MOST_REPEATS, _MANY_ELEMENTS = 25, 1500  # of one step on finer meshes; a dozen reach the smallest element allowed


def review_branch(attempt: LineAttempt) -> Decision:
    """A continuous loop's equation must keep the root that it has followed so far."""
    return None if attempt.stays_on_branch else Shorten()


def review_peaks(attempt: LineAttempt) -> Decision:
    """A step must not pass over a narrow peak of a coefficient, and needs a tighter Newton iteration on one."""
    if not attempt.timing.is_controlled:
        return None
    if attempt.skips_peak:
        return Shorten()
    return Repeat() if attempt.enters_peak else None


def review_time_error(attempt: Any) -> Decision:
    """The error in time must be within what is allowed. A step that fails across a kink ends just before it."""
    ratio, kink = attempt.error.ratio, attempt.kink
    if not ratio < math.inf:
        return Shorten()
    if ratio <= 1 or not attempt.timing.is_controlled:
        return None
    return Shorten(fraction=kink) if kink and kink < 1 else Shorten(error=attempt.error)


def review_mesh(attempt: LineAttempt) -> Decision:
    """The mesh must resolve the step's end, or capture its shocks."""
    assert attempt.in_space is not None
    change = attempt.in_space.change
    if change is None:
        return None
    elements = len(change.tree.sizes)
    if attempt.in_space.repeats >= _MOST_REPEATS and elements > _MANY_ELEMENTS:
        return Ended("no_mesh", attempt.timing.t, elements=elements)
    return Repeat(change)


def review_positivity(attempt: Any) -> Decision:
    """Each diffusion and capacity must stay positive."""
    return Shorten() if any(least <= 0 for _, least, _ in attempt.least_coefficients) else None


REVIEWS = (review_branch, review_peaks, review_time_error, review_mesh, review_positivity)
