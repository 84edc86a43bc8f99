"""Time at equal error in two and three dimensions: python benchmarks/plane.py [PROBLEM ...].

Each solver gets its quickest run that meets the target, over its degrees, meshes and steps or tolerances. A run counts
only if the next two that are finer in time meet it too and agree with it, so that no errors cancel by luck.
"""

import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import plane_peers as peers
import skfem
from tabulate import tabulate

import femctrl as fc

TOLERANCES = 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5
SQUARE, HELD = [[0, 1]] * 2, {"others": "u = 0"}
SPOT = "exp(-((x - 0.2 - 0.6*t)^2 + (y - 0.4)^2)/0.02^2)"


def plate(degree, divisions, tolerance):
    ends = {"left": "u = v*sin(pi*y)"} | HELD
    plant = fc.Plant(1, ["-u^2", 0], "25*u - u^3", domain=SQUARE, boundaries=ends)
    settings = {"degree": degree, "mesh": divisions, "tolerance": tolerance, "frames": 2}
    return fc.simulate(plant, "sin(pi*x)*sin(pi*y)", 0.3, fc.Formula("-3*integral(u)"), **settings).history["V"][-1]


def hot_spot(degree, divisions, tolerance):
    source = f"(3000*(x - 0.2 - 0.6*t) - 250000*((x - 0.2 - 0.6*t)^2 + (y - 0.4)^2) + 100)*{SPOT}"
    plant = fc.Plant(0.01, reaction=source, domain=SQUARE, boundaries=HELD)
    run = fc.simulate(plant, SPOT.replace("*t", "*0"), 1, degree=degree, mesh=divisions, tolerance=tolerance, frames=2)
    return run(peers.AROUND_SPOT)


def l_shape(degree, divisions, tolerance):
    plant, mesh = fc.Plant(1, reaction="12*u", boundaries=HELD), skfem.MeshTri.init_lshaped().refined(divisions - 1)
    return fc.stability(fc.Case.of(plant, 1, 1, mesh=mesh, degree=degree, tolerance=tolerance)).growth_rate


def box(degree, divisions, tolerance):
    ends = {"left": "u_n = v*sin(pi*y)*sin(pi*z)"} | HELD
    plant = fc.Plant(1, reaction="24*u", domain=[[0, 1]] * 3, boundaries=ends)
    law = fc.Sampled(fc.Formula("-8*integral(u)"), 0.05)
    settings = {"degree": degree, "mesh": divisions, "tolerance": tolerance, "frames": 2}
    return fc.simulate(plant, "cos(pi*x/2)*sin(pi*y)*sin(pi*z)", 0.35, law, **settings).history["V"][-1]


class Solver(NamedTuple):
    """``meshes`` are degrees and divisions, and ``ladder`` has numbers of steps or tolerances."""

    solve: Callable[..., Any]
    meshes: Iterable[tuple[int, int]]
    ladder: Sequence[float]


def steps(least: int, count: int) -> list[int]:
    return [round(least * 1.5**k) for k in range(count)]


#: The target, the true value, and the solvers
PROBLEMS: dict[str, tuple[float, Callable[[], Any], dict[str, Solver]]] = {
    "plate": (
        1e-4,
        lambda: peers.plate_in_ngsolve(10, 4, 1000),
        {
            "femctrl": Solver(plate, [(8, 1), (10, 1), (6, 2), (4, 3)], TOLERANCES),
            "NGSolve": Solver(peers.plate_in_ngsolve, product([8, 10, 6], [1, 2]), steps(9, 9)),
            "scikit-fem, P2": Solver(peers.plate_in_scikit_fem, product([2], [24, 20, 32]), steps(200, 7)),
        },
    ),
    "hot-spot": (
        1e-4,
        lambda: peers.spot(*peers.AROUND_SPOT, 1),
        {
            "femctrl": Solver(hot_spot, [(6, 4), (5, 4), (4, 4)], TOLERANCES[4:]),
            "NGSolve": Solver(peers.hot_spot_in_ngsolve, [(12, 16), (9, 24)], (200, 240, 290, 350, 420)),
        },
    ),
    "l-shape": (
        1e-4,
        lambda: 12 - 9.6397238440219,
        {
            "femctrl": Solver(l_shape, product([4, 3], [1, 2]), TOLERANCES),
            "NGSolve": Solver(peers.l_shape_in_ngsolve, [(20, 3), (16, 5), (13, 8), (10, 12)], steps(9, 3)),
        },
    ),
    "box": (
        2e-3,
        lambda: peers.box_in_ngsolve(8, 2, 20),
        {
            "femctrl": Solver(box, [(7, 1), (5, 1), (5, 2), (3, 2)], TOLERANCES[:5]),
            "NGSolve": Solver(peers.box_in_ngsolve, product([4, 3, 6], [1, 2]), (1, 2, 3, 4, 6)),
        },
    ),
}


def timed(solve: Callable[..., Any], *settings: Any) -> tuple[float, Any]:
    """The best time of as many repeats as begin within 0.3 s, and the result."""
    seconds: list[float] = []
    while sum(seconds) < 0.3:
        began = time.perf_counter()
        result = solve(*settings)
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def quickest(solver: Solver, true: Any, target: float) -> tuple[float, float, tuple[Any, ...]]:
    """The seconds, the error and the settings of the quickest run that counts."""
    best: tuple[float, float, tuple[Any, ...]] = np.inf, np.nan, ()
    size = np.max(abs(true))
    for mesh in solver.meshes:
        runs = []
        for rung in solver.ladder:
            seconds, result = timed(solver.solve, *mesh, rung)
            error = float(np.max(abs(result - true)) / size)
            print(f"  {solver.solve.__name__}{(*mesh, rung)}: {error:.1e} in {seconds:.3g} s", file=sys.stderr)
            runs = [*runs[-2:], (seconds, error, (*mesh, rung), result)] if error <= target else []
            if len(runs) == 3 and np.max(abs(runs[0][3] - result)) <= target * size:
                best = min(best, runs[0][:3])
                break
            if (runs[0][0] if runs else seconds) > best[0]:
                break
    return best


if __name__ == "__main__":
    rows = []
    for problem in sys.argv[1:] or PROBLEMS:
        target, reference, solvers = PROBLEMS[problem]
        true = reference()
        found = {name: quickest(solver, true, target) for name, solver in solvers.items()}
        for name, (seconds, error, settings) in found.items():
            rows.append(
                [problem, name, settings, f"{error:.1e}", f"{seconds:.3g}", f"{seconds / found['femctrl'][0]:.3g}"]
            )
    headers = "Problem", "Solver", "Degree, divisions, steps or tolerance", "Error", "Seconds", "÷ femctrl"
    print(tabulate(rows, headers, "github", disable_numparse=True))
