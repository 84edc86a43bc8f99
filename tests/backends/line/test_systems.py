import json

import meshio
import numpy as np
import pytest
from known import DATA, X, at
from scipy import linalg

import femctrl as fc

INSULATED = {"left": "w_x = 0", "right": "w_x = 0"}


def exchanging(factor, start=0.0):
    """u and w/factor exchange heat. From sin πx and zero, their sum decays like heat and their difference faster."""
    w = {"diffusion": 1, "reaction": f"3*({factor}*u - w)", "left": "w = 0", "right": "w = 0", "initial": start}
    return fc.Plant(1, 0, f"3*(w/{factor} - u)", fields={"w": w}, states={"s": {"rate": "at(w, 0.5)", "initial": 0}})


def exchanged(t, sign):
    return np.exp(-(np.pi**2) * t) * (1 + sign * np.exp(-6 * t)) / 2 * np.sin(np.pi * X)


@pytest.mark.parametrize("factor", [1e-9, 1e-6, 1, 1e6, 1e9])
def test_each_field_and_state_meets_the_tolerance_at_its_own_size(factor):
    run = fc.simulate(exchanging(factor), "sin(pi*x)", 1, times=[1e-4], frames=3)
    for t in (1e-4, 0.5, 1):
        assert run(X, t) == pytest.approx(exchanged(t, 1), abs=2e-6 * exchanged(t, 1).max())
        assert run(X, t, "w") / factor == pytest.approx(exchanged(t, -1), abs=2e-6 * exchanged(t, -1).max())
        integral = -np.expm1(-(np.pi**2) * t) / np.pi**2 + np.expm1(-(np.pi**2 + 6) * t) / (np.pi**2 + 6)
        assert at(run, t, "s") / factor == pytest.approx(integral / 2, rel=2e-6, abs=0)
    assert run.balance_error < 1e-6 and not run.notes


def test_a_tiny_field_with_a_layer_of_its_own_is_resolved():
    w = {"diffusion": 1e-3, "convection": "-w", "left": "w = 1e-8", "right": "w = 0", "initial": "1e-8*(1 - x)"}
    run, x = fc.simulate(fc.Plant(1, left="u = 1", fields={"w": w}), 0, 3, frames=2), 1 - X**4
    assert run(x, field="w") / 1e-8 == pytest.approx(-np.expm1(1e3 * (x - 1)), abs=2e-6)


@pytest.mark.parametrize("source", ["at(u, 0.5)", "u - z", "max(at(u, 0.25) - 2, 0)"])
def test_a_component_that_is_only_rounding_noise_does_not_stall_the_run(source):
    z = {"diffusion": 0.1, "reaction": "z + 0*t", "left": "z = 0", "right": "z = 0", "initial": "2*sin(pi*x)*cos(pi*x)"}
    w = {"diffusion": 1, "reaction": source, "initial": 0} | INSULATED
    states = {"s": {"rate": f"integral({source})", "initial": 0}}
    run = fc.simulate(fc.Plant(0.1, 0, "u", fields={"z": z, "w": w}, states=states), "sin(2*pi*x)", 1, frames=5)
    assert run.outcome == "completed" and run.steps < 200 and run.max_dofs < 1000
    assert abs(run(X, field="w")).max() < 1e-7 and abs(run.history["s"]).max() < 1e-7


def test_a_state_that_starts_late():
    plant = fc.Plant(
        1, 0, 1, left="u_x = 0", right="u_x = 0", states={"s": {"rate": "max(integral(u) - 0.3, 0)", "initial": 0}}
    )
    assert fc.simulate(plant, 0, 1, frames=2).history["s"][-1] == pytest.approx(0.245, rel=2e-6)


def test_stefans_input_is_an_exponential():
    h = fc.Case.read("stefan").run().history
    late = h["t"] > 0.01
    assert h["v"][late] == pytest.approx(1.15 * np.exp(-2 * h["t"][late]), rel=1e-6)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-9])
def test_chemotaxis_conserves_its_cells_across_meshes(tolerance):
    run = fc.Case.read("chemotaxis").set({"solve.tolerance": tolerance, "mesh.degree": 3, "mesh.elements": 2}).run()
    assert run.remeshings and run.history["cells"][1:] == pytest.approx(1, abs=max(1e-11, tolerance / 100))


def test_a_blow_up_of_another_component_is_named():
    run = fc.simulate(fc.Plant(1, fields={"w": {"diffusion": 1, "reaction": "w^2", "initial": 1} | INSULATED}), 0, 2)
    assert (run.growth, run.t_final) == ("finite_time", pytest.approx(1, rel=1e-5)) and "max|w|" in run.message


@pytest.mark.parametrize("period", [None, 0.1])
def test_a_python_law_with_a_declared_state(period):
    # The mean obeys m′ = v, and q′ = m reads it at the samples.
    plant = fc.Plant(1, left="u_x = 0", right="u_x = v", outputs={"mean": "integral(u)"})
    law = fc.Formula(
        lambda m: -2 * m["mean"] - 3 * m.states["q"], states={"q": {"rate": lambda mean: mean, "initial": 0}}
    )
    run = fc.simulate(plant, 1, 1, law if period is None else fc.Sampled(law, period), frames=2)
    step = linalg.expm(0.1 * np.array([[-2, -3], [1, 0]])) if period is None else np.array([[0.8, -0.3], [0.1, 1]])
    assert [run.history[name][-1] for name in ("mean", "q")] == pytest.approx(
        np.linalg.matrix_power(step, 10)[:, 0], rel=2e-6
    )


def test_a_system_is_stored_and_continued(tmp_path):
    run = fc.simulate(exchanging(10), "sin(pi*x)", 0.1, frames=3)
    loaded = fc.load(run.export(tmp_path))
    assert json.loads((tmp_path / "summary.json").read_text())["format"] == 5 and str(loaded) == str(run)
    for name in ("frames/u_00002.vtu", "spacetime.vtu"):
        stored = meshio.read(tmp_path / name)
        x, t = stored.points[:, 0], stored.points[:, 1] if "space" in name else 0.1
        expected = 5 * np.exp(-(np.pi**2) * t) * -np.expm1(-6 * t) * np.sin(np.pi * x)
        assert stored.point_data["w"] == pytest.approx(expected, abs=2e-6)
    basis, w = loaded.state(0.1, "w")
    assert w.max() == pytest.approx(10 * exchanged(0.1, -1).max()) and len(w) == basis.N
    assert loaded.resume(0.3)(X, 0.25, "w") == pytest.approx(10 * exchanged(0.25, -1), abs=1e-6)


def test_format_2_opens_and_continues():
    run = fc.load(DATA / "format-2").resume(1)
    assert [at(run, 1, name) for name in ("V", "v", "error")] == pytest.approx(
        [0.177339801, -0.841505223, 0.0553966696], rel=1e-5
    )


def test_a_run_continues_under_a_controller_with_other_parts(tmp_path):
    plant = fc.Plant(1, 0, "6*u", left="u_x = 0", right="u = v")
    later = fc.simulate(plant, "cos(pi*x/2)", 0.1, frames=2).resume(
        0.3, controller=fc.Observer(plant, fc.Backstepping(plant), sensor="left")
    )
    assert at(later, 0.3, "V") == pytest.approx(0.598841135 * np.exp(0.2 * (6 - np.pi**2 / 4)), rel=1e-5)
    assert np.isnan(fc.load(later.export(tmp_path))(0.5, 0, "u_hat"))


def test_the_stepper_and_the_environment_take_systems():
    case = fc.Case.read("set-point").set({"controller.sample_period": 0.1, "solve.t_end": 0.5})
    plant, _, controller = case.parts()
    stepper = fc.Stepper(plant, 0, controller=controller)
    for _ in range(5):
        measured = stepper.advance(controller(stepper.measure()), 0.1)
    assert measured["q"] == pytest.approx(case.run().history["q"][-1], rel=1e-5)
    env = pytest.importorskip("femctrl.gym").BoundaryControlEnv(exchanging(10), "sin(pi*x)", 1, 0.1, points=3)
    env.reset()
    observation = env.step(np.zeros(1))[0]
    assert observation[[1, 4]] == pytest.approx([exchanged(0.1, 1).max(), 10 * exchanged(0.1, -1).max()], rel=1e-5)
    assert observation in env.observation_space and len(observation) == 7


def test_studies_take_systems():
    study = fc.converge(
        fc.Case.read("stefan").set({"mesh.degree": 2, "mesh.elements": 4, "solve.t_end": 0.5, "solve.tolerance": 1e-9})
    )
    assert study.status == "converging" and study.rows[-1]["order_u"] == pytest.approx(3, abs=0.2)
    result = fc.sweep(
        fc.Case.read("stefan").set({"solve.frames": 2, "solve.t_end": 40}),
        {"parameters.goal": [1.0, 2.0], "plant.states.s.initial": [0.5]},
    )
    assert result["V_final"] == pytest.approx([0.5, 2], rel=1e-5)
