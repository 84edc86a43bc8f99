"""This checkout against an earlier commit, side by side: python benchmarks/release.py [COMMIT [PART OF A ROW'S NAME]].

Each version and mode has a process of its own. They are timed in turns on one core, which needs Linux, since the
speed of a shared machine drifts, and differs from core to core.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import Executor
from functools import cache

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from tabulate import tabulate
from timing import HERE, femctrl_process

BASELINE = "633233c"  # version 0.1
SAMPLES, PERIOD, LAST_V = 200, 1e-3, 0.0042320852  # V is from spectral collocation
SECONDS = 35  # of turns for each row


def use(folder: str) -> None:
    sys.path.insert(0, folder)
    import femctrl

    assert femctrl.__file__.startswith(folder)


@cache
def plant():
    import femctrl

    return femctrl.Plant(1, convection="-u^2", reaction="2*u")


def bundled(name: str) -> tuple[float, float]:
    import femctrl

    case, began = femctrl.Case.read(name), time.perf_counter()
    case.run()
    return time.perf_counter() - began, np.nan


def sampled_loop(tolerance: float) -> tuple[float, float]:
    """Seconds for each sample, and the relative error of the last V."""
    import femctrl

    law, began = femctrl.Sampled(lambda measured: -0.5 * (2 * measured.V) ** 0.5, PERIOD), time.perf_counter()
    run = femctrl.simulate(plant(), "sin(pi*x)", SAMPLES * PERIOD, law, tolerance=tolerance, frames=2)
    return (time.perf_counter() - began) / SAMPLES, abs(run.history["V"][-1] / LAST_V - 1)


@cache
def expected_observations() -> np.ndarray:
    """The same episode by Chebyshev collocation."""
    from scipy.integrate import odeint
    from scipy.interpolate import BarycentricInterpolator
    from system_problems import chebyshev

    grid, seen = chebyshev((0.0, 1.0), 400), []
    u = np.sin(np.pi * grid.x)

    def rate(inner: np.ndarray, _: float) -> np.ndarray:
        u[1:-1] = inner
        return grid.D[2](u) - grid.D[1](u * u) + 2 * inner

    for action in actions():
        u[0] = action.item()
        u[1:-1] = odeint(rate, u[1:-1].copy(), [0, PERIOD], rtol=1e-10, atol=1e-11, mxstep=10**5)[-1]
        seen.append(BarycentricInterpolator(grid.x, u)(np.linspace(0, 1, 33)))
    return np.array(seen)


def actions() -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (30, 1))


def episode(tolerance: float | None) -> tuple[float, np.ndarray]:
    """Seconds for each step, and the observations."""
    from femctrl.gym.single import BoundaryControlEnv

    settings = {"tolerance": tolerance} if tolerance else {}
    environment = BoundaryControlEnv(plant(), "sin(pi*x)", SAMPLES * PERIOD, PERIOD, **settings)
    environment.reset(seed=0)
    began = time.perf_counter()
    seen = np.array([environment.step(action)[0] for action in actions()])
    return (time.perf_counter() - began) / len(seen), seen


@cache
def vector_environment(count: int):
    from femctrl.gym.vector import BoundaryControlVectorEnv

    return BoundaryControlVectorEnv(count, plant(), "sin(pi*x)", SAMPLES * PERIOD, PERIOD, tolerance=1e-4)


def episodes(count: int) -> tuple[float, np.ndarray]:
    """The same for each of many episodes at once. A version that cannot do that takes its default steps."""
    import femctrl.gym

    if not hasattr(femctrl.gym, "BoundaryControlVectorEnv"):
        return episode(None)
    environment, repeated = vector_environment(count), actions()[:, None].repeat(count, axis=1)
    environment.reset(seed=0)
    began = time.perf_counter()
    seen = np.array([environment.step(each)[0][0] for each in repeated])
    return (time.perf_counter() - began) / len(seen) / count, seen


WORK = {
    "burgers-layer": (bundled, "burgers-layer"),
    "rescue": (bundled, "rescue"),
    "exact-mode": (bundled, "exact-mode"),
    **{f"A sample, tolerance {tolerance:g}": (sampled_loop, tolerance) for tolerance in (1e-1, 1e-2, 1e-3)},
    "A Gymnasium step, defaults": (episode, None),
    "A Gymnasium step, tolerance 0.001": (episode, 1e-3),
    **{f"A step of one among {count}": (episodes, count) for count in (1, 256)},
}


def row(name: str, processes: list[Executor]) -> list[str]:
    def turn() -> list[tuple]:
        return [process.submit(*WORK[name]).result() for process in processes]

    turns, began = [turn()], time.perf_counter()  # the first may compile
    while time.perf_counter() - began < SECONDS:
        turns.append(turn())
    old, new, old_compiled, compiled = 1000 * np.min([[seconds for seconds, _ in turn] for turn in turns], axis=0)
    errors = [abs(e - expected_observations()).max() if np.ndim(e) else e for _, e in turns[-1][:2]]
    figures = (old, new, old / new, old_compiled, compiled, old / compiled)
    return [name, *(f"{figure:.3g}" for figure in figures), *(f"{e:.1e}".replace("nan", "") for e in errors)]


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", [*sys.argv, BASELINE][1], "femctrl"], cwd=HERE.parent)
        subprocess.run(["tar", "x", "-C", earlier], input=archive, check=True)
        processes = [femctrl_process(compiled) for compiled in (False, False, True, True)]
        for process, folder in zip(processes, 2 * (earlier, str(HERE.parent)), strict=True):
            process.submit(use, folder).result()
        rows = [row(name, processes) for name in WORK if "".join(sys.argv[2:3]) in name]
    columns = ("Earlier", "Now", "Earlier ÷ now", "Earlier, compiled", "Now, compiled", "Earlier ÷ now compiled")
    print(tabulate(rows, ["Milliseconds", *columns, "Error earlier", "Error now"], "github", disable_numparse=True))
