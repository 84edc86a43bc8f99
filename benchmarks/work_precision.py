"""Time against measured error, for femctrl and its peers, in one run.

python benchmarks/work_precision.py [--bacoli PYTHON] [--out DIR] [PROBLEM ...]

Each solver climbs a ladder of resolutions and tolerances. A time is the best of warm repeats, interpolated to the
target between the runs that no other beats in both error and time. The references are the Cole-Hopf integral, the
exact front, and spectral collocation for rescue, which runs to t = 0.002.

femctrl has its defaults. LSODA and Radau get second-order conservative differences with their Jacobian, on a grid
graded with the solution known. The scikit-fem loop has degree 5 on that grid, and a second-order Rosenbrock method.
py-pde has its Numba operators under banded LSODA. BACOLI has Fortran callbacks, and the best of both integrators and
two degrees. It needs data that meet the boundary values, so each jump of rescue is given to it as a short ramp.

PYTHON is an interpreter with bacoli_py. That needs gfortran, numpy==1.23.5, scipy<1.11, setuptools<60 and wheel.
Install it with --no-build-isolation, and with "-std=legacy -fallow-argument-mismatch -fPIC -O2" in FFLAGS and F90FLAGS.
"""

import argparse
import importlib.util
import os
import tempfile
from concurrent.futures import Executor
from functools import partial
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import peers
from matplotlib.figure import Figure
from problems import PROBLEMS, TARGET, Problem, error
from timing import (
    HERE,
    MODES,
    Point,
    Trial,
    bacoli_trial,
    climb,
    femctrl_process,
    fortran_library,
    frontier,
    table,
    time_again,
    timed,
)

from femctrl.plots.figures import COLOURS

GRADED = ", graded mesh"


def femctrl_point(name: str, tolerance: float, graded: bool) -> Point | None:
    rung = peers.femctrl_rung(PROBLEMS[name], tolerance, graded)
    rung()  # compile outside the timing
    return timed(partial(error, PROBLEMS[name]), rung, 20)


def femctrl_points(problem: Problem, process: Executor, graded: bool) -> dict[Trial, Point]:
    def trial(tolerance: float) -> Point | None:
        return process.submit(femctrl_point, problem.name, tolerance, graded).result()

    trials = (partial(trial, tolerance) for tolerance in 10 ** np.arange(-1.5, -10.1, -0.25))
    return {trial: point for trial in trials if (point := trial())}


def bacoli(problem: Problem, python: str, folder: str) -> dict[Trial, Point]:
    library = fortran_library("bacoli_callbacks", folder)
    trials = (
        partial(bacoli_trial, python, HERE / "bacoli_worker.py", problem.name, library, tolerance, kcol, integrator)
        for tolerance in 10.0 ** np.arange(-4, -10, -1)
        for kcol in (4, 7)
        for integrator in "br"
    )
    return {trial: point for trial in trials if (point := trial())}


def measure(problem: Problem, processes: dict[str, Executor], python: str | None) -> dict[str, np.ndarray]:
    ladders = {
        "LSODA, uniform grid": (peers.differences_ladder(problem, "LSODA", False), TARGET, 10),
        "LSODA, graded grid": (peers.differences_ladder(problem, "LSODA", True), TARGET, 10),
        "LSODA, graded, compiled": (peers.differences_ladder(problem, "LSODA", True, compiled=True), TARGET, 10),
        "Radau, graded grid": (peers.differences_ladder(problem, "Radau", True), TARGET, 10),
        "scikit-fem loop": (peers.assembling_ladder(problem), TARGET, 15),
    }
    if importlib.util.find_spec("pde"):
        ladders["py-pde"] = (
            peers.py_pde_ladder(problem),
            *((0, 60) if problem.name == "burgers-layer" else (TARGET, 10)),
        )
    solvers = {
        name + suffix: femctrl_points(problem, process, bool(suffix))
        for name, process in processes.items()
        for suffix in ("", GRADED)
    }
    solvers |= {name: climb(partial(error, problem), *ladder) for name, ladder in ladders.items()}
    with tempfile.TemporaryDirectory() as folder:
        if python:
            solvers["BACOLI"] = bacoli(problem, python, folder)
        time_again(solvers)
    fronts = {name: frontier(list(points.values())) for name, points in solvers.items()}
    for name, front in fronts.items():
        print(problem.name, name, " ".join(f"{e:.1e}:{s:.3g}s" for e, s in front), flush=True)
    return fronts


def draw(results: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    figure = Figure(figsize=(3.7 * len(results) + 2, 3.8), layout="constrained")
    axes = np.ravel(figure.subplots(1, len(results), sharey=True))
    for ax, (problem, fronts) in zip(axes, results.items(), strict=True):
        shown = (name for name in fronts if not name.endswith(GRADED))
        for name, colour, marker in zip(shown, (*COLOURS, "#8C510A"), "osv^<DPX*", strict=False):
            ax.loglog(*fronts[name].T, marker=marker, color=colour, markersize=3.5, linewidth=1.1, label=name)
        ax.axvline(TARGET, color="0.5", linestyle=":", linewidth=1)
        ax.set(title=problem, xlabel="measured error")
        ax.grid(alpha=0.25, linewidth=0.5)
    axes[0].set_ylabel("solve time (s)")
    axes[-1].legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--bacoli", metavar="PYTHON", help="an interpreter that has bacoli_py")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    options = parser.parse_args()
    processes = {name: femctrl_process(compiled) for name, compiled in MODES.items()}
    results = {name: measure(PROBLEMS[name], processes, options.bacoli) for name in options.problems}
    options.out.mkdir(parents=True, exist_ok=True)
    draw(results, options.out / "work-precision.png")
    print(table(results, at_best=[("burgers-layer", "py-pde")]))
