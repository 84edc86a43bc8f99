"""For which data and periods does the sampled law prevent blow-up? A sweep on two processes."""

from concurrent.futures import ProcessPoolExecutor

import femctrl as fc

if __name__ == "__main__":
    case = fc.Case.read("basin").set({"solve.tolerance": 1e-4})
    grid = {"plant.initial_scale": [1.8, 1.9, 2.0, 2.1, 2.2, 2.3], "controller.sample_period": [0.02, 0.04, 0.08, 0.16]}
    with ProcessPoolExecutor(2) as pool:
        print(fc.sweep(case, grid, executor=pool, out="runs/basin"))
    print(fc.threshold(case, 1.5, 2.5, precision=1e-3))
