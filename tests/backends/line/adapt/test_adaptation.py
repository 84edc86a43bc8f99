import numpy as np
import pytest
import skfem
from known import X, at, mode

import femctrl as fc

FINE = np.linspace(0, 1, 20001)


def test_the_mesh_coarsens_behind_a_front():
    # The front starts at x = 0.5 and leaves at t = 1; the wall's own layer then stands in its place.
    plant = fc.Plant(0.002, "-u^2/2", "-20*u*(t > 1.1)")
    run = fc.simulate(plant, "(1 - tanh((x - 0.5)/0.008))/2", 4, fc.Prescribed("t < 1.1"))
    assert run.history["dofs"][-1] < run.max_dofs / 3
    assert run.remeshings < run.steps / 3


def test_a_continuous_loop_keeps_its_branch_across_meshes():
    run = fc.Case.read("flow-continuous").set({"mesh.degree": 3, "solve.t_end": 0.75, "solve.tolerance": 1e-6}).run()
    assert run.remeshings > 3 and run.decay_held
    assert at(run, 0.75, "v") == pytest.approx(-0.649142057, rel=1e-5)


def test_transfers_and_jumps_enter_the_balance():
    run = fc.Case.read("counter-sampled").set({"solve.tolerance": 1e-3, "solve.t_end": 0.2, "mesh.degree": 2}).run()
    h = run.history
    assert h["V"] - h["V"][0] == pytest.approx(h["V_flow"] + h["V_jumps"] + h["V_transfers"], abs=1e-3)
    assert abs(h["V_jumps"]).max() > 0.01 and h["V_transfers"].any()


@pytest.mark.parametrize(
    "mesh", [{"min_size": 1e-3}, {"min_size": 1e-3, "degree": 2}, {"mesh": 400, "adapt": False, "degree": 1}]
)
def test_a_captured_shock(mesh):
    run = fc.simulate(fc.Plant(1e-7, "-u^2/2"), "x < 0.3", 0.4, fc.Prescribed(1), tolerance=1e-4, frames=11, **mesh)
    u, late = run(FINE), run.history["t"] > 0.2
    assert u.min() > -2e-3 and u.max() < 1 + 2e-3
    assert FINE[abs(u - 0.5).argmin()] == pytest.approx(0.5, abs=2e-3)
    # A shock of height 1 dissipates 1/12 at any viscosity.
    assert run.history["captured"][late].mean() == pytest.approx(1 / 12, rel=0.02)
    assert run.history["Phi"][late].mean() == pytest.approx(-1 / 12, rel=0.02)
    viscous = run.record.frames[-1].field.space.nodes[run.record.frames[-1].viscosity > 0]
    assert abs(viscous - 0.5).max() < 0.1
    assert not run.resolved and "Not resolved from t" in run.notes[0] and "is not met" in str(run)


def test_viscosity_goes_when_the_shock_has():
    run = fc.simulate(fc.Plant(1e-4, "-u^2/2", "-8*u"), "3*sin(2*pi*x)", 1.5, min_size=2e-3, tolerance=1e-4)
    assert run.history["captured"].any() and run.history["captured"][-1] == 0


def test_a_smooth_wave_on_a_coarse_mesh_gets_none():
    run = fc.simulate(fc.Plant(1e-6, "-u^2/2"), "sin(2*pi*x)", 0.03, mesh=32, degree=1, adapt=False)
    assert not run.history["captured"].any()
    assert not run.resolved and "estimated relative error" in run.notes[0]


def test_a_users_mesh_in_any_order():
    mesh = skfem.MeshLine(np.linspace(0, 1, 5)).refined(np.array([0]))
    plant = fc.Plant(0.25, "u", "2*u")
    run = fc.simulate(plant, lambda x: mode(x, 0), 1, fc.UniversalLaw(plant), mesh=mesh, adapt=False, frames=2)
    assert run.max_dofs == 31 and run(X) == pytest.approx(mode(X, 1), abs=1e-7)
