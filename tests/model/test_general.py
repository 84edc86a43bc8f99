"""Plants beyond the paper's: what is refused, and with which key."""

import numpy as np
import pytest

import femctrl as fc
from femctrl.cli import main

HEAT = {"plant.diffusion": 1, "plant.initial": "sin(pi*x)", "solve.t_end": 0.1}
W = {"diffusion": 1, "left": "w = 0", "right": "w = 0", "initial": 0}
FORMULA = {"controller.law": "formula", "controller.value": "-at(u, 0.5)"}
KS = {"plant.hyperdiffusion": 1, "plant.left": ["u = v", "u_x = 0"], "plant.right": ["u = 0", "u_x = 0"]}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"plant.left": "u_x = gain*u"}, "plant.left = .*unknown name 'gain'"),
        ({"plant.left": "u_x + u"}, "plant.left = .*one '='"),
        ({"plant.left": "u = 0 = u_x"}, "plant.left = .*unexpected '='"),
        ({"plant.left": 0}, "plant.left must be an equation"),
        ({"plant.left": "u(0) = 0"}, r"write at\(u, 0\)"),
        ({"plant.left": "u_xx = 0"}, "unknown name 'u_xx'"),
        *[
            ({"plant.right": end}, "plant.right determines nothing")
            for end in ("u = u", "v = 0", "2*u = u + u", "x = t")
        ],
        ({"plant.left": "u = at(u, 1)", "plant.right": "u = at(u, 0)"}, "plant.right determines nothing"),
        ({"plant.diffusion": "x - 0.5"}, "plant.diffusion must be positive, but at the start it is -0.5 at x = 0"),
        ({"plant.diffusion": "u - 0.5"}, "plant.diffusion must be positive"),
        ({"plant.capacity": -1}, "plant.capacity must be positive"),
        ({"plant.capacity": "0.5 - u"}, "plant.capacity must be positive"),
        ({"plant.geometry": "sphere", "plant.left": "u = 0"}, "plant.left: x = 0 is the centre"),
        ({"plant.geometry": "sphere", "plant.domain": [-1, 1]}, "radius"),
        ({"plant.left": "u = 0"} | FORMULA, "v stands nowhere"),
        ({"plant.left": "u = 0", "outputs.y": "v"} | FORMULA, "v stands nowhere"),
        ({"plant.geometry": "cylinder"} | FORMULA, "v stands nowhere"),
        (FORMULA | {"controller.value": "-u"}, "controller.value must be one number"),
        (FORMULA | {"controller.value": "at(u, 2)"}, "controller.value = .*outside the domain"),
        ({"outputs.y": "at(u, 2)"}, "outputs.y = .*outside the domain"),
        ({"outputs.y": "at(u, x)"}, "one position"),
        ({"outputs.y": "at(q, 1)"}, "outputs.y = .*unknown name 'q'"),
        ({"outputs": {"a": "b + 1", "b": "a"}}, "outputs.a: outputs cannot need each other"),
        ({"outputs.Phi": "1"}, "outputs.Phi: the name Phi is taken"),
        ({"outputs.a,b": "1"}, "a name has"),
        ({"parameters.x": 1}, "parameters.x: the name x is taken"),
        ({"parameters": {"a": "b", "b": "a"}}, "circle"),
        ({"parameters.w": 1, "plant.fields.w": W}, "plant.fields.w: the name w is taken by parameters.w"),
        ({"plant.fields.w": W, "controller.states.w_x": {"rate": 0, "initial": 0}}, "controller.states.w_x: the name"),
        ({"plant.fields.w": W | {"left": None}}, "plant.fields.w.left is missing"),
        ({"plant.fields.w": W | {"initial": None}}, "plant.fields.w.initial is missing"),
        ({"plant.fields.w": W | {"difusion": 1}}, "did you mean 'diffusion'"),
        ({"plant.fields.w": {}}, "plant.fields.w must be a section"),
        ({"plant.states.s": {"rate": "u", "initial": 0}}, "plant.states.s.rate must be one number"),
        ({"plant.states.s": {"rate": "s"}}, "plant.states.s.initial is missing"),
        ({"plant.fields": {f"w{k}": W for k in range(16)}}, "17 fields; the limit is 16"),
        ({"plant.states": {f"s{k}": {"rate": 0, "initial": 0} for k in range(201)}}, "the limit is 200"),
        ({"plant.hyperdiffusion": 1}, "left end takes two equations and the right end two equations"),
        (
            {"plant.dispersion": 1},
            "plant.right has 1: with dispersion > 0, the left end takes one equation and the right end two",
        ),
        (KS | {"plant.hyperdiffusion": 0, "plant.dispersion": -1}, "plant.right has 2: with dispersion < 0"),
        ({"plant.left": ["u = 0", "u_x = 0"]}, "plant.left has 2: at second order"),
        (KS | {"plant.hyperdiffusion": -1}, "plant.hyperdiffusion must be at least 0"),
        (KS | {"plant.geometry": "sphere"}, "slab"),
        ({"plant.reaction": "1 < t < 1 + 1e-11", "solve.t_end": 2}, "floats cannot resolve"),
        ({"plant.reaction": "mod(t, 1e-9) < 1e-10"}, "plant.reaction: it varies too fast in t"),
    ],
)
def test_bad_input_names_its_key(changes, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        fc.Case(HEAT | changes).run()
    assert not hasattr(caught.value, "run")


def test_the_command_refuses_in_one_line_and_writes_nothing(tmp_path, capsys):
    for change in ("plant.left=u_x", "plant.diffusion=u - 1", "parameters.gian=3"):
        assert main(["run", "robin", "--set", change, "--out", str(tmp_path / "out")]) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert change.partition("=")[0] in line and not list(tmp_path.iterdir())


def test_parameters_stand_in_any_expression_and_number():
    sections = {
        "plant": {"diffusion": "eps", "initial": "sin(k*x)", "domain": [0, "L"], "exact": "exp(-eps*k^2*t)*sin(k*x)"}
    }
    case = fc.Case(
        sections | {"parameters": {"k": "pi/L", "L": 2, "eps": 0.5}, "solve.t_end": "L/4", "controller.alpha": "eps*V"}
    )
    run = case.set({"parameters.L": 4}).run()
    assert run.t_final == 1 and run(2.0) == pytest.approx(np.exp(-(np.pi**2) / 32)) and run.errors["max"] < 1e-7


def test_a_parameter_of_zero_leaves_v_in_the_plant():
    run = fc.Case(HEAT | FORMULA | {"parameters.b": 0, "plant.left": "u = b*v"}).run()
    assert run.history["v"][-1] == pytest.approx(-np.exp(-0.1 * np.pi**2))


def test_callables_take_their_arguments_by_name():
    plant = fc.Plant(
        lambda u: 1 + u**2,
        capacity=lambda x: 1 + x,
        left=lambda u, v: u - v,
        right=lambda u, u_x: (1 + u**2) * u_x + u**4,
        outputs={"far": "at(u, 1)"},
    )
    run = fc.simulate(plant, 0, 0.2, fc.Formula(lambda t, far: 2 * np.tanh(5 * t) * (2 - far)), frames=2)
    assert run.history["far"][-1] == pytest.approx(0.341234875, rel=1e-5)  # radiating, by spectral collocation
