"""Can I keep my own scikit-fem code, and take only the controller? This is counter-sampled."""

import numpy as np
from skfem import Basis, BilinearForm, ElementLineP2, MeshLine, condense, solve

import femctrl as fc

plant = fc.Plant(diffusion=1.0, convection="u", reaction="12*u")
period, steps = 0.02, 200
controller = fc.Sampled(fc.UniversalLaw(plant, branch="negative"), period, on_demand=True).start()

basis = Basis(MeshLine(np.linspace(0, 1, 101) ** 2), ElementLineP2())
M = BilinearForm(lambda u, z, _: u * z).assemble(basis)
A = BilinearForm(lambda u, z, _: -u.grad[0] * z.grad[0] + (u.grad[0] + 12 * u) * z).assemble(basis)
ends, actuator = basis.get_dofs(), basis.get_dofs(lambda x: x[0] == 0).all()
u, boundary = np.sin(np.pi * basis.doflocs[0]), basis.zeros()

for sample in range(26):
    measured = fc.measure(plant, basis, u, t=sample * period)
    boundary[actuator] = controller(measured)
    print(f"t = {measured.t:.2f}  V = {measured.V:.7g}  v = {boundary[actuator][0]:.7g}")
    # The steps are short after a jump of v, and backward Euler damps it before Crank-Nicolson goes on.
    for step, dt in enumerate(np.diff(period * np.linspace(0, 1, steps + 1) ** 3)):
        theta = 1.0 if step < 20 else 0.5
        u = solve(*condense(M - theta * dt * A, (M + (1 - theta) * dt * A) @ u, x=boundary, D=ends))
