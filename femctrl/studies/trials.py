"""The trials of a search over some keys of a case, which ``tune`` and ``fit`` share."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from femctrl.api import keys
from femctrl.api.case import Case
from femctrl.api.run import Run
from femctrl.base import checks
from femctrl.base.kernels import unmasked
from femctrl.base.types import Array, Entries
from femctrl.studies.workers import outcomes

_MOST_KEYS = 20
_ON_BOUND = 1e-3  # of a range


class Outcome(NamedTuple):
    """What a trial gives: a ``cost`` to minimise, which is infinite if it has failed, and ``residuals`` for a fit."""

    cost: float
    remark: str = ""
    residuals: Array | None = None


def failed(run: Run) -> Outcome | None:
    """Return the outcome of a run that has not reached its end, or None."""
    return None if run.outcome in ("completed", "stopped") else Outcome(np.inf, run.outcome)


class Trials:
    """A point has an entry between 0 and 1 for each key. ``rows`` has every trial so far.

    ``judge`` gives a case's outcome. ``progress`` is called with the count of trials, and a guess at their total.
    """

    def __init__(
        self,
        case: Case,
        ranges: Mapping[str, Sequence[float]],
        judge: Callable[[Case], Outcome],
        executor: Executor | None,
        progress: Callable[[int, int], None] | None,
    ) -> None:
        if not isinstance(ranges, Mapping) or not 0 < len(ranges) <= _MOST_KEYS:
            raise ValueError(f'give 1 to {_MOST_KEYS} keys with their ranges, as in {{"parameters.gain": (0, 30)}}')
        self.keys = list(ranges)
        self._low, self._high = np.array([_checked_range(case, *each) for each in ranges.items()]).T
        self._case = case
        self._judge = judge
        self._executor = executor
        self._progress = progress
        self._known: dict[tuple[float, ...], Outcome] = {}
        self.rows: list[Entries] = []

    @property
    def widths(self) -> Array:
        return self._high - self._low

    def values_at(self, point: Array) -> dict[str, float]:
        return dict(zip(self.keys, (self._low + self.widths * point).clip(self._low, self._high).tolist(), strict=True))

    def sizes_at(self, point: Array) -> Array:
        """Return each value's size as a share of its range; near zero, or far from it, that of a modest change."""
        return abs(self._low / self.widths + point).clip(0.02, 1)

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
                if self._progress:
                    self._progress(len(self.rows), max(30 * len(self.keys), len(self.rows) + 5))
        return [self._known[tuple(point)] for point in points]

    def cost(self, point: Array) -> float:
        return self([np.atleast_1d(point)])[0].cost

    def scan(self, count: int) -> tuple[Array, Array]:
        """Try the case's own values and so many others, spread evenly. Return the points and their costs."""
        from scipy.stats.qmc import Halton  # slow to import

        own = np.array([_own_value(self._case, key) for key in self.keys])
        start = np.nan_to_num((own - self._low) / self.widths, nan=0.5).clip(0, 1)
        points = np.vstack([start, np.ones_like(start), Halton(len(start), scramble=False).random(count)])
        found = self(list(points))
        if not any(np.isfinite(each.cost) for each in found):
            raise ValueError(f"no trial within the ranges gives a result; at the case's own values: {found[0].remark}")
        return points, np.array([each.cost for each in found])

    @property
    def best(self) -> tuple[Array, Outcome]:
        """The point with the least cost so far, and its outcome."""
        point = min(self._known, key=lambda each: self._known[each].cost)
        return np.array(point), self._known[point]

    def notes(self, point: Array) -> list[str]:
        """Say which values lie on a bound, how many trials have failed, and whether the law was designed anew."""
        found = [
            f"{key} lies on its {'lower' if share < 0.5 else 'upper'} bound, so a better value may lie beyond."
            for key, share, size in zip(self.keys, point, self.sizes_at(point), strict=True)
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
