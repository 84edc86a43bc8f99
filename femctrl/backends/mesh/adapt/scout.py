"""Whether an event or a relay may fire before a new layer is resolved.

Until its horizon a layer is too thin for the mesh, and sends ripples through it. A condition that turns true then is
either a ripple or an early event, and both need a mesh for a shorter horizon.
"""

import numpy as np

from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem
from femctrl.base.arrays import Array
from femctrl.system.adaptivity import Start
from femctrl.system.states.instant import euler_steps, instant_of
from femctrl.timestep.radau import Problem

_SPANS = (1 / 256, 1 / 16, 1.0)  # of the horizon, each crossed in a few steps of backward Euler
_STEPS = 4
_SAME = 0.02  # of a condition's change in the jump, by which two meshes may differ if that is its own
_NEAR = 0.5  # of a condition's margin; backward Euler damps a ripple, and may step over its crest
_MOST_LOOKS = 16


class Scout:
    """Looks ahead from one jump, on finer and finer meshes. ``doubt`` is the key of a condition that stays unclear."""

    def __init__(self) -> None:
        self.doubt: str | None = None
        self._system: MeshSystem | None = None
        self._jumps: Array | None = None
        self._looks = 0

    def sees_crossing(self, start: Start, system: MeshSystem, horizon: float) -> bool:
        """Whether a condition comes near to zero within the horizon, and a shorter one may still help."""
        conditions = system.equations.written.conditions
        if not conditions:
            return False
        first = start.start() if start.solves_for_flux else start.placed(system)
        trees = list(conditions.values())
        values = np.array([each.read(trees) for each in _ahead(start.problem(system), first, horizon)])
        reads_fields = [not tree.names.isdisjoint(system.equations.scope.pointwise) for tree in trees]
        if len(values) < 3:
            return False
        # What starts at zero has just fired. What the jump itself moves across zero does so on every mesh.
        jumps = values[1] - values[0]
        is_away = abs(values[0]) > 1e-3 * abs(values - values[0]).max(axis=0)
        is_near = values[1:] * values[0] < _NEAR * values[0] ** 2
        crosses = is_near.any(axis=0) & is_away & reads_fields
        is_finer = system is not self._system
        if self._jumps is not None and is_finer:
            crosses &= ~(is_near[0] & (abs(jumps - self._jumps) <= _SAME * abs(jumps)))
        self._system = system
        self._jumps = jumps
        self._looks += 1
        if crosses.any() and self._looks > _MOST_LOOKS:
            self.doubt = list(conditions)[crosses.argmax()].name
        return bool(crosses.any()) and self.doubt is None


def _ahead(problem: Problem, first: MeshState, horizon: float) -> list[MeshState]:
    """Return the state before the jump, just after it, and at growing times up to beyond the horizon."""
    states = [first]
    for dt, count in [(instant_of(first, horizon), 2), *((horizon * span / _STEPS, _STEPS) for span in _SPANS)]:
        found = euler_steps(problem, states[-1], dt, count, 1e-6)
        if found is None:
            break
        states += found if len(states) > 1 else found[1:]
    return states
