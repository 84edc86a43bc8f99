"""An output folder in which femctrl replaces its own files and no others, and the history that it holds."""

import contextlib
import json
import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from femctrl.base.types import Array

MANIFEST = ".femctrl.json"
_OWN_NAME = re.compile(r"(frames/)?\w[\w.-]*")
PARTIAL = "history.incomplete.csv"


class Folder:
    """``kind`` groups the files of one command, so that a run and a study can share a folder."""

    def __init__(self, path: str | os.PathLike[str], kind: str) -> None:
        self.path = Path(path)
        self.kind = kind

    def _manifest(self) -> dict[str, list[str]]:
        try:
            listed = json.loads((self.path / MANIFEST).read_text("utf-8"))
            return {kind: [name for name in names if _OWN_NAME.fullmatch(name)] for kind, names in listed.items()}
        except (OSError, ValueError, TypeError, AttributeError):
            return {}

    def owned(self) -> list[str]:
        return self._manifest().get(self.kind, [])

    def check(self, names: Iterable[str]) -> None:
        """Refuse, before any work is done, a folder in which these names cannot be written."""
        owned = set(self.owned())
        try:
            for folder in {(self.path / name).parent for name in names}:
                existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
                if not existing.is_dir():
                    raise ValueError(f"{existing} is a file, where a folder is needed")
                if not os.access(existing, os.W_OK):
                    raise ValueError(f"cannot write into {existing}: permission denied")
        except OSError as error:
            raise ValueError(f"cannot write into {self.path}: {error.strerror}") from None
        for name in names:
            if name not in owned and os.path.lexists(self.path / name):
                raise ValueError(f"{self.path / name} exists and femctrl did not write it; choose another folder")

    def claim(self, names: Iterable[str]) -> None:
        """Record the names before they are written, so that a crash leaves no file unaccounted for."""
        names = list(names)
        self.check(names)
        self.path.mkdir(parents=True, exist_ok=True)
        if not set(names) <= set(self.owned()):
            self._record({*self.owned(), *names})

    def keep_only(self, names: Iterable[str]) -> None:
        self.remove(set(self.owned()) - set(names))

    def remove(self, names: Iterable[str]) -> None:
        """Remove those of these files that femctrl wrote. A later file of the same name is then the user's."""
        owned = set(self.owned())
        for name in (removed := owned & set(names)):
            (self.path / name).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            if any(name.startswith("frames/") for name in removed):
                (self.path / "frames").rmdir()
        if removed:
            self._record(owned - removed)

    def release(self, name: str) -> None:
        """Leave a file to the user."""
        if name in (owned := set(self.owned())):
            self._record(owned - {name})

    def _record(self, names: set[str]) -> None:
        self.write(MANIFEST, json.dumps(self._manifest() | {self.kind: sorted(names)}))

    def replacing(self, name: str) -> contextlib.AbstractContextManager[Path]:
        (self.path / name).parent.mkdir(exist_ok=True)
        return replacing(self.path / name)

    def write(self, name: str, text: str) -> None:
        with self.replacing(name) as temporary:
            temporary.write_text(text, "utf-8", errors="backslashreplace", newline="")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of ``path`` once it is written whole."""
    temporary = path.with_name(f".{os.getpid()}.tmp.{path.name}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _line(values: Iterable[object]) -> str:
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


def frame_name(index: int) -> str:
    return f"frames/u_{index:05d}.vtu"
