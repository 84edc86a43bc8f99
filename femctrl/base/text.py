"""Read a user's file, whatever saved it."""

import codecs
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    """The text with plain line ends. Bytes that are not UTF-8 are read as Windows' code page 1252."""
    content = read_bytes(path, limit)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a spreadsheet or an archive; save it as plain text")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:400]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"{path} is not valid {encoding.upper()}; it may be cut short") from None
        text = content.decode("cp1252", errors="replace")
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError(f"{path} is not a text file")
    return re.sub("\r*\n|\r", "\n", text.replace("\ufeff", "").replace("\u200b", ""))
