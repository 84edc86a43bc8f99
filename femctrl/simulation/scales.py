"""The size of each field and state against which its errors are measured: its max |·|, or its variation if less."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from femctrl.base.kernels import kernel_on, largest
from femctrl.base.types import Array
from femctrl.model.equations import Names, WeakEquations
from femctrl.model.scalars import SLIDING
from femctrl.model.weak import FieldTraits
from femctrl.simulation.blowup import driven_sizes
from femctrl.system.adaptivity import Cautions
from femctrl.system.system import FieldTransport, Layout, State
from femctrl.timestep.radau import Problem

UNDERFLOW = 1e-145  # below this a field is set to zero, since its square is about to underflow
_EXTINCTION = 1e-2  # of its largest size so far, under a sink that ends a field in finite time
_WASHOUT = 1e-4  # of the size that it would have had without a washout
_NOTED_PECLET, _FLOORED_PECLET = 40, 200  # between them the tail is cheap to follow, but not to the tolerance
_ONSET = 1e-3  # a component that is below this share of its size after one step starts from nothing
_NOISE_REFRESH = 20  # attempts between two measurements of the components' rounding noise
_OF_ENVELOPE = 0.3  # the least size of a wave's field, as a share of its envelope
_TRANSITS = 2.0  # the log of the factor by which the envelope may fall in one transit
_WASHED_OUT = 1.0  # tolerances of its envelope, below which a wave is only its errors
_ROUNDING = 1e-13  # the relative noise in what drives a component, with a margin


class NewtonNorm(NamedTuple):
    """``floors`` and ``spans`` have each component's least scale, and its slice of y.

    ``owners`` has, for each entry of y, its component's index, or one more for what has no weight, as the slopes.
    Each entry in ``inputs`` counts relative to itself or to u, whichever is larger.
    The residual counts too in ``rows``, each over its factor, and weighted as the entry of y in ``like`` is.
    """

    floors: Array
    spans: Array
    owners: Array
    inputs: Array
    rows: Array
    like: Array
    factors: Array

    @property
    def is_compiled(self) -> bool:
        return True

    @kernel_on(1)
    def weights(self, y: Array) -> Array:
        inverses = np.zeros(len(self.floors) + 1)
        spans = self.spans
        for k in range(len(spans)):
            inverses[k] = 1 / max(self.floors[k], largest(y[spans[k, 0] : spans[k, 1] : spans[k, 2]]))
        weights = inverses[self.owners]
        for place in self.inputs:
            weights[place] = 1 / max(abs(y[place]), 1 / inverses[0])
        return weights

    @kernel_on(1)
    def size(self, change: Array, residual: Array, weights: Array) -> float:
        size = largest(change * weights)
        for k in range(len(self.rows)):
            size = max(size, largest(residual[:, self.rows[k]]) * weights[self.like[k]] / self.factors[k])
        return size


@lru_cache(maxsize=8)
def norm_tables(
    layout: Layout, names: Names, inputs: tuple[str, ...], watched: tuple[tuple[str, str, float], ...]
) -> tuple[Array, ...]:
    """All of a norm but its floors. Each of ``watched`` is a row's name, an unknown like it, and its factor."""
    components = names.components
    owners = np.full(layout.size, len(components))
    for k in np.flatnonzero(names.is_weighed):
        owners[layout.slices[components[k]]] = k
    spans = np.array([layout.slices[name].indices(layout.size) for name in components])
    places = np.array([layout.places[name] for name in inputs], int)
    rows = np.array([layout.places[row] for row, _, _ in watched], int)
    like = np.array([layout.slices[name].start for _, name, _ in watched], int)
    return spans, owners, places, rows, like, np.array([factor for _, _, factor in watched], float)


class ComponentScale:
    """A relative error cannot be controlled where a component starts from zero or goes to zero in finite time.

    So its size has a floor in five cases: it is driven out of nothing; C or R loses it to rounding; it is no more than
    the rounding noise of the others; a sink that is not Lipschitz extinguishes it; or strong convection washes it out
    of the domain, and leaves only the errors of earlier steps. An ``absolute`` tolerance is a floor too.
    """

    def __init__(
        self,
        tolerance: float,
        rounding: float = 0.0,
        extinguishes: bool = False,
        washes: bool = False,
        absolute: float = 0.0,
    ) -> None:
        self._tolerance = tolerance
        self._extinguishes = extinguishes
        self._washes = washes
        self._asked = max(absolute / tolerance, UNDERFLOW)  # a floor that the user has set needs no note
        self._least = max(rounding / tolerance, self._asked)
        self._largest = self._envelope = self._washed = 0.0
        self.onset = self.noise = self.pinned = 0.0
        #: When it first became too small to follow, and the size to which its errors are then relative.
        self.floored: tuple[float, float] | None = None

    @property
    def _ending(self) -> float:
        return max(self._washed, self._extinguishes * _EXTINCTION * self._largest)

    @property
    def lasting(self) -> float:
        return max(self._least, self._ending, self.noise)

    def pin(self, is_pinned: bool) -> None:
        """A sliding mode may hold a state at zero. Its errors are then relative to what it has been."""
        self.pinned = is_pinned * _EXTINCTION * self._largest

    def look_for_onset(self, before: float, after: float) -> None:
        """A component that starts from nothing in a step has its errors measured against where it is going."""
        if before < _ONSET * after and not self.onset:
            self.onset = 0.1 * after

    def forget_onset(self) -> None:
        self.onset = 0.0

    def drown_in(self, driven: float) -> None:
        """Take as its noise the rounding of other components, which would drive it to this size."""
        self.noise = _ROUNDING / self._tolerance * driven

    def is_noise(self, size: float) -> bool:
        return size < 100 * self._tolerance * self.lasting

    def is_zero(self, size: float) -> bool:
        return size < max(UNDERFLOW, self._tolerance * self._ending)

    def update(self, size: float, t: float, dt: float, length: float, moves: Callable[[], FieldTransport]) -> None:
        self._largest = max(self._largest, size)
        if size >= self.onset:
            self.onset = 0.0
        if size >= 0.1 * self._envelope:
            self._envelope = max(size, self._envelope)
        elif self._washes and size and not self._washed:
            self._follow_fall(moves(), length, dt, size, t)
        if size > self._washed / _WASHOUT:
            self._washed = 0.0
        if self.floored is None and self._asked < self.lasting > 10 * size > 0 and not self.onset:
            self.floored = t, self.lasting

    def _follow_fall(self, moves: FieldTransport, length: float, dt: float, size: float, t: float) -> None:
        """The envelope falls as fast as transport and reaction could make the field fall without a washout."""
        speed = float(moves.speed.max())
        peclet = speed * length / moves.diffusivity.min()
        if peclet < _NOTED_PECLET:
            self._envelope = size
            return
        self._envelope *= math.exp(-3 * dt * (speed / length + moves.rate))
        if size < _WASHOUT * self._envelope:
            self.floored = self.floored or (t, _WASHOUT * self._envelope)
            if peclet > _FLOORED_PECLET:
                self._washed = _WASHOUT * self._envelope


class WaveScale(ComponentScale):
    """A wave passes through zero, or leaves the domain, and its errors stay. So they are relative to an envelope.

    The envelope forgets the field's size within a few transits, unless the field has fallen to the level of its errors.
    """

    def __init__(self, tolerance: float, absolute: float) -> None:
        super().__init__(tolerance, absolute=absolute)

    def include(self, size: float) -> None:
        self._envelope = max(self._envelope, size)

    @property
    def lasting(self) -> float:
        return max(super().lasting, _OF_ENVELOPE * self._envelope)

    def is_zero(self, size: float) -> bool:
        return size < UNDERFLOW

    def update(self, size: float, t: float, dt: float, length: float, moves: Callable[[], FieldTransport]) -> None:
        if size >= self.onset:
            self.onset = 0.0
        if size < _WASHED_OUT * self._tolerance * self._envelope:
            return
        if size < self._envelope:
            self._envelope *= math.exp(-dt * moves().frequency(_TRANSITS / length))
        self._envelope = max(self._envelope, size)


class ErrorScales:
    """Lists here have an entry for each of ``equations.names.components``."""

    def __init__(self, equations: WeakEquations, tolerance: float, absolute: Mapping[str, float]) -> None:
        self._equations = equations
        self._tolerance = tolerance
        self._names = tuple(equations.names.components)
        self.components = [self._of_field(field, absolute.get(field.name, 0.0)) for field in equations.traits]
        self.components += [
            ComponentScale(tolerance, absolute=absolute.get(name, 0.0)) for name in equations.names.states
        ]
        self._since_noise = math.inf  # attempts
        self._coupling: Array | None = None
        self._ranges = [(math.inf, -math.inf)] * len(self._names)  # of each component's values in the run so far
        #: Rows of kinked ends, whose residual is watched: a wrong Jacobian makes small corrections to a large one.
        kinked = [(row, field.name, factor) for field in equations.traits for row, factor in field.kinked_rows]
        # An input that keeps a relay sliding has index 2, like a slope, and so no weight.
        self._inputs = equations.names.inputs if equations.scalars.is_closed and not equations.relays else ()
        self._watched = (*kinked, *((name, name, 1.0) for name in self._inputs))

    def _of_field(self, field: FieldTraits, absolute: float) -> ComponentScale:
        if field.is_wave:
            return WaveScale(self._tolerance, absolute)
        return ComponentScale(self._tolerance, field.rounding, field.extinguishes, field.washes_out, absolute)

    def sizes(self, layout: Layout, y: Array) -> list[float]:
        return [largest(y[layout.slices[name]]) for name in self._names]

    def _variations(self, layout: Layout, states: Sequence[Array]) -> list[list[float]]:
        """Return each component's size in each state, or its variation up to there if that is less."""
        found = []
        ranges = self._ranges
        floor = _ROUNDING * 10 / self._tolerance
        for y in states:
            own = self._extremes(layout, y)
            ranges = [(min(a, low), max(b, high)) for (a, b), (low, high) in zip(ranges, own, strict=True)]
            sizes = [max(-low, high) for low, high in own]
            found.append([min(size, max(b - a, floor * size)) for size, (a, b) in zip(sizes, ranges, strict=True)])
        return found

    def _extremes(self, layout: Layout, y: Array) -> list[tuple[float, float]]:
        parts = (y[layout.slices[name]] for name in self._names)
        return [(part.item(part.argmin()), part.item(part.argmax())) for part in parts]

    def scales(self, layout: Layout, before: Array, after: Array) -> list[float]:
        """Return those for a step's error. An attempt also shows where a component that starts from nothing goes."""
        start, end = self._variations(layout, (before, after))
        for each, a, b in zip(self.components, start, end, strict=True):
            each.look_for_onset(a, b)
        return [
            max(b, 0.1 * a, each.onset, each.lasting, each.pinned)
            for each, a, b in zip(self.components, start, end, strict=True)
        ]

    def weights(self, layout: Layout, scales: list[float]) -> Array:
        """One over the scale of each entry of y that is held to the tolerance."""
        inverses = [1 / scale for scale in scales] + [0.0]
        return np.array(inverses).take(norm_tables(layout, self._equations.names, self._inputs, self._watched)[1])

    def newton_norm(self, layout: Layout, start: list[float]) -> NewtonNorm:
        floors = [
            max(size, each.onset, each.lasting, each.pinned) for each, size in zip(self.components, start, strict=True)
        ]
        return NewtonNorm(np.array(floors), *norm_tables(layout, self._equations.names, self._inputs, self._watched))

    def floored(self) -> Cautions:
        """Under the key "floored": when the first component became too small to follow, its floor, and its name."""
        found = [(*each.floored, name) for each, name in zip(self.components, self._names, strict=True) if each.floored]
        return {"floored": min(found)} if found else {}

    def prepare(self, problem: Problem, start: State, sizes: list[float], dt: float, failures: int) -> None:
        """Before an attempt. Repeated failures may mean that a component is only the rounding noise of the others."""
        if relays := self._equations.relays:
            sliding = [relay for relay in relays if start.y[start.system.layout.places[relay.mode]] == SLIDING]
            for name, each in zip(self._names, self.components, strict=True):
                each.pin(
                    name in self._equations.names.states and any(name in relay.switching.names for relay in sliding)
                )
        self._since_noise += 1
        if (
            len(sizes) > 1
            and self._since_noise > _NOISE_REFRESH
            and (failures >= 2 or 0 < min(sizes) < 1e-9 * max(sizes))
        ):
            self._find_noise(problem, start, sizes, 100 * dt)
            self._since_noise = 0

    def _find_noise(self, problem: Problem, state: State, sizes: list[float], duration: float) -> None:
        """Measure how far a relative change of each component moves each other one within ``duration``."""
        layout = state.system.layout
        count = len(sizes)
        step = 1e-6
        states = np.tile(state.y, (count + 1, 1))
        for y, name, size in zip(states, self._names, sizes, strict=False):
            part = y[layout.slices[name]]
            part += step * size * np.linspace(1, 2, len(part))
        residuals = state.residuals(problem, states)
        solve = state.euler_solver(problem, duration)
        moved = [self.sizes(layout, solve(row - residuals[-1])) for row in residuals[:-1]]
        changes = step * np.array(sizes)[:, None]
        # A component that is zero was not changed, so what seems to follow from it is rounding.
        per_size = np.nan_to_num(moved, posinf=0) / np.where(changes > 0, changes, np.inf)
        self._coupling = per_size * (1 - np.eye(count))
        self._set_noise(sizes)

    def _set_noise(self, sizes: list[float]) -> None:
        if self._coupling is not None:
            for each, driven in zip(self.components, (sizes @ self._coupling).tolist(), strict=True):
                each.drown_in(driven)

    def update(self, before: Array, state: State, dt: float, sizes: list[float]) -> None:
        """Take note of a step from the vector ``before`` to a state."""
        own = zip(self._ranges, *(self._extremes(state.system.layout, y) for y in (before, state.y)), strict=True)
        self._ranges = [(min(low for low, _ in each), max(high for _, high in each)) for each in own]
        self._set_noise(sizes)
        length = state.system.space.length
        moves = cache(state.transport)
        for k, (each, size) in enumerate(zip(self.components, sizes, strict=True)):
            each.update(size, state.t, dt, length, lambda: moves()[k])  # noqa: B023

    def foresee(self, problem: Problem, state: State, goal: float) -> None:
        """Give a wave that starts from nothing, as a string's velocity may, the size that it will have in a transit."""
        sizes = self.sizes(state.system.layout, state.y)
        waves = {k: each for k, each in enumerate(self.components) if isinstance(each, WaveScale)}
        if starting := [k for k, each in waves.items() if sizes[k] <= _ONSET * each.lasting]:
            transit = min(state.time_scale() / np.pi, goal - state.t)
            coming = driven_sizes(problem, state, state.y, transit, state.t)
            for k in starting:
                waves[k].include(coming[k])

    def vanished(self, before: list[float], after: list[float]) -> dict[str, float]:
        """The components that have become too small to follow in a step, with their sizes."""
        rows = zip(self._names, self.components, before, after, strict=True)
        return {name: new for name, scale, old, new in rows if 0 < new <= old and scale.is_zero(new)}

    def forget_onsets(self) -> None:
        for each in self.components:
            each.forget_onset()
