"""Time and memory on meshes of real size: python benchmarks/real_size.py [--release REVISION] [COMPARISON ...].

Each job has a process of its own. The last column is the job's time over that of the first in its comparison.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import sink
import skfem
from tabulate import tabulate

import femctrl as fc

#: The sensor at four times, by quadratic elements and short steps
SENSOR = np.array([335.612, 349.917, 353.853, 353.177])
#: The root of k tan k = 2, which gives the cube's slowest mode under its law
ROOT = 1.0768739863118038
CUBE = fc.Plant(1, boundaries={"left": "u_n = v", "others": "u_n = 0"})
LAW = fc.Formula("-2*integral(u, left)")
INITIAL = f"cos({ROOT}*(1 - x)) + cos(pi*y)*cos(pi*z)"


def cube_mesh(divisions):
    return skfem.MeshTet.init_tensor(*[np.linspace(0, 1, divisions + 1)] * 3)


def heat_sink(solve, refinements, **settings):
    mesh = sink.mesh_of(refinements)
    return lambda: abs(solve(mesh, **settings) / SENSOR - 1).max()


def one_step():
    plant = fc.Plant(1, reaction="-u^3", domain=[[0, 1]] * 3, boundaries={"others": "u_n = -u"})
    return lambda: fc.simulate(plant, 1, 1e-3, mesh=12, degree=3, adapt=False, step=1e-3, frames=2) and None


def cube(divisions):
    mesh = cube_mesh(divisions)
    exact = (0.5 + np.sin(2 * ROOT) / 4 / ROOT) * np.exp(-0.2 * ROOT**2) / 2 + np.exp(-0.4 * np.pi**2) / 8
    settings = {"mesh": mesh, "degree": 2, "adapt": False, "frames": 2}
    return lambda: abs(fc.simulate(CUBE, INITIAL, 0.1, LAW, **settings).history["V"][-1] / exact - 1)


def cube_stability(divisions):
    case = fc.Case.of(CUBE, INITIAL, 0.1, LAW, mesh=cube_mesh(divisions), degree=2)
    return lambda: abs(fc.stability(case).growth_rate / ROOT**2 + 1)


def cube_lqr(divisions):
    mesh = cube_mesh(divisions)
    return lambda: fc.LQR(CUBE, mesh=mesh) and None


#: Each job's label, and what prepares it. The job returns its error, where that is known.
COMPARISONS = {
    "sink": {
        "scikit-fem, degree 2": lambda: heat_sink(sink.in_scikit_fem, 0, degree=2),
        "femctrl": lambda: heat_sink(sink.in_femctrl, 0),
    },
    "refined-sink": {
        "scikit-fem, degree 1": lambda: heat_sink(sink.in_scikit_fem, 1, degree=1),
        "femctrl": lambda: heat_sink(sink.in_femctrl, 1, degree=1, adapt=False, frames=2),
    },
    "step": {"femctrl, 51,000 unknowns": one_step, "the release": one_step},
    "scaling": {"104,000 unknowns": lambda: cube(23), "1,030,000 unknowns": lambda: cube(50)},
    "studies": {
        "a run, 250,000 unknowns": lambda: cube(31),
        "stability": lambda: cube_stability(31),
        "LQR": lambda: cube_lqr(31),
    },
}


def measure(comparison, label):
    job = COMPARISONS[comparison][label]()
    began = time.perf_counter()
    error = job()
    print(json.dumps([time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, error]))


def in_a_process(comparison, label, release):
    with tempfile.TemporaryDirectory() as folder:
        environment = dict(os.environ)
        if label == "the release":
            root = Path(__file__).parent.parent
            archive = subprocess.run(["git", "archive", release, "femctrl"], cwd=root, capture_output=True, check=True)
            subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
            environment["PYTHONPATH"] = folder
        command = [sys.executable, __file__, "--job", label, comparison]
        return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("comparisons", nargs="*", default=list(COMPARISONS))
    parser.add_argument("--release", default="095794c")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        sys.exit(measure(options.comparisons[0], options.job))
    rows = []
    for name in options.comparisons:
        found = {label: in_a_process(name, label, options.release) for label in COMPARISONS[name]}
        first = next(iter(found.values()))[0]
        for label, (seconds, memory, error) in found.items():
            shown = "" if error is None else f"{error:.1e}"
            rows.append([name, label, shown, f"{seconds:.3g}", f"{memory:.2f}", f"{seconds / first:.3g}"])
    print(tabulate(rows, ("", "Job", "Error", "Seconds", "GB", "Ratio"), "github", disable_numparse=True))
