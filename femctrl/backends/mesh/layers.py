"""The young layers that follow a jump or the start, and the mesh that they will need when they have spread.

A layer is singular at first, and to follow it would take a long series of meshes. But on one fixed mesh, diffusion
removes the early errors. So the mesh is chosen for the time when the layer is first read, from a cheap look ahead
by backward Euler. If an event could fire sooner, or a law could reach a limit, that time is brought forward.
"""

from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem
from femctrl.base.types import Array
from femctrl.expressions.kinds import switches_of
from femctrl.model.parts import numbered
from femctrl.system.adaptivity import Start
from femctrl.system.consistency import euler_steps, instant_of
from femctrl.timestep.radau import Problem

_WIDEST = 1 / 8  # of the domain; a wider layer feels the far side
_FORCING_HALVINGS = 8
_SPANS = 4.0 ** np.arange(-4, 1)  # of the horizon, each crossed in a few steps of backward Euler
_STEPS = 3
_SAME = 0.02  # of a condition's change in the jump, by which two meshes may differ if that is its own
_NEAR = 0.5  # of a condition's margin; backward Euler damps a ripple, and may step over its crest
_MOST_LOOKS = 16


class Layers(NamedTuple):
    """They have spread over ``width`` after ``horizon``."""

    horizon: float
    width: float

    @classmethod
    def at(cls, state: MeshState, span: float) -> "Layers":
        """The horizon is the ``span`` until the state is read, unless convection, reaction or forcing acts sooner."""
        system = state.system
        rates = [1 / span]
        moves = [field for field in state.transport() if field.spreads]
        for diffusivity, speed, _, rate, *_ in moves:
            rates += [
                diffusivity.min() / (_WIDEST * system.space.length) ** 2,
                (speed**2 / 4 / diffusivity).max(),
                rate,
            ]
        horizon = _before_forcing_changes(state, 1 / max(rates))
        return cls(horizon, max((float(each.diffusivity.max() * horizon) ** 0.5 for each in moves), default=0.0))

    def sooner(self, factor: float) -> "Layers":
        """Return them with a horizon that is so much shorter."""
        return Layers(self.horizon / factor, self.width / factor**0.5)


def _before_forcing_changes(state: MeshState, horizon: float) -> float:
    sources = [field.source for field in state.system.equations.fields if "t" in field.source.names]
    for _ in range(_FORCING_HALVINGS if sources else 0):
        values = state.system.evaluate(sources, state.t + np.array([0, horizon]), np.tile(state.y, (2, 1)))
        if all(abs(later - now).max() <= 0.5 * abs(later).max() for now, later in values):
            break
        horizon /= 2
    return horizon


class Scout:
    """Looks ahead from one jump, on finer and finer meshes. ``doubt`` is the key of a condition that stays unclear."""

    def __init__(self) -> None:
        self.doubt: str | None = None
        self._system: MeshSystem | None = None
        self._jumps: Array | None = None
        self._looks = 0

    def sees_crossing(self, start: Start[MeshSystem], system: MeshSystem, horizon: float) -> bool:
        """Whether a condition, or a kink of a law or a rate, comes near to zero within the horizon, and a shorter one
        may still help.
        """
        scalars = system.equations.scalars
        kinks = numbered("a limit of the controller", switches_of([*scalars.rates, *scalars.algebraic]))
        conditions = {**system.equations.written.conditions, **kinks}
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
