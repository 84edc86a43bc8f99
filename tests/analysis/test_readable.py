"""Results that can be read as they are: the history, the verdict, the tables and the progress."""

import numpy as np
import pytest

import femctrl as fc

STEEL = {"capacity": 3.6e6, "domain": (0, 0.1), "right": "u_x = 0", "outputs": {"face": "at(u, 0)"}}


@pytest.mark.parametrize("reaction", [0, "-1e-9*(u - 293)^3"])
def test_straight_lines_join_the_history(reaction):
    plant = fc.Plant(45, reaction=reaction, left="-45*u_x = 1e5", **STEEL)
    history = fc.simulate(plant, 293, 100).history
    t = np.linspace(0.5, 100, 200)
    rise = 2e5 * np.sqrt(t / (np.pi * 45 * 3.6e6))  # of a half-space
    assert np.interp(t, history["t"], history["face"]) - 293 == pytest.approx(rise, abs=0.005 * rise[-1])


def test_a_pi_loop_near_its_set_point_settles():
    plant = fc.Plant(45, reaction="-2e4*(u - 293)", left="-45*u_x = v", **STEEL)
    run = fc.simulate(plant, 293, 1500, fc.PID("face", 350, kp=2000, ki=20, limit=[0, 2e5]))
    assert run.behaviour == "settles"
    assert run.facts()[0][0] == "outputs"


def test_an_unstable_linear_loop_does_not_oscillate():
    plant = fc.Plant(
        1,
        reaction="0.05*u - 6*q",
        left="u_x = 0",
        right="u_x = 0",
        states={"q": {"rate": "6*integral(u)", "initial": 0}},
    )
    assert fc.simulate(plant, 1, 6).behaviour == "grows"


def test_converge_studies_the_outputs(capsys):
    plant = fc.Plant(1, outputs={"middle": "at(u, 0.5)"})
    study = fc.converge(fc.Case.of(plant, "sin(pi*x)", 0.1, mesh=4, degree=1), progress=True)
    assert study.rows[-1]["order_middle"] == pytest.approx(2, abs=0.1)
    assert "converge" in capsys.readouterr().err
    assert len(study._columns()) == 7
