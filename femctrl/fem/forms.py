"""The weak form, in scikit-fem. For every test function z that vanishes at the far end,

    ∫ u_t z = −∫ (ε u_x + C(u)) z_x + ∫ R(u) z − (σ ± C(v)) z(actuator)

with + at the left end. ``Operator`` evaluates the same integrals from tabulated values.
"""

from typing import Any

import skfem

from femctrl.plant import Plant


@skfem.BilinearForm
def mass(u: Any, z: Any, _: Any) -> Any:
    return u * z


@skfem.BilinearForm
def linearised(u: Any, z: Any, w: Any) -> Any:
    """ε u_xx + b u_x + λ u."""
    return -w.diffusion * u.grad[0] * z.grad[0] + (w.drift * u.grad[0] + w.growth * u) * z


def load(plant: Plant) -> Any:
    """The two integrals on the right, as a form of ``w.u`` and ``w.t``."""

    @skfem.LinearForm
    def form(z: Any, w: Any) -> Any:
        u, u_x = w.u[:], w.u.grad[0]
        own = -(plant.diffusion * u_x + plant._C(u)) * z.grad[0] + plant._R(u, w.x[0], w.t) * z
        return sum((term.form(z, w) for term in plant.terms), own)

    return form
