"""A task on one fixed mesh: how its episodes start, and what is read off their states."""

import numpy as np

from femctrl.backends.line.batch.model import projected
from femctrl.backends.line.batch.splitting import Splitting
from femctrl.backends.line.elements.system import on_line
from femctrl.backends.line.meshes import design_system
from femctrl.base.arrays import Array
from femctrl.gym.task import Task
from femctrl.system.state import State


class FixedMesh:
    """The plant is split about its initial state. ``names`` are those of the readings: V, Φ, the slope, the outputs."""

    def __init__(self, task: Task, elements: int, degree: int) -> None:
        equations = on_line(task.plant.equations.under())
        self.system = system = design_system(equations, elements, degree)
        self._start = projected(system, task.start, task.start.states)
        self.splitting = Splitting(State(system, 0.0, self._start))
        self._trees = (
            equations.energy.V,
            equations.energy.balance.phi,
            equations.actuator.slope,
            *equations.outputs.values(),
        )
        self.names = ["V", "phi", "slope", *equations.outputs]
        unit = np.eye(len(self._start))
        columns = [np.array([system.field(y, name)(task.grid) for y in unit]) for name in task.fields]
        self.to_observation = np.hstack([*columns, unit[:, [system.layout.places[s] for s in task.plant.states]]])

    def starts(self, factors: Array) -> Array:
        """Return a row of y for each factor on u₀."""
        system = self.system
        layout = self.system.layout
        unknowns = np.tile(self._start, (len(factors), 1))
        unknowns[:, layout.slices["u"]] *= factors[:, None]
        unknowns[:, [layout.places["u_x@0"], layout.places["u_x@1"]]] *= factors[:, None]
        for name, (_, tree) in system.equations.initial_states.items():
            unknowns[:, layout.slices[name]] = system.scalars([tree], 0 * factors, unknowns)
        return unknowns

    def readings(self, times: Array, states: Array, unknowns: Array) -> Array:
        """Return a row for each state, which is given both as q and as y."""
        rates = self.splitting.rates(times, states) if self.system.equations.energy.phi_needs_rates else None
        return self.system.scalars(self._trees, times, unknowns, rates)
