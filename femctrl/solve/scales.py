"""The sizes of u, speeds and rates against which errors are judged."""

import numpy as np

from femctrl.fem.operator import Operator
from femctrl.functions import Array
from femctrl.kernels import largest


def speed(operator: Operator, u: Array) -> float:
    return largest(operator.convection.speed(u))


def reaction_rate(operator: Operator, u: Array, t: float) -> float:
    """The largest |∂R/∂u| that matters at this size of u; finite also where R is not Lipschitz."""
    R, x, now = operator.plant._R, operator.space.x, np.float64(t)
    if "u" not in R.uses or not u.any():
        return 0.0
    return float(np.nan_to_num(abs(R(u, x, now) - R(0.99 * u, x, now))).max() / (0.01 * abs(u).max()))


def forced_size(operator: Operator, t: float, span: float) -> float:
    """The size that a source gives to u by the time t, which stands in for max |u| near a zero state."""
    plant, x = operator.plant, operator.space.x
    if plant._R.is_zero:
        return 0.0
    source = np.nan_to_num(abs(plant._R(0 * x, x, np.float64(t))), posinf=0).max()
    if not source:
        return 0.0
    rate = reaction_rate(operator, np.full(len(x), 1e-6), t) + 8 * plant.diffusion / operator.space.length**2
    return float(0.01 * source / (rate + 1 / span))
