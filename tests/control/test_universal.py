import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st

import femctrl as fc

BASIS = skfem.Basis(skfem.MeshLine(), skfem.ElementLineP1())


def measurement(plant, V=0.7, phi=-2.0, slope=1.3, bulk=1.0):
    state = fc.measure(plant, BASIS, np.full(2, bulk))._state.with_values({"u_x@0": slope, "u_x@1": slope})
    return fc.Measurement(0.0, V, phi, slope, state)


def test_the_papers_formulas():
    eps, g, c = 0.4, 1.3, 2.7
    sigma, b = eps * g, g / 2
    cubic = [1, 0, 1.5 * sigma, -1.5 * c - sigma**1.5 / 2**0.5]
    expected = {
        "u^2": max(np.roots(cubic).real),
        "-u^2": min(np.roots(np.multiply(cubic, [1, 1, -1, -1])).real),
        "u": -sigma - (sigma**2 + 2 * c) ** 0.5,
        "u^3": -((2 / 3 * (b + (b * b + 3 * (c + eps**2 * b)) ** 0.5)) ** 0.5),
    }
    for convection, v in expected.items():
        left, right = fc.Plant(eps, convection), fc.Plant(eps, f"-({convection})", actuator="right")
        assert fc.UniversalLaw(left)(measurement(left)) == pytest.approx(v)
        assert fc.UniversalLaw(right)(measurement(right, slope=-g)) == pytest.approx(v)


@given(
    st.lists(st.sampled_from([0, 0.3, 1, 7]), min_size=1, max_size=5).filter(any),
    *[st.sampled_from([1, -1])] * 2,
    *[st.floats(-30, 30)] * 2,
    st.floats(0, 30),
)
def test_any_helpful_polynomial(sizes, sign, inward, phi, slope, V):
    C = np.polynomial.Polynomial([0, *(inward * size * sign ** (k + 1) for k, size in enumerate(sizes, 1))])
    plant = fc.Plant(0.4, lambda u: C(u), actuator="left" if inward > 0 else "right")
    law = fc.UniversalLaw(plant, "2*V")
    v = law(measurement(plant, V, phi, slope))
    terms = [phi, inward * (C.integ()(v) - v * C(v)), -inward * 0.4 * slope * v, 2 * V]
    assert sum(terms) <= 1e-11 * sum(map(abs, terms)) + 1e-300
    assert law(measurement(plant, V + 1e-14, phi + 1e-14, slope + 1e-14)) == pytest.approx(v, abs=2e-2)
    assert law(measurement(plant, 0, 0, 0)) == 0


def test_auto_opposes_the_bulk():
    plant = fc.Plant(1, "u")
    assert [np.sign(fc.UniversalLaw(plant)(measurement(plant, bulk=b))) for b in (1.0, -1.0)] == [-1, 1]


@pytest.mark.parametrize(
    ("convection", "options", "cause"),
    [
        ("-u", {}, r"term -1\*u .*actuator = 'right'"),
        ("-2*u^3", {}, r"term -2\*u\^3 .*actuator = 'right'"),
        ("u^2 - u", {}, r"term -1\*u .*actuator = 'right'"),
        ("u^3 - u", {}, r"term -1\*u .*neither end"),
        ("u^4 - u^2", {}, r"term -1\*u\^2 .*neither end"),
        ("0", {}, "has none"),
        ("sin(u)", {}, "polynomial"),
        ("u^2", {"branch": "negative"}, "only the positive"),
    ],
)
def test_refusals(convection, options, cause):
    with pytest.raises(ValueError, match=cause):
        fc.UniversalLaw(fc.Plant(1, convection), **options)


@pytest.mark.slow
def test_mixed_convection_in_both_loops():
    plant = fc.Plant(0.5, "u + u^3", "u")
    run = fc.simulate(plant, "3*(1 - x)", 2, fc.UniversalLaw(plant))
    assert run.outcome == "no_solution" and run.decay_held
    # The root's least value, at zero flux, is where the solution ends.
    v, V, phi = (run.history[name][-1] for name in ("v", "V", "Phi"))
    assert 0.75 * v**4 == pytest.approx(V + abs(phi), rel=1e-3)

    unstable = fc.Plant(1, "u + 5*u^3", "12*u")
    law = fc.Sampled(fc.UniversalLaw(unstable), 0.02)
    sigma = 0.1 * np.pi
    c = 0.0025 + abs(0.06 - 0.005 * np.pi**2)
    first = fc.simulate(unstable, "0.1*sin(pi*x)", 0.04, law, frames=2).history["v"][0]
    assert first == pytest.approx(-max(np.roots([-3.75, 0, 0, sigma, c]).real))
