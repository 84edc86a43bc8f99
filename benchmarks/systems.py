"""Systems and third order against the method of lines: python benchmarks/systems.py [--bacoli PYTHON] [CASE ...].

The method is that of work_precision.py. The error is each field's largest at the end, relative to its size, against
the exact soliton or against collocation at two resolutions that agree to 1e-7.
"""

import argparse
import importlib.util
import os
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from problems import TARGET
from system_problems import SYSTEMS, Grid, chebyshev, differences, error, py_pde
from timing import (
    HERE,
    MODES,
    Ladder,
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

import femctrl

BUDGET = 6  # seconds for one run of a peer


def femctrl_point(name: str, tolerance: float) -> Point | None:
    changes = {"solve.times": None, "solve.frames": 2, "plant.exact": None, "solve.tolerance": tolerance}
    case, x = femctrl.Case.read(name).set(changes), np.linspace(*SYSTEMS[name].domain, 501)

    def solve() -> tuple[np.ndarray, np.ndarray]:
        run = case.run()
        return x, np.array([run(x, field=field) for field in SYSTEMS[name].names])

    solve()  # compile outside the timing
    return timed(partial(error, name), solve, 20)


def ladder(name: str, grid: Callable[..., Grid], method: str) -> Ladder:
    system = SYSTEMS[name]
    for level in range(20):
        if grid is chebyshev:
            cells, tolerances = round(6 * 1.2**level), 10.0 ** np.arange(-4, -11, -1)
        else:
            loosest = (1e-4 if method == "LSODA" else 1e-3) / 4**level
            cells, tolerances = 125 << level, np.maximum(loosest * 10.0 ** -np.arange(4), 1e-13)
        grid(system.domain, cells)  # py-pde compiles outside the timing
        yield [partial(system.solve, grid, cells, method, tolerance) for tolerance in tolerances]


def measure(name: str, processes: dict[str, Executor], python: str | None) -> dict[str, np.ndarray]:
    def trial(process: Executor, tolerance: float) -> Point | None:
        return process.submit(femctrl_point, name, tolerance).result()

    def points(trials: list[Trial]) -> dict[Trial, Point]:
        return {trial: point for trial in trials if (point := trial())}

    tolerances = 10 ** np.arange(-2, -8.1, -0.25)
    solvers = {mode: points([partial(trial, process, t) for t in tolerances]) for mode, process in processes.items()}
    is_third_order = name == "kdv-soliton"
    ladders = {
        f"{method}, {grid.__name__.replace('chebyshev', 'Chebyshev')}": ladder(name, grid, method)
        for grid in (differences, chebyshev)[: 2 - is_third_order]  # there this collocation has spurious growing modes
        for method in ("LSODA", "Radau")
    }
    if importlib.util.find_spec("pde") and not is_third_order:
        ladders["py-pde"] = ladder(name, py_pde, "LSODA")
    solvers |= {peer: climb(partial(error, name), rungs, TARGET, BUDGET) for peer, rungs in ladders.items()}
    with tempfile.TemporaryDirectory() as folder:
        if python and name == "reactor":  # the others have a nonlocal term, a state or a third derivative
            command = python, HERE / "bacoli_reactor.py", fortran_library("bacoli_reactor", folder)
            settings = [(t, kcol, method) for t in 10.0 ** np.arange(-4, -11, -1) for kcol in (4, 7) for method in "br"]
            solvers["BACOLI"] = points([partial(bacoli_trial, *command, *setting) for setting in settings])
        time_again(solvers)
    fronts = {solver: frontier(list(found.values())) for solver, found in solvers.items()}
    for solver, front in fronts.items():
        print(name, solver, " ".join(f"{e:.1e}:{s:.3g}s" for e, s in front), flush=True)
    return fronts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(SYSTEMS))
    parser.add_argument("--bacoli", metavar="PYTHON", help="an interpreter that has bacoli_py")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # LSODA complains on the rungs that are too coarse
    processes = {name: femctrl_process(compiled) for name, compiled in MODES.items()}
    print(table({name: measure(name, processes, options.bacoli) for name in options.cases}))
