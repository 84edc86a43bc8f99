"""The weak form, in scikit-fem. For every test function z,

    ∫ x^m c u_t z = ∫ x^m (R z − (a ∇u + b C) · ∇z) + ∮ x^m (a ∇u + b C) · n z.

On a line b = 1. At third and fourth order the flux gains −d w_x − k w, with a second field w = u_xx.
The integrands are those of ``model.weakform``, from which the solver takes them too.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike
from skfem.assembly.form.form import FormExtraParams
from skfem.helpers import dot, grad

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import Node, leaves, substitute, variable
from femctrl.model.plant import Plant
from femctrl.model.typed.weakform import weak_form
from femctrl.system.measurement import Measurement

WITHOUT_BOUNDARIES = (
    "in a loop of your own, the boundaries are yours to impose: give a plant without boundaries and without a "
    "rectangle or a box, and pass its convection's direction="
)


class WeakForm:
    """A plant's equation as scikit-fem forms, to assemble on your own basis in one, two or three dimensions.

    Pass each field to ``assemble`` by name, as coefficients, and ``t``, the inputs and the states as numbers. A plant
    with ``at`` or ``integral`` also needs ``**form.scalars(measured)``, and one of higher order needs ``u_xx``.

    Parameters
    ----------
    field
        Whose equation it is.
    direction
        b, by default along the first axis.

    Attributes
    ----------
    mass, load
        ∫ x^m c u z, and the integral over the domain on the right.
    boundary
        The last integral, for a ``FacetBasis``. On a line, pass ``slope`` to use in place of u's own.
    jacobian
        The derivative of ``load`` in the field, without weak-form terms and with ``at`` and ``integral`` held.
    """

    def __init__(self, plant: Plant, field: str = "u", *, direction: ArrayLike | None = None) -> None:
        if not plant.is_line:
            raise ValueError(WITHOUT_BOUNDARIES)
        equations = plant.equations
        if (
            equations.names.auxiliaries
            or equations.acting_delays
            or any(each.point_sources for each in equations.fields)
        ):
            raise ValueError("delays, rates, point sources and running integrals need simulate; no form has them")
        if equations.has_waves:
            raise ValueError("transport without diffusion, and inertia, need simulate; no form has their ends")
        own = equations.fields[list(equations.tables).index(checks.choice("field", field, equations.tables))]
        form = weak_form(own, equations.radial)
        trees = [form.inertia, form.conductance, form.drift[0] + form.higher_flux, form.source]
        nonlocal_parts = [leaf for leaf in leaves(trees) if leaf.op != "variable" or "@" in leaf.data]
        self._scalars = {f"scalar_{k}": leaf for k, leaf in enumerate(nonlocal_parts)}
        renamed = {leaf: variable(name) for name, leaf in self._scalars.items()}
        c, a, C, R = (_Coefficient(substitute(tree, renamed), field) for tree in trees)
        m = equations.radial
        terms = plant.terms if field == "u" else ()

        def b(w: FormExtraParams) -> Array:
            return unit_direction(direction, len(w.x))[:, None, None]

        @skfem.BilinearForm
        def mass(u: skfem.DiscreteField, z: skfem.DiscreteField, w: FormExtraParams) -> Array:
            return w.x[0] ** m * c(w) * u * z

        @skfem.LinearForm
        def load(z: skfem.DiscreteField, w: FormExtraParams) -> Array:
            flux = a(w) * grad(w[field]) + b(w) * C(w)
            return w.x[0] ** m * (R(w) * z - dot(flux, grad(z)) + sum(term.form(z, w) for term in terms))

        @skfem.LinearForm
        def boundary(z: skfem.DiscreteField, w: FormExtraParams) -> Array:
            slope = w.slope + 0 * w.n if "slope" in w else grad(w[field])
            return w.x[0] ** m * dot(a(w) * slope + b(w) * C(w), w.n) * z

        @skfem.BilinearForm
        def jacobian(du: skfem.DiscreteField, z: skfem.DiscreteField, w: FormExtraParams) -> Array:
            flux = a(w) * grad(du) + a.change(w, du) * grad(w[field]) + b(w) * C.change(w, du)
            return w.x[0] ** m * (R.change(w, du) * z - dot(flux, grad(z)))

        self.mass = mass
        self.load = load
        self.boundary = boundary
        self.jacobian = jacobian

    def scalars(self, measured: Measurement) -> dict[str, float]:
        """The values of the plant's ``at`` and ``integral``, from a measurement."""
        return {name: measured[leaf] for name, leaf in self._scalars.items()}


def unit_direction(direction: ArrayLike | None, dimension: int) -> Array:
    b = (
        np.eye(dimension)[0]
        if direction is None
        else np.array([checks.finite("direction", c) for c in np.ravel(direction)])
    )
    if b.shape != (dimension,):
        raise ValueError(f"direction needs {dimension} components, as the mesh has, not {len(b)}")
    return b


class _Coefficient:
    """A tree at a form's quadrature points."""

    def __init__(self, tree: Node, field: str) -> None:
        self._tree = tree
        self._partials = [derivative(tree, variable(name)) for name in (field, f"{field}_x")]

    def __call__(self, w: FormExtraParams) -> Array:
        return value_in(self._tree, w)

    def change(self, w: FormExtraParams, du: skfem.DiscreteField) -> Array:
        return value_in(self._partials[0], w) * du + value_in(self._partials[1], w) * du.grad[0]


def value_in(tree: Node, w: Mapping[str, Any]) -> Any:
    """x is the first coordinate, and u_x the derivative along it."""
    values = {}
    for name in tree.names:
        if name == "x" or name in w:
            values[name] = np.asarray(w[name])[0] if name == "x" else np.asarray(w[name])
        elif name.endswith("_x") and name[:-2] in w:
            values[name] = w[name[:-2]].grad[0]
        else:
            need = "**form.scalars(measured)" if name.startswith("scalar_") else f"{name.removesuffix('_x')}="
            raise ValueError(f"this form needs {need} among the arguments of assemble")
    return values_of([tree], values)[tree]
