"""Time against measured error, for femctrl and its peers, in one run.

python benchmarks/work_precision.py [--bacoli PYTHON] [--out DIR] [PROBLEM ...]
"""

import argparse
import importlib.util
import json
import multiprocessing
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import peers
from matplotlib.figure import Figure
from problems import PROBLEMS, TARGET, Problem, error
from tabulate import tabulate

from femctrl.plots.figures import COLOURS

HERE = Path(__file__).parent
OURS = {"femctrl": False, "femctrl, compiled": True}
GRADED = ", graded mesh"
Point = tuple[float, float]  # error, seconds
Trial = Callable[[], Point | None]


def out_of_time(*_: object) -> None:
    raise TimeoutError


def timed(problem: Problem, rung: peers.Rung, budget: float) -> Point | None:
    """The best time of as many repeats as fit in 0.2 s; None if one takes longer than ``budget``."""
    seconds: list[float] = []
    signal.signal(signal.SIGALRM, out_of_time)
    signal.setitimer(signal.ITIMER_REAL, budget, 0.1)
    try:
        with np.errstate(all="ignore"):
            while sum(seconds) < 0.2:
                began = time.perf_counter()
                found = rung()
                seconds.append(time.perf_counter() - began)
    except TimeoutError:
        return None
    except (np.linalg.LinAlgError, RuntimeError):  # too coarse a rung, which blew up
        return np.inf, 0.0
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return float(np.nan_to_num(error(problem, *found), nan=np.inf)), min(seconds)


def climb(problem: Problem, ladder: peers.Ladder, goal: float, budget: float) -> dict[Trial, Point]:
    """Refine until the error is below ``goal``, or the next level would exceed ``budget``."""
    points: dict[Trial, Point] = {}
    for rungs in ladder:
        found: list[Point] = []
        for trial in (partial(timed, problem, rung, budget) for rung in rungs):
            if point := trial():
                found.append(point)
                points[trial] = point
            if not point or (len(found) > 1 and point[0] > 0.8 * found[-2][0]):  # only the grid's error is left
                break
        if not found or min(found)[0] < goal or min(found)[1] > budget / 2:
            break
    return points


def femctrl_process(compiled: bool) -> Executor:
    """A process chooses between NumPy and Numba once, when it loads femctrl."""
    os.environ["FEMCTRL_NUMBA"] = str(int(compiled))
    process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    process.submit(int).result()
    return process


def femctrl_point(name: str, tolerance: float, graded: bool) -> Point | None:
    rung = peers.femctrl_rung(PROBLEMS[name], tolerance, graded)
    rung()  # compile outside the timing
    return timed(PROBLEMS[name], rung, 20)


def femctrl_points(problem: Problem, process: Executor, graded: bool) -> dict[Trial, Point]:
    def trial(tolerance: float) -> Point | None:
        return process.submit(femctrl_point, problem.name, tolerance, graded).result()

    trials = (partial(trial, tolerance) for tolerance in 10 ** np.arange(-1.5, -10.1, -0.25))
    return {trial: point for trial in trials if (point := trial())}


def bacoli_trial(*command: object) -> Point | None:
    """In a process of its own, since BACOLI stops the process when it fails."""
    try:
        output = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=4, check=True).stdout
        return tuple(json.loads(output.splitlines()[-1]))
    except (subprocess.SubprocessError, ValueError, IndexError):
        print("  BACOLI failed or timed out at", *command[-3:])
        return None


def bacoli(problem: Problem, python: str, folder: str) -> dict[Trial, Point]:
    library, source = f"{folder}/callbacks.so", HERE.absolute() / "bacoli_callbacks.f90"
    subprocess.run(["gfortran", "-O2", "-shared", "-fPIC", source, "-o", library], check=True, cwd=folder)
    trials = (
        partial(bacoli_trial, python, HERE / "bacoli_worker.py", problem.name, library, tolerance, kcol, integrator)
        for tolerance in 10.0 ** np.arange(-4, -10, -1)
        for kcol in (4, 7)
        for integrator in "br"
    )
    return {trial: point for trial in trials if (point := trial())}


def time_again(solvers: dict[str, dict[Trial, Point]]) -> None:
    """A shared machine's speed drifts, so time the quick runs around the target again, in turns."""
    chosen = []
    for points in solvers.values():
        errors = frontier(list(points.values()))[:, 0]
        near = {*errors[errors <= TARGET][-2:], *errors[errors > TARGET][:2]}
        chosen += [(points, trial) for trial, (error, seconds) in points.items() if error in near and seconds < 1]
    for points, trial in 3 * chosen:
        points[trial] = min(points[trial], trial() or points[trial])


def frontier(points: list[Point]) -> np.ndarray:
    """The points that no other beats in both error and time, by rising error."""
    best: list[Point] = []
    for point in sorted(point for point in points if point[0] < 0.1):
        if not best or point[1] < best[-1][1]:
            best.append(point)
    return np.array(best).reshape(-1, 2)


def seconds_at(front: np.ndarray, target: float) -> float | None:
    if not len(front) or front[0, 0] > target:
        return None
    return float(np.exp(np.interp(np.log(target), *np.log(front.T))))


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
    solvers |= {name: climb(problem, *ladder) for name, ladder in ladders.items()}
    with tempfile.TemporaryDirectory() as folder:
        if python:
            solvers["BACOLI"] = bacoli(problem, python, folder)
        time_again(solvers)
    fronts = {name: frontier(list(points.values())) for name, points in solvers.items()}
    for name, front in fronts.items():
        print(problem.name, name, " ".join(f"{e:.1e}:{s:.3g}s" for e, s in front), flush=True)
    return fronts


def table(results: dict[str, dict[str, np.ndarray]]) -> str:
    """Peers that miss the target are compared at the best error that they reach."""
    rows = []
    for problem, fronts in results.items():
        for name, front in fronts.items():
            if not len(front):
                rows.append([problem, name, "no result"])
                continue
            targets = [max(TARGET, front[0, 0])]
            targets += [front[0, 0]] * (name == "py-pde" and problem == "burgers-layer" and bool(front[0, 0] < TARGET))
            for target in targets:
                theirs, *ours = (seconds_at(f, target) for f in (front, *map(fronts.get, OURS)))
                ratios = [f"{float(f'{theirs / seconds:.3g}'):g}" if seconds else "" for seconds in ours]
                rows.append([problem, name, f"{target:.1e}", f"{theirs:.3g}", *ratios])
    headers = ["Problem", "Solver", "Error", "Seconds", *(f"÷ {name}" for name in OURS)]
    return tabulate(rows, headers, tablefmt="github", disable_numparse=True)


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
    processes = {name: femctrl_process(compiled) for name, compiled in OURS.items()}
    results = {name: measure(PROBLEMS[name], processes, options.bacoli) for name in options.problems}
    options.out.mkdir(parents=True, exist_ok=True)
    draw(results, options.out / "work-precision.png")
    print(table(results))
