"""A case over a grid of values or under several controllers, on any executor, resumable from disk."""

import contextlib
import itertools
import json
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from femctrl.api import keys
from femctrl.api.case import Case, Subject, as_case
from femctrl.api.run import Run
from femctrl.base import checks
from femctrl.base.kernels import unmasked
from femctrl.base.progress import Progress, with_a_bar
from femctrl.base.types import Entries
from femctrl.control.protocol import Controller
from femctrl.expressions.function import InitialValue
from femctrl.io.folder import Folder
from femctrl.linear.model import NoSpectrum
from femctrl.studies.result import Result, as_csv
from femctrl.studies.stability import stability
from femctrl.studies.threshold import NoThreshold, threshold
from femctrl.studies.workers import WorkersLost, outcomes
from femctrl.system.backend import sharing_work

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels


FIGURES = (
    "behaviour",
    "outcome",
    "t_final",
    "V_final",
    "decay_rate",
    "decay_held",
    "effort",
    "peak_input",
    "updates",
    "resolved",
)
_OF_STABILITY = ("outcome", "stable", "growth_rate", "frequency")
_COLUMNS = {"behaviour": FIGURES, "stability": _OF_STABILITY}
_PRINTED = 4  # outputs and states
_JOURNAL = "sweep.jsonl"
if TYPE_CHECKING:
    from femctrl.plots.figures import Panels


def figures(run: Run) -> Entries:
    """What a table says of one run. A decay rate means nothing for a run that ended early."""
    special = {
        "V_final": float(run.history["V"][-1]),
        "decay_rate": run.decay_rate if run.outcome == "completed" else None,
    }
    return {name: special[name] if name in special else getattr(run, name) for name in (*FIGURES, "message")}


def failure(error: BaseException, by: str) -> Entries:
    """``invalid`` is a point that is bad input, and ``error`` one that raised anything else."""
    invalid = isinstance(error, ValueError) and not hasattr(error, "run")
    message = str(error) if invalid else f"{type(error).__name__}: {error}"
    if isinstance(error, WorkersLost):
        message = f"Not run: {error}. The finished rows are kept; the same sweep into the same folder resumes."
    return dict.fromkeys(_COLUMNS[by]) | {"outcome": "invalid" if invalid else "error", "message": message}


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """One row for each point, in the grid's order. ``reused`` of them came from disk.

    A row of a run ends with the last value of each output and state.
    """

    keys: tuple[str, ...]
    reused: int
    by: str = "behaviour"
    #: Whether the law was designed anew for each point
    note: str = ""
    stem = "sweep"

    def _columns(self) -> list[str]:
        last_values = [name for name in self.rows[0] if name not in (*self.keys, *_COLUMNS[self.by], "message")]
        return [*self.keys, *(FIGURES[:-2] if self.by == "behaviour" else _OF_STABILITY), *last_values[:_PRINTED]]

    def _verdicts(self) -> list[str]:
        """Each point's behaviour; or its outcome, where that says more."""
        return [row["behaviour"] if row["outcome"] in ("completed", "blow_up") else row["outcome"] for row in self.rows]

    def _conclusion(self) -> str:
        counts = ", ".join(f"{count} {outcome}" for outcome, count in Counter(self._verdicts()).items())
        failed = dict.fromkeys(row["message"] for row in self.rows if row["outcome"] in ("invalid", "error", "refused"))
        reused = f" ({self.reused} were on disk already)" * bool(self.reused)
        return "\n".join([f"{len(self.rows)} points{reused}: {counts}.", *list(failed)[:5], self.note]).rstrip()

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """Maps of the verdict and the rate, on two axes."""
        from femctrl.plots.studies import sweep

        rate = ("decay_rate", "decay rate of $V$") if self.by == "behaviour" else ("growth_rate", "growth rate")
        return sweep(self.rows, self.keys, self._verdicts(), rate, axes)


@with_a_bar
@sharing_work()
def sweep(
    case: Subject,
    vary: Mapping[str, Sequence[object]],
    *,
    by: str = "behaviour",
    executor: Executor | None = None,
    out: str | os.PathLike[str] | None = None,
    figures: str | None = "png",
    progress: Progress = None,
    **options: object,
) -> Sweep:
    """Run every combination of the values in ``vary``.

    Parameters
    ----------
    by
        ``"behaviour"`` runs each point. ``"stability"`` finds its spectrum, with no run where zero is a steady state.
    executor
        Any ``concurrent.futures.Executor``; by default the points run here, one by one.
    out
        A folder that gets each point as it finishes, and from which a second call resumes.
        A case that holds Python functions is always run anew.
    figures
        The format of the figure in that folder, or None.
    progress
        Called with the number of points done, and their total.
    """
    case = as_case(case, options)
    points = _grid(vary)
    labels = [{key: getattr(v, "__name__", repr(v)) if callable(v) else v for key, v in p.items()} for p in points]
    store = _Store(out, checks.choice("by", by, _COLUMNS), figures)
    done: dict[int, Entries] = {}
    cases: dict[int, Case] = {}
    for index, point in enumerate(points):
        try:
            cases[index] = case.set(point)
        except ValueError as error:
            done[index] = failure(error, by)
    marks = {index: (mark := point.fingerprint()) and f"{mark}-{by}" for index, point in cases.items()}
    reused = {index: store.earlier[mark] for index, mark in marks.items() if mark and mark in store.earlier}
    done |= reused

    def rows() -> list[Entries]:
        columns = dict.fromkeys(name for index in sorted(done) for name in done[index])
        return [labels[index] | columns | done[index] for index in sorted(done)]

    tasks = {index: partial(run_point, point, by) for index, point in cases.items() if index not in done}
    try:
        with contextlib.closing(outcomes(tasks, executor)) as results:
            for index, found in results:
                done[index] = failure(found, by) if isinstance(found, Exception) else found
                store.add(marks[index], done[index], rows)
                if callable(progress):
                    progress(len(done), len(points))
    except KeyboardInterrupt:
        store.table(rows())
        raise
    result = Sweep(rows(), tuple(vary), len(reused), by, case.note_on_design(vary))
    if out is not None:
        result.export(out, figures=figures)
    return result


def _grid(vary: Mapping[str, Sequence[object]]) -> list[Entries]:
    if not vary:
        raise ValueError("a sweep needs at least one key to vary")
    axes = []
    for key, values in vary.items():
        keys.known(key)
        if isinstance(values, str) or not np.iterable(values) or not (listed := list(values)):
            raise ValueError(f"the values of {key} must be a list that is not empty")
        axes.append([value.tolist() if isinstance(value, np.generic | np.ndarray) else value for value in listed])
    checks.whole("the number of points", math.prod(map(len, axes)), 1, checks.MAX_SWEEP_POINTS)
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*axes)]


def run_point(case: Case, by: str) -> Entries:
    try:
        with unmasked():
            return _row_of(case.run()) if by == "behaviour" else _spectrum(case)
    except NoSpectrum as error:
        return dict.fromkeys(_OF_STABILITY) | {"outcome": "refused", "message": str(error)}
    except Exception as error:
        return failure(error, by)


def _row_of(run: Run) -> Entries:
    """Return a run's figures, and the last value of each output and state. A name that is taken gets a suffix."""
    own = figures(run)
    last = {name: float(run.history[name][-1]) for name in run.record.named}
    return own | {f"{name}_final" if name in (*own, "case") else name: value for name, value in last.items()}


def _spectrum(case: Case) -> Entries:
    found = stability(case)
    row = {name: getattr(found, name) for name in (*_OF_STABILITY[1:], "message")}
    return {"outcome": found.word} | row


class _Store:
    """A journal of finished points by fingerprint, and the table so far."""

    def __init__(self, out: str | os.PathLike[str] | None, by: str, figures: str | None) -> None:
        self.folder = None if out is None else Folder(out, Sweep.stem)
        self.earlier: dict[str, Entries] = {}
        self._due = 0.0
        if self.folder:
            self.folder.check([*Sweep.file_names(figures), _JOURNAL])
            self.folder.remove(Sweep.file_names(figures))
            self.folder.claim([*Sweep.file_names(figures), _JOURNAL])
            with contextlib.suppress(FileNotFoundError):
                for line in (self.folder.path / _JOURNAL).read_bytes().splitlines():
                    with contextlib.suppress(
                        ValueError, KeyError, TypeError, AttributeError
                    ):  # a line cut short by a crash
                        entry = json.loads(line)
                        mark = entry.pop("case")
                        self.earlier[mark] = {name: entry[name] for name in (*_COLUMNS[by], "message")} | entry

    def add(self, mark: str | None, found: Entries, rows: Callable[[], list[Entries]]) -> None:
        if self.folder is None:
            return
        if mark and found["outcome"] != "error":
            with (self.folder.path / _JOURNAL).open("a+b") as file:
                file.seek(max(file.tell() - 1, 0))
                repair = b"" if file.read(1) in (b"", b"\n") else b"\n"
                file.write(repair + json.dumps({"case": mark} | found).encode() + b"\n")
        if (began := time.monotonic()) >= self._due:  # spend at most a twentieth of the time on the table
            self.table(rows())
            self._due = began + 20 * (time.monotonic() - began)

    def table(self, rows: list[Entries]) -> None:
        if self.folder and rows:
            self.folder.write("sweep.csv", as_csv(rows))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """One row for each controller; ``runs`` holds their runs by name."""

    runs: dict[str, Run]
    stem = "comparison"

    def _columns(self) -> list[str]:
        return [
            "controller",
            "behaviour",
            "outcome",
            "t_final",
            "decay_rate",
            "effort",
            "peak_input",
            "updates",
            "threshold",
            "separates",
        ]

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """V and v of every run, on two axes."""
        from femctrl.plots.studies import comparison

        return comparison(self.runs, axes)


@with_a_bar
def compare(
    plant: Subject,
    initial: InitialValue = None,
    t_end: float | None = None,
    controllers: Mapping[str, Controller | None] | None = None,
    *,
    bracket: tuple[float, float] | None = None,
    precision: float = 1e-3,
    by: str = "behaviour",
    progress: Progress = None,
    **options: object,
) -> Comparison:
    """Run each controller, with None for the open loop. ``options`` are those of ``simulate``.

    With a ``bracket`` of factors on u₀, the factor at which each loop's behaviour changes is found too, to the
    relative ``precision``; ``by`` is that of ``threshold``. The column "separates" has the answers below and above it.
    Where there is none, its cell says why.
    """
    if not isinstance(controllers, Mapping) or not controllers:
        raise ValueError("controllers must map names to controllers, as in {'open loop': None, 'LQR': LQR(plant)}")
    options |= {name: value for name, value in (("initial", initial), ("t_end", t_end)) if value is not None}
    cases = {str(name): as_case(plant, options | {"controller": law}) for name, law in controllers.items()}
    runs = {}
    rows = []
    for name, case in cases.items():
        runs[name] = run = case.run()
        cells: Entries = {"threshold": None, "separates": None}
        try:
            if bracket is not None:
                found = threshold(case, *bracket, precision=precision, by=by)
                cells = {"threshold": found.value, "separates": " | ".join(found.answers)}
        except NoThreshold as error:
            cells["threshold"] = error.brief
        rows.append({"controller": name} | figures(run) | cells)
        if callable(progress):
            progress(len(rows), len(cases))
    return Comparison(rows, runs)
