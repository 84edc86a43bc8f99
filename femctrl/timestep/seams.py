"""What the time loop knows of a discretisation, of the reviews of a step, and of events."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from femctrl.timestep.control import Guide, StepError, Transient
from femctrl.timestep.endings import Ended
from femctrl.timestep.integrator import StageProblem
from femctrl.timestep.radau import Step


class Timing(NamedTuple):
    """An attempt goes from t to t + dt. ``age`` is the time since the last stop, which t may be too large to show."""

    t: float
    dt: float
    age: float
    failures: int  # in a row
    is_controlled: bool  # false while the user's fixed step is taken


class Attempt(Protocol):
    """A step, with whatever its discretisation has read off it for the reviews and the events."""

    @property
    def step(self) -> Step: ...

    @property
    def error(self) -> StepError: ...


class Shorten(NamedTuple):
    """Take a shorter step: this ``fraction`` of it, or as its ``error`` suggests, or without either a far shorter."""

    fraction: float | None = None
    error: StepError | None = None


class Repeat(NamedTuple):
    """Take the same step again, after the discretisation has made this ``change``, such as a finer mesh."""

    change: Any = None


#: What a review returns. None accepts the step, and ``Ended`` ends the run.
Decision: TypeAlias = Shorten | Repeat | Ended | None
Review: TypeAlias = Callable[[Any], Decision]


class Crossing(NamedTuple):
    """An event happens at this ``fraction`` of a step. ``which`` is for the event itself to read."""

    fraction: float
    event: "Event"
    which: Any = None


class Event(Protocol):
    def locate(self, attempt: Any) -> Crossing | None:
        """Its first occurrence on the step's polynomial, if there is one."""


class Discretisation(Protocol):
    """M y′ = F(t, y) on its present mesh, and the state that the last accepted step has left."""

    @property
    def t(self) -> float: ...

    def restart(self, horizon: float, earliest: float) -> Transient | None:
        """Prepare to step from a stop, and return the transient that starts there, if one does.

        ``horizon`` is the time until the state is next read. The equations are taken no earlier than ``earliest``.
        """

    def stage_problem(self, timing: Timing, guide: Guide | None) -> StageProblem:
        """What the integrator is to solve. ``guide`` is an earlier step, from which the stages may be guessed."""

    def examine(self, step: Step, timing: Timing) -> Attempt:
        """Read off a step what its reviews need."""

    def retry(self, attempt: Any, decision: Shorten | Repeat) -> None:
        """Prepare for another attempt."""

    def cut_short(self, attempt: Any, fraction: float) -> Attempt:
        """The same attempt, ending at this fraction of its step."""

    def accept(self, attempt: Any, t: float) -> Any:
        """Move to the attempt's end, at the time t. What it returns has the attribute ``restarts``."""
