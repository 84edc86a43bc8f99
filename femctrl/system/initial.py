"""The scalars of a state that follow from its fields, and the checks on a state."""

from collections.abc import Mapping

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.function import require_finite, where
from femctrl.expressions.lookup import LOOKUPS, auditing, outside_table
from femctrl.expressions.tree import Node, variable, walk
from femctrl.model.equations import WeakEquations
from femctrl.system.adaptivity import Cautions
from femctrl.system.system import Own, State

_ROUNDING = 1e-6  # of a coefficient's largest value, by which the interpolant of its data may undershoot zero
_TIMES, _PLACES = 1025, 17  # at which an argument in t, or in t and space, is looked at

_BALANCED = 10  # tolerances, within which the mesh's own error may explain an imbalance


def with_initial_states(state: State[Own], known: Mapping[str, float]) -> State[Own]:
    """Return it with each state that is not ``known`` at its declared value, and each relay on its side."""
    equations = state.system.equations
    state = with_present_delays(state)
    for name, (key, tree) in equations.initial_states.items():
        if not np.isfinite(known.get(name, np.nan)):
            value = state._replace(t=0.0).value(tree)
            require_finite(key, tree, np.array([value]), {})
            state = state.with_values({name: value})
    if (past_of := equations.closure.past) and not state.t:
        for delay in (each for each in equations.delays if each.reads_start):
            past_of(delay).start = state.value(delay.before)
            state = with_present_delays(state)
    for relay in equations.relays:
        side = float(state.value(relay.switching) > 0)
        state = state.with_values({relay.mode: side, relay.level: side})
    return state


def with_present_delays(state: State[Own]) -> State[Own]:
    """Return it with each delayed scalar at the value that it has at the state's time."""
    equations = state.system.equations
    for delay in equations.delays:
        state = state.with_values({delay.name: state.read([equations.delayed_value(delay)]).item()})
    return state


def with_present_offsets(state: State) -> State:
    """Return it with each relay's offset at the value that its switching function has."""
    relays = state.system.equations.relays
    if not relays:
        return state
    values = state.read([relay.switching for relay in relays])
    return state.with_values({relay.offset: value for relay, value in zip(relays, values, strict=True)})


def require_sound(state: State) -> None:
    """Refuse a coefficient that is not finite, a negative diffusion or capacity, and ill-posed boundaries."""
    equations = state.system.equations
    # The run judges what a law returns, and the system its boundaries.
    skipped = set() if equations.law.is_prescribed else set(equations.law.by_key)
    for key, tree in equations.written.coefficients.items():
        if tree.value is None and key not in skipped and ".boundaries." not in key.name:
            values = _everywhere(state, tree)
            if not np.isfinite(values).all():
                require_finite(key.name, tree, values, _variables(state, tree))
    for name, (tree, _, may_vanish) in equations.written.positive.items():
        values = _everywhere(state, tree)
        least = values.min()
        if least < -_ROUNDING * values.max() if may_vanish else least <= 0:
            place = where(tree, values == least, _variables(state, tree))
            raise ValueError(f"{name} must be positive, but at the start it is {least:.6g}{place}")
    state.system.require_well_posed(state.t, state.y)


def _everywhere(state: State, tree: Node) -> Array:
    return state.system.everywhere((tree,), *state.rows).values[0][0]


def _variables(state: State, tree: Node) -> dict[str, Array]:
    """Return the values of a tree's variables at the same points."""
    names = [name for name in sorted(tree.free) if "@" not in name]
    values, points, _ = state.system.everywhere(tuple(map(variable, names or ["t"])), *state.rows)
    found = {name: each[0] for name, each in zip(names, values, strict=False)}
    return found | dict(zip(state.system.equations.scope.axes, points.T, strict=True))


def reads_tables(equations: WeakEquations) -> bool:
    """Whether a table's argument depends on the state."""
    return any(each.op in LOOKUPS and not each.data.is_strict for each in walk(equations.written.everything.values()))


def outside_tables(state: State, slack: float = 0.0) -> str | None:
    """A sentence on a table that has no value for this state, beyond a relative slack."""
    system = state.system
    equations = system.equations
    if not reads_tables(equations):
        return None
    scalars = [
        *equations.written.readings,
        *equations.written.conditions.values(),
        *(delay.signal for delay in equations.delays),
    ]
    with auditing(slack) as complaints:
        values = [state.residual(system), state.read([equations.energy.V, *scalars])]
    return complaints[0] if complaints and any(np.isnan(each).any() for each in values) else None


def require_tables_cover(equations: WeakEquations, times: tuple[float, float]) -> None:
    """Each table of t or x must reach over these times, and along the whole of a line."""
    trees = list(equations.written.everything.values())
    if any(each.op in LOOKUPS for each in walk(trees)):
        grid = {"t": np.linspace(*times, _TIMES)[:, None]}
        if equations.scope.axes == ("x",):
            grid["x"] = np.linspace(*equations.domain.box[0], _PLACES)
        if complaint := outside_table(trees, grid):
            raise ValueError(complaint)


def imbalance(state: State, tolerance: float, worst_so_far: float = 0.0) -> Cautions:
    """Return a caution if a field of free level has no solution, as in a closed box into which a fluid is pumped."""
    for name, tree in state.system.equations.imbalances.items():
        if (share := abs(state.value(tree))) > max(_BALANCED * tolerance, worst_so_far):
            return {"imbalance": [share, name]}
    return {}
