"""Why a run ends early, as facts. ``analysis.verdict`` puts them into words."""

from typing import Any, Literal, NamedTuple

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


class Ended(Exception):
    """The run stops here. Never seen by users: it becomes the run's outcome and message."""

    def __init__(self, kind: Kind, t: float, **facts: Any) -> None:
        super().__init__(kind, t)
        self.kind = kind
        self.t = t
        self.facts = facts


class Diagnosis(NamedTuple):
    """What a discretisation knows of why its steps are so short: an ``ending``, or what else may be the cause."""

    ending: Ended | None
    may_blow_up: bool
    may_quench: bool
