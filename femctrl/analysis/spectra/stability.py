"""The steady state about which a loop is linearised, and its spectrum."""

from collections.abc import Callable

import numpy as np

from femctrl.analysis.equilibrium import equilibrium_near, relative_change
from femctrl.analysis.spectra.closedloop import ClosedLoopAnalysis
from femctrl.analysis.spectra.spectrum import Aim, Spectrum, on_one_mesh
from femctrl.analysis.spectra.waves import any_spectrum
from femctrl.base.types import TINY, Array
from femctrl.expressions.function import probing
from femctrl.linear import steady
from femctrl.linear.model import NoSpectrum
from femctrl.simulation.record import Record
from femctrl.system.system import State

_SAME_STATE = 0.05  # the relative change up to which two meshes have the same steady state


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
    states = [loop.state_of(frame, record.row(frame.t)) for frame in record.frames if frame.t >= t / 2]
    last = states[-1]
    first = loop.state_of(record.frames[0], record.row(0))
    mean = last._replace(y=np.mean([state.interpolated(last.system).y for state in states], axis=0))
    if not record.ended:
        _require_unforced(loop, last, np.maximum(last.sizes(), TINY))
    found = [state for guess in (last, mean) if (state := loop.steady(guess))]
    if found:
        return min(found, key=lambda state: state.sizes(state.y - mean.y).max())
    if state := loop.steady(first._replace(t=t)):
        return state
    raise NoSpectrum("zero is no steady state, and Newton's method finds none from the run; try a later solve.t_end")
