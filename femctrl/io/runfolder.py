"""Write a run folder, and read it back. Nothing in it is unpickled or executed."""

import contextlib
import json
import os
import platform
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

import femctrl
from femctrl.analysis.behaviour import Assessment
from femctrl.analysis.report import SUMMARY_KEYS, Report
from femctrl.backends.choice import restored_backend
from femctrl.base.types import Entries
from femctrl.io.folder import PARTIAL, Folder, frame_name, read_history, write_history
from femctrl.io.migrations import FORMAT, StoredRun, migrated
from femctrl.simulation.record import Record, Totals

OPEN_LOOP = "open-loop"
_DATA = ("summary.json", "history.csv", "fields.npz")
_FOR_PARAVIEW = ("solution.pvd", "spacetime.vtu")
_SCRIPT = "view.py"


def check_folder(directory: str | os.PathLike[str], figures: tuple[str, ...] = ("overview.png",)) -> None:
    present = [f"frames/{path.name}" for path in (Path(directory) / "frames").glob("u_[0-9][0-9][0-9][0-9][0-9].vtu")]
    pictures = [*figures, *_FOR_PARAVIEW, frame_name(0), *present] if figures else []
    Folder(directory, "run").check([*_DATA, PARTIAL, *pictures])


def export(
    run: Report,
    directory: str | os.PathLike[str],
    figures: Mapping[str, Callable[[Path], None]],
) -> Path:
    """The history and the fields go first, under a summary that says incomplete until every file is there.

    ``figures`` maps file names to what draws them. Without any, nothing is written for ParaView either.
    """
    folder = Folder(directory, "run")
    frames = [frame_name(k) for k in range(len(run.record.frames))]
    for_paraview = [name for name in _FOR_PARAVIEW if run.record.backend.dimension == 1 or name != "spacetime.vtu"]
    script = Path(__file__).with_name("paraview_view.py").read_text("utf-8")
    is_edited = (folder.path / _SCRIPT).is_file() and (folder.path / _SCRIPT).read_bytes() != script.encode()
    if is_edited:
        folder.release(_SCRIPT)
    pictures = [*figures, *for_paraview, *frames, *[_SCRIPT] * (not is_edited)] if figures else []
    names = [*_DATA, *pictures]
    folder.claim(names)
    unfinished = {"complete": False, "notes": [*run.notes, "Incomplete: not all of this run's files were written."]}
    has_run = (folder.path / "fields.npz").exists()
    # An earlier run stays whole until all three files of this one are. Without one, the history is saved first.
    with contextlib.ExitStack() as together:
        with contextlib.ExitStack() as first:
            stack = together if has_run else first
            stack.enter_context(folder.replacing("summary.json")).write_text(_summary(run, unfinished), "utf-8")
            write_history(stack.enter_context(folder.replacing("history.csv")), run.history)
        np.savez_compressed(together.enter_context(folder.replacing("fields.npz")), **_arrays(run))
    folder.remove(set(folder.owned()) - set(_DATA))
    folder.claim(names)
    try:
        verdict = {"behaviour": run.behaviour, "behaviour_message": run.behaviour_message}
    except BaseException:  # the folder is whole without it, and a run that is loaded from there judges itself
        folder.write("summary.json", _summary(run, {}))
        folder.keep_only(_DATA)
        raise
    if figures:
        _write_for_paraview(run, folder, frames)
    if _SCRIPT in names:
        folder.write(_SCRIPT, script)
    for name, draw in figures.items():
        with folder.replacing(name) as path:
            draw(path)
    folder.write("summary.json", _summary(run, verdict))
    folder.keep_only(names)
    return folder.path


def _write_for_paraview(run: Report, folder: Folder, names: list[str]) -> None:
    from femctrl.io import vtk  # slow to import

    for name, frame in zip(names, run.record.frames, strict=True):
        with folder.replacing(name) as path:
            vtk.write_frame(path, frame, run.fluxes_in(frame))
    folder.write("solution.pvd", vtk.collection(run.times.tolist(), names))
    if run.record.backend.dimension == 1:
        with folder.replacing("spacetime.vtu") as path:
            vtk.write_spacetime(path, run.record.frames)


def _field_names(run: Report) -> list[str]:
    return list(dict.fromkeys(name for frame in run.record.frames for name in frame.fields))


def _summary(run: Report, changes: Entries) -> str:
    packages = ("scikit-fem", "numpy", "scipy", "meshio", "matplotlib")
    versions = {"femctrl": femctrl.__version__, "python": platform.python_version()}
    versions |= {name: _version(name) for name in packages}
    summary = {"format": FORMAT, "inputs": run.record.totals.inputs, "events": run.events}
    summary |= {key: getattr(run, key) for key in ("least_event_interval", *SUMMARY_KEYS)} | changes
    return to_json(summary | {"fields": _field_names(run), "versions": versions, "state": asdict(run.record.totals)})


_version = cache(metadata.version)


def to_json(content: object) -> str:
    """Strict JSON, with null where a number is not finite."""
    plain = json.loads(json.dumps(content, default=lambda value: value.tolist()), parse_constant=lambda _: None)
    return json.dumps(plain, indent=2) + "\n"


def _arrays(run: Report) -> Entries:
    record = run.record
    indicators = np.concatenate([frame.indicator for frame in record.frames])
    return record.backend.arrays(record.frames, _field_names(run)) | {
        "t": run.times,
        "indicator": indicators,
        "keys": record.keys,
    }


def read_run(directory: str | os.PathLike[str]) -> Entries:
    """The attributes of a ``Report``."""
    folder = Path(directory)
    if not (folder / "summary.json").is_file():
        raise ValueError(f"{folder} is not a run folder: it has no summary.json")
    name = "summary.json"
    try:
        summary = json.loads((folder / name).read_text("utf-8-sig"))
        if summary["format"] not in range(1, FORMAT + 1):
            raise ValueError(
                f"it has format {summary['format']}, and this femctrl reads up to {FORMAT}; upgrade femctrl"
            )
        history = read_history(folder / (name := "history.csv"))
        if history["t"][-1] != summary["t_final"]:
            raise ValueError("it does not end when the summary says")
        with (folder / (name := "fields.npz")).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        backend, frames = restored_backend(arrays, summary.get("fields", ["u"]))
        keys = arrays["keys"]
        name = "summary.json"
        summary, frames = migrated(StoredRun(summary, frames))
        values: Entries = {key: summary[key] for key in SUMMARY_KEYS} | {"notes": tuple(summary["notes"])}
        totals = Totals(**{key: value for key, value in summary["state"].items() if key in Totals.__annotations__})
        if "behaviour" in summary:
            values["stored"] = Assessment(summary["behaviour"], summary["behaviour_message"])
        cost = values["remeshings"], values["solve_seconds"], values["compile_seconds"]
        return values | {"record": Record(history, frames, backend, keys, totals, None, *cost)}
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        IndexError,
        AttributeError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else getattr(error, "strerror", None) or error
        rest = "; history.csv is whole" if name == "fields.npz" else ""
        raise ValueError(f"cannot load {folder / name}: {cause}{rest}") from None
