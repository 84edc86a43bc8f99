"""Tables of numbers, as people, loggers and spreadsheets save them: which columns they have, and their values."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.text import read_text
from femctrl.expressions.function import Table
from femctrl.expressions.tables import clock
from femctrl.expressions.tables.rows import NUMBER, Line, Rows, plain_text, rows_of

_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[,.][0-9]{3}")
_TIME = re.compile(r"t|(?i:(.*[ _.-])?(time|zeit|temps|tiempo|timestamp)([ _.-].*)?|elapsed|seconds|runtime)")


#: A heading, or a number from 1
Column = str | int | None


class TableFile(NamedTuple):
    """A file as it was when it was read."""

    path: Path
    text: str

    @classmethod
    def read(cls, path: Path) -> "TableFile":
        return cls(path, plain_text(read_text(path, checks.MAX_FILE_BYTES)))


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
        above, data, separator = rows_of(text, ["x", "u"])
        header = next((cells for cells in reversed(above) if "x" in _names(cells)), above[-1] if above else [])
        return _sorted([number for number, _ in data], _values(data, _columns(header, data), separator), "x = ")


class Reading(NamedTuple):
    """Which ``column`` of a file is read against which ``argument``, and how its times are written."""

    column: Column
    argument: Column
    start: str | None
    date_format: str | None
    may_repeat: bool


def measured_table(file: TableFile, name: str, how: Reading) -> tuple[Table, str | None, str]:
    """Return a column against the argument, the moment of its first row if it counts from there, and the columns.

    Without a ``column`` there must be no choice, or one called ``name``. Rows whose value is empty are skipped.
    """
    with _naming(file.path):
        text = clock.in_iso(file.text, how.date_format) if how.date_format else file.text
        rows = rows_of(text, [each for each in (how.argument, how.column or name) if isinstance(each, str)])
        data = rows.data
        header = _header(rows, str(how.column or name))
        arguments = _argument_columns(header, data, name, how.column, how.argument)
        chosen = _chosen_column(header, data, arguments, name, how.column)
        used = " against ".join(_cell(header, k) or f"column {k + 1}" for k in (chosen, arguments[-1]))
        data = [(number, cells) for number, cells in data if _cell(cells, chosen).lower() not in ("", "nan")] or data
        numbers = [number for number, _ in data]
        moments = [(number, " ".join(_cell(cells, k) for k in arguments)) for number, cells in data]
        if not clock.MOMENT.fullmatch(moments[0][1]):
            if how.start is not None:
                raise ValueError(f"tables.{name}.start is for dates and times, and its argument is a number")
            values = _values(data, (arguments[0], chosen), rows.separator)
            return _sorted(numbers, values, "", how.may_repeat), None, used
        times = clock.times_of(moments, _cell(header, arguments[-1]), how.start)
        values = [times.seconds.tolist(), *_values(data, (chosen,), rows.separator)]
        return _sorted(numbers, values, "", how.may_repeat), times.zero, used


def _cell(cells: list[str], k: int) -> str:
    return cells[k] if k < len(cells) else ""


def _header(rows: Rows, wanted: str) -> list[str]:
    """The row of headings. A row of units may stand between it and the data."""
    first_row = rows.data[0][1]
    width = len(first_row)
    above = [_fitted_to(cells, first_row) for cells in rows.above] if rows.separator == " " else rows.above
    fitting = [cells for cells in above if len(cells) >= width]
    fitting = fitting or [cells for cells in above[-1:] if len(cells) > 1 < width - 1]
    header = next((cells for cells in reversed(fitting) if _matching(cells, wanted)), fitting[-1] if fitting else [])
    if rows.separator == " " and len(header) > width:
        if width > 2 and _matching(header, wanted):
            raise ValueError(
                f"it has {len(header)} words in its headings and {width} columns, so they cannot be matched; "
                "separate the columns by commas, semicolons or tabs"
            )
        return [header[0], wanted] if width == 2 else []
    return header


def _fitted_to(cells: list[str], row: list[str]) -> list[str]:
    """Between spaces, a unit such as [K] has become a cell of its own, and a date with its time has one for two."""
    headings: list[str] = []
    for cell in cells:
        if headings and len(cells) > len(row) and cell.startswith(("(", "[", "#")):
            headings[-1] += f" {cell}"
        else:
            headings.append(cell)
    for k, cell in enumerate(row):
        if len(headings) > len(row) and " " in cell and clock.MOMENT.fullmatch(cell):
            words = min(len(cell.split()), len(headings) - len(row) + 1)
            headings[k : k + words] = [" ".join(headings[k : k + words])]
    return headings


def _matching(header: list[str], wanted: str) -> list[int]:
    """The columns with this heading; or else those that have it but for their case and their units."""
    wanted = plain_text(wanted)
    exact = [k for k, cell in enumerate(header) if cell == wanted]
    cased = [k for k, cell in enumerate(header) if _bare(cell) == wanted]
    return (
        exact or cased or [k for k, cell in enumerate(header) if wanted.lower() in (cell.lower(), _bare(cell).lower())]
    )


def _bare(heading: str) -> str:
    """Return it without its unit."""
    return re.split(r"\s*[(\[/]|[_ ](?:in )?(?:s|sec|ms|min|h)$", heading, maxsplit=1)[0]


def _filled(data: list[Line]) -> list[int]:
    return sorted({k for _, row in data for k, cell in enumerate(row) if cell})


def _argument_columns(header: list[str], data: list[Line], name: str, column: Column, argument: Column) -> list[int]:
    """One column; or two, where the date and the time of day stand apart."""
    first_row = data[0][1]
    dates, clocks, moments = (
        [k for k, cell in enumerate(first_row) if pattern.fullmatch(cell)]
        for pattern in (clock.DATE, clock.CLOCK, clock.MOMENT)
    )
    if argument is not None:
        named = [argument - 1] if isinstance(argument, int) else _matching(header, argument)
        if len(named) != 1 or named[0] >= len(first_row):
            choices = ", ".join(map(checks.shown, header)) or f"1 to {len(first_row)}"
            raise ValueError(f"it has no one column {checks.shown(argument)}; tables.{name}.argument can be {choices}")
        return [dates[0], clocks[0]] if dates and clocks and named[0] in (dates[0], clocks[0]) else named
    if whole := [k for k in moments if k not in (*dates, *clocks)]:
        return whole[:1]
    if moments:
        return [*dates[:1], *clocks[:1]]
    own = [column - 1] if isinstance(column, int) else _matching(header, column or name)
    filled = _filled(data)
    times = [k for k in filled if _TIME.fullmatch(_bare(_cell(header, k))) and own != [k]]
    if len(times) == 1:
        return times
    first = filled[len(filled) == 2 and own == filled[:1] and not isinstance(column, int)]
    if header[:1] == [""] and not times:  # an index, as pandas and R write it
        if len(filled) == 2 or not all(cells[0].isdecimal() for _, cells in data):
            return [first]
        if len(filled) == 3 and not np.diff(np.sign(np.diff(_values(data, (filled[1],))[0]))).any():
            return [filled[1]]
    if times or (len(filled) > 2 and header) or (len(header) > 2 and _counts_rows(data)):
        choices = ", ".join(checks.shown(each) for each in header if each)
        raise ValueError(f"it is not clear which column has the times; tables.{name}.argument can be {choices}")
    return [first]


def _counts_rows(data: list[Line]) -> bool:
    """Return whether the first column has whole numbers that rise by 1."""
    firsts = [cells[0] for _, cells in data]
    return all(map(str.isdecimal, firsts)) and bool((np.diff(np.array(firsts, float)) == 1).all())


def _chosen_column(header: list[str], data: list[Line], arguments: list[int], name: str, column: Column) -> int:
    filled = _filled(data)
    others = [k for k in filled if k not in arguments and (k > 0 or header[:1] != [""])]
    if header and filled[-1] >= len(header):
        raise ValueError("it has more columns than headings; with decimal commas, separate the columns by semicolons")
    found = [column - 1] if isinstance(column, int) else _matching(header, column or name)
    if column is None and found in ([], arguments):
        found = others
    if len(found) == 1 and found[0] not in arguments:
        return found[0]
    choices = ", ".join(checks.shown(header[k]) if header else str(k + 1) for k in others) or "none"
    fault = "it has several columns of values" if column is None else f"it has no one column {checks.shown(column)}"
    raise ValueError(f"{fault} beside its argument; tables.{name}.column can be {choices}")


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


def _values(data: list[Line], columns: tuple[int, ...], separator: str = ",") -> list[list[float]]:
    found = [(number, _cell(cells, k)) for number, cells in data for k in columns]
    for number, cell in found:
        if not NUMBER.fullmatch(cell):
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
    if point and all(_GROUPED.fullmatch(cell) for _, cell in found if "." in cell):
        others = ((number, cell) for number, cells in data for cell in cells if "," in cell and NUMBER.fullmatch(cell))
        if separator == ";" and any("." not in cell for _, cell in found):
            raise ValueError(
                f"line {point[0]}: {point[1]} may be a decimal or a thousands; write it with more or fewer "
                "digits, or without the point"
            )
        for number, cell in others:
            raise ValueError(
                f"line {number} has {cell}, so {point[1]} in line {point[0]} may be a decimal or a thousands; "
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


def _sorted(numbers: list[int], values: list[list[float]], label: str, may_repeat: bool = False) -> Table:
    order = np.argsort(values[0], kind="stable")
    x, u = np.array(values)[:, order]
    repeated = (np.diff(x) == 0) & (not may_repeat)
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
