"""What reads a mesh just after a jump, and integrands that the solution does not show to be steep."""

import gc
import tracemalloc

import numpy as np
import pytest
import skfem
from pytest import approx
from scipy.special import erfcinv

import femctrl as fc
from femctrl.backends.mesh.elements.shapes import SHAPES

SQUARE = [[0, 1], [0, 1]]
INSULATED = {"domain": SQUARE, "boundaries": {"others": "u_n = 0"}}
HOT = {"domain": [[0, 1], [0, 0.1]], "boundaries": {"left": "u = 1", "others": "u_n = 0"}}
GRID = skfem.MeshTri().refined(2)


def test_the_heat_supplied_includes_that_of_every_jump():
    states = {"supplied": {"rate": "integral(u_n, left)", "initial": 0}}
    boundaries = {"left": "u = v", "others": "u_n = 0"}
    plant = fc.Plant(1, domain=HOT["domain"], boundaries=boundaries, states=states)
    run = fc.simulate(plant, 0, 0.01, fc.Sampled(fc.Formula("1 + 200*t"), 0.005), mesh=1)
    assert run.history["supplied"][-1] == approx(0.1 * 2 * (0.1 + 0.005**0.5) / np.pi**0.5, rel=1e-4)


@pytest.mark.parametrize("t_end", [1e-3, 10])
@pytest.mark.slow
def test_an_early_event_fires_on_time(t_end):
    plant = fc.Plant(1, **HOT, events={"alarm": {"when": "at(u, 0.02, 0.05) > 0.1", "stop": True}})
    run = fc.simulate(plant, 0, t_end, mesh=1)
    assert run.t_final == approx((0.01 / erfcinv(0.1)) ** 2, rel=3e-4)
    assert not run.notes


@pytest.mark.parametrize(("when", "t_final"), [("at(u, 0.05, 0.05) < -0.01", 10), ("at(u, 0, 0.05) > 0.5", 0)])
def test_a_ripple_fires_no_event_but_the_jump_itself_does(when, t_final):
    plant = fc.Plant(1, **HOT, events={"alarm": {"when": when, "stop": True}})
    assert fc.simulate(plant, 0, 10, mesh=1).t_final == approx(t_final, abs=1e-12)


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.name)
def test_the_closed_rule_is_as_exact_as_the_usual_one(shape):
    integrals = [
        weights @ (1 + points.sum(axis=1)) ** 5 for points, weights in (shape.rule(3), shape.rule(3, closed=2))
    ]
    assert integrals[0] == approx(integrals[1], rel=1e-8)
    assert np.isrealobj(integrals[1])  # from NumPy 2.5 on, the roots of a polynomial are complex


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ("integral(u*(1 + tanh((x - 0.9)/0.01))/2)", 0.1),
        ("integral(u*max(0, x - 0.9))", 0.005),
        ("integral(u*max(0, x + y - 1.6))", 0.4**3 / 6),
        ("integral(u*band(y), left)", 0.2),
    ],
)
def test_a_steep_weight(output, expected):
    band = {"band": ([0, 0.3, 0.301, 0.5, 0.501, 1], [0, 0, 1, 1, 0, 0])}
    run = fc.simulate(fc.Plant(1, **INSULATED, tables=band, outputs={"y1": output}), 1, 1, mesh=GRID, frames=2)
    assert run.history["y1"] == approx(expected, rel=2e-4)


@pytest.mark.parametrize(
    "steep", [{"reaction": "(1 + tanh((x - 0.9)/0.01))/2"}, {"boundaries": {"left": "u_n = 20*max(0, y - 0.9)"}}]
)
def test_a_steep_source_gives_all_its_heat(steep):
    boundaries = steep.get("boundaries", {}) | {"others": "u_n = 0"}
    plant = fc.Plant(1, reaction=steep.get("reaction", 0), boundaries=boundaries, outputs={"heat": "integral(u)"})
    assert fc.simulate(plant, 0, 100, mesh=GRID, frames=2).history["heat"][-1] == approx(10, rel=2e-4)


def test_a_steep_weight_in_a_spectrum():
    plant = fc.Plant(1, reaction="10*integral(u*(1 + tanh((x - 0.9)/0.01))/2) - 1.01*u", **INSULATED)
    assert fc.stability(fc.Case.of(plant, 1, 1)).growth_rate == approx(-0.01, abs=1e-4)


def test_a_weight_that_the_mesh_cannot_hold_is_named_and_placed():
    plant = fc.Plant(1, **INSULATED, outputs={"hot": "integral(u*tanh((x - 0.9)/0.01))"})
    run = fc.simulate(plant, 1, 1, mesh=GRID, adapt=False)
    assert any(note.startswith("outputs.hot is too steep for the mesh near (0.") for note in run.notes)
    assert not run.resolved


def test_a_box_gets_facets_at_typed_jumps():
    plant = fc.Plant(
        1, reaction="delta(x - 0.3)", domain=SQUARE, boundaries={"left": "u = 0", "right": "u = 0", "others": "u_n = 0"}
    )
    run = fc.simulate(plant, 0, 3)
    assert run([0.3, 0.5]) == approx(0.21, rel=1e-6)
    assert not run.notes


def test_a_sliver_does_not_spoil_a_good_run():
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 9)] * 2)
    points = mesh.p.copy()
    points[:, abs(points - 0.5).sum(axis=0).argmin()] += [0.0624, -0.0624]
    plant = fc.Plant(1, boundaries={"others": "u = 0"})
    exact = "exp(-2*pi^2*t)*sin(pi*x)*sin(pi*y)"
    run = fc.simulate(plant, "sin(pi*x)*sin(pi*y)", 0.05, mesh=skfem.MeshTri(points, mesh.t), adapt=False, exact=exact)
    assert run([0.55, 0.44]) == approx(np.exp(-0.1 * np.pi**2) * np.sin(0.55 * np.pi) * np.sin(0.44 * np.pi), rel=1e-4)
    assert run.resolved


def test_terms_with_a_flux_boundary_leave_an_exact_solution_alone():
    more_diffusion = skfem.LinearForm(lambda z, w: -(w.u.grad * z.grad).sum(axis=0))
    boundaries = {"left": "u = 0", "right": "u_n = 2", "others": "u_n = 0"}
    run = fc.simulate(fc.Plant(1, domain=SQUARE, terms=[more_diffusion], boundaries=boundaries), "x", 1, reduce=False)
    assert run([1, 0.5]) == approx(1)
    assert run.history["dofs"].max() == run.history["dofs"][0]


def test_probing_quadrilaterals_keeps_no_memory():
    run = fc.simulate(fc.Plant(1, boundaries={"others": "u_n = 0"}), 1, 0.1, mesh=skfem.MeshQuad().refined(2), frames=2)
    points = np.random.default_rng(0).uniform(size=(4, 2, 2000))
    run(points[0])
    tracemalloc.start()
    for each in points[1:]:
        run(each)
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < points.nbytes


def test_no_step_passes_over_a_latent_heat():
    plant = fc.Plant(1, reaction=1, capacity="1 + sech((u - 0.5)/0.001)^2/0.002", **INSULATED)
    assert fc.simulate(plant, 0, 3)([0.5, 0.5]) == approx(2, rel=1e-4)  # 1 of the heat is latent


def test_a_source_that_starts_from_zero_runs_on_the_small_model():
    plant = fc.Plant(
        1,
        reaction="sin(20*t)",
        domain=SQUARE,
        boundaries={"left": "u_n = sin(3*t)", "others": "u_n = 0"},
        outputs={"heat": "integral(u)"},
    )
    run = fc.simulate(plant, 0, 4)
    assert run.history["heat"][-1] == approx((1 - np.cos(80)) / 20 + (1 - np.cos(12)) / 3, rel=1e-4)
    assert "model" in dict(run.facts()) and run.max_dofs < 5000


def test_a_state_may_have_the_name_of_an_absent_axis():
    plant = fc.Plant(1, reaction="z", states={"z": {"rate": "-z^3", "initial": 2}}, **INSULATED)
    run = fc.simulate(plant, 0, 1, frames=2)
    assert run.history["z"][-1] == approx(2 / 3, rel=1e-4)  # 2 / √(1 + 8 t)
    assert run([0.5, 0.5]) == approx(1, rel=1e-4)


HEATED = fc.Plant(
    1, domain=SQUARE, boundaries={"left": "u_n = v", "others": "u_n = 0"}, outputs={"wall": "at(u, 0, 0.4)"}
)


def wall_after_a_reversal(wait):
    """The flux is 1 until t = 1, and then −1."""
    return 1 + wait + 1 / 3 - 2 / np.pi**2 * np.exp(-(np.pi**2) * (1 + wait)) - 4 * np.sqrt(wait / np.pi)


@pytest.mark.parametrize("law", [fc.Prescribed("where(t < 1, 1, -1)"), fc.Sampled(fc.Formula("sign(0.9 - t)"), 0.5)])
def test_a_linear_run_that_ends_just_after_a_jump(law):
    run = fc.simulate(HEATED, 0, 1.001, law, frames=2)
    assert run.history["wall"][-1] == approx(wall_after_a_reversal(1e-3), rel=1e-4)


def test_a_stepper_whose_second_step_is_far_shorter():
    stepper = fc.Stepper(HEATED, 0)
    stepper.advance(1, 1)
    assert stepper.advance(-1, 1e-3)["wall"] == approx(wall_after_a_reversal(1e-3), rel=1e-4)
