"""How do I use the law in my own loop on triangles? A channel with a hole, which blows up without control."""

from pathlib import Path

import numpy as np
import skfem
from scipy.sparse.linalg import splu

import femctrl as fc

plant = fc.Plant(diffusion=1, convection="-u^2", reaction="4*u^3")
form, period, steps = fc.WeakForm(plant, direction=(1, 0)), 0.02, 40
law = fc.Sampled(fc.UniversalLaw(plant), period, on_demand=True)

mesh = skfem.MeshTri.load(Path(__file__).parent.parent / "meshes" / "channel.msh")
basis = skfem.Basis(mesh, skfem.ElementTriP2())
inlet, free = basis.get_dofs("inlet").all(), basis.complement_dofs(basis.get_dofs())
(x, y), dt = basis.doflocs, period / steps
u = 2.91 * np.sin(np.pi * np.minimum(x / 0.9, 1)) * np.sin(np.pi * y)
M, diffusion = form.mass.assemble(basis), form.jacobian.assemble(basis, u=0 * u)
matrices = [(M * order / dt - diffusion).tocsc() for order in (1, 1.5)]
solvers = [splu(A[free][:, free]) for A in matrices]

for sample in range(11):
    measured = fc.measure(plant, basis, u, sample * period, actuator="inlet", direction=(1, 0), shape="sin(pi*y)")
    v, before = law(measured), u
    print(f"t = {measured.t:.2f}: V = {measured.V:.2e}, v = {v:.3f}")
    # Two steps of backward Euler follow the jump of v, and then the second-order backward formula.
    for step in range(steps):
        guess, rate = (u.copy(), 0 * u) if step < 2 else (2 * u - before, (u - before) / dt)
        change = basis.zeros()
        change[inlet] = v * np.sin(np.pi * y[inlet]) - guess[inlet]
        load = form.load.assemble(basis, u=guess) - M @ rate - matrices[step >= 2] @ change
        change[free] = solvers[step >= 2].solve(load[free])
        before, u = u, guess + change
