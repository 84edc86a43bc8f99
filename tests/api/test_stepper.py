import pickle

import numpy as np
import pytest
from known import X, unit_step

import femctrl as fc


def test_held_inputs_against_step_responses():
    stepper = fc.Stepper(fc.Plant(1), 0)
    stepper.advance(1, 0.03)
    measured = stepper.advance(-1, 0.05, keep=False)
    assert measured(X) == pytest.approx(unit_step(X, 0.08) - 2 * unit_step(X, 0.05), abs=1e-5)
    assert stepper.result().times == pytest.approx([0, 0.03, 0.08])
    assert stepper.result().effort == pytest.approx(0.08)


def test_it_closes_the_loop_of_counter_sampled():
    plant = fc.Plant(1, "u", "12*u")
    law, stepper = fc.Sampled(fc.UniversalLaw(plant), 0.02, on_demand=True), fc.Stepper(plant, "sin(pi*x)")
    for _ in range(10):
        stepper.advance(law(stepper.measure()), 0.02)
    assert pytest.approx(0.109917859, rel=1e-5) == stepper.measure().V


def test_it_stops_at_blow_up():
    stepper = fc.Stepper(fc.Plant(1, 0, "30*u"), "sin(pi*x)", blow_up=10)
    assert stepper.advance(0, 1).t == pytest.approx(np.log(10) / (30 - np.pi**2), rel=1e-5)
    assert stepper.outcome == "blow_up"
    with pytest.raises(ValueError, match="has ended"):
        stepper.advance(0, 1)


def test_a_stepper_that_has_ended_is_pickled():
    stepper = fc.Stepper(fc.Plant(1, 0, "u^2", left="u_x = 0", right="u_x = 0"), 1, blow_up=10)
    stepper.advance(0, 2)
    again = pickle.loads(pickle.dumps(stepper))
    assert again.outcome == "blow_up" and again.t == pytest.approx(0.9)
