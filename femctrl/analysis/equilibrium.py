"""A loop's steady state, on finer and finer meshes until two agree."""

from typing import NamedTuple

import numpy as np

from femctrl.analysis.spectra.closedloop import ClosedLoopAnalysis
from femctrl.linear import steady
from femctrl.system.backend import Needs
from femctrl.system.field import Field
from femctrl.system.system import State

_MOST_LEVELS = 30


class Equilibrium(NamedTuple):
    """``coarse`` is the same on the mesh before, if there was one. ``change`` is the relative change from there."""

    state: State
    coarse: State | None = None
    change: float | None = None


def equilibrium_near(loop: ClosedLoopAnalysis, guess: State) -> State:
    """Return a steady state on the mesh of a guess, at a time after which the equations no longer change."""
    scales = steady.scales_of(guess)
    for t in guess.t * 1e3 ** np.arange(8):
        if not (key := loop.changing(guess._replace(t=t), scales, for_ever=True)):
            break
    else:
        raise ValueError(f"there is no steady state, since {key} changes with time")
    if (state := loop.steady(guess._replace(t=t), may_be_far=True)) is None:
        raise ValueError(
            "no steady state is found from the initial data, by Newton's method or in pseudo-time. "
            "There may be none, as when more flows in than out; or give a nearer guess, or a finer first mesh"
        )
    return state


def refined_equilibrium(loop: ClosedLoopAnalysis, first: State, tolerance: float) -> Equilibrium:
    """Refine where the errors are largest, and then everywhere to confirm the result, as far as the unknowns allow."""
    meshes = loop.meshes
    most_unknowns = meshes.most_unknowns(loop.equations, is_quick=False)
    found = Equilibrium(first)
    for level in range(_MOST_LEVELS):
        state = found.state
        confirms = found.change is not None and found.change <= tolerance
        no_modes = np.empty((0, len(state.y)))
        needs = Needs(state, no_modes, no_modes, np.zeros(len(state.system.space.sizes), bool))
        system = meshes.next_level(state.system, level, None if confirms else needs)
        if meshes.unknowns(system) > most_unknowns * (1 + 3 * (confirms or not level)):
            break
        moved = meshes.transfer(state, system)
        if (finer := loop.steady(moved)) is None:
            raise ValueError("the steady state is lost when the mesh is refined, so it may be the mesh's own")
        found = Equilibrium(finer, state, relative_change(loop, finer, moved))
        if found.change is not None and found.change <= tolerance and (confirms or meshes.gains_converge):
            break
    return found


def relative_change(loop: ClosedLoopAnalysis, state: State, other: State) -> float:
    """Return the largest among the fields, in the mean square, and the states. A pressure is left out."""
    names = state.system.equations.names
    difference = state._replace(y=state.y - other.y)
    of_fields = [_root_mean_square(difference.field(name)) for name in names.fields]
    changes = np.array([*of_fields, *difference.sizes()[len(of_fields) :]]) * names.is_weighed
    scales = steady.error_scales(loop.problem(state.system), state, state.time_scale())
    return float((changes / (np.maximum(scales, changes) + 1e-300)).max())


def _root_mean_square(field: Field) -> float:
    samples = [each.samples() for each in field.components()]
    return float(sum(each.weights @ each.values**2 / each.weights.sum() for each in samples) ** 0.5)
