"""Read a run folder back. Nothing in it is unpickled or executed."""

import json
import os
import zipfile
import zlib
from pathlib import Path

import numpy as np

from femctrl.analysis.behaviour import Assessment
from femctrl.analysis.report import SUMMARY_KEYS
from femctrl.backends.choice import restored_backend
from femctrl.base.types import Entries
from femctrl.io.folder import read_history
from femctrl.io.migrations import FORMAT, StoredRun, migrated
from femctrl.simulation.record import Record, Totals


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
