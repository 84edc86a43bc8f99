"""The values of some keys at which a loop costs least, or is most stable."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from femctrl.api.case import Case, Subject, as_case
from femctrl.base import checks
from femctrl.base.progress import Progress, with_a_bar
from femctrl.base.types import Array, Entries
from femctrl.expressions.function import Given
from femctrl.simulation.recorder import Trace
from femctrl.studies.gradient import gradient
from femctrl.studies.result import Result
from femctrl.studies.stability import stability
from femctrl.studies.trials import Outcome, Trials, failed, keeping_the_best, tied_keys
from femctrl.system.backend import sharing_work

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

_RUNNING, _FINAL = "running_cost", "final_cost"  # the outputs that a trial adds
_SCANNED = 8  # points for each key
_FOR_ADJOINT = 3  # keys, from which a gradient costs less than the trials that it saves
_PROBE = 0.05  # of a value's size, by which it is changed to see whether that matters
_NOISE = 10  # tolerances of the cost, below which a change of it says nothing


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Result):
    """The best ``values`` by key, their ``cost``, and the ``case`` that has them. The rows are the trials made."""

    values: dict[str, float]
    cost: float
    case: Case
    notes: tuple[str, ...]
    by: str
    stem = "tune"
    _in_json = ("values", "cost", "by", "notes")

    def _conclusion(self) -> str:
        values = ", ".join(f"{key} = {value:.5g}" for key, value in self.values.items())
        what = "cost" if self.by == "cost" else "growth rate"
        return " ".join([f"The least {what} in {len(self.rows)} trials is {self.cost:.6g}, at {values}.", *self.notes])

    def __str__(self) -> str:
        return self._conclusion()

    __repr__ = __str__

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """Each trial's cost against each key, on axes of its own."""
        from femctrl.plots.studies import trials

        return trials(self.rows, self.values, "cost" if self.by == "cost" else "growth rate", axes)

    def _more_in_json(self) -> Entries:
        return {"message": self._conclusion()}


@with_a_bar
def tune(
    case: Subject,
    ranges: Mapping[str, Sequence[float]],
    *,
    cost: Given | None = None,
    final_cost: Given | None = None,
    by: str = "cost",
    executor: Executor | None = None,
    progress: Progress = None,
    **options: object,
) -> Tuning:
    """Find the values of some keys that minimise a cost over the run, or the loop's growth rate.

    The ranges are scanned, and a local search goes on from the best point. So a narrow minimum elsewhere may be missed.

    Parameters
    ----------
    ranges
        The least and the greatest value of each numeric key, as ``{"parameters.gain": (0, 30)}``.
    cost, final_cost
        Scalar expressions, such as ``"2*V + 0.2*v^2"``. The first is integrated over the run, and the second is added
        at its end. A run that blows up, or a value that the law refuses, has an infinite cost.
    by
        ``"cost"``, or ``"stability"`` for the real part of the leading eigenvalue.
    executor, progress
        As for ``sweep``. The scan and the last checks run side by side.
    """
    case = as_case(case, options)
    if (checks.choice("by", by, ("cost", "stability")) == "stability") != (cost is None and final_cost is None):
        raise ValueError('tune needs either cost or final_cost, as in cost="2*V + v^2", or by="stability" alone')
    searched = case.set({"solve.frames": 2, "solve.times": None, "plant.exact": None})
    if by == "cost":
        searched = searched.set({f"outputs.{_RUNNING}": cost or 0, f"outputs.{_FINAL}": final_cost or 0})
    trials = Trials(searched, ranges, _cost if by == "cost" else _growth_rate, executor, progress)
    tolerance = case.settings().tolerance

    def derivatives(values: dict[str, float]) -> list[float]:
        return list(gradient(case.set(values), list(values), cost=cost, final_cost=final_cost).values.values())

    def result(notes: list[str]) -> Tuning:
        point, outcome = trials.best
        notes += ["No trial is stable."] * (by == "stability" and outcome.cost >= 0)
        values = trials.values_at(point)
        return Tuning(trials.rows, values, outcome.cost, case.set(values), (*trials.notes(point), *notes), by)

    with keeping_the_best(trials, lambda: result(["The search was interrupted."])):
        with sharing_work(keeps_mesh=True):
            _search(trials, tolerance, derivatives)
            point, outcome = trials.best
            notes = _flat_directions(trials, point, _NOISE * tolerance * abs(outcome.cost))
        return result(notes + trials.confirm(_NOISE * tolerance * abs(outcome.cost)))


def _cost(case: Case) -> Outcome:
    trace = Trace([_RUNNING])
    run = case.run(trace)
    remark = "" if run.resolved else "The run there is not resolved."
    if run.outcome == "stopped":
        remark = f"An event stops the run there at t = {run.t_final:.6g}, and the cost is counted until then."
    return failed(run) or Outcome(float(trace.integrals[0] + run.history[_FINAL][-1]), remark)


def _growth_rate(case: Case) -> Outcome:
    return Outcome(max(stability(case).growth_rate, -1e300))


def _search(trials: Trials, tolerance: float, derivatives: Callable[[dict[str, float]], list[float]]) -> None:
    """Scan, and descend from the best point. Differences would be noise, so derivatives come only from the adjoint."""
    points, ranks = trials.scan(_SCANNED * len(trials.keys))
    best = points[ranks.argmin()]
    precision = 0.1 * tolerance**0.5 * trials.sizes.min()
    if len(best) == 1:
        bracket = points[points < best].max(initial=0), points[points > best].min(initial=1)
        minimize_scalar(trials.rank, bounds=bracket, options={"xatol": precision})
        if abs(trials.best[0] - best).max() > precision or best in (0, 1):
            return
    if len(best) >= _FOR_ADJOINT and _follows_gradient(trials, tolerance, derivatives):
        return
    for reach in (0.2, 0.05):  # the simplex may collapse on a bound or a ridge, so it starts twice
        trials.descend(trials.best[0], reach, 3 * precision)


def _follows_gradient(trials: Trials, tolerance: float, derivatives: Callable[[dict[str, float]], list[float]]) -> bool:
    """Descend by a quasi-Newton method.

    Return whether that has converged, which it cannot where there is no gradient.
    """
    start, first = trials.best
    unit = abs(first.cost) or 1.0
    try:
        found = minimize(
            lambda point: trials.cost(point) / unit,
            start,
            jac=lambda point: trials.stretches_at(point) * derivatives(trials.values_at(point)) / unit,
            method="L-BFGS-B",
            bounds=[(0, 1)] * len(start),
            options={"ftol": _NOISE * tolerance, "gtol": _NOISE * tolerance},
        )
    except ValueError:
        return False
    return bool(found.success)


def _flat_directions(trials: Trials, point: Array, noise: float) -> list[str]:
    """Say along which keys the cost hardly changes near a point, from its second differences."""
    steps = _PROBE * trials.sizes
    is_free = (point >= steps) & (point <= 1 - steps)
    moves = np.diag(steps)[is_free]
    pairs = list(combinations_with_replacement(range(len(moves)), 2))
    points = [point + sign * (moves[i] + moves[j]) / 2 for i, j in pairs for sign in (1, -1)]
    rises = np.reshape([each.cost for each in trials(points)], (-1, 2)).sum(axis=1) - 2 * trials.cost(point)
    on_bounds = [point + np.where(point < 0.5, 1, -1) * each for each in np.diag(steps)[~is_free]]
    fixed = [key for key, free in zip(trials.keys, is_free, strict=True) if not free]
    idle = [
        key for key, each in zip(fixed, trials(on_bounds), strict=True) if abs(each.cost - trials.cost(point)) <= noise
    ]
    notes = [f"The cost hardly depends on {key} there." for key in idle]
    if not len(moves) or not np.isfinite(rises).all():
        return notes
    along = dict(zip(pairs, rises, strict=True))
    hessian = np.zeros((len(moves), len(moves)))
    for i, j in pairs:
        hessian[i, j] = hessian[j, i] = 2 * along[i, j] - (along[i, i] + along[j, j]) / 2
    curvatures, directions = np.linalg.eigh(hessian)
    free_keys = [key for key in trials.keys if key not in fixed]
    for direction in directions.T[abs(curvatures) <= max(noise, 2e-3 * curvatures.max())]:
        names = tied_keys(free_keys, direction)
        notes.append(
            f"The cost cannot tell {names} apart: other combinations cost nearly the same."
            if " and " in names
            else f"The cost hardly depends on {names} there."
        )
    return notes
