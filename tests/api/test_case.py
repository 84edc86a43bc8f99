import json

import numpy as np
import pytest
from known import DATA, X, at, mode

import femctrl as fc

REFERENCE = json.loads((DATA / "reference.json").read_text())
HEAT = {"plant.diffusion": 1, "plant.initial": "sin(pi*x)", "solve.t_end": 0.1}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("paper", "paper-open", "freezing", "recirculation")))
        for name in REFERENCE
    ],
)
def test_bundled_cases_against_independent_solvers(name):
    expected, case = REFERENCE[name], fc.Case.read(name)
    run = case.run()
    assert run.outcome == expected["outcome"]
    if "decay_held" in expected:
        assert run.decay_held == expected["decay_held"]
    assert run.t_final == pytest.approx(expected.get("t_final", case.get("solve.t_end")), rel=expected.get("t_rtol", 0))
    if "max_dofs" in expected:
        assert run.max_dofs <= expected["max_dofs"]
    for row in expected["rows"]:
        for column, value in row.items():
            assert at(run, row["t"], column) == pytest.approx(value, rel=expected["rtol"])
    assert run.resolved == (name not in ("paper", "paper-open", "recirculation"))
    if run.resolved:
        assert run.balance_error < case.get("solve.tolerance", 1e-6)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"plant.difusion": 1}, "did you mean 'plant.diffusion'"),
        ({"solve.degree": 1}, "did you mean 'mesh.degree'"),
        ({"plnt": {"diffusion": 1}}, "did you mean 'plant'"),
        ({"plant.diffusion": -1}, "plant.diffusion must be positive"),
        ({"plant.diffusion": None}, "needs plant.diffusion"),
        ({"plant.initial": None}, "needs plant.initial"),
        ({"plant.initial": "1/x"}, "not finite at x = 0"),
        ({"plant.initial": "1/(x - 0.3001)"}, "unbounded near x = 0.3001"),
        ({"plant.initial": "sin(1e9*x)"}, "varies too fast"),
        ({"plant.initial": "1e80"}, "rescale"),
        ({"plant.reaction": "log(u)"}, "reaction is not finite at u = 0"),
        ({"controller.law": "lqrr"}, "did you mean 'lqr'"),
        ({"controller.law": "prescribed"}, "needs controller.value"),
        ({"controller.law": "prescribed", "controller.value": "1/t"}, "not finite at t = 0"),
        ({"controller.law": "lqr", "controller.limit": 1}, "sampled loops only"),
        ({"controller.sample_period": 0.1}, "controller.law is not"),
        ({"controller.alpha": "V - 1"}, "class K"),
        ({"controller.law": "prescribed", "controller.value": 1, "controller.sample_period": 1e-12}, "1,000,000"),
        ({"mesh.elements": 10**9}, "200,000"),
        ({"mesh.elements": 200_000}, "1,000,000"),
        ({"mesh.elements": 100_000, "solve.frames": 1000}, "frames times the unknowns"),
        ({"mesh.degree": 13}, "between 1 and 12"),
        ({"mesh.degree": 2.5}, "whole"),
        ({"mesh.adapt": "maybe"}, "true or false"),
        ({"solve.frames": 10**6}, "10,000"),
        ({"solve.times": [-1]}, "at least 0"),
        ({"solve.step": 1e-15}, "the limit"),
        ({"solve.stages": 4}, "1, 3, 5 or 7"),
        ({"solve.blow_up": 0.5}, "above the initial"),
        ({"mesh.nodes": [0, 2], "plant.domain": [0, 1]}, "the mesh spans"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        fc.Case(HEAT).set(changes).run()


def test_alternatives_clash_in_a_file_but_replace_each_other_later():
    with pytest.raises(ValueError, match="not both"):
        fc.Case(HEAT | {"mesh.elements": 4, "mesh.nodes": [0, 1]})
    case = fc.Case(HEAT | {"mesh.elements": 4})
    assert case.set({"mesh.nodes": [0, 1]}).get("mesh.elements") is None
    assert case.get("mesh.elements") == 4


@pytest.mark.parametrize("name", ["exact-mode", "gym-parabolic", "basin"])
def test_the_described_case_runs_again(name):
    run = fc.Case.read(name).set({"solve.t_end": 0.05, "solve.frames": 3}).run()
    assert np.array_equal(fc.Case(json.loads(json.dumps(run.case))).run().history["V"], run.history["V"])


def test_a_case_of_objects_redesigns_its_law():
    wrong = fc.Plant(1.0, lambda u: u, lambda u: 2 * u)
    case = fc.Case.of(wrong, lambda x: mode(x, 0), 1, fc.UniversalLaw(wrong), frames=2)
    assert case.set({"plant.diffusion": "1/4"}).run()(X) == pytest.approx(mode(X, 1), abs=1e-7)


@pytest.mark.slow
def test_a_slow_self_similar_start_is_not_given_up():
    run = fc.Case.read("freezing").set({"solve.tolerance": 1e-6}).run()
    assert run.history["ice"][-1] == pytest.approx(0.0203631553, rel=0.01)  # Neumann's solution
