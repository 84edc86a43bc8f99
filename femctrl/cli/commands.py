"""The commands that compute. Each returns its exit status."""

import contextlib
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from femctrl.api.case import Case
from femctrl.api.run import Run
from femctrl.base import checks
from femctrl.base.progress import reporting
from femctrl.base.types import Entries
from femctrl.cli import arguments
from femctrl.io.folder import PARTIAL, Folder, Journal
from femctrl.io.runfolder import OPEN_LOOP, check_folder


def _case(options: Namespace) -> tuple[Case, Path]:
    with _bar("reading"):
        case = Case.read(options.case).set(arguments.changes(options.set))
    return case, Path(options.out) if options.out else Path("runs") / case.name


def _bar(label: str) -> contextlib.AbstractContextManager[Callable[[float, float], None]]:
    """Return a progress bar on a terminal, and nothing elsewhere."""
    return reporting(sys.stderr.isatty(), label)


@contextlib.contextmanager
def _keeping_history(out: Path) -> Iterator[None]:
    """If the files cannot be written, say what is left."""
    try:
        yield
    except OSError as error:
        kept = [out / name for name in (PARTIAL, "history.csv") if (out / name).exists()]
        error.__notes__ = [f"- the folder is incomplete; the history is in {kept[0]}"] if kept else []
        raise


def _write_unfinished(error: Any, out: Path, figures: str | None) -> None:
    """Write the run that an exception has stopped. The exception's note for Python programs gives way to ours."""
    run = error.run
    error.__notes__ = []
    traceback.clear_frames(error.__traceback__)  # which frees the solver's arrays
    try:
        run.export(out, figures=figures)
    except MemoryError:
        error.__notes__ = [f"- the folder {out} is incomplete, but has the history"]
    else:
        with contextlib.suppress(OSError):  # the terminal may be gone
            print(f"{run}\nWrote {out}")


def _simulate(case: Case, out: Path, label: str, figures: str | None) -> Run:
    """Run with a journal; whatever stops the run, write what there is of it."""
    journal = Journal(Folder(out, "run"))
    t_end = case.t_end
    with _bar(label) as advance, _keeping_history(out):

        def progress(row: dict[str, float]) -> None:
            journal(row)
            advance(row["t"], t_end)

        try:
            result = case.run(progress)
        except BaseException as error:
            if hasattr(error, "run"):
                _write_unfinished(error, out, None if isinstance(error, MemoryError) else figures)
            raise
        journal({name: column[-1].item() for name, column in result.history.items()})
        journal.flush()
    return result


def run(options: Namespace) -> int:
    case, out = _case(options)
    figures = options.figures
    check_folder(
        out, tuple(f"{name}.{figures}" for name in ("overview", "surface")[: bool(figures) * (1 + options.surface)])
    )
    if options.surface and case.backend().dimension > 1:
        raise ValueError("--surface draws u over (x, t), and is for a plant on a line")
    if options.compare:
        check_folder(out / OPEN_LOOP, (f"overview.{figures}",) if figures else ())
    result = _simulate(case, out, case.name, figures)
    baseline = None
    try:
        if options.compare:
            uncontrolled = case.set({"controller.law": "none", "plant.exact": None})
            baseline = _simulate(uncontrolled, out / OPEN_LOOP, "open loop", figures)
            with _keeping_history(out / OPEN_LOOP):
                baseline.export(out / OPEN_LOOP, figures=figures)
    finally:
        with _keeping_history(out), _bar("judging and writing"):
            result.export(out, figures=figures, surface=options.surface, open_loop=baseline)
    print(result if baseline is None else f"Open loop\n{baseline}\n\nClosed loop\n{result}")
    print(f"\nWrote {out}" + (f": see overview.{figures}, or open solution.pvd in ParaView." if figures else ""))
    return int(any(done and done.outcome == "solver_failed" for done in (result, baseline)))


def _finish(result: Any, out: Path, figures: str | None) -> int:
    print(f"{result}\n\nWrote {', '.join(str(out / name) for name in result.file_names(figures))}")
    return int(any(row.get("outcome") in ("solver_failed", "error") for row in result.rows))


def _study(options: Namespace, kind: Any, study: Callable[[Case, Callable[[float, float], None]], Any]) -> int:
    case, out = _case(options)
    Folder(out, kind.stem).check(kind.file_names(options.figures))
    with _bar(case.name) as advance:
        try:
            result = study(case, advance)
        except KeyboardInterrupt as stop:
            if hasattr(stop, "result"):
                _finish(stop.result, stop.result.export(out, figures=options.figures), options.figures)
            raise
    return _finish(result, result.export(out, figures=options.figures), options.figures)


def converge(options: Namespace) -> int:
    from femctrl.studies.converge import Convergence, converge

    degrees = arguments.values_of("mesh.degree", options.degrees) if options.degrees else None
    chosen = {"by": options.by, "levels": options.levels, "degrees": degrees, "halve": options.halve}
    return _study(options, Convergence, lambda case, advance: converge(case, **chosen, progress=advance))


def threshold(options: Namespace) -> int:
    from femctrl.studies.threshold import Threshold, threshold

    chosen = {name: getattr(options, name) for name in ("low", "high", "of", "by", "precision")}
    return _study(options, Threshold, lambda case, advance: threshold(case, **chosen, progress=advance))


def stability(options: Namespace) -> int:
    from femctrl.studies.stability import Stability, stability

    return _study(options, Stability, lambda case, _: stability(case))


def steady(options: Namespace) -> int:
    from femctrl.studies.steady import Steady, steady

    return _study(options, Steady, lambda case, _: steady(case))


def modes(options: Namespace) -> int:
    from femctrl.studies.modes import Modes, modes

    return _study(options, Modes, lambda case, _: modes(case, options.count))


def margins(options: Namespace) -> int:
    from femctrl.studies.margins import Margins, margins

    return _study(options, Margins, lambda case, _: margins(case))


def _ranges(options: Namespace) -> dict[str, tuple[float, float]]:
    return {key: arguments.range_of(key, text) for key, text in arguments.by_key("--vary", options.vary).items()}


def tune(options: Namespace) -> int:
    from femctrl.studies.tune import Tuning, tune

    ranges = _ranges(options)
    chosen = {name: getattr(options, name) for name in ("cost", "final_cost", "by")}
    with _executor(options) as executor:
        return _study(
            options, Tuning, lambda case, advance: tune(case, ranges, **chosen, executor=executor, progress=advance)
        )


def optimize(options: Namespace) -> int:
    from femctrl.studies.optimize import Optimum, optimize

    chosen = {name: getattr(options, name) for name in ("period", "cost", "final_cost", "constraints")}
    limit = options.limit[0] if len(options.limit or ()) == 1 else options.limit
    return _study(options, Optimum, lambda case, advance: optimize(case, **chosen, limit=limit, progress=advance))


def fit(options: Namespace) -> int:
    from femctrl.studies.fit import Fit, fit

    ranges = _ranges(options)
    logs: dict[str, Entries] = {name: {"file": file} for name, file in arguments.by_key("--log", options.log).items()}
    for key in ("column", "argument", "start", "date_format"):
        option = "--" + key.replace("_", "-")
        for name, text in arguments.by_key(option, getattr(options, key)).items():
            if name not in logs:
                raise ValueError(f"{option} names {checks.shown(name)}, which has no --log")
            logs[name][key] = int(text) if text.isdecimal() and key in ("column", "argument") else text
    with _executor(options) as executor:
        return _study(options, Fit, lambda case, advance: fit(case, ranges, logs, executor=executor, progress=advance))


def sweep(options: Namespace) -> int:
    from femctrl.studies.sweep import sweep

    case, out = _case(options)
    vary = {key: arguments.values_of(key, text) for key, text in map(arguments.assignment, options.vary)}
    if len(vary) < len(options.vary):
        raise ValueError("--vary names a key twice; give all its values in one list")
    with _executor(options) as executor, _bar(case.name) as advance:
        result = sweep(case, vary, by=options.by, executor=executor, out=out, figures=options.figures, progress=advance)
    status = _finish(result, out, options.figures)
    return 2 if all(row["outcome"] in ("invalid", "refused") for row in result.rows) else status


@contextlib.contextmanager
def _executor(options: Namespace) -> Iterator[Executor | None]:
    if options.scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise ValueError("--scheduler needs Dask: install femctrl with its extra [dask]") from None
        try:
            client = Client(options.scheduler, timeout=10)
        except (OSError, ValueError, TypeError) as error:
            raise ValueError(f"cannot reach a Dask scheduler at {checks.shown(options.scheduler)}: {error}") from None
        with client:
            yield client.get_executor(pure=False)
    elif checks.whole("--jobs", options.jobs, 1, 1024) == 1:
        yield None
    else:
        from femctrl.studies.workers import LocalProcesses

        yield LocalProcesses(options.jobs)
