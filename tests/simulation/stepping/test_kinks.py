"""Kinks that the state crosses in time. On an insulated rod from u = 1, the mean obeys an equation of its own."""

import numpy as np
import pytest
from pulses import INSULATED

import femctrl as fc

DEAD_ZONE, KNEE = 0.5 - 0.5 * (1 - np.log(5) / 4), 0.5 * np.exp(-0.5 * (1 - np.log(10) / 4.5))
LOOPS = {
    "formula": ("v", fc.Formula("-0.5 - 4*max(integral(u) - 0.5, 0)"), DEAD_ZONE),
    "reaction": ("-0.5*u - 2*(u - 0.5 + abs(u - 0.5))", None, KNEE),
    "law": ("v", lambda m: -0.5 * m(1.0) - 4 * max(m(1.0) - 0.5, 0), KNEE),
    "function": (lambda u: -0.5 - 4 * np.maximum(u - 0.5, 0), None, DEAD_ZONE),
}


@pytest.mark.parametrize("name", LOOPS)
def test_the_tolerance_holds_wherever_in_a_step_the_kink_falls(name):
    reaction, law, mean = LOOPS[name]
    for tolerance in np.geomspace(1e-3, 1e-8, 12):
        run = fc.simulate(fc.Plant(1, 0, reaction, **INSULATED), 1, 1, law, tolerance=tolerance, frames=2)
        assert run(0.5) == pytest.approx(mean, rel=2 * tolerance)


def test_a_switch_that_never_changes():
    run = fc.simulate(fc.Plant(1, 0, "-max(integral(x), 0.2)*u", **INSULATED), 1, 1, frames=2)
    assert run(0.5) == pytest.approx(np.exp(-0.5))
