"""Whether the tables in a plant's equations have the values that are asked of them."""

import numpy as np

from femctrl.expressions.lookup import LOOKUPS, auditing, outside_table
from femctrl.expressions.tree import walk
from femctrl.model.equations import Equations
from femctrl.system.adaptivity import Cautions
from femctrl.system.state import State

_TIMES, _PLACES = 1025, 17  # at which an argument in t, or in t and space, is looked at

_BALANCED = 10  # tolerances, within which the mesh's own error may explain an imbalance


def reads_tables(equations: Equations) -> bool:
    """Whether a table's argument depends on the state."""
    return any(each.op in LOOKUPS and not each.data.is_strict for each in walk(equations.written.everything.values()))


def outside_tables(state: State, slack: float = 0.0) -> str | None:
    """A sentence on a table that has no value for this state, beyond a relative slack."""
    system = state.system
    times = np.array([state.t])
    states = state.y[None]
    equations = system.equations
    if not reads_tables(equations):
        return None
    scalars = [
        *equations.written.readings,
        *equations.written.conditions.values(),
        *(delay.signal for delay in equations.delays),
    ]
    with auditing(slack) as complaints:
        values = [
            system.residual(times, states, 0 * states),
            system.scalars([equations.energy.V, *scalars], times, states),
        ]
    return complaints[0] if complaints and any(np.isnan(each).any() for each in values) else None


def require_tables_cover(equations: Equations, times: tuple[float, float]) -> None:
    """Each table of t or x must reach over these times, and along the whole of a line."""
    trees = list(equations.written.everything.values())
    if any(each.op in LOOKUPS for each in walk(trees)):
        grid = {"t": np.linspace(*times, _TIMES)[:, None]}
        if equations.scope.axes == ("x",):
            grid["x"] = np.linspace(*equations.scope.interval, _PLACES)
        if complaint := outside_table(trees, grid):
            raise ValueError(complaint)


def imbalance(state: State, tolerance: float, worst_so_far: float = 0.0) -> Cautions:
    """Return a caution if a field of free level has no solution, as in a closed box into which a fluid is pumped."""
    for name, tree in state.system.equations.imbalances.items():
        if (share := abs(state.value(tree))) > max(_BALANCED * tolerance, worst_so_far):
            return {"imbalance": [share, name]}
    return {}
