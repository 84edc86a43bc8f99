"""Solutions that no closed form gives, by other methods than femctrl's."""

from dataclasses import replace
from functools import cache

import numpy as np
import skfem
from known import ROOT
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.sparse.linalg import splu
from scipy.special import j0, j1, jn_zeros
from skfem.models.poisson import laplace, mass

_CENTRE = np.array([[1.1], [0.5]])  # of the channel's round hole


@cache
def quenching_time(strength):
    """That of u_t = u_xx + strength / (1 − u) from zero between cold ends, by central differences."""

    def rates(t, u):
        return np.diff(np.pad(u, 1), 2) * (len(u) + 1) ** 2 + strength / (1 - u)

    def is_near_one(t, u):
        return u.max() - 0.999

    is_near_one.terminal = True
    options = {"events": is_near_one, "lband": 1, "uband": 1, "rtol": 1e-8, "atol": 1e-10}
    return solve_ivp(rates, (0, 10), np.zeros(199), "LSODA", **options).t[-1]


def pin_heat_flux(radius=0.25, loss=0.5):
    """The steady flux into the base of the case ``pin`` that holds its tip at a mean of 1, by Bessel's series."""
    brackets = zip([1e-9, *jn_zeros(1, 39)], jn_zeros(0, 40), strict=True)
    roots = np.array([brentq(lambda z: z * j1(z) - loss * radius * j0(z), *ends) for ends in brackets])
    k = roots / radius
    shares = 4 * j1(roots) ** 2 / (roots**2 * (j0(roots) ** 2 + j1(roots) ** 2))
    return 1 / (shares / (k * np.sinh(k) + loss * np.cosh(k))).sum()


@cache
def channel_samples(count=4, period=0.02, steps=100):
    """V and v at the first samples of the case ``channel``, by a semi-implicit loop on quadratic elements."""
    mesh = skfem.MeshTri2.from_mesh(skfem.MeshTri.load(ROOT / "meshes/channel.msh").refined())
    points = mesh.doflocs.copy()
    rim = mesh.dofs.get_facet_dofs(mesh.boundary_facets()).flatten()
    hole = rim[np.hypot(*(points[:, rim] - _CENTRE)) < 0.2]
    points[:, hole] = _CENTRE + 0.15 * (points[:, hole] - _CENTRE) / np.hypot(*(points[:, hole] - _CENTRE))
    basis = skfem.Basis(replace(mesh, doflocs=points), skfem.ElementTriP2(), intorder=8)
    x, y = basis.doflocs
    shape = np.sin(np.pi * y) * (x < 1e-12)
    free = basis.complement_dofs(basis.get_dofs())
    M, K = mass.assemble(basis), laplace.assemble(basis)
    sources = skfem.LinearForm(lambda z, w: (4 * w.u**3 - 2 * w.u * w.u.grad[0]) * z)
    dt = period / steps
    matrices = [(order * M / dt + K).tocsr() for order in (1, 1.5)]
    solvers = [splu(each[free][:, free].tocsc()) for each in matrices]
    u = before = 2.91 * np.sin(np.pi * np.minimum(x / 0.9, 1)) * np.sin(np.pi * y)
    rate = 0 * u
    found = []
    for _ in range(count):
        V = u @ M @ u / 2
        phi = skfem.Functional(lambda w: 4 * w.u**4).assemble(basis, u=u) - u @ K @ u
        beta = shape @ (M @ rate + K @ u - sources.assemble(basis, u=u))
        v = _cardano(phi, beta, V, 8 / (9 * np.pi)) if phi + V > 0 else 0.0
        found.append((V, v))
        for step in range(steps):  # two of backward Euler after the jump, and then the second-order formula
            is_late = step >= 2
            guess, rate = (2 * u - before, (u - before) / dt) if is_late else (u, 0 * u)
            change = (v * shape - guess) * (x < 1e-12)
            load = sources.assemble(basis, u=guess) - K @ guess - M @ rate - matrices[is_late] @ change
            change[free] = solvers[is_late].solve(load[free])
            before, u = u, guess + change
            rate = rate + (1 + 0.5 * is_late) * change / dt
    return np.array(found)


def _cardano(phi, beta, alpha, cubic):
    """The one real root of the paper's cubic, for dV/dt = φ + β v + cubic · v³."""
    phi, beta, alpha = phi / cubic, beta / cubic, alpha / cubic
    roots = np.roots([1, 0, beta, abs(phi) + 2 * 3**0.5 / 9 * abs(beta) ** 1.5 + alpha])
    return roots[abs(roots.imag).argmin()].real
