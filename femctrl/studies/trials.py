"""The trials of a search over some keys of a case, which ``tune`` and ``fit`` share."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from femctrl.api import keys
from femctrl.api.case import Case
from femctrl.api.run import Run
from femctrl.base import checks
from femctrl.base.kernels import unmasked
from femctrl.base.progress import Progress
from femctrl.base.types import TINY, Array, Entries
from femctrl.studies.workers import outcomes

_MOST_KEYS = 20
_MOST_TRIALS = 200  # for each key, in one descent
_NEAR_ZERO = 1e-3  # of a range that holds zero, below which values are spread evenly
_FAILED = 1e3  # a rank above that of any cost
_ON_BOUND = 1e-3  # of a range


class Outcome(NamedTuple):
    """What a trial gives: a ``cost`` to minimise, which is infinite if it has failed, and ``residuals`` for a fit."""

    cost: float
    remark: str = ""
    residuals: Array | None = None
    #: The time at which a run has failed. A later failure is the better one.
    lasted: float = 0.0


def failed(run: Run) -> Outcome | None:
    """Return the outcome of a run that has not reached its end, or None."""
    return None if run.outcome in ("completed", "stopped") else Outcome(np.inf, run.outcome, lasted=run.t_final)


class Trials:
    """A point has an entry between 0 and 1 for each key, which is even in the logarithm of the value, and near zero
    in the value itself. ``rows`` has every trial so far.

    ``judge`` gives a case's outcome. ``progress`` is called with the count of trials, and a guess at their total.
    """

    def __init__(
        self,
        case: Case,
        ranges: Mapping[str, Sequence[float]],
        judge: Callable[[Case], Outcome],
        executor: Executor | None,
        progress: Progress,
    ) -> None:
        if not isinstance(ranges, Mapping) or not 0 < len(ranges) <= _MOST_KEYS:
            raise ValueError(f'give 1 to {_MOST_KEYS} keys with their ranges, as in {{"parameters.gain": (0, 30)}}')
        self.keys = list(ranges)
        self._low, self._high = np.array([_checked_range(case, *each) for each in ranges.items()]).T
        nearest = np.maximum(np.maximum(self._low, -self._high), 0)
        self._soft = np.where(nearest > 0, nearest, _NEAR_ZERO * np.maximum(-self._low, self._high))
        self._ends = np.arcsinh(np.array([self._low, self._high]) / self._soft)
        self._case = case
        self._judge = judge
        self._executor = executor
        self._progress = progress
        self._known: dict[tuple[float, ...], Outcome] = {}
        self.rows: list[Entries] = []

    def values_at(self, point: Array) -> dict[str, float]:
        low, high = self._ends
        values = np.where(point > 0, self._soft * np.sinh(low + (high - low) * point), self._low)
        return dict(zip(self.keys, np.where(point < 1, values, self._high).tolist(), strict=True))

    def stretches_at(self, point: Array) -> Array:
        """Return the derivative of each value in its entry of a point."""
        low, high = self._ends
        return self._soft * np.cosh(low + (high - low) * point) * (high - low)

    def _point_of(self, values: Array) -> Array:
        low, high = self._ends
        return ((np.arcsinh(values / self._soft) - low) / (high - low)).clip(0, 1)

    @property
    def sizes(self) -> Array:
        """The change of each entry of a point that changes its value by about its own size, or over its range."""
        return np.minimum(1 / np.diff(self._ends, axis=0)[0], 1)

    def __call__(self, points: Sequence[Array]) -> list[Outcome]:
        """Return the outcome at each point. Those that are new are tried side by side."""
        new = list(dict.fromkeys(tuple(point) for point in points if tuple(point) not in self._known))
        tasks = {
            k: partial(_tried, self._judge, self._case, self.values_at(np.array(each))) for k, each in enumerate(new)
        }
        with contextlib.closing(outcomes(tasks, self._executor if len(tasks) > 1 else None)) as results:
            for k, found in results:
                if isinstance(found, Exception):
                    raise found
                self._known[new[k]] = found
                self.rows.append(
                    self.values_at(np.array(new[k])) | {"cost": found.cost, "remark": found.remark or None}
                )
                if callable(self._progress):
                    self._progress(len(self.rows), max(30 * len(self.keys), len(self.rows) + 5))
        return [self._known[tuple(point)] for point in points]

    def cost(self, point: Array) -> float:
        return self([np.atleast_1d(point)])[0].cost

    def rank(self, point: Array) -> float:
        """Return a number that rises with the cost, and beyond all costs with how soon a run has failed."""
        found = self([np.atleast_1d(point)])[0]
        if np.isfinite(found.cost):
            return float(np.arcsinh(found.cost / self._typical))
        return _FAILED * 2 - np.log(found.lasted + TINY)

    @property
    def _typical(self) -> float:
        return next((abs(each.cost) for each in self._known.values() if 0 < abs(each.cost) < np.inf), 1.0)

    def scan(self, count: int) -> tuple[Array, Array]:
        """Try the case's own values and so many others. Return the points and their ranks.

        The others are spread evenly, by turns in the logarithm and in the value. If all fail, the latest failure is
        followed until a run lasts.
        """
        from scipy.stats.qmc import Halton  # slow to import

        own = np.nan_to_num(self._point_of(np.array([_own_value(self._case, key) for key in self.keys])), nan=0.5)
        spread = Halton(len(own), scramble=False).random(count)
        in_value = self._point_of(self._low + (self._high - self._low) * spread[1 : count // 2])
        is_new = np.array([abs(spread - each).max(axis=1).min() > 0.5 / count for each in in_value], bool)
        points = np.vstack([own, np.ones_like(own), spread, in_value[is_new]])
        first = self(list(points))[0]
        if not np.isfinite(self.best[1].cost) and self.best[1].lasted:
            self.descend(self.best[0], 1 / count, 1e-2 / count, goal=_FAILED)
            points = np.array(list(self._known))
        if not np.isfinite(self.best[1].cost):
            raise ValueError(f"no trial within the ranges gives a result; at the case's own values: {first.remark}")
        return points, np.array([self.rank(each) for each in points])

    def descend(self, start: Array, reach: float, precision: float, goal: float = -np.inf) -> None:
        """Search from a point by Nelder and Mead's method, until its simplex is small or a rank is below the goal."""

        def stop_at_goal(point: Array) -> None:
            if self.rank(point) < goal:
                raise StopIteration

        simplex = np.vstack([start, start + reach * np.diag(np.where(start < 0.5, 1, -1) * self.sizes**0.5)])
        self(list(simplex))
        options = {"initial_simplex": simplex, "xatol": precision, "fatol": np.inf, "maxfev": _MOST_TRIALS * len(start)}
        bounds = [(0, 1)] * len(start)
        minimize(self.rank, start, method="Nelder-Mead", bounds=bounds, options=options, callback=stop_at_goal)

    @property
    def best(self) -> tuple[Array, Outcome]:
        """The point with the least cost so far, and its outcome."""
        point = min(self._known, key=lambda each: (self._known[each].cost, -self._known[each].lasted))
        return np.array(point), self._known[point]

    def confirm(self, allowed: float) -> list[str]:
        """Try the best point again on a mesh of its own, and return a note if its cost changes by more than this."""
        point, shared = self.best
        if not self._case.backend().defaults.reduces:
            return []
        own = _tried(self._judge, self._case, self.values_at(point))
        if abs(own.cost - shared.cost) <= allowed:
            return []
        return [
            f"The trials shared one mesh, and on its own mesh the best costs {own.cost:.6g} and not {shared.cost:.6g}. "
            "Search again from these values."
        ]

    def notes(self, point: Array) -> list[str]:
        """Say which values lie on a bound, how many trials have failed, and whether the law was designed anew."""
        found = [
            f"{key} lies on its {'lower' if share < 0.5 else 'upper'} bound, so a better value may lie beyond."
            for key, share, size in zip(self.keys, point, self.sizes, strict=True)
            if min(share, 1 - share) <= _ON_BOUND * size
        ]
        if failures := [row["remark"] for row in self.rows if not np.isfinite(row["cost"])]:
            found.append(
                f"{len(failures)} of the {len(self.rows)} trials gave no result; the first: {failures[0].rstrip('.')}."
            )
        if remark := self._known[tuple(point)].remark:
            found.append(remark)
        return [*found, *filter(None, [self._case.note_on_design(self.keys)])]


def _tried(judge: Callable[[Case], Outcome], case: Case, values: dict[str, float]) -> Outcome:
    """A value that the plant or the law refuses is a trial that has failed. An error in a user's code is raised."""
    try:
        with unmasked():
            found = judge(case.set(values))
    except ValueError as error:
        if hasattr(error, "run"):
            raise
        return Outcome(np.inf, str(error))
    return Outcome(np.inf, "the cost is not finite") if np.isnan(found.cost) else found


def _own_value(case: Case, key: str) -> float:
    value = case.get(key)
    return float(value) if isinstance(value, int | float) else np.nan


def _checked_range(case: Case, key: str, ends: object) -> tuple[float, float]:
    if keys.is_whole(keys.known(key)):
        raise ValueError(f"{key} is a whole number, and cannot be varied smoothly; sweep it")
    if key.startswith("parameters.") and case.get(key) is None:
        known = case.sections().get("parameters", {})
        raise ValueError(f"{key}: the case has no such parameter{checks.hint(key.partition('.')[2], known, 0)}")
    if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
        raise ValueError(f"the range of {key} must be two numbers, as in (0, 30), not {checks.shown(ends)}")
    low, high = (checks.finite(f"each end of the range of {key}", end) for end in ends)
    if not low < high:
        raise ValueError(f"the range of {key} is empty: {low:g} is not below {high:g}")
    return low, high


def tied_keys(names: Sequence[str], direction: Array) -> str:
    """Return the keys that take part in a direction, for a message."""
    return " and ".join(
        name for name, share in zip(names, abs(direction), strict=True) if share > 0.1 * abs(direction).max()
    )


@contextlib.contextmanager
def keeping_the_best(trials: Trials, result: Callable[[], object]) -> Iterator[None]:
    """On Ctrl-C, let the exception pass with the best result so far as its attribute ``result``."""
    try:
        yield
    except KeyboardInterrupt as stop:
        if trials.rows and np.isfinite(trials.best[1].cost):
            stop.result = result()  # type: ignore[attr-defined]
            stop.add_note("The best trial so far is this exception's attribute `result`.")
        raise
