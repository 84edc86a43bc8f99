"""A plant on a fixed mesh, advanced by whole periods of held inputs."""

from collections.abc import Callable, Mapping

from femctrl.backends.line.batch.exponential import graded_steps
from femctrl.backends.line.batch.splitting import Splitting
from femctrl.backends.line.elements.system import LineSystem
from femctrl.base.arrays import Array
from femctrl.model.plant import Plant


def obstacle(plant: Plant) -> str | None:
    """Return what the plant has that this model cannot hold, if anything."""
    equations = plant.equations
    found = {
        "plant.events": plant.events,
        "delays": equations.acting_delays,
        "elliptic fields, rates or running integrals": equations.names.algebraic,
        "transport or waves": equations.has_waves,
    }
    return next((name for name, present in found.items() if present), None)


def projected(system: LineSystem, values: Callable[[Array, str], Array], states: Mapping[str, float]) -> Array:
    """Return y with the L² projection of each field, whose ``values`` at any points are given by its name."""
    space = system.space
    fields = {}
    for name in system.equations.tables:
        weighted = values(system.evaluate.x, name).reshape(space.elements, -1) * space.sizes[:, None]
        moments = space.moments(weighted @ space.tables.test_values)
        fields[name] = system.represented(moments)
    return system.vector(fields, states)


class FixedModel:
    """Each period has ``count`` steps, of which the first is halved ``halvings`` times. States are rows of q."""

    def __init__(self, splitting: Splitting, period: float, count: int, halvings: int = 0) -> None:
        self.splitting = splitting
        self.steps = graded_steps(splitting.linear, period, count, halvings)

    def advance(self, times: Array, states: Array, inputs: Array) -> Array:
        """Return the states one period after these times. A row that blows up turns to NaN, and disturbs no other."""
        states = states.copy()
        states[:, self.splitting.inputs] = inputs
        for step in self.steps:
            states = step(self.splitting.remainder, times, states)
            times = times + step.dt
        return states
