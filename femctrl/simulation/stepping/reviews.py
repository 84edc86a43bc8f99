"""The reviews of a step. Each looks at the attempt, and returns None if it has no objection."""

import math

from femctrl.simulation.stepping.attempt import StepAttempt
from femctrl.timestep.seams import Decision, Shorten


def review_branch(attempt: StepAttempt) -> Decision:
    """A continuous loop's equation must keep the root that it has followed so far."""
    return None if attempt.stays_on_branch else Shorten()


def review_features(attempt: StepAttempt) -> Decision:
    """The step must not pass over what the back end sees in the coefficients, such as a narrow peak."""
    return attempt.inspection.objection


def review_time_error(attempt: StepAttempt) -> Decision:
    """The error in time must be within what is allowed. A step that fails across a kink ends just before it."""
    ratio = attempt.error.ratio
    if not ratio < math.inf:
        return Shorten()
    if ratio <= 1 or not attempt.timing.is_controlled:
        return None
    kink = attempt.read.kink
    return Shorten(fraction=kink) if kink and kink < 1 else Shorten(error=attempt.error)


def review_mesh(attempt: StepAttempt) -> Decision:
    """The mesh must resolve the step's end, or capture its shocks."""
    return attempt.passed.error.objection


def review_positivity(attempt: StepAttempt) -> Decision:
    """Each diffusion and capacity must stay positive."""
    return Shorten() if any(least.value <= 0 for least in attempt.least_coefficients) else None


REVIEWS = (review_branch, review_features, review_time_error, review_mesh, review_positivity)
