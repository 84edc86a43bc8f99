import mpmath as mp
import numpy as np
import pytest

from femctrl.expressions.bounds import bounds_of
from femctrl.expressions.calculus import derivative
from femctrl.expressions.features import features
from femctrl.expressions.function import Function
from femctrl.expressions.parser import FUNCTIONS
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import variable

UNARY = [f"{name}(x/2 + {1 * ('cosh' in name)})" for name, (count, _) in FUNCTIONS.items() if count == 1]
OTHERS = [
    "x^x",
    "x^-3",
    "(x - 1)^4",
    "1/(x - 0.3)",
    "mod(3*x, 0.7)",
    "min(x, 1 - x)",
    "max(x^2, 0.2)",
    "where(x < 0.5, x, -x^2)",
]
TEXTS = [*UNARY, *OTHERS, "besseli(1, 3*x)", "besseli(2, x - 1)", "besselj(2, 9*x)", "sin(9*x)*cos(x)", "tan(4*x)"]


def tree(text):
    return Function(text, ("x",), "f").tree


@pytest.mark.parametrize("text", TEXTS)
def test_derivatives_against_differences(text):
    x, f = np.array([0.13, 0.61, 0.83]), Function(text, ("x",), "f")
    slope = derivative(f.tree, variable("x"))
    assert values_of([slope], {"x": x})[slope] + 0 * x == pytest.approx((f(x + 1e-6) - f(x - 1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("text", TEXTS)
@np.errstate(invalid="ignore")
def test_bounds_enclose_and_close_in(text):
    random, f = np.random.default_rng(0), tree(text)
    low = random.uniform(-2, 2, 300)
    for width, loosest in ((random.uniform(0, 3, 300), np.inf), (1e-7, 1e-3)):
        below, above = bounds_of([f], {"x": (low, low + width)})[f]
        values = values_of([f], {"x": low + width * np.linspace(0, 1, 50)[:, None]})[f]
        slack = 1e-12 * (1 + abs(values))
        defined = np.isfinite(values) & ((low > 0) | (text != "x^x"))
        assert ((below - slack <= values) & (values <= above + slack))[defined].all()
        assert np.median((above - below)[defined[0]]) <= loosest


def test_bessel_functions():
    assert Function("besseli(1, x) + besselj(0.5, x)", ("x",), "f")(np.float64(2)) == pytest.approx(
        float(mp.besseli(1, 2) + mp.besselj(0.5, 2))
    )


@pytest.mark.parametrize(
    ("given", "breaks"),
    [
        ("0.3 < x < 0.3000001", [0.3, 0.3000001]),
        ("mod(x, 0.4) < 1e-7", [1e-7, 0.4, 0.4 + 1e-7, 0.8, 0.8 + 1e-7]),
        ("max(0, 1e-6 - abs(x - 0.7))", [0.7 - 1e-6, 0.7, 0.7 + 1e-6]),
        ("floor(2.5*x)", [0.4, 0.8]),
        ("(x < x*1 + 0*sin(x)) + (sin(x) <= sin(x + 0))", []),
        (lambda x: np.sin(x) + 1e-3 * (x > 0.123), [0.123]),
    ],
)
def test_every_switch_is_found(given, breaks):
    assert features([tree(given)], "x", (0.0, 1.0)).breaks[:, 1] == pytest.approx(breaks, abs=1e-14)


@pytest.mark.parametrize("text", ["sin(pi*x)", "besseli(1, sqrt(1 - x^2))/sqrt(1 - x^2)", "x^3 - exp(x)", "sin(x)/x"])
def test_a_smooth_function_has_no_narrow_pieces(text):
    assert not features([tree(text)], "x", (0.0, 1.0)).narrow.size
