"""Whether a relay is low, high or sliding.

Filippov's rule asks which way each side's equations move the switching function. That is read off a short step of
backward Euler, so it also serves where the function has no time derivative, as a boundary value has none when its
flux jumps.
"""

import numpy as np

from femctrl.model.scalars.relays import SLIDING, Relay
from femctrl.system.state import State
from femctrl.timestep.radau import Problem

_NEWTON_STEPS = 3


def chosen_mode(problem: Problem, state: State, relay: Relay, dt: float, has_crossed: bool = False) -> dict[str, float]:
    """The relay's mode and level from this state on. ``dt`` is far shorter than the solution's time scale.

    ``has_crossed`` says that the switching function has just left the side of the present mode.
    """
    low, high = (_switching_after(problem, state, relay, level, dt) for level in (0.0, 1.0))
    if low * high < 0:
        return {relay.mode: SLIDING, relay.level: low / (low - high)}
    mode = state.scalars()[relay.mode]
    now = state.value(relay.switching)
    if has_crossed:
        return on_side(relay, not mode)
    return on_side(relay, (low + high if mode == SLIDING or not now else now) > 0)


def on_side(relay: Relay, is_positive: bool) -> dict[str, float]:
    """The mode and level of a relay that does not slide."""
    return dict.fromkeys((relay.mode, relay.level), float(is_positive))


def _switching_after(problem: Problem, state: State, relay: Relay, level: float, dt: float) -> float:
    start = state.with_values(on_side(relay, bool(level))).y
    y = start.copy()
    times = np.array([state.t + dt])
    solver = problem.factorise(times[0], start, 0 * start, np.array([1 / dt + 0j]))
    for _ in range(_NEWTON_STEPS):
        y += solver.solve(problem.residual(times, y[None], (y - start)[None] / dt) + 0j)[0].real
    return float(state.system.scalars([relay.switching], times, y[None]).item())
