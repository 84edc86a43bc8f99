"""ISO dates and clock times in a table, as seconds from the earliest."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array

_DAY = 86_400
_DATE = r"\d{4}-\d\d-\d\d"
_CLOCK = r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?"
_ZONE = r"(?:Z|[-+]\d\d(?::?\d\d)?)?"
DATE = re.compile(_DATE)
CLOCK = re.compile(_CLOCK)
MOMENT = re.compile(f"{_DATE}(?:T{_CLOCK}{_ZONE})?|{_CLOCK}")
#: 1/2/2024 is in January or in February, and AM and PM would be taken for a column of their own.
LOCAL_STYLE = re.compile(r"\b\d\d?([./-])\d\d?\1(?:\d\d){1,2}\b|\b\d{4}[./]\d\d?[./]\d\d?\b|:\d\d ?[AaPp][Mm]\b")


def with_moments_joined(text: str) -> str:
    """With a T between each date and its time of day, so that the two are one cell whatever the separator."""
    return re.sub(rf"({_DATE}) +(?=\d\d?:\d\d)", r"\1T", text)


def seconds(cells: Sequence[tuple[int, str]]) -> Array:
    """Each cell comes with its line's number."""
    if len(cells) < 2:
        return np.zeros(len(cells))
    if CLOCK.fullmatch(cells[0][1]):
        return _over_midnights(cells)
    moments = [_moment(*cell) for cell in cells]
    for (number, cell), moment in zip(cells, moments, strict=True):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise ValueError(f"line {number}: {checks.shown(cell)}; give a time zone in every row, or in none")
    moments = [moment.replace(tzinfo=moment.tzinfo or UTC) for moment in moments]
    earliest = min(moments)
    return np.array([(moment - earliest).total_seconds() for moment in moments])


def _over_midnights(cells: Sequence[tuple[int, str]]) -> Array:
    """Times of day must rise or fall. One that is over half a day out of order has passed midnight."""
    steps = np.diff([_since_midnight(*cell) for cell in cells])
    direction = 1 if np.sign(np.where(abs(steps) > _DAY / 2, -steps, steps)).sum() >= 0 or steps.min() >= 0 else -1
    steps = direction * steps
    steps[steps <= -_DAY / 2] += _DAY
    if steps.min() < 0:
        number, cell = cells[steps.argmin() + 1]
        raise ValueError(f"line {number}: {checks.shown(cell)} is out of order; sort the rows, or give their dates")
    times = direction * np.append(0, steps.cumsum())
    return times - times.min()


def _since_midnight(number: int, cell: str) -> float:
    if not (match := CLOCK.fullmatch(cell)):
        raise ValueError(f"line {number}: {checks.shown(cell)} is not a time of day, as the first row's is")
    hours, minutes, rest = match.groups("0")
    return 3600 * int(hours) + 60 * int(minutes) + float(rest.replace(",", "."))


def _moment(number: int, cell: str) -> datetime:
    try:
        return datetime.fromisoformat(re.sub(r"T(?=\d:)", "T0", cell))
    except ValueError:
        raise ValueError(f"line {number}: {checks.shown(cell)} is not a date, as the first row's is") from None
