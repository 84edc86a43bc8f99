import numpy as np
import pytest
from known import dense

from femctrl.backends.line.elements import elimination
from femctrl.backends.line.elements.elimination import LapackBand
from femctrl.backends.line.elements.space import LineSpace

BANDS = [elimination.LapackBand, elimination.LoopBand]


@pytest.mark.parametrize("kind", BANDS)
@pytest.mark.parametrize(("degree", "elements"), [(1, 2), (1, 9), (2, 1), (3, 5), (12, 3)])
@pytest.mark.parametrize("diagonal", [0, 1, 100], ids=["every pivot swapped", "some", "none"])
def test_against_a_dense_solve(kind, degree, elements, diagonal):
    random, n = np.random.default_rng(1), degree * elements + 1
    rows = np.arange(n)[:, None] + np.arange(-degree, degree + 1)
    mass, jacobian = random.normal(size=(2, *rows.shape)) * ((rows >= 0) & (rows < n))
    mass[:, degree] *= max(diagonal, 1e-9)
    jacobian[:, degree] *= diagonal
    shifts, right = np.array([2, 1 + 3j, -1j]), random.normal(size=(3, n, 2)) @ [1, 1j]
    factors = kind.of(mass, jacobian, shifts)
    for count in (1, 3):
        for shift, b, x in zip(shifts, right, factors.solve(right[:count].copy()), strict=False):
            expected = np.linalg.solve(dense(shift * mass - jacobian), b)
            assert x == pytest.approx(expected, abs=1e-9 * abs(expected).max())


@pytest.mark.parametrize("kind", BANDS)
def test_a_singular_matrix_gives_no_finite_answer(kind):
    band = np.ones((5, 3))
    with np.errstate(all="ignore"):
        assert not np.isfinite(kind.of(band, band, np.array([1 + 0j])).solve(np.ones((1, 5), complex))).all()


@pytest.mark.parametrize("kind", BANDS)
def test_the_product_with_a_symmetric_mass(kind):
    band, x = np.array([[0, 4, 1], [1, 5, 2], [2, 6, 0.0]]), np.array([1.0, 10, 100])
    assert kind.of(band, 0 * band, np.array([1 + 0j])).mass_times(x) == pytest.approx([14, 251, 620])


def test_a_singular_band_gives_no_finite_solution():
    mass = np.array([[0.0, 1, 0], [0, 0, 0], [0, 1, 0]])
    assert np.isnan(LapackBand.of(mass, 0 * mass, np.ones(1, complex)).solve(np.ones((1, 3), complex))).all()


def test_a_mass_matrix_that_is_not_positive_is_reported():
    with pytest.raises(np.linalg.LinAlgError, match="dpbsv"):
        LineSpace(np.array([0.0, 1.0, 0.5]), 2).solve_mass(np.ones(5), (None, None))
