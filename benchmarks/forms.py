"""The cost of a plant from forms: python benchmarks/forms.py.

It is timed beside the same typed plant on a fixed mesh. Then a cavity with a driven lid is solved to a relative 1e-3
in V and at a probe, by femctrl and by two loops written for it, with the method of ``plane.py``.
"""

import ngsolve as ng
import numpy as np
import skfem
from ngsolve.meshes import MakeStructured2DMesh
from plane import Solver, quickest, steps, timed
from skfem.helpers import ddot, div, dot, grad, mul
from skfem.models.poisson import laplace, mass
from tabulate import tabulate

import femctrl as fc

VISCOSITY, T_END = 0.02, 2.0
#: V and the probe at the end, from a spectral method for the stream function
TRUE = np.array([0.00807262489, -0.109097334])
ELEMENTS = {"u": skfem.ElementVector(skfem.ElementTriP2()), "p": skfem.ElementTriP1()}


def heat(is_typed):
    boundaries = {"left": "u = v*sin(pi*y)", "others": "u = 0"}
    load = skfem.LinearForm(lambda z, w: (24 * w.u - w.u**3 - 2 * w.u * w.u.grad[0]) * z)
    plant = fc.FormPlant(skfem.ElementTriP2(), mass=mass, stiffness=laplace, load=load, boundaries=boundaries)
    if is_typed:
        plant = fc.Plant(1, ["-u^2", 0], "24*u - u^3", boundaries=boundaries)
    settings = {"mesh": skfem.MeshTri().refined(5), "degree": 2, "adapt": False, "frames": 2}
    return fc.simulate(plant, "sin(pi*x)*sin(pi*y)", 0.3, fc.Formula("-3*integral(u)"), **settings)


def lid_speed(t, probe):
    return (1 - np.exp(-5 * t)) * (1 + 3 * probe)


def square(divisions):
    return skfem.MeshTri.init_tensor(*[np.linspace(0, 1, divisions + 1)] * 2)


@skfem.BilinearForm
def flow_mass(u, p, z, q, w):
    return dot(u, z)


def in_femctrl(adapts, divisions, tolerance):
    @skfem.LinearForm
    def load(z, q, w):
        return w.p * div(z) + div(w.u) * q - VISCOSITY * ddot(grad(w.u), grad(z)) - dot(mul(grad(w.u), w.u), z)

    boundaries = {"top": ["u[0] = 16*v*x^2*(1 - x)^2", "u[1] = 0"], "others": "u = 0"}
    plant = fc.FormPlant(
        ELEMENTS, mass=flow_mass, load=load, boundaries=boundaries, outputs={"probe": "at(u[0], 0.5, 0.5)"}
    )
    law = fc.Formula("(1 - exp(-5*t))*(1 + 3*probe)")
    run = fc.simulate(plant, 0, T_END, law, mesh=square(divisions), adapt=bool(adapts), tolerance=tolerance, frames=2)
    return np.array([run.history["V"][-1], run.history["probe"][-1]]) / TRUE


def in_scikit_fem(degree, divisions, count):
    """The second-order backward formula, with the convection linearised about an extrapolation and assembled anew."""
    basis = skfem.Basis(square(divisions), ELEMENTS["u"] * ELEMENTS["p"])
    stokes = skfem.BilinearForm(
        lambda u, p, z, q, w: VISCOSITY * ddot(grad(u), grad(z)) - p * div(z) - div(u) * q + 1e-9 * p * q
    )
    convection = skfem.BilinearForm(lambda u, p, z, q, w: dot(mul(grad(u), w.wind), z))
    M, K = flow_mass.assemble(basis), stokes.assemble(basis)
    along_x = basis.get_dofs(lambda x: x[1] == 1).all("u^1^1")
    held = basis.get_dofs().all(["u^1^1", "u^2^1"])
    x, y = basis.doflocs
    middle = np.flatnonzero((x == 0.5) & (y == 0.5))[0]
    lid = basis.zeros()
    lid[along_x] = 16 * (x * (1 - x))[along_x] ** 2
    dt = T_END / count
    u = before = basis.zeros()
    for step in range(count):
        guess = 2 * u - before
        weight, past = (1.5, 2 * u - 0.5 * before) if step else (1, u)
        matrix = weight / dt * M + K + convection.assemble(basis, wind=basis.interpolate(guess)[0])
        given = lid * lid_speed((step + 1) * dt, guess[middle])
        before, u = u, skfem.solve(*skfem.condense(matrix, M @ past / dt, x=given, D=held))
    return np.array([u @ M @ u / 2, u[middle]]) / TRUE


def in_ngsolve(degree, divisions, count):
    """The same formula with the convection explicit, so that it factorises twice in all."""
    mesh = MakeStructured2DMesh(False, divisions, divisions)
    space = ng.VectorH1(mesh, order=degree, dirichlet=".*") * ng.H1(mesh, order=degree - 1)
    (u, p), (z, q) = space.TnT()
    stokes = VISCOSITY * ng.InnerProduct(ng.grad(u), ng.grad(z)) - p * ng.div(z) - ng.div(u) * q - 1e-9 * p * q
    dt = T_END / count
    M = ng.BilinearForm(u * z * ng.dx).Assemble().mat
    matrices = [ng.BilinearForm((weight / dt * u * z + stokes) * ng.dx).Assemble().mat for weight in (1, 1.5)]
    inverses = [each.Inverse(space.FreeDofs(), inverse="sparsecholesky") for each in matrices]
    convection = ng.BilinearForm((ng.grad(u) * u) * z * ng.dx, nonassemble=True).mat
    lid, now, before, guess = (ng.GridFunction(space) for _ in range(4))
    lid.components[0].Set((16 * (ng.x * (1 - ng.x)) ** 2, 0), definedon=mesh.Boundaries("top"), dual=True)
    middle = mesh(0.5, 0.5)
    for step in range(count):
        guess.vec.data = 2 * now.vec - before.vec
        past = (2 * now.vec - 0.5 * before.vec if step else 1 * now.vec).Evaluate()
        before.vec.data = now.vec
        now.vec.data = lid_speed((step + 1) * dt, guess.components[0](middle)[0]) * lid.vec
        load = (1 / dt * (M * past) - convection * guess.vec - matrices[step > 0] * now.vec).Evaluate()
        now.vec.data += inverses[step > 0] * load
    return np.array([ng.InnerProduct((M * now.vec).Evaluate(), now.vec) / 2, now.components[0](middle)[0]]) / TRUE


SOLVERS = {
    "femctrl": Solver(in_femctrl, [(0, 12), (0, 14), (1, 8)], (0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4)),
    "scikit-fem, assembling at each step": Solver(in_scikit_fem, [(2, 12), (2, 14), (2, 16)], steps(12, 7)),
    "NGSolve": Solver(in_ngsolve, [(5, 4), (6, 4), (4, 6), (4, 8)], steps(12, 8)),
}

if __name__ == "__main__":
    typed, from_forms = (min(timed(heat, is_typed)[0] for _ in range(3)) for is_typed in (True, False))
    print(f"On a fixed mesh: typed {typed:.3g} s, from forms {from_forms:.3g} s, a ratio of {from_forms / typed:.2f}\n")
    found = {name: quickest(solver, np.ones(2), 1e-3) for name, solver in SOLVERS.items()}
    rows = [[name, settings, f"{error:.1e}", f"{seconds:.3g}"] for name, (seconds, error, settings) in found.items()]
    print(tabulate(rows, ("Solver", "Settings", "Error", "Seconds"), "github", disable_numparse=True))
