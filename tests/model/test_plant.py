import math
import pickle

import numpy as np
import pytest

import femctrl as fc
from femctrl.expressions.function import Function, class_k


@pytest.mark.parametrize(
    ("convection", "powers"),
    [
        ("-u^2/2", [0, 0, -0.5]),
        ("u*(1 + 1e-14*u)", [0, 1, 1e-14]),
        (lambda u: u**3 + 2, [0, 0, 0, 1]),
        (np.square, [0, 0, 1]),
        (lambda u: -math.pow(u, 2), [0, 0, -1]),
        (0, [0]),
        *[(other, None) for other in ("sin(u)", "u*abs(u)", "u^2/u^3", "u/(1 + u^2)", "u^2.5", "min(u, 100)")],
    ],
)
def test_polynomials_are_recognised(convection, powers):
    found = fc.Plant(1, convection).equations.templates[0].powers
    assert found is None if powers is None else found == pytest.approx(powers, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("convection", "actuator", "expected"),
    [("u^2", "left", -16 / 3), ("u", "right", 2), ("u^3", "left", -12), ("exp(u)", "left", -math.exp(2) - 1)],
)
def test_boundary_power(convection, actuator, expected):
    start = fc.Stepper(fc.Plant(1, convection, actuator=actuator), 2).result()
    assert start.history["G"] == pytest.approx([expected])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda u: 2 * u, [2, 4]),
        (lambda u, x: u + x, [11, 22]),
        (lambda u, t: u * t, [5, 10]),
        (lambda a, b, c: b * c, [50, 100]),
        (lambda u, gain=3: gain * u, [3, 6]),
        (lambda u: 7, [7, 7]),
        (lambda u: max(u, 1.5), [1.5, 2]),
        (np.vectorize(lambda u, x: math.fsum([u, x])), [11, 22]),
        (np.negative, [-1, -2]),
    ],
)
def test_callables(function, expected):
    wrapped = Function(function, ("u", "x", "t"), "reaction")
    assert wrapped(np.array([1.0, 2.0]), np.array([10.0, 20.0]), np.float64(5)).tolist() == expected


@pytest.mark.parametrize("alpha", ["V", "sqrt(V)", "√V", "V^3", "tanh(V)", "V/(1 + V)", "exp(V) - 1", "log(1 + V)"])
def test_class_k_accepts(alpha):
    assert class_k(alpha)(np.float64(1)) > 0


@pytest.mark.parametrize(
    "alpha", ["1 + V", "-V", "0", 2, "sin(V)", "min(V, 1)", "V*exp(-V)", "log(V)", "max(V - 0.5, 0)"]
)
def test_class_k_refuses(alpha):
    with pytest.raises(ValueError, match="not of class K"):
        class_k(alpha)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"diffusion": -1}, "positive"),
        ({"diffusion": math.nan}, "finite"),
        ({"diffusion": True}, "number"),
        ({"actuator": "lft"}, "did you mean 'left'"),
        ({"domain": (1, 0)}, "left to right"),
        ({"convection": "y*u"}, "unknown name"),
        ({"reaction": lambda a, b, c, d: 0}, "at most"),
        ({"terms": [print]}, "LinearForm"),
    ],
)
def test_bad_plants(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        fc.Plant(**{"diffusion": 1} | arguments)


def test_a_used_plant_can_be_sent_to_another_process():
    plant = fc.Plant(1, "-u^2", "u^3")
    fc.simulate(plant, "sin(pi*x)", 0.01, frames=2)
    assert pickle.loads(pickle.dumps(plant)).equations.templates[0].powers.tolist() == [0, 0, -1]


def test_equal_plants_share_no_equations_under_laws_that_differ():
    """On u_t = u_xx with insulated ends and a source v, the mean of u grows by ∫ v dt."""
    gain = [0.0]
    laws = [fc.Prescribed("t"), fc.Prescribed("3*t"), fc.Formula("k*t"), fc.Prescribed(lambda t: gain[0] * t)]
    for k in (2.0, 5.0):
        gain[0], plant = k, fc.Plant(1, reaction="v", left="u_x = 0", right="u_x = 0", parameters={"k": k})
        means = [fc.simulate(plant, 1, 1.0, law, frames=2)(0.5, 1.0) for law in laws]
        assert means == pytest.approx([1.5, 2.5, 1 + k / 2, 1 + k / 2], rel=1e-6)
