"""States on a user's own scikit-fem bases, as a time series for ParaView."""

import os
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.io import vtk
from femctrl.io.cells import KINDS, meshio_nodes, mirrored
from femctrl.io.export import frame_name
from femctrl.io.folder import Folder
from femctrl.loop.record import Frame
from femctrl.plugin.line import coefficients, field_of

#: meshio's cell for each of scikit-fem's reference cells
_CELLS = {"RefTri": "triangle6", "RefQuad": "quad9", "RefTet": "tetra10", "RefHex": "hexahedron"}


class Series:
    """Writes ``solution.pvd`` and its frames into a folder. The mesh may change from one frame to the next.

    The index is whole after every frame. An earlier series in the folder is replaced, and no other file is touched.
    """

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._folder = Folder(directory, "series")
        self._folder.check(["solution.pvd", frame_name(0)])
        self._times: list[float] = []

    def write(self, t: float, basis: Any, u: Any, **others: Any) -> None:
        """Add the coefficients ``u``, and those of any other fields on the same basis, at a time after the last."""
        if self._times and checks.finite("t", t) <= self._times[-1]:
            raise ValueError(f"t must be later than the last frame's {self._times[-1]:g}, not {t:g}")
        for name in others:
            if not name or not name.isprintable():
                raise ValueError(f"a field's name must be printable text, not {checks.shown(name)}")
        fields = {name: coefficients(basis, values, name) for name, values in {"u": u, **others}.items()}
        times = [*self._times, checks.finite("t", t)]
        names = [frame_name(k) for k in range(len(times))]
        self._folder.claim(["solution.pvd", names[-1]])
        with self._folder.replacing(names[-1]) as path:
            if basis.mesh.dim() == 1:
                lines = {name: field_of(basis, values, name) for name, values in fields.items()}
                vtk.write_frame(path, Frame(times[-1], lines, np.zeros(basis.nelems), None))
            else:
                vtk.write_cells(path, *_cells(basis, fields))
        self._folder.write("solution.pvd", vtk.collection(times, names))
        if not self._times:
            self._folder.keep_only(["solution.pvd", *names])
        self._times = times


def _cells(basis: Any, fields: dict[str, Any]) -> tuple[Any, ...]:
    """The points, the cells' kind and their points, and the fields' values there."""
    import skfem

    if (name := basis.mesh.refdom.__name__) not in _CELLS:
        raise ValueError(f"a series takes lines, triangles, quadrilaterals, tetrahedra and hexahedra, not {name}")
    kind = _CELLS[name]
    nodes = meshio_nodes(*KINDS[kind])
    at_nodes = skfem.Basis(basis.mesh, basis.elem, basis.mapping, quadrature=(nodes.T, np.ones(len(nodes))))
    points = np.asarray(at_nodes.global_coordinates()).reshape(basis.mesh.dim(), -1).T
    _, first, cells = np.unique((points / np.ptp(points)).round(11), axis=0, return_index=True, return_inverse=True)
    values = {name: np.asarray(at_nodes.interpolate(u)).ravel()[first] for name, u in fields.items()}
    # scikit-fem does not orient its cells, and VTK gives a left-handed one a negative volume.
    cells = cells.reshape(-1, len(nodes))
    is_left_handed = basis.mapping.detDF(nodes.mean(axis=0)[:, None])[:, 0] < 0
    cells[is_left_handed] = cells[is_left_handed][:, mirrored(nodes)]
    return points[first], kind, cells, values
