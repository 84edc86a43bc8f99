"""True error against the tolerance asked: python benchmarks/accuracy.py."""

import numpy as np
from problems import PROBLEMS, probes
from tabulate import tabulate

import femctrl


def exact_mode(x: np.ndarray) -> np.ndarray:
    return np.exp(-1 - 2 * x) * np.sin(np.sqrt(6) * (1 - x))


SOLUTIONS = {"exact-mode": (np.linspace(0, 1, 2001), exact_mode)}
SOLUTIONS |= {name: (probes(PROBLEMS[name]), PROBLEMS[name].exact) for name in ("burgers-layer", "burgers-front")}

rows = []
for tolerance in 10.0 ** np.arange(-3, -9, -1):
    rows.append([f"{tolerance:.0e}"])
    for name, (x, solution) in SOLUTIONS.items():
        # No frames or requested times, which would shorten the steps and flatter the result.
        run = femctrl.Case.read(name).set({"solve.tolerance": tolerance, "solve.frames": 2, "solve.times": None}).run()
        exact = solution(x)
        rows[-1].append(f"{abs(run(x) - exact).max() / abs(exact).max():.1e} ({run.max_dofs})")
print(tabulate(rows, ["Tolerance", *SOLUTIONS], tablefmt="github", disable_numparse=True))
