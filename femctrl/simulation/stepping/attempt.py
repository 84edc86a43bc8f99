"""An attempted step with all that its reviews need, and the step as it is handed to the record."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from femctrl.base.arrays import Array
from femctrl.system.adaptivity import Inspection, SpaceError, StepEnd, Unresolved
from femctrl.system.field import Frame, Place
from femctrl.system.state import State
from femctrl.system.system import System
from femctrl.timestep.control import StepError
from femctrl.timestep.radau import Problem, Step
from femctrl.timestep.seams import Timing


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
