"""A task on one fixed mesh: how its episodes start, and what is read off their states."""

import numpy as np

from femctrl.base.arrays import Array
from femctrl.batch.model import projected
from femctrl.batch.splitting import Splitting
from femctrl.fem.state import State
from femctrl.gym.task import Task
from femctrl.linear.design import design_system


class FixedMesh:
    """The plant is split about its initial state. ``names`` are those of the readings: V, Φ, the slope, the outputs."""

    def __init__(self, task: Task, elements: int, degree: int) -> None:
        equations = task.plant.equations.under()
        self.system = system = design_system(equations, elements, degree)
        self._start = projected(system, task.start, task.start.states)
        self.splitting = Splitting(State(system, 0.0, self._start))
        self._trees = equations.V, equations.balance.phi, equations.slope, *equations.outputs.values()
        self.names = ["V", "phi", "slope", *equations.outputs]
        unit = np.eye(len(self._start))
        columns = [np.array([system.field(y, name)(task.grid) for y in unit]) for name in task.fields]
        self.to_observation = np.hstack([*columns, unit[:, [system.layout.places[s] for s in task.plant.states]]])

    def starts(self, factors: Array) -> Array:
        """Return a row of y for each factor on u₀."""
        system, layout = self.system, self.system.layout
        unknowns = np.tile(self._start, (len(factors), 1))
        unknowns[:, layout.slices["u"]] *= factors[:, None]
        unknowns[:, [layout.places["u_x@0"], layout.places["u_x@1"]]] *= factors[:, None]
        for name, tree in system.equations.initial_states.items():
            unknowns[:, layout.slices[name]] = system.scalars([tree], 0 * factors, unknowns)
        return unknowns

    def readings(self, times: Array, states: Array, unknowns: Array) -> Array:
        """Return a row for each state, which is given both as q and as y."""
        rates = self.splitting.rates(times, states) if self.system.equations.phi_needs_rates else None
        return self.system.scalars(self._trees, times, unknowns, rates)
