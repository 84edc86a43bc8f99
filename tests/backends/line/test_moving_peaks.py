"""Narrow peaks whose place or time depends on the state."""

import numpy as np
import pytest
from pulses import INSULATED, bump, total

import femctrl as fc


def states(**rates_and_starts):
    return {name: {"rate": rate, "initial": start} for name, (rate, start) in rates_and_starts.items()}


@pytest.mark.parametrize(
    ("keys", "mean"),
    [
        ({"reaction": "1e4*(abs(s - 0.5) < 5e-5)", "states": {"s": {"rate": 1, "initial": 0}}}, 1),
        ({"reaction": bump("s - 0.437", 1e-5), "states": {"s": {"rate": "2*s", "initial": 0.1}}}, 1 / 0.874),
        ({"left": f"-u_x = {bump('s - t', 1e-4)}", "states": {"s": {"rate": -1, "initial": 0.9}}}, 0.5),
        ({"reaction": bump("x - s", 1e-6), "states": {"s": {"rate": 1e-6, "initial": 0.31}}}, 1),
        ({"reaction": 2, "capacity": "1 + " + bump("u - 0.4", 1e-3)}, 1),
    ],
)
def test_a_peak_that_the_state_sweeps_through(keys, mean):
    assert total(**keys) == pytest.approx(mean, rel=3e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_dose_that_a_state_sets_off_from_nothing(seed):
    random = np.random.default_rng(seed)
    centre, width = random.uniform(0.1, 0.9), 10 ** random.uniform(-4.5, -3)
    dose = (
        f"(abs(s - {centre}) < {width / 2})/{width}" if seed % 3 else f"max(0, 1 - abs(s - {centre})/{width})/{width}"
    )
    plant = fc.Plant(1, 0, dose, states={"s": {"rate": 1, "initial": 0}}, **INSULATED)
    run = fc.simulate(plant, 0, 1, frames=2, tolerance=1e-8)
    assert run.outcome == "completed" and run(0.5) == pytest.approx(1, rel=3e-8)


def test_a_peak_in_u_between_quadrature_points():
    states = {"q": {"rate": f"integral({bump('u - 0.437', 1e-5)})", "initial": 1}}
    run = fc.simulate(fc.Plant(1, left="u = 0", right="u = 1", states=states), "x", 1, frames=2)
    assert run.history["q"][-1] == pytest.approx(2, rel=1e-6)


def test_a_convection_with_a_narrow_peak_is_no_polynomial():
    fc.UniversalLaw(fc.Plant(1, "abs(u)^2"))
    for peak in (bump("u - 0.5123", 1e-3), bump("u - 0.5123", 1e-9), "(abs(u - 0.5123) < 1e-5)"):
        with pytest.raises(ValueError, match="polynomial"):
            fc.UniversalLaw(fc.Plant(1, f"u^2 + {peak}"))


def test_a_capacity_that_jumps_with_u_is_noted():
    plant = fc.Plant(1, 0, 1, capacity="1 + 4*(u > 0.4)", **INSULATED)
    run = fc.simulate(plant, 0, 1, tolerance=1e-3, frames=2)
    assert run(0.5) == pytest.approx(0.52, rel=1e-2) and "jumps at a place" in run.notes[-1]


@pytest.mark.parametrize(
    ("reaction", "moving", "mean"),
    [
        ("1e4*(s < t < s + 1e-4)", states(s=(-1, 0.8)), 0.5),
        ("1e4*(s < t < q)", states(s=(-1, 0.8), q=(-1, 0.8001)), 0.5),
        ("1e4*(s > 0.4)*t*(s < 0.4001)", states(s=(1, 0)), 0.40005),
        ("1e4*(tanh((x - s)/1e-5) - tanh((x - q)/1e-5))", states(s=(1e-5, 0.4), q=(1e-5, 0.4001)), 2),
        ("1 + exp(-((s - 0.4)^2 + (x - 0.6)^2)/1e-8)/(1e-8*pi)", states(s=(1, 0)), 2),
        ("1 + exp(-((s - 0.4)^2 + (q - 0.4)^2)/2e-8)/(1e-4*sqrt(pi))", states(s=(1, 0), q=(-1, 0.8)), 2),
    ],
)
def test_a_peak_that_several_moving_values_make(reaction, moving, mean):
    assert total(reaction=reaction, states=moving) == pytest.approx(mean, rel=2e-6)


def test_a_peak_in_a_slope():
    inside = states(q=(f"integral({bump('u_x - 0.437', 1e-5)})", 1))
    run = fc.simulate(fc.Plant(1, 0, -1, left="u = 0", right="u_x = 1", states=inside), "x^2/2", 1, frames=2)
    assert run.history["q"][-1] == pytest.approx(2, rel=1e-6)
    at_the_end = states(q=(bump("at(u_x, 1) - 0.437", 1e-4), 1))  # of u = x t
    run = fc.simulate(fc.Plant(1, 0, "x", left="u = 0", right="u = t", states=at_the_end), 0, 1, frames=2)
    assert run.history["q"][-1] == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("peak", [bump("u - 0.437", 1e-5), bump("u*s/0.3 - 0.437", 1e-5), "1e5*(s < x < s + 1e-5)"])
def test_an_output_sees_its_peak_from_the_first_row(peak):
    plant = fc.Plant(1, left="u = 0", right="u = 1", states=states(s=(0, 0.3)), outputs={"y": f"integral({peak})"})
    assert fc.simulate(plant, "x", 1, frames=2).history["y"] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("width", [1e-7, 1e-14])
def test_a_peak_that_magnifies_errors_is_noted(width):
    plant = fc.Plant(1, 0, "1 + " + bump("s - 0.437", width), states=states(s=(1, 0)), **INSULATED)
    assert "magnifies" in fc.simulate(plant, 0, 1, frames=2).notes[-1]


def test_fixed_steps_land_on_a_window_that_the_state_opens():
    plant = fc.Plant(1, 0, "1e4*(s < t < s + 1e-4)", states=states(s=(-1, 0.83)), **INSULATED)
    assert fc.simulate(plant, 1, 1, step=0.1)(0.5) == pytest.approx(1.5)


def test_a_peak_that_fixed_steps_pass_over_is_noted():
    window = "5e3*(tanh((t - s)/1e-6) - tanh((t - q)/1e-6))"
    plant = fc.Plant(1, 0, window, states=states(s=(-1, 0.83), q=(-1, 0.8301)), **INSULATED)
    run = fc.simulate(plant, 1, 1, step=0.1)
    assert not run.resolved and "was missed" in run.notes[-1]
