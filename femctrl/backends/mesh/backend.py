"""The ``Backend`` of a plant with boundaries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from femctrl.backends.mesh.assembly.layout import first_space, linked_for
from femctrl.backends.mesh.assembly.system import MeshSystem
from femctrl.backends.mesh.checks import floating_fields, require_faithful_trees, require_positive_mass
from femctrl.backends.mesh.elements.roots import RootMesh, placed
from femctrl.backends.mesh.elements.space import nodal_polynomials
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.backends.mesh.meshes import RefinedMeshes
from femctrl.backends.mesh.opening import MeshOpener
from femctrl.backends.mesh.storage import stored_mesh_frames
from femctrl.base.types import Array, Entries, Section
from femctrl.expressions.calculus import derivative
from femctrl.expressions.function import PYTHON_OBJECT, Function
from femctrl.expressions.tree import variable
from femctrl.model.base import BasePlant
from femctrl.model.domain import MESH_ABILITIES
from femctrl.model.equations import WeakEquations
from femctrl.system.backend import InitialData, Meshes, Opening, Resumption
from femctrl.system.field import Differentiable, Frame
from femctrl.system.settings import Defaults, Settings

#: By dimension. The degree is that of the mesh's cells.
_DEFAULTS = {
    1: Defaults(tolerance=1e-6, degree=0, frames=21, max_unknowns=100_000, accuracy=1e-4, points=33),
    2: Defaults(tolerance=1e-4, degree=0, frames=21, max_unknowns=200_000, accuracy=1e-4, points=17),
    3: Defaults(tolerance=1e-3, degree=0, frames=21, max_unknowns=150_000, accuracy=1e-4, points=9),
}
#: By dimension, the unknowns up to which a first mesh gets its usual degree
_MODEST = {1: 50_000, 2: 30_000, 3: 10_000}
_HIGHEST_DEGREE = 8
_REMEMBERED = 16  # plants on one mesh
#: What the checks have found. A study builds its plant several times for each run.
_FLOATING: WeakKeyDictionary[RootMesh, dict[object, dict[str, tuple[float, ...]]]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class MeshBackend:
    """``degree`` is that of the user's own elements, if the plant has them."""

    mesh: RootMesh
    degree: int | None = None

    @property
    def dimension(self) -> int:
        return self.mesh.dimension

    @property
    def defaults(self) -> Defaults:
        return _DEFAULTS[self.dimension]._replace(degree=self._first_degree(_MODEST[self.dimension]), reduces=True)

    def _first_degree(self, budget: float) -> int:
        """Return the usual one, or a lower one on a fine mesh. Degree 1 is so much worse than 2 that it comes late."""
        if self.degree:
            return self.degree
        mesh = self.mesh
        fitting = [degree for degree in range(3, mesh.shape.usual_degree + 1) if mesh.unknowns(degree) <= budget]
        return max(fitting, default=2 if mesh.unknowns(2) <= (_DEFAULTS[self.dimension].max_unknowns or 0) else 1)

    def settings(self, given: Section) -> Settings:
        settings = Settings.of(given, self.defaults, MESH_ABILITIES)
        if self.degree and (settings.degree != self.degree or settings.max_degree):
            raise ValueError("a FormPlant keeps its elements, so it takes no other mesh.degree and no mesh.max_degree")
        if self.degree or given.get("degree") is not None:
            return settings
        highest = settings.max_degree or _HIGHEST_DEGREE
        degree = settings.degree if settings.adapt else self._first_degree(settings.max_unknowns or 0)
        return replace(settings, degree=min(degree, highest), max_degree=highest if settings.adapt else None)

    def values_in_a_frame(self, equations: WeakEquations, degree: int) -> int:
        self.mesh.require_affordable(degree, len(equations.fields))
        return int(self.mesh.unknowns(degree)) * len(equations.fields)

    def _opener(self, equations: WeakEquations, settings: Settings, horizon: float) -> MeshOpener:
        degree = min(settings.degree, 2) if settings.max_degree else settings.degree  # it rises where that pays
        space = first_space(equations, self.mesh, degree)
        return MeshOpener(MeshSystem(equations, space, settings.linear_solver), settings, horizon)

    def open(
        self, equations: WeakEquations, settings: Settings, data: InitialData, horizon: float, first_stop: float
    ) -> Opening:
        return self._opener(equations, settings, horizon).from_data(data, first_stop)

    def reopen(
        self, equations: WeakEquations, settings: Settings, earlier: Resumption, data: InitialData, horizon: float
    ) -> Opening:
        return self._opener(equations, settings, horizon).from_frame(earlier, data)

    def meshes(self, settings: Settings | None = None) -> Meshes:
        """They keep a run's degrees and its linear solver, and adapt whether the run does or not."""
        own = settings or self.settings({})
        return cast(
            Meshes,
            RefinedMeshes(
                self.mesh,
                self.settings({name: getattr(own, name) for name in ("degree", "max_degree", "linear_solver")}),
            ),
        )

    def comparable(self, function: Function, t: float) -> Differentiable:
        return _AtOneTime(function, t)

    def halved(self, times: int, equations: WeakEquations, degree: int) -> tuple[RootMesh, float]:
        self.mesh.require_affordable(degree, len(equations.fields), self.dimension * times)
        cells = linked_for(equations, CellTree.of(self.mesh))
        return cells.changed(self.dimension * times).as_roots(), float(cells.sizes.max()) / 2**times

    def case_keys(self) -> Entries:
        """A mesh that is not the default of a box is a Python object, unless a case names its file."""
        return {"nodes": PYTHON_OBJECT} if self.mesh.divisions is None else {"elements": self.mesh.divisions}

    def arrays(self, frames: Sequence[Frame], names: Sequence[str]) -> dict[str, Array]:
        return stored_mesh_frames(self.mesh, frames, names)


class _AtOneTime(NamedTuple):
    """A function of the coordinates and t."""

    function: Function
    t: float

    def at(self, points: Array) -> Array:
        return self.function.checked(*points, self.t)

    def gradient(self, points: Array) -> Array:
        variables = self.function.variables
        slopes = [derivative(self.function.tree, variable(axis)) for axis in variables[:-1]]
        return np.array(
            [Function(slope, variables, self.function.name)(*points, np.float64(self.t)) for slope in slopes]
        )


def on_mesh(plant: BasePlant, roots: RootMesh) -> tuple[BasePlant, MeshBackend]:
    """Return a plant with boundaries on this mesh, and its back end."""
    elements = plant.elements.values()
    degree = max((nodal_polynomials(roots.shape, element).degree for element in elements), default=None)
    plant = placed(plant, roots)
    equations = plant.equations
    if degree:
        floating = _checked(equations, roots, degree, repr(plant))
        if floating != equations.domain.floating:
            plant = replace(plant, placement=equations.domain._replace(floating=floating))
    return plant, MeshBackend(roots, degree)


def _checked(equations: WeakEquations, roots: RootMesh, degree: int, description: str) -> dict[str, tuple[float, ...]]:
    """Return the fields whose level is free, once the forms have passed the checks."""
    known = _FLOATING.setdefault(roots, {})
    key = tuple(each.form for each in equations.forms[:1]), description
    if key not in known:
        roots.require_affordable(degree, len(equations.fields))
        space = first_space(equations, roots, degree)
        require_faithful_trees(equations, space)
        free = equations.declared._replace(domain=equations.domain._replace(floating={}))
        if len(known) > _REMEMBERED:
            known.clear()
        system = MeshSystem(equations.front_end(free, None), space) if equations.is_whole else None
        if system:
            require_positive_mass(system)
        known[key] = floating_fields(system) if system else {}
    return known[key]
