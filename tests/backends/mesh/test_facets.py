import meshio
import numpy as np
import pytest
import skfem
from known import ROOT
from scipy.sparse.linalg import spsolve

import femctrl as fc

B = np.array([np.cos(0.6), np.sin(0.6)])
LINE = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 4)), skfem.ElementLineP2())


def profile(s):
    return (1 - s) * (0.7 + 2 * s)


def along_one_axis(kind):
    """A basis on a body of unit length along its direction, with the inlet at the start."""
    axes = (np.linspace(0, 1, 4), np.linspace(0, 0.4, 3), np.linspace(0, 2, 2))
    if kind == "box":
        mesh, element, b = skfem.MeshTet.init_tensor(*axes), skfem.ElementTetP2(), np.eye(3)[0]
    else:
        upright = skfem.MeshTri.init_tensor(*axes[:2])
        mesh, element, b = skfem.MeshTri(np.array([B, [-B[1], B[0]]]).T @ upright.p, upright.t), skfem.ElementTriP2(), B
    return skfem.Basis(mesh.with_boundaries({"inlet": lambda x: abs(b @ x) < 1e-9}), element), b


@pytest.mark.parametrize("kind", ["rotated rectangle", "box"])
@pytest.mark.parametrize("convection", ["u", "-u^2", "u^3", "u + u^3"])
def test_data_along_one_axis_get_the_v_of_the_line(kind, convection):
    (basis, b), plant = along_one_axis(kind), fc.Plant(0.4, convection, "4*u^3")
    measured = fc.measure(plant, basis, profile(b @ basis.doflocs), actuator="inlet", direction=b)
    on_line = fc.measure(plant, LINE, profile(LINE.doflocs[0]))
    for law in (fc.UniversalLaw(plant), fc.UniversalLaw(plant, assumed_diffusion=2)):
        assert law(measured) == pytest.approx(law(on_line), rel=1e-6)
    assert measured.slope == pytest.approx(1.3)


def channel(refinements=0):
    return skfem.Basis(
        skfem.MeshTri.load(ROOT / "meshes" / "channel.msh").refined(refinements), skfem.ElementTriP2(), intorder=8
    )


def shape(x):
    return np.sin(np.pi * x[1]) ** 2


def test_the_balance_closes_on_a_domain_with_a_hole():
    plant, v, misses = fc.Plant("0.5 + u^2", "u - u^2", "3*u"), 0.8, []
    form = fc.WeakForm(plant, direction=B)
    for basis in (channel(0), channel(1)):
        x, y = basis.doflocs
        u = (
            v
            * shape(basis.doflocs)
            * np.cos(x) ** 2
            * (1.5 - x)
            / 1.5
            * np.tanh(20 * ((x - 1.1) ** 2 + (y - 0.5) ** 2 - 0.0225))
        )
        held = basis.get_dofs().all()
        u[basis.get_dofs(["walls", "hole"]).all()] = 0
        M, rate = form.mass.assemble(basis), basis.zeros()
        free = basis.complement_dofs(held)
        rate[free] = spsolve(M[free][:, free], form.load.assemble(basis, u=u)[free])
        for given in (None, rate):
            measured = fc.measure(plant, basis, u, rate=given, actuator="inlet", direction=B, shape=shape)
            misses.append(abs((measured.phi + np.polyval(measured.power().coefficients[::-1], v)) / (u @ M @ rate) - 1))
    # Without the rate, the flux comes from the gradient, whose error falls with h.
    assert misses[2] < 0.6 * misses[0] and misses[3] < min(misses[1] / 10, 1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"actuator": "inlt"}, "the mesh has .*inlet.*walls.*did you mean 'inlet'"),
        ({"actuator": np.array([10**6])}, "on the boundary"),
        ({"direction": (1, 0, 0)}, "2 components"),
        ({"direction": (-1, 0)}, "unhelpful on this actuator"),
        ({"direction": (0, 1)}, "none crosses this actuator"),
        ({"shape": "0*y"}, "not zero throughout"),
        ({"shape": 1}, "vanishes at the actuator's edge"),
    ],
)
def test_refusals(options, cause):
    basis, plant = channel(), fc.Plant(1, "u")
    x, y = basis.doflocs
    u = (
        np.where(x == 0, 1.0, (y > 0) * (y < 1) * np.sin(np.pi * y))
        if options.get("shape") == 1
        else shape(basis.doflocs) * np.cos(x)
    )
    with pytest.raises(ValueError, match=cause):
        fc.UniversalLaw(plant)(fc.measure(plant, basis, u, **{"actuator": "inlet", "shape": shape} | options))


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (skfem.MeshLine(), skfem.ElementLineP2()),
        (skfem.MeshTri(), skfem.ElementTriP2()),
        (skfem.MeshQuad(), skfem.ElementQuad2()),
        (skfem.MeshTet(), skfem.ElementTetP2()),
        (skfem.MeshHex(), skfem.ElementHex2()),
    ],
)
def test_a_series_on_changing_meshes(mesh, element, tmp_path):
    for frames in (3, 2):
        series = fc.Series(tmp_path)
        for k in range(frames):
            basis = skfem.Basis(mesh.refined(k), element)
            series.write(0.1 * k, basis, k * basis.doflocs[0] ** 2, w=basis.doflocs[-1])
    assert (tmp_path / "solution.pvd").read_text().count("<DataSet") == len(list(tmp_path.glob("frames/*"))) == 2
    frame = meshio.read(tmp_path / "frames" / "u_00001.vtu")
    assert frame.point_data["u"] == pytest.approx(frame.points[:, 0] ** 2)
    assert frame.point_data["w"] == pytest.approx(frame.points[:, mesh.dim() - 1])
    with pytest.raises(ValueError, match="later than"):
        series.write(0.1, basis, basis.zeros())


def measured_with_rate(mesh, element):
    """u = sin(πy) exp(−x) has the rate (1 − π²) u, and the flux ∫ sin(πy) ∂ₙu = ½ through x = 0."""
    basis = skfem.Basis(mesh.with_boundaries({"left": lambda x: x[0] == 0}), element)
    u = basis.project(lambda x: np.sin(np.pi * x[1]) * np.exp(-x[0]))
    return fc.measure(fc.Plant(1), basis, u, rate=(1 - np.pi**2) * u, actuator="left", shape="sin(pi*y)")


@pytest.mark.parametrize(("kind", "element"), [("Quad", skfem.ElementQuadP(3)), ("Tri", skfem.ElementTriArgyris())])
def test_the_weak_flux_on_an_element_that_is_not_nodal(kind, element):
    mesh = getattr(skfem, f"Mesh{kind}").init_tensor(*[np.linspace(0, 1, 7)] * 2)
    assert measured_with_rate(mesh, element).power().coefficients[1] == pytest.approx(0.5, rel=1e-3)


def test_the_weak_flux_is_refused_on_an_element_that_is_not_continuous():
    with pytest.raises(ValueError, match="ElementTriMorley jump"):
        measured_with_rate(skfem.MeshTri().refined(2), skfem.ElementTriMorley())


def test_values_at_points_of_a_curved_mesh():
    basis = skfem.Basis(skfem.MeshTri2.init_circle(2), skfem.ElementTriP2())
    measured = fc.measure(fc.Plant(1), basis, [1, 2] @ basis.doflocs, actuator=basis.mesh.boundary_facets())
    angles = np.linspace(0, 6, 50)
    points = np.array([np.cos(angles), np.sin(angles)]) * np.linspace(0.999, 0, 50) ** 0.1
    assert measured(points) == pytest.approx([1, 2] @ points)
    with pytest.raises(ValueError, match="outside the mesh"):
        measured([0.8, 0.8])
