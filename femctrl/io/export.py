"""Write a run folder."""

import json
import os
import platform
from dataclasses import fields
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import femctrl
from femctrl.io import vtk
from femctrl.io.folder import Folder
from femctrl.io.history import PARTIAL, write_history
from femctrl.solve.run import Run

FORMAT = 1
OPEN_LOOP = "open-loop"
COMPARED = "open-loop.owned"  # no file: an entry of the manifest, which says that OPEN_LOOP belongs to this run
RESERVED = (
    "summary.json",
    "history.csv",
    "fields.npz",
    "solution.pvd",
    "spacetime.vtu",
    "view.py",
    "overview.png",
)
SUMMARY_KEYS = tuple(f.name for f in fields(Run) if not f.name.startswith("_") and f.name != "history")
_VIEW = Path(__file__).parent / "paraview_view.py"


def frame_name(index: int) -> str:
    return f"frames/u_{index:05d}.vtu"


def check_folder(directory: str | os.PathLike[str]) -> None:
    present = [f"frames/{path.name}" for path in (Path(directory) / "frames").glob("u_[0-9][0-9][0-9][0-9][0-9].vtu")]
    Folder(directory, "run").check([*RESERVED, PARTIAL, frame_name(0), *present])


def export(run: Run, directory: str | os.PathLike[str], open_loop: Run | None = None) -> Path:
    """The history goes first, under a summary that says incomplete until every file is there."""
    from femctrl.plots.figures import save  # slow to import
    from femctrl.plots.runs import overview_figure

    folder, frames = Folder(directory, "run"), [frame_name(k) for k in range(len(run._frames))]
    compared, names = folder.owned(), [*RESERVED, *frames] + [COMPARED] * (open_loop is not None)
    folder.claim(names)
    unfinished = {
        "complete": False,
        "notes": [*run.notes, "Incomplete: not all of this run's files were written."],
    }
    with folder.replacing("history.csv") as history:
        write_history(history, run.history)
        folder.write("summary.json", _summary(run, unfinished))
    folder.remove(set(folder.owned()) - {"summary.json", "history.csv"})
    baseline = Folder(folder.path / OPEN_LOOP, "run")
    if open_loop is None and COMPARED in compared:
        baseline.clear()

    with folder.replacing("fields.npz") as path:
        np.savez_compressed(path, **_arrays(run))
    for name, frame in zip(frames, run._frames, strict=True):
        with folder.replacing(name) as path:
            vtk.write_frame(path, frame)
    folder.write("solution.pvd", vtk.collection(run.times.tolist(), frames))
    with folder.replacing("spacetime.vtu") as path:
        vtk.write_spacetime(path, run._frames)
    folder.write("view.py", _VIEW.read_text("utf-8"))
    with folder.replacing("overview.png") as path:
        save(overview_figure(run, open_loop), path)
    folder.write("summary.json", _summary(run, {}))
    folder.keep_only(names)
    return folder.path


def _summary(run: Run, changes: dict[str, Any]) -> str:
    packages = ("scikit-fem", "numpy", "scipy", "meshio", "matplotlib")
    versions = {"femctrl": femctrl.__version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in packages}
    summary = {"format": FORMAT} | {key: getattr(run, key) for key in SUMMARY_KEYS} | changes
    return to_json(summary | {"versions": versions, "state": run._state})


def to_json(content: Any) -> str:
    """Strict JSON, with null where a number is not finite."""
    plain = json.loads(json.dumps(content, default=lambda value: value.tolist()), parse_constant=lambda _: None)
    return json.dumps(plain, indent=2) + "\n"


def _arrays(run: Run) -> dict[str, Any]:
    frames = run._frames
    spaces = [frame.field.space for frame in frames]
    return {
        "t": run.times,
        "shape": np.array([(space.elements, space.degree, space.count) for space in spaces]),
        "nodes": np.concatenate([space.nodes for space in spaces]),
        "u": np.concatenate([frame.field.u for frame in frames]),
        "indicator": np.concatenate([frame.indicator for frame in frames]),
        "viscosity": np.concatenate([0 * f.field.space.nodes if f.viscosity is None else f.viscosity for f in frames]),
        "roots": run._roots,
        "keys": run._keys,
    }
