"""Files for ParaView: a .vtu for each frame, their .pvd index, the space-time surface, and a user's own series."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import escape

import meshio
import numpy as np
import skfem
from numpy.typing import ArrayLike

from femctrl.analysis.errors import on_grid
from femctrl.backends.cells import for_paraview
from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.io.folder import Folder, frame_name
from femctrl.system.field import Field, Frame, VtkCells

_END = "  </Collection>\n</VTKFile>\n"


def _points(x: Array, y: Array | float = 0.0) -> Array:
    """ParaView reads points with fewer than three columns as empty."""
    return np.column_stack(np.broadcast_arrays(x, y, 0.0))


def _escaped(fields: dict[str, Array]) -> dict[str, Array]:
    """With names that are safe in XML. meshio writes them as they are, and in the system's own encoding."""
    return {
        escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode(): values
        for name, values in fields.items()
    }


def write_cells(path: Path, cells: VtkCells, **of_cells: Array) -> None:
    """Write cells with their fields, and with further data that have a value for each cell."""
    padded = np.pad(cells.points, ((0, 0), (0, 3 - cells.points.shape[1])))
    of_cells |= {} if cells.subdomains is None else {"subdomain": cells.subdomains}
    cell_data = {name: [values] for name, values in of_cells.items()}
    mesh = meshio.Mesh(padded, [(cells.kind, cells.cells)], point_data=_escaped(cells.values), cell_data=cell_data)
    meshio.vtu.write(path, mesh)


def write_frame(path: Path, frame: Frame, vectors: Mapping[str, Sequence[Field]] | None = None) -> None:
    """Write cells of the element's degree, which hold the fields exactly, and the components of some vectors."""
    space = frame.field.space
    vectors = vectors or {}
    parts = {f"{name} {k}": each for name, own in vectors.items() for k, each in enumerate(own)}
    cells = frame.field.vtk_cells({**frame.fields, **parts})
    for name, own in vectors.items():
        columns = [cells.values.pop(f"{name} {k}") for k in range(len(own))]
        cells.values[name] = np.pad(np.column_stack(columns), ((0, 0), (0, 3 - len(own))))
    if space.dimension == 1:
        x = cells.points[:, 0]
        viscosity = 0 * x if frame.viscosity is None else np.interp(x, space.vertices[:, 0], frame.viscosity)
        cells = cells._replace(values={"viscosity": viscosity} | cells.values)
    write_cells(path, cells, size=space.sizes, indicator=frame.indicator)


def _entry(t: float, name: str) -> str:
    return f'    <DataSet timestep="{t!r}" file="{name}"/>\n'


def collection(times: Sequence[float], names: Sequence[str]) -> str:
    head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n  <Collection>\n'
    return head + "".join(map(_entry, times, names)) + _END


def extend_collection(path: Path, t: float, name: str) -> None:
    """Add a frame to an index, in one write that leaves it whole."""
    with path.open("r+b") as file:
        file.seek(-len(_END), 2)
        file.write((_entry(t, name) + _END).encode())


def write_spacetime(path: Path, frames: Sequence[Frame]) -> None:
    """Write the fields of a line over (x, t)."""
    grids = {name: on_grid(frames, name) for name in frames[-1].fields}
    x, t, u = next(iter(grids.values()))
    index = np.arange(u.size).reshape(u.shape)
    if len(t) > 1:
        cells = (
            "quad",
            np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], -1).reshape(-1, 4),
        )
    else:
        cells = "line", np.column_stack([index[0, :-1], index[0, 1:]])
    points = _points(np.tile(x, len(t)), t.repeat(len(x)))
    values = {name: grid[2].ravel() for name, grid in grids.items()}
    meshio.vtu.write(path, meshio.Mesh(points, [cells], point_data=_escaped(values)))


class Series:
    """Writes ``solution.pvd`` and its frames into a folder. The mesh may change from one frame to the next.

    The index is whole after every frame. An earlier series in the folder is replaced, and no other file is touched.
    """

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._folder = Folder(directory, "series")
        self._folder.check(["solution.pvd", frame_name(0)])
        self._times: list[float] = []

    def write(self, t: float, basis: skfem.Basis, u: ArrayLike, **others: object) -> None:
        """Add the coefficients ``u``, and those of any other fields, at a time after the last.

        A vector is written as one. A field on another element of the same mesh is given as ``(basis, coefficients)``.
        """
        if self._times and checks.finite("t", t) <= self._times[-1]:
            raise ValueError(f"t must be later than the last frame's {self._times[-1]:g}, not {t:g}")
        for name in others:
            if not name or not name.isprintable():
                raise ValueError(f"a field's name must be printable text, not {checks.shown(name)}")
        content = for_paraview(basis, {"u": u, **others}, t)
        count = len(self._times)
        name = frame_name(count)
        if not count & (count - 1):  # names are claimed in batches, so that the work for each frame does not grow
            self._folder.claim(["solution.pvd", *map(frame_name, range(count, max(2 * count, 1)))])
        with self._folder.replacing(name) as path:
            if isinstance(content, Frame):
                write_frame(path, content)
            else:
                write_cells(path, content)
        if count:
            extend_collection(self._folder.path / "solution.pvd", checks.finite("t", t), name)
        else:
            self._folder.write("solution.pvd", collection([checks.finite("t", t)], [name]))
            self._folder.keep_only(["solution.pvd", name])
        self._times.append(t)
