"""Tuning and fitting, on a rod whose mean obeys an ordinary differential equation."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import curve_fit

import femctrl as fc
from femctrl.cli import main

#: The mean obeys m′ = m + v, whatever else u does.
CASE = """
[parameters]
gain = 2
other = 1
[plant]
diffusion = 1
reaction = "u + v"
left = "u_x = 0"
right = "u_x = 0"
initial = 1
[outputs]
mean = "integral(u)"
[controller]
law = "formula"
value = "-gain*mean"
[solve]
t_end = 10
tolerance = 1e-5
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "c.toml").write_text(CASE)
    return tmp_path / "c.toml"


def test_the_tuned_gain_is_riccatis_although_trials_blow_up(path):
    best = fc.tune(path, {"parameters.gain": (-5, 10)}, cost="mean^2 + v^2")
    assert [best.values["parameters.gain"], best.cost] == approx([1 + 2**0.5] * 2, rel=2e-3)
    assert best.case.get("parameters.gain") == best.values["parameters.gain"]
    assert "trials gave no result" in str(best)


def test_a_final_cost_and_a_bound(path):
    case = fc.Case.read(path).set({"solve.t_end": 1})
    best = fc.tune(case, {"parameters.gain": (0, 3)}, final_cost="mean")
    assert best.cost == approx(np.exp(-2), rel=1e-3) and "lies on its upper bound" in str(best)


def test_the_least_growth_rate_is_at_critical_damping():
    """Under PI action with ki = 4, the mean has s² + kp s + 4 = 0."""
    plant = fc.Plant(10, reaction="v", left="u_x = 0", right="u_x = 0")
    best = fc.tune(
        fc.Case.of(plant, 1, 1, fc.PID("integral(u)", kp=1, ki=4)), {"controller.kp": (0.5, 9)}, by="stability"
    )
    assert [best.values["controller.kp"], best.cost] == approx([4, -2], rel=1e-2)


@pytest.mark.slow
def test_keys_that_act_only_together_are_named(path):
    case = fc.Case.read(path).set(
        {"controller.value": "-(gain + other)*mean", "solve.t_end": 3, "solve.tolerance": 1e-3}
    )
    best = fc.tune(case, {"parameters.gain": (0, 2), "parameters.other": (0, 2)}, cost="mean^2 + v^2")
    assert "cannot tell parameters.gain and parameters.other apart" in str(best)
    t = np.linspace(0, 1, 20)
    fit = fc.fit(case, {"parameters.gain": (0, 2), "parameters.other": (0, 2)}, {"mean": (t, np.exp(-1.5 * t))})
    assert sum(fit.values.values()) == approx(2.5, rel=1e-3) and "cannot tell" in str(fit)
    assert list(fit.errors.values()) == [np.inf, np.inf]


@pytest.mark.slow
def test_a_fit_has_the_values_and_errors_of_least_squares(path):
    t = np.linspace(0, 2, 1000)
    logged = 1.2 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.01, len(t))
    own, covariance = curve_fit(lambda t, gain, scale: scale * np.exp((1 - gain) * t), t, logged)
    fit = fc.fit(path, {"parameters.gain": (0, 5), "plant.initial_scale": (0.1, 3)}, {"mean": (t, logged)})
    assert list(fit.values.values()) == approx(own, rel=1e-4)
    assert list(fit.errors.values()) == approx(np.diag(covariance) ** 0.5, rel=1e-2)
    assert fit.deviation == approx(0.01, rel=0.05)


def test_the_commands_use_several_processes(path, tmp_path):
    t = np.linspace(0.1, 1, 10)
    np.savetxt(
        tmp_path / "log.csv", np.column_stack([t, t, np.exp(-2 * t)]), delimiter=",", header="t,other,mean", comments=""
    )
    common = [str(path), "--vary", "parameters.gain=1:5", "--jobs", "2", "--out", str(tmp_path / "out")]
    assert main(["fit", *common, "--log", f"mean={tmp_path / 'log.csv'}"]) == 0
    assert main(["tune", *common, "--cost", "mean^2 + v^2"]) == 0
    values = [
        json.loads((tmp_path / f"out/{name}.json").read_text())["values"]["parameters.gain"] for name in ("fit", "tune")
    ]
    assert values == approx([3, 1 + 2**0.5], rel=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tune", "--vary", "parameters.gian=0:1", "--cost", "V"], "parameters.gian: the case has no such parameter"),
        (["tune", "--vary", "parameters.gain=2:1", "--cost", "V"], "the range of parameters.gain is empty"),
        (["tune", "--vary", "parameters.gain=0:1", "--cost", "W"], "unknown name 'W'"),
        (["tune", "--vary", "parameters.gain=0:1"], "needs either cost"),
        (["fit", "--vary", "parameters.gain=0:1", "--log", "mean=LOG"], "logs.mean runs from t = 0 to 11"),
        (["fit", "--vary", "parameters.gain=0:1", "--log", "far=LOG"], "logs.far: the case has no such output"),
    ],
)
def test_bad_input_names_the_key(path, tmp_path, capsys, arguments, message):
    (tmp_path / "log.csv").write_text("0,1\n5,1\n11,1\n")
    command, *options = (each.replace("LOG", str(tmp_path / "log.csv")) for each in arguments)
    assert main([command, str(path), *options, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err


DECAYING = fc.Plant(
    1, reaction="b*(300 - u)", left="u_x = 0", right="u_x = 0", parameters={"b": 3}, outputs={"near": "at(u, 0)"}
)
LOGGED = np.linspace(0.01, 2, 200)


def fitted_rate(values, ends=(0, 10), t=LOGGED):
    return fc.fit(DECAYING, {"parameters.b": ends}, {"near": (t, 300 + values)}, initial=301, t_end=2)


def test_errors_do_not_depend_on_the_range_and_allow_for_smoothed_noise():
    noise = np.convolve(np.random.default_rng(1).normal(0, 0.01, 209), np.ones(10) / 10, "valid")
    slopes = LOGGED * np.exp(-0.3 * LOGGED)
    exact = 0.01 / np.linalg.norm(slopes)
    narrow, wide = (fitted_rate(np.exp(-0.3 * LOGGED) + noise, ends) for ends in ((0.2, 0.4), (0, 1000)))
    assert wide.errors["parameters.b"] == pytest.approx(narrow.errors["parameters.b"], rel=0.02)
    assert 0.4 * exact < wide.errors["parameters.b"] < 2 * exact


def test_a_model_that_does_not_fit_has_no_error_bar():
    found = fitted_rate(np.cos(5 * LOGGED))
    assert found.errors["parameters.b"] == np.inf and "does not fit" in str(found)


def test_a_log_may_have_gaps_repeated_readings_and_early_rows():
    t = np.array([-1, 0.2, 0.2, 0.5, 1, 1.5])
    values = np.where(t == 0.5, np.nan, np.exp(-2 * abs(t)))
    assert fitted_rate(values, t=t).values["parameters.b"] == pytest.approx(2, rel=1e-4)


def test_a_later_blow_up_is_followed():
    """u′ = u² (1 + 1000 (k − 3.21)²) lasts until t = 0.9 only for k within 0.011 of 3.21."""
    plant = fc.Plant(1, 0, "u^2*(1 + 1000*(k - 3.21)^2)", left="u_x = 0", right="u_x = 0", parameters={"k": 1})
    found = fc.tune(plant, {"parameters.k": (1, 9)}, final_cost="V", initial=1, t_end=0.9, tolerance=1e-4)
    assert found.values["parameters.k"] == pytest.approx(3.21, abs=3e-3)


def test_several_parameters_are_tuned_along_the_gradient():
    plant = fc.Plant(1, reaction="a", left="u_x = 0", right="u_x = 0", parameters={"a": 1, "b": 1, "c": 1})
    ranges = {f"parameters.{name}": (0.1, 5) for name in "abc"}
    best = fc.tune(fc.Case.of(plant, "b", 1), ranges, cost="(integral(u) - 2 - 3*t)^2 + (c - a + 2.5)^2 + 1")
    assert list(best.values.values()) == pytest.approx([3, 2, 0.5], rel=0.02)
    assert len(best.rows) < 100  # a simplex needs three times as many
