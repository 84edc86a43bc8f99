"""Loops written by hand for the problems of ``plane.py``, in NGSolve and in plain scikit-fem, on uniform meshes."""

import ngsolve as ng
import numpy as np
import skfem
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass, unit_load

ng.SetNumThreads(1)

#: The implicit and the explicit rows of the third-order method ARS(4,4,3), whose diagonal is ½
IMPLICIT = [], [1 / 6], [-1 / 2, 1 / 2], [3 / 2, -3 / 2, 1 / 2]
EXPLICIT = [1 / 2], [11 / 18, 1 / 18], [5 / 6, -5 / 6, 1 / 2], [1 / 4, 7 / 4, 3 / 4, -7 / 4]
BDF5 = 137 / 60, (5, -5, 10 / 3, -5 / 4, 1 / 5)
#: Where the hot spot's error is measured, around its last place
AROUND_SPOT = np.random.default_rng(0).uniform([0.7, 0.35], [0.85, 0.45], (2000, 2)).T


def matrix(space, form):
    return ng.BilinearForm(form(*space.TnT()) * ng.dx, symmetric=True).Assemble().mat


def inverse(space, operator):
    return operator.Inverse(space.FreeDofs(), inverse="sparsecholesky")


def combined(vectors, weights):
    total = vectors[0].CreateVector()
    total.FV().NumPy()[:] = np.dot(weights, [each.FV().NumPy() for each in vectors])
    return total


def plate_in_ngsolve(degree, divisions, steps):
    """V at the end. The linear terms and the law are implicit, and the first step is divided, since v jumps."""
    space = ng.H1(MakeStructured2DMesh(True, divisions, divisions), order=degree, dirichlet=".*")
    (u, z), state, shape = space.TnT(), ng.GridFunction(space), ng.GridFunction(space)
    M, K = matrix(space, lambda u, z: u * z), matrix(space, lambda u, z: ng.grad(u) * ng.grad(z) - 25 * u * z)
    nonlinear, shifted = ng.BilinearForm(space, nonassemble=True), M.CreateMatrix()
    nonlinear += (u * u * ng.grad(z)[0] - u * u * u * z) * ng.dx(bonus_intorder=2)
    gain = ng.LinearForm(-3 * z * ng.dx).Assemble().vec
    state.Set(ng.sin(np.pi * ng.x) * ng.sin(np.pi * ng.y))
    shape.Set((1 - ng.x) * ng.sin(np.pi * ng.y), ng.BND, dual=True)
    for share, count in ((1 / 16, 4), (1 / 4, 3), (1, steps - 1)):
        dt = 0.3 / steps * share
        shifted.AsVector().data = 2 / dt * M.AsVector() + K.AsVector()
        solve = inverse(space, shifted)
        response = (shape.vec - solve * (shifted * shape.vec)).Evaluate()
        closing = 1 / (1 - ng.InnerProduct(gain, response))
        for _ in range(count):
            start, linear_loads, other_loads = (M * state.vec).Evaluate(), [], []
            for implicit, explicit in zip(IMPLICIT, EXPLICIT, strict=True):
                other_loads.append((nonlinear.mat * state.vec).Evaluate())
                right = combined([start, *linear_loads, *other_loads], 2 * np.array([1 / dt, *implicit, *explicit]))
                state.vec.data = solve * right
                state.vec.data += closing * ng.InnerProduct(gain, state.vec) * response
                linear_loads.append((2 / dt * (M * state.vec) - right).Evaluate())
    return ng.InnerProduct(state.vec, M * state.vec) / 2


@skfem.LinearForm
def plate_load(z, w):
    return w.u**2 * z.grad[0] - w.u**3 * z


def plate_in_scikit_fem(degree, divisions, steps):
    """V at the end, by BDF2 with one factorisation, and a load that is assembled at every step."""
    mesh, dt = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, divisions + 1)] * 2), 0.3 / steps
    basis = skfem.Basis(mesh, getattr(skfem, f"ElementTriP{degree}")())
    free, (x, y) = basis.complement_dofs(basis.get_dofs()), basis.doflocs
    M, K, gain = mass.assemble(basis), laplace.assemble(basis), -3 * unit_load.assemble(basis)
    u = before = np.sin(np.pi * x) * np.sin(np.pi * y)
    for step in range(steps):
        if step < 2:  # the first step is backward Euler's
            shifted = (M * ((1 + step / 2) / dt - 25) + K).tocsc()
            solve, response = splu(shifted[free][:, free]).solve, (x == 0) * np.sin(np.pi * y)
            response[free] = -solve((shifted @ response)[free])
        right = M @ (2 * u - before / 2 if step else u) / dt + plate_load.assemble(basis, u=2 * u - before)
        before, u = u, basis.zeros()
        u[free] = solve(right[free])
        u += gain @ u / (1 - gain @ response) * response
    return u @ M @ u / 2


def spot(x, y, t, exp=np.exp):
    return exp(-((x - 0.2 - 0.6 * t) * (x - 0.2 - 0.6 * t) + (y - 0.4) * (y - 0.4)) / 0.02**2)


def hot_spot_in_ngsolve(degree, divisions, steps):
    """u around the spot at the end, by BDF5 from exact first values."""
    space, dt = ng.H1(MakeStructured2DMesh(True, divisions, divisions), order=degree, dirichlet=".*"), 1 / steps
    t, state, past = ng.Parameter(0), ng.GridFunction(space), []
    exact, ahead, aside = spot(ng.x, ng.y, t, ng.exp), ng.x - 0.2 - 0.6 * t, ng.y - 0.4
    source = (3000 * ahead - 250_000 * (ahead * ahead + aside * aside) + 100) * exact
    load = ng.LinearForm(source.Compile() * space.TestFunction() * ng.dx(bonus_intorder=4))
    M = matrix(space, lambda u, z: u * z)
    solve = inverse(space, matrix(space, lambda u, z: BDF5[0] / dt * u * z + 0.01 * ng.grad(u) * ng.grad(z)))
    for step in range(steps + 1):
        t.Set(step * dt)
        if step < 5:
            state.Set(exact)
        else:
            state.vec.data = solve * (load.Assemble().vec + M * combined(past, np.array(BDF5[1]) / dt)).Evaluate()
        past = [state.vec.Copy(), *past[:4]]
    return state(space.mesh(*AROUND_SPOT)).ravel()


def l_shape_in_ngsolve(degree, divisions, steps):
    """The growth rate, by so many steps of inverse iteration."""
    from netgen.geom2d import SplineGeometry

    outline, corners = SplineGeometry(), [(0, 0), (0, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)]
    for corner in corners:
        outline.AppendPoint(*corner)
    for k in range(6):
        outline.Append(["line", k, (k + 1) % 6])
    space = ng.H1(ng.Mesh(outline.GenerateMesh(maxh=1 / divisions)), order=degree, dirichlet=".*")
    M, K = matrix(space, lambda u, z: u * z), matrix(space, lambda u, z: ng.grad(u) * ng.grad(z))
    solve, mode = inverse(space, K), ng.GridFunction(space)
    mode.Set(1)
    for _ in range(steps):
        mode.vec.data = solve * (M * mode.vec).Evaluate()
    return 12 - ng.InnerProduct(mode.vec, K * mode.vec) / ng.InnerProduct(mode.vec, M * mode.vec)


def box_in_ngsolve(degree, divisions, steps):
    """V at the end, by the implicit half of ARS(4,4,3) with so many steps in each period."""
    mesh, dt = MakeStructured3DMesh(True, divisions), 0.05 / steps
    space = ng.H1(mesh, order=degree, dirichlet="front|left|right|top|bottom")  # its "back" is x = 0
    z, state, shape = space.TestFunction(), ng.GridFunction(space), ng.sin(np.pi * ng.y) * ng.sin(np.pi * ng.z)
    M = matrix(space, lambda u, z: u * z)
    solve = inverse(space, matrix(space, lambda u, z: (2 / dt - 24) * u * z + ng.grad(u) * ng.grad(z)))
    flux, gain = (ng.LinearForm(form).Assemble().vec for form in (shape * z * ng.ds("back"), -8 * z * ng.dx))
    state.Set(ng.cos(np.pi * ng.x / 2) * shape)
    for step in range(7 * steps):
        if step % steps == 0:
            held = (ng.InnerProduct(gain, state.vec) * flux).Evaluate()
        start, loads = (M * state.vec).Evaluate(), []
        for implicit in IMPLICIT:
            right = combined([start, *loads], 2 * np.array([1 / dt, *implicit]))
            state.vec.data = solve * (right + held).Evaluate()
            loads.append((2 / dt * (M * state.vec) - right).Evaluate())
    return ng.InnerProduct(state.vec, M * state.vec) / 2
