"""Steady states, and the loops and designs about them."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import femctrl as fc
from femctrl.cli import main

BRATU = fc.Plant(1, reaction="2*exp(u)", left="u = v", right="u = 0", outputs={"middle": "at(u, 0.5)"})
#: The heights of its two steady states
LOWER, UPPER = (
    2 * np.log(np.cosh(brentq(lambda theta: theta - 2 * np.cosh(theta / 4), *ends) / 4)) for ends in ((0, 4), (5, 20))
)


def test_the_guess_chooses_between_a_stable_and_an_unstable_state():
    lower, upper = fc.steady(BRATU), fc.steady(BRATU, "3*sin(pi*x)")
    assert [lower.outputs["middle"], upper(0.5)] == approx([LOWER, UPPER], rel=1e-6)
    assert lower.resolved and lower.error < 1e-6
    case = fc.Case.of(BRATU, 0, 1)
    assert fc.stability(case, about=lower).stable and not fc.stability(case, about=upper).stable


def test_a_regulator_holds_the_unstable_state():
    upper = fc.steady(BRATU, "3*sin(pi*x)")
    law = fc.LQR(BRATU, about=upper)
    run = fc.simulate(BRATU, "2.9*sin(pi*x)", 2, law, tolerance=1e-5)
    assert run(0.5) == approx(UPPER, rel=1e-4)
    assert fc.margins(fc.Case.of(BRATU, upper, 1, law), about=upper).least_gain < 1


def test_a_steady_state_is_initial_data_with_its_states():
    plant = fc.Plant(1, left="u = tank", right="u = 0", states={"tank": {"rate": "v - tank", "initial": 0}})
    found = fc.steady(plant, v=3)
    run = fc.simulate(plant, found, 1, fc.Prescribed(3))
    assert found.states == approx({"tank": 3}) and run.history["V"] == approx(4.5 + 1.5, rel=1e-6)


def test_a_plate_is_refined_to_the_tolerance():
    plant = fc.Plant(1, domain=[[0, 1], [0, 1]], boundaries={"top": "u = v*sin(pi*x)", "others": "u = 0"})
    found = fc.steady(plant, v=1, tolerance=1e-6)
    assert found([0.5, 0.5]) == approx(np.sinh(np.pi / 2) / np.sinh(np.pi), abs=1e-6)
    assert fc.steady(plant, v=1, adapt=False).resolved is None


def test_pseudo_time_leads_where_newtons_method_is_lost():
    plant = fc.Plant(1, reaction="-atan(u - 30)", left="u_x = 0", right="u_x = 0")
    assert fc.steady(plant)(0.3) == approx(30)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (fc.Plant(1, reaction="5*exp(u)", left="u = 0", right="u = 0"), "no steady state is found"),
        (fc.Plant(1, reaction=1, left="u_x = 0", right="u_x = 0"), "no steady state is found"),
        (fc.Plant(1, reaction="sin(t)"), "plant.reaction changes with time"),
    ],
)
def test_a_plant_without_one_is_refused(plant, message):
    with pytest.raises(ValueError, match=message):
        fc.steady(plant)


def test_a_state_that_the_loop_does_not_hold_is_refused():
    with pytest.raises(ValueError, match="about is no steady state of this loop"):
        fc.stability(fc.Case.of(BRATU, 0, 1, fc.Prescribed(0.1)), about=fc.steady(BRATU, v=0.3))


def test_the_command_writes_it(tmp_path):
    (tmp_path / "c.toml").write_text(
        '[plant]\ndiffusion = 1\nreaction = 8\ninitial = 0\n[outputs]\ntop = "at(u, 0.5)"\n[solve]\nt_end = 1'
    )
    assert main(["steady", str(tmp_path / "c.toml"), "--out", str(tmp_path / "out")]) == 0
    assert json.loads((tmp_path / "out/steady.json").read_text())["outputs"] == approx({"top": 1})
    assert (tmp_path / "out/steady.vtu").exists()
