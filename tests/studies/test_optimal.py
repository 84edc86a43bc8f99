"""Gradients, the best held inputs, predictive control and tracking."""

import json

import numpy as np
import pytest
import skfem
from scipy.optimize import lsq_linear
from skfem.models.poisson import laplace, mass

import femctrl as fc
from femctrl.cli import main
from femctrl.control.adjoint import FixedSteps

SQUARE = skfem.MeshTri().refined(1).with_defaults()
#: u stays uniform, with u′ = −u + v
LUMPED = fc.Plant(1, reaction="-u + v", left="u_x = 0", right="u_x = 0", outputs={"mean": "integral(u)"})
ROD = fc.Plant(1, reaction="-0.5*u", left="-u_x = v", right="u_x = 0", outputs={"surface": "at(u, 0)"})
NONLINEAR = {
    "line": (fc.Plant(1, reaction="u - u^3", left="-u_x = v", right="u_x = 0", capacity="1 + u^2"), None),
    "mesh": (
        fc.Plant(1, reaction="u - u^3", boundaries={"left": "u_n = v", "others": "u_n = 0"}, capacity="1 + u^2"),
        SQUARE,
    ),
    "forms": (
        fc.FormPlant(
            skfem.ElementTriP2(),
            mass=mass,
            stiffness=laplace,
            load=skfem.LinearForm(lambda z, w: (w.v - w.u**3) * z),
        ),
        SQUARE,
    ),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_the_adjoint_leaves_a_remainder_of_second_order(name):
    plant, mesh = NONLINEAR[name]
    case = fc.Case.of(plant, "1 + cos(pi*x)/2", 1, mesh=mesh)
    system, _, y = case.first_state(case.loop().equations)
    weights, direction = np.random.default_rng(0).uniform(0.5, 1, (2, len(y)))
    direction = np.where(np.arange(len(y)) < len(y) - 1, direction * y, 1.0)

    def stepped(start):
        return FixedSteps(system, 1e-10).step(0.0, 0.05, start[None])

    step = stepped(y)
    slope = FixedSteps(system, 1e-10).adjoint_step(step, weights, [0 * y] * 5) @ direction
    remainders = [
        (stepped(y + h * direction).states[-1, 0] - step.states[-1, 0]) @ weights - h * slope for h in (0.02, 0.01)
    ]
    assert remainders[0] / remainders[1] == pytest.approx(4, rel=0.1)


def test_the_gradient_of_a_continuous_loop():
    plant = fc.Plant(1, reaction="-a*u + v", left="u_x = 0", right="u_x = 0", parameters={"a": 1, "k": 2, "b": 3})
    case = fc.Case.of(plant, "b", 1, fc.Formula("-k*integral(u)"))
    found = fc.gradient(case, ["parameters.a", "parameters.k", "parameters.b"], final_cost="2*V")
    cost = 9 * np.exp(-6)
    assert found.cost == pytest.approx(cost, rel=1e-4)
    assert list(found.values.values()) == pytest.approx([-2 * cost, -2 * cost, 2 * cost / 3], rel=1e-3)


def test_the_gradient_of_a_sampled_loop():
    plant = fc.Plant(1, reaction="v", left="u_x = 0", right="u_x = 0", parameters={"k": 2})
    case = fc.Case.of(plant, 1, 1, fc.Sampled(fc.Formula("-k*integral(u)"), 0.25))
    found = fc.gradient(case, ["parameters.k"], final_cost="integral(u)")
    assert found.values["parameters.k"] == pytest.approx(-(0.5**3), rel=1e-4)  # of (1 − k/4)⁴


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"controller.sample_period": 0.05, "controller.limit.v": "p"}, "controller.limit.v in p"),
        ({"controller.law": "lqr", "controller.input_weight.v": "p"}, "controller.input_weight.v in p"),
        ({"controller.law": "lqr", "controller.redesign": True, "plant.reaction": "p*u"}, "controller.redesign"),
        ({"plant.domain": [0, "1 + p"]}, "plant.domain in p"),
        ({"plant.reaction": "where(x < p, 1, 0)"}, "a jump that moves"),
        ({"plant.reaction": "where(t < p/3, 1, 0)"}, "a jump that moves"),
        ({"plant.initial": "where(x < p, 1, 0)"}, "a jump that moves"),
    ],
)
def test_a_gradient_that_the_adjoint_would_miss_is_refused(changes, words):
    plant = fc.Plant(1, left="u_x = -v", right="u = 0", parameters={"p": 0.3})
    case = fc.Case.of(plant, "cos(pi*x/2)", 0.2, fc.Formula("-at(u, 0)")).set(changes)
    with pytest.raises(ValueError, match=words):
        fc.gradient(case, ["parameters.p"], final_cost="V")


def test_the_gradient_in_the_height_of_a_fixed_jump():
    plant = fc.Plant(1, reaction="where(x < 0.3, p, 0)", left="u_x = 0", right="u_x = 0", parameters={"p": 2})
    found = fc.gradient(plant, ["parameters.p"], final_cost="integral(u)", t_end=0.5)
    assert found.values["parameters.p"] == pytest.approx(0.3 * 0.5, rel=1e-4)


@pytest.mark.parametrize("cost", ["0.1*v^2", "0.1*v^2 + 1e-9*v^4"])
def test_the_optimum_is_that_of_bounded_least_squares(cost, tmp_path):
    period = 0.25
    effects = (1 - np.exp(-period)) * np.exp(-period * np.arange(4)[::-1])
    matrix = np.vstack([effects, (0.1 * period) ** 0.5 * np.eye(4)])
    exact = lsq_linear(matrix, [1, 0, 0, 0, 0], (-1.5, 1.5), tol=1e-14)
    best = fc.optimize(fc.Case.of(LUMPED, 0, 1), period=period, cost=cost, final_cost="(mean - 1)^2", limit=1.5)
    assert best.inputs["v"] == pytest.approx(exact.x, rel=5e-3)
    assert best.cost == pytest.approx(2 * exact.cost, rel=1e-4)
    assert best.is_global == (cost == "0.1*v^2")
    assert best.binding == ("the limit of v",)
    assert (best.export(tmp_path) / "optimum.png").exists()


def test_a_cap_on_a_maximum_holds_between_the_samples():
    options = {"period": 0.1, "cost": "integral((u - 1)^2)", "limit": [0, 5]}
    best = fc.optimize(fc.Case.of(ROD, 0, 1), **options, constraints=["maximum(u) <= 1.2"])
    again = fc.simulate(ROD, 0, 1, best.controller, tolerance=1e-7)
    assert again.history["surface"].max() == pytest.approx(1.2, abs=2e-4)
    assert "maximum(u) <= 1.2" in best.binding


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": "warmth"}, "cost.*warmth"),
        ({"constraints": ["mean"]}, "constraints.*no inequality"),
        ({"limit": [2, 1]}, "limit"),
        ({"period": 2}, "period = 2 is longer"),
        ({"limit": 1, "constraints": ["mean >= 5*t"]}, r"mean >= 5\*t.*misses it by 4.37"),
    ],
)
def test_optimize_names_the_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        fc.optimize(fc.Case.of(LUMPED, 0, 1), **{"period": 0.5, "cost": "v^2"} | changes)


def test_a_predictive_law_with_one_move_is_deadbeat():
    law = fc.Predictive(LUMPED, 0.5, horizon=1, final_cost="(mean - 1)^2")
    assert fc.simulate(LUMPED, 0, 0.5, law).history["v"][0] == pytest.approx(1 / (1 - np.exp(-0.5)), rel=1e-3)


def test_a_predictive_law_says_that_it_cannot_meet_a_constraint():
    law = fc.Predictive(LUMPED, 0.1, cost="v^2", limit=1, constraints=["mean <= 1"])
    run = fc.simulate(LUMPED, 3, 0.2, law)
    assert run.history["v"][0] == pytest.approx(-1, rel=1e-3)
    assert "least violation" in str(run)


def test_the_regulator_of_an_output_has_riccatis_gain():
    run = fc.simulate(LUMPED, 1, 0.1, fc.LQR(LUMPED, cost="8*mean^2"))
    assert run.history["v"][0] == pytest.approx(1 - 3, rel=1e-3)


def _heated(loss):
    outputs = {"near": "at(u, 0.25)", "far": "at(u, 0.75)"}
    return fc.Plant(1, reaction=f"-u - {loss}", left="-u_x = a", right="u_x = b", inputs=["a", "b"], outputs=outputs)


TRACKING = {"input_weight": 0.01, "set_point": {"near": 1, "far": 2}, "integral_weight": 10}
PIDS = {"a": fc.PID("near", 1, kp=4, ki=10), "b": fc.PID("far", 2, kp=4, ki=10)}


@pytest.mark.parametrize(
    "law",
    [
        lambda: fc.LQR(_heated(0), **TRACKING),
        lambda: fc.LQG(_heated(0), ["near", "far"], **TRACKING),
        lambda: PIDS,
        lambda: fc.Sampled(PIDS, 0.05),
    ],
)
def test_integral_action_leaves_no_offset(law):
    history = fc.simulate(_heated(0.5), 0, 40, law()).history
    assert [history["near"][-1], history["far"][-1]] == pytest.approx([1, 2], rel=1e-4)


@pytest.mark.parametrize("law", [lambda: PIDS, lambda: fc.LQR(_heated(0.5), **TRACKING)])
def test_a_tracking_law_goes_through_a_case_and_a_folder(law, tmp_path):
    fc.Case.of(_heated(0.5), 0, 1, law()).run().export(tmp_path, figures=None)
    assert fc.load(tmp_path).resume(40).history["far"][-1] == pytest.approx(2, rel=1e-4)


def test_a_predictive_law_on_forms_keeps_its_cap():
    heater = {"left": skfem.LinearForm(lambda z, w: w.v * z)}
    plant = fc.FormPlant(
        skfem.ElementTriP2(), mass=mass, stiffness=laplace, load=heater, outputs={"face": "at(u, 0, 0.5)"}
    )
    goal = {"cost": "integral((u - 1)^2)", "limit": [0, 5], "constraints": ["face <= 1.2"]}
    run = fc.simulate(plant, 0, 0.4, fc.Predictive(plant, 0.05, horizon=8, moves=8, mesh=SQUARE, **goal), mesh=SQUARE)
    assert run.history["face"].max() == pytest.approx(1.2, rel=1e-3)


def test_a_predictive_law_finds_the_narrow_range_of_inputs_that_prevent_a_blow_up():
    changes = {"plant.initial_scale": 2.15, "controller.law": "predictive", "controller.on_demand": False}
    assert fc.Case.read("basin").set(changes | {"solve.t_end": 0.3}).run().outcome == "completed"


def test_a_predictive_law_follows_a_peak_that_moves():
    source = "v*exp(-20*(x - 0.5)^2)"
    plant = fc.Plant(0.02, "-0.3*u", source, left="u = 0", right="u_x = 0", outputs={"hot": "maximum(u)"})
    goal = {"cost": "integral((u - 1)^2)", "limit": [0, 10], "constraints": ["hot <= 1.1"]}
    run = fc.simulate(plant, 0, 2, fc.Predictive(plant, 0.2, horizon=5, moves=5, **goal))
    assert run.history["hot"].max() == pytest.approx(1.1, rel=5e-3)


def test_an_interrupted_search_keeps_its_best():
    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        fc.optimize(fc.Case.of(LUMPED, 0, 1), period=1, cost="v^2", final_cost="(mean - 1)^2", progress=interrupt)
    effect = 1 - np.exp(-1)
    assert stop.value.result.inputs["v"] == pytest.approx([effect / (1 + effect**2)], rel=1e-4)
    assert "interrupted" in str(stop.value.result)


def test_the_commands_optimize_and_modes(tmp_path):
    assert main(["optimize", "robin", "--period", "0.5", "--cost", "2*V + v^2", "--out", str(tmp_path / "best")]) == 0
    assert json.loads((tmp_path / "best/optimum.json").read_text())["is_global"]
    assert main(["modes", "string", "--out", str(tmp_path / "modes")]) == 0
    assert (tmp_path / "modes/modes.png").exists()


def test_the_limit_of_a_sampled_law_reaches_the_predictive_one():
    law = fc.Sampled(fc.Predictive(LUMPED, 0.5, horizon=1, final_cost="(mean - 1)^2"), 0.5, limit=1)
    assert fc.simulate(LUMPED, 0, 0.5, law).history["mean"][-1] == pytest.approx(1 - np.exp(-0.5), rel=1e-5)


def uniform(reaction="v", initial=0):
    plant = fc.Plant(1, reaction=reaction, left="u_x = 0", right="u_x = 0", outputs={"mean": "integral(u)"})
    return fc.Case.of(plant, initial, 1)


def test_a_linear_cost_takes_the_inputs_to_their_limits():
    found = fc.optimize(uniform(), period=0.25, cost="0.5*v - mean", limit=2)  # v(t) gains 1 − t, and costs 0.5
    assert found.inputs["v"] == pytest.approx([2, 2, -2, -2])
    assert found.cost == pytest.approx(-0.5)


def test_a_linear_cost_without_a_limit_stops_at_a_constraint_or_is_refused():
    found = fc.optimize(uniform(), period=0.25, cost="-mean", constraints=["mean <= 1"])
    assert found.inputs["v"] == pytest.approx([4, 0, 0, 0], abs=1e-5)
    with pytest.raises(ValueError, match="falls without bound"):
        fc.optimize(uniform(), period=0.25, cost="-mean")


def test_a_moving_bound_that_binds_in_every_hold():
    found = fc.optimize(uniform(), period=0.25, cost="(mean - 9)^2", constraints=["mean <= 0.2 + t"], limit=5)
    assert found.inputs["v"] == pytest.approx([1.8, 1, 1, 1], abs=1e-4)


def test_a_constraint_on_the_product_of_an_output_and_an_input():
    found = fc.optimize(uniform(), period=1, final_cost="(mean - 9)^2", constraints=["mean*v <= 4"], limit=5)
    assert found.inputs["v"] == pytest.approx([2], rel=1e-4)


def test_the_search_sees_a_pulse_between_its_steps():
    found = fc.optimize(uniform("v + where(abs(t - 0.41) < 0.001, 500, 0)"), period=1, cost="v^2", final_cost="mean^2")
    assert found.inputs["v"] == pytest.approx([-0.5], rel=1e-4)
    assert not found.notes


def test_the_gradient_converges_where_the_run_itself_is_at_rest():
    plant = fc.Plant(1, reaction="p*cos(20*t) - 3*u", left="u_x = 0", right="u_x = 0", parameters={"p": 0})
    found = fc.gradient(plant, ["parameters.p"], final_cost="integral(u)", t_end=0.2)
    exact = (3 * np.cos(4) + 20 * np.sin(4) - 3 * np.exp(-0.6)) / 409
    assert found.values["parameters.p"] == pytest.approx(exact, rel=1e-4)


def test_a_constraint_between_two_inputs_from_rest():
    plant = fc.Plant(1, reaction="v1 + v2", left="u_x = 0", right="u_x = 0", inputs=["v1", "v2"])
    goal = {"cost": "v1^2 + 3*v2^2", "final_cost": "(integral(u) - 4)^2", "constraints": ["v1 <= v2"]}
    found = fc.optimize(plant, period=1, t_end=1, **goal)
    assert [*found.inputs["v1"], *found.inputs["v2"]] == pytest.approx([1, 1], rel=1e-4)


def test_a_cost_that_falls_to_zero_has_no_note():
    found = fc.optimize(uniform(), period=1, final_cost="(mean - 1)^2")
    assert found.inputs["v"] == pytest.approx([1])
    assert not found.notes


def test_a_predictive_law_keeps_a_bound_of_zero_and_says_where_the_plant_breaks_it():
    law = fc.Predictive(LUMPED, 0.1, horizon=4, moves=4, cost="(mean - 2)^2", constraints=["mean <= 0"], limit=10)
    run = fc.simulate(LUMPED, 0, 0.5, law)
    assert run.history["mean"].max() < 1e-6
    assert not run.notes
    heated = fc.Plant(1, reaction="-u + v + 2", left="u_x = 0", right="u_x = 0", outputs={"mean": "integral(u)"})
    assert "excess of 0.19 at t = 0." in " ".join(fc.simulate(heated, 0, 0.15, law).notes)  # 2 (1 − exp(−0.1))
