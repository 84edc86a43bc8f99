"""Read a run folder back. Nothing in it is unpickled or executed."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from femctrl.fem.field import Field
from femctrl.fem.space import Space
from femctrl.functions import Array
from femctrl.io.export import FORMAT, SUMMARY_KEYS
from femctrl.io.history import read_history
from femctrl.solve.ledger import Frame
from femctrl.solve.run import Run


def load(directory: str | os.PathLike[str]) -> Run:
    """The run that ``femctrl run`` or ``Run.export`` wrote there, with its exact fields."""
    folder = Path(directory)
    if not (folder / "summary.json").is_file():
        raise ValueError(f"{folder} is not a run folder: it has no summary.json")
    name = "summary.json"
    try:
        summary = json.loads((folder / name).read_text("utf-8-sig"))
        if summary["format"] != FORMAT:
            raise ValueError(f"it has format {summary['format']}, and this femctrl reads {FORMAT}; upgrade femctrl")
        values: dict[str, Any] = {key: summary[key] for key in SUMMARY_KEYS} | {"notes": tuple(summary["notes"])}
        values["_state"] = summary["state"]
        history = read_history(folder / (name := "history.csv"))
        if history["t"][-1] != values["t_final"]:
            raise ValueError("it does not end when the summary says")
        with (
            (folder / (name := "fields.npz")).open("rb") as file,
            np.load(file, allow_pickle=False) as stored,
        ):
            arrays = dict(stored)
        frames = _frames(arrays)
        return Run(**values, history=history, _frames=frames, _roots=arrays["roots"], _keys=arrays["keys"])
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        IndexError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else getattr(error, "strerror", None) or error
        rest = "; history.csv is whole" if name == "fields.npz" else ""
        raise ValueError(f"cannot load {folder / name}: {cause}{rest}") from None


def _frames(arrays: dict[str, Array]) -> tuple[Frame, ...]:
    elements, degrees, counts = arrays["shape"].T
    if arrays["shape"].min() < 1:  # compiled kernels do not check their indices
        raise ValueError("its array shape has a size below one")

    def pieces(name: str, lengths: Array) -> list[Array]:
        if lengths.sum() != len(arrays[name]):
            raise ValueError(f"its array {name} has the wrong length")
        return np.split(arrays[name], lengths.cumsum()[:-1])

    spaces = map(Space, pieces("nodes", elements + 1), degrees.tolist(), counts.tolist())
    fields = map(Field, spaces, pieces("u", elements * degrees + 1))
    viscosities = (values if values.any() else None for values in pieces("viscosity", elements + 1))
    return tuple(map(Frame, arrays["t"].tolist(), fields, pieces("indicator", elements), viscosities))
