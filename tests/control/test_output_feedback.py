"""LQG, noise by output, laws for a model other than the plant, and the universal laws on conduction."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg

import femctrl as fc

HEATED = {"left": "-u_x = v", "right": "u_x = 0"}
ROD = fc.Plant(1, reaction="3*u", outputs={"far": "at(u, 1)", "middle": "at(u, 0.5)"}, **HEATED)


def test_lqg_is_that_of_the_rods_cosine_modes():
    k = np.arange(300)
    A = np.diag(3 - (np.pi * k) ** 2)
    B = np.where(k, 2**0.5, 1)[:, None]
    C = B.T * (-1.0) ** k
    C[0, -1] /= 2  # which sums the alternating series
    K = B.T @ linalg.solve_continuous_are(A, B, np.eye(len(k)), 0.5) / 0.5
    L = linalg.solve_continuous_are(A, C.T, B @ B.T, 0.1) @ C.T / 0.1
    law = fc.LQG(ROD, ["far"], input_weight=0.5, sensor_noise=0.1)
    own = law.system
    for s in (0.1j, 3j, 20j):
        gain = own.C @ np.linalg.solve(s * np.eye(len(own.A)) - own.A, own.B)
        assert gain == approx(-K @ np.linalg.solve(s * np.eye(len(k)) - A + B @ K + L @ C, L), rel=1e-3)
    assert len(own.A) <= 10


def test_lqg_reports_its_error_and_its_folder_goes_on(tmp_path):
    case = fc.Case.of(ROD, 1, 1, tolerance=1e-4).set(
        {"controller": {"law": "lqg", "sensors": ["far"], "sensor_noise": 0.1}}
    )
    run = case.run()
    error = run.history["estimation_error"]
    assert error[0] == approx(1) and error[-1] < 0.01
    assert fc.load(run.export(tmp_path, figures=None)).resume(2).history["V"][-1] < 0.01 * run.history["V"][-1]


def test_lqg_names_an_unseen_mode_and_an_unknown_sensor():
    plant = fc.Plant(1, reaction="12*u", outputs=ROD.outputs, **HEATED)
    with pytest.raises(ValueError, match=r"mode 2, whose eigenvalue is 2.1304, is not seen by middle"):
        fc.LQG(plant, ["middle"])
    with pytest.raises(ValueError, match="sensors: the plant has no output 'near'"):
        fc.LQG(plant, ["near"])


def test_an_observer_reports_its_error():
    plant = fc.Plant(1, reaction="3*u", left="u_x = 0", right="u = v")
    run = fc.simulate(plant, "cos(pi*x/2)", 2, fc.Observer(plant, None, sensor="left", decay=1), tolerance=1e-5)
    t, error = run.history["t"], run.history["estimation_error"]
    assert error[0] == approx(0.5**0.5, rel=1e-4)
    assert np.polyfit(t[t > 1], np.log(error[t > 1]), 1)[0] == approx(-1 - np.pi**2 / 4, rel=1e-2)


def test_all_of_a_law_sees_the_same_noise_in_an_output_and_the_history_does_not():
    plant = fc.Plant(1, outputs={"far": "at(u, 1)", "twice": "2*far"}, reaction="0*v", left="u_x = 0", right="u_x = 0")
    law = fc.Formula("3*twice", states={"total": {"rate": "far", "initial": 0}})
    run = fc.simulate(plant, 0, 1, fc.Sampled(law, 0.1, noise={"far": 0.5}, seed=4))
    errors = np.array([np.random.default_rng([4, k]).normal(0, 0.5) for k in range(10)])
    t = run.history["t"]
    assert run.history["v"][t.searchsorted(0.1 * np.arange(10) - 1e-9)] == approx(6 * errors)
    assert run.history["total"][-1] == approx(0.1 * errors.sum(), abs=1e-6) and not run.history["far"].any()
    in_python = fc.simulate(
        plant, 0, 0.1, fc.Sampled(lambda measured: measured.outputs["far"], 0.1, noise={"far": 0.5}, seed=4)
    )
    assert in_python.history["v"][0] == approx(errors[0])


@pytest.mark.parametrize(
    ("name", "message"), [("near", "there is no such output"), ("middle", "does not read the output")]
)
def test_noise_that_no_law_would_see_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        fc.simulate(ROD, 0, 1, fc.Sampled(fc.Formula("-far"), 0.1, noise={name: 0.1}))


def unstable(lam=10, reaction="lam*u"):
    return fc.Plant(1, reaction=reaction, left="u_x = 0", right="u = v", parameters={"lam": lam})


def test_a_fixed_design_fails_where_its_decay_is_used_up(tmp_path):
    """The kernel is the same for any lam + decay, so a further reaction takes from the target's decay."""
    case = fc.Case.of(unstable(), "cos(pi*x/2)", 0.1, fc.Backstepping(unstable(), decay=2))
    anew = fc.sweep(case.set({"controller.redesign": True}), {"parameters.lam": [20]}, by="stability")
    assert anew["growth_rate"] == approx(-2 - np.pi**2 / 4, rel=1e-4) and "designed anew" in str(anew)
    fixed = case.set({"parameters.lam": 20})
    swept = fc.sweep(fixed, {"parameters.lam": [20]}, by="stability")
    assert swept["growth_rate"] == approx(8 - np.pi**2 / 4, rel=1e-4) and "not designed anew" in str(swept)
    later = fc.load(fixed.run().export(tmp_path, figures=None)).resume(1)
    t, V = later.history["t"], later.history["V"]
    assert np.polyfit(t[t > 0.7], np.log(V[t > 0.7]), 1)[0] == approx(16 - np.pi**2 / 2, rel=1e-3)


def test_the_universal_law_uses_its_models_phi():
    def first_input(lam, **changes):
        plant = fc.Plant(1, "u^2", "lam*u", parameters={"lam": lam})
        case = fc.Case.of(plant, "sin(pi*x)", 0.001, fc.Sampled(fc.UniversalLaw(plant), 0.01))
        return case.set(changes).run().history["v"][0]

    assert (
        first_input(30, controller={"designed_for": {"lam": 15}}) == approx(first_input(15)) != approx(first_input(30))
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controller.designed_for.lamb": 1}, "controller.designed_for.lamb: there is no such parameter"),
        (
            {"controller": {"law": "formula", "value": "lam", "designed_for": {"lam": 1}}},
            "for a law that femctrl designs",
        ),
    ],
)
def test_a_model_that_cannot_be_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        fc.Case.of(unstable(), 0, 1, fc.Backstepping(unstable())).set(changes).run()


def test_backstepping_leaves_out_a_disturbance_but_no_changing_coefficient():
    x = np.linspace(0, 1, 5)
    assert fc.Backstepping(unstable(reaction="lam*u + 1 + sin(t)*x")).gain(x) == approx(
        fc.Backstepping(unstable()).gain(x)
    )
    with pytest.raises(ValueError, match="changes with time"):
        fc.Backstepping(unstable(reaction="lam*u*cos(t)"))


def test_a_capacity_only_scales_the_universal_laws_plant():
    plants = fc.Plant(1, "u^2", "12*u"), fc.Plant(1e6, "1e6*u^2", "12e6*u", capacity=1e6)
    one, other = (fc.simulate(each, "sin(pi*x)", 0.05, fc.Sampled(fc.UniversalLaw(each), 0.01)) for each in plants)
    assert other.history["v"][-1] == approx(one.history["v"][-1], rel=1e-5)


@pytest.mark.parametrize(
    "geometry",
    [
        {"left": "-4*u_x = v - u", "right": "u_x = 0"},
        {"domain": [[0, 1], [0, 1]], "boundaries": {"left": "flux(u) = v - u", "others": "u_n = 0"}},
    ],
)
def test_a_flux_heater_gets_sontags_formula(geometry):
    """At u = 3 with c = 2: dV/dt = (5 · 9 − 9 + 3 v) / 2, and V = 4.5."""
    plant = fc.Plant(4, reaction="5*u", capacity=2, **geometry)
    run = fc.simulate(plant, 3, 0.01, fc.Sampled(fc.UniversalLaw(plant), 0.01), tolerance=1e-3)
    a, b = 18 + 4.5, 1.5
    assert run.history["v"][0] == approx(-(a + np.hypot(a, b**2)) / b, rel=1e-6)


@pytest.mark.slow
def test_a_continuous_flux_heater_keeps_the_bound_in_si_units():
    steel = fc.Plant(50, reaction="1000*u", capacity=4e6, domain=[0, 0.1], left="flux(u) = v", right="u_x = 0")
    run = fc.simulate(steel, 20, 300, fc.UniversalLaw(steel, "V/1000"), tolerance=1e-5)
    assert run.outcome == "completed" and run.decay_held


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (fc.Plant(1), "this plant has none"),
        (fc.Plant(1, capacity="1 + x", **HEATED), "needs a constant plant.capacity"),
        (fc.Plant(1, left="-u_x = v^3", right="u_x = 0"), "or one that gives the flux"),
    ],
)
def test_what_has_no_guarantee_stays_refused(plant, message):
    with pytest.raises(ValueError, match=message):
        fc.UniversalLaw(plant)
