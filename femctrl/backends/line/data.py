"""A line's first state, from the user's data."""

from collections.abc import Mapping, Sequence

import numpy as np

from femctrl.backends.line.adapt import indicator
from femctrl.backends.line.adapt.data import Data, data_slope, initial_data
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.system import line_system
from femctrl.backends.line.state import LineState, line_field, refined
from femctrl.expressions.function import Function, Given
from femctrl.model.line.equations import LineEquations
from femctrl.system.state import State
from femctrl.system.states.algebraic import with_algebraic_fields
from femctrl.system.states.initial import with_initial_states

_MOST_HALVINGS = 30
_MOST_ELEMENTS = 5000


def initial_fields(
    equations: LineEquations, given: Mapping[str, Given], tolerance: float, hints: Sequence[float]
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
    equations: LineEquations, data: Mapping[str, Data], scalars: Mapping[str, float], degree: int, t: float = 0.0
) -> LineState:
    """The data on a mesh that holds them all. States that ``scalars`` lacks get their declared initial values."""
    spaces = [each.field.space for each in data.values()]
    nodes = spaces[0].nodes
    degree = max(degree, *(space.degree for space in spaces))
    for space in spaces[1:]:
        index = nodes.searchsorted(space.nodes).clip(1, len(nodes) - 1)
        apart = np.minimum(space.nodes - nodes[index - 1], nodes[index] - space.nodes) > 1e-13 * space.length
        nodes = np.union1d(nodes, space.nodes[apart])
    system = line_system(equations, nodes, degree)
    fields = {}
    for name, (field, _, _) in data.items():
        is_same = field.space.nodes is nodes and field.space.degree == degree
        fields[name] = LineField(system.space, field.u if is_same else field(system.space.x))
    return with_initial_states(State(system, t, system.vector(fields, scalars)), scalars)


def resolved_on_line(state: LineState, duration: float, tolerance: float) -> LineState:
    """``with_algebraic_fields``, on a mesh that is refined until it holds them. A rate may be infinite at the start."""
    equations = state.system.equations
    names = [name for name in equations.names.algebraic if name not in equations.scope.rates]
    for _ in range(_MOST_HALVINGS):
        state = with_algebraic_fields(state, duration)
        space = state.system.space
        noise = 1e-14 * abs(state.field().u).max()
        is_coarse = np.zeros(space.elements, bool)
        for field in (line_field(state, name) for name in names):
            is_coarse |= indicator.truncation(field) > 0.01 * tolerance * abs(field.u).max() + noise
        if not is_coarse.any() or space.elements > _MOST_ELEMENTS:
            break
        state = refined(state, space.at(np.array([0.5]))[is_coarse].ravel())
    return state


def slope_unknown(equations: LineEquations, slope: float) -> dict[str, float]:
    """Return the slope at the actuator by its name in y, if it is an unknown."""
    tree = equations.actuator.slope
    return {tree.data: slope} if tree.op == "variable" else {}
