"""Brief pulses and narrow features, wherever they can stand."""

import numpy as np
import pytest
import skfem
from independent import quenching_time
from known import X, heat, mode, unit_step
from manufactured import carried_bump_errors, frame_errors
from pulses import INSULATED, bump, total

import femctrl as fc

#: Each has the integral 1, and is over within 1e-5 of t = 0.3712.
PULSES = [
    "1e5*(0.371195 < t < 0.371205)",
    "1e5*(mod(t - 0.371195, 7) < 1e-5)",
    "where(abs(t - 0.3712) < 5e-6, 1e5, 0)",
    "1e5*(step(t - 0.371195) - step(t - 0.371205))",
    "exp(-((t - 0.3712)/1e-6)^2)/(1e-6*sqrt(pi))",
    "1e6*sech((t - 0.3712)/1e-6)^2/2",
    "1e5*max(0, 1 - abs(t - 0.3712)/1e-5)",
]


@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_in_time(pulse):
    assert total(reaction=pulse) == pytest.approx(1, rel=2e-6)
    assert total(1, reaction=f"({pulse})*u") == pytest.approx(np.e, rel=2e-6)


@pytest.mark.parametrize("pulse", PULSES[::4])
@pytest.mark.slow
def test_a_pulse_in_every_other_place(pulse):
    assert total(right=f"u_x = {pulse}") == pytest.approx(1, rel=2e-6)
    assert total(law=fc.Formula(f"{pulse} + 0*V"), right="u_x = v") == pytest.approx(1, rel=2e-6)
    assert total(1, fc.Formula(f"({pulse})*mean"), reaction="v") == pytest.approx(np.e, rel=2e-6)
    assert total(reaction="s", states={"s": {"rate": pulse, "initial": 0}}) == pytest.approx(1 - 0.3712, rel=2e-6)
    run = fc.simulate(fc.Plant(f"0.1 + 0.1*{pulse}"), "sin(pi*x)", 1, frames=2)
    assert run(0.5) == pytest.approx(np.exp(-0.2 * np.pi**2), rel=2e-6)


def test_a_pulse_whose_time_is_tangled_with_other_variables():
    assert total(reaction="exp(-((t - 0.3712)^2 + (x - 0.61)^2)/1e-8)/(1e-8*pi)") == pytest.approx(1, rel=1e-5)
    assert total(reaction="exp(-((x - 0.3 - 0.1*t)/1e-4)^2)/(1e-4*sqrt(pi))") == pytest.approx(1, rel=2e-6)
    assert total(reaction="1e5*(s < t < s + 1e-5)", states={"s": {"rate": 0, "initial": 0.4}}) == pytest.approx(
        1, rel=2e-6
    )


def test_pulses_in_python_functions():
    def pulse(t):
        return 1e3 * (abs(t - 0.3712) < 5e-4)

    assert total(reaction=lambda u, t: pulse(t) + 0 * u) == pytest.approx(1, rel=2e-6)
    assert total(reaction=lambda u, x, t: 2 * x * pulse(t)) == pytest.approx(1, rel=2e-6)
    assert total(law=lambda m: pulse(m.t) - 0 * m.V, reaction="v") == pytest.approx(1, rel=2e-6)
    assert total(terms=[skfem.LinearForm(lambda z, w: pulse(w.t) * z)]) == pytest.approx(1, rel=2e-6)


def test_named_break_points_reveal_what_sampling_cannot():
    plant = fc.Plant(1, 0, lambda u, x, t: 1e7 * (0.3 < t < 0.3 + 1e-7), **INSULATED)
    assert fc.simulate(plant, 0, 1, frames=2, t_breaks=[0.3, 0.3 + 1e-7])(0.5) == pytest.approx(1, rel=2e-6)
    run = fc.simulate(fc.Plant(1), lambda x: 1e7 * np.exp(-(((x - 0.37) / 1e-7) ** 2)), 0.1, frames=2, x_breaks=[0.37])
    assert run(X) == pytest.approx(heat(lambda k: 2 * np.pi**0.5 * np.sin(0.37 * k), X, 0.1), abs=2e-6)


def test_the_stepper_sees_pulses_too():
    stepper = fc.Stepper(fc.Plant(1, 0, PULSES[0], **INSULATED), 0)
    assert [stepper.advance(0, 0.3)(0.5) for _ in range(2)] == pytest.approx([0, 1], rel=2e-6)


@pytest.mark.parametrize("pulse", PULSES)
def test_a_narrow_feature_in_space(pulse):
    spot = pulse.replace("t - ", "x - ").replace("< t <", "< x <")
    green = 0.3712 * 0.3
    assert fc.simulate(fc.Plant(1, 0, spot), 0, 3, frames=2)(0.7) == pytest.approx(green, rel=2e-6)
    run = fc.simulate(fc.Plant(1), spot, 0.05, frames=2)
    assert run(X) == pytest.approx(heat(lambda k: 2 * np.sin(0.3712 * k), X, 0.05), abs=3e-6)
    # A thin wall of resistance 1, and a sensor that is as narrow
    wall = fc.Plant(f"1/(1 + {spot})", right="u = 1", outputs={"y": f"integral(({spot})*x)"})
    run = fc.simulate(wall, 0, 30, frames=2)
    assert (run(0.2), run.history["y"][-1]) == pytest.approx((0.1, 0.3712), rel=2e-6)


def test_steep_data_at_a_tight_tolerance():
    run = fc.simulate(fc.Plant(1), bump("x - 0.37", 1e-6), 0.05, tolerance=1e-9, frames=2)
    assert run(X) == pytest.approx(heat(lambda k: 2 * np.sin(0.37 * k), X, 0.05), abs=2e-9)
    assert not run.notes  # its peak falls far, but its errors spread as it does


@pytest.mark.parametrize("width", [1e-11, 1e-15])
@pytest.mark.parametrize("name", "xt")
def test_a_peak_too_narrow_for_floats_is_refused(name, width):
    for peak in (bump(f"{name} - 0.3712", width), f"(abs({name} - 0.3712) < {width})/{width}"):
        with pytest.raises(ValueError, match="floats cannot resolve"):
            total(reaction=peak)
        with pytest.raises(ValueError, match=r"initial.*floats cannot resolve"):
            total(peak.replace("t - ", "x - "))


def test_what_is_narrow_and_can_be_resolved_is_not_refused():
    assert total(reaction="exp(-t/1e-12)/1e-12") == pytest.approx(1, rel=2e-6)
    assert total(reaction="1e12*(1e-12 < t < 2e-12)") == pytest.approx(1, rel=2e-6)
    assert total(1, reaction="1e9*(0.3 < t < 0.3)") == pytest.approx(1)


def test_a_feature_that_the_mesh_may_not_follow_is_reported():
    run = fc.simulate(fc.Plant(1, 0, "exp(-((x - 0.37)/1e-6)^2)"), 0, 1, adapt=False)
    assert not run.resolved and "too narrow for the mesh" in run.notes[-1]


@pytest.mark.parametrize("seed", [*range(14), 61, 125, 397, 411, 776, 1092, 1616, 1758, 1948, 2231, 6593])
def test_every_frame_is_within_twice_the_tolerance(seed):
    run, errors = frame_errors(seed, 10.0 ** -(3 + seed % 7))
    assert run.outcome == "completed" and errors.max() < 2


@pytest.mark.parametrize("seed", [0, 304, 378])
def test_errors_that_outlive_a_forced_state_are_noted(seed):
    run, errors = frame_errors(seed, 10.0 ** -(3 + seed % 7), slow_size=1e-6)
    assert errors.max() < 2 or "errors of earlier steps" in run.notes[-1]


def test_errors_that_outlive_a_free_state_are_noted_and_a_plain_decay_is_not():
    plant = fc.Plant(0.1, "-u^2/2")
    two_scales = fc.simulate(plant, "sin(8*pi*x) + 1e-7*sin(pi*x)", 0.3, tolerance=1e-3, frames=2)
    assert "errors of earlier steps" in two_scales.notes[-1]
    assert not fc.simulate(plant, "sin(8*pi*x) + sin(pi*x)", 30, tolerance=1e-3, frames=2).notes


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_errors_do_not_add_up_along_a_long_travel(tolerance):
    run = fc.simulate(fc.Plant(1e-7, "-u"), "exp(-(x - 0.15)^2/25e-6)", 0.6, tolerance=tolerance, frames=4)
    for t in run.times:
        exact = np.exp(-((X - 0.15 - t) ** 2) / (25e-6 + 4e-7 * t)) / np.sqrt(1 + 0.016 * t)
        assert abs(run(X, t) - exact).max() < 2 * tolerance


@pytest.mark.parametrize("seed", [161, 175, 422, 498])
def test_every_frame_of_a_carried_bump(seed):
    assert carried_bump_errors(seed, 10.0 ** -(3 + seed % 7)).max() < 2


def test_between_frames_the_tolerance_holds(tmp_path):
    run = fc.Case.read("exact-mode").set({"solve.frames": 2, "solve.times": None}).run()
    t = np.array([1e-3, 0.77, 1.9])[:, None]
    for each in (run, fc.load(run.export(tmp_path / "continuous", figures=None))):
        assert each(X, t) == pytest.approx(mode(X, t), abs=1e-8)
    held = fc.simulate(fc.Plant(1), 0, 0.3, fc.Sampled(lambda m: 1 + 10 * m.t, 0.1), frames=2)
    for each in (held, fc.load(held.export(tmp_path / "held", figures=None))):
        assert each(X, 0.1003) == pytest.approx(unit_step(X, 0.1003) + unit_step(X, 0.0003), abs=4e-6)
    rough = fc.simulate(fc.Plant(1), "0.33 < x < 0.53", 1, frames=2)
    assert rough(X, 1e-3) == pytest.approx(
        heat(lambda k: 2 * (np.cos(0.33 * k) - np.cos(0.53 * k)) / k, X, 1e-3), abs=2e-6
    )


def test_between_frames_of_unknown_equations_the_call_warns(tmp_path):
    run = fc.load(fc.simulate(fc.Plant(1, 0, lambda u: u), "sin(pi*x)", 0.1).export(tmp_path, figures=None))
    with pytest.warns(UserWarning, match="not held to the tolerance"):
        assert run(0.5, 0.0505) == pytest.approx(np.exp(0.0505 * (1 - np.pi**2)), rel=1e-4)


def test_each_part_of_a_continued_run_is_solved_with_its_own_controller():
    run = fc.simulate(fc.Plant(1), 0, 0.1, fc.Prescribed(1), frames=2).resume(0.2, controller=fc.Prescribed(3))
    assert run(X, 0.05) == pytest.approx(unit_step(X, 0.05), abs=2e-6)
    assert run(X, 0.15) == pytest.approx(unit_step(X, 0.15) + 2 * unit_step(X, 0.05), abs=6e-6)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_quenching_is_the_models_singularity(tolerance):
    run = fc.simulate(fc.Plant(1, 0, "3/(1 - u)"), 0, 1, tolerance=tolerance)
    assert (run.outcome, run.growth, run.t_final) == (
        "blow_up",
        "quenching",
        pytest.approx(quenching_time(3), rel=2e-3),
    )
    assert "x = 0.5" in run.message or "x = 0.4999" in run.message
    flat = fc.simulate(fc.Plant(1, 0, "1/(1 - u)^2", **INSULATED), 0, 1, tolerance=tolerance)
    assert (flat.growth, flat.t_final) == ("quenching", pytest.approx(1 / 3, rel=10 * tolerance))


def test_a_sampled_law_switches_at_the_sample_that_it_names():
    run = fc.simulate(fc.Plant(1, 0, "v", **INSULATED), 0, 1.2, fc.Sampled(fc.Formula("t >= 0.9"), 0.3))
    assert run(0.5) == pytest.approx(0.3)


def test_quenching_at_zero():
    run = fc.simulate(fc.Plant(1, 0, "-1/u^2", **INSULATED), 1, 1)
    assert (run.growth, run.t_final) == ("quenching", pytest.approx(1 / 3, rel=1e-5))


@pytest.mark.slow
def test_a_sliding_mode_in_a_python_law_is_no_singularity():
    # The mean obeys m′ = m − 1 from a half, and reaches zero at log 2.
    plant = fc.Plant(1, 0, "u", left="-u_x = v", right="u_x = 0")
    run = fc.simulate(plant, 0.5, 3, lambda m: -np.sign(m.integral("u")), max_steps=2000)
    assert run.outcome == "solver_failed" and run.t_final == pytest.approx(np.log(2), rel=1e-4)


@pytest.mark.slow
def test_an_input_that_runs_away_is_told_soon():
    plant = fc.Plant(0.69, "u^3", "5.9*u*(1 - u^2)")
    sampled = fc.simulate(plant, "1.1*(1 - x)", 0.5, fc.Sampled(fc.UniversalLaw(plant), 0.025), tolerance=1e-4)
    plant = fc.Plant(0.011, "u^3", "2.6*u")
    for run in (sampled, fc.simulate(plant, "2*sin(3*pi*x)", 0.5, fc.Backstepping(plant))):
        assert run.outcome == "solver_failed" and "The input ran away" in run.message and run.steps < 4000


@pytest.mark.slow
def test_a_pace_that_cannot_reach_the_end_stops_early():
    plant = fc.Plant(1, 0, "s", states={"s": {"rate": "1e5*q", "initial": 0}, "q": {"rate": "-1e5*s", "initial": 1}})
    run = fc.simulate(plant, 0, 1e3, frames=2)
    assert run.outcome == "solver_failed" and "at their pace" in run.message and run.steps < 2000


def test_initial_data_from_scikit_fem():
    basis = skfem.Basis(skfem.MeshLine(np.array([0, 0.3, 1])), skfem.ElementLineP1())
    hat, expected = np.array([0, 0.21, 0]), heat(lambda k: 2 * np.sin(0.3 * k) / k**2, X, 0.05)
    first = fc.simulate(fc.Plant(1), basis.interpolator(hat), 0.02, elements=3)
    assert fc.simulate(fc.Plant(1), first.state(), 0.03, nodes=[0, 0.5, 1])(X) == pytest.approx(expected, abs=3e-7)
    assert fc.Case.of(fc.Plant(1), (basis, hat), 0.05, initial_scale=2).run()(X) == pytest.approx(
        2 * expected, abs=6e-7
    )
