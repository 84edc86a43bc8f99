"""Meshes through meshio.

``meshio.read`` exits the process on a bad file, and ``skfem.Mesh.load`` rejects or
flattens many line meshes, so the format's own reader is called.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import meshio

import contextlib
import io
import os
import re
import tempfile
from pathlib import Path

import numpy as np

from femctrl.backends.files.cells import root_mesh
from femctrl.backends.mesh.elements.roots import RootMesh
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.text import read_bytes, read_text

_NOISE = 1e-9  # relative to the length; Gmsh's coordinates are off by about 1e-12
_PIECE = re.compile(rb"<Piece\b[^>]*/>|<Piece\b.*?</Piece>", re.DOTALL)


def read_mesh(source: str | os.PathLike[str]) -> Array | RootMesh:
    """A mesh of lines as its sorted element ends, along whichever axis it lies; any other with its names."""
    path = Path(source)
    content = read_bytes(path, checks.MAX_FILE_BYTES)
    try:
        if _is_resaved(content):
            with tempfile.TemporaryDirectory() as folder:
                plain = Path(folder) / "plain.msh"
                plain.write_text(read_text(path, checks.MAX_FILE_BYTES), "utf-8")
                return _checked(_parsed(plain, plain.read_bytes()))
        return _checked(_whole(path, content))
    except ValueError as error:
        raise ValueError(f"mesh {path}: {error}") from None


def _whole(path: Path, content: bytes) -> "meshio.Mesh":
    """The mesh with all its pieces. Of a .vtu file with several, meshio keeps the cells of the last one only."""
    import meshio  # slow to import

    pieces = list(_PIECE.finditer(content.partition(b"<AppendedData")[0])) if path.suffix.lower() == ".vtu" else []
    if len(pieces) < 2:
        return _parsed(path, content)
    if re.search(rb"<AppendedData[^>]*raw", content):
        raise ValueError(f"it has {len(pieces)} pieces with raw appended data; save it as one piece, or as ASCII")
    head = content[: pieces[0].start()]
    tail = content[pieces[-1].end() :]
    points: list[Array] = []
    cells = []
    with tempfile.TemporaryDirectory() as folder:
        single = Path(folder) / "piece.vtu"
        for piece in pieces:
            if re.match(rb"[^>]*NumberOfCells=.0\D", piece[0]):
                continue
            single.write_bytes(head + piece[0] + tail)
            mesh = _parsed(single, single.read_bytes())
            cells += [(block.type, block.data + sum(map(len, points))) for block in mesh.cells]
            points.append(mesh.points)
    return meshio.Mesh(np.concatenate(points or [np.empty((0, 3))]), cells)


def _is_resaved(content: bytes) -> bool:
    """Whether an editor gave an ASCII Gmsh file an encoding or line ends that meshio cannot read."""
    marked = b"$MeshFormat" in content[:60].replace(b"\0", b"")
    return marked and not re.match(rb"\$MeshFormat(\r?\n|\Z)", content)


def _parsed(path: Path, content: bytes) -> "meshio.Mesh":
    import meshio  # slow to import

    is_gmsh = b"$MeshFormat" in content[:4096]
    if not content.strip():
        raise ValueError("the file is empty")
    if is_gmsh and not re.search(
        rb"\$End(Elements|Periodic|\w+Data|GhostElements|Parametrizations)\s*\Z", content[-200:]
    ):
        raise ValueError("the file is truncated: it ends before its last section does")
    formats = [name for name in meshio.extension_to_filetypes.get(path.suffix.lower(), ()) if name != "ansys"]
    if not is_gmsh and (not formats or formats == ["gmsh"] or not hasattr(getattr(meshio, formats[0], None), "read")):
        advice = "; mesh it first, with `gmsh -1`, `-2` or `-3`" if path.suffix == ".geo" else ""
        raise ValueError(
            f"it is not a Gmsh .msh file, a .vtu or a .vtk, nor named as another of meshio's formats{advice}"
        )
    reader = meshio.gmsh if is_gmsh else getattr(meshio, formats[0])
    try:
        with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
            return reader.read(str(path))
    except (Exception, SystemExit) as error:  # meshio's readers raise whatever they trip over
        raise ValueError(_why_unread(content, str(error) or type(error).__name__)) from None


def _why_unread(content: bytes, error: str) -> str:
    """The cause of meshio's failure, as far as it is known. Many valid files are beyond it."""
    if "Incompatible cell data" in error:
        return "only some of its elements are in physical groups; save it without -save_all, or tag them all"
    if b"$ParametricNodes" in content or "parametric" in error.lower():
        return "it has parametric nodes, which meshio cannot read; save it from Gmsh with Mesh.SaveParametric = 0"
    if re.search(rb"(?i)DATASET\s+POLYDATA|type=.PolyData", content[:4096]):
        return (
            "it holds POLYDATA, which meshio cannot read; save it as an unstructured grid, "
            "as ParaView's filter Append Datasets makes one"
        )
    if b"<VTKFile" in content[:4096] and b"</VTKFile>" not in content[-200:]:
        return "the file is truncated: it ends before </VTKFile>"
    return f"meshio cannot read it ({error}); it may use a part of its format that meshio lacks, or be incomplete"


def _checked(mesh: "meshio.Mesh") -> Array | RootMesh:
    return root_mesh(mesh) if any(block.dim > 1 for block in mesh.cells) else _nodes(mesh)


def _nodes(mesh: "meshio.Mesh") -> Array:
    lines = []
    for block in mesh.cells:
        if block.type.startswith("line") or block.type == "VTK_LAGRANGE_CURVE":
            lines.append(np.asarray(block.data)[:, :2])
    if not sum(map(len, lines)):
        raise ValueError(
            "it has no line elements. Gmsh saves only physical groups: add a Physical Curve, or remove all groups"
        )
    # Gmsh 2.2 repeats an element for each physical group that it is in.
    pairs = np.unique(np.sort(np.concatenate(lines), axis=1), axis=0)
    if pairs.min() < 0 or pairs.max() >= len(mesh.points) or not np.isfinite(mesh.points).all():
        raise ValueError("the file is damaged: an element names a node that is missing or not finite")
    points = mesh.points[pairs].astype(float)
    extent = np.ptp(points, axis=(0, 1))
    length = extent.max()
    if np.count_nonzero(extent > _NOISE * length) != 1:
        raise ValueError("its elements do not lie on one straight line along the x, y or z axis")
    ends = np.sort(points[:, :, extent.argmax()], axis=1)
    ends = ends[np.lexsort(ends.T[::-1])]
    if (sizes := np.diff(ends)[:, 0]).min() <= 0:
        raise ValueError(f"it has an element of zero length at {ends[sizes.argmin(), 0]:.6g}")
    gaps = ends[1:, 0] - ends[:-1, 1]
    wrong = np.flatnonzero(abs(gaps) > np.minimum(_NOISE * length, 0.1 * np.minimum(sizes[1:], sizes[:-1])))
    if wrong.size:
        k = wrong[0]
        low, high = sorted((ends[k, 1], ends[k + 1, 0]))
        raise ValueError(
            f"it has {'a gap' if gaps[k] > 0 else 'overlapping elements'} between {low:.6g} and {high:.6g}"
        )
    return np.append(ends[:, 0], ends[-1, 1])
