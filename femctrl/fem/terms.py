"""A user's ``skfem.LinearForm`` as pointwise values: any such form is ∫ (source z − flux z_x)."""

from typing import Any

import numpy as np
from skfem.assembly.form.form import FormExtraParams
from skfem.element import DiscreteField

from femctrl.fem.space import Space
from femctrl.functions import Array


def flux_and_source(terms: Any, space: Space, u: Array, u_x: Array, times: Array) -> tuple[Array, Array]:
    """Both at the quadrature points, for states stacked along the first axis."""
    x = space.at(space.tables.points)
    one, zero = np.ones_like(x), np.zeros_like(x)
    value, slope = DiscreteField(one, zero[None]), DiscreteField(zero, one[None])
    geometry = {"x": DiscreteField(x[None]), "h": DiscreteField(space.sizes[:, None] * one)}
    flux, source = np.zeros_like(u), np.zeros_like(u)
    for k, t in enumerate(times):
        w = FormExtraParams({**geometry, "u": DiscreteField(u[k], u_x[k][None]), "t": t})
        for term in terms:
            flux[k] -= np.asarray(term.form(slope, w)).reshape(x.shape)
            source[k] += np.asarray(term.form(value, w)).reshape(x.shape)
    return flux, source
