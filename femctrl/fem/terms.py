"""A user's ``skfem.LinearForm`` as pointwise values: any such form is ∫ (source z − flux z_x)."""

from typing import Any

import numpy as np
from skfem.assembly.form.form import FormExtraParams
from skfem.element import DiscreteField

from femctrl.fem.space import Space
from femctrl.functions import Array


def flux_and_source(terms: Any, space: Space, u: Array, u_x: Array, times: Array) -> tuple[Array, Array]:
    """Both at the quadrature points, with a row for each state."""
    x = space.at(space.tables.points)
    one, zero = np.ones_like(x), np.zeros_like(x)
    value, slope = DiscreteField(one, zero[None]), DiscreteField(zero, one[None])
    geometry = {"x": DiscreteField(x[None]), "h": DiscreteField(space.sizes[:, None] * one)}
    flux, source = np.zeros_like(u), np.zeros_like(u)
    for k, t in enumerate(times):
        state = DiscreteField(u[k].reshape(x.shape), u_x[k].reshape(1, *x.shape))
        w = FormExtraParams({**geometry, "u": state, "t": t})
        for term in terms:
            flux[k] -= np.asarray(term.form(slope, w)).reshape(x.size)
            source[k] += np.asarray(term.form(value, w)).reshape(x.size)
    return flux, source


def jacobian(terms: Any, space: Space, u: Array, t: float, step: float) -> Array:
    """The flattened element matrices of the derivative, from a change of u by ``step`` and one of u_x."""
    tables, local, h = space.tables, space.gather(u), space.sizes[:, None]
    values, u_x = (local @ tables.values).ravel(), (local @ tables.slopes / h).ravel()
    tilt = 1e-6 * abs(u_x).max() + step / space.length
    states, slopes = np.stack([values, values + step, values]), np.stack([u_x, u_x, u_x + tilt])
    flux, source = np.reshape(flux_and_source(terms, space, states, slopes, np.full(3, t)), (2, 3, space.elements, -1))
    return (
        (source[1] - source[0]) * h / step @ tables.value_value
        + (source[2] - source[0]) / tilt @ tables.value_slope
        - (flux[1] - flux[0]) / step @ tables.slope_value
        - (flux[2] - flux[0]) / (tilt * h) @ tables.slope_slope
    )
