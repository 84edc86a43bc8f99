"""A loop's steady state: on finer meshes until two agree, and as the state about which its spectrum is found."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from femctrl.analysis.closedloop import ClosedLoopAnalysis
from femctrl.analysis.spectrum import Aim, Spectrum, on_one_mesh
from femctrl.analysis.waves import any_spectrum
from femctrl.base.types import TINY, Array
from femctrl.expressions.function import probing
from femctrl.linear import steady
from femctrl.linear.model import NoSpectrum
from femctrl.linear.refinement import Finding, needs_of, settled
from femctrl.simulation.record import Record
from femctrl.system.field import Field
from femctrl.system.system import State

_FAINT = 1e-2  # of what an output would read of a field of the same size, below which it is zero
_SAME_STATE = 0.05  # the relative change up to which two meshes have the same steady state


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


def spectrum_of(loop: ClosedLoopAnalysis, t_end: float, aim: Aim, run: Callable[[], Record]) -> Spectrum:
    """About zero if that is a steady state, and otherwise about the one that Newton's method finds from ``run``."""
    _require_smooth(loop)
    with probing():
        state = loop.zero(t_end)
        is_steady = loop.is_steady(state)
    record = None if is_steady else run()
    with probing():
        if record:
            state = _steady_state(loop, record)
        require_linearisable(loop, state._replace(t=t_end))
        return any_spectrum(loop, state._replace(t=t_end), aim)


def linearisable_near(loop: ClosedLoopAnalysis, guess: State) -> State:
    """Return the steady state that Newton's method finds from a guess, if the loop has a derivative there."""
    _require_smooth(loop)
    state = guess if not guess.y.any() and loop.is_steady(guess) else equilibrium_near(loop, guess)
    require_linearisable(loop, state)
    return state


def spectrum_about(loop: ClosedLoopAnalysis, guess: State, aim: Aim, adapts: bool) -> Spectrum:
    """About the steady state that this one stands for. Unless the mesh ``adapts``, it is that of this state's mesh."""
    _require_smooth(loop)
    with probing():
        state = loop.steady(guess)
        if state is None or relative_change(loop, state, guess) > _SAME_STATE:
            raise NoSpectrum(
                "about is no steady state of this loop: the plant or its parameters differ, "
                "or the law does not give the inputs that hold it there"
            )
        require_linearisable(loop, state)
        if adapts or loop.equations.has_waves:
            return any_spectrum(loop, state, aim)
        return on_one_mesh(state, loop.roots(state, aim.tolerance))


def _require_smooth(loop: ClosedLoopAnalysis) -> None:
    if loop.switch:
        raise NoSpectrum(f"the loop has no derivative at its steady state: {loop.switch}")


def _require_unforced(loop: ClosedLoopAnalysis, state: State, scales: Array) -> None:
    if key := loop.changing(state, scales):
        raise NoSpectrum(f"the loop has no steady state to linearise about: {key} still changes with time after t_end")


def require_linearisable(loop: ClosedLoopAnalysis, state: State) -> None:
    scales = steady.scales_of(state)
    _require_unforced(loop, state, scales)
    loop.require_derivative(state, scales)


def _steady_state(loop: ClosedLoopAnalysis, record: Record) -> State:
    """From the mean of the run's last half, which lies inside a limit cycle, or from its last or its first state."""
    t = record.frames[-1].t
    states = [loop.state_of(frame, record) for frame in record.frames if frame.t >= t / 2]
    last = states[-1]
    first = loop.state_of(record.frames[0], record)
    mean = last._replace(y=np.mean([state.interpolated(last.system).y for state in states], axis=0))
    if not record.ended:
        _require_unforced(loop, last, np.maximum(last.sizes(), TINY))
    found = [state for guess in (last, mean) if (state := loop.steady(guess))]
    if found:
        return min(found, key=lambda state: state.sizes(state.y - mean.y).max())
    if state := loop.steady(first._replace(t=t)):
        return state
    raise NoSpectrum("zero is no steady state, and Newton's method finds none from the run; try a later solve.t_end")
