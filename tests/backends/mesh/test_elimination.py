"""Unknowns that a diagonal gives are eliminated before a matrix is factorised."""

import numpy as np
import pytest
from scipy import sparse

from femctrl.backends.mesh.solvers import WithPivots, eliminated
from femctrl.system.pencil import factorised


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
@pytest.mark.parametrize(("rows", "columns"), [([5, 6], [5, 6]), ([0, 2], [4, 6])])
def test_the_inverse_is_that_of_the_whole(kind, rows, columns):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(7, 7)) + 1j * random.normal(size=(7, 7))
    matrix[np.ix_(rows, columns)] = np.diag([2.0, -3.0])
    pivots, complement = eliminated(kind(matrix), np.array(rows), np.array(columns))
    inverse, right = WithPivots(pivots, factorised(complement)), random.normal(size=7) + 0j
    assert complement.shape == (5, 5)
    assert matrix @ inverse.solve(right) == pytest.approx(right)
    assert inverse.solve_transposed(right) @ matrix == pytest.approx(right)


@pytest.mark.parametrize("block", [[[1, 0], [0, 0]], [[1, 1], [0, 1]]])
def test_a_block_that_is_no_regular_diagonal_stays(block):
    matrix = np.pad(np.array(block, float), (0, 2), constant_values=1)
    pivots, complement = eliminated(matrix, np.arange(2), np.arange(2))
    assert pivots is None
    assert complement is matrix
