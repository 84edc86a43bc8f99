"""Forms whose fields spread only through each other, or whose diffusion degenerates, against closed forms."""

import numpy as np
import pytest
import skfem
from pytest import approx
from scipy import sparse
from skfem.helpers import ddot, div, dot, grad
from skfem.models.poisson import mass

import femctrl as fc
from femctrl.system.pencil import SparseFactors

SQUARE = skfem.MeshTri().refined(2)
LINE = skfem.MeshLine(np.linspace(0, 1, 9))


def cahn_hilliard(mobility):
    @skfem.LinearForm
    def load(z, q, w):
        potential = (w.mu - w.c**3 + w.c) * q - 0.02 * dot(grad(w.c), grad(q))
        return potential - mobility * dot(grad(w.mu), grad(z))

    elements = {"c": skfem.ElementTriP2(), "mu": skfem.ElementTriP2()}
    return fc.FormPlant(elements, mass=skfem.BilinearForm(lambda c, mu, z, q, w: c * z), load=load)


#: That of cos πx cos πy, which is the fastest mode
SEPARATION = 2 * np.pi**2 * (1 - 0.04 * np.pi**2)


@pytest.mark.parametrize("mobility", [1e-6, 1, 1e5])
def test_a_mixture_separates_at_the_rate_of_its_fastest_mode(mobility):
    found = fc.stability(fc.Case.of(cahn_hilliard(mobility), 0, 1, mesh=SQUARE, tolerance=1e-3))
    assert found.growth_rate == approx(mobility * SEPARATION, rel=1e-3)
    assert "not ruled out" not in found.message


def test_a_chemical_potential_does_not_refine_the_first_mesh_to_its_limit():
    run = fc.simulate(cahn_hilliard(1), {"c": "1e-3*cos(pi*x)*cos(pi*y)"}, 0.1, mesh=SQUARE, tolerance=1e-2)
    assert run.history["V"][-1] == approx(1e-6 / 8 * np.exp(0.2 * SEPARATION), rel=1e-2)
    assert run.max_dofs < 2000


def test_sound_as_two_fields_has_the_dampers_rate():
    plant = fc.FormPlant(
        {"p": skfem.ElementLineP2(), "u": skfem.ElementDG(skfem.ElementLineP1())},
        mass=skfem.BilinearForm(lambda p, u, q, z, w: p * q + u * z),
        load={
            "domain": skfem.LinearForm(lambda q, z, w: w.u * grad(q)[0] - grad(w.p)[0] * z),
            "right": skfem.LinearForm(lambda q, z, w: w.v * q),
        },
        boundaries={"left": "p = 0"},
    )
    found = fc.stability(fc.Case.of(plant, 0, 1, fc.Formula("-0.5*at(p, 1)"), mesh=LINE, tolerance=1e-2))
    assert found.growth_rate == approx(-np.log(3) / 2, rel=1e-2)
    assert found.stable


def test_a_diffusion_that_vanishes_at_a_front():
    load = skfem.LinearForm(lambda z, w: -2 * w.u * dot(grad(w.u), grad(z)))
    plant = fc.FormPlant(skfem.ElementLineP1(), mass=mass, load=load)
    run = fc.simulate(plant, "max(1 - x^2/12, 0)", 2, mesh=LINE.scaled(8.0).refined(), tolerance=1e-3)
    assert run(0.0) == pytest.approx(3 ** (-1 / 3), rel=1e-3)  # Barenblatt's solution


def test_the_factors_for_a_discontinuous_pressure_stay_sparse():
    """With pivots off the diagonal, a symmetric ordering fills much of this matrix."""
    basis = skfem.Basis(SQUARE.refined(2), skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP0())
    stokes = skfem.BilinearForm(lambda u, p, z, q, w: ddot(grad(u), grad(z)) + dot(u, z) - p * div(z) - q * div(u))
    matrix = sparse.csr_array(stokes.assemble(basis))
    factors = SparseFactors(matrix, None)
    assert matrix @ factors.solve(np.ones(basis.N)) == approx(1)
    assert factors._lu.nnz < 0.1 * basis.N**2


def test_a_beam_as_displacement_and_moment_swings_at_its_first_frequency():
    plant = fc.FormPlant(
        {"u": skfem.ElementLineP2(), "m": skfem.ElementLineP2()},
        order=2,
        mass=skfem.BilinearForm(lambda u, m, z, q, w: u * z),
        stiffness=skfem.BilinearForm(lambda u, m, z, q, w: dot(grad(m), grad(z)) + m * q - dot(grad(u), grad(q))),
        boundaries={"others": ["u = 0", "m = 0"]},
    )
    run = fc.simulate(plant, {"u": "sin(pi*x)"}, 0.1, mesh=LINE, tolerance=1e-2)
    assert run(0.5) == approx(np.cos(0.1 * np.pi**2), abs=1e-2)


@pytest.mark.slow
def test_the_spurious_modes_of_plain_galerkin_transport_give_no_verdict():
    """Its true rate is 1 + ln 0.3, and unresolved waves grow faster."""
    load = skfem.LinearForm(lambda z, w: (w.u - grad(w.u)[0]) * z)
    plant = fc.FormPlant(skfem.ElementLineP2(), mass=mass, load=load, boundaries={"left": "u = v"})
    assert fc.stability(fc.Case.of(plant, 0, 1, fc.Formula("0.3*at(u, 1)"), mesh=LINE, tolerance=1e-3)).stable is None
