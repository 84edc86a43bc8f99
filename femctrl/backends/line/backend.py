"""The ``Backend`` of a plant with two ends, and the arrays in which a run folder stores its frames."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from femctrl.backends.line.adapt.data import resolve
from femctrl.backends.line.adapt.tree import Tree
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import on_line
from femctrl.backends.line.meshes import LineMeshes
from femctrl.backends.line.opening import LineOpener
from femctrl.base import checks
from femctrl.base.types import Array, Entries, Section
from femctrl.expressions.function import Function
from femctrl.model.domain import LINE_ABILITIES, refusal_of
from femctrl.model.equations import WeakEquations
from femctrl.system.backend import InitialData, Meshes, Opening, Resumption
from femctrl.system.field import Frame, joined_values
from femctrl.system.settings import Defaults, Settings


def stored_frames(frames: Sequence[Frame], names: Sequence[str]) -> dict[str, Array]:
    """Return each frame's mesh and values, one after the other. A field that a frame lacks is NaN there."""
    spaces = [cast(LineSpace, frame.field.space) for frame in frames]
    viscosities = [
        0 * space.nodes if frame.viscosity is None else frame.viscosity
        for frame, space in zip(frames, spaces, strict=True)
    ]
    arrays = {
        "shape": np.array([(space.elements, space.degree, space.count) for space in spaces]),
        "nodes": np.concatenate([space.nodes for space in spaces]),
        "u": joined_values(frames, names[0]),
        "viscosity": np.concatenate(viscosities),
    }
    if names[1:]:
        arrays["others"] = np.array([joined_values(frames, name) for name in names[1:]])
    return arrays


def restored_frames(arrays: Mapping[str, Array], names: Sequence[str]) -> tuple[Frame, ...]:
    """Return the frames that ``stored_frames`` has made these arrays of."""
    elements, degrees, counts = arrays["shape"].T
    if arrays["shape"].min() < 1:  # compiled kernels do not check their indices
        raise ValueError("its array shape has a size below one")

    def pieces(name: str, lengths: Array) -> list[Array]:
        if lengths.sum() != arrays[name].shape[-1]:
            raise ValueError(f"its array {name} has the wrong length")
        return np.split(arrays[name], lengths.cumsum()[:-1], axis=-1)

    spaces = map(LineSpace, pieces("nodes", elements + 1), degrees.tolist(), counts.tolist())
    values = [[u] for u in pieces("u", elements * degrees + 1)]
    for own, others in zip(values, pieces("others", elements * degrees + 1) if names[1:] else (), strict=False):
        own.extend(others)
    fields = (
        {name: LineField(space, u) for name, u in zip(names, own, strict=True) if name == "u" or not np.isnan(u).all()}
        for space, own in zip(spaces, values, strict=True)
    )
    viscosities = (each if each.any() else None for each in pieces("viscosity", elements + 1))
    return tuple(map(Frame, arrays["t"].tolist(), fields, pieces("indicator", elements), viscosities))


@dataclass(frozen=True, eq=False)
class LineBackend:
    """``mesh`` has the sorted nodes of the first mesh."""

    mesh: Array

    dimension = 1
    defaults = Defaults(tolerance=1e-6, degree=6, frames=101, max_unknowns=None, accuracy=1e-7, points=33)

    def settings(self, given: Section) -> Settings:
        if given.get("linear_solver") == "iterative":
            raise refusal_of("iteration", 'solve.linear_solver = "iterative"')
        return Settings.of(given, self.defaults, LINE_ABILITIES)

    def values_in_a_frame(self, equations: WeakEquations, degree: int) -> int:
        checks.whole("the number of elements", len(self.mesh) - 1, 1, checks.MAX_ELEMENTS)
        values = (len(self.mesh) - 1) * degree
        solved = len(equations.solved)
        checks.whole("elements times degree", values * solved, 1, checks.MAX_UNKNOWNS)
        return values * len(equations.names.fields)

    def open(
        self, equations: WeakEquations, settings: Settings, data: InitialData, horizon: float, first_stop: float
    ) -> Opening:
        return LineOpener(on_line(equations), self.mesh, settings, horizon).from_data(data, first_stop)

    def reopen(
        self, equations: WeakEquations, settings: Settings, earlier: Resumption, data: InitialData, horizon: float
    ) -> Opening:
        return LineOpener(on_line(equations), self.mesh, settings, horizon).from_frame(earlier, data)

    def meshes(self, settings: Settings | None = None) -> Meshes:
        return cast(Meshes, LineMeshes())

    def comparable(self, function: Function, t: float) -> LineField:
        """Return an interpolant that is accurate to rounding, and whose derivative is nearly so."""
        return resolve(lambda x: function.checked(x, t), (self.mesh[0], self.mesh[-1]), 1e-13).field

    def halved(self, times: int, equations: WeakEquations, degree: int) -> tuple[Array, float]:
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
