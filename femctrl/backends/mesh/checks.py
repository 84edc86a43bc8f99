"""Checks on a first mesh, and on a user's forms and elements there."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu

from femctrl.backends.mesh.assembly.system import MeshSystem
from femctrl.backends.mesh.elements.points import containing_cells, readings_near
from femctrl.backends.mesh.elements.roots import RootMesh, shown_point
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.base.types import TINY, Array
from femctrl.expressions.function import probing
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import Node, total, variable
from femctrl.model.domain import BOUNDARY
from femctrl.model.equations import WeakEquations
from femctrl.model.forms.declared import TracedForm
from femctrl.model.forms.tracing import Argument
from femctrl.model.scope import FORM_SIZE, normal

_BEYOND = 1e-3  # of a cell, at which distance outside its facet another cell is looked for
_NEIGHBOURS = 8
_ROUNDING = 1e-9  # of its terms, below which a sum is zero
_SINGULAR = 1e-12  # of the largest, below which an eigenvalue of B Bᵀ is zero
_TEST = "@test"


def remarks_on(tree: CellTree) -> list[str]:
    """Return a sentence on each flaw, and on how the mesh's file was read."""
    roots = tree.roots
    remarks = list(roots.remarks)
    if roots.is_periodic_in_file and not tree.links:
        remarks.append(
            'The mesh file has a $Periodic section, but no boundary has the equation "periodic", so none are joined.'
        )
    if roots.divisions is None and len(seams := _seams(roots)):
        remarks.append(
            f"Parts of the mesh touch or overlap without sharing nodes, or it has hanging nodes, "
            f"at {len(seams):,} facets "
            f"between {shown_point(seams.min(axis=0).round(6))} and {shown_point(seams.max(axis=0).round(6))}. "
            "Those count as boundary, and nothing crosses them. In Gmsh, join the parts with BooleanFragments."
        )
    return remarks


@lru_cache(maxsize=1)
def _seams(roots: RootMesh) -> Array:
    """Return the centres (rows) of the outer facets that have a cell just beyond them."""
    shape = roots.shape
    tree = CellTree.of(roots)
    facets = tree.facets_in(roots.is_outer)
    centres = shape.corners[shape.facets].mean(axis=1)[facets.numbers, None]
    beyond = centres + _BEYOND * (centres - shape.corners.mean(axis=0))
    points = tree.positions(beyond, facets.cells)[:, 0]
    is_covered = containing_cells(tree.bare_mesh, points.T, _NEIGHBOURS, may_bulge=False)[0] >= 0
    return tree.positions(centres[is_covered], facets.cells[is_covered])[:, 0]


def require_positive_mass(system: MeshSystem) -> None:
    """Refuse forms whose mass is negative somewhere."""
    with np.errstate(all="ignore"):
        y = np.ones(system.layout.size)
        diagonal = system.matrices(0.0, y, 0 * y).mass.diagonal()
    for name in system.equations.names.fields:
        own = diagonal[system.layout.slices[name]]
        if own.max() <= 0 > own.min():
            raise ValueError(f"plant.mass is negative for {name}; it must be positive, as in u*z")


def floating_fields(system: MeshSystem) -> dict[str, tuple[float, ...]]:
    """Return those whose level nothing fixes, each with a point in the mesh. Refuse a pressure with more freedom."""
    equations = system.equations
    algebraic = [field for field in equations.traits if field.is_algebraic and not field.is_vector]
    if not algebraic:
        return {}
    layout = system.layout
    y = np.random.default_rng(0).uniform(0.5, 1.5, layout.size)  # where no term vanishes by chance
    with np.errstate(all="ignore"):
        jacobian = system.matrices(0.0, y, 0 * y).jacobian
    space = system.space
    found = {}
    for field in algebraic:
        columns = jacobian[:, layout.slices[field.name]]
        sizes = _sizes_of_rows(abs(columns), layout.blocks)
        is_floating = _is_taken_up(columns.sum(axis=1), sizes, jacobian[:, layout.multipliers])
        if is_floating:
            cell = space.tree.in_subdomain(system.field(y, field.name).subdomain).argmax()
            found[field.name] = tuple(space.tree.nodes[cell].mean(axis=0).tolist())
        if field.is_multiplier:
            _require_regular(system, field.name, columns, is_floating)
    return found


def _sizes_of_rows(magnitudes: sparse.csr_array, blocks: Iterable[slice]) -> Array:
    """Return the size of each row's terms, in its own units. In a field's block, it is that of the rows nearby."""
    sizes = magnitudes.sum(axis=1)
    for block in blocks:
        nearby = (magnitudes[block] > 0) @ magnitudes[block].sum(axis=0)
        sizes[block] = np.where(nearby > 0, nearby, nearby.max())
    return sizes


def _is_taken_up(loads: Array, sizes: Array, of_multipliers: sparse.csr_array) -> bool:
    """Return whether these loads vanish, but for what the boundaries with given values take up."""
    if of_multipliers.shape[1]:
        normal = (of_multipliers.T @ of_multipliers).tocsc()
        loads = loads - of_multipliers @ splu(normal).solve(loads @ of_multipliers)
    return bool((abs(loads) <= _ROUNDING * sizes).all())


def _require_regular(system: MeshSystem, name: str, columns: sparse.csr_array, is_floating: bool) -> None:
    """Every function of a multiplier's space but a constant must act on some free unknown: the inf-sup condition."""
    layout = system.layout
    is_inside = ~np.isin(np.arange(layout.size)[layout.slices[name]], layout.outside)
    acting = columns[np.setdiff1d(np.arange(columns.shape[0]), np.append(layout.held, layout.outside))][:, is_inside]
    product = acting.T @ acting
    scales = np.maximum(product.diagonal(), TINY) ** -0.5
    scaled = sparse.diags_array(scales) @ product @ sparse.diags_array(scales)
    factors = splu((scaled + 0.01 * _SINGULAR * sparse.eye_array(len(scales))).tocsc())
    level = is_floating / scales / np.linalg.norm(1 / scales)
    mode = np.random.default_rng(0).normal(size=len(scales))
    for _ in range(3):  # of inverse iteration
        mode = factors.solve(mode - level * (level @ mode))
        mode -= level * (level @ mode)
        mode /= np.linalg.norm(mode)
    if not mode @ scaled @ mode > _SINGULAR:
        elements = ", ".join(f"{element.name} for {field}" for field, element in system.equations.elements.items())
        raise ValueError(
            f"plant.element: with {elements}, the equations do not determine {name} on this mesh, since some of its "
            "functions act on nothing. Use a pair that is stable, such as Taylor and Hood's: degree 2 for a velocity "
            "and 1 for its pressure. If the pair is one, the mesh has separate parts, or a cell in a corner whose "
            "nodes all have given values"
        )


def require_faithful_trees(equations: WeakEquations, space: MeshSpace) -> None:
    """Have scikit-fem assemble each form cell by cell, for random functions, and compare its trees with that."""
    for traced in equations.forms:
        basis = _basis_for(traced, space)
        values = _random_values(traced, basis, equations)
        with probing():
            own, from_trees = _by_scikit_fem(traced, basis, values), _by_trees(traced, basis, values)
        both = np.isfinite(own) & np.isfinite(from_trees)
        if (abs(own - from_trees)[both] > _ROUNDING * abs(own[both]).max(initial=0)).any():
            raise ValueError(
                f"{traced.form.key} does not give the same numbers point by point as when scikit-fem assembles it. A "
                "form must be linear in its test and trial functions, and its value at a point may depend only on "
                "what is given at that point; an integral or a maximum over the mesh belongs in a state or a law"
            )


def _basis_for(traced: TracedForm, space: MeshSpace) -> skfem.AbstractBasis:
    """Return one that has scikit-fem's own x, h and n where a form acts. On a boundary, that is all of it."""
    mesh = space.mesh
    element = space.shape.element(1) if space.dimension > 1 else skfem.ElementLineP1()
    if traced.region == BOUNDARY:
        return skfem.FacetBasis(mesh, element, intorder=3)
    return skfem.Basis(mesh, element, intorder=2)


def _random_values(traced: TracedForm, basis: skfem.AbstractBasis, equations: WeakEquations) -> dict[Node, Any]:
    """Return each variable at the quadrature points. Those of the tests get a suffix, as the fields have them too."""
    form = traced.form
    random = np.random.default_rng(0)
    functions = [*form.trials, *(each for each in form.w.values() if isinstance(each, Argument))]
    variables = [each for function in functions for each in function.variables]
    variables += [variable(each.data + _TEST) for test in form.tests for each in test.variables]
    values: dict[Node, Any] = {each: random.uniform(-0.5, 1.5, basis.dx.shape) for each in variables}
    values |= {each: random.uniform(0.5, 1.5) for each in form.w.values() if isinstance(each, Node)}
    geometry = basis.default_parameters()
    values[FORM_SIZE] = np.asarray(geometry["h"]) + 0 * basis.dx
    values |= dict(zip(map(normal, equations.domain.axes), np.asarray(geometry.get("n", ())), strict=False))
    points = np.asarray(geometry["x"]).reshape(basis.mesh.dim(), -1)
    values |= dict(zip(map(variable, equations.domain.axes), np.asarray(geometry["x"]), strict=True))
    for name, given in equations.data.items():
        own = readings_near(given.basis, given.coefficients, points, points).reshape(-1, *basis.dx.shape)
        values |= dict(zip(given.argument(name, equations.domain.axes).variables, own, strict=True))
    return values


def _by_scikit_fem(traced: TracedForm, basis: skfem.AbstractBasis, values: Mapping[Node, Array]) -> Array:
    form = traced.form
    shape = basis.dx.shape
    of_tests = {each: values[variable(each.data + _TEST)] for test in form.tests for each in test.variables}
    functions = [trial.on_numbers(values, shape) for trial in form.trials]
    functions += [test.on_numbers(of_tests, shape) for test in form.tests]
    try:
        return skfem.Functional(lambda _: form.on_numbers(functions, values, shape) + 0 * basis.dx).elemental(basis)
    except Exception as error:
        error.add_note(f"This happened in {form.key}.")
        raise


def _by_trees(traced: TracedForm, basis: skfem.AbstractBasis, values: Mapping[Node, Array]) -> Array:
    tree = total(tree * variable(test + _TEST) if test else tree for test, tree in traced.trees.items())
    found = np.zeros(len(basis.dx))
    for column, weights in enumerate(basis.dx.T):  # a form that is called on numbers must not see the other points
        by_name = {
            each.data: value[:, column] if np.ndim(value) else np.float64(value) for each, value in values.items()
        }
        found += values_of([tree], by_name)[tree] * weights
    return found
