"""Transport, strings, beams and sharp fronts, against characteristics and closed forms."""

import numpy as np
import pytest
from known import at
from scipy.optimize import brentq

import femctrl as fc
from femctrl.backends.line.adapt.shocks import Fronts
from femctrl.backends.line.adapt.tree import Tree
from femctrl.backends.line.elements.space import LineSpace
from femctrl.model.line.characteristics import leaving_weights

X = np.linspace(0, 1, 20_001)
PIPE = {"diffusion": 0, "convection": "-u", "left": "u = v"}
BURGERS = {"diffusion": 0, "convection": "-u^2/2"}
STRING = {"diffusion": 1, "inertia": 1, "left": "u = 0"}


def mean_error(run, exact):
    assert run.outcome == "completed" and any("in the mean" in note for note in run.notes)
    return abs(run(X) - exact).mean()


def spectrum(plant, law=None):
    return fc.stability(fc.Case.of(fc.Plant(**plant), 0, 1, fc.Formula(law) if isinstance(law, str) else law))


def test_the_leaving_characteristics_are_left_eigenvectors():
    vectors = np.array([[1.0, 2, 0], [0, 1, 3], [1, 0, 1]])
    rows = leaving_weights(vectors @ np.diag([2.0, -1, -3]) @ np.linalg.inv(vectors), 2)
    assert rows @ vectors[:, 0] == pytest.approx(0, abs=1e-12) and np.linalg.matrix_rank(rows) == 2


def test_errors_count_by_size_only_from_the_first_front_on():
    fronts, space = Fronts(fc.Plant(**PIPE).equations), LineSpace(np.array([0, 0.001, 0.1, 1]), 6)
    assert fronts.weights(space) is None
    assert not fronts.is_met(space, np.array([False, True, True])) and fronts.is_met(
        space, np.array([True, False, False])
    )
    fronts.begin(0.5)
    assert fronts.weights(space) == pytest.approx([0.004, 0.396, 1])


def test_small_elements_merge_up_to_a_size():
    tree = Tree(np.array([0.0, 1.0]))
    for _ in range(6):
        tree = tree.split(tree.nodes[:-1] == 0)
    assert tree.merged_to(0.1).nodes.tolist() == [0, 0.125, 0.25, 0.5, 1]


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_smooth_transport_converges_at_its_order_in_l2(degree):
    plant, errors = fc.Plant(0, "-(1 + x)*u", "u", left="u = sin(3*t)"), []
    for elements in (16, 32):
        run = fc.simulate(
            plant, "sin(-3*log(1 + x))", 1, degree=degree, elements=elements, adapt=False, tolerance=1e-10, frames=2
        )
        errors.append(np.linalg.norm(run(X) - np.sin(3 * (1 - np.log(1 + X)))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.15)


def test_transport_written_in_the_reaction():
    run = fc.simulate(fc.Plant(0, reaction="-(1 + x)*u_x", left="u = sin(t)^6"), 0, 2, frames=2)
    assert (
        run(X) == pytest.approx(np.sin(2 - np.log(1 + X)) ** 6, abs=1e-6) and not run.notes and run.balance_error < 1e-6
    )


def test_a_jump_travels_at_its_speed():
    run = fc.simulate(
        fc.Plant(**PIPE, outputs={"held": "integral(u)"}), 0, 0.7, fc.Prescribed(1), tolerance=1e-2, frames=2
    )
    assert mean_error(run, X < 0.7) < 1e-2 and at(run, 0.7, "held") == pytest.approx(0.7, rel=1e-6) and run.resolved


def test_a_jump_beyond_the_smallest_element_is_not_called_resolved():
    run = fc.simulate(fc.Plant(**PIPE), 0, 0.3, fc.Prescribed(1), min_size=0.002, frames=2)
    assert mean_error(run, X < 0.3) < run.record.totals.doubts["mean_floor"] and not run.resolved


@pytest.mark.parametrize(
    ("changes", "initial", "exact"),
    [
        ({"left": "u = 1"}, 0, X < 0.15),
        ({}, "sign(x - 0.5)", np.clip((X - 0.5) / 0.3, -1, 1)),
        # Oleinik's condition splits this jump into a shock and a fan.
        (
            {"convection": "-u^3/3", "left": "u = 1"},
            "sign(0.1 - x)",
            np.where(X < 0.175, 1, -np.sqrt(np.clip((X - 0.1) / 0.3, 0, 1))),
        ),
    ],
    ids=["shock", "fan", "both"],
)
def test_the_entropy_solution(changes, initial, exact):
    assert mean_error(fc.simulate(fc.Plant(**BURGERS | changes), initial, 0.3, tolerance=2e-3, frames=2), exact) < 6e-3


@pytest.mark.slow
def test_a_dam_breaks():
    discharge = {"diffusion": 0, "convection": "-q^2/u - u^2/2", "left": "q = 0", "right": "q = 0", "initial": 0}
    run = fc.simulate(fc.Plant(0, "-q", fields={"q": discharge}), "1 + (x < 0.5)", 0.1, tolerance=1e-2, frames=2)
    depth = brentq(lambda h: 2 * (np.sqrt(2) - np.sqrt(h)) - (h - 1) * np.sqrt((h + 1) / (2 * h)), 1, 2)
    shock = 0.5 + 0.1 * np.sqrt(depth * (depth + 1) / 2)
    assert run([0.5, shock - 0.02, shock + 0.02]) == pytest.approx([depth, depth, 1], abs=1e-2)


def test_a_pipe_feeds_a_rod():
    pipe = {"diffusion": 0, "convection": "-w", "left": "w = -at(u, 1)", "initial": 0}
    found = spectrum({"diffusion": 1, "left": "u = at(w, 1)", "right": "u_x = 0", "fields": {"w": pipe}})
    s = found.eigenvalues[0]
    assert np.cosh(np.sqrt(s)) + np.exp(-s) == pytest.approx(0, abs=1e-6) and found.stable


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        (PIPE | {"right": "u = 0"}, "plant.right: 0 characteristics enter"),
        (PIPE | {"left": None}, "plant.left: 1 characteristic enters"),
        (PIPE | {"left": "u_x = 0"}, "for values"),
        (
            PIPE
            | {
                "convection": "w",
                "fields": {"w": {"diffusion": 0, "convection": "-u", "right": "w = 0", "initial": 0}},
            },
            "not hyperbolic",
        ),
        (
            PIPE
            | {
                "convection": "-u - w",
                "fields": {"w": {"diffusion": 0, "convection": "-w", "left": "w = 0", "initial": 0}},
            },
            "fewer characteristics",
        ),
        (STRING | {"inertia": -1}, "inertia must be positive"),
        (STRING | {"diffusion": 0}, "needs a diffusion"),
        ({"diffusion": 1, "initial_rate": 1}, "for a field with inertia"),
        (STRING | {"left": None, "domain": [[0, 1], [0, 1]], "boundaries": {"others": "u = 0"}}, "on a line"),
    ],
)
def test_refusals(plant, cause):
    with pytest.raises(ValueError, match=cause):
        fc.simulate(fc.Plant(**plant), 0, 1)


def test_the_run_ends_where_a_characteristic_turns():
    run = fc.simulate(fc.Plant(0, "-cos(t)*u", left="u = 0"), "sin(pi*x)^6", 2, tolerance=1e-4)
    assert run.outcome == "no_solution" and run.t_final == pytest.approx(np.pi / 2, rel=1e-3)
    assert "characteristics that enter at the left end" in run.message


def test_the_run_ends_where_the_speeds_turn_complex():
    other = {"diffusion": 0, "convection": "(1 - 2*t*sin(pi*x))*u", "right": "w = 0", "initial": 0}
    run = fc.simulate(fc.Plant(0, "w", left="u = 0", fields={"w": other}), 0, 1)
    assert "not hyperbolic" in run.message and run.t_final == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("period", [None, 0.05])
def test_the_universal_law_asks_inviscid_burgers_for_an_outflow(period):
    law = fc.UniversalLaw(plant := fc.Plant(**BURGERS, left="u = v"))
    run = fc.simulate(plant, "1 - x", 1, fc.Sampled(law, period) if period else law)
    assert run.history["v"][0] == pytest.approx(-np.cbrt(3 / 6), rel=1e-6)  # v³/3 = −V
    assert (run.outcome, run.t_final) == ("no_solution", 0) and "characteristics" in run.message


@pytest.mark.parametrize(
    ("plant", "law", "rate"),
    [
        (PIPE, "0.5*at(u, 1)", np.log(0.5)),
        (PIPE, lambda measured: 0.001 * measured.at("u", 1), np.log(0.001)),
        (STRING | {"capacity": 0.5}, None, -0.25),
        (STRING | {"convection": "0.1*u_xt"}, None, -0.05 * np.pi**2),
        (PIPE, fc.Sampled(fc.Formula("0.5*at(u, 1)"), 0.3), np.log(0.5) / 1.2),
    ],
)
def test_growth_rates(plant, law, rate):
    assert spectrum(plant, law).growth_rate == pytest.approx(rate, rel=1e-3 if isinstance(law, fc.Sampled) else 1e-6)


def test_the_fastest_waves_may_set_the_margin():
    found = spectrum(PIPE, "0.5*at(u, 1) - 0.3*integral(u)")
    assert found.growth_rate == pytest.approx(np.log(0.5), rel=1e-4) and "ever faster waves" in found.message
    case = fc.Case.of(fc.Plant(**PIPE, parameters={"k": 0}), 0, 1, fc.Formula("k*at(u, 1) - 0.3*integral(u)"))
    assert fc.threshold(case, 0.5, 1.7, of="parameters.k", by="stability", precision=1e-3).value == pytest.approx(
        1, rel=1e-3
    )


def test_a_damped_tip_mass_leaves_no_margin():
    found = spectrum(STRING | {"right": "u_t = s", "states": {"s": {"rate": "-at(u_x, 1) - s", "initial": 0}}})
    assert not found.stable and "marginal" in found.message


@pytest.mark.parametrize(
    ("plant", "initial", "period"), [(STRING, "sin(pi*x)", 2), (PIPE | {"left": "u = at(u, 1)"}, "1 + sin(2*pi*x)", 1)]
)
def test_a_loop_that_keeps_its_energy_oscillates(plant, initial, period):
    run = fc.simulate(fc.Plant(**plant), initial, 3)
    assert run.behaviour == "oscillates" and f"period {period}" in run.behaviour_message


def test_a_matched_damper_ends_the_motion_in_finite_time():
    plant = STRING | {"right": "u_x = -u_t"}
    run = fc.simulate(fc.Plant(**plant), "sin(pi*x)^4", 3, tolerance=1e-4)
    assert run.behaviour == "decays" and float(run.behaviour_message.split("t = ")[1][:-1]) == pytest.approx(
        2, abs=0.05
    )
    assert spectrum(plant).growth_rate == -np.inf


def test_a_string_has_its_energy_in_V_and_resumes(tmp_path):
    plant = fc.Plant(**STRING | {"diffusion": 8, "inertia": 2, "initial_rate": "2*pi*sin(pi*x)"})
    fc.simulate(plant, 0, 0.3).export(tmp_path, figures=None)
    run = fc.load(tmp_path).resume(1.1)
    assert run(0.5, field="u_t") == pytest.approx(2 * np.pi * np.cos(2.2 * np.pi), rel=1e-6)
    assert run.history["V"] == pytest.approx(2 * np.pi**2 + np.sin(2 * np.pi * run.history["t"]) ** 2 / 4, rel=1e-6)


def test_a_string_is_driven_by_its_end():
    plant = fc.Plant(1, inertia=1)
    run = fc.simulate(plant, 0, 0.8, fc.Prescribed("sin(3*t)^6"), frames=2)
    assert run(X) == pytest.approx(np.sin(3 * np.maximum(0.8 - X, 0)) ** 6, abs=1e-6)
    torn = fc.simulate(plant, 0, 0.8, fc.Prescribed("t > 0.2"))
    assert "infinite energy" in torn.message and torn.t_final == pytest.approx(0.2)


def test_a_plucked_string():
    run = fc.simulate(fc.Plant(**STRING), "min(x, 1 - x)", 0.8, tolerance=3e-3, frames=2)
    assert mean_error(run, -np.minimum(np.minimum(X, 1 - X), 0.3)) < 1e-3


def test_a_beam_swings_in_its_mode():
    plant = fc.Plant(0, inertia=1, hyperdiffusion=1, left=["u = 0", "u_xx = 0"], right=["u = 0", "u_xx = 0"])
    run = fc.simulate(plant, "sin(pi*x)", 0.5, frames=2)
    assert run(0.5) == pytest.approx(np.cos(np.pi**2 / 2), abs=1e-6) and run.balance_error < 1e-6


def test_barenblatts_edge():
    def exact(x, t):
        return np.maximum(0, 0.002 - (x - 0.5) ** 2 / 12 / t ** (2 / 3)) / np.cbrt(t)

    initial = "max(0, 0.002 - (x - 0.5)^2/12/0.1^(2/3))/0.1^(1/3)"
    run = fc.simulate(fc.Plant("2*u", left="u = 0"), initial, 0.9, tolerance=1e-4, frames=2)
    assert mean_error(run, exact(X, 1)) < 1e-4 * 0.002


def test_a_diffusion_that_turns_negative_still_ends_the_run():
    run = fc.simulate(fc.Plant("1 - u", reaction=1, left="u_x = 0", right="u_x = 0"), 0, 2)
    assert run.outcome == "no_solution" and run.t_final == pytest.approx(1, rel=1e-4)


def test_designs_are_refused_for_waves():
    with pytest.raises(ValueError, match="fast modes die out"):
        fc.LQR(fc.Plant(**PIPE))
