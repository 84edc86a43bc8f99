"""Do the formulas work without a PDE? A planar system, not affine in v, under solve_ivp."""

import numpy as np
from scipy.integrate import solve_ivp

from femctrl import formulas

# An unstable spiral on which the input acts radially: z' = A z + (z[0] v + p(v)) z / |z|².
# With V = |z|² / 2, dV/dt = z·Az + z[0] v + p(v), which is the form that the formulas need.
A = np.array([[0.5, 2.0], [-2.0, 0.5]])
SYSTEMS = {
    "cubic": (lambda v: v**3, lambda phi, beta, V: formulas.cardano_lyapunov(phi, beta, V, sign=1)),
    "quadratic": (lambda v: -(v**2), lambda phi, beta, V: formulas.quadratic(phi, beta, V, branch=1)),
    "quartic": (lambda v: -(v**4), lambda phi, beta, V: formulas.quartic(phi, beta, V, branch=1)),
}


def near_origin(t, z):
    """The input's direction z / |z|² is singular there, and some laws arrive in finite time."""
    return np.dot(z, z) - 1e-4


near_origin.terminal = True

for name, (p, law) in SYSTEMS.items():

    def closed_loop(t, z, p=p, law=law):
        v = law(z @ A @ z, z[0], z @ z / 2)
        return A @ z + (z[0] * v + p(v)) * z / (z @ z)

    solution = solve_ivp(closed_loop, (0, 5), [3.0, 1.0], events=near_origin, rtol=1e-10, atol=1e-12)
    V = (solution.y**2).sum(axis=0) / 2
    held = (np.diff(np.log(V)) <= -np.diff(solution.t) + 1e-6).all()
    print(f"{name:10} V falls to {V[-1]:.2g} by t = {solution.t[-1]:.2f}: dV/dt <= -V {'held' if held else 'failed'}")
