"""Run by test_kernels.py in a process of its own, since a process compiles all kernels or none."""

import json
import signal
import sys
from collections import Counter

import femctrl as fc

SHORT = {"solve.frames": 3, "solve.times": None}
CASES = {
    "polynomial flux": ("burgers-layer", {}),
    "continuous loop": ("exact-mode", {}),
    "sampled loop": ("rescue", {"solve.t_end": 5e-4}),
    "right end": ("buckmaster-right", {}),
    "blow-up": ("rescue-open", {}),
    "no solution": ("flow-continuous", {}),
    "other flux, low degree": (
        "burgers-layer",
        {"plant.convection": "cos(u)", "mesh.degree": 2, "solve.tolerance": 1e-3},
    ),
    "captured shock": ("burgers-layer", {"plant.diffusion": 1e-6, "mesh.min_size": 0.01, "solve.t_end": 0.35}),
}


def figures():
    runs = {name: fc.Case.read(case).set(SHORT | changes).run() for name, (case, changes) in CASES.items()}
    return {name: [run.outcome, run.t_final, run.history["V"][-1], run.peak_input] for name, run in runs.items()}


def interruptions(count):
    """What is raised by the handler of Ctrl-C, at moments all over a run."""
    case, raised = fc.Case.read("burgers-layer"), Counter()
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    for k in range(count):
        try:
            signal.setitimer(signal.ITIMER_REAL, 1e-4 * (k + 1))
            while True:
                case.run()
        except BaseException as error:
            raised[type(error).__name__] += 1
    return raised


if __name__ == "__main__":
    found = {"figures": figures(), "raised": interruptions(100), "numba": "numba" in sys.modules}
    print(json.dumps(found))
