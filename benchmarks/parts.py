"""The Gmsh parts that several benchmarks use, and how they are timed."""

import os
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import femctrl as fc

MESHES = Path(__file__).absolute().parent / "meshes"
PROBES = {"bored-plate": (1.2, 0.5), "bored-block": (1.2, 0.5, 0.25)}


def heated(part, law=None, radiation=0.0, **options):
    """A body that is heated in a bore, cooled at one end, and loses heat through its skin."""
    skin = "0.5*u_n = -b*u" + f" - {radiation}*u^4" * bool(radiation)
    walls = {"heater": "0.5*u_n = v", "cooled": "0.5*u_n = -2*u", "skin": skin}
    outputs = {"probe": f"at(u, {str(PROBES[part])[1:-1]})"}
    plant = fc.Plant(0.5, boundaries=walls, parameters={"b": 0.2, "k": 4}, outputs=outputs)
    options.setdefault("mesh", MESHES / f"{part}.msh")
    return fc.Case.of(plant, 0, 10, law or fc.Formula("k*(1 - probe)"), **options)


def timed(work):
    """Return the least processor time of as many repeats as begin within a second, and the result."""
    seconds = []
    while sum(seconds) < 1:
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return min(seconds), result
