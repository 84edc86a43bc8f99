"""Seeded loops in random units, against the eigenvalues of a cosine series."""

import numpy as np
import pytest

import femctrl as fc


@pytest.mark.parametrize("seed", range(12))
def test_a_rod_under_a_lagging_sensor(seed):
    random = np.random.default_rng(seed)
    reaction, place, gain, lag = random.uniform([-3, 0.2, 1, 0.01], [3, 1, 60, 0.2]).tolist()
    length, time, size = (10 ** random.uniform(-4, 4, 3)).tolist()

    waves = np.pi * np.arange(400)
    matrix = np.diag(np.append(reaction - waves**2, -1 / lag))
    matrix[:-1, -1] = -gain * np.where(waves > 0, 2, 1)
    matrix[-1, :-1] = np.cos(waves * place) / lag
    expected = np.linalg.eigvals(matrix).real.max()

    plant = fc.Plant(
        length**2 / time,
        reaction=f"{reaction / time}*u",
        domain=(0, length),
        left="-u_x = v",
        right="u_x = 0",
        states={"q": {"rate": f"(at(u, {place * length}) - q)/{lag * time}", "initial": 0}},
    )
    found = fc.stability(fc.Case.of(plant, size, time, fc.Formula(f"-{gain / length}*q")))
    assert found.stable == (expected < 0)
    assert found.growth_rate * time == pytest.approx(expected, rel=1e-3, abs=1e-3)
