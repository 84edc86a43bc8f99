"""A table as a user declares it: a file or a pair of arrays, and what lies between its rows."""

import os
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Array, Entries, Section
from femctrl.expressions.lookup import BETWEEN, Lookup
from femctrl.expressions.tables.clock import DATE, start_of
from femctrl.expressions.tables.reading import Reading, TableFile, measured_table

#: ``x`` and ``values`` take the place of a file. A run folder has them, and the file's name as their ``source``.
#: It has the date or the time of day of the ``first_row`` too, where x counts from there.
TABLE_KEYS = (
    "file",
    "column",
    "argument",
    "start",
    "date_format",
    "between",
    "x",
    "values",
    "source",
    "columns",
    "first_row",
)

_measured_table = lru_cache(maxsize=16)(measured_table)


def in_full(key: str, given: object) -> Entries:
    """The keys of a table that may have been given as a file or as a pair of arrays."""
    if isinstance(given, Mapping):
        return {name: value for name, value in given.items() if value is not None}
    if isinstance(given, str | os.PathLike):
        return {"file": given}
    if isinstance(given, list | tuple | np.ndarray) and len(given) == 2 and np.ndim(given[0]) == 1:
        return {"x": given[0], "values": given[1]}
    raise ValueError(f"{key} must be a file's name or a pair of arrays, not {checks.shown(given)}")


def _with_rows(name: str, given: object, is_log: bool) -> Entries:
    """Return the keys of a table, checked, with its rows in order as arrays. A log may have gaps and repeated times."""
    key = f"tables.{name}"
    table = with_dates_counted(in_full(key, given))
    for unknown in table.keys() - set(TABLE_KEYS):
        raise ValueError(f"unknown key {checks.shown(f'{key}.{unknown}')}{checks.hint(unknown, TABLE_KEYS, 0)}")
    if table.keys() & {"file", "x", "values"} not in ({"file"}, {"x", "values"}):
        raise ValueError(f"{key} needs either a file, or x and values")
    if "file" in table:
        file = table["file"] if isinstance(table["file"], TableFile) else TableFile.read(Path(table["file"]))
        columns = (column_of(f"{key}.{entry}", table.get(entry)) for entry in ("column", "argument"))
        column, argument = columns
        start, date_format = (str(table[entry]) if entry in table else None for entry in ("start", "date_format"))
        rows, zero, used = _measured_table(file, name, Reading(column, argument, start, date_format, is_log))
        table = table | {"x": rows.x, "values": rows.u, "source": file.path.name, "first_row": zero, "columns": used}
    x, values = (numbers(f"{key}.{part}", table[part], is_log) for part in ("x", "values"))
    if len(x) != len(values) or np.isfinite(x + values).sum() < 2:
        raise ValueError(f"{key} needs two rows or more, and as many values as x; it has {len(values)} and {len(x)}")
    order = x.argsort(kind="stable")
    order = order[np.isfinite(x + values)[order]]
    return table | {"x": x[order], "values": values[order]}


def logged(name: str, given: object) -> tuple[Array, Array, str | None]:
    """Return the times and the readings of a log without its gaps, and which columns of a file they are."""
    table = _with_rows(name, given, is_log=True)
    return table["x"], table["values"], table.get("columns")


def loaded(name: str, given: object) -> Entries:
    """Return the keys of a table, checked, and with its rows in place of its file."""
    table = _with_rows(name, given, is_log=False)
    between = checks.choice(f"tables.{name}.between", table.get("between", "linear"), BETWEEN)
    x = table["x"]
    for repeated in x[1:][np.diff(x) == 0]:
        raise ValueError(f"tables.{name} has two rows at {repeated:g}; for a step, move one of them a little")
    source = {
        entry: str(table[entry])
        for entry in ("source", "columns", "start", "first_row")
        if table.get(entry) is not None
    }
    return {"x": x.tolist(), "values": table["values"].tolist(), "between": between} | source


def with_dates_counted(table: Entries) -> Entries:
    """Return a table's keys with any dates in x as seconds from its start, or from the earliest."""
    given = table.get("x", ())
    if not np.iterable(given) or not isinstance(next(iter(given), None), np.datetime64 | datetime):
        return table
    zone = getattr(next(iter(given)), "tzinfo", None)
    dates = np.array([each.astimezone(UTC).replace(tzinfo=None) for each in given] if zone else given, "datetime64[us]")
    if "start" in table:
        start = start_of(str(table["start"]))
        start = start.replace(tzinfo=start.tzinfo or zone).astimezone(UTC) if zone else start
        return table | {"x": dates - np.datetime64(start.replace(tzinfo=None))}
    return table | {"x": dates - dates.min(), "first_row": str(dates.min().item())}


def notes_on(tables: Section) -> tuple[str, ...]:
    """Return a note if dated tables count from different moments, and the user has not chosen them all."""
    zeros = {name: own.get("start", own.get("first_row")) for name, own in tables.items()}
    zeros = {name: zero for name, zero in zeros.items() if zero}
    moments = {start_of(zero) if DATE.match(zero) else zero.lstrip("0") for zero in zeros.values()}
    if len(moments) < 2 or all("start" in tables[name] for name in zeros):
        return ()
    listed = ", ".join(f"{name} from {zero}" for name, zero in zeros.items())
    return (f"The dated tables count t from different moments: {listed}. To align them, give each the same start.",)


def column_of(key: str, given: object) -> str | int | None:
    """A heading, or a number from 1."""
    return given if given is None or isinstance(given, str) else checks.whole(key, given, 1)


def numbers(key: str, given: object, may_have_gaps: bool = False) -> Array:
    """One row of finite numbers. NumPy's durations become seconds, and its dates seconds from the earliest."""
    if isinstance(given, np.ma.MaskedArray) and may_have_gaps:
        given = np.ma.filled(given.astype(float), np.nan)
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        raise ValueError(f"{key} is masked in row {np.ma.getmaskarray(given).argmax() + 1}; leave such rows out")
    try:
        row = np.asarray(given)
    except ValueError:  # a ragged sequence
        row = np.empty(())
    if row.dtype.kind in "mM" and row.size:
        row = (row - row.min() if row.dtype.kind == "M" else row) / np.timedelta64(1, "s")
    if row.ndim != 1 or row.dtype.kind not in "iuf":
        raise ValueError(f"{key} must be one row of numbers, not {checks.shown(given)}")
    if not (may_have_gaps or np.isfinite(row).all()):
        raise ValueError(f"{key} is not finite in row {np.isfinite(row).argmin() + 1}")
    checks.whole(f"the length of {key}", len(row), 0, checks.MAX_BREAKS)
    return row.astype(float)


def lookup_of(name: str, table: Section) -> Lookup:
    """The function of a table that ``loaded`` has returned."""
    return Lookup.through(name, np.array(table["x"]), np.array(table["values"]), table["between"])
