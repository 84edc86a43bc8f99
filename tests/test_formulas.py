import subprocess
import sys

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femctrl import formulas

signs = st.sampled_from([1, -1])
sizes = st.one_of(st.just(0.0), st.floats(-100, 100).map(lambda e: 10.0**e))
numbers = st.builds(lambda sign, size: sign * size, signs, sizes)
moderate = st.floats(-50, 50)


def printed_cardano(phi, beta, alpha, sign):
    q = sign * (abs(phi) + alpha + 2 * mp.sqrt(3) / 9 * abs(beta) ** mp.mpf(1.5))
    root = mp.sqrt(max(q**2 / 4 + sign * beta**3 / 27, 0))
    return sum(mp.sign(z) * mp.cbrt(abs(z)) for z in (-q / 2 + root, -q / 2 - root))


def printed_quadratic(phi, beta, alpha, branch):
    return (beta + branch * mp.sqrt(beta**2 + 4 * (abs(phi) + alpha))) / 2


def printed_quartic(phi, beta, alpha, branch, weight=1):
    b, c = weight * abs(beta) / 2, abs(phi) + alpha + abs(beta) / (2 * weight)
    return branch * mp.sqrt((b + mp.sqrt(b**2 + 4 * c)) / 2)


def printed_sontag(a, b):
    return -(a + mp.sqrt(a**2 + b**4)) / b if b else 0


POLYNOMIAL = [
    (formulas.cardano_lyapunov, printed_cardano, lambda v, s: s * v**3),
    (formulas.quadratic, printed_quadratic, lambda v, s: -(v**2)),
    (formulas.quartic, printed_quartic, lambda v, s: -(v**4)),
]


def agrees(function, printed, *arguments):
    with mp.workdps(900):
        expected = float(printed(*map(mp.mpf, arguments)))
    return function(*arguments) == pytest.approx(expected, rel=1e-14, abs=1e-300)


@pytest.mark.parametrize(("function", "printed", "_"), POLYNOMIAL)
@given(numbers, numbers, sizes, signs)
def test_precision_over_200_orders(function, printed, _, phi, beta, alpha, sign):
    assert agrees(function, printed, phi, beta, alpha, sign)


@given(numbers, numbers, sizes, signs, st.floats(1e-6, 1e6))
def test_quartic_weight(phi, beta, alpha, sign, weight):
    assert agrees(formulas.quartic, printed_quartic, phi, beta, alpha, sign, weight)


@given(numbers, numbers)
def test_sontag_precision(a, b):
    assert agrees(formulas.sontag, printed_sontag, a, b)
    assert agrees(formulas.lin_sontag, lambda a, b: printed_sontag(a, b) / (1 + mp.sqrt(1 + b**2)), a, b)


@given(sizes, signs)
def test_discriminant_boundary(size, sign):
    assert formulas.cardano_lyapunov(0, -sign * size, 0, sign) == pytest.approx(
        -sign * 2 * (size / 3) ** 0.5, rel=1e-14, abs=0
    )


@pytest.mark.parametrize(("function", "_", "power"), POLYNOMIAL)
@given(numbers, moderate, sizes, signs)
def test_decay(function, _, power, phi, beta, alpha, sign):
    v = function(phi, beta, alpha, sign)
    terms = [phi, beta * v, power(v, sign), alpha]
    assert sum(terms) <= 1e-13 * sum(map(abs, terms)) + 1e-300


@pytest.mark.parametrize("function", [entry[0] for entry in POLYNOMIAL])
@given(moderate, moderate, st.floats(0, 50), signs)
def test_continuity_and_origin(function, phi, beta, alpha, sign):
    assert function(0, 0, 0, sign) == 0
    assert abs(function(phi + 1e-12, beta + 1e-12, alpha + 1e-12, sign) - function(phi, beta, alpha, sign)) < 2e-3


@given(moderate, st.lists(moderate, min_size=1, max_size=6), st.floats(0.01, 50), st.floats(0, 50), signs)
def test_descartes(phi, lower, leading, alpha, branch):
    coefficients = [*lower, -leading * branch ** (len(lower) + 1)]
    v = formulas.descartes(phi, coefficients, alpha, branch)
    terms = [phi, alpha, *(b * v**k for k, b in enumerate(coefficients, 1))]
    assert sum(terms) <= 1e-12 * sum(map(abs, terms)) + 1e-300
    kept = [abs(phi) + alpha, *(max(b * branch**k, 0) for k, b in enumerate(lower, 1)), -leading]
    assert branch * v == pytest.approx(abs(np.polynomial.Polynomial(kept).roots()).max(), rel=1e-8, abs=1e-8)


@given(moderate, moderate.filter(lambda b: abs(b) > 1e-3))
def test_sontag_decay_and_bound(a, b):
    assert a + b * formulas.sontag(a, b) == pytest.approx(-np.hypot(a, b * b), rel=1e-9)
    if a < 0.99 * abs(b):
        assert abs(v := formulas.lin_sontag(a, b)) <= 1
        assert a + b * v < 0


def test_arrays_broadcast():
    v = formulas.quadratic([[0.0], [4.0]], [0.0, 3.0], 0, 1)
    assert v.tolist() == [[0, 3], [2, 4]]
    assert formulas.sontag([1, 0], [0, 2]).tolist() == [0, -2]
    assert formulas.descartes([0, 8], [0, 0, -1], 0, 1) == pytest.approx([0, 2])


@pytest.mark.parametrize(
    ("arguments", "cause"), [((1, 1, -1, 1), "alpha"), ((1, 1, 1, 0), "branch"), ((1, 1, 1, 1, 0), "weight")]
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        formulas.quartic(*arguments)


def test_needs_only_numpy():
    code = "import sys, femctrl.formulas; sys.exit(bool({'scipy', 'skfem', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
