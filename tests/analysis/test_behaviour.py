import json
from collections import Counter

import numpy as np
import pytest
from known import DATA, X

import femctrl as fc
from femctrl.cli import main

QUESTIONS = json.loads((DATA / "questions.json").read_text())
FILES = {"run": "summary.json", "stability": "stability.json", "threshold": "threshold.json"}


@pytest.mark.parametrize("name", QUESTIONS)
def test_commands_against_independent_answers(name, tmp_path):
    question = QUESTIONS[name]
    verb, *options = question["command"]
    assert main([verb, question["case"], *options, "--out", str(tmp_path), "--no-pictures"]) == 0
    answer = json.loads((tmp_path / FILES[verb]).read_text())
    for key, expected in question["expect"].items():
        assert (
            answer[key] in expected
            if isinstance(expected, list)
            else answer[key] == pytest.approx(expected, rel=question["rtol"])
        )


def linear_plant(random):
    """A plant whose modes are sines or cosines, data in which the slowest may hide, and that mode's eigenvalue."""
    eps, drift, flux_ends = 10 ** random.uniform(-1, 0.5), random.uniform(-1, 1), random.integers(3)
    k = np.pi * (1, 0.5, 0)[flux_ends]
    rate, drift = random.choice([-1, 1]) * 10 ** random.uniform(-1.5, 1), drift * eps * (flux_ends == 0)
    ends = {"left": "u_x = 0" if flux_ends else "u = 0", "right": "u_x = 0" if flux_ends == 2 else "u = 0"}
    wave = "cos" if flux_ends else "sin"
    first, higher = 10 ** random.uniform(-6, 0), k + np.pi * random.integers(1, 4)
    data = f"exp(-{drift / eps / 2}*x)*({first}*{wave}({k}*x) + {wave}({higher}*x))"
    return fc.Plant(eps, f"{drift}*u", f"{rate + eps * k**2 + drift**2 / (4 * eps)}*u", **ends), data, rate


@pytest.mark.slow
def test_no_word_contradicts_a_closed_form_spectrum():
    random, words = np.random.default_rng(13), Counter()
    for _ in range(120):
        plant, data, rate = linear_plant(random)
        run = fc.simulate(plant, data, 10 ** random.uniform(-1.5, 0.7), tolerance=1e-4, frames=5)
        assert run.behaviour in ("undecided", "grows" if rate > 0 else "decays"), (plant, data, run.t_final)
        words[run.behaviour] += 1
    print(dict(words))
    assert words["undecided"] <= 40 and words["decays"] > 40 and words["grows"] > 15


INSULATED = {"left": "u_x = 0", "right": "u_x = 0"}
SPRING = {"s": {"rate": "6*q", "initial": 1}, "q": {"rate": "-6*s + damping*q", "initial": 0}}


@pytest.mark.parametrize(
    ("keys", "initial", "t_end", "allowed"),
    [
        (INSULATED, "1 + cos(pi*x)", 1, ["settles"]),
        (INSULATED, "cos(pi*x)", 1, ["decays"]),
        (INSULATED | {"reaction": 1}, 0, 1, ["grows"]),
        (INSULATED | {"reaction": "u*(1 - u)"}, 0.01, 20, ["settles"]),
        (INSULATED | {"reaction": "u*(1 - u)"}, 1e-5, 2, ["grows"]),
        (INSULATED | {"reaction": "u*(1 - u)*(u - 0.5)"}, 0.5 + 1e-9, 2, ["undecided"]),  # a pause
        (INSULATED | {"reaction": "1e-4 + (u - 1)^2"}, 0, 100, ["undecided"]),  # a bottleneck
        (INSULATED | {"reaction": "-u^3"}, 1, 10, ["undecided", "decays"]),
        (INSULATED | {"reaction": "u^3"}, 0.01, 10, ["undecided", "grows"]),
        ({"reaction": "1e-3"}, "sin(pi*x)", 0.5, ["settles"]),
        ({"reaction": "sin(9*t)"}, 0, 10, ["oscillates"]),
        ({"reaction": "1e-6*sin(t)"}, "sin(pi*x)", 1, ["undecided"]),
        ({"reaction": "(0.1 < t < 0.2)"}, 0, 1, ["decays"]),
        ({"reaction": "-sign(u)*sqrt(abs(u))"}, "sin(pi*x)", 1, ["decays"]),
        ({"reaction": "12*abs(u)"}, "1e-7*sin(pi*x) - 0*x", 2, ["grows"]),
        ({"reaction": "12*u + 1e-3*abs(u)"}, "sin(2*pi*x) + 1e-5*sin(pi*x)", 0.2, ["undecided", "grows"]),
        *[
            ({"states": SPRING, "parameters": {"damping": d}}, 0, 20, words)
            for d, words in ((0, ["oscillates"]), (-1e-3, ["decays"]), (1e-3, ["grows", "undecided"]))
        ],
    ],
)
def test_hard_histories(keys, initial, t_end, allowed):
    run = fc.simulate(fc.Plant(1, **keys), initial, t_end)
    assert run.behaviour in allowed and str(run).startswith(run.behaviour), str(run)


def test_the_sentence_has_the_figures():
    run = fc.simulate(fc.Plant(1, 0, "sin(9*t)", **INSULATED, outputs={"mean": "integral(u)"}), 0, 10)
    assert "amplitude of 0.11" in run.behaviour_message and "period 0.698" in run.behaviour_message
    assert "exp(-19.74 t)" in fc.simulate(fc.Plant(1), 1, 1).behaviour_message


def test_the_bound_is_printed_only_where_it_is_promised_or_set():
    short = {"solve.t_end": 0.001, "solve.frames": 2}
    assert "alpha" not in str(fc.Case.read("rescue").set(short).run())
    assert "alpha(V) did not hold" in str(fc.Case.read("rescue").set(short | {"controller.alpha": "V"}).run())
    assert "alpha(V) held" in str(fc.Case.read("exact-mode").set(short).run())


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_a_sampled_loop_with_a_delay(delay):
    # The mean obeys m[k + 1] = m[k] − 0.4 m[k − delay].
    plant = fc.Plant(10, left="u_x = 0", right="10*u_x = v")
    for law in (fc.Formula("-4*integral(u)"), lambda m: -4 * m.integral("u")):
        found = fc.stability(fc.Case.of(plant, 1, 1, fc.Sampled(law, 0.1, delay=delay, limit=5)))
        roots = np.roots(np.polyadd([1, -1, *[0] * delay], [0.4])).astype(complex)
        leading = np.log(roots[abs(roots).argmax()]) / 0.1
        assert (found.growth_rate, found.frequency) == pytest.approx((leading.real, abs(leading.imag)), rel=1e-5)


def test_eigenvalues_and_the_mode():
    found = fc.stability(fc.Case.of(fc.Plant(0.05, "u", "3*u"), 0, 1, tolerance=1e-8))
    assert found.eigenvalues[:3] == pytest.approx(-2 - 0.05 * (np.pi * np.arange(1, 4)) ** 2, rel=1e-6)
    shape = np.exp(-10 * X) * np.sin(np.pi * X)
    assert found.mode(X) / found.mode(0.1) == pytest.approx(shape / shape[100], abs=1e-6)


def test_a_high_mode_that_a_coarse_mesh_lacks_still_leads():
    # λ(n) = 2 q (nπ)² − (nπ)⁴ − q² + 1000 with q = (20π)², so only mode 20 grows.
    q, ends = (20 * np.pi) ** 2, ["u = 0", "u_xx = 0"]
    plant = fc.Plant(-2 * q, 0, f"{1000 - q * q}*u", hyperdiffusion=1, left=ends, right=ends)
    assert fc.stability(fc.Case.of(plant, 0, 1)).growth_rate == pytest.approx(1000, rel=1e-4)


def test_a_slope_sensor_far_from_a_dirichlet_actuator():
    # u(0) = g u_x(1) gives sin k = −g k for the eigenvalue −k².
    assert fc.stability(
        fc.Case.of(fc.Plant(1), 0, 1, fc.Formula(f"{-np.sin(2) / 2}*at(u_x, 1)"))
    ).growth_rate == pytest.approx(-4)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("exact-mode", "the law has no derivative at zero"), ("rescue", "on_demand"), ("chemotaxis", "changes with time")],
)
def test_refusals(name, cause, tmp_path, capsys):
    assert main(["stability", name, "--out", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(("reaction", "behaviour"), [("t*u", "undecided"), ("15*sin(7*t)*u", "decays")])
def test_a_plant_that_changes_with_time(reaction, behaviour):
    # The first mode has the rate R/u − π², which turns positive for good in one, and is −π² on average in the other.
    assert fc.simulate(fc.Plant(1, 0, reaction), "sin(pi*x)", 3).behaviour == behaviour


def test_growth_that_convection_will_carry_out_is_no_instability():
    # The leading eigenvalue is 5 − 25 − π²/100.
    run = fc.simulate(fc.Plant(0.01, "-u", "5*u"), "exp(-((x - 0.15)/0.04)^2)", 0.5, tolerance=1e-4)
    assert run.history["V"][-1] > 10 * run.history["V"][0] and run.behaviour in ("decays", "undecided")


def test_a_fall_that_a_root_will_stop_is_no_decay():
    # It settles at u = 4e-8.
    plant = fc.Plant(1, 0, "-5*u + 1e-3*sign(u)*sqrt(abs(u))", left="u_x = 0", right="u_x = 0")
    assert fc.simulate(plant, 1, 2).behaviour in ("settles", "undecided")


def test_the_heat_of_a_spike_stays_in_an_insulated_cylinder():
    run = fc.simulate(fc.Plant(1, geometry="cylinder", right="u_x = 0"), "exp(-(x/1e-5)^2)/1e-10", 2)
    assert run.behaviour == "settles" and run(0.5) == pytest.approx(1)
