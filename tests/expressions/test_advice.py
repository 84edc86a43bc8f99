import json

import numpy as np
import pytest

import femctrl as fc
from femctrl.expressions.parser import with_explicit_products

NAMED = {"outputs": {"y": "at(u, 0)"}, "states": {"s": {"rate": 0, "initial": 1}}, "parameters": {"k": 2}}


@pytest.mark.parametrize("signal", ["v", "y", "s", "u", "V", "at(u, 0)", "integral(u)"])
@pytest.mark.parametrize("bracket", ["(t - 0.5)", "( -k + t )", "[2(t - 1)]"])
def test_a_delay_is_not_read_as_a_product(signal, bracket):
    with pytest.raises(ValueError, match=r"plant.right.*ambiguous.*product write \S+\*\(.*delayed\("):
        fc.Plant(1, right=f"u_x = {signal}{bracket}", **NAMED)
    explicit = with_explicit_products(f"u_x = {signal}{bracket}", ["k"])
    ends = [
        fc.Plant(1, right=text, **NAMED).equations.templates[0].ends for text in (explicit, f"u_x = {signal}*{bracket}")
    ]
    assert ends[0] == ends[1]


@pytest.mark.parametrize("text", ["u(1 - u)", "k(t + 1)", "t(1 - t)", "x(1 + t)", "sin(x)(t + 1)", "u(1 - u)*sin(t)"])
def test_products_stay_products(text):
    spelt = (
        text.replace("u(", "u*(").replace("k(", "k*(").replace("t(", "t*(").replace("x(", "x*(").replace(")(", ")*(")
    )
    one, other = (fc.Plant(1, 0, each, **NAMED).equations.templates[0].reaction for each in (text, spelt))
    assert one is other and with_explicit_products(text, ["k"]) == text


def test_a_stored_run_with_such_a_product_opens_and_resumes(tmp_path):
    fc.simulate(fc.Plant(1, 0, "u*(t - 0.5)", left="u_x = 0", right="u_x = 0"), 1, 1).export(tmp_path, figures=None)
    summary = json.loads((tmp_path / "summary.json").read_text())
    summary["case"]["plant"]["reaction"] = "u(t - 0.5)"
    (tmp_path / "summary.json").write_text(json.dumps(summary | {"format": 2}))
    assert fc.load(tmp_path).resume(2)(0.5) == pytest.approx(np.e)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("u_tt", "time derivative"),
        ("u_xx", "hyperdiffusion"),
        ("i", "complex field"),
        ("ux", "did you mean 'u_x'"),
        ("sqr", ""),
        ("sqtr", "did you mean 'sqrt'"),
        ("v1", ""),
        ("p", ""),
    ],
)
def test_hints_do_not_mislead(name, advice):
    with pytest.raises(ValueError, match="unknown name") as caught:
        fc.Plant(1, 0, f"{name}*u")
    assert advice in str(caught.value) and ("did you mean" in str(caught.value)) == ("did you mean" in advice)


@pytest.mark.parametrize("law", [lambda s: s["at(u, 1)"], lambda s: -s.V, lambda s: s(0.5)])
@pytest.mark.parametrize("period", [None, 0.1])
def test_an_argument_with_the_name_of_a_state(law, period):
    formula = fc.Formula(law, states={"s": {"rate": 0, "initial": 1}})
    with pytest.raises(ValueError, match=r"argument is named s.*not the measurement"):
        fc.simulate(fc.Plant(1), 0, 1, fc.Sampled(formula, period) if period else formula)
