"""What every back end must do, on the line's, on the mesh's, and on a toy of four tanks with a constraint."""

from typing import NamedTuple

import numpy as np
import pytest
import skfem
from scipy import linalg
from tanks import K, TankBackend, tank_equations

import femctrl as fc
from femctrl.backends.choice import chosen_backend
from femctrl.control.wiring import Wiring
from femctrl.expressions.function import Function, class_k
from femctrl.linear.design import reduced
from femctrl.linear.krylov import Projection
from femctrl.linear.model import Linearisation, derivative_at
from femctrl.linear.roots import counted_roots, rough_roots
from femctrl.model.loop import Closure
from femctrl.simulation.driver import Driver
from femctrl.simulation.simulation import Simulation
from femctrl.system.closed import ClosedSystem
from femctrl.system.measurement import measurement
from femctrl.system.settings import Settings

GAIN = 0.5


class Problem(NamedTuple):
    """Diffusion with the input as the value on the left, and zero beyond the right. It starts as one mode."""

    backend: object
    equations: object  # from the closure's keys
    data: str
    rate: float  # of that mode in the open loop
    field: str = "u"


def typed(plant, mesh=None):
    plant, backend = chosen_backend(plant, mesh)
    return backend, lambda **closure: plant.equations_under(Closure(**closure))


def strip(mesh):
    return typed(fc.Plant(1, boundaries={"left": "u = v", "right": "u = 0", "others": "u_n = 0"}), mesh)


SQUARES = np.linspace(0, 1, 9), np.linspace(0, 0.25, 3)
PROBLEMS = {
    "line": lambda: Problem(*typed(fc.Plant(1)), "sin(pi*x)", -(np.pi**2)),
    "intervals": lambda: Problem(*strip(skfem.MeshLine(SQUARES[0])), "sin(pi*x)", -(np.pi**2)),
    "triangles": lambda: Problem(*strip(skfem.MeshTri.init_tensor(*SQUARES)), "sin(pi*x)", -(np.pi**2)),
    "tanks": lambda: Problem(TankBackend(), tank_equations, "sin(pi*x/4)", 2**0.5 - 2, "level"),
}


@pytest.fixture(params=PROBLEMS, scope="module")
def problem(request):
    return PROBLEMS[request.param]()


def settings_of(problem):
    return (
        Settings(tolerance=1e-4)
        if isinstance(problem.backend, TankBackend)
        else problem.backend.settings({"tolerance": 1e-4})
    )


def data_of(problem, equations):
    return {problem.field: Function(problem.data, equations.scope.axes, "initial")}


def first_state(problem, **closure):
    equations = problem.equations(**closure)
    return problem.backend.open(equations, settings_of(problem), data_of(problem, equations), 1.0, 1.0).first


def law(problem):
    return {"formula": f"-{GAIN}*integral({problem.field})", "continuous": True}


def probe(state):
    return np.cos(np.arange(len(state.y)))


def test_the_pencil_is_the_derivative_of_the_residual_and_the_factors_invert_it(problem):
    state = first_state(problem, **law(problem))
    system, x, times = state.system, probe(state), np.zeros(3)
    pencil = system.pencil(0.0, state.y, system.equations.law.formulas)
    here, moved, moving = system.residual(times, state.y + np.outer([0, 1, 0], x), np.outer([0, 0, 1], x))
    assert pencil.jacobian_times(x) == pytest.approx(moved - here, abs=1e-9 * abs(moved).max())
    assert pencil.mass_times(x) == pytest.approx(here - moving, abs=1e-12)
    shifts = np.array([3.0, 1 + 2j])
    loads = np.array([shift * pencil.mass_times(x) - pencil.jacobian_times(x) for shift in shifts])
    assert system.factorise(0.0, state.y, 0 * x, shifts).solve(loads) == pytest.approx(np.array([x, x]), abs=1e-6)


def test_a_jump_meets_the_constraints_and_keeps_the_rest(problem):
    state = first_state(problem).with_inputs([2.0])
    met = state.system.constraints.meet(state.system, state, 1.0)
    is_algebraic = state.system.pencil(0.0, met.y, ()).mass_times(2 + probe(state)) == 0
    assert met.residual(state.system)[is_algebraic] == pytest.approx(0, abs=1e-8)
    assert met.field().at(0 * state.system.space.points[:1].T) == pytest.approx(2)
    assert met.field().u[np.argmax(state.field().u)] == pytest.approx(1, abs=0.02)


def test_a_gradient_is_that_of_its_scalar(problem):
    state = first_state(problem)
    tree = state.system.equations.scalar(f"integral(x*{problem.field}) + 2*v", "output")
    change = state._replace(y=state.y + probe(state)).value(tree) - state.value(tree)
    assert derivative_at(state, tree) @ probe(state) == pytest.approx(change)


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("is_typed", [True, False])
def test_a_small_model_has_the_loops_gain_on_any_system(problem, whole, is_typed):
    state = first_state(problem, **(law(problem) if is_typed else {"continuous": True}))
    function = None if is_typed else ClosedSystem(state.system, lambda seen: [-GAIN * seen.integral(problem.field)])
    typed = first_state(problem, **law(problem))
    M, J = typed.system.pencil(0.0, state.y, typed.system.equations.law.formulas).dense()
    sensitivity = np.linalg.inv((1 + 2j) * M - J)[-1, -1]
    gain = rough_roots(Projection(Linearisation(state, function), whole=whole), None).feedback.gain(np.array([1 + 2j]))
    assert 1 / (1 - gain.item()) == pytest.approx(sensitivity, rel=1e-5)


def test_the_slowest_mode(problem):
    found = counted_roots(Linearisation(first_state(problem)), None, 1e-6)
    assert found.values.real.max() == pytest.approx(problem.rate, rel=1e-5)
    assert np.linalg.eigvals(reduced(found.projection, 1).A).real.max() == pytest.approx(problem.rate, rel=1e-5)


def run_of(problem, equations, controller, t_end):
    simulation = Simulation(Wiring(equations, controller, None), problem.backend, settings_of(problem), class_k("V"))
    driver = Driver(simulation, controller, t_end)
    driver.run(data_of(problem, equations))
    return driver.record()


def test_the_one_stepper_runs_it_to_the_tolerance(problem):
    record = run_of(problem, problem.equations(), None, -1 / problem.rate)
    history = record.history
    assert history["V"][-1] / history["V"][0] == pytest.approx(np.exp(-2), rel=2e-4)
    assert history["dVdt"][-1] == pytest.approx(2 * problem.rate * history["V"][-1], rel=2e-3)
    assert history[f"max_abs_{problem.field}"][-1] == pytest.approx(np.exp(-1), rel=2e-4)
    assert record.frames[-1].field.peak()[0] == pytest.approx(np.exp(-1), rel=2e-4)


def test_a_sampled_loop_on_the_tanks_follows_the_matrix_exponential():
    problem, period = PROBLEMS["tanks"](), 0.5
    record = run_of(problem, problem.equations(), fc.Sampled(lambda seen: -GAIN * seen["stock"], period), 2.0)
    levels, flow = np.sin(np.pi * np.arange(4) / 4), linalg.expm(-period * np.vstack([0 * K[0], K[1:]]))
    for _ in range(4):
        levels[0] = -GAIN * levels.sum()
        levels = flow @ levels
    assert record.frames[-1].field.u == pytest.approx(levels, abs=1e-4)


def test_what_needs_a_balance_says_that_the_plant_has_none():
    measured = measurement(first_state(PROBLEMS["tanks"]()))
    assert pytest.approx(1) == measured.V and np.isnan(measured.phi)
    with pytest.raises(ValueError, match="energy balance, and the plant has none"):
        measured.power()
