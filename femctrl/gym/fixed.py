"""A fixed mesh for many episodes at once, and the trials that choose it."""

import heapq
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from femctrl.backends.line.batch import FixedModel, Splitting, projected
from femctrl.backends.line.elements.system import on_line
from femctrl.backends.line.meshes import design_system
from femctrl.base import checks
from femctrl.base.types import TINY, Array
from femctrl.gym.single import Task, readings
from femctrl.system.system import State

#: Elements and their degree, and then the steps in a period and the halvings of the first
_MESHES = *((1, degree) for degree in (12, 16, 20, 24, 28, 32, 40, 48)), (8, 8), (4, 24), (16, 10), (8, 28)
_SCHEDULES = (1, 0), (1, 1), (1, 2), (1, 3), (2, 3), *((2**k, 4) for k in range(2, 9))
_MOST_UNKNOWNS = 600
_NUDGE = 0.01  # the relative change of the data that shows how much an episode amplifies errors
_MOST_AMPLIFICATION = 10.0  # beyond it, as near a blow-up or in chaos, no solver's errors stay within the tolerance


class FixedMesh:
    """The plant is split about its initial state. ``names`` are those of the readings: V, Φ, the slope, the outputs."""

    def __init__(self, task: Task, elements: int, degree: int) -> None:
        equations = on_line(task.plant.equations.under())
        self.system = system = design_system(equations, elements, degree)
        self._start = projected(system, task.start, task.start.states)
        self.splitting = Splitting(State(system, 0.0, self._start))
        self._trees = (
            equations.energy.V,
            equations.energy.required_balance().phi,
            equations.actuator.slope,
            *equations.outputs.values(),
        )
        self.names = ["V", "phi", "slope", *equations.outputs]
        unit = np.eye(len(self._start))
        columns = [np.array([system.field(y, name)(task.grid) for y in unit]) for name in task.fields]
        self.to_observation = np.hstack([*columns, unit[:, [system.layout.places[s] for s in task.plant.states]]])

    def starts(self, factors: Array) -> Array:
        """Return a row of y for each factor on u₀."""
        system = self.system
        layout = self.system.layout
        unknowns = np.tile(self._start, (len(factors), 1))
        unknowns[:, layout.slices["u"]] *= factors[:, None]
        unknowns[:, [layout.places["u_x@0"], layout.places["u_x@1"]]] *= factors[:, None]
        for name, (_, tree) in system.equations.initial_states.items():
            unknowns[:, layout.slices[name]] = system.scalars([tree], 0 * factors, unknowns)
        return unknowns

    def readings(self, times: Array, states: Array, unknowns: Array) -> Array:
        """Return a row for each state, which is given both as q and as y."""
        rates = self.splitting.rates(times, states) if self.system.equations.energy.phi_needs_rates else None
        return self.system.scalars(self._trees, times, unknowns, rates)


class Trial(NamedTuple):
    """What was chosen, and how it compared with the adaptive solver.

    ``errors`` has the largest error of each field, state and reading, relative to its largest size so far in the
    episode. ``error`` is the largest of those of the fields, the states and V. ``sizes`` and ``duration`` say how
    large each field and state became, and how long the longest episode was.
    """

    elements: int
    degree: int
    steps: int
    error: float
    errors: dict[str, float]
    sizes: dict[str, float]
    duration: float


class _Episode(NamedTuple):
    """``seen`` has a row for each period: the observation at its end, and then the readings."""

    factor: float
    inputs: Array
    seen: Array


def _recorded(task: Task, factor: float, inputs: Array, tolerance: float) -> Array:
    """Return what the adaptive solver sees after each period that it completes."""
    stepper = task.stepper(factor, tolerance=tolerance)
    rows = []
    for count, held in enumerate(inputs, 1):
        measured = stepper.advance(held, count * task.period - stepper.t, keep=False)
        if stepper.outcome is not None:
            break
        rows.append([*task.observation(measured), *readings(measured).values(), *measured.outputs.values()])
    return np.array(rows)


def _episodes(task: Task, tolerance: float, periods: int) -> Iterator[_Episode]:
    """Random inputs make the sharpest layers, and constant ones the largest states."""
    random = np.random.default_rng(0).uniform(-1, 1, (2, periods, len(task.limits)))
    largest = 1 + task.spread
    least = 1 - task.spread
    full = np.ones_like(random[0])
    observed = slice(len(task.observation(task.start)))
    plans = (largest, random[0]), (least, np.sign(random[1])), (largest, full), (largest, -full), (least, 0 * full)
    for factor, actions in plans:
        inputs = task.inputs(actions)
        seen = _recorded(task, factor, inputs, max(tolerance / 3, checks.TOLERANCES[0]))
        nudged = _recorded(task, (1 + _NUDGE) * factor, (1 + _NUDGE) * inputs[: len(seen)], _NUDGE)
        if len(nudged):
            both = seen[: len(nudged), observed]
            change = abs(nudged[:, observed] - both).max(axis=1)
            is_tame = change <= _MOST_AMPLIFICATION * _NUDGE * np.maximum.accumulate(abs(both).max(axis=1))
            if count := int(is_tame.cumprod().sum()):
                yield _Episode(factor, inputs[:count], seen[:count])


class _Comparison:
    """The episodes side by side. Those that have ended are padded with NaN."""

    def __init__(self, task: Task, episodes: list[_Episode]) -> None:
        self._task = task
        self._factors = np.array([each.factor for each in episodes])
        self.periods = max(len(each.seen) for each in episodes)
        self._inputs = np.stack([self._padded(each.inputs) for each in episodes], axis=1)
        self._seen = np.stack([self._padded(each.seen) for each in episodes], axis=1)
        firsts = [part.start for part in task.parts.values()]
        self._firsts = [*firsts, *range(len(task.observation(task.start)), self._seen.shape[2])]
        self._sizes = np.maximum.accumulate(np.maximum.reduceat(abs(self._seen), self._firsts, axis=2))
        self.judged = len(firsts) + 1  # the fields, the states and V

    def _padded(self, rows: Array) -> Array:
        return np.pad(rows, ((0, self.periods - len(rows)), (0, 0)), constant_values=np.nan)

    @property
    def largest_sizes(self) -> dict[str, float]:
        return dict(zip(self._task.parts, np.nanmax(self._sizes, axis=(0, 1)).tolist(), strict=False))

    def errors(self, mesh: FixedMesh, model: FixedModel, tolerance: float) -> tuple[int, Array]:
        """Return the periods that were compared before one missed the tolerance, and the largest errors."""
        states = mesh.splitting.coordinates(mesh.starts(self._factors))
        worst = np.zeros(len(self._firsts))
        # A field that starts from zero has no relative error at first, so sizes count from a part of the largest.
        least = np.nanmax(self._sizes, axis=(0, 1)) * 1e-3 + TINY
        for count, (inputs, expected, sizes) in enumerate(zip(self._inputs, self._seen, self._sizes, strict=True)):
            times = np.full(len(states), count * self._task.period)
            states = model.advance(times, states, inputs)
            times = times + self._task.period
            unknowns = mesh.splitting.unknowns(times, states)
            found = np.hstack([unknowns @ mesh.to_observation, mesh.readings(times, states, unknowns)])
            errors = np.maximum.reduceat(abs(found - expected), self._firsts, axis=1) / np.maximum(sizes, least)
            errors = np.nan_to_num(errors[~np.isnan(inputs[:, 0])], nan=np.inf, posinf=np.inf)
            worst = np.maximum(worst, errors.max(axis=0))
            if worst[: self.judged].max() > tolerance:
                return count, worst
        return self.periods, worst


def chosen_by_trial(task: Task, tolerance: float, periods: int) -> tuple[FixedMesh, FixedModel, Trial]:
    """Try meshes and steps in the order of their cost. A mesh is dropped once more steps no longer help it."""
    episodes = list(_episodes(task, tolerance, min(periods, task.periods)))
    if not episodes:
        raise refusal("every episode of the trial blew up, or lost its accuracy, within its first period")
    comparison = _Comparison(task, episodes)
    best = (-1, -np.inf)
    queue = [(elements * degree, elements, degree, 0, -1, np.inf) for elements, degree in _MESHES]
    meshes: dict[tuple[int, int], FixedMesh] = {}
    heapq.heapify(queue)
    while queue:
        _, elements, degree, level, reached_before, error_before = heapq.heappop(queue)
        if elements * degree * len(task.fields) > _MOST_UNKNOWNS:
            continue
        with suppress(ValueError):  # rounding can make the equations singular at a high degree
            meshes[elements, degree] = meshes.get((elements, degree)) or FixedMesh(task, elements, degree)
        if (mesh := meshes.get((elements, degree))) is None:
            continue
        model = FixedModel(mesh.splitting, task.period, *_SCHEDULES[level])
        reached, errors = comparison.errors(mesh, model, tolerance)
        error = float(errors[: comparison.judged].max())
        if reached == comparison.periods:
            named = dict(zip([*task.parts, *mesh.names], errors.tolist(), strict=True))
            covered = comparison.largest_sizes, reached * task.period
            return mesh, model, Trial(mesh.system.space.elements, degree, len(model.steps), error, named, *covered)
        best = max(best, (reached, -error))
        # A few long steps say nothing of convergence.
        has_stalled = _SCHEDULES[level][0] > 4 and reached <= reached_before and 0.8 * error_before < error < 0.1
        if not has_stalled and level + 1 < len(_SCHEDULES):
            cost = elements * degree * sum(_SCHEDULES[level + 1])
            heapq.heappush(queue, (cost, elements, degree, level + 1, reached, error))
    if best[0] < 0:
        raise refusal("its equations have no usable linearisation at the initial state")
    raise refusal(
        f"none met the tolerance {tolerance:g} in the trial; the best missed it in period {best[0] + 1}, with the "
        f"error {-best[1]:.2e}. Sharp fronts and switches do that, and a diffusion or capacity that varies much"
    )


def refusal(reason: str) -> ValueError:
    return ValueError(f'a fixed mesh cannot hold this plant: {reason}. Use vectorization_mode="sync" or "async"')
