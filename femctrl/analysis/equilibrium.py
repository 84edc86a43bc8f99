"""A loop's steady state, on finer and finer meshes until two agree."""

from typing import NamedTuple

import numpy as np

from femctrl.analysis.spectra.closedloop import ClosedLoopAnalysis
from femctrl.base.types import TINY
from femctrl.linear import steady
from femctrl.linear.refinement import Finding, needs_of, settled
from femctrl.system.field import Field
from femctrl.system.system import State

_FAINT = 1e-2  # of what an output would read of a field of the same size, below which it is zero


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
    """Refine the mesh until the fields and outputs change by less than the tolerance, or the unknowns run out."""

    def examine(state: State, before: Equilibrium | None) -> Finding[Equilibrium]:
        if before is None:
            return Finding(Equilibrium(state), needs_of(state))
        change = relative_change(loop, state, loop.meshes.transfer(before.state, state.system))
        change = max(change, _change_of_outputs(loop, state, before.state))
        return Finding(Equilibrium(state, before.state, change), needs_of(state), change / tolerance)

    most_unknowns = loop.meshes.most_unknowns(loop.equations, is_quick=False)
    return settled(loop.meshes, first, loop.carried, examine, most_unknowns).value


def _change_of_outputs(loop: ClosedLoopAnalysis, state: State, coarse: State) -> float:
    """Return the largest relative one. An output that is zero counts against what it would read of a smooth change."""
    trees = list(loop.equations.outputs.values())
    if not trees:
        return 0.0
    values, before = (np.array([each.value(tree) for tree in trees]) for each in (state, coarse))
    scales = steady.error_scales(loop.problem(state.system), state, state.time_scale())
    changed = state.y + _FAINT * steady.directions(state, scales)
    read = state.system.scalars(trees, np.full(len(changed), state.t), changed)
    felt = np.fmax.reduce(abs(read - values))
    sizes = np.maximum(np.minimum(abs(values), felt / _FAINT), felt)
    return float(np.nan_to_num(abs(values - before) / (sizes + TINY)).max())


def relative_change(loop: ClosedLoopAnalysis, state: State, other: State) -> float:
    """Return the largest among the fields, in the mean square, and the states. A pressure is left out."""
    names = state.system.equations.names
    difference = state._replace(y=state.y - other.y)
    of_fields = [_root_mean_square(difference.field(name)) for name in names.fields]
    changes = np.array([*of_fields, *difference.sizes()[len(of_fields) :]]) * names.is_weighed
    scales = steady.error_scales(loop.problem(state.system), state, state.time_scale())
    return float((changes / (np.maximum(scales, changes) + TINY)).max())


def _root_mean_square(field: Field) -> float:
    samples = [each.samples() for each in field.components()]
    return float(sum(each.weights @ each.values**2 / each.weights.sum() for each in samples) ** 0.5)
