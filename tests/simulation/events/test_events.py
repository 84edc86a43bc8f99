"""On an insulated rod the mean m obeys an ordinary equation, so each event's time has a closed form."""

import json

import numpy as np
import pytest
from known import DATA, at
from scipy import optimize

import femctrl as fc
from femctrl.cli import main

ROD = {"left": "-u_x = v", "right": "u_x = 0", "outputs": {"m": "integral(u)"}}
COOLING = fc.Plant(1, 0, "-u", **ROD)
THERMOSTAT = fc.Formula(
    "2*on",
    states={"on": {"initial": 1}},
    events={"warm": {"when": "m > 1.5", "set": {"on": 0}}, "cold": {"when": "m < 0.5", "set": {"on": 1}}},
)


def switches(run, name="on"):
    return run.history["t"][1:][np.diff(run.history[name]) != 0]


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-9}, {"step": 0.05}, {"frames": 2}])
def test_a_thermostat_switches_at_its_exact_times(options):
    run = fc.simulate(COOLING, 0, 5, THERMOSTAT, **options)
    assert switches(run) == pytest.approx(np.log(4) + np.log(3) * np.arange(4), rel=options.get("tolerance", 1e-6))
    assert run.events == {"warm": 2, "cold": 3} and run.least_event_interval == pytest.approx(np.log(3))
    assert [at(run, t, "v") for t in switches(run)] == [0, 2, 0, 2] and "2 of warm" in str(run)


def test_it_oscillates_and_has_no_spectrum():
    case = fc.Case.of(COOLING, 0, 20, THERMOSTAT, tolerance=1e-4)
    assert "period 2.2." in case.run().behaviour_message
    with pytest.raises(ValueError, match="the event warm switches"):
        fc.stability(case)


@pytest.mark.parametrize("middle", [1.0, 2.0, np.log(4)])
def test_events_survive_resume_and_replay(middle, tmp_path):
    stored = fc.load(fc.simulate(COOLING, 0, middle, THERMOSTAT, frames=2).export(tmp_path, figures=None))
    run = stored.resume(5)
    assert switches(run) == pytest.approx(np.log(4) + np.log(3) * np.arange(4), rel=1e-6)
    assert run.events == {"warm": 2, "cold": 3} and json.loads((tmp_path / "summary.json").read_text())["format"] == 5
    x = np.linspace(0, 1, 401)
    assert np.trapezoid(run(x, 2.2), x) == pytest.approx(6 * np.exp(-2.2), rel=1e-5)


def test_format_3_opens_and_continues():
    run = fc.load(DATA / "format-3")
    assert run.events == {"warm": 1, "cold": 1} and run.history["w"][-1] == 0
    assert switches(run.resume(3)) == pytest.approx([np.log(4), np.log(12)], rel=1e-5)


def test_a_stop_at_a_point_value_and_a_resume_past_it():
    plant = fc.Plant(1, events={"cool": {"when": "at(u, 0.5) < 0.1", "stop": True}})
    run = fc.simulate(plant, "sin(pi*x)", 1)
    assert (run.outcome, run.t_final) == ("stopped", pytest.approx(np.log(10) / np.pi**2, rel=1e-6))
    assert run.times[-1] == run.t_final and "cool" in run.message
    assert (later := run.resume(1)).outcome == "completed" and later.events == {"cool": 1}


def test_an_event_soon_after_a_jump_at_the_sensor():
    # Under a unit flux from t = 1, the end of a cold rod rises like 2 √((t − 1)/π).
    plant = fc.Plant(1, **ROD, events={"hot": {"when": "at(u, 0) > 0.05", "stop": True}})
    run = fc.simulate(plant, 0, 2, fc.Prescribed("t > 1"), frames=2)
    assert run.t_final - 1 == pytest.approx(np.pi * 0.025**2, rel=1e-5)


def test_the_start_the_order_of_assignments_and_a_cascade():
    states = {"a": {"initial": 1}, "b": {"initial": 2}, "n": {"initial": 0}}
    events = {"swap": {"when": "t >= 0", "set": {"a": "b", "b": "a"}}, "then": {"when": "a > b", "set": {"n": "n + 1"}}}
    run = fc.simulate(COOLING, 0, 1, fc.Formula("a", states=states, events=events))
    for row in (0, -1):
        assert [run.history[name][row] for name in "abnv"] == [2, 1, 1, 2]
    assert run.events == {"swap": 1, "then": 1} and run.history["m"][-1] == pytest.approx(2 - 2 / np.e)


@pytest.mark.parametrize("when", ["at(u, 0.5) + sin(60*t) > 1.99", "mod(t, 0.1) > 0.05", "0.9 < cos(60*t - 2) < 2"])
def test_brief_conditions_in_a_state_at_rest_are_all_counted(when):
    plant = fc.Plant(1, left="u = 1", right="u = 1", events={"tick": {"when": when}})
    assert fc.simulate(plant, 1, 1, frames=2).events == {"tick": 10}


def test_an_event_that_drives_a_dirichlet_end_fires_once():
    events = {"go": {"when": "at(u, 0.3) < 0.5", "set": {"on": -1}}}
    run = fc.simulate(fc.Plant(1), "sin(pi*x)", 0.3, fc.Formula("on", states={"on": {"initial": 0}}, events=events))
    assert run.events == {"go": 1} and switches(run) == pytest.approx([np.log(2 * np.sin(0.3 * np.pi)) / np.pi**2])


def test_a_reset_of_a_plants_state_is_in_the_balance():
    plant = fc.Plant(1, states={"s": {"rate": 1, "initial": 0}}, events={"full": {"when": "s > 1", "set": {"s": 0}}})
    run = fc.simulate(plant, 0, 3.5)
    assert run.history["V_jumps"][-1] == pytest.approx(-1.5) and run.balance_error < 1e-9 and at(run, 3, "V") < 1e-20


def test_a_dynamic_trigger():
    # Between updates m′ = held, and the clock obeys z′ = −z − (m + held)², from 0.1 until it reaches zero.
    states = {"held": {"initial": -1}, "z": {"rate": "-z - (m + held)^2", "initial": 0.1}}
    law = fc.Formula("held", states=states, events={"send": {"when": "z < 0", "set": {"held": "-m", "z": 0.1}}})
    run = fc.simulate(fc.Plant(1, **ROD), 1, 1, law)
    first = optimize.brentq(lambda t: 2.1 * np.exp(-t) - (t * t - 2 * t + 2), 0.1, 1)
    assert switches(run, "held")[0] == pytest.approx(first, rel=1e-6)


def test_events_under_a_sampled_law_and_a_stepper():
    run = fc.simulate(COOLING, 0, 2, fc.Sampled(THERMOSTAT, 0.25))
    assert switches(run) == pytest.approx([np.log(4)]) and switches(run, "v") == pytest.approx([1.5])
    stepper = fc.Stepper(COOLING, 0, controller=THERMOSTAT)
    assert stepper.advance(2, 1.5).states == {"on": 0}


@pytest.mark.parametrize("bounce", [0.001, 0.1, 0.5, 0.9])
def test_a_bouncing_ball_piles_up_at_its_zeno_time(bounce):
    states = {"h": {"rate": "q", "initial": 1}, "q": {"rate": -2, "initial": 0}}
    plant = fc.Plant(1, states=states, events={"floor": {"when": "h < 0", "set": {"q": f"-{bounce}*q"}}})
    run = fc.simulate(plant, 0, 30)
    assert "pile up" in run.message and "floor" in run.message and run.history["h"].min() > -1e-12
    assert run.t_final == pytest.approx((1 + bounce) / (1 - bounce), rel=1e-4)


def test_events_that_set_each_other_off_pile_up_at_once():
    events = {"up": {"when": "on < 0.5", "set": {"on": 1}}, "down": {"when": "on > 0.5", "set": {"on": 0}}}
    run = fc.simulate(COOLING, 0, 1, fc.Formula("on", states={"on": {"initial": 0}}, events=events))
    assert (run.outcome, run.t_final) == ("no_solution", 0) and "pile up" in run.message


def test_a_thermostat_without_hysteresis_piles_up():
    events = {"warm": {"when": "m > 1", "set": {"on": 0}}, "cold": {"when": "m < 1", "set": {"on": 1}}}
    run = fc.simulate(COOLING, 0, 3, fc.Formula("2*on", states={"on": {"initial": 1}}, events=events))
    assert "pile up" in run.message and run.t_final == pytest.approx(np.log(2), rel=1e-3)


@pytest.mark.parametrize(
    ("case", "change", "key"),
    [
        ("thermostat", "controller.events.too_warm.when=far - 1", "controller.events.too_warm.when"),
        ("thermostat", "controller.events.too_warm.when=u > 1", "controller.events.too_warm.when"),
        ("thermostat", "controller.events.too_warm.when=none", "controller.events.too_warm.when"),
        ("thermostat", "controller.events.too_warm.set.off=1", "controller.events.too_warm.set.off"),
        ("thermostat", "controller.events.too_warm.set=1", "controller.events.too_warm.set"),
        ("thermostat", "solve.absolute_tolerance.z=1", "solve.absolute_tolerance.z"),
        ("two-ends", "controller.value.z=1", "controller.value.z"),
        ("two-ends", "controller.value.w=none", "controller.value.w"),
        ("two-ends", "controller.value=1", "controller.value"),
        ("two-ends", "controller.limit.z=1", "controller.limit.z"),
        ("two-ends", "plant.inputs=v,v", "plant.inputs"),
        ("two-ends", "controller.law=backstepping", "plant.inputs"),
    ],
)
def test_bad_input_names_its_key(case, change, key, tmp_path, capsys):
    assert main(["run", case, "--set", change, "--out", str(tmp_path / "out")]) == 2
    assert key in capsys.readouterr().err
