"""Dates, times of day and durations in a table, as seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Array

#: A cell with the number of its line
Cell = tuple[int, str]

_DAY = 86_400
_LOCAL_DATE = r"(\d\d?)[./-](\d\d?)[./-](\d{4})"
_MONTHS = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = rf"(?:\d{{4}}[./-]\d\d?[./-]\d\d?|{_LOCAL_DATE}|\d\d?[ -]{_MONTHS}[ -]\d{{4}})"
_CLOCK = r"(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?(?: ?([AaPp])[Mm]\b)?"
#: The zones that are known by name, with their hours from UTC
_ZONES = {
    "UTC": 0,
    "GMT": 0,
    "Z": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
}
_ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "BST": 1, "JST": 9}
_OFFSET = r"[-+]\d\d?(?::?\d\d)?"
_ZONE = rf"(?: ?(?:{'|'.join(_ZONES)})(?:{_OFFSET})?\b|{_OFFSET}| [-+]\d\d:\d\d| [-+][01]\d[03]0(?=\s+\S|$))"
DATE = re.compile(_DATE)
CLOCK = re.compile(rf"{_CLOCK}{_ZONE}?")
_DAYS = re.compile(rf"(\d+) days?,? +({_CLOCK})")
MOMENT = re.compile(rf"{_DATE}(?:(?:T| +){_CLOCK}{_ZONE}?)?|\d+ days?,? +{_CLOCK}|{CLOCK.pattern}")
#: A date whose year has two digits, and so could be any of its three numbers
SHORT_DATE = re.compile(r"(?<![\d./-])\d\d?([./-])\d\d?\1\d\d(?![\d./-])")
_DIRECTIVES = {**dict.fromkeys(("%a", "%A", "%b", "%B", "%p", "%Z"), "[A-Za-z]+"), "%z": rf"(?:Z|{_OFFSET})", "%%": "%"}
_IN_MINUTES = re.compile(r"(?i)(?<![h:])\b(mm?|min):(ss?|sec)\b")
_IN_HOURS = re.compile(r"(?i)\b(hh?|hours?):(mm?|min)\b")
_ELAPSED = re.compile(r"(?i)elapsed|duration|run ?time|dauer")


class Times(NamedTuple):
    """``zero`` is the date or the time of day from which they count, if the table chose it."""

    seconds: Array
    zero: str | None


def times_of(cells: Sequence[Cell], heading: str, start: str | None) -> Times:
    """Return a column as seconds from ``start``, or from its earliest row. Durations stay as they are."""
    first = cells[0][1]
    if DATE.match(first):
        return _from_dates(cells, start)
    in_minutes = bool(_IN_MINUTES.search(heading)) or bool(re.fullmatch(r"\d+:\d\d[.,]\d+", first))
    seconds = np.array([_since_midnight(*cell, in_minutes) for cell in cells])
    if in_minutes or _ELAPSED.search(heading) or _DAYS.fullmatch(first):
        if start is not None:
            raise ValueError("its argument is a duration, which has no start")
        return Times(seconds, None)
    if first.count(":") == 1 and _DAY < seconds.max() < 60 * 3600 and not _IN_HOURS.search(heading):
        number, cell = cells[int(seconds.argmax())]
        raise ValueError(
            f"line {number}: {checks.shown(cell)} is ambiguous; put mm:ss or hh:mm in the column's heading"
        )
    seconds = _over_midnights(cells, seconds)
    if start is None:
        return Times(seconds - seconds.min(), str(timedelta(seconds=float(seconds.min() % _DAY))))
    if not CLOCK.fullmatch(start):
        raise ValueError(f"its rows have no dates, so start must be a time of day, not {checks.shown(start)}")
    return Times(seconds - seconds.min() + seconds.min() % _DAY - _since_midnight(0, start, False), None)


def _from_dates(cells: Sequence[Cell], start: str | None) -> Times:
    is_day_first = _is_day_first(cells)
    moments = [_moment(f"line {number}", cell, is_day_first) for number, cell in cells]
    for (number, cell), moment in zip(cells, moments, strict=True):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise ValueError(f"line {number}: {checks.shown(cell)}; give a time zone in every row, or in none")
    zero = min(moments) if start is None else start_of(start, is_day_first)
    # Where only one of the two has a zone, it is that of both.
    zero = zero.replace(tzinfo=moments[0].tzinfo and (zero.tzinfo or moments[0].tzinfo))
    seconds = np.array([(moment - zero).total_seconds() for moment in moments])
    return Times(seconds, str(zero.astimezone(UTC) if zero.tzinfo else zero) if start is None else None)


def start_of(start: str, is_day_first: bool | None = None) -> datetime:
    """Return a table's zero of time, which may be written as its rows are."""
    if not (DATE.match(start) and MOMENT.fullmatch(start)):
        raise ValueError(f"start must be a date such as 2024-01-31 13:00, not {checks.shown(start)}")
    return _moment("start", start, _is_day_first([(0, start)]) if is_day_first is None else is_day_first)


def _is_day_first(cells: Sequence[Cell]) -> bool | None:
    """Return it for dates such as 31.01.2024, of which one must have a day above 12. Others give None."""
    found = [match for _, cell in cells if (match := re.match(_LOCAL_DATE, cell))]
    if not found:
        return None
    firsts, seconds = (max(int(match[k]) for match in found) for k in (1, 2))
    if max(firsts, seconds) <= 12 and any(int(match[1]) != int(match[2]) for match in found):
        raise ValueError(f"{checks.shown(found[0][0])} is ambiguous, since no day is above 12; write 2024-01-31 13:00")
    return firsts > 12


def _moment(place: str, cell: str, is_day_first: bool | None) -> datetime:
    from dateutil import parser  # slow to import

    with suppress(ValueError):
        return datetime.fromisoformat(cell)
    local = re.match(_LOCAL_DATE, cell)
    try:
        if not (DATE.match(cell) and MOMENT.fullmatch(cell)):
            raise ValueError
        if local:  # dateutil would exchange the two where that makes a date
            day, month = (local[1], local[2]) if is_day_first else (local[2], local[1])
            cell_in_order = f"{local[3]}-{month}-{day}{cell[local.end() :]}"
            datetime(int(local[3]), int(month), int(day))
        # dateutil takes UTC+1 to be west of Greenwich
        plain = re.sub(r" ?(?:UTC|GMT)(?=[-+])", "", cell_in_order if local else cell)
        zones = {name: timezone(timedelta(hours=hours)) for name, hours in _ZONES.items()}
        return parser.parse(plain, yearfirst=True, tzinfos=zones)
    except (ValueError, OverflowError):
        raise ValueError(f"{place}: {checks.shown(cell)} is not a date, as the first row's is") from None


def _over_midnights(cells: Sequence[Cell], seconds: Array) -> Array:
    """Times of day must rise or fall. One that is over half a day out of order has passed midnight."""
    steps = np.diff(seconds)
    if not steps.size:
        return seconds
    direction = 1 if np.sign(np.where(abs(steps) > _DAY / 2, -steps, steps)).sum() >= 0 or steps.min() >= 0 else -1
    steps = direction * steps
    steps[steps <= -_DAY / 2] += _DAY
    if steps.min() < 0:
        number, cell = cells[int(steps.argmin()) + 1]
        raise ValueError(f"line {number}: {checks.shown(cell)} is out of order; sort the rows, or give their dates")
    return seconds[0] + direction * np.append(0, steps.cumsum())


def _since_midnight(number: int, cell: str, in_minutes: bool) -> float:
    if days := _DAYS.fullmatch(cell):
        return _DAY * int(days[1]) + _since_midnight(number, days[2], False)
    if not (match := CLOCK.fullmatch(cell)):
        raise ValueError(f"line {number}: {checks.shown(cell)} is not a time of day, as the first row's is")
    first, second, third, fraction, half = match.groups()
    hours, minutes, seconds = (0, first, second) if in_minutes and third is None else (first, second, third or 0)
    hours = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
    local = 3600 * hours + 60 * int(minutes) + int(seconds) + float((fraction or "0").replace(",", "."))
    zone = cell[match.end(max(k for k in range(1, 6) if match[k])) + bool(half) :]
    offset = _moment(f"line {number}", f"2000-01-01 12:00{zone}", None).utcoffset() if zone.strip() else None
    return local - (offset.total_seconds() if offset else 0)


def in_iso(text: str, date_format: str) -> str:
    """Return a table's text with its dates, which have this format of ``strptime``, as 2024-01-31 13:00:00."""
    parts = re.split(r"(%.)", date_format)
    pattern = "".join(_DIRECTIVES.get(part, r"\d+") if part.startswith("%") else re.escape(part) for part in parts)
    changed, count = re.subn(pattern, lambda found: str(datetime.strptime(found[0], date_format)), text)
    if not count:
        raise ValueError(f"it has no date in the format {checks.shown(date_format)}")
    return changed
