"""The numerical settings of a run.

Each is declared once, as a field of ``Settings``. Its keyword in Python, its key in a case, its check and its record in
a run folder follow from that.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Entries, Section, nested
from femctrl.model.domain import refusal_of


class Defaults(NamedTuple):
    """What a first mesh suggests where the user gives nothing."""

    tolerance: float
    degree: int
    frames: int
    #: The unknowns beyond which the mesh is not refined
    max_unknowns: int | None
    #: The default relative accuracy of ``linearize``
    accuracy: float
    #: The points along each axis that an environment observes
    points: int
    #: Whether a linear plant is so large that it pays to run it on a small model
    reduces: bool = False


def _setting(
    section: str, check: Callable[..., object], *bounds: object, default: object = None, needs: str = ""
) -> Any:
    """Declare a setting. ``needs`` names the ability without which a back end refuses any value but the default."""
    metadata = {"section": section, "check": lambda key, value: check(key, value, *bounds), "needs": needs}
    return dataclasses.field(default=default, metadata=metadata | {"is_whole": check in (checks.whole, _stages)})


def _places(key: str, given: object, least: float = -math.inf) -> tuple[float, ...]:
    """Return one number or several, in order."""
    places = np.ravel(np.array(given, dtype=object))
    checks.whole(f"the number of {key}", len(places), 0, checks.MAX_FRAMES)
    return tuple(sorted({checks.between(f"each of {key}", place, least) for place in places}))


def _by_name(key: str, given: object) -> float | dict[str, float]:
    """Return a number that is not negative, or a table of them."""
    if isinstance(given, Mapping):
        return {name: checks.between(f"{key}.{name}", value, 0) for name, value in given.items()}
    return checks.between(key, given, 0)


def _stages(key: str, given: object) -> int:
    if checks.whole(key, given, 1, 7) % 2 == 0:
        raise ValueError(f"{key} must be 1, 3, 5 or 7, not {given}")
    return checks.whole(key, given, 1, 7)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See ``simulate`` for the meaning of each."""

    tolerance: float = _setting("solve", checks.between, *checks.TOLERANCES, default=1e-6)
    absolute_tolerance: float | Mapping[str, float] | None = _setting("solve", _by_name)
    times: Sequence[float] = _setting("solve", _places, 0, default=())
    frames: int = _setting("solve", checks.whole, 2, checks.MAX_FRAMES, default=101)
    blow_up: float | None = _setting("solve", checks.positive)
    step: float | None = _setting("solve", checks.positive)
    stages: int | None = _setting("solve", _stages)
    max_steps: int | None = _setting("solve", checks.whole, 1)
    t_breaks: Sequence[float] = _setting("solve", _places, default=())
    linear_solver: str = _setting("solve", checks.choice, ("auto", "direct", "iterative"), default="auto")
    reduce: bool = _setting("solve", checks.flag, default=True)
    degree: int = _setting("mesh", checks.whole, 1, checks.MAX_DEGREE, default=6)
    adapt: bool = _setting("mesh", checks.flag, default=True)
    min_size: float | None = _setting("mesh", checks.positive)
    x_breaks: Sequence[float] = _setting("mesh", _places, default=(), needs="x_breaks")
    max_unknowns: int | None = _setting("mesh", checks.whole, 1, checks.MAX_MESH_UNKNOWNS, needs="max_unknowns")
    max_degree: int | None = _setting("mesh", checks.whole, 1, checks.MAX_DEGREE, needs="max_degree")

    def __post_init__(self) -> None:
        for each in dataclasses.fields(self):
            if (value := getattr(self, each.name)) is not None:
                object.__setattr__(self, each.name, each.metadata["check"](each.name, value))

    @classmethod
    def of(cls, given: Section, defaults: Defaults, abilities: Collection[str]) -> "Settings":
        """Return these settings by their keywords, with a mesh's defaults for those that are missing or None."""
        known = {each.name: each for each in SETTINGS.values()}
        for name in given.keys() - known.keys():
            raise ValueError(f"there is no setting {checks.shown(name)}{checks.hint(name, known)}")
        own = {name: value for name, value in given.items() if value is not None}
        for key, each in SETTINGS.items():
            if np.size(own.get(each.name, ())) and each.metadata["needs"] not in ("", *abilities):
                raise refusal_of(each.metadata["needs"], key)
        return cls(**{name: value for name, value in defaults._asdict().items() if name in known} | own)

    def section(self, name: str) -> Entries:
        """Return those that a case has in its section "solve" or "mesh"."""
        own = {each.name: getattr(self, each.name) for each in SETTINGS.values() if each.metadata["section"] == name}
        return {key: list(value) if isinstance(value, tuple) else value for key, value in own.items()}

    def absolute_tolerances(self, components: Sequence[str]) -> dict[str, float]:
        """Return that of each of these fields and states that has one."""
        given = self.absolute_tolerance
        if not isinstance(given, Mapping):
            return dict.fromkeys(components, given) if given else {}
        for name in given.keys() - set(components):
            raise ValueError(
                f"solve.absolute_tolerance.{name}: there is no such field or state; there are {', '.join(components)}"
            )
        return dict(given)

    def least_sizes(self, components: Sequence[str]) -> dict[str, float]:
        """Return the sizes below which those absolute tolerances take over from the relative one."""
        return {name: value / self.tolerance for name, value in self.absolute_tolerances(components).items()}


#: Each setting by its key in a case
SETTINGS = {f"{each.metadata['section']}.{each.name}": each for each in dataclasses.fields(Settings)}


def keywords_in(values: Section) -> Entries:
    """Return the settings among a case's dotted keys, by their keywords."""
    given = {each.name: nested(values, key) or values.get(key) for key, each in SETTINGS.items()}
    return {name: value for name, value in given.items() if value is not None}
