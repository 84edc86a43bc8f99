"""Tables of numbers, as people and spreadsheets save them.

NumPy's readers and ``csv.Sniffer`` cannot tell a decimal comma from a separator, nor say
on which line a file is ambiguous.
"""

import csv
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.text import read_text
from femctrl.expressions.function import Table
from femctrl.expressions.tables import clock

Line = tuple[int, list[str]]

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_REMARK = re.compile(r"#(?![A-ZÄÖÜ/0]+[!?]|N/[AV]|NV\b|#{2,}\s*[,;\t]\s*[-+.0-9])")  # but not a spreadsheet's #DIV/0!
_SEPARATORS = (";", "\t", "|", ",", " ")


class TableFile(NamedTuple):
    """A file as it was when it was read."""

    path: Path
    text: str

    @classmethod
    def read(cls, path: Path) -> "TableFile":
        text = unicodedata.normalize("NFKC", read_text(path, checks.MAX_FILE_BYTES))
        return cls(path, clock.with_moments_joined(text.replace("−", "-").replace("–", "-")))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def read_table(path: Path) -> Table:
    """The columns x and u of initial data."""
    text = TableFile.read(path).text
    with _naming(path):
        above, data = _rows(text)
        header = next((cells for cells in reversed(above) if "x" in _names(cells)), above[-1] if above else [])
        data = [row for row in data if row[1] != header]
        return _sorted([number for number, _ in data], _values(data, _columns(header, data)), "x = ")


def measured_table(file: TableFile, name: str, column: str | int | None) -> Table:
    """A column against the first one, or against that of dates or clock times.

    ``column`` is a heading, or a number from 1. Without it there must be no choice, or a column called ``name``.
    """
    with _naming(file.path):
        above, data = _rows(file.text)
        data = [row for row in data if row[1] not in above]
        _require_iso(data)
        header = _header(above, data, str(column or name))
        arguments = _argument_columns(header, data, name if column is None else column)
        chosen = _chosen_column(header, data, arguments, name, column)
        if clock.MOMENT.fullmatch(data[0][1][arguments[0]]):
            moments = [(number, "T".join(cells[arguments[0] : arguments[-1] + 1])) for number, cells in data]
            values = [clock.seconds(moments).tolist(), *_values(data, (chosen,))]
        else:
            values = _values(data, (arguments[0], chosen))
        return _sorted([number for number, _ in data], values, "")


def _require_iso(data: list[Line]) -> None:
    for number, cells in data[:1]:
        if found := clock.LOCAL_STYLE.search(" ".join(cells)):
            raise ValueError(f"line {number}: {checks.shown(found[0])} is ambiguous; write 2024-01-31 13:00")


def _header(above: list[list[str]], data: list[Line], wanted: str) -> list[str]:
    """The row of headings. A row of units may stand between it and the data."""
    width = len(data[0][1])
    rows = [_without_loose_units(cells, width) for cells in above]
    fitting = [cells for cells in rows if len(cells) >= width] or [
        cells for cells in rows[-1:] if len(cells) > 1 < width - 1
    ]
    return next((cells for cells in reversed(fitting) if _matching(cells, wanted)), fitting[-1] if fitting else [])


def _without_loose_units(cells: list[str], width: int) -> list[str]:
    """Where spaces separate the columns, a unit such as [K] has become a cell of its own."""
    kept = [cell for cell in cells if not cell.startswith(("(", "["))]
    return kept if len(cells) > width == len(kept) else cells


def _matching(header: list[str], wanted: str) -> list[int]:
    """The columns with this heading; or else those that have it but for their case and their units."""
    exact = [k for k, cell in enumerate(header) if cell == wanted]
    bare = [re.split(r"\s*[(\[/]", cell, maxsplit=1)[0].lower() for cell in header]
    return exact or [k for k, cell in enumerate(header) if wanted.lower() in (cell.lower(), bare[k])]


def _filled(data: list[Line]) -> list[int]:
    return sorted({k for _, row in data for k, cell in enumerate(row) if cell})


def _argument_columns(header: list[str], data: list[Line], wanted: str | int) -> list[int]:
    """One column; or two, where the time of day stands beside the date."""
    first_row = data[0][1]
    filled = _filled(data)
    for k, cell in enumerate(first_row):
        if clock.DATE.fullmatch(cell) and clock.CLOCK.fullmatch("".join(first_row[k + 1 : k + 2])):
            return [k, k + 1]
        if clock.MOMENT.fullmatch(cell):
            return [k]
    has_row_numbers = len(filled) > 2 and filled[0] == 0 and header[:1] == [""]  # as pandas and R write them
    is_swapped = len(filled) == 2 and _matching(header, str(wanted)) == filled[:1]
    return [filled[has_row_numbers or is_swapped]]


def _chosen_column(
    header: list[str], data: list[Line], arguments: list[int], name: str, column: str | int | None
) -> int:
    filled = _filled(data)
    others = [k for k in filled if k not in arguments and (k > 0 or header[:1] != [""])]
    if header and filled[-1] >= len(header):
        raise ValueError("it has more columns than headings; with decimal commas, separate the columns by semicolons")
    found = [column - 1] if isinstance(column, int) else _matching(header, column or name)
    if column is None and not found:
        found = others
    if len(found) == 1 and found[0] not in arguments:
        return found[0]
    choices = ", ".join(checks.shown(header[k]) if header else str(k + 1) for k in others) or "none"
    fault = "it has several columns of values" if column is None else f"it has no one column {checks.shown(column)}"
    raise ValueError(f"{fault}; the first is the argument, and tables.{name}.column can be {choices}")


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("%") or bool(_REMARK.match(line.lstrip()))


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip().lstrip("#%") if _is_comment(line) else _REMARK.split(line, maxsplit=1)[0]
    if separator == " ":
        line = " ".join(line.split())
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        if '"' in line
        else line.split(separator)
    )
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers_in(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell) or clock.MOMENT.fullmatch(cell)) for cell in cells)


def _rows(text: str) -> tuple[list[list[str]], list[Line]]:
    """The cells of the rows above the data, and of the data."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if re.search(r'[^\s,;|"]', line)]
    comments = {number for number, line in lines if _is_comment(line)}
    if len(lines) > checks.MAX_ELEMENTS:
        raise ValueError(f"it has more than {checks.MAX_ELEMENTS:,} rows")
    sample = [line for number, line in lines if number not in comments][-200:]

    def score(separator: str) -> tuple[int, int]:
        rows = [_cells(line, separator) for line in sample]
        return sum(map(_is_data, rows)), -sum(len(c) - c.count("") - _numbers_in(c) for c in rows)

    separator = max(_SEPARATORS, key=score)
    rows = [(number, _cells(line, separator)) for number, line in lines]
    first = next((k for k, (n, cells) in enumerate(rows) if n not in comments and _is_data(cells)), None)
    if first is None:
        _require_iso(rows[-1:])
        raise ValueError("it has no rows of two numbers")
    # A row with one bad cell just above the data must be reported, and not taken for a title.
    while first and rows[first - 1][0] not in comments and _is_broken(rows[first - 1][1], rows[first][1]):
        first -= 1
    return [cells for _, cells in rows[:first]], [row for row in rows[first:] if row[0] not in comments]


def _is_data(cells: list[str]) -> bool:
    numbers = _numbers_in(cells)
    return numbers >= 2 and numbers > (len(cells) - cells.count("")) / 2 - _numbers_in(cells[:1]) / 2


def _is_broken(cells: list[str], below: list[str]) -> bool:
    return len(cells) <= len(below) and _numbers_in(cells) > 0


def _names(header: list[str]) -> list[str]:
    """Column names without units or arguments: "u0(x) [K]" is u."""
    return [re.split(r"[\s(\[/]|_?0\b", cell.lower(), maxsplit=1)[0] for cell in header]


def _columns(header: list[str], data: list[Line]) -> tuple[int, int]:
    names = _names(header)
    number, cells = max(data, key=lambda row: len(row[1]))
    if len(names) > len(cells) == len(names) - names.count(""):  # units set off by spaces
        names = [name for name in names if name]
    filled = _filled(data)
    if names.count("x") == names.count("u") == 1 and len(names) >= len(cells):
        return names.index("x"), names.index("u")
    if len(filled) != 2:
        raise ValueError(
            f"line {number} has {len(filled)} columns. Keep two, or name them x and u in a header; "
            "with decimal commas, separate the columns by semicolons"
        )
    swapped = len(names) == len(cells) and (names[filled[1]] == "x" or names[filled[0]] == "u")
    return (filled[1], filled[0]) if swapped else (filled[0], filled[1])


def _values(data: list[Line], columns: tuple[int, ...]) -> list[list[float]]:
    found = [(number, cells[k] if k < len(cells) else "") for number, cells in data for k in columns]
    for number, cell in found:
        if not _NUMBER.fullmatch(cell):
            raise ValueError(
                f"line {number}: " + (f"{checks.shown(cell)} is not a number" if cell else "a value is missing")
            )
    commas = [(number, cell) for number, cell in found if "," in cell]
    point = next(((number, cell) for number, cell in found if "." in cell), None)
    if commas and point:
        raise ValueError(
            f"line {commas[0][0]} has {commas[0][1]} but line {point[0]} has {point[1]}; "
            "use one decimal mark, and no thousands separator"
        )
    if commas and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        raise ValueError(
            f"line {commas[0][0]}: {commas[0][1]} may be a decimal or a thousands; write it with a point or neither"
        )
    values = [float(re.sub("[dD]", "e", cell).replace(",", ".")) for _, cell in found]
    for (number, cell), value in zip(found, values, strict=True):
        if not abs(value) < 1e300:
            raise ValueError(f"line {number}: {checks.shown(cell)} is too large")
    return [values[k :: len(columns)] for k in range(len(columns))]


def _sorted(numbers: list[int], values: list[list[float]], label: str) -> Table:
    order = np.argsort(values[0], kind="stable")
    x, u = np.array(values)[:, order]
    repeated = np.diff(x) == 0
    if (clashes := np.flatnonzero(repeated & (np.diff(u) != 0))).size:
        k = clashes[0]
        raise ValueError(
            f"lines {numbers[order[k]]} and {numbers[order[k + 1]]} give two values at {label}{x[k]:g}; "
            "for a step, move one of them a little"
        )
    kept = np.append(True, ~repeated)
    if kept.sum() < 2:
        raise ValueError("it needs at least two rows")
    return Table(x[kept], u[kept])
