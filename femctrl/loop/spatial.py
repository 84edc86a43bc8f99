"""What a run needs of a plant in space, besides the steps that the time loop takes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from femctrl.base.arrays import Array
from femctrl.fem.state import State
from femctrl.loop.record import Frame, Record
from femctrl.loop.seams import Review
from femctrl.timestep.radau import Problem


class Forecast(NamedTuple):
    """The times at which the equations jump, and their brief features. Each is a row of two times."""

    breaks: Array
    narrow: Array


class SpatialModel(Protocol):
    """``open`` or ``reopen`` gives it a ``discretisation``, and the ``first`` state as it is to be measured."""

    values_in_a_frame: int
    first: State

    @property
    def discretisation(self) -> Any:
        """A ``Discretisation``, which can also ``diagnose`` a stall."""

    @property
    def reviews(self) -> Sequence[Review]: ...

    @property
    def endings(self) -> Sequence[Any]:
        """Events that end the run. Each has the method ``ending``, which takes its crossing's ``which``."""

    @property
    def state(self) -> State:
        """Where the last step ended."""

    @property
    def held_inputs(self) -> list[float]: ...

    @property
    def cautions(self) -> dict[str, Any]:
        """What the run's notes must say, by kind."""

    def open(self, fields: Mapping[str, Any], horizon: float, first_stop: float) -> State:
        """Fit the first mesh to the data, and return them as a state. ``fields`` has u's, and may have others'."""

    def reopen(self, record: Record, frame: Frame, horizon: float, fields: Mapping[str, Any]) -> State:
        """The same from a frame of an earlier run. ``fields`` has the data of those that the frame lacks."""

    def follow_law(self) -> None:
        """Fix a continuous Python law's branch at the first state, and note how it depends on time."""

    def close_loop(self, earliest: float) -> list[float]:
        """Solve a continuous loop's equation at the first state, and return the inputs."""

    def first_frame(self) -> tuple[Frame, int]:
        """The frame at t = 0, and the unknowns of the first mesh."""

    def start(self) -> tuple[Problem, State]:
        """The equations, and the state from which the next step would start: after any jump, and on the next mesh."""

    def hold(self, inputs: list[float]) -> None:
        """Apply these inputs from now on."""

    def assign(self, values: Mapping[str, float]) -> None:
        """Set these states, as an event does."""

    def pass_jump(self, earliest: float) -> None:
        """The equations jump with time here, and are to be taken no earlier than ``earliest``."""

    def forecast(self, times: tuple[float, float]) -> Forecast:
        """Search the equations between these times, the second of which is the one to reach."""

    def prepare_step(self, t: float, dt: float) -> None:
        """Make the mesh ready for the brief features within a step."""

    def reach_stop(self) -> None:
        """The state is read here."""

    def last_mesh(self) -> tuple[Any, Array, int]:
        """The first mesh, the keys of the last one's refinements, and how often the mesh has changed."""
