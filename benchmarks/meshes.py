"""Time and memory of one step on a fixed mesh: python benchmarks/meshes.py DIMENSION DIVISIONS."""

import resource
import sys

import femctrl as fc

dimension, divisions = map(int, sys.argv[1:])
plant = fc.Plant(1, reaction="-u^3", domain=[[0, 1]] * dimension, boundaries={"others": "u_n = -u"})
run = fc.simulate(plant, 1, 1e-3, mesh=divisions, adapt=False, step=1e-3, frames=2)
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"{run.max_dofs:,} unknowns: {run.solve_seconds:.0f} s, {memory:.1f} GB")
