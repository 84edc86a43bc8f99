"""history.csv, and the copy of it that grows while a run is under way."""

import contextlib
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femctrl.base.arrays import Array
from femctrl.io.folder import Folder

PARTIAL = "history.incomplete.csv"


def _line(values: Iterable[Any]) -> str:
    return ",".join(map(str, values)) + "\n"


def write_history(path: Path, history: Mapping[str, Array]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        file.write(_line(history))
        for start in range(0, len(history["t"]), 10_000):
            file.writelines(
                map(
                    _line,
                    zip(*(column[start : start + 10_000].tolist() for column in history.values()), strict=True),
                )
            )


def read_history(path: Path) -> dict[str, Array]:
    with path.open(encoding="utf-8-sig") as file:
        names = file.readline().strip().split(",")
        table = np.loadtxt(file, delimiter=",", ndmin=2)
    return {name: column.astype(int if name == "dofs" else float) for name, column in zip(names, table.T, strict=True)}


class Journal:
    """Appends rows a few times a second, so that a killed run or a full disk leaves its history."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._pending = list[str]()
        self._size = 0
        self._due = 0.0

    def __call__(self, row: Mapping[str, float]) -> None:
        if not self._size and not self._pending:
            self._pending.append(_line(row))
        self._pending.append(_line(row.values()))
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if not self._pending:
            return
        if not self._size:
            self._folder.claim([PARTIAL])
        path = self._folder.path / PARTIAL
        text = "".join(self._pending).encode()
        try:
            with path.open("ab" if self._size else "wb") as file:
                file.write(text)
        except OSError:
            with contextlib.suppress(OSError), path.open("r+b") as file:  # leave whole rows only
                file.seek(self._size)
                file.truncate(self._size + file.read().rfind(b"\n") + 1)
            self._pending = []
            raise
        self._size = self._size + len(text)
        self._pending = []
        self._due = time.monotonic() + 0.25
