"""Time and memory of one step on fixed meshes: python benchmarks/meshes.py DIMENSION DIVISIONS [DIVISIONS ...]."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import femctrl as fc


def one_step(dimension: int, divisions: int) -> tuple[int, float, float, float]:
    """The unknowns, the seconds, and the peak memory in GB before and after."""
    plant = fc.Plant(1, reaction="-u^3", domain=[[0, 1]] * dimension, boundaries={"others": "u_n = -u"})
    memory = []
    for count in (1, divisions):  # the first loads the modules
        run = fc.simulate(plant, 1, 1e-3, mesh=count, adapt=False, step=1e-3, frames=2)
        memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    return run.max_dofs, run.solve_seconds, *memory


if __name__ == "__main__":
    dimension, *meshes = map(int, sys.argv[1:])
    first = None
    for divisions in meshes:
        with ProcessPoolExecutor(1) as process:
            unknowns, seconds, before, after = process.submit(one_step, dimension, divisions).result()
        first = first or (seconds, after - before)
        ratios = f"time × {seconds / first[0]:.1f}, added memory × {(after - before) / first[1]:.1f}"
        print(f"{unknowns:,} unknowns: {seconds:.1f} s, {after:.2f} GB; {ratios}")
