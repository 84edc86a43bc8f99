"""A sample's step is guessed from the one before. That must save work, and change no answer."""

import numpy as np
import pytest

import femctrl as fc
from femctrl.timestep.radau import Radau

PERIOD, COUNT = 1e-3, 60
K = np.arange(COUNT)
INPUTS = {
    "like jumps": 0.01 * K,
    "jumps that change sign": 0.01 * (-1.0) ** K,
    "like jumps, then a fall": np.where(K < 30, 0.01 * K, 0.0),
    "jumps that halve": 0.5 * 0.51**K,
}


def heat_under_staircase(inputs, x):
    """From sin πx, with u(0) held at each input in turn: the sum of the step responses' series."""
    n, t = np.pi * np.arange(1, 400)[:, None], COUNT * PERIOD
    modes = np.exp(-(n**2) * (t - PERIOD * K)) @ np.diff(inputs, prepend=0)
    return np.exp(-(np.pi**2) * t) * np.sin(np.pi * x) + inputs[-1] * (1 - x) - modes @ (2 / n * np.sin(n * x))


@pytest.mark.parametrize("inputs", INPUTS.values(), ids=INPUTS)
def test_the_heat_equation_under_a_staircase(inputs):
    law = fc.Sampled(lambda measured: inputs[min(round(measured.t / PERIOD), COUNT - 1)], PERIOD)
    run = fc.simulate(fc.Plant(1), "sin(pi*x)", COUNT * PERIOD, law, tolerance=1e-3, frames=2)
    x = np.linspace(0, 1, 101)
    expected = heat_under_staircase(inputs, x)
    assert run(x, COUNT * PERIOD) == pytest.approx(expected, abs=1e-3 * expected.max())


@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, 1e-3])
def test_a_smooth_sampled_loop_takes_under_two_iterations_a_sample(tolerance, monkeypatch):
    steps, attempt = [], Radau.attempt
    monkeypatch.setattr(Radau, "attempt", lambda *args: steps.append(attempt(*args)) or steps[-1])
    law = fc.Sampled(lambda measured: -0.5 * (2 * measured.V) ** 0.5, PERIOD)
    run = fc.simulate(fc.Plant(1, "-u^2", "2*u"), "sin(pi*x)", 0.2, law, tolerance=tolerance, frames=2)
    assert run.history["V"][-1] == pytest.approx(0.0042320852, rel=1e-4)  # from spectral collocation
    assert sum(step.iterations for step in steps) < 1.5 * 200
