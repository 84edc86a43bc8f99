"""The held inputs that cost least, confirmed by an adaptive run."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from femctrl.analysis.closedloop import ClosedLoopAnalysis
from femctrl.api.case import Case, Subject, as_case
from femctrl.api.run import Run
from femctrl.base import checks
from femctrl.base.progress import Progress, reporting
from femctrl.base.types import SAME, TINY, Array, periods_to_cover, periods_within
from femctrl.control.limits import GivenLimit
from femctrl.control.objective import Objective, pushed_states, require_foreseeable
from femctrl.control.planner import Horizon, Plan, Planner
from femctrl.control.protocol import Inputs, as_returned
from femctrl.control.sampled import Sampled
from femctrl.expressions.calculus import derivative
from femctrl.expressions.function import Given
from femctrl.expressions.tree import ZERO, Node, substitute
from femctrl.simulation.recorder import CostTrace
from femctrl.studies.result import Result
from femctrl.system.backend import sharing_work
from femctrl.system.measurement import Measurement

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

_MOST_HOLDS = 2000
_ROUNDS = 8  # of solving and confirming
_STEPS = 6  # in each hold, at first
_AGREED = 1e-3  # the relative difference of the model's cost from the run's; the optimum is off by about its square
_LOOKS = 32  # times in each hold at which the run's constraints are read
_BINDS = 1e-3  # of its size, within which a constraint binds


@dataclass(frozen=True, eq=False)
class Played:
    """A law that gives each row of ``inputs`` for one period, and then keeps the last."""

    inputs: Array
    period: float

    def __call__(self, measurement: Measurement, /) -> Inputs:
        hold = min(periods_within(measurement.t, self.period), len(self.inputs) - 1)
        return as_returned(self.inputs[hold].tolist(), measurement.input_names)


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Result):
    """The best held ``inputs`` by name, with their ``cost`` in the adaptive ``run`` under them.

    Attributes
    ----------
    controller
        It plays the inputs.
    binding
        The constraints that the run touches.
    is_global
        True for a linear plant with a convex quadratic cost and linear constraints. Any other optimum is local.
    """

    inputs: dict[str, Array]
    cost: float
    controller: Sampled
    run: Run
    binding: tuple[str, ...]
    is_global: bool
    notes: tuple[str, ...]
    #: The least and the greatest value of each input and of each output that has a bound
    _bounds: dict[str, list[float]]

    stem = "optimum"
    _in_json = ("cost", "inputs", "binding", "is_global", "notes")

    def _conclusion(self) -> str:
        kind = (
            "The optimum is global." if self.is_global else "The optimum is local, and a better one may lie elsewhere."
        )
        binds = [f"It touches {' and '.join(self.binding)}."] * bool(self.binding)
        return " ".join([f"The least cost with {len(self.rows)} holds is {self.cost:.6g}.", kind, *binds, *self.notes])

    def __str__(self) -> str:
        return self._conclusion()

    __repr__ = __str__

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """Draw the inputs and the outputs with their bounds, on two axes."""
        from femctrl.plots.studies import optimum

        outputs = [name for name in self.run.record.named if name in self.run.case.get("outputs", {})]
        return optimum(self.run.history, list(self.inputs), outputs or ["V"], self._bounds, axes)

    def export(self, directory: str | os.PathLike[str], *, figures: str | None = "png") -> Path:
        """Write the inputs and their figure, beside the run's own folder."""
        self.run.export(directory, figures=figures)
        return super().export(directory, figures=figures)


class _Confirmed(NamedTuple):
    """A plan's adaptive run, its cost, and each constraint's greatest excess in each hold (rows).

    A constraint's tolerance is relative to its entry in ``sizes``: how far it varies, or its bound if that is less.
    """

    run: Run
    cost: float
    excess: Array
    sizes: Array


def _confirmed(case: Case, objective: Objective, plan: Plan, ends: Array, period: float) -> _Confirmed:
    read = [tree for each in objective.constraints for tree in (each.excess, each.side)]
    trees = {f"@constraint_{k}": tree for k, tree in enumerate(read)}
    trace = CostTrace(objective.running, objective.final, trees)
    run = case.changed({"controller": Sampled(Played(plan.inputs, period), period)}).run(trace)
    if run.outcome != "completed":
        return _Confirmed(run, np.inf, 0 * plan.excess, np.ones(len(objective.constraints)))
    looks = ends[:-1, None] + np.diff(ends)[:, None] * (np.arange(1, _LOOKS + 1) / _LOOKS) ** 2
    values = np.reshape([trace.at(name, looks.ravel()) for name in trees], (-1, *looks.shape))
    excess, sides = values[::2], values[1::2]
    bounds = abs(sides).max(axis=(1, 2))
    ranges = np.ptp(excess, axis=(1, 2))
    sizes = np.where((bounds > 0) & ((bounds < ranges) | (ranges < _BINDS * bounds)), bounds, ranges)
    return _Confirmed(run, trace.cost, excess.max(axis=2).T, np.maximum(sizes, _BINDS * plan.sizes) + TINY)


def optimize(
    case: Subject,
    *,
    period: float,
    cost: Given | None = None,
    final_cost: Given | None = None,
    limit: GivenLimit | Mapping[str, GivenLimit] | None = None,
    constraints: Sequence[str] | None = None,
    progress: Progress = None,
    **options: object,
) -> Optimum:
    """Find the inputs, each held for a ``period``, that minimise the integral of ``cost`` plus ``final_cost``.

    They are sought on a fixed mesh, and confirmed by an adaptive run. A case's controller plays no part. On Ctrl-C the
    exception has the best so far as its attribute ``result``.

    Parameters
    ----------
    limit
        Bound on ``|v|``, or ``[low, high]``: one for all inputs, or a table by name.
    constraints
        Inequalities of scalars, such as ``["maximum(u) <= 350"]``. They hold at all times, to the tolerance.
    """
    case = as_case(case, options).changed({"controller": None})
    if cost is None and final_cost is None:
        raise ValueError('optimize needs cost or final_cost, as in cost="2*V + v^2"')
    if checks.positive("period", period) > case.t_end * (1 + SAME):
        raise ValueError(f"period = {period:g} is longer than the run, which ends at solve.t_end = {case.t_end:g}")
    holds = checks.whole("t_end / period", periods_to_cover(case.t_end, period), 1, _MOST_HOLDS)
    ends = np.append(period * np.arange(holds), case.t_end)
    loop = case.loop()
    equations = loop.equations
    require_foreseeable(equations, "optimize")
    for name in equations.names.unused_inputs:
        raise ValueError(f"optimize has nothing to act on: {name} stands nowhere in the plant")
    objective = Objective.of(equations, cost, final_cost, constraints, limit)
    search = _Search(case, loop, objective, ends, period)
    try:
        with reporting(progress, "optimize") as advance, sharing_work(keeps_mesh=True):  # it serves any input
            return search.solved(advance)
    except KeyboardInterrupt as stop:
        if search.latest is not None:
            plan = Plan(search.latest, np.nan, np.zeros((holds, len(objective.constraints))), False)
            stop.result = search.result(plan, search.confirmed(plan), ["The search was interrupted."])  # type: ignore[attr-defined]
        raise


class _Search:
    """Solves on a fixed mesh, corrects the constraints by what the run shows, and refines where the costs differ."""

    def __init__(self, case: Case, loop: ClosedLoopAnalysis, objective: Objective, ends: Array, period: float) -> None:
        self._case = case
        self._loop = loop
        self._objective = objective
        self._ends = ends
        self._period = period
        self._tolerance = case.settings().tolerance
        self.latest: Array | None = None

    def confirmed(self, plan: Plan) -> _Confirmed:
        return _confirmed(self._case, self._objective, plan, self._ends, self._period)

    def solved(self, advance: Callable[[float, float], None]) -> Optimum:
        meshes = self._loop.meshes
        data = self._case.first_state(self._loop.equations)._replace(t=0.0)
        start = meshes.transfer(data, meshes.first_level(data, len(data.y) * 3))
        smooth = self._objective.at_peaks(pushed_states(start, self._ends[-1]))
        steps = _STEPS
        offsets = planner = None
        least = TINY
        for number in range(_ROUNDS):
            horizon = Horizon(np.diff(self._ends), len(self._ends) - 1, steps)
            planner = planner or Planner(start, meshes, self._objective, smooth, horizon, self._tolerance)
            planner.watcher = lambda inputs: setattr(self, "latest", inputs)
            plan = planner.plan(start, self.latest, offsets)
            if plan.cost == np.inf:
                raise ValueError("optimize finds no inputs within the limit under which the state lasts until t_end")
            self.latest = plan.inputs
            found = self.confirmed(plan)
            advance(number + 1, number + 2)
            least = max(least, self._tolerance * abs(plan.first_cost))  # the cost may fall to zero
            difference = abs(found.cost - plan.cost) / (abs(plan.cost) + least)
            was_corrected = offsets is not None
            offsets = found.excess - plan.excess
            is_met = (found.excess <= self._tolerance * found.sizes).all()
            is_tight = was_corrected or (plan.excess.max(axis=0) < -abs(offsets).max(axis=0)).all()
            if difference <= _AGREED and ((is_met and is_tight) or (was_corrected and not plan.is_feasible)):
                break
            more = [each for each in self._at_peaks_of(found.run) if each not in smooth]
            if not difference <= _AGREED:
                steps, offsets = 2 * steps, None
                finer = meshes.finer(start.system, None)[0]
                if meshes.unknowns(finer) <= meshes.most_unknowns(self._loop.equations, is_quick=True):
                    start = meshes.transfer(data, finer)
            if more and number < _ROUNDS // 2:
                smooth, offsets = smooth + more, None
            planner = None if offsets is None else planner
        self._require_met(found)
        notes = [f"The fixed mesh's cost differs from the run's by a relative {difference:.1g}."] * (
            difference > _AGREED
        )
        return self.result(plan, found, notes)

    def _at_peaks_of(self, run: Run) -> list[tuple[int, Node]]:
        """Return the constraints on maxima, at the points where some of a run's frames have them."""
        if not self._objective.has_peaks:
            return []
        frames = run.record.frames[1::4]
        return self._objective.at_peaks([self._loop.state_of(each, run.record) for each in frames])

    def _require_met(self, found: _Confirmed) -> None:
        if found.cost == np.inf:
            raise ValueError(f"optimize finds no inputs that an adaptive run confirms: {found.run.message}")
        shares = found.excess.max(axis=0) / found.sizes
        if (shares > 10 * self._tolerance).any():
            worst = int(shares.argmax())
            hold = int(found.excess[:, worst].argmax())
            raise ValueError(
                f"constraints: no input is found that meets {checks.shown(self._objective.constraints[worst].text)}; "
                f"the nearest misses it by {found.excess[hold, worst]:.3g} before t = {self._ends[hold + 1]:.6g}"
            )

    def result(self, plan: Plan, found: _Confirmed, notes: list[str]) -> Optimum:
        equations = self._loop.equations
        objective = self._objective
        names = equations.names.inputs
        inputs = dict(zip(names, plan.inputs.T, strict=True))
        rows = [
            {"t": float(t)} | dict(zip(names, own, strict=True))
            for t, own in zip(self._ends, plan.inputs.tolist(), strict=False)
        ]
        touches = found.excess.max(axis=0) >= -_BINDS * found.sizes
        binding = [each.text for each, binds in zip(objective.constraints, touches, strict=True) if binds]
        bounds = {name: [low, high] for name, low, high in zip(names, objective.low, objective.high, strict=True)}
        binding += [
            f"the limit of {name}"
            for name in names
            if np.isclose(inputs[name][:, None], bounds[name], rtol=1e-6, atol=0).any()
        ]
        for name, tree in equations.outputs.items():
            for each in objective.constraints:
                rest = substitute(each.excess, {tree: ZERO}).value
                if rest is not None and (slope := derivative(each.excess, tree).value):
                    bounds.setdefault(name, []).append(-rest / slope)
        controller = Sampled(Played(plan.inputs, self._period), self._period)
        return Optimum(
            rows,
            inputs,
            found.cost,
            controller,
            found.run,
            tuple(dict.fromkeys(binding)),
            plan.is_global,
            tuple(notes),
            bounds,
        )
