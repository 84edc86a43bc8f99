"""What a continuous law does to the first state."""

import numpy as np

from femctrl.control.protocol import Controller, Law
from femctrl.expressions.tree import Node
from femctrl.model.answers.keys import Key
from femctrl.simulation.stepping.solvability import in_time, reads_phi
from femctrl.simulation.stepping.starter import Starter
from femctrl.system.backend import Opening
from femctrl.system.constraints import FirstJump
from femctrl.system.measurement import measurement
from femctrl.system.state import State
from femctrl.system.states.algebraic import with_algebraic_fields
from femctrl.timestep.endings import Ended
from femctrl.timestep.radau import Problem

_JUMP = 1e-3  # of the field's size; a smaller one is taken for rounding in the data


def followed_law(function: Controller, first: State) -> tuple[Controller, dict[Key, Node]]:
    """Return a Python law with its branch fixed at the first state, and each input as a function of t if it is one."""
    measured = measurement(first)
    law = function.continuous_from(measured) if isinstance(function, Law) else function
    return law, in_time(law, measured)


def close_loop(starter: Starter, opening: Opening, tolerance: float, duration: float) -> State:
    """Solve a continuous loop's equation at the start, and return the first state as it is then to be shown.

    Raises ``Ended`` if the equation has no root.
    """
    t = starter.state.t
    first = opening.first
    placed = starter.placed(opening.loop_system)
    constraints = placed.system.constraints
    _require_finite_inputs(starter.problem(placed.system), placed, t)
    met = starter.make_consistent(placed)
    jump = FirstJump() if met is None else constraints.first_jump(placed, met)
    if starter.function is not None and starter.branch:
        is_rough = jump.elsewhere > _JUMP or (opening.adaptivity.cautions.get("discontinuous") and not t)
        if is_rough and reads_phi(starter.function, measurement(first)):
            raise Ended("rough_start", t)
    if met is None:
        raise constraints.no_start(placed._replace(t=t), starter.solves_for_flux)
    if jump.at_actuator > tolerance:
        starter.disturb()
    elif starter.branch and jump.fluxes:
        first = first.with_values(jump.fluxes)
        starter.correct(jump.fluxes)
    return with_algebraic_fields(first.with_inputs(met.inputs), duration)


def _require_finite_inputs(problem: Problem, state: State, t: float) -> None:
    """End the run at t if the law gives no finite number at this state."""
    gaps = state.residual(problem)[state.system.inputs]
    for name, gap in zip(state.system.equations.names.inputs, gaps, strict=True):
        if not np.isfinite(gap):
            raise Ended("bad_input", t, v=gap, name=name)
