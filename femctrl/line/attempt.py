"""An attempted step on a line, with all that its reviews need."""

from typing import NamedTuple

from femctrl.accuracy.judge import Survey
from femctrl.adapt.estimate import StepEnd
from femctrl.adapt.mesher import MeshChange, MeshError
from femctrl.adapt.peaks import Passage
from femctrl.base.arrays import Array
from femctrl.fem.state import State
from femctrl.loop.seams import Timing
from femctrl.timestep.control import StepError
from femctrl.timestep.radau import Problem, Step


class InSpace(NamedTuple):
    """A step as the mesh sees it, and the ``change`` of the mesh that it needs, if it needs one."""

    end: StepEnd
    error: MeshError
    change: MeshChange | None
    peaks: list[float]  # max |·| of each field at the end
    repeats: int  # of this step on finer meshes so far


class LineAttempt(NamedTuple):
    """``before`` and ``after`` have each component's size. ``in_space`` is None if the step has failed in time."""

    step: Step
    timing: Timing
    problem: Problem
    survey: Survey
    before: list[float]
    after: list[float]
    stays_on_branch: bool
    passage: Passage
    skips_peak: bool  # and is long enough for a shorter step to meet it
    enters_peak: bool
    error: StepError
    layer: Array | None = None  # the elements' weights in a layer that has just formed
    is_leap: bool = False  # it passes only because later steps damp its error
    in_space: InSpace | None = None
    least_coefficients: tuple[tuple[str, float, float], ...] = ()  # each one's key, least value and place
    uncut: Step | None = None  # as it was solved, if an event has cut it short

    @property
    def kink(self) -> float | None:
        return self.survey.kink

    @property
    def end(self) -> State:
        assert self.in_space is not None
        return self.in_space.end.state

    @property
    def sizes(self) -> list[float]:
        """max |·| of each field and state at the end."""
        assert self.in_space is not None
        return [*self.in_space.peaks, *self.after[len(self.in_space.peaks) :]]
