"""A cantilever swings after a blow. A force on its free end, against that end's velocity, calms it."""

import numpy as np
import skfem
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import femctrl as fc

beam = fc.FormPlant(
    skfem.ElementVector(skfem.ElementQuad2()),
    order=2,
    mass=skfem.BilinearForm(lambda u, z, w: dot(u, z)),
    damping=linear_elasticity(*lame_parameters(0.1, 0.3)),
    stiffness=linear_elasticity(*lame_parameters(100, 0.3)),
    load={"right": skfem.LinearForm(lambda z, w: w.v * z[1])},
    boundaries={"left": "u = 0"},
    initial_rate=[0, "0.01*x^2"],
    outputs={"tip": "at(u[1], 1, 0.05)", "speed": "integral(u_t[1], right)/0.1"},
)
mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 21), np.linspace(0, 0.1, 3))
case = fc.Case.of(beam, 0, 12, fc.Formula("-0.15*speed"), mesh=mesh, tolerance=1e-2)

run = case.run()
print(run)
run.export("runs/elastic_beam")
