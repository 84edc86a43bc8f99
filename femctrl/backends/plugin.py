"""A typed plant in the user's own scikit-fem loop: its forms, and a controller's view of a state."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike
from skfem.assembly.form.form import FormExtraParams
from skfem.helpers import dot, grad

from femctrl.backends.line.basis import measure_line
from femctrl.backends.line.elements.system import on_line
from femctrl.backends.mesh.elements.roots import RootMesh, placed
from femctrl.backends.mesh.measure import UserSpace, actuator_facets, require_finite_energy, with_actuator
from femctrl.base import checks
from femctrl.base.types import Array, Section
from femctrl.expressions.calculus import derivative
from femctrl.expressions.function import Given
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import Node, leaves, substitute, variable
from femctrl.model.base import required_plant
from femctrl.model.domain import BOUNDARY, over
from femctrl.model.plant import Plant
from femctrl.system.field import checked_coefficients
from femctrl.system.measurement import Measurement, measurements
from femctrl.system.system import at_rest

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
        equations = on_line(plant.equations)
        if (
            equations.names.auxiliaries
            or equations.acting_delays
            or any(each.point_sources for each in equations.templates)
        ):
            raise ValueError("delays, rates, point sources and running integrals need simulate; no form has them")
        if equations.has_waves:
            raise ValueError("transport without diffusion, and inertia, need simulate; no form has their ends")
        own = equations.templates[list(equations.tables).index(checks.choice("field", field, equations.tables))]
        trees = [own.guarded(own.capacity), own.guarded(own.diffusion), own.convection + own.higher_flux, own.reaction]
        nonlocal_parts = [leaf for leaf in leaves(trees) if leaf.op != "variable" or "@" in leaf.data]
        self._scalars = {f"scalar_{k}": leaf for k, leaf in enumerate(nonlocal_parts)}
        renamed = {leaf: variable(name) for name, leaf in self._scalars.items()}
        c, a, C, R = (_Coefficient(substitute(tree, renamed), field) for tree in trees)
        m = equations.declared.radial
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


def measure(
    plant: Plant,
    basis: skfem.Basis,
    u: ArrayLike | Section,
    t: float = 0.0,
    rate: ArrayLike | Section | None = None,
    *,
    actuator: str | ArrayLike | None = None,
    direction: ArrayLike | None = None,
    shape: Given | None = None,
) -> Measurement:
    """Measure a field on your own ``skfem.Basis``, for a controller.

    Parameters
    ----------
    basis, u
        A continuous scalar element on any mesh, and the field's coefficients. For a system, ``u`` is a
        dictionary of each field's coefficients and each state's value.
    rate
        Coefficients of u_t. With them the actuator's flux comes from the weak form, and is of order 2p;
        without, from the gradient, of order p.
    actuator
        For a plant without ``boundaries`` in two or three dimensions: a boundary's name, or an array of facets,
        on which u = v · ``shape``.
    direction
        The b of the convection div(b C(u)), by default along the first axis.
    shape
        An expression in x, y and z, or a callable of the array of points. By default 1.
    """
    if not hasattr(basis, "mesh"):
        raise ValueError("basis must be a skfem.Basis on a whole mesh")
    t = checks.finite("t", float(t))
    if not isinstance(required_plant(plant), Plant):
        raise ValueError("measure takes a typed plant; with a FormPlant, choose the inputs through a Stepper")
    values = _by_name(u, plant)
    rates = None if rate is None else rate if isinstance(rate, Mapping) else {"u": rate}
    needs_geometry = plant.is_line and basis.mesh.dim() > 1
    if not needs_geometry and any(given is not None for given in (actuator, direction, shape)):
        raise ValueError(
            "actuator, direction and shape are for two and three dimensions, and for a plant without boundaries; "
            "this plant says itself where v acts"
        )
    if plant.is_line and not needs_geometry:
        return measure_line(plant, basis, values, t, rates)
    fields = {name: checked_coefficients(basis, values[name], name).copy() for name in ("u", *plant.fields)}
    for name in rates or ():
        checks.choice("rate", name, fields)
    if needs_geometry:
        facets = actuator_facets(basis.mesh, actuator)
        require_finite_energy(basis.mesh, fields["u"][basis.nodal_dofs[0]], facets)
        direction = tuple(unit_direction(direction, basis.mesh.dim()).tolist())
        space = _with_actuator(plant, basis, tuple(facets.tolist()), direction, shape)
    else:
        space = _with_boundaries(plant, basis)
    state, known = space.state(t, values, rates or {})
    measured = measurements(state.system, np.array([t]), state.y[None], None if known is None else known[None])[0]
    return replace(measured, _own=(basis, fields))


def _by_name(u: ArrayLike | Section, plant: Plant) -> Section:
    values = u if isinstance(u, Mapping) else {"u": u}
    if missing := [name for name in ("u", *plant.fields, *plant.states) if name not in values]:
        raise ValueError(f"the plant has {missing[0]} too: give u as a dictionary of all its fields and states")
    return values


@lru_cache(maxsize=2)  # a loop measures on one basis again and again
def _with_boundaries(plant: Plant, basis: skfem.Basis) -> UserSpace:
    return UserSpace(placed(plant, RootMesh.of(basis.mesh)), basis)


@lru_cache(maxsize=2)
def _with_actuator(
    plant: Plant, basis: skfem.Basis, facets: tuple[int, ...], direction: tuple[float, ...], shape: Given | None
) -> UserSpace:
    space = UserSpace(with_actuator(plant, basis.mesh, np.array(facets), direction, shape), basis)
    given = space.system.equations.actuator.shape
    if given is None or not 0 < at_rest(space.system).value(over(BOUNDARY, given**2)) < np.inf:
        raise ValueError("shape must be finite on the actuator, and not zero throughout")
    return space
