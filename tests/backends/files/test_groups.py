"""Files as engineers save them. Each holds two unit squares side by side, of two triangles each."""

import struct

import meshio
import numpy as np
import pytest
import skfem
from skfem.io.meshio import to_meshio

import femctrl as fc
from femctrl.backends.files.reading import read_mesh

POINTS = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], float)
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])
LINES = np.array([[0, 3], [2, 5], [1, 4]])
#: For each entity: its dimension, its groups and its elements
ENTITIES = [(1, [-20], LINES[:1]), (1, [1, 20], LINES[1:2]), (1, [22], LINES[2:]), (2, [1], TRIANGLES[:2])]
ENTITIES += [(2, [], TRIANGLES[2:])]
NAMES = '$PhysicalNames\n2\n1 20 "hot wall"\n1 22 "seam"\n$EndPhysicalNames\n'


def gmsh_file(path, binary=False, version="4.1", extra=""):
    def packed(codes, *values):
        return struct.pack("=" + codes, *values) if binary else (" ".join(map(str, values)) + "\n").encode()

    entities = packed("4Q", 0, 3, 2, 0)
    elements = packed("4Q", len(ENTITIES), 7, 1, 7)
    for tag, (dimension, groups, cells) in enumerate(ENTITIES, 1):
        entities += packed(f"i6dQ{len(groups)}iQ", tag, 0, 0, 0, 2, 1, 0, len(groups), *groups, 0)
        elements += packed("3iQ", dimension, tag, dimension, len(cells))
        elements += b"".join(packed(f"{2 + dimension}Q", 1, *cell + 1) for cell in cells)
    nodes = packed("4Q3iQ6Q18d", 1, 6, 1, 6, 2, 4, 0, 6, *range(1, 7), *POINTS.ravel().tolist())
    head = f"$MeshFormat\n{version} {int(binary)} 8\n".encode() + (packed("i", 1) + b"\n") * binary
    sections = {b"Entities": entities, b"Nodes": nodes, b"Elements": elements}
    body = b"".join(b"$%s\n%s\n$End%s\n" % (name, content, name) for name, content in sections.items())
    path.write_bytes(head + b"$EndMeshFormat\n" + NAMES.encode() + body + extra.encode())
    return path


def stepper(mesh, *expressions, initial=0, **keys):
    plant = fc.Plant(
        1, boundaries={"others": "u_n = 0"}, outputs=dict(zip("abcdfg", expressions, strict=False)), **keys
    )
    return fc.Stepper(plant, initial, mesh=mesh, degree=2, adapt=False)


def values(mesh, *expressions, **keys):
    return pytest.approx(list(stepper(mesh, *expressions, **keys).measure().outputs.values()), abs=1e-9)


def notes(mesh):
    return " ".join(stepper(mesh).result().notes)


@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_groups(binary, tmp_path):
    path = gmsh_file(tmp_path / "a.msh", binary)
    names = "hot_wall", "boundary20", "seam", "boundary1", "subdomain1"
    assert values(path, *(f"integral(1 + x, {name})" for name in names)) == [4, 4, 2, 3, 1.5]
    assert values(path, "integral(subdomain1*hot_wall)", parameters={"hot_wall": 5}) == [5]
    assert not notes(path)


def test_gmsh_files_that_stay_refused(tmp_path):
    with pytest.raises(ValueError, match=r"format 4\.0.*msh41"):
        read_mesh(gmsh_file(tmp_path / "a.msh", version="4"))
    with pytest.raises(ValueError, match="partitioned"):
        read_mesh(gmsh_file(tmp_path / "a.msh", extra="$PartitionedEntities\n$EndPartitionedEntities\n$EndElements\n"))


def test_a_periodic_section_that_is_not_used_gets_a_note(tmp_path):
    assert "$Periodic" in notes(gmsh_file(tmp_path / "a.msh", extra="$Periodic\n1\n1 2 1\n0\n1\n3 1\n$EndPeriodic\n"))


@pytest.mark.parametrize(
    ("name", "key"), [("a.mesh", "medit:ref"), ("a.vtk", "CellEntityIds"), ("a.xdmf", "name_to_read"), ("a.vtu", "mat")]
)
def test_numbers_of_materials_and_boundaries(name, key, tmp_path):
    cells = [("triangle", TRIANGLES), ("line", LINES)]
    meshio.write(tmp_path / name, meshio.Mesh(POINTS, cells, cell_data={key: [[3, 3, 7, 7], [5, 7, 9]]}))
    wanted = "integral(x, subdomain7)", "integral(x, boundary7)", "integral(x, top)"
    assert values(tmp_path / name, *wanted) == [1.5, 2, 2]


def test_the_groups_of_med(tmp_path):
    families = {"cell_tags": [np.array([-1, -1, -2, -2]), np.array([-3, 0, 0])]}
    mesh = meshio.Mesh(POINTS, [("triangle", TRIANGLES), ("line", LINES)], cell_data=families)
    mesh.cell_tags = {-1: ["all"], -2: ["all", "SS-304"], -3: ["inlet"]}
    meshio.write(tmp_path / "a.med", mesh)
    assert values(tmp_path / "a.med", "integral(all)", "integral(x*SS_304)", "integral(1, inlet)") == [2, 1.5, 1]


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
def test_names_that_scikit_fem_saves_and_masks(kind, tmp_path):
    mesh = kind().refined(1)
    middles = mesh.p[:, mesh.facets].mean(axis=1)
    is_low_left = (middles[0] == 0) & (middles[1] < 0.5)
    is_west = mesh.p[0, mesh.t].max(axis=0) <= 0.5
    masked = mesh.with_boundaries({"left": is_low_left}).with_subdomains({"west": is_west})
    listed = mesh.with_boundaries({"left": np.flatnonzero(is_low_left)}).with_subdomains(
        {"west": np.flatnonzero(is_west)}
    )
    listed.save(tmp_path / "a.vtu")
    for each in (masked, tmp_path / "a.vtu"):
        assert values(each, "integral(y, left)", "integral(x, west)") == [1 / 8, 1 / 8]


def test_the_seam_between_pieces_is_no_wall(tmp_path):
    pieces = []
    for k in (0, 1):
        square = meshio.Mesh(POINTS + np.array([k, 0, 0]), [("triangle", TRIANGLES[:2])], cell_data={"mat": [[k, k]]})
        meshio.write(tmp_path / "a.vtu", square, binary=False)
        head, rest = (tmp_path / "a.vtu").read_text().split("<Piece")
        piece, tail = rest.split("</Piece>")
        pieces.append(f"<Piece{piece}</Piece>")
    (tmp_path / "a.vtu").write_text(head + "".join(pieces) + tail)
    assert read_mesh(tmp_path / "a.vtu").is_outer.sum() == 6
    assert values(tmp_path / "a.vtu", "integral(x, subdomain1)") == [1.5]


ABAQUS = """*Part, name=Square
*Node
1, 0, 0
2, 1, 0
3, 1, 1
4, 0, 1
*Element, type=DC2D4, elset=steel
1, 1, 2, 3, 4
*End Part
*Assembly, name=Assembly
*Instance, name=One, part=Square
*End Instance
*Instance, name=Two, part=Square
2, 0, 0
2, 0, 0, 2, 0, 1, 90
*End Instance
*Elset, elset=second, instance=Two, generate
1, 1, 1
*Nset, nset=foot, instance=One
1, 2
*Surface, type=ELEMENT, name=far
second, S1
*End Assembly
"""


def test_abaqus_parts_are_all_placed_and_their_contact_gets_a_note(tmp_path):
    (path := tmp_path / "a.inp").write_text(ABAQUS)
    wanted = "integral(steel)", "integral(x, second)", "integral(x, far)", "integral(x, foot)"
    assert values(path, *wanted) == [2, 1.5, 2, 0.5]
    assert "2 facets between (1, 0.5)" in notes(path) and "BooleanFragments" in notes(path)


def test_a_hanging_node_gets_a_note():
    points = np.array([[0, 1, 1, 2, 1], [0, 0, 1, 0, 0.5]])
    assert "hanging nodes" in notes(skfem.MeshTri(points, np.array([[0, 1, 2], [1, 3, 4], [4, 3, 2]]).T))
    assert not notes(skfem.MeshTri2.init_circle(1)) and not notes(skfem.MeshTri.init_lshaped())


@pytest.mark.parametrize("axes", [[[1, 0, 0], [0, 0, 1]], [[0, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 0.8, 0.6]]])
def test_mixed_cells_in_any_plane(axes, tmp_path):
    cells = [("triangle", TRIANGLES[:2]), ("quad", [[1, 2, 5, 4]])]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(POINTS[:, :2] @ axes, cells, cell_data={"mat": [[1, 1], [2]]}))
    assert values(tmp_path / "a.vtu", "integral(x*y^2)", "integral(x, subdomain2)") == [2 / 3, 1.5]
    assert "x runs along" in notes(tmp_path / "a.vtu")


@pytest.mark.parametrize(
    ("kind", "name", "count"), [(skfem.MeshQuad2, "quad8", 8), (skfem.MeshHex2, "hexahedron20", 20)]
)
def test_serendipity_cells(kind, name, count, tmp_path):
    mesh = to_meshio(kind())
    x, y = mesh.points.T[:2]
    mesh.points[:, 1] = y * (1 + x * (1 - x))
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(mesh.points, [(name, mesh.cells[0].data[:, :count])]))
    assert values(tmp_path / "a.vtu", "integral(1)") == [7 / 6]


@pytest.mark.parametrize(("kind", "degree"), [(skfem.MeshTri, 4), (skfem.MeshTet, 3), (skfem.MeshHex, 2)])
@pytest.mark.slow
def test_a_frame_is_a_mesh_and_initial_data_and_has_the_flux(kind, degree, tmp_path):
    mesh = kind().refined(1).with_subdomains({"west": lambda x: x[0] < 0.5})
    plant = fc.Plant(3, boundaries={"others": "u_n = 0"})
    fc.simulate(plant, "x^2 + y", 1e-3, mesh=mesh, degree=degree, adapt=False, frames=2).export(tmp_path)
    frame = tmp_path / "frames" / "u_00000.vtu"
    assert values(frame, "integral(u)", "integral(1, subdomain1)", initial=frame) == [5 / 6, 0.5]
    read = meshio.read(frame)
    assert read.point_data["flux_u"] == pytest.approx(read.points[:, :1] * [-6, 0, 0] + [0, -3, 0], abs=1e-9)


def test_a_point_just_outside_the_data_takes_the_nearest_value(tmp_path):
    basis = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP1())
    u = basis.doflocs[0] + 2 * basis.doflocs[1]
    basis.mesh.save(tmp_path / "a.vtu", {"T": u})
    sliver = skfem.MeshTri.init_tensor([1.001, 1.02], [0.3, 0.6])
    for given in ((basis, u), tmp_path / "a.vtu"):
        assert stepper(sliver, initial=given).measure()([1.01, 0.4]) == pytest.approx(1.8, abs=1e-4)
        with pytest.raises(ValueError, match="outside the mesh"):
            stepper(sliver.translated([1, 0]), initial=given)
    plant = {"diffusion": 1, "domain": [[0, 1]] * 2, "boundaries": {"others": "u_n = 0"}, "initial_file": "a.vtu"}
    run = fc.Case({"plant": plant, "solve": {"t_end": 1e-3, "tolerance": 1e-2}}, folder=tmp_path).run()
    assert run([0.5, 0.5], 0) == pytest.approx(1.5)
