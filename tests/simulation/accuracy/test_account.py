from types import SimpleNamespace

import numpy as np
import pytest
from known import X, heat

import femctrl as fc
from femctrl.backends.line.meshes import design_system
from femctrl.simulation.accuracy import ErrorBudget
from femctrl.simulation.scales import ComponentScale, ErrorScales
from femctrl.system.system import State


def state_of(plant):
    system = design_system(plant.equations, 4)
    return State(system, 0.0, np.ones(system.layout.size))


@pytest.mark.parametrize(("diffusion", "is_tightened"), [(1e-6, True), (10, False)])
def test_the_budget_empties_along_a_wave_and_diffusion_refills_it(diffusion, is_tightened):
    plant = fc.Plant(diffusion, "u")
    budget = ErrorBudget(plant.equations, 1e-6)
    budget.expect(is_forced=False)
    for _ in range(200):
        budget.spend(state_of(plant), 0.01, 1.0, 0.0, 1.0)
    assert (budget.share < 0.1) == is_tightened and budget.overdrawn < 1


def test_a_sink_that_ends_a_field_gives_its_errors_a_floor():
    scale = ComponentScale(1e-6, extinguishes=True)
    for t, size in enumerate([1, 1e-2, 1e-4]):
        scale.update(size, t, 1, 1, None)
    assert scale.floored == (2, 1e-2) and scale.is_zero(1e-9) and not scale.is_zero(1e-7)


def test_each_component_has_its_own_scale_and_absolute_floor():
    plant = fc.Plant(1, states={"s": {"initial": 0}, "q": {"initial": 0}, "T": {"initial": 0}})
    layout = SimpleNamespace(slices={"u": slice(2), "s": slice(2, 3), "q": slice(3, 4), "T": slice(4, 5)})
    before, after = np.array([[0, 1, -1e-9, -1e-9, 300], [0, 0.5, 1e-9, 1e-9, 302]])
    scales = ErrorScales(plant.equations, 1e-6, {"q": 1e-3})
    assert scales.scales(layout, before, after) == pytest.approx([0.5, 1e-9, 1e3, 2])


@pytest.mark.parametrize("absolute", [1e-6, {"u": 1e-6}])
def test_an_absolute_tolerance_is_met_and_saves_work(absolute):
    case = fc.Case.of(fc.Plant(1), "x*(1 - x)", 8, frames=2, times=[0.5, 1.5])
    loose, relative = case.set({"solve.absolute_tolerance": absolute}).run(), case.run()
    for t in (0.5, 1.5, 8):
        assert loose(X, t) == pytest.approx(heat(lambda k: 4 * (1 - np.cos(k)) / k**3, X, t), abs=1e-6)
    assert loose.steps < relative.steps / 2 and not loose.notes
