"""The discrete system M y′ = F(t, y) on one mesh and its state, as all code outside a back end knows them."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, Self, cast

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.tree import Node
from femctrl.model.equations import WeakEquations
from femctrl.system.field import Field, Space
from femctrl.system.pencil import Pencil
from femctrl.timestep.protocols import Ended
from femctrl.timestep.radau import Problem, Step

NO_RATE = 1e-150  # that of a diffusion that vanishes somewhere
if TYPE_CHECKING:  # a default for a type variable needs Python 3.13 at run time
    from typing_extensions import TypeVar

    SystemType = TypeVar("SystemType", bound="System", default="System", covariant=True)
    #: The system of one back end
    Own = TypeVar("Own", bound="System", default="System")
else:
    from typing import TypeVar

    SystemType = TypeVar("SystemType")
    Own = TypeVar("Own")


class FieldTransport(NamedTuple):
    """Each element's least a/c, largest speed and largest c; the reaction's rate; and the equation's highest term."""

    diffusivity: Array
    speed: Array
    capacity: Array
    rate: float
    order: int
    spreading: float  # that term's coefficient, over c
    spreads: bool = True  # false for waves, without diffusion, and for an elliptic field, whose c counts as 1 here
    is_wave: bool = False  # its inertia, if it has one, counts as c

    def frequency(self, wavenumber: Any) -> Any:
        """Of a wave: that of a string, and that of a beam besides."""
        return self.speed.max() * wavenumber + (self.order == 4) * self.spreading**0.5 * wavenumber**2


Transport = list[FieldTransport]


def time_scales(moves: Transport, length: float) -> list[float]:
    """Return the time in which each field spreads or travels over a length. If none does, it is that of a reaction."""
    rates = []
    for field in moves:
        if field.is_wave:
            rates.append(field.frequency(1 / length))
        elif field.spreads:
            rates.append(field.spreading / length**field.order)
    others = [field.speed.max() / length + field.rate for field in moves]
    return next(filter(None, ([1 / rate for rate in own if rate > NO_RATE] for own in (rates, others))), [1.0])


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
    def equations(self) -> WeakEquations: ...

    @property
    def layout(self) -> Layout: ...

    def scalars(self, trees: Sequence[Node], times: Array, states: Array, rates: Array | None = None) -> Array:
        """Return each tree's value by the system's own quadrature, with a row for each state."""

    def value(self, tree: Node, t: float, y: Array) -> float:
        """Return one tree's value, with a finer quadrature wherever an integrand needs it."""

    def rates(self, t: float, y: Array) -> Array:
        """Return y′ of the fields and states."""

    def field(self, y: Array, name: str) -> Field: ...

    def under(self, equations: WeakEquations) -> Self:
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

    def interpolant(self, tree: Node, t: float, y: Array) -> Field:
        """Return a tree of the fields as a continuous field on the same mesh."""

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
    def constraints(self) -> "Constraints[Self]": ...

    def pencil(self, t: float, y: Array, laws: Sequence[Node], rate: Array | None = None) -> Pencil:
        """Return M and ∂(F − M rate)/∂y, with law − input = 0 as each input's equation. A missing law is zero."""

    def crossing_time(self, t: float, y: Array) -> float:
        """Return the least time in which the equations move a nodal value by its own size."""

    def interpolate(self, rows: Array, old: Self) -> Array:
        """Return vectors of the same equations on another mesh, as vectors of this system."""


class State(NamedTuple, Generic[SystemType]):
    system: SystemType
    t: float
    y: Array

    @property
    def rows(self) -> tuple[Array, Array]:
        """Its time and its vector, as the functions that take many states at once want them."""
        return np.array([self.t], float), self.y[None]

    def part(self, name: str) -> Array:
        """Return the entries of y that belong to a field or a scalar."""
        return self.y[self.system.layout.slices[name]]

    def field(self, name: str | None = None) -> Field:
        """Return a field, by default the main one."""
        return self.system.field(self.y, name or self.system.equations.names.main)

    def fields(self) -> dict[str, Field]:
        """Return the user's fields, without helpers."""
        return {name: self.system.field(self.y, name) for name in self.system.equations.names.fields}

    def scalars(self) -> dict[str, float]:
        """Return the unknowns that are no nodal values: the states, the inputs, and the slopes at a line's ends."""
        return {name: float(self.y[place]) for name, place in self.system.layout.named.items()}

    @property
    def inputs(self) -> list[float]:
        """Those in y, which prescribed inputs are not."""
        return self.y[self.system.inputs].tolist()

    def with_values(self, values: Mapping[str, float]) -> "State[SystemType]":
        """Return it with these scalars changed."""
        y = self.y.copy()
        for name, value in values.items():
            y[self.system.layout.places[name]] = value
        return State(self.system, self.t, y)

    def with_inputs(self, inputs: Sequence[float]) -> "State[SystemType]":
        return self.with_values(dict(zip(self.system.equations.names.inputs, inputs, strict=True)))

    def interpolated(self, other: Own) -> "State[Own]":
        """Return it on another mesh, for the same equations."""
        own = cast(Own, self.system)
        return State(other, self.t, self.y if other is own else other.interpolate(self.y[None], own)[0])

    def under(self, equations: WeakEquations) -> "State[SystemType]":
        """Return it for the same fields under another closure. The scalars that it lacks are zero."""
        system = self.system.under(equations)
        old = self.system.layout
        new = system.layout
        y = np.zeros(new.size)
        y[: old.first_scalar] = self.y[: old.first_scalar]
        for name in old.named.keys() & new.named.keys():
            y[new.named[name]] = self.y[old.named[name]]
        return State(system, self.t, y)

    def value(self, tree: Node) -> float:
        """Return a scalar's value, with its integrals taken accurately."""
        return self.system.value(tree, self.t, self.y)

    def read(self, trees: Sequence[Node]) -> Array:
        """Return each scalar's value as the equations take it."""
        return self.system.scalars(trees, *self.rows)[0]

    def residual(self, problem: Problem) -> Array:
        """Return F."""
        return self.residuals(problem, self.y[None])[0]

    def residuals(self, problem: Problem, states: Array) -> Array:
        """Return F of other vectors (rows) at its time."""
        return problem.residual(np.full(len(states), self.t), states, np.zeros(states.shape))

    def euler_solver(self, problem: Problem, dt: float) -> Callable[[Array], Array]:
        """Return the change that a load makes in a step of backward Euler, with the Jacobian at this state."""
        solver = problem.factorise(self.t, self.y, 0 * self.y, np.array([1 / dt + 0j]))
        return lambda load: solver.solve(load[None] + 0j)[0].real

    def sizes(self, y: Array | None = None) -> Array:
        """Return max |·| of each field and state, in this state or in another vector of its system."""
        y = self.y if y is None else y
        slices = self.system.layout.slices
        return np.array([abs(y[slices[name]]).max() for name in self.system.equations.names.components])

    def transport(self) -> Transport:
        return self.system.transport(self.t, self.y)

    def time_scales(self) -> list[float]:
        """Return the time in which each field spreads or travels across the domain."""
        return time_scales(self.transport(), self.system.space.length)

    def time_scale(self) -> float:
        """Return that of the fastest field."""
        return min(self.time_scales())

    def positions(self, name: str) -> Array:
        """Return the position of each of a field's nodal values, as rows."""
        return np.concatenate([each.space.points for each in self.field(name).components()])

    def abscissae(self, name: str) -> Array:
        """Return a number between 0 and 1 for each of a field's nodal values, which changes smoothly in space."""
        points = self.positions(name)
        heights = points @ np.array([1, 0.61, 0.37])[: points.shape[1]]
        return (heights - heights.min()) / np.ptp(heights)


def at_rest(system: Own, t: float = 0.0) -> State[Own]:
    """Return the state in which every unknown is zero."""
    return State(system, t, np.zeros(system.layout.size))


class Flux(NamedTuple):
    """The flux at the actuator, as an unknown of a continuous loop's equation."""

    value: float
    direction: Array  # in which y changes with it
    offset: float  # by which the input exceeds the field at the actuator
    order: int  # of the derivative that it is


class FirstJump(NamedTuple):
    """What meeting a continuous law has done to the first state.

    The jumps of the main field are relative to its size. ``fluxes`` are the unknowns that the law was solved for.
    """

    at_actuator: float = 0.0
    elsewhere: float = 0.0
    fluxes: Mapping[str, float] | None = None


class Constraints(Protocol[Own]):
    """How a state is made to meet the algebraic equations. ``duration`` is that of the run."""

    #: Whether a step leaves them too inaccurate to start the next from
    drift: bool

    def meet(self, problem: Problem, state: State[Own], duration: float) -> State[Own] | None:
        """Return the nearest state that meets them and the law, or None if none is found."""

    def meet_boundaries(self, problem: Problem, state: State[Own], duration: float) -> State[Own] | None:
        """Return the same, where algebraic fields may be left as they are if that is cheaper."""

    def meet_without_law(self, problem: Problem, state: State[Own], duration: float) -> State[Own]:
        """Return the state that meets all but the law, with the input at the value that the actuator has."""

    def meet_velocities(self, problem: Problem, state: State[Own], duration: float) -> State[Own]:
        """Return the state in which their time derivatives hold too, wherever that matters."""

    def survive(self, old: Own, new: Own) -> bool:
        """Return whether a state that meets them on one system still does when it is carried to the other."""

    def value_rows(self, state: State[Own]) -> Array:
        """Return the rows that give a value of a field with a time derivative."""

    def algebraic_entries(self, state: State[Own]) -> Array:
        """Return the entries of y that follow from the others where some fields are algebraic."""

    def free_fluxes(self, state: State[Own]) -> list[Array]:
        """Return the entries of the fluxes that have equations of their own, in groups that do not interact."""

    def flux(self, state: State[Own]) -> Flux:
        """Return the flux at an actuator that has one."""

    def first_jump(self, before: State[Own], after: State[Own]) -> FirstJump:
        """Return what meeting a continuous law has done to the first state."""

    def no_start(self, state: State[Own], reads_flux: bool) -> Ended:
        """Return the ending of a continuous loop whose equation could not be met at the first state."""
