"""``measure``: a controller's view of a state in the user's own code."""

from collections.abc import Mapping
from typing import Any

from femctrl.base import checks
from femctrl.fem.measure import Measurement
from femctrl.model.plant import Plant
from femctrl.plugin.facets import measure_facets
from femctrl.plugin.forms import WITHOUT_BOUNDARIES
from femctrl.plugin.line import measure_line


def measure(
    plant: Plant,
    basis: Any,
    u: Any,
    t: float = 0.0,
    rate: Any = None,
    *,
    actuator: Any = None,
    direction: Any = None,
    shape: Any = None,
) -> Measurement:
    """Measure a field on your own ``skfem.Basis``, for a controller.

    Parameters
    ----------
    basis, u
        A continuous scalar element on any mesh, and the field's coefficients. For a system on a line, ``u`` is a
        dictionary of each field's coefficients and each state's value.
    rate
        Coefficients of u_t. With them the actuator's flux comes from the weak form, and is of order 2p;
        without, from the gradient, of order p.
    actuator
        In two and three dimensions: a boundary's name, or an array of facets, on which u = v · ``shape``.
    direction
        The b of the convection div(b C(u)), by default along the first axis.
    shape
        An expression in x, y and z, or a callable of the array of points. By default 1.
    """
    if not isinstance(plant, Plant):
        raise ValueError(f"plant must be a femctrl.Plant, not {checks.shown(plant)}")
    if not plant.is_line:
        raise ValueError(WITHOUT_BOUNDARIES)
    if not hasattr(basis, "mesh"):
        raise ValueError("basis must be a skfem.Basis on a whole mesh")
    t = checks.finite("t", float(t))
    if basis.mesh.dim() > 1:
        return measure_facets(plant, basis, u, t, rate, (actuator, direction, shape))
    if any(given is not None for given in (actuator, direction, shape)):
        raise ValueError(
            "actuator, direction and shape are for two and three dimensions; on a line the plant says where v acts"
        )
    rates = rate if rate is None or isinstance(rate, Mapping) else {"u": rate}
    return measure_line(plant, basis, u if isinstance(u, Mapping) else {"u": u}, t, rates)
