"""Read a user's file, whatever saved it."""

import re
from pathlib import Path


def exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # a name too long for the file system, for one
        return False


def locate(name: str, folders: list[Path]) -> Path:
    """The file in the first folder that has it, also if its path was written on Windows."""
    paths = [folder / spelling for folder in folders for spelling in (name, name.replace("\\", "/"))]
    return next(filter(exists, paths), paths[0])


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit / 1e6:g} MB")
    return content


def read_text(path: Path, limit: int) -> str:
    """Return a file's text, with plain line ends."""
    from charset_normalizer import from_bytes  # slow to import

    readings = from_bytes(read_bytes(path, limit), cp_isolation=["utf_8", "utf_16", "utf_16_le", "cp1252"])
    text = min(map(str, readings), key=len, default="\x00")  # any bytes pass for cp1252, as a character each
    if "\x00" in text:
        raise ValueError(f"{path} is not a text file; save a spreadsheet as plain text, such as CSV")
    return re.sub("\r*\n|\r", "\n", text)
