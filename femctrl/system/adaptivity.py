"""The error in space, the next system, and the state on it. A fixed mesh is the trivial case, and the base class."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, Protocol, TypeAlias

import numpy as np

from femctrl.base.types import Array, Entries
from femctrl.expressions.tree import Node
from femctrl.system.field import Field, Frame
from femctrl.system.settings import Settings
from femctrl.system.system import Own, State, SystemType
from femctrl.timestep.control import Transient
from femctrl.timestep.protocols import Crossing, Decision, Ended, Timing
from femctrl.timestep.radau import STALE, Problem, Step


class Disturbance(NamedTuple):
    """Why a state may not meet its equations: it is the first, or the equations have jumped, or both.

    ``changed`` has the inputs and states that have jumped. With ``is_timed`` the equations have jumped with time.
    """

    is_first: bool = False
    is_jump: bool = False
    is_timed: bool = False
    changed: frozenset[str] = frozenset()


class Start(Protocol[Own]):
    """Where the next step starts, on whichever system it is asked for. ``state`` is where the last one ended."""

    state: State[Own]

    @property
    def solves_for_flux(self) -> bool:
        """Whether the loop is continuous, and its law is an equation for the flux."""

    def problem(self, system: Own) -> Problem: ...

    def placed(self, system: Own) -> State[Own]:
        """Return the state on this system, before any jump."""

    def start(self) -> State[Own]:
        """Return the state on the present system, after any jump."""


class Demands(NamedTuple):
    """What the mesh asks of the next step. Errors in time that are far below its own would be wasted."""

    tolerance: float
    stages: int
    #: The share of the tolerance that Newton's method may leave
    newton_share: float
    #: False at a shock or a front, whose errors are not entered in the budget
    is_smooth: bool = True
    #: The contraction of Newton's method at which new factors pay
    stale: float = STALE


class Inspection(NamedTuple):
    """What the mesh sees in a step before its error is judged."""

    #: The weight of each cell's error, if the step ends in a layer that has just formed
    layer: Array | None = None
    #: The size of an error in time, from its entries over their scales and from the weights that made these
    time_error_norm: Callable[[Array, Array], float] | None = None
    #: The share of the usual error in time that is allowed
    strictness: float = 1.0
    #: The age of a layer up to which an error counts only for what later steps leave of it
    damped_until: float = 0.0
    #: The most by which the next step may grow, and the least for which new factors pay
    most_growth: float | None = None
    least_growth: float = 1.0
    #: Whether the state has come from another mesh, whose errors die out within the step and are not its own
    is_mesh_new: bool = False
    #: Why the step must be taken again, whatever its error
    objection: Decision = None
    #: The kind of note that the run needs if the step is accepted
    caution: str | None = None


class StepEnd(NamedTuple, Generic[Own]):
    """A step that has passed in time. ``scales`` has each component's, and ``repeats`` counts finer meshes so far."""

    state: State[Own]
    fields: Mapping[str, Field]
    timing: Timing
    rates: Array
    scales: Sequence[float]
    inspection: Inspection
    relies_on_damping: bool
    repeats: int


class Unresolved(NamedTuple):
    """The least and the greatest coordinates of the cells that miss the tolerance, and their largest relative error."""

    low: Array
    high: Array
    error: float


class SpaceError(NamedTuple):
    """``errors`` has each cell's, relative to the fields' sizes, and ``used`` the largest over what is allowed."""

    errors: Array
    used: float = 0.0
    #: The change of the mesh that the step needs, or the ending if no mesh will do
    objection: Decision = None
    #: The weights of a young layer that were applied
    layer: Array | None = None
    #: The relative error by which a field may pass the value at which a coefficient vanishes
    undershoot: float = 0.0


class Examined(Protocol[SystemType]):
    """An attempted step that has passed its reviews, as an event sees it."""

    @property
    def step(self) -> Step: ...

    @property
    def problem(self) -> Problem: ...

    @property
    def end(self) -> State[SystemType]: ...

    @property
    def errors(self) -> Array:
        """Each cell's relative error."""

    @property
    def sizes(self) -> Sequence[float]:
        """max |·| of each field and state at its end."""


class Ending(ABC, Generic[Own]):
    """An event that ends the run."""

    @abstractmethod
    def locate(self, attempt: Examined[Own]) -> Crossing | None: ...

    @abstractmethod
    def ending(self, which: object, state: State[Own]) -> Ended:
        """Return the run's ending, from its crossing's ``which`` and the state there."""


#: The reasons for a run's notes, by their kinds, each with the figures that its note gives
Cautions: TypeAlias = Entries


class Adaptivity(Generic[Own]):
    """Owns ``system``, and replaces it when the mesh changes. This one keeps its mesh, and finds no fault in it.

    Attributes
    ----------
    watched
        Trees that are evaluated on every step, for ``inspect``.
    endings
        Events at which this back end cannot go on.
    """

    watched: tuple[Node, ...] = ()
    endings: Sequence[Ending[Own]] = ()

    def __init__(self, system: Own, settings: Settings) -> None:
        self._system = system
        self._settings = settings
        self._share = 1.0

    @property
    def system(self) -> Own:
        return self._system

    @property
    def cautions(self) -> Cautions:
        """What the run's notes must say."""
        return {}

    def refinements(self) -> tuple[Array, int]:
        """Return the keys from which the present mesh is made again, and how often the mesh has changed."""
        return np.empty(0, int), 0

    def highest_frequency(self, state: State[Own]) -> float:
        """Return that of the undamped waves which the finest mesh allowed carries, if the solution has faster ones."""
        return np.inf

    def carry(self, state: State[Own], system: Own) -> State[Own]:
        """Return a state on another system. Until a step is accepted, that is made from the initial data."""
        return state

    def forecast(self, times: tuple[float, float]) -> Array:
        """Search the coefficients between these times, and return the spans of their brief features as rows."""
        return np.empty((0, 2))

    def prepare_step(self, t: float, dt: float) -> None:
        """Make the mesh ready for the brief features within a step."""

    def restart(
        self,
        start: Start[Own],
        disturbance: Disturbance | None,
        horizon: float,
        scales: Callable[[Array, Array], list[float]],
    ) -> Transient | None:
        """Prepare to step from a stop, and return the transient that starts there, if one does.

        The state is next read after ``horizon``. ``scales`` gives the components' scales between two vectors.
        """
        return Transient(horizon) if disturbance else None

    def allow(self, share: float, in_space: float) -> None:
        """Set the share of the tolerance that a step may use, and the share of that which the mesh may."""
        self._share = share

    def demands(self, t: float, newton_share: float) -> Demands:
        """Return what is asked of a step from t. ``newton_share`` is the usual one."""
        settings = self._settings
        stages = settings.stages or (5 if settings.tolerance < 1e-6 and not settings.step else 3)
        return Demands(settings.tolerance * self._share, stages, newton_share)

    def inspect(self, step: Step, timing: Timing, watched: Sequence[Array]) -> Inspection:
        """Look at a step, and at the values of ``watched`` on it."""
        return Inspection()

    def estimate(self, end: StepEnd[Own]) -> SpaceError:
        """Return a step's error in space."""
        return SpaceError(np.zeros(len(self.system.space.sizes)))

    def change(self, asked: object) -> None:
        """Make the change that an objection of its own has asked for."""

    def describe(self, end: StepEnd[Own], error: SpaceError) -> tuple[Frame, Unresolved | None]:
        """Return the frame of an accepted step, and where it misses the tolerance."""
        return Frame(end.state.t, end.fields, error.errors), None

    def follow(self, end: StepEnd[Own], error: SpaceError) -> None:
        """After an accepted step, prepare the mesh for the next."""

    def reach_stop(self, state: State[Own]) -> None:
        """The state is read here."""
