"""The chain of migrations through which a run folder of any earlier format opens, with the meaning that it had."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from femctrl.backends.mesh.storage import with_nodes_moved
from femctrl.base.types import Entries
from femctrl.expressions.parser import with_explicit_products
from femctrl.system.field import Frame

#: That in which every folder is written
FORMAT = 5
_OLD_NAMES = re.compile(r"(?<=[\w\]])_t(?:_([xyzt])|(x))\b")  # u_t_x, u_tx and u_t_t


class StoredRun(NamedTuple):
    """A folder's summary, and its frames."""

    summary: Entries
    frames: tuple[Frame, ...]


def migrated(stored: StoredRun) -> StoredRun:
    """Return a stored run as the present format would have it."""
    for migration in _MIGRATIONS[stored.summary["format"] - 1 :]:
        stored = migration(stored)
    return stored


def _with_texts(stored: StoredRun, change: Callable[[str], str]) -> StoredRun:
    """Return it with every expression of its case changed."""

    def changed(value: object) -> object:
        if isinstance(value, dict):
            return {
                key: each if key in ("file", "initial_file", "source") else changed(each) for key, each in value.items()
            }
        if isinstance(value, list):
            return list(map(changed, value))
        with suppress(ValueError):  # it may be no expression
            return change(value) if isinstance(value, str) else value
        return value

    return stored._replace(summary=stored.summary | {"case": changed(stored.summary["case"])})


def _unchanged(stored: StoredRun) -> StoredRun:
    """Formats 2 and 4 only added to what a folder can hold."""
    return stored


def _from_2(stored: StoredRun) -> StoredRun:
    """Spell out the products. Formats 1 and 2 took v(t - 1) for one, which is now refused."""
    stored = stored._replace(summary={"bound_applies": True, "compile_seconds": 0.0} | stored.summary)
    parameters = stored.summary["case"].get("parameters", {})
    return _with_texts(stored, lambda text: with_explicit_products(text, parameters))


def _from_4(stored: StoredRun) -> StoredRun:
    """Rename the derivatives of a velocity, and move the nodes of cubic tetrahedra, which were equally spaced."""
    renamed = _with_texts(stored, partial(_OLD_NAMES.sub, r"_\1\2t"))
    return renamed._replace(frames=tuple(map(with_nodes_moved, stored.frames)))


_MIGRATIONS = (_unchanged, _from_2, _unchanged, _from_4)
