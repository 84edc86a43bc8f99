"""The refinement of a mesh, its spaces, and the system on them, each by itself."""

import numpy as np
import pytest
import skfem
from skfem.models import laplace, mass

import femctrl as fc
from femctrl.backends.mesh.assembly.system import MeshSystem
from femctrl.backends.mesh.elements.roots import RootMesh, placed
from femctrl.backends.mesh.elements.shapes import SHAPES
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.backends.mesh.field import MeshField
from femctrl.backends.mesh.indicator import Indicator
from femctrl.expressions.function import Function
from femctrl.expressions.peaks import peak_boxes

MESHES = {
    "line": skfem.MeshLine().refined(1),
    "triangles": skfem.MeshTri.init_lshaped(),
    "quadrilaterals": skfem.MeshQuad().refined(1),
    "tetrahedra": skfem.MeshTet(),
    "hexahedra": skfem.MeshHex(),
}
EACH_MESH = pytest.mark.parametrize("mesh", MESHES.values(), ids=MESHES)


def refined(roots, rounds=3):
    tree, rng = CellTree.of(roots), np.random.default_rng(1)
    for _ in range(rounds if roots.shape.is_simplex else 1):
        tree = tree.changed(rng.choice([0, 0, 2], len(tree)) + (len(tree) < 9))
    return tree


def system_on(roots, degree, **plant):
    equations = placed(fc.Plant(**{"diffusion": 1, "boundaries": {"others": "u_n = 0"}} | plant), roots).equations
    return MeshSystem(equations, MeshSpace(refined(roots), degree))


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.name)
def test_a_rule_integrates_its_highest_power(shape):
    points, weights = shape.rule(3)
    expected = 120 / np.prod(np.arange(1, 6 + shape.dimension)) if shape.is_simplex else 1 / 6
    assert weights @ points[:, -1] ** 5 == pytest.approx(expected)


@EACH_MESH
def test_a_refinement_conforms_and_keeps_its_names(mesh):
    tree = refined(RootMesh.of(mesh))
    finer = tree.skfem_mesh
    assert len(finer.boundary_facets()) == len(tree.facets_in(tree.roots.is_outer).cells)  # so none hangs
    on_left = finer.facets_satisfying(lambda x: np.isclose(x[0], mesh.p[0].min()), boundaries_only=True)
    assert set(finer.boundaries["left"]) == set(on_left)
    assert np.array_equal(CellTree.of(tree.roots, tree.keys).keys, tree.keys)
    assert len(tree.changed(-99)) == mesh.nelements


def test_a_curved_boundary_stays_on_its_curve():
    tree = CellTree.of(RootMesh.of(skfem.MeshTri2.init_circle(2))).changed(4)
    mesh = tree.skfem_mesh
    radii = np.linalg.norm(mesh.p[:, mesh.boundary_nodes()], axis=0)
    assert abs(radii - 1).max() < 1e-4  # the straight sides would be off by 2e-2


@EACH_MESH
def test_interpolation_holds_a_polynomial(mesh):
    def polynomial(points):
        return (1 + points.sum(axis=1)) ** 2

    roots = RootMesh.of(mesh)
    coarse, fine = MeshSpace(CellTree.of(roots), 2), MeshSpace(refined(roots), 2)
    for old, new in ((coarse, fine), (fine, coarse)):
        assert MeshField(old, polynomial(old.points)).on(new).u == pytest.approx(polynomial(new.points))


@EACH_MESH
@pytest.mark.parametrize("degree", [2, 4])
def test_the_matrices_are_those_of_scikit_fem(mesh, degree):
    system = system_on(RootMesh.of(mesh), degree + (degree > 2 and mesh.dim() < 3))
    basis, u = system.space.basis, np.random.default_rng(0).standard_normal(system.space.dofs)
    assert system.field_mass("u") @ u == pytest.approx(mass.assemble(basis) @ u, abs=1e-12)
    inner, y = basis.complement_dofs(basis.get_dofs()), system.vector({"u": MeshField(system.space, u)}, {})
    residual = system.residual(np.zeros(1), y[None], 0 * y[None])[0]
    assert residual[inner] == pytest.approx(-(laplace.assemble(basis) @ u)[inner], abs=1e-9)


def test_the_jacobian_is_the_residual_s_derivative():
    system = system_on(
        RootMesh.of(MESHES["triangles"]),
        3,
        diffusion="1 + u^2",
        convection=["u^2", "z*u"],
        reaction="sin(u)*integral(u^2) + at(u, -0.3, 0.2)*u_y",
        states={"z": {"initial": 1, "rate": "integral(u_n, left) - z"}},
        boundaries={"left": "u + u^3 = z", "others": "u_n = -u^3 + V"},
    )
    y, change = np.random.default_rng(0).standard_normal((2, system.layout.size))
    change[-1] = 0
    below, above = system.residual(np.zeros(2), y + np.outer([-1e-6, 1e-6], change), np.zeros((2, len(y))))
    assert system.pencil(0.0, y, ()).jacobian_times(change) == pytest.approx((above - below) / 2e-6, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("name", ["triangles", "quadrilaterals", "tetrahedra", "hexahedra"])
def test_the_indicator_vanishes_on_a_solution_only(name):
    system = system_on(RootMesh.of(MESHES[name]), 2, reaction=-2, boundaries={"others": "u = x^2 + y"})
    x, y = system.space.points.T[:2]
    for u, is_solution in ((x**2 + y, True), (x**2 + y + 0.1 * abs(x - 0.5), False)):
        state = system.vector({"u": MeshField(system.space, u)}, {})
        assert (Indicator(system).of_step(0.0, state, 0 * state, 1.0)[0].max() < 1e-10) == is_solution


@pytest.mark.parametrize(("x", "y"), [(0.5, 0.5), (0.31, 0.77), (1, 0)])
def test_a_narrow_peak_is_found_and_a_wide_one_is_not(x, y):
    def boxes(width):
        tree = Function(f"exp(-((x - {x})^2 + (y - {y})^2)/{width}^2)", ("x", "y"), "peak").tree
        return peak_boxes([tree], {"x": (0, 1), "y": (0, 1)}).boxes

    assert 0 < len(boxes(1e-4)) < 20 and abs(boxes(1e-4).mean(axis=2) - [x, y]).max() < 1e-3
    assert not len(boxes(0.3))


def turned(mesh):
    """The same cells, each with its vertices in an order of its own."""
    corners = mesh.refdom.p.T
    rng = np.random.default_rng(0)
    t = mesh.t.copy()
    for cell in t.T:
        moved = abs(corners[:, rng.permutation(mesh.dim())] - rng.integers(0, 2, mesh.dim()))
        cell[:] = cell[abs(moved[:, None] - corners).sum(axis=2).argmin(axis=1)]
    return type(mesh)(mesh.p, t)


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (skfem.MeshTri().refined(1), 12),
        (turned(skfem.MeshQuad().refined(1)), 8),
        (skfem.MeshTet(), 8),
        (turned(skfem.MeshHex().refined(1)), 4),
    ],
    ids=["triangles", "quadrilaterals", "tetrahedra", "hexahedra"],
)
def test_a_basis_of_high_degree_holds_a_polynomial(mesh, degree):
    def polynomial(x):
        return (0.3 + x[0] - 0.6 * x[1] + 0.2 * x[-1]) ** degree

    space = MeshSpace(CellTree.of(RootMesh.of(mesh)), degree)
    basis, u = MeshField(space, polynomial(space.points.T)).in_skfem()
    assert RootMesh.of(mesh).unknowns(degree) == basis.N
    for own in (basis, skfem.InteriorFacetBasis(basis.mesh, basis.elem, intorder=2, side=1)):
        assert np.asarray(own.interpolate(u)) == pytest.approx(
            polynomial(np.asarray(own.global_coordinates())), abs=1e-9
        )
    assert basis.probes(np.full((mesh.dim(), 1), 0.3)) @ u == pytest.approx(polynomial(np.full(mesh.dim(), 0.3)))
