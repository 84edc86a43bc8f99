import numpy as np
import pytest
from scipy.integrate import quad

from femctrl.backends.line.adapt import estimate
from femctrl.backends.line.adapt.tree import Floor, Tree, siblings
from femctrl.backends.line.elements.field import LineField, project
from femctrl.backends.line.elements.space import LineSpace


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_projection_is_orthogonal_and_keeps_the_ends(degree):
    old, new = LineSpace(np.array([0, 0.2, 0.3, 0.9, 1]), degree), LineSpace(np.array([0, 0.45, 0.5, 1]), degree)
    field = LineField(old, np.exp(old.x) * np.cos(9 * old.x))
    moved = project(field, new)
    assert np.array_equal(moved.u[[0, -1]], field.u[[0, -1]])
    for values in np.eye(new.dofs)[1:-1]:
        test = LineField(new, values)
        moment = quad(lambda x, z=test: (moved(x) - field(x)) * z(x), 0, 1, points=[0.2, 0.3, 0.45, 0.5, 0.9])[0]
        assert abs(moment) < 1e-13


def test_a_jump_leaves_the_interior_moments():
    space = LineSpace(np.array([0, 0.5, 1]), 1)
    # M_II = 1/3 and M_IB = 1/12
    assert space.solve_mass(np.zeros(3), (1.0, 0.0)) == pytest.approx([1, -1 / 4, 0])


def test_refinement_is_sorted_graded_and_can_be_undone():
    roots = np.array([2.0, 2.3, 3.0])
    tree = Tree(roots).refined(np.array([2.31]), np.array([1e-9]), Floor(1e-4, 1e-4))
    assert 1e-4 <= tree.sizes.min() < 2e-4
    assert abs(np.log(tree.sizes[1:] / tree.sizes[:-1])).max() <= np.log(2.5)
    while siblings(tree.keys).size:
        tree = Tree(roots, np.delete(tree.keys, siblings(tree.keys) + 1))
    assert np.array_equal(tree.nodes, roots)


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 6, 8])
def test_indicator_tracks_the_interpolation_error(degree):
    space, x = LineSpace(np.linspace(0, 1, 17), degree), np.linspace(0, 1, 5001)
    field = LineField(space, np.tanh(8 * (space.x - 0.4)))
    assert 0.3 < estimate.truncation(field).max() / abs(field(x) - np.tanh(8 * (x - 0.4))).max() < 10
