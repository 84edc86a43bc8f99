"""The values of some keys at which a run's outputs match logged ones, in least squares."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from femctrl.api.case import Case, Subject, as_case
from femctrl.base import checks
from femctrl.base.progress import Progress, with_a_bar
from femctrl.base.types import SAME, TINY, Array, Entries
from femctrl.expressions.tables.declared import logged
from femctrl.simulation.recorder import Trace
from femctrl.studies.result import Result
from femctrl.studies.trials import Outcome, Trials, keeping_the_best, tied_keys
from femctrl.system.backend import sharing_work
from femctrl.system.field import variation

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

_SCANNED = (4, 16, 64)  # points for each key, for as long as the best fit is far from the logs
_SIDE_MINIMUM = 0.1  # of the logs' range, from which a misfit may be that of another minimum
_FAR = 0.03  # the same, from which a misfit that follows a curve is no noise
_ABOVE_NOISE = 100.0  # times the runs' own errors, from which a change of the residuals counts
_INDEPENDENT = 8  # the least count of independent residuals that can pass for noise
_MOST_STOPS = 200  # logged times at which a run ends a step; between them its outputs are interpolated
_MOST_ITERATIONS = 60
_TIED = 0.01  # of the largest, below which a singular value of the scaled Jacobian ties some keys together


class Log(NamedTuple):
    """The logged values of one output."""

    t: Array
    values: Array


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The best ``values`` by key, their standard ``errors``, and the ``case`` that has them.

    The errors assume that the model is right, and that the logs' own errors are of one size. They allow for noise
    that a logger has smoothed. They are infinite where the model does not fit, or the logs do not determine a key.
    ``residuals`` has, for each output, the logged times and the model's values less the logged ones. ``deviation`` is
    the size of a log's error that they suggest.
    """

    values: dict[str, float]
    errors: dict[str, float]
    deviation: float
    residuals: dict[str, Log]
    case: Case
    notes: tuple[str, ...]
    _logs: dict[str, Log]
    stem = "fit"
    _in_json = ("values", "errors", "deviation", "notes")

    def _conclusion(self) -> str:
        count = sum(len(log.t) for log in self._logs.values())
        return " ".join(
            [f"The model misses the {count} logged values by about {self.deviation:.3g} each.", *self.notes]
        )

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """The logs with the model's outputs, and the residuals, on two axes."""
        from femctrl.plots.studies import fitted

        return fitted(self._logs, self.residuals, axes)

    def _more_in_json(self) -> Entries:
        return {"residuals": {name: each._asdict() for name, each in self.residuals.items()}}


@with_a_bar
def fit(
    case: Subject,
    ranges: Mapping[str, Sequence[float]],
    logs: Mapping[str, object],
    *,
    executor: Executor | None = None,
    progress: Progress = None,
    **options: object,
) -> Fit:
    """Find the values of some keys at which the run's outputs are nearest to logged ones, in least squares.

    Parameters
    ----------
    ranges
        The least and the greatest value of each numeric key, as ``{"parameters.a": (0.01, 5)}``.
    logs
        For each output or state by name, its values against t, in any form that a table has: a pair of arrays, a file,
        or a dictionary with ``file`` and ``column``. Gaps and rows before t = 0 are left out, and a time may be
        repeated. All count alike, so scale an output whose unit differs.
    executor, progress
        As for ``sweep``. The scan and the differences of each Jacobian run side by side.
    """
    case = as_case(case, options)
    known, sources = _checked_logs(case, logs)
    times = np.unique(np.concatenate([log.t for log in known.values()]))
    stops = times[np.unique(np.linspace(0, len(times) - 1, _MOST_STOPS).astype(int))]
    settings = {"solve.t_end": times[-1], "solve.times": stops[stops > 0], "solve.frames": 2, "plant.exact": None}
    trials = Trials(case.set(settings), ranges, partial(_misfit, known), executor, progress)
    count = sum(len(log.t) for log in known.values())
    if count <= len(trials.keys):
        raise ValueError(f"{len(trials.keys)} keys need more than {count} logged values")
    tolerance = case.settings().tolerance
    signal = np.mean([variation(log.values) for log in known.values()])
    noise = tolerance * signal * count**0.5  # the norm of the runs' own errors
    splits = np.cumsum([len(log.t) for log in known.values()])[:-1]

    def misfit() -> tuple[list[Array], float]:
        """Return the best trial's residuals for each log, and their deviation."""
        outcome = trials.best[1]
        return np.split(np.asarray(outcome.residuals), splits), (outcome.cost / (count - len(trials.keys))) ** 0.5

    def result(spreads: Array, notes: list[str]) -> Fit:
        point = trials.best[0]
        parts, deviation = misfit()
        values = trials.values_at(point)
        errors = {
            key: float(each * deviation if each < np.inf else each) for key, each in zip(values, spreads, strict=True)
        }
        residuals = {name: Log(log.t, part) for (name, log), part in zip(known.items(), parts, strict=True)}
        rows = [{"key": key, "value": values[key], "standard_error": errors[key]} for key in values]
        notes = [*trials.notes(point), *notes, *sources]
        return Fit(rows, values, errors, deviation, residuals, case.set(values), tuple(notes), known)

    with (
        keeping_the_best(trials, lambda: result(np.full(len(trials.keys), np.inf), ["The search was interrupted."])),
        sharing_work(keeps_mesh=True),
    ):
        for scanned in _SCANNED:
            has_converged = _search(trials, scanned, tolerance, noise, count)
            parts, deviation = misfit()
            alike = _correlation_length(parts) if trials.best[1].cost ** 0.5 > _ABOVE_NOISE * noise else 1.0
            if alike == 1 or deviation < _SIDE_MINIMUM * signal:
                break
        spreads, notes = _spreads(trials, trials.best[0], tolerance, noise)
    notes += trials.confirm(_ABOVE_NOISE**0.5 * noise * (2 * trials.best[1].cost ** 0.5 + _ABOVE_NOISE**0.5 * noise))
    if (alike > 1 and deviation > _FAR * signal) or count < _INDEPENDENT * alike > _INDEPENDENT:
        spreads[:] = np.inf
        notes.append(
            "The model does not fit: its residuals follow a curve, and are no noise. So no errors are given. "
            "Check the model, and the ranges."
        )
    elif alike > 1:
        notes.append(f"About {alike:.2g} successive residuals are alike, and the errors allow for that.")
    notes += ["The search had not converged when it was stopped."] * (not has_converged)
    return result(spreads * alike**0.5, notes)


def _checked_logs(case: Case, logs: object) -> tuple[dict[str, Log], list[str]]:
    """Return the logs, and a note on the columns of each file."""
    if not isinstance(logs, Mapping) or not logs:
        raise ValueError('fit needs logs by output, as in {"near": (t, values)}')
    equations = case.loop().equations
    names = [*equations.outputs, *equations.names.states]
    t_end = case.t_end
    found = {}
    notes: list[str] = []
    for name, given in logs.items():
        if name not in names:
            raise ValueError(f"logs.{name}: the case has no such output or state{checks.hint(name, names, 0)}")
        try:
            t, values, columns = logged(name, given)
            notes += [f"The log of {name} is {columns}."] * bool(columns)
        except ValueError as error:
            raise ValueError(str(error).replace(f"tables.{name}", f"logs.{name}")) from None
        found[name] = Log(t[t >= 0], values[t >= 0])
        if t[-1] <= 0 or t[-1] > t_end * (1 + SAME):
            raise ValueError(
                f"logs.{name} runs from t = {t[0]:g} to {t[-1]:g}, which is outside the run from 0 to "
                f"solve.t_end = {t_end:g}"
            )
    return found, notes


def _misfit(logs: dict[str, Log], case: Case) -> Outcome:
    trace = Trace(list(logs))
    run = case.run(trace)
    if run.outcome != "completed":
        return Outcome(np.inf, run.outcome, lasted=run.t_final)
    residuals = np.concatenate([trace.at(name, log.t) - log.values for name, log in logs.items()])
    return Outcome(float(residuals @ residuals), "" if run.resolved else "The run there is not resolved.", residuals)


def _search(trials: Trials, scanned: int, tolerance: float, noise: float, count: int) -> bool:
    """Go on from the best point of a scan by SciPy's trust region, which backs away from a trial that fails."""

    def residuals(point: Array) -> Array:
        found = trials([point - 1])[0].residuals
        return np.full(count, np.inf) if found is None else found / noise

    def jacobian(point: Array) -> Array:
        return _jacobian(trials, point - 1, tolerance, noise)[0] / noise

    points, ranks = trials.scan(scanned * len(trials.keys))
    start = 1 + points[ranks.argmin()].clip(1e-9, 1 - 1e-9)  # SciPy's first step is as long as its start
    limits = {"xtol": tolerance * trials.sizes.min(), "ftol": tolerance, "gtol": None, "max_nfev": _MOST_ITERATIONS}
    with np.errstate(all="ignore"):
        return bool(least_squares(residuals, start, jacobian, (1, 2), x_scale=trials.sizes, **limits).status)


def _jacobian(trials: Trials, point: Array, tolerance: float, noise: float) -> tuple[Array, Array]:
    """Return the residuals' derivatives in a point's entries, and those of the values.

    They are central differences, whose steps balance their own error against a run's, and grow while the change is
    lost in the ``noise``. A side that fails is left out.
    """
    steps = np.diag(0.5 * tolerance ** (1 / 3) * trials.sizes)
    trials([(point + sign * step).clip(0, 1) for step in steps for sign in (-1, 1)])
    columns = []
    slopes = []
    for k, step in enumerate(steps):
        for factor in (1, 10, 100):
            sides = ((point + sign * factor * step).clip(0, 1) for sign in (-1, 1))
            low, high = (each if np.isfinite(trials.cost(each)) else point for each in sides)
            before, after = (np.asarray(each.residuals) for each in trials([low, high]))
            if is_seen := np.linalg.norm(after - before) > _ABOVE_NOISE**0.5 * noise:
                break
        least, greatest = (trials.values_at(each)[trials.keys[k]] for each in (low, high))
        columns.append(is_seen * (after - before) / ((high - low)[k] or 1.0))
        slopes.append((greatest - least) / ((high - low)[k] or 1.0))
    return np.column_stack(columns), np.array(slopes)


def _correlation_length(parts: Sequence[Array]) -> float:
    """Return how many successive residuals count as one, which is 1 unless neighbours are clearly alike.

    It is twice the sum of the autocorrelations before the first negative one, plus 1.
    """
    count = sum(map(len, parts))
    products = np.zeros(count + 1)
    for part in parts:
        products[: len(part)] += np.fft.irfft(abs(np.fft.rfft(part, 2 * len(part))) ** 2)[: len(part)]
    correlations = products[1:] / products[0]
    if correlations[0] < min(2.5 / count**0.5, 0.5):
        return 1.0
    return float(1 + 2 * correlations[: (correlations <= 0).argmax()].sum())


def _spreads(trials: Trials, point: Array, tolerance: float, noise: float) -> tuple[Array, list[str]]:
    """Return each value's standard error for logs of deviation 1, and notes on what the logs do not determine.

    ``noise`` is the norm of the residuals' own errors.
    """
    jacobian, slopes = _jacobian(trials, point, tolerance, noise)
    norms = np.linalg.norm(jacobian, axis=0)
    matters = norms > 0
    notes = [f"The logs do not determine {key}." for key, own in zip(trials.keys, matters, strict=True) if not own]
    spreads = np.full(len(point), np.inf)
    if not matters.any():
        return spreads, notes
    _, values, directions = np.linalg.svd(jacobian[:, matters] / norms[matters], full_matrices=False)
    spreads[matters] = np.linalg.norm(directions / np.maximum(values, TINY)[:, None], axis=0)
    spreads[matters] *= slopes[matters] / norms[matters]
    places = np.flatnonzero(matters)
    for direction in directions[values < _TIED * values[0]]:
        names = tied_keys([trials.keys[k] for k in places], direction)
        notes.append(f"The logs cannot tell {names} apart: other combinations fit nearly as well.")
        spreads[places[abs(direction) > 0.1 * abs(direction).max()]] = np.inf
    return spreads, notes
