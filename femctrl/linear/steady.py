"""Steady states, and whether the equations have a derivative there that does not change with time."""

from collections.abc import Callable
from functools import partial

import numpy as np

from femctrl.base.types import TINY, Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.function import probing
from femctrl.expressions.tree import Node, leaves, total, walk
from femctrl.model.parts import Key
from femctrl.system.consistency import LAST_DIGITS, euler_steps, last_digits
from femctrl.system.field import variation
from femctrl.system.system import State, System
from femctrl.timestep.radau import Problem

#: From times and states, with a row for each, to a row of values for each.
Response = Callable[[Array, Array], Array]

_ITERATIONS = 60
_CONVERGED = 1e-9  # the relative size of Newton's last correction
_LONGER = 1e-3  # the ratio of a time scale to a pseudo-step that is long beside it
_KEEPS_FACTORS = 1e-2  # a contraction at which the last Jacobian serves again
_MARGIN = 10.0  # on an estimate of rounding
_NOISY = 1e-3  # the relative rounding above which a solution is only that of a singular matrix
_AT_REST = 1e-2  # of what its neighbours could drive, below which a field is at rest
_NEWTON_TRIALS, _PSEUDO_STEPS = 8, 8  # the second between two of the first
_FIRST_PSEUDO_STEP = 1e-3  # of the time in which a field spreads
_STEPS = (1e-5, 1e-8, 1e-12)  # relative changes of a state, at which a coefficient is tested for being linear
_SMOOTH = ("constant", "variable", "add", "subtract", "multiply", "square", "integral", "sample", "exp", "sin", "cos")


def newton_step(problem: Problem, state: State, shift: float) -> Callable[[Array], Array]:
    """From any y to Newton's correction there, with this state's Jacobian.

    It is a backward Euler step of length 1/``shift``, so it keeps what the equations conserve.
    """
    solve = state.euler_solver(problem, 1 / shift)
    return lambda y: solve(state._replace(y=y).residual(problem))


def steady_state(problem: Problem, guess: State, duration: float) -> State | None:
    """Return one by damped Newton, or None. ``duration`` is a time in which the state changes noticeably.

    Each correction is a long step of backward Euler. It is made longer wherever a slower mode holds it back.
    """
    state = guess
    peaks = marks = guess.sizes()
    shift = _LONGER / duration
    with np.errstate(all="ignore"):
        correction = None
        for _ in range(_ITERATIONS):
            correction = correction or newton_step(problem, state, shift)
            change = correction(state.y)
            sizes = np.maximum(state.sizes(state.y + change), state.sizes())
            peaks = np.maximum(peaks, sizes)
            noise = _rounding_of(correction, state, change) + LAST_DIGITS**2 * peaks
            allowed = _CONVERGED * sizes + noise + TINY
            excess = (state.sizes(change) / allowed).max()
            if not excess > 1:
                creeps = state.sizes(correction(state.y + change) - change) < state.sizes(change) / _MARGIN
                if (creeps & (state.sizes(change) > noise + LAST_DIGITS * peaks)).any():  # a very slow mode
                    shift, correction = shift * _LONGER, None
                    continue
                is_sound = excess <= 1 and (noise <= _NOISY * peaks).any()
                return _without_noise(state._replace(y=state.y + change), noise) if is_sound else None
            scales = allowed / _CONVERGED + _LONGER * peaks * (sizes < _LONGER * peaks)
            before = (state.sizes(change) / scales).max()
            for share in 0.5 ** np.arange(14):
                after = (state.sizes(correction(state.y + share * change)) / scales).max()
                if after < before * (1 + _CONVERGED):
                    break
            else:
                return state if excess * _CONVERGED < _LONGER**2 else None  # as near as a kink allows
            if after > _KEEPS_FACTORS * before:
                correction = None
            if share == 1 and after > before / 2:
                shift *= _LONGER
            moved = state._replace(y=state.y + share * change)
            state = _without_noise(moved, _LONGER**2 * marks)  # if zero is no solution, the next step shows it
            marks = np.maximum(marks, state.sizes()) * (state.sizes() > 0)
    return None


def _rounding_of(correction: Callable[[Array], Array], state: State, change: Array) -> Array:
    """Return a bound on the rounding of Newton's ``change`` in each component, from a state with other last digits."""
    nudge = last_digits(state.y)
    return _MARGIN * state.sizes(correction(state.y + nudge) + nudge - change)


def _without_noise(state: State, noise: Array) -> State:
    """Return the state with zero for each component that is no larger than this."""
    is_noise = state.sizes() <= noise
    y = state.y * (not is_noise.all())
    for name in np.compress(is_noise, state.system.equations.names.components):
        y[state.system.layout.slices[name]] = 0
    return state._replace(y=y)


def error_scales(problem: Problem, state: State, duration: float) -> Array:
    """Return the size against which each component's error counts in a steady state.

    That is a field's variation where this is less than its size. One that rests at zero, as a velocity may, counts
    against what the terms of its neighbours would drive if they did not cancel.
    """
    names = state.system.equations.names
    parts = [state.system.layout.slices[name] for name in names.components]
    sizes = state.sizes()
    scales = sizes.copy()
    pattern = np.ones(len(state.y))
    for k, name in enumerate(names.fields):
        scales[k] = variation(state.y[parts[k]])
        pattern[parts[k]] = np.cos(7 * state.abscissae(name))
    if len(parts) == 1:
        return scales
    solve = state.euler_solver(problem, duration)
    for k, part in enumerate(parts):
        others = state.y * (1 + _LONGER**2)
        others[part] = state.y[part]
        terms = np.zeros(len(state.y))
        terms[part] = (state._replace(y=others).residual(problem) - state.residual(problem))[part] / _LONGER**2
        driven = state.sizes(solve(pattern * terms))[k]
        scales[k] = np.fmax(scales[k], _AT_REST * driven)
    return scales


def steady_state_in_pseudo_time(problem: Problem, guess: State, duration: float) -> State | None:
    """By Newton's method, and where that fails, from the states that ever longer steps of backward Euler lead to.

    That is the pseudo-transient continuation of Kelley and Keyes. Long steps lead to unstable steady states too.
    """
    state = guess
    dt = _FIRST_PSEUDO_STEP * min(duration, guess.time_scale())
    for _ in range(_NEWTON_TRIALS):
        if found := steady_state(problem, state, duration):
            return found
        for _ in range(_PSEUDO_STEPS):
            with np.errstate(all="ignore"):
                step = euler_steps(problem, state, dt, 1, 1e-3)
            state = step[1]._replace(t=guess.t) if step else state
            dt = min(2 * dt, duration / _FIRST_PSEUDO_STEP) if step else dt / 4  # or a steady drift would seem to end
    return None


def directions(state: State, scales: Array) -> Array:
    """Two smooth changes of everything, and their sum."""
    system = state.system
    rows = []
    names = system.equations.names
    for wave in (1.3, -3.7):
        row = np.cos(wave * np.arange(len(state.y))) * scales[0]
        for k, name in enumerate(names.components):
            heights = state.abscissae(name) if name in names.fields else 0.0
            row[system.layout.slices[name]] = scales[k] * np.cos(wave * heights + k + 0.2)
        rows.append(row)
    return np.array([*rows, rows[0] + rows[1]])


def _evaluated(system: System, tree: Node, times: Array, states: Array) -> Array:
    return system.evaluate((tree,), times, states)[0] + 0 * times[:, None]


def _responses(state: State, law: Response | None) -> dict[Key, tuple[Node | None, Response]]:
    """Each coefficient as it acts, by its key. A Python law has no tree."""
    trees = state.system.equations.written.as_they_act
    found: dict[Key, tuple[Node | None, Response]] = {
        key: (tree, partial(_evaluated, state.system, tree)) for key, tree in trees.items() if tree.names
    }
    return found | ({Key("the law"): (None, law)} if law else {})


def without_derivative(state: State, scales: Array, law: Response | None = None) -> str | None:
    """Return the key of what has no derivative at this state. ``scales`` are typical sizes of the components."""
    for key, (tree, response) in _responses(state, law).items():
        is_smooth = key.name.endswith("capacity") or (tree and all(_is_smooth(each) for each in walk([tree])))
        if not (is_smooth or _is_linear_near(state, scales, response)):
            return key.name
    return None


def _is_linear_along(state: State, response: Response, changes: Array, may_be_flat: bool) -> bool:
    """Return whether a response is linear along small multiples of these changes."""
    with probing():
        wide, narrow, least = (_nonlinearity(state, response, step * changes) for step in _STEPS)
    rounding = least[0]  # a kink's share of this is 1e-4 of its share of the narrow one
    allowed = max(1e-4 * wide[0], 1e-5 * narrow[1], 10 * rounding * (least[1] < 1e-2 * narrow[1]))
    return narrow[0] <= allowed and (may_be_flat or least[1] > 0)


def _is_smooth(tree: Node) -> bool:
    exponent = tree.args[1].value if tree.op == "power" else None
    return tree.op in _SMOOTH or (exponent is not None and exponent >= 0 and exponent % 1 == 0)


def _nonlinearity(state: State, response: Response, steps: Array) -> tuple[float, float]:
    """How far the changes along these steps are from linear, beyond rounding, and how large they are."""
    values = response(np.full(6, state.t), state.y + np.vstack([0 * steps[0], steps, -steps[:2]]))
    a, b, both, minus_a, minus_b = changes = values[1:] - values[0]
    return abs(np.array([a + b - both, a + minus_a, b + minus_b])).max() - 1e-14 * abs(values).max(), abs(changes).max()


def changing_with_time(
    state: State, scales: Array, times: Array, law: Response | None = None, *, only_slopes: bool = False
) -> str | None:
    """The key of what differs between these times, near this state. With ``only_slopes``, a forcing does not count.

    A function that is not defined at all of them is judged by the last quarter of the time before them.
    """
    axes = state.system.equations.scope.axes
    near = np.tile(state.y + 0.01 * directions(state, scales)[0], (len(times) + 17, 1))
    for key, (tree, response) in _responses(state, law).items():
        if only_slopes and tree is not None:
            tree = total(derivative(tree, leaf) * leaf for leaf in leaves([tree]) if leaf.data not in (*axes, "t"))
            response = partial(_evaluated, state.system, tree)
        if tree is None or "t" in tree.names:
            with probing():
                values = response(np.append(np.linspace(0, times[0], 17), times), near)
                late = values[17:]
                if np.isnan(late).any():
                    recent = response(np.linspace(0.75, 1, len(near)) * times[0], near)
                    late = np.concatenate([recent, late[~np.isnan(late).reshape(len(late), -1).any(axis=1)]])
                if not np.ptp(late, axis=0).max() <= 1e-6 * np.fmax.reduce(abs(values), axis=None):
                    return key.name
    return None


def scales_of(state: State) -> Array:
    """Return each component's size, or 1 where it is zero."""
    sizes = state.sizes()
    return np.where(sizes > 0, sizes, 1.0)


def has_derivative(state: State, scalar: Node) -> bool:
    """Return whether a scalar expression has one at this state."""

    def response(times: Array, states: Array) -> Array:
        return state.system.scalars([scalar], times, states)

    is_smooth = all(_is_smooth(each) for each in walk([scalar]))
    return is_smooth or _is_linear_near(state, scales_of(state), response)


def _is_linear_near(state: State, scales: Array, response: Response) -> bool:
    changes = directions(state, scales)
    shrunk = (
        [changes] if state.y.any() else [changes, changes * _STEPS[1], changes * _STEPS[1] ** 2]
    )  # zero has no scale
    return any(_is_linear_along(state, response, each, each is changes) for each in shrunk)
