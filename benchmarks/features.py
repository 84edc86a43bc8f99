"""The seconds that each feature takes with default settings, on five kinds of plant: python benchmarks/features.py.

With ``--large`` the first meshes have four times the cells. A dash is a refusal, and a job is stopped after a minute.
"""

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import skfem
from parts import MESHES, heated
from skfem.helpers import ddot, div, dot, grad, mul
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import mass
from tabulate import tabulate

import femctrl as fc

VECTOR = skfem.ElementVector(skfem.ElementTriP2())
LOG = np.linspace(0.2, 2, 10), np.full(10, 0.5)


def line(refinements):
    plant = fc.Plant(1, "-u^2", "12*u - u^3", parameters={"k": 12}, outputs={"probe": "at(u, 0.5)"})
    return fc.Case.of(plant, "sin(pi*x)", 2, fc.Formula("-k*integral(u)/4"), mesh=8 * 4**refinements)


def typed(refinements):
    return heated("bored-plate", mesh=skfem.Mesh.load(MESHES / "bored-plate.msh").refined(refinements))


def forms(refinements):
    load = skfem.LinearForm(lambda z, w: -(1 + w.u**2) * dot(grad(w.u), grad(z)))
    loads = {"domain": load, "left": skfem.LinearForm(lambda z, w: w.v * z)}
    options = {"boundaries": {"right": "u = 0"}, "parameters": {"k": 2}, "outputs": {"probe": "at(u, 0.3, 0.4)"}}
    plant = fc.FormPlant(skfem.ElementTriP2(), mass=mass, load=loads, **options)
    return fc.Case.of(
        plant, 0, 2, fc.Formula("k*(1 - probe)"), mesh=skfem.MeshTri().refined(3 + refinements).with_defaults()
    )


def solid(refinements):
    inertia, stiffness = skfem.BilinearForm(lambda u, z, w: dot(u, z)), linear_elasticity(*lame_parameters(100, 0.3))
    damping = skfem.BilinearForm(lambda u, z, w: 0.2 * dot(u, z) + 0.01 * stiffness.form(u, z, w))
    options = {"boundaries": {"root": "u = 0"}, "parameters": {"k": 1}, "outputs": {"probe": "at(u[1], 0.9, 0.15)"}}
    load = {"tip": skfem.LinearForm(lambda z, w: w.v * z[1])}
    plant = fc.FormPlant(VECTOR, order=2, mass=inertia, stiffness=stiffness, damping=damping, load=load, **options)
    mesh = skfem.Mesh.load(MESHES / "bracket.msh").refined(refinements)
    return fc.Case.of(plant, 0, 2, fc.Formula("0.01 - 0.1*k*integral(u_t[1], tip)"), mesh=mesh, tolerance=1e-3)


def flow(refinements):
    @skfem.LinearForm
    def load(z, q, w):
        return w.p * div(z) + div(w.u) * q - 0.2 * ddot(grad(w.u), grad(z)) - dot(mul(grad(w.u), w.u), z)

    boundaries = {"inlet": ["u[0] = 4*y*(1 - y)*min(t, 1)^2*(1 + v)", "u[1] = 0"], "walls": "u = 0"}
    plant = fc.FormPlant(
        {"u": VECTOR, "p": skfem.ElementTriP1()},
        mass=skfem.BilinearForm(lambda u, p, z, q, w: dot(u, z)),
        load=load,
        boundaries=boundaries,
        parameters={"k": 1},
        outputs={"probe": "at(u[0], 2, 0.5)"},
    )
    mesh = skfem.Mesh.load(MESHES / "duct.msh").refined(refinements)
    return fc.Case.of(plant, 0, 2, fc.Formula("0.1*k*(1 - probe)"), mesh=mesh, tolerance=1e-2)


def exported(case):
    with tempfile.TemporaryDirectory() as folder:
        case.run().export(Path(folder) / "run")


def by_command(case):
    name = {line: "burgers-layer", typed: "pin"}[case]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "femctrl", "run", name], cwd=folder, check=True, capture_output=True)


FEATURES = {
    "run": lambda case: case.run(),
    "run and verdict": lambda case: case.run().behaviour,
    "run and export": exported,
    "steady": fc.steady,
    "stability": fc.stability,
    "margins": fc.margins,
    "sweep of 10": lambda case: fc.sweep(case, {"parameters.k": np.linspace(1, 2, 10).tolist()}),
    "tune": lambda case: fc.tune(case, {"parameters.k": (0.5, 20)}, cost="(1 - probe)^2 + 0.05*v^2"),
    "gradient": lambda case: fc.gradient(case, ["k"], cost="probe^2"),
    "optimize": lambda case: fc.optimize(case, period=case.t_end / 10, cost="(0.1 - probe)^2 + 0.01*v^2", limit=1),
}


def out_of_time(*_):
    raise TimeoutError


def seconds(work, *arguments):
    signal.signal(signal.SIGALRM, out_of_time)
    signal.alarm(60)
    start = time.perf_counter()
    try:
        work(*arguments)
    except TimeoutError:
        return "over 60"
    except ValueError as refusal:
        print(refusal, file=sys.stderr)
        return "-"
    finally:
        signal.alarm(0)
    return f"{time.perf_counter() - start:.2g}"


if __name__ == "__main__":
    kinds = [kind for kind in (line, typed, forms, solid, flow) if kind.__name__ in sys.argv] or [
        line,
        typed,
        forms,
        solid,
        flow,
    ]
    cases = [kind(int("--large" in sys.argv)) for kind in kinds]
    rows = [[name, *(seconds(work, case) for case in cases)] for name, work in FEATURES.items()]
    rows.append(["femctrl run", *(seconds(by_command, kind) if kind in (line, typed) else "" for kind in kinds)])
    print(tabulate(rows, ["", *(kind.__name__ for kind in kinds)], "github", disable_numparse=True))
