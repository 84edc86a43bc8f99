"""Read a mesh file, and any fields on it."""

import base64
import contextlib
import io
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import KDTree

from femctrl.backends.files import abaqus, groups
from femctrl.backends.files.cells import FileCells, line_nodes, root_mesh
from femctrl.backends.files.groups import groups_of
from femctrl.backends.mesh.elements.points import nearest_cells
from femctrl.backends.mesh.elements.roots import RootMesh
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.base import checks
from femctrl.base.text import read_bytes, read_text
from femctrl.base.types import Array

_PIECE = re.compile(rb"<Piece\b[^>]*/>|<Piece\b.*?</Piece>", re.DOTALL)
#: Those that are read whole or refused. meshio takes a cut file of its other formats as far as it goes, or hangs.
_FORMATS = {".vtu": "vtu", ".vtk": "vtk", ".xdmf": "xdmf", ".xmf": "xdmf", ".med": "med", ".mesh": "medit"}
_SAME_POINT = 1e-7  # of the mesh's length, within which two pieces share a point
_NO_VOLUME = "has a volume but no cells in it. Gmsh saves only physical groups, so a solid needs a Physical Volume"


def whole_mesh(path: Path, content: bytes) -> meshio.Mesh:
    """Return the mesh in a file that has this content."""
    if not content.strip():
        raise ValueError("the file is empty")
    if path.suffix.lower() == ".inp":
        return abaqus.read(path)
    if path.suffix.lower() == ".vtu":
        content = _with_arrays_inline(content)
    pieces = list(_PIECE.finditer(content)) if path.suffix.lower() == ".vtu" else []
    return _joined(_pieces(content, pieces)) if len(pieces) > 1 else _parsed(path, content)


def plain_content(path: Path, content: bytes) -> bytes:
    """Return it, unless an editor gave an ASCII Gmsh file an encoding or line ends that meshio cannot read."""
    is_marked = b"$MeshFormat" in content[:60].replace(b"\0", b"")
    if is_marked and not re.match(rb"\$MeshFormat(\r?\n|\Z)", content):
        return read_text(path, checks.MAX_MESH_BYTES).encode()
    return content


def _with_arrays_inline(content: bytes) -> bytes:
    """Return a .vtu with its appended data in the arrays themselves.

    meshio can swap raw arrays of equal size, and on a new Python it cannot decode one encoded array that follows
    another.
    """
    found = re.search(rb"<AppendedData[^>]*>\s*_", content)
    if not found:
        return content
    head, data = content[: found.start()], content[found.end() : content.rfind(b"</AppendedData>")]
    word = np.dtype(("<" if b"BigEndian" not in head else ">") + ("u8" if b'header_type="UInt64"' in head else "u4"))
    offsets = sorted(int(each) for each in re.findall(rb'offset="\s*(\d+)', head))
    ends = dict(zip(offsets, [*offsets[1:], len(data)], strict=True))

    def encoded(start: int) -> bytes:
        if b"raw" not in found[0]:
            return data[start : ends[start]]
        first = int(np.frombuffer(data, word, 1, start)[0])
        if b"compressor=" not in head:
            return base64.b64encode(data[start : start + word.itemsize + first])
        header = np.frombuffer(data, word, 3 + first, start)
        return base64.b64encode(header.tobytes()) + base64.b64encode(
            data[start + header.nbytes :][: int(header[3:].sum())]
        )

    def inline(tag: re.Match[bytes]) -> bytes:
        opening = (tag[1] + tag[3]).replace(b'format="appended"', b'format="binary"')
        return opening + b">" + encoded(int(tag[2])) + b"</DataArray>" * bool(tag[4])

    return re.sub(rb'(<DataArray[^>]*)offset="\s*(\d+)\s*"([^>]*?)(/?)>', inline, head) + b"</VTKFile>"


def _pieces(content: bytes, pieces: list[re.Match[bytes]]) -> list[meshio.Mesh]:
    """Read each piece of a .vtu file by itself, since meshio keeps the cells of the last one only."""
    head = content[: pieces[0].start()]
    tail = content[pieces[-1].end() :]
    filled = [piece[0] for piece in pieces if not re.match(rb"[^>]*NumberOfCells=.0\D", piece[0])]
    if not filled:
        raise ValueError("it has no cells")
    return [_from_copy("piece.vtu", head + piece + tail) for piece in filled]


def _joined(pieces: list[meshio.Mesh]) -> meshio.Mesh:
    """Return one mesh, in which a point on a seam has the number that it has in the first piece."""
    points = np.concatenate([piece.points for piece in pieces])
    reach = _SAME_POINT * np.ptp(points, axis=0).max()
    cells = []
    numbers: Array = np.empty(0, int)
    for piece in pieces:
        first = len(numbers)
        distances, twins = KDTree(points[:first]).query(piece.points, distance_upper_bound=reach)
        own = first + np.arange(len(piece.points))
        own[distances < reach] = numbers[twins[distances < reach]]
        numbers = np.append(numbers, own)
        cells += [(block.type, own[block.data]) for block in piece.cells]
    of_points = set.intersection(*(set(piece.point_data) for piece in pieces))
    of_cells = set.intersection(*(set(piece.cell_data) for piece in pieces))
    point_data = {name: np.concatenate([piece.point_data[name] for piece in pieces]) for name in sorted(of_points)}
    cell_data = {name: [part for piece in pieces for part in piece.cell_data[name]] for name in sorted(of_cells)}
    return meshio.Mesh(points, cells, point_data, cell_data)


def _from_copy(name: str, content: bytes) -> meshio.Mesh:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / name
        copy.write_bytes(content)
        return _read(copy, content)


def _parsed(path: Path, content: bytes) -> meshio.Mesh:
    if not groups.is_gmsh(content):
        return _from_copy("mesh.vtu", content) if path.suffix.lower() == ".vtu" else _read(path, content)
    groups.require_readable(content)
    return _from_copy("mesh.msh", groups.without_groups(content))


def _read(path: Path, content: bytes) -> meshio.Mesh:
    if not groups.is_gmsh(content) and path.suffix.lower() not in _FORMATS:
        advice = "mesh it first, with `gmsh -1`, `-2` or `-3`" if path.suffix == ".geo" else "convert it with Gmsh"
        raise ValueError(f"it is not a Gmsh .msh file, nor one of .inp, {', '.join(_FORMATS)}; {advice}")
    reader = meshio.gmsh if groups.is_gmsh(content) else getattr(meshio, _FORMATS[path.suffix.lower()])
    try:
        with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
            return reader.read(str(path))
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:  # meshio's readers raise whatever they trip over
        raise ValueError(_why_unread(content, error)) from None


def _why_unread(content: bytes, failure: BaseException) -> str:
    """The cause of meshio's failure, as far as it is known. Many valid files are beyond it."""
    error = ", ".join(str(checks.plain(each)) for each in failure.args) or type(failure).__name__
    if isinstance(failure, KeyError):
        error = f"it does not know, or cannot find, {error}"
    if b"$ParametricNodes" in content or "parametric" in error.lower():
        return "it has parametric nodes, which meshio cannot read; save it from Gmsh with Mesh.SaveParametric = 0"
    if re.search(rb"(?i)DATASET\s+POLYDATA|type=.PolyData", content[:4096]):
        return (
            "it holds POLYDATA, which meshio cannot read; save it as an unstructured grid, "
            "as ParaView's filter Append Datasets makes one"
        )
    if b"<VTKFile" in content[:4096] and b"</VTKFile>" not in content[-200:]:
        return "the file is truncated: it ends before </VTKFile>"
    return (
        f"meshio cannot read it ({error}); it may use a part of its format that meshio lacks, or be incomplete. "
        "Save it again from Gmsh or ParaView, as .msh or .vtu"
    )


@contextmanager
def _opened(source: str | os.PathLike[str]) -> Iterator[tuple[meshio.Mesh, bytes]]:
    """Yield a file's mesh and its content. An error inside gets the file's name."""
    path = Path(source)
    content = read_bytes(path, checks.MAX_MESH_BYTES)
    try:
        content = plain_content(path, content)
        yield whole_mesh(path, content), content
    except ValueError as error:
        raise ValueError(f"mesh {path}: {error}") from None


def read_mesh(source: str | os.PathLike[str]) -> Array | RootMesh:
    """Return a mesh of lines as its elements' ends, and any other with its names."""
    with _opened(source) as (mesh, content):
        if all(block.dim <= 1 for block in mesh.cells):
            return line_nodes(mesh)
        cells = FileCells(mesh)
        roots = root_mesh(cells, groups_of(mesh, content), mesh.point_sets)
        remarks = [cells.remark] if cells.remark else []
        if roots.dimension == 2 and any(dimension == 3 for dimension, _ in groups.entity_groups(content)):
            if remarks:
                raise ValueError(f"it {_NO_VOLUME}")
            remarks.append(f"The mesh file {_NO_VOLUME}.")
        if not (groups.is_gmsh(content) and roots.names_outer_facets):
            roots = roots.with_sides()
        return replace(roots, remarks=tuple(remarks), is_periodic_in_file=bool(mesh.gmsh_periodic))


@dataclass(frozen=True, eq=False)
class FileField:
    """A function of the coordinates. ``values`` has those at the nodes of this ``degree`` of each root."""

    tree: CellTree
    degree: int
    values: Array

    def at(self, points: Array) -> Array:
        """Return it at these points, which are columns. One just outside the mesh takes the nearest value."""
        cells, local = nearest_cells(self.tree.bare_mesh, points)
        in_root = self.tree.in_root(local.T[:, None], cells)[:, 0]
        weights = self.tree.roots.shape.polynomials(self.degree).values(in_root)
        return (weights * self.values[self.tree.root[cells]]).sum(axis=1)


def read_fields(source: str | os.PathLike[str]) -> dict[str, FileField]:
    """Return each scalar field of the point data in a file, by its name."""
    with _opened(source) as (mesh, content):
        if groups.is_gmsh(content):
            groups.require_data_in_order(content)
        if all(block.dim <= 1 for block in mesh.cells):
            raise ValueError("it has only lines; on a line, give a table of x and u")
        cells = FileCells(mesh)
        tree = CellTree.of(root_mesh(cells, (), {}))
    scalars = {name: np.ravel(each) for name, each in mesh.point_data.items() if np.size(each) == len(mesh.points)}
    return {
        name: FileField(tree, cells.degree, cells.on_cells(values.astype(float), cells.degree))
        for name, values in scalars.items()
        if ":" not in name
    }
