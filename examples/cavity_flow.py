"""Navier-Stokes flow in a closed box. Integral action on the lid's speed holds the flow at a probe."""

import skfem
from skfem.helpers import ddot, div, dot, grad, mul

import femctrl as fc


@skfem.BilinearForm
def mass(u, p, z, q, w):
    return dot(u, z)


@skfem.LinearForm
def load(z, q, w):
    return w.p * div(z) + div(w.u) * q - w.nu * ddot(grad(w.u), grad(z)) - dot(mul(grad(w.u), w.u), z)


cavity = fc.FormPlant(
    {"u": skfem.ElementVector(skfem.ElementTriP2()), "p": skfem.ElementTriP1()},
    mass=mass,
    load=load,
    boundaries={"top": ["u[0] = 16*v*x^2*(1 - x)^2", "u[1] = 0"], "others": "u = 0"},
    parameters={"nu": 0.02},
    outputs={"backflow": "-at(u[0], 0.5, 0.5)"},
)
law = fc.PID("backflow", "0.15*(1 - exp(-3*t))", ki=6)
run = fc.simulate(cavity, 0, 8, law, mesh=skfem.MeshTri().refined(3), tolerance=1e-2)
print(run)
run.export("runs/cavity_flow")
