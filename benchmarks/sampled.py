"""Sampled loops on Gmsh parts, with default settings, against the same loops in NGSolve: python benchmarks/sampled.py.

NGSolve gets its quickest degree and step that meet femctrl's default tolerance at the probe.
"""

from itertools import product

import netgen.meshing
import ngsolve as ng
import numpy as np
import skfem
from parts import MESHES, PROBES, heated, timed
from tabulate import tabulate

import femctrl as fc

ng.SetNumThreads(1)
TIMES = [0.5, 1, 2, 10]
GAMMA = 1 - 0.5**0.5  # of the L-stable diagonally implicit method of order 2
#: The part, the law, the samples and the tolerance
LOOPS = [
    ("bored-plate", lambda t, y: min(max(8 * (0.7 + 0.1 * np.sin(t) - y), 0), 2), 5000, 1e-4),
    ("bored-block", lambda t, y: 4 * (1 - y), 500, 1e-3),
]


def netgen_mesh(part):
    given = skfem.Mesh.load(MESHES / f"{part}.msh")
    dimension = given.dim()
    mesh = netgen.meshing.Mesh(dim=dimension)
    mesh.AddPoints(np.pad(given.p.T, ((0, 0), (0, 3 - dimension))))
    cells = {None: given.t} | {name: given.facets[:, given.boundaries[name]] for name in ("heater", "cooled", "skin")}
    for name, corners in cells.items():
        region = mesh.AddRegion(name or "body", dim=len(corners) - 1)
        mesh.AddElements(dim=len(corners) - 1, index=region, data=np.ascontiguousarray(corners.T), base=0)
    return ng.Mesh(mesh)


def in_ngsolve(part, law, samples, degree, substeps):
    mesh = netgen_mesh(part)
    space, h = ng.H1(mesh, order=degree), 10 / samples / substeps
    (u, z), state = space.TnT(), ng.GridFunction(space)
    losses = 0.5 * ng.grad(u) * ng.grad(z) * ng.dx + 2 * u * z * ng.ds("cooled") + 0.2 * u * z * ng.ds("skin")
    M = ng.BilinearForm(u * z * ng.dx).Assemble().mat
    shifted = ng.BilinearForm(u * z * ng.dx + GAMMA * h * losses, symmetric=True).Assemble().mat
    solve = shifted.Inverse(inverse="sparsecholesky")
    heat, point = ng.LinearForm(GAMMA * h * z * ng.ds("heater")).Assemble().vec, mesh(*PROBES[part])
    right, stage, probes = heat.CreateVector(), heat.CreateVector(), [0.0]
    for sample in range(samples):
        v = float(law(10 * sample / samples, probes[-1]))
        for _ in range(substeps):
            right.data = M * state.vec + v * heat
            stage.data = solve * right
            stage.data -= state.vec
            right.data += (1 - GAMMA) / GAMMA * M * stage
            state.vec.data = solve * right
        probes.append(state(point))
    return np.array(probes)[[round(t * samples / 10) for t in TIMES]]


def in_femctrl(part, law, samples, **settings):
    sampled = fc.Sampled(lambda measured: law(measured.t, measured["probe"]), 10 / samples)
    history = heated(part, sampled, times=TIMES, **settings).run().history
    return np.interp(TIMES, history["t"], history["probe"])


def compared(part, law, samples, tolerance):
    true = in_ngsolve(part, law, samples, 4 if "plate" in part else 3, max(1000 // samples, 1))

    def measured(work):
        seconds, probes = timed(work)
        return seconds, abs(probes - true).max() / true.max()

    ours = measured(lambda: in_femctrl(part, law, samples))
    for degree, substeps in product((1, 2, 3), (1, 2)):
        theirs = measured(lambda: in_ngsolve(part, law, samples, degree, substeps))  # noqa: B023
        if theirs[1] <= tolerance:
            break
    return [part, samples, *ours, *theirs, degree, theirs[0] / ours[0]]


if __name__ == "__main__":
    headers = "Part", "Samples", "femctrl", "Error", "NGSolve", "Error", "Degree", "÷ femctrl"
    print(tabulate([compared(*loop) for loop in LOOPS], headers, "github", floatfmt=".2g"))
