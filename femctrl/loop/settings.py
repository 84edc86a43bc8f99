"""The numerical settings of a run, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femctrl.adapt.mesher import Resolution
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.mesh.roots import RootMesh

_BY_MESH = ("tolerance", "degree", "max_unknowns")
#: By dimension: the tolerance, and the unknowns beyond which the mesh is not refined.
_DEFAULTS = {1: (1e-6, 100_000), 2: (1e-4, 60_000), 3: (1e-3, 25_000)}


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

    @classmethod
    def on(cls, roots: Array | RootMesh, **given: Any) -> "Settings":
        """With the defaults of this first mesh for what is not given."""
        given = {name: value for name, value in given.items() if value is not None or name not in _BY_MESH}
        if not isinstance(roots, RootMesh):
            if "max_unknowns" in given:
                raise ValueError("mesh.max_unknowns is for a plant with boundaries; on a line, set mesh.min_size")
            return cls(**given)
        tolerance, most = _DEFAULTS[roots.dimension]
        defaults: dict[str, Any] = {"tolerance": tolerance, "degree": roots.shape.default_degree, "max_unknowns": most}
        settings = cls(**defaults | given)
        checks.whole("mesh.max_unknowns", settings.max_unknowns, 1, checks.MAX_UNKNOWNS_BY_DIMENSION[roots.dimension])
        if settings.x_breaks:
            raise ValueError(
                "mesh.x_breaks are for a plant with ends; on this mesh, put facets where a coefficient jumps"
            )
        return settings

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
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
        if self.stages is not None:
            checked["stages"] = checks.whole("stages", self.stages, 1, 7)
            if checked["stages"] % 2 == 0:
                raise ValueError(f"stages must be 1, 3, 5 or 7, not {self.stages}")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def resolution(self) -> Resolution:
        return Resolution(self.tolerance, self.degree, self.adapt, self.min_size)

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

    def stages_for(self, tolerance: float, in_shock: bool, at_edge: bool = False) -> int:
        """More stages pay at all but the loosest tolerances, and beside a captured shock only at tight ones.

        At a nonlinear front whose errors count in the mean they never do.
        """
        return self.stages or (3 if self.step or at_edge or tolerance >= (1e-4 if in_shock else 2e-3) else 5)
