"""Files for ParaView: one .vtu for each frame, their .pvd index, and the space-time surface."""

from collections.abc import Sequence
from pathlib import Path
from xml.sax.saxutils import escape

import meshio
import numpy as np

from femctrl.analysis.grids import on_grid
from femctrl.base.arrays import Array
from femctrl.io.meshframes import vtk_cells
from femctrl.loop.record import Frame


def _points(x: Array, y: Array | float = 0.0) -> Array:
    """ParaView reads points with fewer than three columns as empty."""
    return np.column_stack(np.broadcast_arrays(x, y, 0.0))


def _escaped(fields: dict[str, Array]) -> dict[str, Array]:
    """With names that are safe in XML. meshio writes them as they are, and in the system's own encoding."""
    return {
        escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode(): values
        for name, values in fields.items()
    }


def write_frame(path: Path, frame: Frame) -> None:
    """Lagrange curves of the element's degree, which hold the field exactly."""
    space, p = frame.field.space, frame.field.space.degree
    xi = np.arange(p) / p
    x = np.append(space.at(xi), space.nodes[-1])
    viscosity = np.zeros(len(x)) if frame.viscosity is None else np.interp(x, space.nodes, frame.viscosity)
    cells = space.connectivity[:, [0, p, *range(1, p)]]
    values = {name: np.append(field.on_elements(xi), field.u[-1]) for name, field in frame.fields.items()}
    mesh = meshio.Mesh(
        _points(x),
        [("line" if p == 1 else "VTK_LAGRANGE_CURVE", cells)],
        point_data=_escaped({"viscosity": viscosity} | values),
        cell_data={"size": [space.sizes], "indicator": [frame.indicator]},
    )
    meshio.vtu.write(path, mesh)


def collection(times: Sequence[float], names: Sequence[str]) -> str:
    entries = "".join(f'    <DataSet timestep="{t!r}" file="{name}"/>\n' for t, name in zip(times, names, strict=True))
    head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
    return f"{head}  <Collection>\n{entries}  </Collection>\n</VTKFile>\n"


def write_spacetime(path: Path, frames: Sequence[Frame]) -> None:
    x, t, u = on_grid(frames)
    index = np.arange(u.size).reshape(u.shape)
    if len(t) > 1:
        cells = (
            "quad",
            np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], -1).reshape(-1, 4),
        )
    else:
        cells = "line", np.column_stack([index[0, :-1], index[0, 1:]])
    points = _points(np.tile(x, len(t)), t.repeat(len(x)))
    values = {name: (u if name == "u" else on_grid(frames, name)[2]).ravel() for name in frames[-1].fields}
    meshio.vtu.write(path, meshio.Mesh(points, [cells], point_data=_escaped(values)))


def write_cells(
    path: Path, points: Array, kind: str, cells: Array, values: dict[str, Array], **of_cells: Array
) -> None:
    padded, cell_data = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), {n: [each] for n, each in of_cells.items()}
    meshio.vtu.write(path, meshio.Mesh(padded, [(kind, cells)], point_data=_escaped(values), cell_data=cell_data))


def write_mesh_frame(path: Path, frame: Frame) -> None:
    """Cells of the element's degree, which hold the fields exactly."""
    space = frame.field.space
    write_cells(path, *vtk_cells(space, frame.fields), size=space.sizes, indicator=frame.indicator)
