import meshio
import numpy as np
import pytest
import skfem
from known import DATA, ROOT, X, mode

import femctrl as fc
from femctrl.backends.files.reading import read_mesh

MESHES = DATA / "meshes"
WRONG = {"points_only_v41.msh": "no line elements.*Physical Curve"}
FILES = sorted([*MESHES.glob("*.msh"), *ROOT.glob("meshes/*.msh")])
GOOD = [path for path in FILES if path.name not in (*WRONG, "square2d_v41.msh", "channel.msh", "cylinder.msh")]


@pytest.mark.parametrize("path", GOOD, ids=lambda path: path.name)
def test_every_line_mesh_gives_the_exact_mode(path, capsys):
    run = fc.Case.read("exact-mode").set({"mesh.file": path, "solve.frames": 2}).run()
    assert run(X) == pytest.approx(mode(X, 2), abs=1e-8)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "name", ["graded_o1_v22_ascii", "graded_o1_v41_bin", "graded_o2_v41_ascii", "along_y_v41", "reversed_v41"]
)
def test_nodes_follow_the_progression(name):
    assert read_mesh(MESHES / f"{name}.msh") == pytest.approx((1.3 ** np.arange(13) - 1) / (1.3**12 - 1), abs=1e-7)


@pytest.mark.parametrize("name", WRONG)
def test_wrong_meshes(name):
    with pytest.raises(ValueError, match=WRONG[name]):
        read_mesh(MESHES / name)


def write(path, points, lines, binary=False):
    tags = [np.ones(len(lines), dtype=int)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.write(path, meshio.Mesh(np.array(points, float), [("line", lines)], cell_data=data), "gmsh22", binary=binary)
    return path


@pytest.mark.parametrize("binary", [False, True])
def test_the_domain_is_the_meshs_interval(tmp_path, binary):
    path = write(tmp_path / "z.msh", [[1, 1, z] for z in (5, 3, 4.5)], [[0, 2], [2, 1], [1, 2]], binary)
    run = fc.simulate(fc.Plant(1), "sin(pi*(x - 3)/2)", 1, mesh=path)
    assert run(4.0) == pytest.approx(np.exp(-(np.pi**2) / 4), rel=1e-6)


@pytest.mark.parametrize(
    ("points", "lines", "cause"),
    [
        ([[x, 0, 0] for x in (0, 1, 2, 3)], [[0, 1], [2, 3]], "a gap between 1 and 2"),
        ([[x, 0, 0] for x in (0, 1, 2, 3)], [[0, 2], [1, 3]], "overlapping elements between 1 and 2"),
        ([[x, 0, 0] for x in (0, 1, 1)], [[0, 1], [1, 2]], "zero length"),
        ([[0, 0, 0], [1, 0, 0], [1, 1, 0]], [[0, 1], [1, 2]], "straight line"),
    ],
)
def test_broken_meshes(tmp_path, points, lines, cause):
    with pytest.raises(ValueError, match=cause):
        read_mesh(write(tmp_path / "mesh.msh", points, lines))


@pytest.mark.parametrize("name", ["graded_o1_v22_ascii.msh", "graded_o1_v41_bin.msh", "graded_o2_v41_ascii.msh"])
def test_truncation_anywhere(tmp_path, name):
    content = (MESHES / name).read_bytes()
    for length in range(12, len(content) - 2, 7):
        (tmp_path / name).write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated"):
            read_mesh(tmp_path / name)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("ascii", "\r")])
def test_a_mesh_saved_by_an_editor(tmp_path, encoding, newline):
    (tmp_path / "m.msh").write_text((MESHES / "graded_o1_v22_ascii.msh").read_text(), encoding, newline=newline)
    assert read_mesh(tmp_path / "m.msh") == pytest.approx((1.3 ** np.arange(13) - 1) / (1.3**12 - 1), abs=1e-7)


def test_a_partly_tagged_file_is_read():
    assert read_mesh(DATA / "partly-tagged.msh")[[0, -1]] == pytest.approx([0, 1])


@pytest.mark.parametrize("degree", [1, 2, 6])
def test_our_own_frames(tmp_path, degree):
    fc.simulate(fc.Plant(1), "x", 0.1, mesh=[0, 0.2, 1.5], degree=degree, adapt=False, frames=2).export(tmp_path)
    assert read_mesh(tmp_path / "frames" / "u_00001.vtu").tolist() == [0, 0.2, 1.5]


def test_a_file_of_two_pieces_is_read_whole():
    assert read_mesh(DATA / "two-pieces.vtu") == pytest.approx(np.linspace(0, 1, 5))


POLYDATA = "# vtk DataFile Version 3.0\nline\nASCII\nDATASET POLYDATA\nPOINTS 2 float\n0 0 0 1 0 0\nLINES 1 3\n2 0 1\n"
PARAMETRIC = (
    "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$ParametricNodes\n2\n1 0 0 0 0 1\n2 1 0 0 0 2\n$EndParametricNodes\n"
    "$Elements\n1\n1 1 2 0 1 1 2\n$EndElements\n"
)


@pytest.mark.parametrize(
    ("name", "text", "cause"), [("a.vtk", POLYDATA, "POLYDATA"), ("a.msh", PARAMETRIC, "SaveParametric")]
)
def test_a_valid_file_that_meshio_cannot_read_is_not_called_damaged(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_mesh(tmp_path / name)


def test_a_plant_with_ends_is_refused_on_triangles():
    with pytest.raises(ValueError, match=r"plant\.boundaries must give each boundary an equation"):
        fc.simulate(fc.Plant(1), 0, 1, mesh=MESHES / "square2d_v41.msh")


@pytest.mark.parametrize("version", [None, "gmsh22"])
def test_a_curved_mesh_keeps_its_names(version, tmp_path):
    path = ROOT / "femctrl/cases/meshes/channel.msh"
    if version:
        mesh = meshio.gmsh.read(path)
        mesh.cell_sets, mesh.point_data = {}, {}
        meshio.write(path := tmp_path / "old.msh", mesh, version, binary=False)
    outputs = {"area": "integral(1, channel)", "rim": "integral(1, hole)", "side": "integral(1, inlet)"}
    measured = fc.Stepper(fc.Plant(1, boundaries={"others": "u = 0"}, outputs=outputs), 0, mesh=path).measure()
    assert measured.outputs == pytest.approx({"area": 1.5 - np.pi * 0.15**2, "rim": 0.3 * np.pi, "side": 1}, rel=1e-3)


@pytest.mark.parametrize("kind", [skfem.MeshQuad1, skfem.MeshQuad2, skfem.MeshTet2, skfem.MeshHex1, skfem.MeshHex2])
@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_every_kind_of_cell_is_read_with_its_nodes_in_order(kind, suffix, tmp_path):
    kind().save(tmp_path / f"cube{suffix}")
    plant = fc.Plant(
        1, boundaries={"others": "u_n = 0"}, outputs={"moment": "integral(x^2*y)", "side": "integral(y, right)"}
    )
    assert fc.Stepper(plant, 0, mesh=tmp_path / f"cube{suffix}").measure().outputs == pytest.approx(
        {"moment": 1 / 6, "side": 0.5}
    )


@pytest.mark.parametrize(
    ("cells", "height", "cause"),
    [
        ([("wedge", [[0, 1, 2, 3, 4, 4]])], 1, "wedge cells.*tetrahedra alone"),
        ([("line", [[0, 1], [1, 2]])], 0, "Physical Surface"),
        ([("triangle", [[0, 1, 2], [0, 1, 4]])], 0, "degenerate"),
        ([("triangle", [[0, 1, 2], [0, 2, 3]])], 1, "surface in space"),
    ],
)
def test_unsound_cells(tmp_path, cells, height, cause):
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, height], [0, 1, 0], [2, 0, 0]], float)
    meshio.write(tmp_path / "mesh.vtu", meshio.Mesh(points, cells))
    with pytest.raises(ValueError, match=cause):
        read_mesh(tmp_path / "mesh.vtu")
