"""How fast each field spreads, travels and reacts on a line, and whether its characteristics suit the ends."""

from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from typing import cast

import numpy as np
from scipy import linalg

from femctrl.backends.line.elements.quadrature import EVERYWHERE, column
from femctrl.backends.line.elements.system import BandSystem, LineState
from femctrl.base.kernels import kernel, largest, row_max
from femctrl.base.types import TINY, Array, Entries
from femctrl.expressions.calculus import derivative
from femctrl.expressions.function import probing
from femctrl.expressions.tree import ONE, ZERO, Node, node, substitute, variable
from femctrl.model.domain import SIDES
from femctrl.model.line.equations import LineEquations
from femctrl.model.line.fields import LineTemplate
from femctrl.model.scope import ELEMENT_SIZE
from femctrl.system.adaptivity import Ending, Examined
from femctrl.system.system import FieldTransport, Transport
from femctrl.timestep.protocols import Crossing, Ended
from femctrl.timestep.timeloop import zero_between

_DRIFT = 0.03  # of a field's size; a smaller change of the field hardly changes how it moves
_ROUNDING = 1e-7  # of the largest speed; that of a double eigenvalue is the root of the entries'
_DEFECTIVE = 1e6  # the condition of the eigenvectors
_CLEARLY = 0.2  # of the largest speed; less may be the overshoot of a shock, and is left to the next step
_MARGIN = 3.0  # times the state's relative error at an end, by which a speed may have the wrong sign


@lru_cache
def _trees(field: LineTemplate) -> tuple[Node, ...]:
    if field.is_elliptic or field.inertia is not ZERO:
        field = replace(field, capacity=ONE if field.is_elliptic else field.inertia)
    drift = derivative(field.convection, variable(field.name)) + derivative(field.reaction, variable(f"{field.name}_x"))
    trees = field.diffusion / field.capacity, field.speed or drift / field.capacity, field.capacity, _secant_rate(field)
    return tuple(node("multiply", (tree, EVERYWHERE)) for tree in trees)  # not simplified, so that zero is wide too


def line_transport(state: LineState) -> Transport:
    system = state.system
    found = list[FieldTransport]()
    for field in system.equations.templates:
        if field.is_velocity:
            found.append(found[-1])
            continue
        with probing():  # the secant reaches below the state
            values = system.evaluate.stacked(_trees(field), 4, state.t, state.y, state.y * 0)[0]
        diffusivity, speed, capacity, secant = _on_elements(values, system.space.elements)
        size = largest(state.y[system.layout.slices[field.name]])
        highest = field.hyperdiffusion or abs(field.dispersion)
        order = 4 if field.hyperdiffusion else 3 if highest else 2
        spreading = highest / capacity.max() if highest else diffusivity.min()
        rate = size and secant.max() / size
        found.append(FieldTransport(diffusivity, speed, capacity, rate, order, spreading, field.spreads, field.is_wave))
    return found


@kernel
def _on_elements(values: Array, elements: int) -> tuple[Array, Array, Array, Array]:
    """Each element's least size in the first row, and its largest in the others."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0.0).reshape(4 * elements, -1)
    least = -row_max(-sizes[:elements])
    most = row_max(sizes[elements:]).reshape(3, -1)
    return np.maximum(least, TINY), most[0], most[1], most[2]


class RecentTransport:
    """``transport``, taken again only when the mesh is new or the field has changed, if it depends on nothing else."""

    def __init__(self, equations: LineEquations) -> None:
        known = {"x", "u", ELEMENT_SIZE.data}
        self._is_plain = all(tree.names <= known for field in equations.templates for tree in _trees(field))
        self._last: tuple[LineState, Transport] | None = None

    def __call__(self, state: LineState) -> Transport:
        if not self._last or not self._is_plain or not _is_near(self._last[0], state):
            self._last = state, state.transport()
        return self._last[1]


def _is_near(a: LineState, b: LineState) -> bool:
    u = a.system.layout.slices["u"]
    return a.system is b.system and largest(a.y[u] - b.y[u]) <= _DRIFT * largest(a.y[u])


def _secant_rate(field: LineTemplate) -> Node:
    """Return (R(u) − R(0.99 u)) / (0.01 c), which over max |u| is a rate that stays finite where R is not Lipschitz."""
    u = variable(field.name)
    if field.name not in field.reaction.free:
        return ZERO
    return (field.reaction - substitute(field.reaction, {u: 0.99 * u})) * 100 / field.capacity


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
