import json

import numpy as np
import pytest

import femctrl as fc


@pytest.mark.parametrize(("law", "expected"), [("none", 1.8300), ("universal", 2.0795)])
@pytest.mark.slow
def test_against_an_independent_solver(law, expected, tmp_path):
    fc.threshold(fc.Case.read("basin").set({"controller.law": law}), 1.5, 2.5).export(tmp_path)
    assert json.loads((tmp_path / "threshold.json").read_text())["scale"] == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize(
    ("case", "low", "high", "cause"),
    [
        ("basin", 0.1, 0.5, "still completes at 0.5"),
        ("basin", 3, 4, "already at 3"),
        ("basin", 2, 1, "below high"),
        ("no-start", 1, 2, "neither completes nor blows up"),
    ],
)
def test_a_bracket_without_one(case, low, high, cause):
    with pytest.raises(ValueError, match=cause):
        fc.threshold(case, low, high)


def test_mere_growth_is_said_to_depend_on_the_limit():
    result = fc.threshold(fc.Case.of(fc.Plant(1, 0, "12*u"), "sin(pi*x)", 1, blow_up=100), 1, 50)
    assert result.scale == pytest.approx(100 * np.exp(np.pi**2 - 12), rel=1e-4)
    assert "depends on solve.blow_up" in str(result)


def test_the_edge_of_a_basin_by_behaviour():
    plant = fc.Plant(1, 0, "u*(1 - u)*(u - 0.3)*10", left="u_x = 0", right="u_x = 0")
    result = fc.threshold(fc.Case.of(plant, 1, 5), 0.1, 0.9, by="behaviour", precision=1e-3)
    assert result.value == pytest.approx(0.3, rel=1e-3) and "decays and" in str(result) and "settles." in str(result)


def test_any_key_by_stability(tmp_path):
    # The mean obeys m[k + 1] = m[k] − 0.1 gain m[k − delay].
    plant = fc.Plant(1, left="u_x = 0", right="u_x = v", parameters={"gain": 4})
    case = fc.Case.of(plant, 1, 1, fc.Sampled(fc.Formula("-gain*integral(u)"), 0.1))
    result = fc.threshold(case, 1, 50, of="parameters.gain", by="stability")
    assert json.loads((result.export(tmp_path) / "threshold.json").read_text())["value"] == pytest.approx(20, rel=1e-4)
    # That is stable while 0.1 gain < 2 cos(π delay / (2 delay + 1)).
    delays = fc.threshold(case, 0, 20, of="controller.delay", by="stability")
    assert (delays.low, delays.high) == (3, 4)
    with pytest.raises(ValueError, match="it is unstable already at 30, and is unstable at 50 too"):
        fc.threshold(case, 30, 50, of="parameters.gain", by="stability")


def test_comparison():
    plant = fc.Plant(1, 0, "15*u")
    controllers = {"open": None, "backstepping": fc.Backstepping(plant)}
    result = fc.compare(plant, "sin(pi*x)", 1, controllers, bracket=(1, 100), blow_up=1000)
    assert result["decay_rate"] == pytest.approx([2 * np.pi**2 - 30, 2 * np.pi**2], rel=1e-4)
    assert result["behaviour"].tolist() == ["grows", "decays"] and result["threshold"].tolist() == ["< 1", "> 100"]
    by_blow_up = fc.compare(plant, "sin(pi*x)", 1, {"open": None}, bracket=(1, 100), by="blow_up", blow_up=1000)
    assert by_blow_up["threshold"] == pytest.approx([1000 * np.exp(np.pi**2 - 15)], rel=1e-3)
    assert [text.get_text() for text in result.plot()[1].get_legend().get_texts()] == list(controllers)
