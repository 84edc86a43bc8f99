"""A table as a user declares it: a file or a pair of arrays, and what lies between its rows."""

import os
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.sections import Entries, Section
from femctrl.expressions.lookup import BETWEEN, Lookup
from femctrl.expressions.tables.reading import TableFile, measured_table

#: ``x`` and ``values`` take the place of a file. A run folder has them, and the file's name as their ``source``.
TABLE_KEYS = ("file", "column", "between", "x", "values", "source")

_measured_table = lru_cache(maxsize=16)(measured_table)


def in_full(key: str, given: object) -> Entries:
    """The keys of a table that may have been given as a file or as a pair of arrays."""
    if isinstance(given, Mapping):
        return {name: value for name, value in given.items() if value is not None}
    if isinstance(given, str | os.PathLike):
        return {"file": given}
    if isinstance(given, list | tuple | np.ndarray) and np.ndim(given[:1]) == 2 and len(given) == 2:
        return {"x": given[0], "values": given[1]}
    raise ValueError(f"{key} must be a file's name or a pair of arrays, not {checks.shown(given)}")


def loaded(name: str, given: object) -> Entries:
    """The keys of a table, checked, and with its rows in place of its file."""
    key = f"tables.{name}"
    table = in_full(key, given)
    for unknown in table.keys() - set(TABLE_KEYS):
        raise ValueError(f"unknown key {checks.shown(f'{key}.{unknown}')}{checks.hint(unknown, TABLE_KEYS, 0)}")
    between = checks.choice(f"{key}.between", table.get("between", "linear"), BETWEEN)
    if table.keys() & {"file", "x", "values"} not in ({"file"}, {"x", "values"}):
        raise ValueError(f"{key} needs either a file, or x and values")
    if "file" in table:
        file = table["file"] if isinstance(table["file"], TableFile) else TableFile.read(Path(table["file"]))
        rows = _measured_table(file, name, column_of(f"{key}.column", table.get("column")))
        table = {"x": rows.x, "values": rows.u, "source": file.path.name}
    x, values = (numbers(f"{key}.{part}", table[part]) for part in ("x", "values"))
    if len(x) != len(values) or len(x) < 2:
        raise ValueError(f"{key} needs two rows or more, and as many values as x; it has {len(values)} and {len(x)}")
    order = x.argsort()
    if (repeated := np.diff(x[order]) == 0).any():
        raise ValueError(
            f"{key} has two rows at {x[order][repeated.argmax()]:g}; for a step, move one of them a little"
        )
    source = {"source": str(table["source"])} if "source" in table else {}
    return {"x": x[order].tolist(), "values": values[order].tolist(), "between": between} | source


def column_of(key: str, given: object) -> str | int | None:
    """A heading, or a number from 1."""
    return given if given is None or isinstance(given, str) else checks.whole(key, given, 1)


def numbers(key: str, given: object) -> Array:
    """One row of finite numbers. NumPy's dates become seconds from the earliest."""
    try:
        row = np.asarray(given)
    except ValueError:  # a ragged sequence
        row = np.empty(())
    if row.dtype.kind in "mM" and row.size:
        row = (row - row.min()) / np.timedelta64(1, "s")
    if row.ndim != 1 or row.dtype.kind not in "iuf":
        raise ValueError(f"{key} must be one row of numbers, not {checks.shown(given)}")
    if not np.isfinite(row).all():
        raise ValueError(f"{key} is not finite in row {np.isfinite(row).argmin() + 1}")
    checks.whole(f"the length of {key}", len(row), 0, checks.MAX_BREAKS)
    return row.astype(float)


def lookup_of(name: str, table: Section) -> Lookup:
    """The function of a table that ``loaded`` has returned."""
    return Lookup.through(name, np.array(table["x"]), np.array(table["values"]), table["between"])
