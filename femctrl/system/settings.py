"""The numerical settings of a run, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.base.sections import Entries, Section

LINEAR_SOLVERS = ("auto", "direct", "iterative")


class Defaults(NamedTuple):
    """What a first mesh suggests where the user gives nothing."""

    tolerance: float
    degree: int
    frames: int
    #: The unknowns beyond which the mesh is not refined
    max_unknowns: int | None
    #: That of ``linearize``
    accuracy: float
    #: The points along each axis that an environment observes
    points: int

    def filled(self, given: Section) -> Entries:
        """Return these settings, with a default for each that is missing or None."""
        defaults = {"tolerance": self.tolerance, "degree": self.degree, "max_unknowns": self.max_unknowns}
        return {**given, **{name: value for name, value in defaults.items() if given.get(name) is None}}


@dataclass(frozen=True)
class Settings:
    """See ``simulate`` for the meaning of each."""

    tolerance: float = 1e-6
    degree: int = 6
    adapt: bool = True
    min_size: float | None = None
    blow_up: float | None = None
    step: float | None = None
    stages: int | None = None
    max_steps: int | None = None
    x_breaks: Sequence[float] = ()
    t_breaks: Sequence[float] = ()
    absolute_tolerance: float | Mapping[str, float] | None = None
    max_unknowns: int | None = None
    max_degree: int | None = None
    linear_solver: str = "auto"

    def __post_init__(self) -> None:
        checked: Entries = {
            "tolerance": checks.between("tolerance", self.tolerance, *checks.TOLERANCES),
            "degree": checks.whole("degree", self.degree, 1, checks.MAX_DEGREE),
            "adapt": checks.flag("adapt", self.adapt),
        }
        for name in ("min_size", "blow_up", "step"):
            if getattr(self, name) is not None:
                checked[name] = checks.positive(name, getattr(self, name))
        for name in ("x_breaks", "t_breaks"):
            places = np.ravel(np.array(getattr(self, name), dtype=object))
            checks.whole(f"the number of {name}", len(places), 0, checks.MAX_FRAMES)
            checked[name] = tuple(sorted({checks.finite(f"each of {name}", place) for place in places}))
        if isinstance(absolute := self.absolute_tolerance, Mapping):
            checked["absolute_tolerance"] = {
                n: checks.between(f"absolute_tolerance.{n}", v, 0) for n, v in absolute.items()
            }
        elif absolute is not None:
            checked["absolute_tolerance"] = checks.between("absolute_tolerance", absolute, 0)
        if self.max_steps is not None:
            checked["max_steps"] = checks.whole("max_steps", self.max_steps, 1)
        if self.max_unknowns is not None:
            checked["max_unknowns"] = checks.whole("max_unknowns", self.max_unknowns, 1)
        if self.max_degree is not None:
            checked["max_degree"] = checks.whole("max_degree", self.max_degree, 1, checks.MAX_DEGREE)
        checks.choice("linear_solver", self.linear_solver, LINEAR_SOLVERS)
        if self.stages is not None:
            checked["stages"] = checks.whole("stages", self.stages, 1, 7)
            if checked["stages"] % 2 == 0:
                raise ValueError(f"stages must be 1, 3, 5 or 7, not {self.stages}")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def absolute_tolerances(self, components: Sequence[str]) -> dict[str, float]:
        """That of each of these fields and states that has one."""
        given = self.absolute_tolerance
        if not isinstance(given, Mapping):
            return dict.fromkeys(components, given) if given else {}
        for name in given.keys() - set(components):
            raise ValueError(
                f"solve.absolute_tolerance.{name}: there is no such field or state; there are {', '.join(components)}"
            )
        return dict(given)

    def least_sizes(self, components: Sequence[str]) -> dict[str, float]:
        """The sizes below which those absolute tolerances take over from the relative one."""
        return {name: value / self.tolerance for name, value in self.absolute_tolerances(components).items()}
