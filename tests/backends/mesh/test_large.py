"""The iterative solver, the choice of the degree, and what is assembled once."""

import gc

import numpy as np
import pytest
import skfem
from scipy import sparse
from skfem.models import laplace, mass

import femctrl as fc
from femctrl.backends.choice import chosen_backend
from femctrl.backends.mesh import iteration, solvers
from femctrl.backends.mesh.assembly import cells
from femctrl.backends.mesh.elements.roots import RootMesh
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.expressions.kinds import separated
from femctrl.expressions.parser import parse
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import total, variable
from femctrl.system.pencil import Factors, SparseFactors

SQUARE, CUBE = [[0, 1]] * 2, [[0, 1]] * 3
COLD = {"others": "u = 0"}


@pytest.fixture
def many_levels(monkeypatch):
    monkeypatch.setattr(iteration, "_COARSEST", 10)


@pytest.mark.parametrize(
    "text", ["2*u + x*(u_x - 3*v*u) - t", "(u - 350)^2/x", "where(x < 0.5, sqrt(0.5 - x + 0*u^2)*u, v)"]
)
def test_a_tree_is_the_sum_of_its_products(text):
    values = {"x": np.array([0.2, 0.7]), "u": np.array([350 + 1e-6, 2]), "u_x": 0.3, "v": 5.0, "t": 0.1}
    tree = parse(text, {name: variable(name) for name in values})
    summed = total(each.tree for each in separated(tree, frozenset("x"), frozenset("vt")))
    assert values_of([summed], values)[summed] == pytest.approx(values_of([tree], values)[tree], rel=1e-12, abs=0)


@pytest.mark.parametrize("shift", [30, 20 + 30j])
@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("divisions", [2, 6])
def test_each_way_inverts_the_whole_pencil(divisions, method, shift, many_levels):
    other = {"diffusion": 2, "reaction": "u - w", "initial": 0, "boundaries": {"others": "w_n = u - w"}}
    sides = {"left": "u = v", "top": "u + u^3 = z", "others": "flux(u) = -u^3"}
    states = {"z": {"initial": 1, "rate": "integral(u_n, left) - z"}}
    plant, backend = chosen_backend(
        fc.Plant(
            "1 + u^2", ["u", 0], "integral(w)", domain=SQUARE, boundaries=sides, fields={"w": other}, states=states
        ),
        divisions,
    )
    system = backend.meshes(backend.settings({"degree": 3, "linear_solver": method})).coarsest(plant.equations)
    y, right = np.random.default_rng(0).uniform(0, 0.1, (2, system.layout.size))
    pencil = system.pencil(0.0, y, ())
    M, J = pencil.dense()
    factors = Factors(pencil, complex(shift))
    assert (shift * M - J) @ factors.solve(right) == pytest.approx(right, abs=1e-8)
    assert factors.solve_transposed(right) @ (shift * M - J) == pytest.approx(right, abs=1e-8)


def test_an_iteration_that_does_not_converge_is_no_answer(many_levels):
    basis = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP1())
    M, K = (sparse.csr_array(form.assemble(basis)) for form in (mass, laplace))
    solver = iteration.Iteration(K - 3000 * M, iteration.Hierarchy(K + M, None), 1e-10)
    with pytest.raises(iteration.Stalled):
        solver.solve(np.cos(np.arange(basis.N) ** 2.0))


def test_a_stalled_iteration_gives_way_to_the_factors(monkeypatch, many_levels):
    monkeypatch.setitem(solvers._ITERATED, 2, (0, 0))
    monkeypatch.setattr(iteration, "_MOST_RESTARTS", 0)
    plant = fc.Plant(1, domain=SQUARE, boundaries=COLD)
    run = fc.simulate(plant, "sin(pi*x)*sin(pi*y)", 0.05, frames=2)
    assert run([0.5, 0.5]) == pytest.approx(np.exp(-0.1 * np.pi**2), rel=1e-4)
    assert fc.simulate(plant, "sin(pi*x)*sin(pi*y)", 0.05, linear_solver="iterative").outcome == "solver_failed"


@pytest.mark.slow
def test_a_run_and_a_spectrum_by_iteration_in_many_blocks(monkeypatch, many_levels, tmp_path):
    monkeypatch.setattr(cells, "_BLOCK", 2000)
    root = 1.0768739863118038  # of k tan k = 2
    plant = fc.Plant(1, domain=CUBE, boundaries={"left": "u_n = v", "others": "u_n = 0"})
    law = fc.Formula("-2*integral(u, left)")
    case = fc.Case.of(plant, f"cos({root}*(1 - x))", 0.2, law, mesh=2, degree=3, frames=2, linear_solver="iterative")
    case.run().export(tmp_path, figures=None)
    run = fc.load(tmp_path).resume(0.4)
    assert run([1, 0.2, 0.3]) == pytest.approx(np.exp(-0.4 * root**2), rel=1e-4)
    assert run.case["solve"]["linear_solver"] == "iterative" and run.behaviour == "decays"
    assert fc.stability(case).growth_rate == pytest.approx(-(root**2), rel=1e-4)


def test_few_factors_stay_alive():
    gc.collect()
    counts = []

    def count(row):
        counts.append(sum(isinstance(each, SparseFactors) for each in gc.get_objects()))

    plant = fc.Plant(1, reaction="-u^3", domain=SQUARE, boundaries={"others": "u_n = -u"})
    fc.simulate(plant, "x", 0.5, mesh=8, degree=3, adapt=False, frames=2, tolerance=1e-3, progress=count)
    assert len(counts) > 8 and 2 <= max(counts) <= 4


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
@pytest.mark.slow
def test_the_degree_rises_for_a_smooth_solution_and_the_run_resumes(kind, tmp_path):
    mesh = kind()
    mode = "*".join(f"cos(pi*{axis})" for axis in "xyz"[: mesh.dim()])
    plant = fc.Plant(1, boundaries={"others": "u_n = 0"})
    fc.simulate(plant, mode, 0.01, mesh=mesh, tolerance=1e-2 if kind is skfem.MeshTet else 1e-3, frames=2).export(
        tmp_path
    )
    run = fc.load(tmp_path).resume(0.02)
    assert run.record.frames[-1].field.space.degree >= 6 and run.resolved
    expected = np.cos(0.2 * np.pi) ** mesh.dim() * np.exp(-0.02 * mesh.dim() * np.pi**2)
    assert run([0.2] * mesh.dim()) == pytest.approx(expected, abs=run.case["solve"]["tolerance"])


def test_a_given_degree_is_kept_and_a_fine_mesh_gets_a_low_one():
    plant = fc.Plant(1, domain=SQUARE, boundaries=COLD)
    run = fc.simulate(plant, "sin(pi*x)*sin(pi*y)", 0.01, mesh=1, degree=3, frames=2)
    assert run.record.frames[-1].field.space.degree == 3
    assert [chosen_backend(plant, count)[1].settings({}).degree for count in (4, 50, 100, 250)] == [4, 3, 2, 1]


@pytest.mark.slow
def test_each_cell_of_a_mesh_of_over_half_a_million_knows_its_root():
    roots = RootMesh.of(skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 521)] * 2))
    tree = CellTree.of(roots)
    finer = tree.changed(1 * (np.arange(len(tree)) == len(tree) - 1))
    assert np.array_equal(tree.root, np.arange(2 * 520**2))
    assert finer.root[-2:].tolist() == [len(tree) - 1] * 2
