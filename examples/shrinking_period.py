"""May v be computed from the previous time step? No: that is a sampled loop whose period shrinks."""

import femctrl as fc

continuous = fc.Case.read("exact-mode").set({"mesh.elements": 8, "mesh.degree": 2, "solve.t_end": 1})
# A sampled loop is another model, so the continuous loop's solution is not its reference.
sampled = continuous.set({"controller.sample_period": 0.1, "controller.branch": "positive", "plant.exact": None})

studies = {
    "continuous loop": fc.converge(continuous, levels=4),
    "period halved with the mesh": fc.converge(sampled, levels=4, halve=["controller.sample_period"]),
    "fixed period": fc.converge(sampled, levels=4),
}
for name, study in studies.items():
    print(f"{name}: {study.verdict}")
studies["continuous loop"].export("runs/convergence")
