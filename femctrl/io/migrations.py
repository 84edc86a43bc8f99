"""The chain of migrations through which a run folder of any earlier format opens, with the meaning that it had."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from femctrl.backends.mesh.storage import with_nodes_moved
from femctrl.base.types import Entries
from femctrl.expressions.parser import FUNCTIONS, with_calls_changed, with_explicit_products
from femctrl.system.field import Frame

#: That in which every folder is written
FORMAT = 5
_NAMING = ("parameters", "outputs", "states", "fields", "inputs")
_WITH_X = "(1 + 1e-300*x)*"  # exactly 1, but it says that the integral is meant to have no weight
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
    """Write out the old defaults, rename the derivatives of a velocity, and move the nodes of cubic tetrahedra."""
    case = stored.summary["case"]
    if "sample_period" in case["controller"]:
        case["controller"]["continuous_states"] = True
    state = stored.summary["state"]
    if state.get("past"):  # its keys are digests of the signals, which may be written anew below
        state["past"] = {
            f"{k} by {key.partition(' by ')[2]}": own for k, (key, own) in enumerate(state["past"].items())
        }
    plant = case["plant"]
    own = [name for part in (case, plant, case["controller"]) for key in _NAMING for name in part.get(key) or ()]

    def changed(text: str) -> str:
        text = _OLD_NAMES.sub(r"_\1\2t", text)
        for name in own:
            text = with_calls_changed(text, name, partial(_as_product, name))
        text = with_calls_changed(
            text, "delayed", lambda own: f"delayed({', '.join(own)}, 0)" if len(own) == 2 else None
        )
        if plant.get("geometry") in ("cylinder", "sphere"):
            text = with_calls_changed(text, "flux", partial(_unweighted_flux, plant))
            text = with_calls_changed(
                text, "integral", lambda own: f"integral({', '.join([_WITH_X + f'({own[0]})', *own[1:]])})"
            )
        return text

    return _with_texts(stored, changed)._replace(frames=tuple(map(with_nodes_moved, stored.frames)))


def _as_product(name: str, arguments: list[str]) -> str | None:
    """A user's name before a bracket was a factor, even if a function has it too."""
    is_function = name in (*FUNCTIONS, "flux", "total", "average", "delayed", "delta", "at", "integral")
    return f"{name}*({arguments[0]})" if is_function and len(arguments) == 1 else None


def _unweighted_flux(plant: Entries, arguments: list[str]) -> str | None:
    if len(arguments) != 2:
        return None
    field, boundary = arguments
    if plant.get("boundaries"):
        return f"integral(flux({field}), {boundary})"
    return f"at(flux({field}), {(plant.get('domain') or [0, 1])[boundary == 'right']!r})"


_MIGRATIONS = (_unchanged, _from_2, _unchanged, _from_4)
