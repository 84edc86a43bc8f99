"""What works on a line works on a mesh, and on a basis of the user's own."""

import gymnasium
import numpy as np
import pytest
import skfem
from known import ROOT
from scipy.optimize import brentq

import femctrl as fc
from femctrl.gym.single import BoundaryControlEnv

SQUARE = [[0, 1], [0, 1]]
UNSTABLE = fc.Plant(1, reaction="22*u", domain=SQUARE, boundaries={"left": "u = v*sin(pi*y)", "others": "u = 0"})
MODE = "sin(pi*x)*sin(pi*y)"
BASIS = skfem.Basis(skfem.MeshTri().refined(2).with_defaults(), skfem.ElementTriP2())
X, Y = BASIS.doflocs


@pytest.mark.parametrize("bound", [None, 1])
def test_sontags_laws_stabilise_a_plate(bound):
    law = fc.ModalSontag(UNSTABLE, bound=bound)
    run = fc.simulate(UNSTABLE, MODE, 0.4, fc.Sampled(law, 0.04), tolerance=1e-2)
    assert run.history["V"][-1] < 0.3 * run.history["V"][0]  # the open loop grows sixfold


def test_noise_has_its_value_at_each_sensor_whatever_the_mesh():
    drawn = np.random.default_rng([3, 0]).normal(0, 0.1, (9, 9))
    for mesh in (2, 5):
        measured = fc.Stepper(UNSTABLE, 0, mesh=mesh).measure()
        law = fc.Sampled(fc.Formula("at(u, 0.25, 0.625)"), 0.1, noise=0.1, seed=3)
        assert law.start()(measured) == pytest.approx(drawn[2, 5], abs=2e-3)


@pytest.mark.parametrize("mesh", [2, 4])
def test_a_conserved_amount_settles(mesh):
    partner = {"diffusion": 1, "reaction": "u^2 - w", "initial": 0, "boundaries": {"others": "w_n = 0"}}
    plant = fc.Plant(1, reaction="w - u^2", domain=SQUARE, boundaries={"others": "u_n = 0"}, fields={"w": partner})
    run = fc.simulate(plant, "2 + cos(pi*x)", 10, tolerance=1e-3, mesh=mesh)
    assert run.behaviour == "settles" and "V = 1," in run.behaviour_message  # u + u² = 2


def test_a_weak_source_is_not_taken_for_a_conserved_amount():
    plant = fc.Plant(1, reaction="1e-9*u^3", domain=SQUARE, boundaries={"others": "u_n = 0"})
    assert fc.simulate(plant, "0.01*cos(pi*x)", 3, tolerance=1e-3).behaviour == "undecided"


def test_the_error_in_h1_falls_at_the_order_of_the_degree():
    plant = fc.Plant(1, domain=SQUARE, boundaries={"others": "u = 0"})
    case = fc.Case.of(plant, MODE, 0.02, degree=2, tolerance=1e-6, exact=f"exp(-2*pi^2*t)*{MODE}")
    for study in (case, case.set({"plant.exact": None})):
        assert fc.converge(study, levels=3).rows[-1]["order_h1"] == pytest.approx(2, abs=0.15)


def test_the_environment_observes_the_points_that_lie_in_the_mesh():
    plant = fc.Plant(1, boundaries={"left": "u_n = v", "others": "u_n = 0"})
    options = {"mesh": skfem.MeshTri.init_lshaped(), "points": 5, "tolerance": 1e-2}
    env = BoundaryControlEnv(plant, "x + 2*y", 1.0, 0.05, **options)
    observation, _ = env.reset()
    assert env.grid.shape == (2, 21) and observation == pytest.approx([1, 2] @ env.grid)
    assert env.observation_space.contains(env.step([0.5])[0])
    many = gymnasium.make_vec(
        "femctrl/BoundaryControl-v0", 2, plant=plant, initial=1, t_end=1.0, period=0.05, **options
    )
    assert many.reset()[0] == pytest.approx(np.ones((2, 21)))


def test_a_design_takes_a_mesh_file():
    path = ROOT / "meshes" / "left-layer.msh"
    plant = fc.Plant(1, reaction="12*u")
    assert fc.LQR(plant, mesh=path).gain(0.3) == pytest.approx(fc.LQR(plant).gain(0.3), rel=1e-3)


@pytest.mark.slow
def test_a_design_takes_a_file_in_two_dimensions():
    path = ROOT / "meshes" / "channel.msh"
    plant = fc.Plant(1, reaction="22*u", boundaries={"inlet": "u = v*sin(pi*y)", "others": "u = 0"})
    assert fc.stability(fc.Case.of(plant, 0, 1, fc.LQR(plant, mesh=path), mesh=path, tolerance=1e-3)).stable


@pytest.mark.parametrize("boundaries", [{"left": "40*u_n = v", "others": "u_n = 0"}, None])
def test_a_users_basis_takes_a_capacity_and_a_formula(boundaries):
    steel = fc.Plant(40, capacity=3.5e6, boundaries=boundaries)
    measured = fc.measure(steel, BASIS, 300 + X * Y, actuator=None if boundaries else "left")
    assert fc.Formula("350 - at(u, 0.5, 0.25) - integral(u_x)")(measured) == pytest.approx(349.5 - 300.125)
    assert measured.phi == pytest.approx(
        40 * 300 / 2 / 3.5e6
    )  # xy is harmonic, so Φ makes up for what leaves on the left
    if boundaries:
        assert measured.integral("u - 300", "right") == pytest.approx(0.5)


def test_a_users_basis_takes_a_system_with_subdomains_and_states():
    basis = skfem.Basis(BASIS.mesh.with_subdomains({"low": lambda x: x[1] < 0.5}), BASIS.elem)
    other = {"diffusion": "1 + low", "initial": 0, "boundaries": {"others": "w_n = 0"}}
    parts = {
        "fields": {"w": other},
        "states": {"s": {"initial": 0, "rate": "-s"}},
        "outputs": {"o": "s*integral(u*w, low)"},
    }
    measured = fc.measure(fc.Plant(1, boundaries={"others": "u = v"}, **parts), basis, {"u": X, "w": Y, "s": 4})
    assert measured.outputs == pytest.approx({"o": 0.25}) and pytest.approx(1 / 3 + 8) == measured.V
    assert measured([0.5, 0.25], "w") == pytest.approx(0.25)


def test_lqr_gives_a_users_basis_the_input_of_the_line():
    """With an actuator along a whole side and insulated walls, the plate is a rod."""
    strip = fc.Plant(
        1, reaction="12*u", domain=SQUARE, boundaries={"left": "u = v", "right": "u = 0", "others": "u_n = 0"}
    )
    rod = fc.Plant(1, reaction="12*u")
    line = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 5)), skfem.ElementLineP2())
    expected = fc.LQR(rod)(fc.measure(rod, line, line.doflocs[0] * (1 - line.doflocs[0])))
    assert fc.LQR(strip)(fc.measure(strip, BASIS, X * (1 - X))) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("basis", [BASIS, skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP2())])
def test_a_laws_states_are_integrated_in_a_users_loop(basis):
    plant = fc.Plant(1, boundaries={"others": "u_n = v"} if basis is BASIS else None)
    pid = fc.PID("integral(u)", set_point=1, kp=2, ki=3)
    hold = fc.Sampled(pid, 0.5, continuous_states=True).start()
    inputs = [hold(fc.measure(plant, basis, t + basis.zeros(), t)) for t in (0, 0.5, 1)]
    assert inputs == pytest.approx([2 * (1 - t) + 3 * (t - t**2 / 2) for t in (0, 0.5, 1)], rel=1e-6)
    assert pid(fc.measure(plant, basis, basis.zeros())) == pytest.approx(2)
    with pytest.raises(ValueError, match="needs memory"):
        pid(fc.measure(plant, basis, basis.zeros(), 0.5))


def test_a_linear_controller_reads_the_plants_outputs_in_a_users_loop():
    from scipy.signal import StateSpace

    plant = fc.Plant(1, boundaries={"others": "u_n = v"}, outputs={"mean": "integral(u)"})
    law = fc.LinearController(StateSpace(-1.0, 1.0, 1.0, 2.0))
    hold = fc.Sampled(law, 1.0).start()
    inputs = [hold(fc.measure(plant, BASIS, 1 + 0 * X, t)) for t in (0, 1)]
    assert inputs == pytest.approx([2, 3 - np.exp(-1)], rel=1e-6)


def test_what_a_mesh_lacks_is_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"is for a plant on a line, with left and right ends: its .*; .*try LQR"):
        fc.Backstepping(UNSTABLE)


def test_studies_that_share_their_work_agree_with_a_line():
    options = {"parameters": {"k": 1}, "outputs": {"probe": "integral(u, right)*2"}}
    strip = fc.Plant(1, domain=[[0, 1], [0, 0.5]], boundaries={"left": "u_n = v", "others": "u_n = 0"}, **options)
    case = fc.Case.of(strip, 1, 1, fc.Formula("-k*probe"))
    # The loop gain is k / (r sinh r), with r² = s. It first turns real and negative where tan a = −tanh a.
    root = (1 + 1j) * brentq(lambda a: np.tan(a) + np.tanh(a), 2, 3)
    found = fc.threshold(case, 1, 100, of="parameters.k", by="stability")
    assert found.value == pytest.approx(-(root * np.sinh(root)).real, rel=2e-4)
    rod = fc.Plant(1, left="-u_x = v", right="u_x = 0", parameters={"k": 1}, outputs={"probe": "at(u, 1)"})
    ranges, cost = {"parameters.k": (0.1, 10)}, "probe^2 + 0.1*v^2"
    on_line = fc.tune(fc.Case.of(rod, 1, 1, fc.Formula("-k*probe")), ranges, cost=cost)
    assert fc.tune(case, ranges, cost=cost).cost == pytest.approx(on_line.cost, rel=2e-4)
