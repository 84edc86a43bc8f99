"""A plant on its first mesh, with the checks that the user's own elements and forms need there."""

from dataclasses import replace
from weakref import WeakKeyDictionary

from femctrl.backends.mesh.assembly.parts import linked_for
from femctrl.backends.mesh.assembly.system import MeshSystem
from femctrl.backends.mesh.backend import MeshBackend
from femctrl.backends.mesh.checks.levels import floating_fields
from femctrl.backends.mesh.checks.verification import require_faithful_trees
from femctrl.backends.mesh.elements.nodal import nodal_polynomials
from femctrl.backends.mesh.elements.roots import RootMesh, placed
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.model.base import BasePlant
from femctrl.model.forms.equations import FormEquations

_REMEMBERED = 16  # plants on one mesh
#: What the checks have found. A study builds its plant several times for each run.
_FLOATING: WeakKeyDictionary[RootMesh, dict[object, dict[str, tuple[float, ...]]]] = WeakKeyDictionary()


def on_mesh(plant: BasePlant, roots: RootMesh) -> tuple[BasePlant, MeshBackend]:
    """Return a plant with boundaries on this mesh, and its back end."""
    elements = plant.elements.values()
    degree = max((nodal_polynomials(roots.shape, element).degree for element in elements), default=None)
    plant = placed(plant, roots)
    equations = plant.equations
    if degree and isinstance(equations, FormEquations):
        floating = _checked(equations, roots, degree, repr(plant))
        if floating != equations.domain.floating:
            plant = replace(plant, placement=equations.domain._replace(floating=floating))
    return plant, MeshBackend(roots, degree)


def _checked(equations: FormEquations, roots: RootMesh, degree: int, description: str) -> dict[str, tuple[float, ...]]:
    """Return the fields whose level is free, once the forms have passed the checks."""
    known = _FLOATING.setdefault(roots, {})
    key = equations.declared.forms, description
    if key not in known:
        roots.require_affordable(degree, len(equations.fields))
        space = MeshSpace(linked_for(equations, CellTree.of(roots)), degree)
        require_faithful_trees(equations, space)
        free = equations.declared._replace(domain=equations.domain._replace(floating={}))
        if len(known) > _REMEMBERED:
            known.clear()
        known[key] = floating_fields(MeshSystem(FormEquations(free), space)) if equations.is_whole else {}
    return known[key]
