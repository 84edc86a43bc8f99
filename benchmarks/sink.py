"""A heat sink of 5,000 nodes under a PI law, in femctrl and in a plain scikit-fem loop. Both return the sensor."""

from pathlib import Path

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass, unit_load

import femctrl as fc

FILE = Path(__file__).parent / "meshes/sink.msh"
TIMES = 50, 100, 300, 600
AMBIENT, SET_POINT, BASE = 293.15, 353.15, 0.0016
RADIATION = 0.8 * 5.670374e-8


def mesh_of(refinements):
    """scikit-fem's refinement loses the names, so they are found again: the base lies where it did."""
    mesh = skfem.Mesh.load(FILE)
    if not refinements:
        return mesh
    corners = mesh.p[:, mesh.facets[:, mesh.boundaries["base"]]].reshape(3, -1)
    low, high = corners.min(axis=1)[:, None] - 1e-9, corners.max(axis=1)[:, None] + 1e-9

    def on_base(x):
        return ((low <= x) & (x <= high)).all(axis=0)

    return (
        skfem.MeshTet(mesh.p, mesh.t)
        .refined(refinements)
        .with_boundaries({"base": on_base, "air": lambda x: ~on_base(x)})
    )


def in_femctrl(mesh, **settings):
    air = f"200*u_n = -25*(u - {AMBIENT}) - {RADIATION}*(u^4 - {AMBIENT}^4)"
    sides = {"base": f"200*u_n = v/{BASE}", "air": air}
    plant = fc.Plant(200, capacity=2.43e6, boundaries=sides, outputs={"sensor": "at(u, 0.02, 0.02, 0.02)"})
    law = fc.PID("sensor", SET_POINT, kp=1, ki=0.01)
    history = fc.simulate(plant, AMBIENT, 600, law, mesh=mesh, times=TIMES, **settings).history
    return np.interp(TIMES, history["t"], history["sensor"])


@skfem.LinearForm
def radiation(z, w):
    return RADIATION * (w.u**4 - AMBIENT**4) * z


def in_scikit_fem(mesh, degree, steps=300):
    """Midpoint steps with one factorisation. The radiation and the law are extrapolated to the middle of each."""
    element = (skfem.ElementTetP1, skfem.ElementTetP2)[degree - 1]()
    basis = skfem.Basis(mesh, element)
    air, base = (skfem.FacetBasis(mesh, element, facets=mesh.boundaries[name]) for name in ("air", "base"))
    dt = 600 / steps
    M = 2.43e6 * mass.assemble(basis)
    K = 200 * laplace.assemble(basis) + 25 * mass.assemble(air)
    solve = splu((2 / dt * M + K).tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve
    heater, from_air = unit_load.assemble(base) / BASE, 25 * AMBIENT * unit_load.assemble(air)
    sensor = basis.probes(np.full((3, 1), 0.02))
    u = before = basis.zeros() + AMBIENT
    integral = 0.0
    readings = [AMBIENT]
    for _ in range(steps):
        middle = 1.5 * u - 0.5 * before
        error = SET_POINT - (sensor @ middle)[0]
        v = error + integral + 0.01 * error * dt / 2
        load = 2 / dt * (M @ u) + v * heater + from_air - radiation.assemble(air, u=middle)
        before, u = u, 2 * solve(load) - u
        integral += 0.01 * dt * (SET_POINT - (sensor @ (u + before))[0] / 2)
        readings.append((sensor @ u)[0])
    return np.interp(TIMES, np.linspace(0, 600, steps + 1), readings)
