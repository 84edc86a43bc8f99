"""Read a run folder back. Nothing in it is unpickled or executed."""

import json
import os
import zipfile
import zlib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from femctrl.analysis.behaviour import Assessment
from femctrl.analysis.report import SUMMARY_KEYS
from femctrl.backends.choice import restored_backend
from femctrl.base.sections import Entries
from femctrl.expressions.parser import with_explicit_products
from femctrl.io.export import FORMAT
from femctrl.io.history import read_history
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
        summary = {"bound_applies": True, "compile_seconds": 0.0} | summary
        values: Entries = {key: summary[key] for key in SUMMARY_KEYS} | {"notes": tuple(summary["notes"])}
        if summary["format"] < 3:
            values["case"] = _migrated(values["case"], values["case"].get("parameters", {}))
        totals = Totals(**{key: value for key, value in summary["state"].items() if key in Totals.__annotations__})
        if "behaviour" in summary:
            values["stored"] = Assessment(summary["behaviour"], summary["behaviour_message"])
        history = read_history(folder / (name := "history.csv"))
        if history["t"][-1] != values["t_final"]:
            raise ValueError("it does not end when the summary says")
        with (
            (folder / (name := "fields.npz")).open("rb") as file,
            np.load(file, allow_pickle=False) as stored,
        ):
            arrays = dict(stored)
        backend, frames = restored_backend(arrays, summary.get("fields", ["u"]))
        cost = values["remeshings"], values["solve_seconds"], values["compile_seconds"]
        return values | {"record": Record(history, frames, backend, arrays["keys"], totals, None, *cost)}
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


def _migrated(stored: object, parameters: Collection[str]) -> Any:
    """A stored case with its products spelt out. Version 0.2 took v(t - 1) for one, which is now refused."""
    if isinstance(stored, dict):
        paths = ("file", "initial_file")
        return {key: value if key in paths else _migrated(value, parameters) for key, value in stored.items()}
    if isinstance(stored, list):
        return [_migrated(value, parameters) for value in stored]
    if isinstance(stored, str):
        with suppress(ValueError):
            return with_explicit_products(stored, parameters)
    return stored
