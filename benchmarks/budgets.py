"""Whole commands, scaling and memory: python benchmarks/budgets.py (on Linux)."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from problems import PROBLEMS, error, probes

import femctrl


def command(*arguments: str, repeats: int = 3) -> tuple[float, float]:
    """The median seconds of a command, and its peak memory in MB."""
    found = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            child = subprocess.Popen(
                [sys.executable, "-m", "femctrl", *arguments], cwd=folder, stdout=subprocess.DEVNULL
            )
            _, status, usage = os.wait4(child.pid, 0)
            assert status == 0
            found.append((time.perf_counter() - began, usage.ru_maxrss / 1000))
    return sorted(found)[len(found) // 2]


def seconds(case: femctrl.Case) -> float:
    found: list[float] = []
    while len(found) < 5 and sum(found) < 30:
        found.append(case.run().solve_seconds)
    return min(found)


def commands() -> None:
    for arguments in ("--help", "run rescue", "run rescue --compare", "run paper"):
        print("femctrl {}: {:.2f} s, {:.0f} MB".format(arguments, *command(*arguments.split())))


def sweep() -> None:
    """In turns, since a shared machine's speed drifts."""
    grid = ("--vary=plant.initial_scale=0.9:1.1:8", "--vary=plant.diffusion=76:84:5")
    pairs = np.array([[command("sweep", "rescue", *grid, "--jobs", n, repeats=1)[0] for n in "12"] for _ in range(5)])
    ratios = pairs[:, 0] / pairs[:, 1]
    print(f"40 points with one job and two: {pairs.round(1).tolist()} s")
    print(f"speed-ups {ratios.round(2)}, median {np.median(ratios):.2f}")


def scaling() -> None:
    case = femctrl.Case.read("exact-mode").set({"mesh.adapt": False, "mesh.degree": 4, "solve.frames": 2})
    times = [
        seconds(case.set({"mesh.elements": n, "solve.step": 0.1, "solve.tolerance": 1e-6})) for n in (250, 2500, 25000)
    ]
    print("1e3, 1e4, 1e5 unknowns:", np.round(times, 3), "s; ratios", np.round(np.divide(times[1:], times[:-1]), 1))
    case = femctrl.Case.read("gym-parabolic").set({"controller.sample_period": 1e-3})
    times = [seconds(case.set({"solve.t_end": t})) for t in (0.1, 1, 10)]
    print("1e2, 1e3, 1e4 samples:", np.round(times, 3), "s; ratios", np.round(np.divide(times[1:], times[:-1]), 1))


def memory() -> None:
    case, peaks = femctrl.Case.read("burgers-layer").set({"mesh.elements": 100, "mesh.adapt": False}), []
    for steps in (1000, 10000):
        tracemalloc.start()
        case.set({"solve.step": case.get("solve.t_end") / steps, "solve.tolerance": 1e-2}).run()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print(f"peak memory grows by {(peaks[1] - peaks[0]) / 9000:.0f} bytes a step; one field has {601 * 8}")


def unknowns() -> None:
    """The fewest unknowns with which burgers-layer's error is below 1e-6."""
    problem, case = PROBLEMS["burgers-layer"], femctrl.Case.read("burgers-layer").set({"solve.frames": 2})
    x = probes(problem)
    ladders = {
        "adaptive": ({"solve.tolerance": tolerance} for tolerance in 10 ** np.arange(-4, -9, -0.25)),
        "uniform": ({"mesh.adapt": False, "mesh.elements": elements} for elements in range(100, 1000, 5)),
    }
    for name, ladder in ladders.items():
        runs = (case.set(changes).run() for changes in ladder)
        print(f"{name} mesh at 1e-6: {next(r for r in runs if error(problem, x, r(x)) < 1e-6).max_dofs} unknowns")


if __name__ == "__main__":
    for part in (commands, sweep, scaling, memory, unknowns):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
