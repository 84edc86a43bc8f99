"""States on a user's own scikit-fem bases, as a time series for ParaView."""

import os

import skfem
from numpy.typing import ArrayLike

from femctrl.backends.cells import for_paraview
from femctrl.base import checks
from femctrl.io import vtk
from femctrl.io.export import frame_name
from femctrl.io.folder import Folder
from femctrl.system.field import Frame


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
                vtk.write_frame(path, content)
            else:
                vtk.write_cells(path, content)
        if count:
            vtk.extend_collection(self._folder.path / "solution.pvd", checks.finite("t", t), name)
        else:
            self._folder.write("solution.pvd", vtk.collection([checks.finite("t", t)], [name]))
            self._folder.keep_only(["solution.pvd", name])
        self._times.append(t)
