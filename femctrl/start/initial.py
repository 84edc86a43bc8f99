"""A run's first state, from the user's data, with the checks on it."""

from collections.abc import Mapping, Sequence

import numpy as np

from femctrl.adapt.data import Data, data_slope, initial_data
from femctrl.base.arrays import Array
from femctrl.expressions.function import Function, Given, require_finite, where
from femctrl.expressions.tree import ZERO, Node, variable
from femctrl.fem.field import Field
from femctrl.fem.hyperbolic import require_well_posed
from femctrl.fem.quadrature import EVERYWHERE, column
from femctrl.fem.space import Space
from femctrl.fem.state import State
from femctrl.fem.system import System, quadrature_count
from femctrl.model.equations import Equations
from femctrl.model.scope import ELEMENT_SIZE

_ROUNDING = 1e-6  # of a coefficient's largest value, by which the interpolant of its data may undershoot zero


def initial_fields(
    equations: Equations, given: Mapping[str, Given], tolerance: float, hints: Sequence[float]
) -> tuple[dict[str, Data], dict[str, float]]:
    """Each field's data, from ``given`` or else from its declaration, and the slopes at their ends."""
    data: dict[str, Data] = {}
    slopes: dict[str, float] = {}
    for name, (key, table) in equations.tables.items():
        source = given.get(name, table.get("initial", 0))
        function = Function(
            source, ("x",), "initial" if name == "u" else f"{key}.initial", equations.declared.named_data
        )
        data[name] = initial_data(function, equations.interval, tolerance, hints)
        if name in equations.scope.without_diffusion:
            continue
        slopes |= {f"{name}_x@{side}": data_slope(function, data[name], -side) for side in (0, 1)}
    return data, slopes


def exact_state(
    equations: Equations, data: Mapping[str, Data], scalars: Mapping[str, float], degree: int, t: float = 0.0
) -> State:
    """The data on a mesh that holds them all. States that ``scalars`` lacks get their declared initial values."""
    spaces = [each.field.space for each in data.values()]
    nodes, degree = spaces[0].nodes, max(degree, *(space.degree for space in spaces))
    for space in spaces[1:]:
        index = nodes.searchsorted(space.nodes).clip(1, len(nodes) - 1)
        apart = np.minimum(space.nodes - nodes[index - 1], nodes[index] - space.nodes) > 1e-13 * space.length
        nodes = np.union1d(nodes, space.nodes[apart])
    system = System(equations, Space(nodes, degree, quadrature_count(equations, degree)))
    fields = {}
    for name, (field, _, _) in data.items():
        is_same = field.space.nodes is nodes and field.space.degree == degree
        fields[name] = Field(system.space, field.u if is_same else field(system.space.x))
    return with_initial_states(State(system, t, system.vector(fields, scalars)), scalars)


def with_initial_states(state: State, scalars: Mapping[str, float]) -> State:
    """With each state that ``scalars`` lacks at its declared value, and each relay on its switching function's side."""
    equations, state = state.system.equations, with_present_delays(state)
    for name, tree in equations.initial_states.items():
        if not np.isfinite(scalars.get(name, np.nan)):
            state = state.changed(name, state._replace(t=0.0).value(tree))
            require_finite(f"{equations.state_tables[name][0]}.initial", tree, state.y, {})
    for relay in equations.relays:
        state = state.with_values(dict.fromkeys((relay.mode, relay.level), float(state.value(relay.switching) > 0)))
    return state


def with_present_delays(state: State) -> State:
    """With each delayed scalar at the value that it has at the state's time."""
    equations = state.system.equations
    for delay in equations.delays:
        value = state.system.scalars([equations.delayed_value(delay)], np.array([state.t]), state.y[None]).item()
        state = state.changed(delay.name, value)
    return state


def with_present_offsets(state: State) -> State:
    """With each relay's offset at the value that its switching function has."""
    relays = state.system.equations.relays
    if not relays:
        return state
    values = state.system.scalars([relay.switching for relay in relays], np.array([state.t]), state.y[None])[0]
    return state.with_values({relay.offset: value for relay, value in zip(relays, values, strict=True)})


def require_sound(state: State) -> None:
    """Every coefficient must be finite, no diffusion or capacity negative, and first-order fields well posed."""
    equations = state.system.equations
    written = {key: tree for key, tree in equations.coefficients().items() if tree.value is None}
    if not equations.is_prescribed:  # what a law returns is judged by the run
        written = {key: tree for key, tree in written.items() if key not in equations.keyed_laws}
    for key, tree in written.items():
        if not np.isfinite(values := _along(state, tree)).all():
            require_finite(key.strip(), tree, values, _variables(state, tree))
    for key, tree in equations.positive.items():
        values = _along(state, tree)
        may_vanish = key in equations.may_vanish
        if values.min() < -_ROUNDING * values.max() if may_vanish else values.min() <= 0:
            place = where(tree, values == values.min(), _variables(state, tree))
            raise ValueError(f"{key} must be positive, but at the start it is {values.min():.6g}{place}")
    require_well_posed(state)


def _along(state: State, tree: Node) -> Array:
    at_side = state.system.equations.scope.at_side
    trees: tuple[Node, ...] = (tree * EVERYWHERE + column(ZERO),)
    if ELEMENT_SIZE.data not in tree.free:  # a weak-form term has no value at an end
        trees = column(at_side(tree, 0)), *trees, column(at_side(tree, 1))
    return np.hstack(state.system.evaluate(trees, np.array([state.t]), state.y[None]))


def _variables(state: State, tree: Node) -> dict[str, Array]:
    names = [name for name in sorted(tree.free) if "@" not in name and ELEMENT_SIZE.data not in tree.free]
    return {name: _along(state, variable(name)) for name in names}
