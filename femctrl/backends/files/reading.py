"""Mesh files, and the fields in them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import meshio
import numpy as np

from femctrl.backends.files import gmsh
from femctrl.backends.files.cells import FileCells, root_mesh
from femctrl.backends.files.formats import plain_content, whole_mesh
from femctrl.backends.files.groups import groups_of
from femctrl.backends.files.lines import line_nodes
from femctrl.backends.mesh.elements.points import nearest_cells
from femctrl.backends.mesh.elements.roots import RootMesh
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.text import read_bytes

_NO_VOLUME = "has a volume but no cells in it. Gmsh saves only physical groups, so a solid needs a Physical Volume"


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
        if roots.dimension == 2 and any(dimension == 3 for dimension, _ in gmsh.entity_groups(content)):
            if remarks:
                raise ValueError(f"it {_NO_VOLUME}")
            remarks.append(f"The mesh file {_NO_VOLUME}.")
        if not (gmsh.is_gmsh(content) and roots.names_outer_facets):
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
    with _opened(source) as (mesh, _):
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
