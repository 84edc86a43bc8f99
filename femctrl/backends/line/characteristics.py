"""The speeds of a state's characteristics, and whether its first-order fields stay well posed."""

from functools import partial
from itertools import product
from typing import cast

import numpy as np
from scipy import linalg

from femctrl.backends.line.elements.quadrature import EVERYWHERE, column
from femctrl.backends.line.elements.system import BandSystem, LineState
from femctrl.base.types import Array, Entries
from femctrl.expressions.tree import ZERO, node
from femctrl.model.domain import SIDES
from femctrl.system.adaptivity import Ending, Examined
from femctrl.timestep.protocols import Crossing, Ended
from femctrl.timestep.timeloop import zero_between

_ROUNDING = 1e-7  # of the largest speed; that of a double eigenvalue is the root of the entries'
_DEFECTIVE = 1e6  # the condition of the eigenvectors
_CLEARLY = 0.2  # of the largest speed; less may be the overshoot of a shock, and is left to the next step
_MARGIN = 3.0  # times the state's relative error at an end, by which a speed may have the wrong sign


def _eigenvalues(entries: Array) -> Array:
    """Of matrices whose entries lie along the last axis. One that is not finite counts as zero."""
    size = round(entries.shape[-1] ** 0.5)
    entries = np.nan_to_num(entries, posinf=0, neginf=0)
    return entries if size == 1 else np.linalg.eigvals(entries.reshape(*entries.shape[:-1], size, size))


def _entries_inside(state: LineState) -> Array:
    """A's entries (columns) at the quadrature points."""
    entries = state.system.equations.characteristics.entries
    trees = tuple(node("multiply", (entry, EVERYWHERE)) + column(ZERO) for entry in entries)
    return np.concatenate(state.system.evaluate(trees, *state.rows)).T


def speeds_inside(state: LineState) -> Array:
    """A row for each quadrature point. They are complex where the system is not hyperbolic."""
    return _eigenvalues(_entries_inside(state))


def place_of_complex_speeds(state: LineState, speeds: Array) -> float | None:
    sizes = abs(speeds.imag).max(axis=1)
    return state.system.evaluate.x.item(sizes.argmax()) if sizes.max() > _ROUNDING * abs(speeds).max() else None


def inward_speeds(state: LineState, side: int, times: Array, states: Array, share_of_inner: float = 0.0) -> Array:
    """The speeds into the domain at an end, from the greatest down, with a row for each of these states."""
    entries = state.system.equations.characteristics.at_end(side, share_of_inner)
    return -np.sort(-_eigenvalues(state.system.scalars(entries, times, states)).real, axis=1)


def require_hyperbolic(state: LineState) -> None:
    """The first-order fields must be hyperbolic, and have an equation for each characteristic that enters."""
    equations = state.system.equations
    if not (carried := equations.characteristics.carried):
        return
    names = " and ".join(field.name for field in carried)
    entries = _entries_inside(state)
    speeds = _eigenvalues(entries)
    if (place := place_of_complex_speeds(state, speeds)) is not None:
        raise ValueError(
            f"the first-order system of {names} is not hyperbolic: at x = {place:.4g} its speeds are complex, so it "
            "is ill posed. Check the signs of its convection"
        )
    matrices = np.nan_to_num(entries, posinf=0, neginf=0).reshape(len(speeds), len(carried), -1)
    if all(map(_is_defective, matrices[:: 1 + len(matrices) // 16])):
        raise ValueError(
            f"the first-order system of {names} is not hyperbolic: it has fewer characteristics than fields"
        )
    slack = _ROUNDING * abs(speeds).max()
    for side, end in enumerate(SIDES):
        inward = inward_speeds(state, side, *state.rows)[0]
        entering = int((inward > slack).sum())
        given = len(equations.characteristics.given(side))
        if not entering <= given <= (inward >= -slack).sum():
            listed = ", ".join(f"{speed * (1 - 2 * side) + 0.0:.4g}" for speed in inward)
            raise ValueError(
                f"{carried[0].key}.{end}: {entering} characteristic{' enters' if entering == 1 else 's enter'} at the "
                f"{end} end, so the first-order fields take {entering} equation{'s' * (entering != 1)} there, and not "
                f"{given}. The speeds of {names} there are {listed}"
            )


def _is_defective(matrix: Array) -> bool:
    """Balancing takes the fields' units out."""
    vectors = np.linalg.eig(linalg.matrix_balance(matrix, permute=False)[0])[1]
    singular = np.linalg.svd(vectors, compute_uv=False)
    return bool(singular[0] > _DEFECTIVE * singular[-1])


def _wrong_speed(state: LineState, side: int, enters: bool, times: Array, states: Array) -> Array:
    """Positive where one more characteristic enters than there are equations, or else where one fewer does.

    A shock at the end moves with the speed halfway between the outer and the inner values.
    """
    speeds = np.array([inward_speeds(state, side, times, states, share) for share in (0.0, 0.5)])
    given = len(state.system.equations.characteristics.given(side))
    wrong = speeds[..., given:] if enters else -speeds[..., :given]
    return wrong.max(axis=(0, 2), initial=-np.inf)


def turned_by_jump(state: LineState, t: float) -> Ended | None:
    """If a jump has given an end outer values whose characteristics clearly run the other way."""
    if state.system.equations.characteristics.is_constant:
        return None
    slack = _CLEARLY * abs(speeds_inside(state)).max()
    for (side, end), enters in product(enumerate(SIDES), (False, True)):
        if _wrong_speed(state, side, enters, *state.rows)[0] > slack:
            return Ended("characteristics", t, end=end, enters=enters)
    return None


class IllPosed(Ending[BandSystem]):
    """A characteristic turns round at an end, or the speeds turn complex."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance

    def locate(self, attempt: Examined[BandSystem]) -> Crossing | None:
        speeds = speeds_inside(attempt.end)
        errors = attempt.errors
        if (place := place_of_complex_speeds(attempt.end, speeds)) is not None:
            return Crossing(zero_between(partial(self._complex, attempt), 0.0, 1.0), self, {"place": place})
        for side, end in enumerate(SIDES):
            slack = _MARGIN * max(errors[-side], self._tolerance) * abs(speeds).max()
            for enters in (False, True):
                turned = partial(self._turned, attempt, side, enters, slack)
                stages = attempt.step.tableau.points[1:]
                if (is_turned := turned(stages) > 0).any():
                    fraction = zero_between(turned, 0.0, stages[is_turned.argmax()])
                    return Crossing(fraction, self, {"end": end, "enters": enters})
        return None

    @staticmethod
    def _complex(attempt: Examined[BandSystem], fractions: Array) -> Array:
        pairs = zip(attempt.step.times_at(fractions), attempt.step.states_at(fractions), strict=True)
        states = (attempt.end._replace(t=t, y=y) for t, y in pairs)
        return np.array([place_of_complex_speeds(state, speeds_inside(state)) is not None for state in states])

    @staticmethod
    def _turned(attempt: Examined[BandSystem], side: int, enters: bool, slack: float, fractions: Array) -> Array:
        step = attempt.step
        return _wrong_speed(attempt.end, side, enters, step.times_at(fractions), step.states_at(fractions)) - slack

    def ending(self, which: object, state: LineState) -> Ended:
        facts = cast(Entries, which)
        return Ended("not_hyperbolic" if "place" in facts else "characteristics", state.t, **facts)
