"""What the time loop knows of a problem, its solver and its steps, and how a run ends."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

from femctrl.timestep.control import Guide, StepError, Transient
from femctrl.timestep.radau import StageProblem, Step

Kind = Literal[
    "no_start",  # the continuous loop's equation has no root at the first state
    "unmet_start",  # Newton's method finds none, on a mesh where that proves nothing
    "rough_start",  # because Φ is infinite there
    "loop_end",  # it loses its root
    "lost_in_error",  # it does so where the state is below the solver's error
    "degenerate",  # a diffusion or a capacity stops being positive
    "characteristics",  # one turns round at an end
    "not_hyperbolic",
    "torn",  # the end of a string or a beam is made to jump
    "threshold",  # a field or a state reaches its threshold
    "input_threshold",
    "too_large",  # it is too large for floats, with no evidence of a blow-up
    "too_fast",  # it grows faster than floating-point time can follow
    "quenching",  # it stays bounded, and its rate does not
    "bad_input",  # v is no finite number
    "runaway_input",  # v has grown so large that the end is out of reach
    "too_slow",  # the end is out of reach at this pace
    "out_of_steps",
    "out_of_elements",
    "no_mesh",  # refining does not lower the error of one step
    "stalled",
    "stopped",  # by an event
    "bad_assignment",  # an event sets a state to no finite number
    "events_pile_up",  # at one time
    "events_chatter",  # too fast to reach the end
    "interrupted",
]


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


class Taken(Protocol):
    """An accepted step."""

    @property
    def restarts(self) -> bool:
        """Whether the state was changed after it, so that the next step starts afresh."""


#: The attempts and the accepted steps of one discretisation
Tried = TypeVar("Tried", bound=Attempt)
Seen = TypeVar("Seen", contravariant=True)
Done = TypeVar("Done", bound=Taken, covariant=True)


class Shorten(NamedTuple):
    """Take a shorter step: this ``fraction`` of it, or as its ``error`` suggests, or without either a far shorter."""

    fraction: float | None = None
    error: StepError | None = None


class Repeat(NamedTuple):
    """Take the same step again, after the discretisation has made this ``change``, such as a finer mesh."""

    change: object = None


class Ended(Exception):
    """The run stops here. Never seen by users: it becomes the run's outcome and message."""

    def __init__(self, kind: Kind, t: float, **facts: object) -> None:
        super().__init__(kind, t)
        self.kind = kind
        self.t = t
        self.facts = facts


#: What a review returns. None accepts the step, and ``Ended`` ends the run.
Decision: TypeAlias = Shorten | Repeat | Ended | None
Review: TypeAlias = Callable[[Seen], Decision]


class Crossing(NamedTuple):
    """An event happens at this ``fraction`` of a step. ``which`` is for the event itself to read."""

    fraction: float
    event: object
    which: Any = None


class Event(Protocol[Seen]):
    def locate(self, attempt: Seen) -> Crossing | None:
        """Its first occurrence on the step's polynomial, if there is one."""


class Discretisation(Protocol[Tried, Done]):
    """M y′ = F(t, y) on its present mesh, and the state that the last accepted step has left."""

    @property
    def t(self) -> float: ...

    def restart(self, horizon: float, earliest: float) -> Transient | None:
        """Prepare to step from a stop, and return the transient that starts there, if one does.

        ``horizon`` is the time until the state is next read. The equations are taken no earlier than ``earliest``.
        """

    def stage_problem(self, timing: Timing, guide: Guide | None) -> StageProblem:
        """What the integrator is to solve. ``guide`` is an earlier step, from which the stages may be guessed."""

    def examine(self, step: Step, timing: Timing) -> Tried:
        """Read off a step what its reviews need."""

    def retry(self, attempt: Tried, decision: Shorten | Repeat) -> None:
        """Prepare for another attempt."""

    def cut_short(self, attempt: Tried, fraction: float) -> Tried:
        """The same attempt, ending at this fraction of its step."""

    def accept(self, attempt: Tried, t: float) -> Done:
        """Move to the attempt's end, at the time t."""


class Diagnosis(NamedTuple):
    """What a discretisation knows of why its steps are so short: an ``ending``, or what else may be the cause."""

    ending: Ended | None
    may_blow_up: bool
    may_quench: bool
