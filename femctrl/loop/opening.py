"""What every discretisation does with a continuous law at the first state."""

import numpy as np

from femctrl.adapt.coefficients import CoefficientFeatures
from femctrl.control.protocol import Controller, Law
from femctrl.fem.measure import measurement
from femctrl.fem.state import State
from femctrl.loop.endings import Ended
from femctrl.start.solvability import in_time
from femctrl.timestep.radau import Problem


def followed_law(function: Controller, first: State, features: CoefficientFeatures) -> Controller:
    """A Python law with its branch fixed at the first state. How it depends on time is added to ``features``."""
    measured = measurement(first)
    law = function.continuous_from(measured) if isinstance(function, Law) else function
    for name, tree in in_time(law, measured).items():
        features.add(name, tree)
    return law


def require_finite_inputs(problem: Problem, state: State, t: float) -> None:
    """End the run at t if the law gives no finite number at this state."""
    gaps = problem.residual(np.array([state.t]), state.y[None], 0 * state.y[None])[0]
    for name, gap in zip(state.system.equations.inputs, gaps[state.system.inputs], strict=True):
        if not np.isfinite(gap):
            raise Ended("bad_input", t, v=gap, name=name)
