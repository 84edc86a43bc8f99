"""The discrete system M y′ = F(t, y) on one mesh, as all code outside a back end knows it.

Arrays of states have a row for each state, and ``times`` an entry for each row.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node
from femctrl.model.equations import Equations
from femctrl.system.field import Field, Space
from femctrl.system.pencil import Pencil
from femctrl.system.transport import Transport
from femctrl.timestep.radau import Problem, Step

if TYPE_CHECKING:
    from femctrl.system.constraints import Constraints


class Layout(Protocol):
    """Where each unknown lies in y. The fields and their fluxes come first, then the states, and last the inputs."""

    size: int
    first_scalar: int
    #: The count of the fields' nodal values
    unknowns: int
    #: The entries of each field and scalar
    slices: dict[str, slice]
    #: The entry of each variable that is one number
    places: dict[str, int]
    #: Those among them that are no nodal values
    named: dict[str, int]
    #: The entries of each field that is solved for, with helpers and auxiliaries
    blocks: list[slice]
    #: The entries of the slopes or multipliers on the boundary
    fluxes: Array

    def __hash__(self) -> int: ...


class StepValues(NamedTuple):
    """What is read off a step in one pass: the residual at its start, and trees at its start and its stages."""

    residual: Array
    scalars: Array
    coefficients: Sequence[Array]


class PointValues(NamedTuple):
    """Trees at points that cover the domain. ``points`` has a row for each, and ``cells`` its cell or else −1."""

    values: Sequence[Array]
    points: Array
    cells: Array


class Readable(Protocol):
    """What a measurement needs of a system."""

    @property
    def equations(self) -> Equations: ...

    @property
    def layout(self) -> Layout: ...

    def scalars(self, trees: Sequence[Node], times: Array, states: Array, rates: Array | None = None) -> Array:
        """Return each tree's value by the system's own quadrature, with a row for each state."""

    def value(self, tree: Node, t: float, y: Array) -> float:
        """Return one tree's value, with a finer quadrature wherever an integrand needs it."""

    def rates(self, t: float, y: Array) -> Array:
        """Return y′ of the fields and states."""

    def field(self, y: Array, name: str) -> Field: ...

    def under(self, equations: Equations) -> Self:
        """Return the system of the same fields under another closure, on the same mesh."""

    def with_sensor_errors(self, y: Array, draw: Callable[[tuple[int, ...]], Array]) -> tuple[Self, Array, Array]:
        """Return a system that can hold errors at a grid of sensors, y on it, and y with errors of the main field.

        ``draw`` gives the errors for the shape of that grid.
        """


class Coefficients(Protocol):
    """What the solver asks of the trees that vary in space."""

    def evaluate(self, trees: tuple[Node, ...], times: Array, states: Array) -> Sequence[Array]:
        """Return each tree at the points where it acts."""

    def everywhere(self, trees: tuple[Node, ...], times: Array, states: Array) -> PointValues:
        """Return each tree at points that cover the domain."""

    def read_step(self, scalars: tuple[Node, ...], coefficients: tuple[Node, ...], step: Step) -> StepValues:
        """Return what ``residual``, ``scalars`` and ``evaluate`` would, for a step."""

    def transport(self, t: float, y: Array) -> Transport:
        """Return how fast each field moves."""

    def require_well_posed(self, t: float, y: Array) -> None:
        """Refuse a state at which the equations on the boundary make no sense."""


class System(Readable, Coefficients, Problem, Protocol):
    """``inputs`` are the inputs' entries of y, which are solved for if it ``is_closed``, and otherwise held.

    Its linearisation is made dense up to the size ``dense_limit``.
    """

    inputs: slice
    is_closed: bool
    dense_limit: int

    @property
    def space(self) -> Space: ...

    @property
    def volume(self) -> float:
        """That of the domain."""

    @property
    def constraints(self) -> "Constraints": ...

    def pencil(self, t: float, y: Array, laws: Sequence[Node]) -> Pencil:
        """Return M and ∂F/∂y at rest, with law − input = 0 as each input's equation. A missing law is zero."""

    def crossing_time(self, t: float, y: Array) -> float:
        """Return the least time in which the equations move a nodal value by its own size."""

    def energy(self, change: Array) -> float:
        """Return the share of V that a small change of y has by itself."""

    def interpolate(self, rows: Array, old: Self) -> Array:
        """Return vectors of the same equations on another mesh, as vectors of this system."""
