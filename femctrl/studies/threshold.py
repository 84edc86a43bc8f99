"""Bisection for the factor on u₀ at which blow-up begins."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from femctrl import checks
from femctrl.case import Case, as_case
from femctrl.io.export import to_json
from femctrl.studies.result import Result


class NoThreshold(ValueError):
    """The bracket holds no threshold. ``brief`` says why, in the space of a table's cell."""

    def __init__(self, message: str, brief: str = "", solver_failed: bool = False) -> None:
        super().__init__(message)
        self.brief, self.solver_failed = brief, solver_failed


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(Result):
    """``low`` completes, ``high`` blows up, and ``scale`` is their middle. The rows are the runs made."""

    scale: float
    low: float
    high: float
    t_end: float
    _stem = "threshold"

    def _conclusion(self) -> str:
        words = (
            f"Blow-up by t = {self.t_end:g} begins at {self.scale:.6g} times the initial data: "
            f"{self.low:.7g} completes and {self.high:.7g} blows up."
        )
        if next(row["growth"] for row in self.rows if row["scale"] == self.high) != "finite_time":
            words += " That run shows no singularity in finite time, so this factor depends on solve.blow_up."
        if not all(row["resolved"] for row in self.rows if row["scale"] == self.low):
            words += " The run that completes was not resolved; check it with a smaller mesh.min_size."
        return words

    def plot(self, axes: Any = None) -> Any:
        """Each run's end time against its factor."""
        from femctrl.plots.studies import threshold

        return threshold(self.rows, self.scale, axes)

    @classmethod
    def _names(cls) -> list[str]:
        return [*super()._names(), "threshold.json"]

    def _texts(self) -> dict[str, str]:
        content = {"scale": self.scale, "low": self.low, "high": self.high, "t_end": self.t_end}
        return super()._texts() | {
            "json": to_json({"format": 1} | content | {"message": self._conclusion(), "runs": self.rows})
        }


def threshold(
    case: Case | str | os.PathLike[str],
    low: float,
    high: float,
    *,
    precision: float = 1e-4,
    progress: Callable[[int, int], None] | None = None,
) -> Threshold:
    """Find a factor on u₀, between ``low`` and ``high``, at which blow-up before ``t_end`` begins.

    ``precision`` is the relative width of the last bracket. If the outcome changes more
    than once in the bracket, one of the changes is found.
    """
    case = as_case(case).set({"solve.frames": 2, "solve.times": None, "plant.exact": None})
    low, high = checks.between("low", low, 0), checks.positive("high", high)
    precision = checks.between("precision", precision, 1e-12, 0.5)
    if low >= high:
        raise ValueError(f"low must be below high, not {low:g} and {high:g}")
    rows: list[dict[str, Any]] = []

    def blows_up(scale: float) -> bool:
        run = case.set({"plant.initial_scale": scale * case.get("plant.initial_scale", 1)}).run()
        if run.outcome not in ("completed", "blow_up"):
            message = f"at the factor {scale:.6g} the run neither completes nor blows up. {run.message}"
            raise NoThreshold(message, run.outcome, run.outcome == "solver_failed")
        rows.append(
            {"scale": scale} | {name: getattr(run, name) for name in ("outcome", "t_final", "growth", "resolved")}
        )
        if progress:
            progress(len(rows), len(rows) + max(math.ceil(math.log2((high - low) / (precision * high))), 0))
        return run.outcome == "blow_up"

    bracket = f"there is no threshold between {low:g} and {high:g}"
    if blows_up(low):
        raise NoThreshold(f"{bracket}: the run blows up already at {low:g}; lower the low end", f"< {low:g}")
    if not blows_up(high):
        raise NoThreshold(f"{bracket}: the run still completes at {high:g}; raise the high end or t_end", f"> {high:g}")
    while high - low > precision * high:
        middle = math.sqrt(low * high) if high > 4 * low > 0 else (low + high) / 2
        if high < 1e-30:
            raise NoThreshold(f"{bracket}: the run blows up however small the data are", "0")
        low, high = (low, middle) if blows_up(middle) else (middle, high)
    return Threshold(sorted(rows, key=lambda row: row["scale"]), (low + high) / 2, low, high, case.get("solve.t_end"))
