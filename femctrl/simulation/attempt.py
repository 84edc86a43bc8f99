"""An attempted step, and the reviews that may reject it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from femctrl.base.types import Array
from femctrl.system.adaptivity import Inspection, SpaceError, StepEnd, Unresolved
from femctrl.system.field import Frame, Place
from femctrl.system.system import State, System
from femctrl.timestep.control import StepError
from femctrl.timestep.protocols import Decision, Shorten, Timing
from femctrl.timestep.radau import Problem, Step


class LeastValue(NamedTuple):
    """The least value of the diffusion or the capacity with this key, and where it is taken."""

    key: str
    value: float
    place: Place


class StepReadings(NamedTuple):
    """What is read off a step in one pass. ``readings`` has a row for its start and for each stage."""

    system: System
    step: Step
    #: The estimate of each entry's error in time
    error: Array
    readings: Array
    #: The values of the trees that the adaptivity watches
    watched: Sequence[Array]
    #: See ``Kinks.crossed``
    kink: float | None


class InSpace(NamedTuple):
    """A step's end as the mesh sees it. ``peaks`` has max |·| of each field, unless the mesh must change."""

    end: StepEnd
    error: SpaceError
    peaks: list[float]


class StepAttempt(NamedTuple):
    """``before`` and ``after`` have each component's size. ``in_space`` is None if the step has failed before that."""

    timing: Timing
    problem: Problem
    read: StepReadings
    before: list[float]
    after: list[float]
    stays_on_branch: bool = True
    inspection: Inspection = Inspection()
    error: StepError = StepError(math.inf)
    in_space: InSpace | None = None
    least_coefficients: Sequence[LeastValue] = ()
    #: The step as it was solved, if an event has cut it short
    uncut: Step | None = None

    @property
    def step(self) -> Step:
        return self.read.step

    @property
    def passed(self) -> InSpace:
        """``in_space``, of a step that has come so far."""
        assert self.in_space is not None
        return self.in_space

    @property
    def end(self) -> State:
        return self.passed.end.state

    @property
    def errors(self) -> Array:
        """Each cell's relative error."""
        return self.passed.error.errors

    @property
    def sizes(self) -> list[float]:
        """max |·| of each field and state at the end."""
        peaks = self.passed.peaks
        return [*peaks, *self.after[len(peaks) :]]


class Accepted(NamedTuple):
    """A step, and what was read off it. ``readings`` has a row for its start and for each stage."""

    step: Step
    problem: Problem
    end: State
    frame: Frame
    readings: Array
    sizes: list[float]  # of each field's nodal values, and of each state
    peaks: list[float]  # max |·| of each field
    unknowns: int
    unresolved: Unresolved | None = None
    follows_jump: bool = False
    is_noise: bool = False  # the main field is too small for its decay to be judged
    dissipated: float = 0.0  # by the method, in a step across a new layer; it counts as the jump's
    is_provisional: bool = False  # its error is one that only later steps remove, so it gets no row
    is_in_layer: bool = False  # inside a new layer, which is not held to the tolerance
    restarts: bool = False  # the state was changed after the step, by setting a field to zero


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
