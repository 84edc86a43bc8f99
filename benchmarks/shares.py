"""Where the time of short work goes: python benchmarks/shares.py.

The kernels' time is what would be left if every line of Python around them cost nothing.
"""

import os
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import release
from tabulate import tabulate
from timing import femctrl_process

SPENT: Counter[str] = Counter()


def bundled(name: str, tolerance: float) -> None:
    import femctrl

    femctrl.Case.read(name).set({"solve.frames": 2, "solve.times": None, "solve.tolerance": tolerance}).run()


#: The work, at about the tolerance at which it meets its target error, and how many samples or steps it has
WORK = {
    "burgers-layer": (partial(bundled, "burgers-layer", 1e-4), 1),
    "burgers-front": (partial(bundled, "burgers-front", 2e-6), 1),
    "stefan": (partial(bundled, "stefan", 2e-4), 1),
    "reactor": (partial(bundled, "reactor", 1e-4), 1),
    "A sample": (partial(release.sampled_loop, 1e-3), release.SAMPLES),
    "A Gymnasium step": (partial(release.episode, None), len(release.actions())),
}


def clocked(key: str, function: Callable) -> Callable:
    def call(*args: object) -> object:
        began = time.perf_counter()
        try:
            return function(*args)
        finally:
            SPENT[key] += time.perf_counter() - began
            SPENT[f"{key} calls"] += 1

    return call


def best(work: Callable[[], object]) -> Counter[str]:
    found = []
    while sum(spent["whole"] for spent in found) < 5:
        SPENT.clear()
        clocked("whole", work)()
        found.append(SPENT.copy())
    return min(found, key=lambda spent: spent["whole"])


def rows() -> list[list]:
    from femctrl.base.compiler import COMPILER
    from femctrl.simulation.simulation import Simulation
    from femctrl.timestep.radau import Radau

    for work, _ in WORK.values():
        work()  # compile outside the timing
    Simulation.advance, Radau.attempt = clocked("steps", Simulation.advance), clocked("stages", Radau.attempt)
    if COMPILER.is_on:
        COMPILER.generic = {call: clocked("kernels", each) for call, each in COMPILER.generic.items()}
        for names in [vars(module) for name, module in sys.modules.items() if name.startswith("femctrl.")]:
            names.update({name: clocked("kernels", each) for name, each in names.items() if hasattr(each, "py_func")})
    found = []
    for name, (work, count) in WORK.items():
        spent = best(work)
        parts = spent["stages"], spent["steps"] - spent["stages"], spent["whole"] - spent["steps"], spent["kernels"]
        times = (f"{1000 * seconds / count:.3g}" if seconds else "" for seconds in (spent["whole"], *parts))
        found.append([name, "Compiled" if COMPILER.is_on else "NumPy", f"{spent['stages calls'] / count:.3g}", *times])
    return found


if __name__ == "__main__":
    table = [row for compiled in (True, False) for row in femctrl_process(compiled).submit(rows).result()]
    columns = "Milliseconds", "Mode", "Attempts", "Whole", "Stages", "Rest of the steps", "Set-up", "In kernels"
    print(tabulate(table, columns, "github", disable_numparse=True))
