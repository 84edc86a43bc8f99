"""Some outputs of a run at every stage of every step, from which they are integrated and interpolated."""

from collections.abc import Mapping, Sequence

import numpy as np

from femctrl.base.arrays import Array
from femctrl.timestep.radau import Step
from femctrl.timestep.tableau import Tableau


class Trace:
    """Give it to a run as its ``progress``. ``integrals`` has those over time of the outputs of these ``names``."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.integrals = np.zeros(len(names))
        self._ends: list[float] = []
        self._steps: list[tuple[float, Tableau, Array]] = []

    def __call__(self, row: Mapping[str, float]) -> None:
        """It needs no rows of the history."""

    def add(self, step: Step, values: Array) -> None:
        """Take the outputs (columns) at a step's start and at its stages."""
        self.integrals += step.dt * step.tableau.b @ values[1:]
        self._ends.append(step.times[-1])
        self._steps.append((step.dt, step.tableau, values))

    def at(self, name: str, times: Array) -> Array:
        """Return an output at these times, from the polynomial of each one's step. At a jump it is that before."""
        column = self.names.index(name)
        numbers = np.searchsorted(self._ends, times * (1 - 1e-12)).clip(max=len(self._ends) - 1)
        found = np.empty(len(times))
        for number in np.unique(numbers):
            dt, tableau, values = self._steps[number]
            fractions = 1 + (times[numbers == number] - self._ends[number]) / dt
            found[numbers == number] = values[0, column] + tableau.interpolation(fractions) @ (
                values[1:, column] - values[0, column]
            )
        return found
