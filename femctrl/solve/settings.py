"""The numerical settings of a run, checked."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from femctrl import checks
from femctrl.functions import Array
from femctrl.plant import Plant

DEFAULT_ELEMENTS = 8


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

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "tolerance": checks.between("tolerance", self.tolerance, *checks.TOLERANCES),
            "degree": checks.whole("degree", self.degree, 1, checks.MAX_DEGREE),
            "adapt": checks.flag("adapt", self.adapt),
        }
        for name in ("min_size", "blow_up", "step"):
            if getattr(self, name) is not None:
                checked[name] = checks.positive(name, getattr(self, name))
        if self.max_steps is not None:
            checked["max_steps"] = checks.whole("max_steps", self.max_steps, 1)
        if self.stages is not None:
            checked["stages"] = checks.whole("stages", self.stages, 1, 7)
            if checked["stages"] % 2 == 0:
                raise ValueError(f"stages must be 1, 3, 5 or 7, not {self.stages}")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def stages_for(self, tolerance: float) -> int:
        """More stages pay at tight tolerances; beside a captured shock the working tolerance is loose."""
        return self.stages or (3 if self.step or tolerance >= 1e-4 else 5)


def first_mesh(plant: Plant, mesh: Any) -> tuple[Plant, Array]:
    """The sorted nodes of ``mesh``, and the plant on their interval."""
    if mesh is None or (np.isscalar(mesh) and not isinstance(mesh, str)):
        count = checks.whole("elements", DEFAULT_ELEMENTS if mesh is None else mesh, 1, checks.MAX_ELEMENTS)
        return plant, np.linspace(*plant._interval, count + 1)
    if isinstance(mesh, str | os.PathLike):
        from femctrl.io.meshes import read_mesh

        nodes = read_mesh(mesh)
    elif hasattr(mesh, "p"):
        if mesh.p.shape[0] != 1:
            raise ValueError(f"mesh must be a line mesh, not a {type(mesh).__name__}")
        nodes = np.sort(mesh.p[0, np.unique(mesh.t)])
    else:
        try:
            nodes = np.sort(np.asarray(mesh, dtype=float))
        except (TypeError, ValueError):
            raise ValueError("mesh must be an element count, a file, a skfem.MeshLine or an array of nodes") from None
    if nodes.ndim != 1 or not np.isfinite(nodes).all():
        raise ValueError("the mesh's nodes must be one row of finite numbers")
    checks.whole("the number of elements", len(nodes) - 1, 1, checks.MAX_ELEMENTS)
    if not (gaps := np.diff(nodes)).min() > 1e-14 * abs(nodes).max():
        raise ValueError(f"the mesh has an element of zero length at x = {nodes[gaps.argmin()]:g}")
    interval = (float(nodes[0]), float(nodes[-1]))
    if plant.domain is None:
        return (plant if interval == plant._interval else plant._replace(domain=interval)), nodes
    if abs(np.subtract(plant.domain, interval)).max() > 1e-9 * np.ptp(nodes):
        raise ValueError(f"the mesh spans {list(interval)}, but the plant's domain is {list(plant.domain)}")
    return plant, nodes
