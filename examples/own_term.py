"""Can I add physics of my own? A weak-form term for nonlinear diffusion, (u² u_x)_x, counted in Φ."""

import skfem

import femctrl as fc


@skfem.LinearForm
def nonlinear_diffusion(z, w):
    return -(w.u**2) * w.u.grad[0] * z.grad[0]


for name, terms in (("without", []), ("with", [nonlinear_diffusion])):
    run = fc.simulate(fc.Plant(1, "-u^2", "4*u^3", terms=terms), "2*sin(pi*x)", 0.5)
    print(f"{name:8} the term: {run.outcome}, Phi(0) = {run.history['Phi'][0]:.4f}, balance {run.balance_error:.0e}")
