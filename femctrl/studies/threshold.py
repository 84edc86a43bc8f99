"""Bisection for the value of a key at which a loop's answer changes."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Polynomial

from femctrl.api import keys
from femctrl.api.case import Case, Subject, as_case
from femctrl.base import checks
from femctrl.base.progress import Progress, with_a_bar
from femctrl.base.types import Entries
from femctrl.studies.result import Result
from femctrl.studies.stability import WORDS, spectrum_of_case
from femctrl.system.backend import sharing_work

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels


Row = Entries

_SCALE = "plant.initial_scale"
_DOUBLINGS = 3  # of t_end, for a run that is undecided; near the threshold runs linger
_OF_MESH = 20.0  # tolerances, by which a threshold that was found on one mesh may be off
_VERBS = {"completed": "completes", "blow_up": "blows up", "stable": "is stable", "unstable": "is unstable"}
_GOOD = ("completed", "decays", "settles", "stable")


class NoThreshold(ValueError):
    """The bracket holds no threshold. ``brief`` says why, in the space of a table's cell."""

    def __init__(self, message: str, brief: str = "", solver_failed: bool = False) -> None:
        super().__init__(message)
        self.brief = brief
        self.solver_failed = solver_failed


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(Result):
    """The answer changes between ``low`` and ``high``, and ``value`` is their middle. The rows are the trials made.

    ``scale`` is another name for ``value``.
    """

    value: float
    low: float
    high: float
    t_end: float
    of: str
    by: str
    #: Whether the law was designed anew for each value
    note: str = ""
    stem = "threshold"
    _in_json = ("value", "of", "by", "scale", "low", "high", "answers", "t_end")

    @property
    def scale(self) -> float:
        return self.value

    @property
    def answers(self) -> tuple[str, str]:
        """The answers that it separates: that at ``low``, and that at ``high``."""
        by_value = {row["value"]: row["answer"] for row in self.rows}
        return by_value[self.low], by_value[self.high]

    def _columns(self) -> list[str]:
        repeated = ("value" if self.of == _SCALE else "scale", *["answer"] * (self.by == "blow_up"))
        return [name for name in self.rows[0] if name not in repeated]

    def _conclusion(self) -> str:
        low, high = (next(row for row in self.rows if row["value"] == end) for end in (self.low, self.high))
        ends = f"{self.low:.7g} {_verb(low['answer'])} and {self.high:.7g} {_verb(high['answer'])}."
        if self.by == "blow_up" and self.of == _SCALE and high["answer"] == "blow_up":
            words = f"Blow-up by t = {self.t_end:g} begins at {self.value:.6g} times the initial data: {ends}"
        else:
            words = (
                f"The {'outcome' if self.by == 'blow_up' else self.by} changes at {self.of} = {self.value:.6g}: {ends}"
            )
        if any(row["answer"] == "undecided" and self.low < row["value"] < self.high for row in self.rows):
            remedy = "a finer first mesh" if self.by == "stability" else "a later solve.t_end"
            words += f" Between them the answer stays undecided; {remedy} would narrow it."
        if any(row.get("growth") not in (None, "finite_time", "quenching") for row in (low, high)):
            words += " That run shows no singularity in finite time, so this value depends on solve.blow_up."
        if any(row.get("outcome") == "completed" and not row["resolved"] for row in (low, high)):
            words += " The run that completes was not resolved; check it with a smaller mesh.min_size."
        return f"{words} {self.note}".rstrip()

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """Each trial's end time, or its growth rate, against the value."""
        from femctrl.plots.studies import threshold

        labels = (
            "factor on $u_0$" if self.of == _SCALE else self.of,
            "growth_rate" if self.by == "stability" else "t_final",
        )
        return threshold(self.rows, self.value, labels, axes)

    def _more_in_json(self) -> Entries:
        return {"message": self._conclusion(), "runs": self.rows}


def _verb(answer: str) -> str:
    return _VERBS.get(answer, answer)


def _by_stability(case: Case) -> Row:
    found = spectrum_of_case(case, case.loop(), None, is_trial=True)
    leading = complex(found.eigenvalues[0])
    return {"answer": WORDS[found.stable], "growth_rate": leading.real, "frequency": abs(leading.imag)}


def _by_running(case: Case, by: str) -> Row:
    run = case.run()
    for _ in range(_DOUBLINGS):
        if by == "behaviour" and run.outcome == "completed" and run.behaviour == "undecided":
            run = run.resume(2 * run.t_final)
    if run.outcome not in ("completed", "blow_up"):
        raise NoThreshold(
            f"the run neither completes nor blows up. {run.message}", run.outcome, run.outcome == "solver_failed"
        )
    row = {name: getattr(run, name) for name in ("outcome", "t_final", "growth", "resolved")}
    return row | {"answer": run.outcome if by == "blow_up" else run.behaviour}


@with_a_bar
@sharing_work()
def threshold(
    case: Subject,
    low: float,
    high: float,
    *,
    of: str | None = None,
    by: str = "blow_up",
    precision: float = 1e-4,
    progress: Progress = None,
    **options: object,
) -> Threshold:
    """Find a value between ``low`` and ``high`` at which the answer changes. If it does more than once, one is found.

    Parameters
    ----------
    of
        Any numeric key. By default a factor on the case's initial data.
    by
        ``"blow_up"`` before ``t_end``, the run's ``"behaviour"``, or the loop's ``"stability"``.
    precision
        The relative width of the last bracket.
    """
    case = as_case(case, options).set({"solve.frames": 2, "solve.times": None, "plant.exact": None})
    key, factor = (keys.known(of), 1.0) if of else (_SCALE, case.get(_SCALE, 1.0))
    by = checks.choice("by", by, ("blow_up", "behaviour", "stability"))
    precision = checks.between("precision", precision, 1e-12, 0.5)
    low = checks.between("low", low, -math.inf if of else 0)
    high = checks.finite("high", high)
    if low >= high:
        raise ValueError(f"low must be below high, not {low:g} and {high:g}")
    rows: list[Row] = []

    def answer(value: float, width: float) -> str:
        trial = case.set({key: value * factor})
        try:
            row = _by_stability(trial) if by == "stability" else _by_running(trial, by)
        except ValueError as error:
            error.args = (f"at {f'{key} =' if of else 'the factor'} {value:.6g}, {error}",)
            raise
        rows.append({"scale": value, "value": value} | row)
        if callable(progress):
            progress(
                len(rows), len(rows) + math.ceil(math.log2(max(width / (precision * max(abs(low), abs(high))), 1)))
            )
        return str(row["answer"])

    note = case.note_on_design([key])
    try:
        first = _require_change(low, high, answer(low, high - low), answer(high, high - low))
    except NoThreshold as error:
        error.args = (f"{error}. {note}",) if note else error.args
        raise
    finest = 1e-30 if key == _SCALE else 1e-9 * (high - low)
    is_whole = keys.is_whole(key)

    def narrowed(low: float, high: float) -> tuple[float, float]:
        while high - low > max(precision * max(abs(low), abs(high)), 1.0 * is_whole):
            if high - low < finest and key == _SCALE:
                verb = _verb(rows[-1]["answer"])
                raise NoThreshold(f"there is no threshold above 0: the run {verb} however small the data are", "0")
            middle = float(math.floor((low + high) / 2)) if is_whole else _next_trial(low, high, rows, precision)
            if high - low < finest or (found := answer(middle, high - low)) == "undecided":
                break
            low, high = (middle, high) if found == first else (low, middle)
        return low, high

    bracket = None
    if by == "stability" and case.backend().defaults.reduces and not is_whole:
        with sharing_work(keeps_mesh=True):
            bracket = narrowed(low, high)
        # Meshes of their own must confirm the answers on both sides.
        doubt = _OF_MESH * case.settings().tolerance * max(map(abs, bracket))
        ends = max(bracket[0] - doubt, low), min(bracket[1] + doubt, high)
        if answer(ends[0], 0) != first or answer(ends[1], 0) in (first, "undecided"):
            bracket, rows[2:] = None, []
    low, high = bracket or narrowed(low, high)
    return Threshold(sorted(rows, key=lambda row: row["value"]), (low + high) / 2, low, high, case.t_end, key, by, note)


def _next_trial(low: float, high: float, rows: list[Row], precision: float) -> float:
    """Return the middle; or where the growth rates lead to a zero in the bracket, a value just past that."""
    middle = math.sqrt(low * high) if high > 4 * low > 0 else (low + high) / 2
    nearest = sorted(rows, key=lambda row: abs(row["value"] - middle))[:3]
    rates = np.array([row.get("growth_rate", np.nan) for row in nearest])
    if high > 4 * low > 0 or not np.isfinite(rates).all() or len(set(rates)) < len(rates):
        return middle
    if len(rows) > 3 and abs(rows[-1]["growth_rate"]) > abs(rows[-3]["growth_rate"]) / 2:
        return middle  # the interpolation gains too little, as in Brent's method
    zero = float(Polynomial.fit(rates, [row["value"] for row in nearest], len(rates) - 1)(0))
    trial = zero + math.copysign(0.4 * precision * abs(zero), low + high - 2 * zero)
    return trial if low < trial < high else middle


def _require_change(low: float, high: float, first: str, last: str) -> str:
    bracket = f"there is no threshold between {low:g} and {high:g}"
    if "undecided" in (first, last):
        raise NoThreshold(
            f"the answer is {first} at {low:g} and {last} at {high:g}; for a behaviour, set a later solve.t_end",
            "undecided",
        )
    if first == last and first in _GOOD:
        raise NoThreshold(
            f"{bracket}: it {_verb(first)} at {low:g}, and still {_verb(last)} at {high:g}; widen the bracket",
            f"> {high:g}",
        )
    if first == last:
        raise NoThreshold(
            f"{bracket}: it {_verb(first)} already at {low:g}, and {_verb(last)} at {high:g} too; widen the bracket",
            f"< {low:g}",
        )
    return first
