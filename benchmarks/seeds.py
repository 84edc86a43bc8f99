"""The worst frame over many seeded problems with known solutions: python benchmarks/seeds.py [COUNT]."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from manufactured import carried_bump_errors, frame_errors

FIRST_SEED = 10_000  # beyond those of the tests


def tolerance_of(seed: int) -> float:
    return 10.0 ** -(3 + seed % 7)


def manufactured(seed: int) -> float:
    return float(frame_errors(seed, tolerance_of(seed))[1].max())


def carried_bump(seed: int) -> float:
    return float(carried_bump_errors(seed, tolerance_of(seed)).max())


if __name__ == "__main__":
    seeds = range(FIRST_SEED, FIRST_SEED + int(sys.argv[1] if sys.argv[1:] else 1000))
    with ProcessPoolExecutor() as pool:
        for family in (manufactured, carried_bump):
            worst, seed = max(zip(pool.map(family, seeds), seeds, strict=True))
            print(
                f"{family.__name__}: the worst frame of {len(seeds)} seeds is at {worst:.2f} tolerances (seed {seed})"
            )
