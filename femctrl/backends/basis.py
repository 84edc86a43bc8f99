"""The checks on a basis and its coefficients, as a user's own loop gives them."""

from typing import Any

import numpy as np
import skfem

from femctrl.base.arrays import Array


def checked_coefficients(basis: skfem.Basis, u: Any, name: str, may_be_vector: bool = False) -> Array:
    """Checked, with the basis, which must be a continuous one on a whole mesh."""
    if (
        not hasattr(basis, "X")
        or not hasattr(basis, "mesh")
        or hasattr(basis, "find")
        or basis.nelems != basis.mesh.nelements
    ):
        raise ValueError("basis must be a skfem.Basis on a whole mesh")
    kind = type(basis.elem).__name__
    if len(basis.basis[0]) != 1 or np.ndim(basis.basis[0][0]) > 2 + may_be_vector:
        raise ValueError(f"basis needs a scalar element, not {kind}; give each field its own coefficients on one")
    if not basis.elem.nodal_dofs:
        raise ValueError(f"basis needs a continuous element, and {kind} is not: where u jumps, Phi is infinite")
    u = np.asarray(u, dtype=float)
    if u.shape != (basis.N,) or not np.isfinite(u).all():
        raise ValueError(f"{name} must be {basis.N} finite coefficients, one for each degree of freedom")
    return u
