"""A check that the trees of a user's forms give the numbers that scikit-fem gets from the forms themselves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import skfem

from femctrl.backends.mesh.elements.points import readings_near
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.base.arrays import Array
from femctrl.expressions.callables import probing
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import Node, total, variable
from femctrl.model.domain.scope import BOUNDARY
from femctrl.model.forms.declared import TracedForm
from femctrl.model.forms.equations import FormEquations
from femctrl.model.forms.tracing import Argument
from femctrl.model.scope import FORM_SIZE, normal

_MOST_CELLS = 5000
_ROUNDING = 1e-9
_TEST = "@test"


def require_faithful_trees(equations: FormEquations, space: MeshSpace) -> None:
    """Have scikit-fem assemble each form cell by cell, for random functions, and compare its trees with that."""
    for traced in (*equations.model.traced, *equations.functionals.values()):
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
    cells = np.random.default_rng(0).permutation(space.elements)[:_MOST_CELLS]
    return skfem.Basis(mesh, element, intorder=3, elements=np.sort(cells))


def _random_values(traced: TracedForm, basis: skfem.AbstractBasis, equations: FormEquations) -> dict[Node, Any]:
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


def _by_scikit_fem(traced: TracedForm, basis: skfem.AbstractBasis, values: Mapping[Node, Any]) -> Array:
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


def _by_trees(traced: TracedForm, basis: skfem.AbstractBasis, values: Mapping[Node, Any]) -> Array:
    tree = total(tree * variable(test + _TEST) if test else tree for test, tree in traced.trees.items())
    found = np.zeros(len(basis.dx))
    for column, weights in enumerate(basis.dx.T):  # a form that is called on numbers must not see the other points
        by_name = {
            each.data: value[:, column] if np.ndim(value) else np.float64(value) for each, value in values.items()
        }
        found += values_of([tree], by_name)[tree] * weights
    return found
