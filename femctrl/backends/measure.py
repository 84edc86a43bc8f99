"""``measure``: a controller's view of a state in the user's own code."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import cast

import numpy as np
import skfem
from numpy.typing import ArrayLike

from femctrl.backends.basis import checked_coefficients
from femctrl.backends.forms import unit_direction
from femctrl.backends.line.basis import measure_line
from femctrl.backends.mesh.assembly.system import on_domain
from femctrl.backends.mesh.basis import BasisSystem
from femctrl.backends.mesh.elements.roots import RootMesh, placed
from femctrl.backends.mesh.facets import actuator_facets, require_finite_energy, with_actuator
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.sections import Section
from femctrl.expressions.function import Given
from femctrl.model.base import required_plant
from femctrl.model.domain.scope import BOUNDARY, over
from femctrl.model.plant import Plant
from femctrl.system.measurement import Measurement, measurements
from femctrl.system.system import System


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
    if needs_geometry:
        facets = actuator_facets(basis.mesh, actuator)
        require_finite_energy(basis.mesh, fields["u"][basis.nodal_dofs[0]], facets)
        direction = tuple(unit_direction(direction, basis.mesh.dim()).tolist())
        system = _with_actuator(plant, basis, tuple(facets.tolist()), direction, shape)
    else:
        system = _with_boundaries(plant, basis)
    scalars = {name: float(values[name]) for name in (*plant.states, *plant.inputs) if name in values}
    return replace(_measured(system, t, fields, scalars, rates), _own=(basis, fields))


def _by_name(u: ArrayLike | Section, plant: Plant) -> Section:
    values = u if isinstance(u, Mapping) else {"u": u}
    if missing := [name for name in ("u", *plant.fields, *plant.states) if name not in values]:
        raise ValueError(f"the plant has {missing[0]} too: give u as a dictionary of all its fields and states")
    return values


@lru_cache(maxsize=2)  # a loop measures on one basis again and again
def _with_boundaries(plant: Plant, basis: skfem.Basis) -> BasisSystem:
    return BasisSystem(on_domain(placed(plant, RootMesh.of(basis.mesh)).equations), basis)


@lru_cache(maxsize=2)
def _with_actuator(
    plant: Plant, basis: skfem.Basis, facets: tuple[int, ...], direction: tuple[float, ...], shape: Given | None
) -> BasisSystem:
    equations = on_domain(with_actuator(plant, basis.mesh, np.array(facets), direction, shape).equations)
    system = BasisSystem(equations, basis)
    given = equations.actuator_shape
    if given is None or not 0 < system.value(over(BOUNDARY, given**2), 0.0, system.vector({})) < np.inf:
        raise ValueError("shape must be finite on the actuator, and not zero throughout")
    return system


def _measured(
    system: BasisSystem, t: float, fields: Mapping[str, Array], scalars: Mapping[str, float], given: Section | None
) -> Measurement:
    """``given`` has the rates that the user knows."""
    equations = system.equations
    y = system.vector({**fields, **scalars})
    if equations.actuator.sets_value and equations.names.inputs[0] not in scalars:
        y[system.inputs.start] = system.value(equations.actuator.value, t, y)
    known = {
        checks.choice("rate", name, fields): checked_coefficients(system.basis, each, "rate")
        for name, each in (given or {}).items()
    }
    needs_rates = (equations.energy.phi_needs_rates or equations.rated) and known.keys() != fields.keys()
    rates = system.rates(t, y) if needs_rates else np.zeros(len(y))
    for name, rate in known.items():
        rates[system.layout.slices[name]] = rate
    for field in equations.rated:
        y[system.layout.slices[field.rate]] = rates[system.layout.slices[field.name]]
    if known:
        y = system.with_weak_fluxes(t, y, np.nan_to_num(rates), known)
    return measurements(cast(System, system), np.array([t]), y[None], rates[None])[0]
