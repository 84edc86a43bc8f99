"""The ``Backend`` of a plant with two ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femctrl.backends.line.adapt.data import resolve
from femctrl.backends.line.adapt.tree import Tree
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.system import on_line
from femctrl.backends.line.meshes import LineMeshes
from femctrl.backends.line.opening import LineOpener
from femctrl.backends.line.storage import stored_frames
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.sections import Entries
from femctrl.expressions.function import Function
from femctrl.model.abilities import refusal_of
from femctrl.model.equations import Equations
from femctrl.system.backend import InitialData, Opening, Resumption
from femctrl.system.field import Frame
from femctrl.system.settings import Defaults, Settings


@dataclass(frozen=True, eq=False)
class LineBackend:
    """``mesh`` has the sorted nodes of the first mesh."""

    mesh: Array

    dimension = 1
    oldest_format = 1
    defaults = Defaults(tolerance=1e-6, degree=6, frames=101, max_unknowns=None, accuracy=1e-7, points=33)

    def settings(self, **given: Any) -> Settings:
        if given.get("max_unknowns") is not None:
            raise refusal_of("max_unknowns", "mesh.max_unknowns")
        if given.get("max_degree") is not None:
            raise refusal_of("max_degree", "mesh.max_degree")
        if given.get("linear_solver") == "iterative":
            raise refusal_of("iteration", 'solve.linear_solver = "iterative"')
        return Settings(**self.defaults.filled(given))

    def values_in_a_frame(self, equations: Equations, degree: int) -> int:
        checks.whole("the number of elements", len(self.mesh) - 1, 1, checks.MAX_ELEMENTS)
        values = (len(self.mesh) - 1) * degree
        solved = len(on_line(equations).dynamics(False).fields)
        checks.whole("elements times degree", values * solved, 1, checks.MAX_UNKNOWNS)
        return values * len(equations.names.fields)

    def open(
        self, equations: Equations, settings: Settings, data: InitialData, horizon: float, first_stop: float
    ) -> Opening:
        return LineOpener(on_line(equations), self.mesh, settings, horizon).from_data(data, first_stop)

    def reopen(
        self, equations: Equations, settings: Settings, earlier: Resumption, data: InitialData, horizon: float
    ) -> Opening:
        return LineOpener(on_line(equations), self.mesh, settings, horizon).from_frame(earlier, data)

    def meshes(self, settings: Settings | None = None) -> LineMeshes:
        return LineMeshes()

    def comparable(self, function: Function, t: float) -> LineField:
        """Return an interpolant that is accurate to rounding, and whose derivative is nearly so."""
        return resolve(lambda x: function.checked(x, t), (self.mesh[0], self.mesh[-1]), 1e-13).field

    def halved(self, times: int, equations: Equations, degree: int) -> tuple[Array, float]:
        elements = (len(self.mesh) - 1) << times
        checks.whole("the finest level's elements", elements, 1, checks.MAX_ELEMENTS)
        checks.whole("the finest level's unknowns", elements * degree, 1, checks.MAX_UNKNOWNS)
        tree = Tree(self.mesh)
        for _ in range(times):
            tree = tree.split(tree.sizes > 0)
        return tree.nodes, float(tree.sizes.max())

    def case_keys(self) -> Entries:
        nodes = self.mesh
        is_uniform = np.array_equal(nodes, np.linspace(nodes[0], nodes[-1], len(nodes)))
        return {"elements": len(nodes) - 1} if is_uniform else {"nodes": nodes.tolist()}

    def arrays(self, frames: Sequence[Frame], names: Sequence[str]) -> dict[str, Array]:
        return stored_frames(frames, names) | {"roots": self.mesh}
