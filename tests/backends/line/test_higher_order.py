"""Kuramoto-Sivashinsky and Korteweg-de Vries."""

import meshio
import numpy as np
import pytest
from known import X, order
from scipy import integrate, special

import femctrl as fc

U, U_X, U_XX = "exp(-t)*sin(2*x + 1)", "2*exp(-t)*cos(2*x + 1)", "-4*exp(-t)*sin(2*x + 1)"
VALUE, SLOPE, CURVATURE = f"u = {U}", f"u_x = {U_X}", f"u_xx = {U_XX}"
EQUATIONS = {
    "clamped": (1, 0, -3, [VALUE, SLOPE], [VALUE, SLOPE]),
    "hinged and free": (1, 0.5, 0.2, [VALUE, CURVATURE], [CURVATURE, f"u_xxx = -4*{U_X}"]),
    "k > 0": (0, 1, 0, [VALUE], [VALUE, SLOPE]),
    "k < 0": (0, -1, 0.1, [VALUE, SLOPE], [VALUE]),
}


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("name", EQUATIONS)
def test_the_order_on_a_graded_mesh(name, degree):
    d, k, a, left, right = EQUATIONS[name]
    source = f"({16 * d + 4 * a - 1})*{U} + ({-4 * k})*{U_X} + {U}*{U_X}"
    plant, counts = fc.Plant(a, "-u^2/2", source, hyperdiffusion=d, dispersion=k, left=left, right=right), [8, 16, 32]
    meshes = [np.expm1(2 * np.linspace(0, 1, n + 1)) / np.expm1(2) for n in counts]
    runs = [
        fc.simulate(plant, "sin(2*x + 1)", 0.5, mesh=m, degree=degree, adapt=False, tolerance=1e-9, frames=2, exact=U)
        for m in meshes
    ]
    assert -order(counts, [run.errors["l2"] for run in runs]) > degree + 0.8
    assert runs[-1].balance_error < 1e-4


def periodic(length, count):
    names = ("u", "u_x", "u_xx", "u_xxx")[:count]
    return {
        "domain": (0, length),
        "left": [f"{n} = at({n}, {length})" for n in names[: count // 2]],
        "right": [f"{n} = at({n}, 0)" for n in names[count // 2 :]],
    }


def test_a_soliton_goes_round_periodic_ends():
    plant, x = fc.Plant(0, "-u^2/2", dispersion=1, **periodic(24, 3)), 24 * X
    run = fc.simulate(plant, "12*sech(x - 12)^2", 6, tolerance=1e-5, frames=2)
    assert run(x) == pytest.approx(12 / np.cosh(x - 12) ** 2, abs=24e-5)


def test_a_periodic_wave_of_the_linear_fourth_order_equation():
    run = fc.simulate(fc.Plant(-2, hyperdiffusion=1, dispersion=1, **periodic(2 * np.pi, 4)), "sin(x)", 2, frames=2)
    assert run(6 * X) == pytest.approx(np.exp(2) * np.sin(6 * X + 2), abs=1e-5)


@pytest.mark.slow
def test_chaos_runs_and_says_what_the_tolerance_means():
    run = fc.Case.read("ks-chaos").run()
    assert run.behaviour in ("oscillates", "undecided") and run.outcome == "completed" and run.resolved
    assert "local errors only" in run.notes[0] and run.balance_error < 1e-3


def test_the_helper_is_not_shown(tmp_path):
    run = (
        fc.Case.read("ks-open")
        .set({"solve.frames": 2, "outputs.shear": "at(u_xxx, 0)", "outputs.bend": "at(u_xx, 0.5)"})
        .run()
    )
    run.export(tmp_path)
    assert set(meshio.read(tmp_path / "frames" / "u_00000.vtu").point_data) == {"u", "viscosity"}
    assert [run.history[name][0] for name in ("shear", "bend")] == pytest.approx(
        [60 * np.pi**2, -30 * np.pi**2], rel=1e-5
    )
    assert fc.load(tmp_path).resume(0.3).behaviour == "settles"


def test_a_jump_of_v_under_dispersion_follows_airys_integral():
    # On a half-line, u = 3 ∫ Ai from x / (3t)^(1/3) to infinity.
    plant, x = fc.Plant(0, dispersion=1, domain=(0, 12), right=["u = 0", "u_x = 0"]), 5 * X
    run = fc.simulate(plant, 0, 0.1, fc.Prescribed(1), frames=2)
    tails = [integrate.quad(lambda s: special.airy(s)[0], z, 30)[0] for z in x[::50] / 0.3 ** (1 / 3)]
    assert run(x[::50]) == pytest.approx(3 * np.array(tails), abs=2e-6)


def test_the_overshoot_after_a_large_jump_is_no_blow_up():
    run = fc.Case.read("ks-sampled").set({"solve.t_end": 0.04, "solve.tolerance": 1e-5, "solve.frames": 2}).run()
    assert run.outcome == "completed"


@pytest.mark.parametrize("period", [None, 5e-4])
@pytest.mark.slow
def test_lqr_stabilises_kuramoto_sivashinsky(period):
    case = fc.Case.read("ks-lqr").set({"controller.sample_period": period, "solve.tolerance": 1e-4})
    assert fc.stability(case).growth_rate == pytest.approx(-140, rel=0.2)
    run = case.run()
    assert run.behaviour == "decays" and run.history["V"][-1] < 1e-3 * run.history["V"][0]


def test_the_universal_law_reads_the_balance_of_korteweg_de_vries():
    # For u = 0.3 (1 − x)²: dV/dt = −u_x(0)²/2 + v u_xx(0) + v³/3.
    plant = fc.Plant(0, "-u^2/2", dispersion=1, right=["u = 0", "u_x = 0"])
    v = fc.UniversalLaw(plant)(fc.Stepper(plant, "0.3*(1 - x)^2").measure())
    assert v == pytest.approx(fc.formulas.cardano_lyapunov(3 * -0.18, 3 * 0.6, 3 * 0.009, 1))
    with pytest.raises(ValueError, match="u = v at the actuated end"):
        fc.UniversalLaw(fc.Case.read("kdv-feedback").parts().plant)
