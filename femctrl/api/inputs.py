"""A mesh and initial data, in the forms in which users give them."""

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from femctrl.backends.cells import as_function, field_in_file, of_coordinates
from femctrl.backends.choice import chosen_backend
from femctrl.base import checks
from femctrl.base.types import Entries, Section
from femctrl.expressions.function import PYTHON_OBJECT, Function, InitialValue
from femctrl.model.base import BasePlant, required_plant
from femctrl.model.equations import WeakEquations
from femctrl.model.parts import Declaration
from femctrl.system.backend import Backend, MeshLike
from femctrl.system.field import Field

_MESH_KEYWORDS = ("mesh", "elements", "nodes", "file")


def mesh_among(options: Section) -> tuple[MeshLike, Entries]:
    """Return the mesh that one of these keywords gives, and the other keywords."""
    names = [name for name in _MESH_KEYWORDS if options.get(name) is not None]
    others = {name: value for name, value in options.items() if name not in _MESH_KEYWORDS}
    if len(names) > 1:
        raise ValueError(f"give {names[0]} or {names[1]}, not both")
    if names == ["elements"]:
        return checks.whole("elements", options["elements"], 1, checks.MAX_ELEMENTS), others
    return options[names[0]] if names else None, others


def initial_function(given: Any, declared: Declaration, name: str = "initial", field: str = "u") -> Function:
    """A ``(basis, coefficients)`` pair, a basis's interpolator, or the ``field`` in a mesh file, is taken exactly."""
    axes = declared.domain.axes
    if getattr(given, "__qualname__", "").endswith("Basis.interpolator.<locals>.interpfun"):
        inside = inspect.getclosurevars(given).nonlocals
        given = (inside["self"], inside["y"]) if inside.keys() >= {"self", "y"} else _on_columns(given)
    if isinstance(given, os.PathLike):
        given = field_in_file(given, field, name, len(axes))
    if isinstance(given, tuple):
        if len(given) != 2:
            raise ValueError(f"{name} as a tuple must be (basis, coefficients)")
        given = as_function(given[0], given[1], name, len(axes))
    return Function(given, axes, name, declared.named_data)


def _on_columns(interpolator: Any) -> object:
    return lambda x: interpolator(np.atleast_2d(x))


def initial_functions(given: object, equations: WeakEquations) -> dict[str, Function]:
    """Return the data of each component, from the first field's or from a table by field."""
    main = equations.traits[0]
    given = 0 if given is None and main.is_algebraic else given
    table = {main.name: 0, **given} if isinstance(given, Mapping) else {main.name: given}
    found = {}
    for name, (data, key) in equations.initial_data(table).items():
        components = equations.components[name]
        parts = [data] if components == (name,) else _by_component(data, key, name, len(components))
        for component, part in zip(components, parts, strict=True):
            found[component] = initial_function(part, equations.declared, key, component)
    return found


def _by_component(given: object, key: str, field: str, count: int) -> Sequence[object]:
    """Return a vector's data as those of its components."""
    if isinstance(given, tuple) and len(given) == 2 and hasattr(given[0], "split_bases"):
        given = [(basis, coefficients) for coefficients, basis in given[0].split(np.asarray(given[1]))]
    if isinstance(given, os.PathLike) or (np.isscalar(given) and given in (0, "0")):
        return [given] * count
    if not isinstance(given, list | tuple) or len(given) != count:
        raise ValueError(
            f"{key}: {field} is a vector, so its data are 0 or a list of {count}, not {checks.shown(given)}"
        )
    return given


def described_initial(given: object) -> Any:
    """Return initial data as a run folder stores them."""
    if isinstance(given, Mapping):
        return {name: described_initial(each) for name, each in given.items()}
    if isinstance(given, list):
        return [described_initial(each) for each in given]
    if given is None or isinstance(given, int | float | np.number):
        return repr(float(given or 0))
    return given.text if isinstance(given, Function) else given if isinstance(given, str) else PYTHON_OBJECT


def first_mesh(plant: object, mesh: MeshLike) -> tuple[BasePlant, Backend]:
    """Return a plant on its first mesh, and its back end."""
    return chosen_backend(required_plant(plant), mesh)


@runtime_checkable
class StartingPoint(Protocol):
    """A state that may serve as initial data, as a steady one does."""

    @property
    def states(self) -> Mapping[str, float]: ...

    @property
    def inputs(self) -> Mapping[str, float]: ...

    def as_initial(self) -> Mapping[str, object]:
        """Return its fields as a table of initial data."""


def started_at(plant: BasePlant, initial: object) -> tuple[BasePlant, InitialValue]:
    """Return a plant and its initial data. If those are a whole state, the plant's states start there too."""
    if not isinstance(initial, StartingPoint):
        return plant, initial
    values = initial.states
    states = {name: {**table, "initial": values.get(name, table["initial"])} for name, table in plant.states.items()}
    return replace(plant, states=states) if states else plant, initial.as_initial()


def scaled_initial(given: InitialValue, plant: BasePlant, factor: float, key: str = "initial") -> InitialValue:
    """Return initial data times a factor: those of the first field, or of each field in a table."""
    equations = plant.equations
    main = equations.traits[0]
    if not isinstance(given, Mapping) and not main.is_vector:
        return initial_function(given, equations.declared, key, main.name).scaled(factor)
    if factor == 1:
        return given
    functions = {name: each.scaled(factor) for name, each in initial_functions(given, equations).items()}
    return {
        name: functions[name] if name in functions else [functions[each] for each in equations.components[name]]
        for name in (given if isinstance(given, Mapping) else [main.name])
    }


def as_initial(field: Field) -> InitialValue:
    """Return a scalar field in a form that initial data may have."""
    return field.in_skfem() if field.space.dimension == 1 else of_coordinates(field.at, field.space.dimension)
