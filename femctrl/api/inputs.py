"""A first mesh and initial data, in the forms in which users give them."""

import inspect
import os
from dataclasses import replace
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.control.protocol import required_plant
from femctrl.control.wiring import Wiring
from femctrl.expressions.function import Function
from femctrl.io.meshes import read_mesh
from femctrl.mesh.roots import RootMesh, placed
from femctrl.model.closure import Declaration
from femctrl.model.plant import Plant
from femctrl.plugin.line import coefficients, field_of
from femctrl.plugin.points import values_at

DEFAULT_ELEMENTS = 8


def one_mesh(**given: Any) -> Any:
    """Of ``mesh``, ``elements``, ``nodes`` and ``file``, the one that is given."""
    names = [name for name, value in given.items() if value is not None]
    if len(names) > 1:
        raise ValueError(f"give {names[0]} or {names[1]}, not both")
    if names == ["elements"]:
        return checks.whole("elements", given["elements"], 1, checks.MAX_ELEMENTS)
    return given[names[0]] if names else None


def mesh_nodes(mesh: Any) -> Array | None:
    """Sorted; None for a mere count of elements."""
    if mesh is None or (np.isscalar(mesh) and not isinstance(mesh, str)):
        return None
    if hasattr(mesh, "p"):
        nodes = np.sort(mesh.p[0, np.unique(mesh.t)])
    else:
        try:
            nodes = np.sort(np.asarray(mesh, dtype=float))
        except (TypeError, ValueError):
            raise ValueError("mesh must be an element count, a file, a skfem.Mesh or an array of nodes") from None
    if nodes.ndim != 1 or not np.isfinite(nodes).all():
        raise ValueError("the mesh's nodes must be one row of finite numbers")
    checks.whole("the number of elements", len(nodes) - 1, 1, checks.MAX_ELEMENTS)
    if not (gaps := np.diff(nodes)).min() > 1e-14 * abs(nodes).max():
        raise ValueError(f"the mesh has an element of zero length at x = {nodes[gaps.argmin()]:g}")
    return nodes


def loaded(mesh: Any) -> Any:
    """With a file read, and a scikit-fem mesh in two or three dimensions checked."""
    if isinstance(mesh, str | os.PathLike):
        return read_mesh(mesh)
    return RootMesh.of(mesh) if hasattr(mesh, "p") and mesh.p.shape[0] > 1 else mesh


def on_mesh(plant: Plant, mesh: Any) -> Plant:
    """A plant with boundaries, on a mesh in any form that ``loaded`` returns."""
    if not (mesh is None or np.isscalar(mesh) or isinstance(mesh, RootMesh) or hasattr(mesh, "p")):
        mesh = RootMesh.of_line(mesh_nodes(mesh))
    return placed(plant, mesh)


def first_mesh(plant: Plant, mesh: Any) -> tuple[Plant, Any]:
    """The plant on ``mesh``, and that as a ``RootMesh``; or for a plant with ends, as its sorted nodes."""
    plant, mesh = required_plant(plant), loaded(mesh)
    if not plant.is_line or isinstance(mesh, RootMesh):
        plant = on_mesh(plant, mesh)
        return plant, plant.equations.declared.domain.roots  # type: ignore[union-attr]
    if (nodes := mesh_nodes(mesh)) is None:
        count = checks.whole("elements", DEFAULT_ELEMENTS if mesh is None else mesh, 1, checks.MAX_ELEMENTS)
        return plant, np.linspace(*plant.interval, count + 1)
    interval = (float(nodes[0]), float(nodes[-1]))
    if plant.domain is None:
        return (plant if interval == plant.interval else replace(plant, domain=interval)), nodes
    if abs(np.subtract(plant.domain, interval)).max() > 1e-9 * np.ptp(nodes):
        raise ValueError(f"the mesh spans {list(interval)}, but the plant's domain is {list(plant.domain)}")
    return plant, np.concatenate([plant.domain[:1], nodes[1:-1], plant.domain[1:]])


def initial_function(given: Any, plant: Plant | Declaration, name: str = "initial") -> Function:
    """A ``(basis, coefficients)`` pair, or a basis's interpolator, is taken exactly, element by element."""
    domain = plant.domain if isinstance(plant, Declaration) else plant.placement
    axes = domain.axes if domain else ("x",)
    if getattr(given, "__qualname__", "").endswith("Basis.interpolator.<locals>.interpfun"):
        inside = inspect.getclosurevars(given).nonlocals
        given = (inside["self"], inside["y"]) if inside.keys() >= {"self", "y"} else _on_columns(given)
    if isinstance(given, tuple):
        if len(given) != 2:
            raise ValueError(f"{name} as a tuple must be (basis, coefficients)")
        given = field_of(given[0], given[1], name) if len(axes) == 1 else _on_basis(*given, name, len(axes))
    return Function(given, axes, name, plant.named_data)


def _on_basis(basis: Any, u: Any, name: str, dimension: int) -> Any:
    """The field of a basis on any mesh, as a function of the coordinates."""
    u = coefficients(basis, u, name)
    if basis.mesh.dim() != dimension:
        raise ValueError(f"{name} is on a mesh in {basis.mesh.dim()}D, but the plant is in {dimension}D")

    def values(*x: Array) -> Array:
        return values_at(basis, u, np.array([each.ravel() for each in x])).reshape(x[0].shape)

    return (lambda x, y: values(x, y)) if dimension == 2 else lambda x, y, z: values(x, y, z)


def _on_columns(interpolator: Any) -> Any:
    return lambda x: interpolator(np.atleast_2d(x))


def initial_functions(given: Any, wiring: Wiring) -> dict[str, Function]:
    """u's, and those that the other fields declare."""
    equations = wiring.equations
    given = 0 if given is None and equations.fields[0].is_elliptic else given
    others = {name: (table.get("initial", 0), f"{key}.initial") for name, (key, table) in equations.tables.items()}
    return {
        name: initial_function(data, equations.declared, key)
        for name, (data, key) in (others | {"u": (given, "initial")}).items()
    }
