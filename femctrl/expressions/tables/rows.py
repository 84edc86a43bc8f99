"""From the text of a table to its rows of cells.

NumPy's readers and ``csv.Sniffer`` cannot tell a decimal comma from a separator, nor say on which line a file is
ambiguous.
"""

import csv
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from femctrl.base import checks
from femctrl.expressions.tables import clock

#: A line's number, and its cells
Line = tuple[int, list[str]]

NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_REMARK = re.compile(r"#(?![A-ZÄÖÜ/0]+[!?]|N/[AV]|NV\b|#{2,}\s*[,;\t]\s*[-+.0-9])")  # but not a spreadsheet's #DIV/0!
_REMARK_AFTER_HEADINGS = re.compile(r"\s# +[^\s,;|\d]")  # but not Sensor #1
_POWER_OF_TEN = re.compile(r"(?:(?<=\d) ?[×x·⋅*] ?|(?<![\d.,])())10([⁺⁻]?[⁰¹²³⁴-⁹]+)")
_WORD = re.compile(rf""""[^"]*"|(?:{clock.MOMENT.pattern})(?!\S)|\S+""")
_SEPARATORS = (";", "\t", "|", ",", " ")


class Rows(NamedTuple):
    """``above`` has the rows of titles and headings."""

    above: list[list[str]]
    data: list[Line]
    separator: str


def plain_text(text: str) -> str:
    """Return it with the usual forms of digits, signs and spaces. A raised digit or a fraction is no usual digit."""
    if text.isascii():
        return text

    def as_exponent(power: re.Match[str]) -> str:
        return "1" * (power[1] is not None) + "e" + unicodedata.normalize("NFKC", power[2])

    text = _POWER_OF_TEN.sub(as_exponent, text)
    usual = {ord(each): unicodedata.normalize("NFKC", each) for each in set(text) if unicodedata.category(each) != "No"}
    return text.translate(usual).replace("−", "-").replace("–", "-")


def rows_of(text: str, headings: Sequence[str] = ()) -> Rows:
    """Return a table's rows. Its data lie below any row that has all these ``headings``, whatever stands above."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if re.search(r'[^\s,;|"]', line)]
    comments = {number for number, line in lines if _is_comment(line)}
    if len(lines) > checks.MAX_BREAKS:
        raise ValueError(f"it has more than {checks.MAX_BREAKS:,} rows")
    sample = [line for number, line in lines if number not in comments][-200:]

    def score(separator: str) -> tuple[int, int]:
        rows = [_cells(line, separator) for line in sample]
        return sum(map(_is_data, rows)), -sum(len(c) - c.count("") - _numbers_in(c) for c in rows)

    separator = max(_SEPARATORS, key=score)
    rows = [(number, _cells(line, separator)) for number, line in lines]
    top = next((k for k, (_, cells) in enumerate(rows) if headings and {*headings} <= {*cells}), 0)
    first = next((k for k, (n, cells) in enumerate(rows) if k >= top and n not in comments and _is_data(cells)), None)
    for number, line in lines[-1:] if first is None else lines[first : first + 1]:
        if found := clock.SHORT_DATE.search(line):
            raise ValueError(
                f"line {number}: {checks.shown(found[0])} is ambiguous; give its date_format, or write 2024-01-31 13:00"
            )
    if first is None:
        raise ValueError("it has no rows of two numbers")
    # A row with one bad cell just above the data must be reported, and not taken for a title.
    while first and rows[first - 1][0] not in comments and _is_broken(rows[first - 1][1], rows[first][1]):
        first -= 1
    above = [_headings(line, separator, len(rows[first][1])) for _, line in lines[:first]]
    repeated = [cells for _, cells in rows[:first]]
    data = [row for row in rows[first:] if row[0] not in comments and row[1] not in repeated]
    return Rows(above, _with_gaps(data, dict(lines)) if separator == " " else data, separator)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("%") or bool(_REMARK.match(line.lstrip()))


def _cells(line: str, separator: str, remark: re.Pattern[str] = _REMARK) -> list[str]:
    line = line.strip().lstrip("#%") if _is_comment(line) else remark.split(line, maxsplit=1)[0]
    if separator == " ":
        cells = [word[0].strip('"') for word in _WORD.finditer(line)]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _headings(line: str, separator: str, width: int) -> list[str]:
    """Between spaces, a heading may have several words if wider gaps set the columns apart."""
    cells = _cells(line, separator, _REMARK_AFTER_HEADINGS)
    if separator != " " or len(cells) <= width:
        return cells
    phrases = _cells(re.sub(r"\s{2,}", "\t", line.strip().lstrip("#%").strip()), "\t", _REMARK_AFTER_HEADINGS)
    return phrases if len(phrases) == width else cells


def _with_gaps(data: list[Line], lines: dict[int, str]) -> list[Line]:
    """Return rows between spaces with an empty cell for each gap, which only aligned columns can show."""
    width = max(len(cells) for _, cells in data)
    if all(len(cells) == width for _, cells in data):
        return data
    spans = {n: [word.span() for word in _WORD.finditer(lines[n].expandtabs())][: len(cells)] for n, cells in data}
    full = [own for own in spans.values() if len(own) == width]
    columns = [(min(own[k][0] for own in full), max(own[k][1] for own in full)) for k in range(width)]
    filled = []
    for number, cells in data:
        places = [[k for k, (a, b) in enumerate(columns) if start < b and a < end] for start, end in spans[number]]
        is_padded = len(cells) == 1 or "  " in lines[number].expandtabs()
        if len(cells) < width and not (is_padded and all(len(each) == 1 for each in places)):
            raise ValueError(f"line {number}: a value is missing, and the spaces do not show of which column")
        by_column = {own[0]: cell for own, cell in zip(places, cells, strict=True)}
        filled.append((number, cells if len(cells) == width else [by_column.get(k, "") for k in range(width)]))
    return filled


def _is_data(cells: list[str]) -> bool:
    numbers = _numbers_in(cells)
    return numbers >= 2 and numbers > (len(cells) - cells.count("")) / 2 - _numbers_in(cells[:1]) / 2


def _is_broken(cells: list[str], below: list[str]) -> bool:
    return len(cells) <= len(below) and _numbers_in(cells) > 0


def _numbers_in(cells: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell) or clock.MOMENT.fullmatch(cell)) for cell in cells)
