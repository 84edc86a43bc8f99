"""A mesh and initial data, in the forms in which users give them."""

import inspect
import os
from typing import Any

import numpy as np

from femctrl.backends.cells import as_function, field_in_file
from femctrl.backends.choice import chosen_backend
from femctrl.base import checks
from femctrl.control.wiring import Wiring
from femctrl.expressions.function import Function
from femctrl.model.closure import Declaration
from femctrl.model.plant import Plant, required_plant
from femctrl.system.backend import Backend, MeshLike


def one_mesh(**given: MeshLike) -> MeshLike:
    """Of ``mesh``, ``elements``, ``nodes`` and ``file``, the one that is given."""
    names = [name for name, value in given.items() if value is not None]
    if len(names) > 1:
        raise ValueError(f"give {names[0]} or {names[1]}, not both")
    if names == ["elements"]:
        return checks.whole("elements", given["elements"], 1, checks.MAX_ELEMENTS)
    return given[names[0]] if names else None


def initial_function(given: Any, plant: Plant | Declaration, name: str = "initial", field: str = "u") -> Function:
    """A ``(basis, coefficients)`` pair, a basis's interpolator, or the ``field`` in a mesh file, is taken exactly."""
    domain = plant.domain if isinstance(plant, Declaration) else plant.placement
    axes = domain.axes if domain else ("x",)
    if getattr(given, "__qualname__", "").endswith("Basis.interpolator.<locals>.interpfun"):
        inside = inspect.getclosurevars(given).nonlocals
        given = (inside["self"], inside["y"]) if inside.keys() >= {"self", "y"} else _on_columns(given)
    if isinstance(given, os.PathLike):
        given = field_in_file(given, field, name, len(axes))
    if isinstance(given, tuple):
        if len(given) != 2:
            raise ValueError(f"{name} as a tuple must be (basis, coefficients)")
        given = as_function(given[0], given[1], name, len(axes))
    return Function(given, axes, name, plant.named_data)


def _on_columns(interpolator: Any) -> Any:
    return lambda x: interpolator(np.atleast_2d(x))


def initial_functions(given: object, wiring: Wiring) -> dict[str, Function]:
    """u's, and those that the other fields declare."""
    equations = wiring.equations
    given = 0 if given is None and equations.traits[0].is_algebraic else given
    others = {name: (table.get("initial", 0), f"{key}.initial") for name, (key, table) in equations.tables.items()}
    return {
        name: initial_function(data, equations.declared, key, name)
        for name, (data, key) in (others | {equations.names.main: (given, "initial")}).items()
    }


def first_mesh(plant: object, mesh: MeshLike) -> tuple[Plant, Backend]:
    """Return a plant on its first mesh, and its back end."""
    return chosen_backend(required_plant(plant), mesh)
