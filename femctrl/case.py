"""A whole simulation as data, which commands and studies can change key by key."""

import hashlib
import os
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

import femctrl
from femctrl import checks, keys
from femctrl.build import PLANT_KEYS, build_controller, build_plant, picked
from femctrl.control.protocol import Controller, Law, Prescribed, case_keys
from femctrl.control.sampled import Sampled
from femctrl.functions import Array, Function, Given, Table
from femctrl.io.casefile import read_case
from femctrl.io.meshes import read_mesh
from femctrl.io.tables import read_table
from femctrl.io.text import locate
from femctrl.plant import Plant
from femctrl.solve.run import Run
from femctrl.solve.settings import first_mesh
from femctrl.solve.simulate import simulate

_READERS: dict[str, Callable[[Path], Any]] = {"plant.initial_file": read_table, "mesh.file": read_mesh}


class Case:
    """The keys of a case file, as ``{"plant": {"diffusion": 1}}`` or ``{"plant.diffusion": 1}``.

    In Python, an expression may be a callable and ``controller.law`` any controller.
    Files are read at once, so that a case can be sent to another machine.
    """

    def __init__(
        self, sections: Mapping[str, Any], *, name: str = "case", folder: str | os.PathLike[str] = "."
    ) -> None:
        self.name, self._folder = name, Path(folder)
        self._values: dict[str, Any] = {}
        self._contents: dict[str, Any] = {}
        flat = keys.flattened(sections)
        for group in keys.ALTERNATIVES:
            if len(given := [key for key in group if flat.get(key) is not None]) > 1:
                raise ValueError(f"give {given[0]} or {given[1]}, not both")
        self._update(flat, [self._folder])

    @classmethod
    def read(cls, source: str | os.PathLike[str]) -> Self:
        """From a TOML file, or the name of a bundled case."""
        sections, name, folder = read_case(source)
        return cls(sections, name=name, folder=folder)

    @classmethod
    def of(
        cls, plant: Plant, initial: Given, t_end: float, controller: Controller | None = None, **options: Any
    ) -> Self:
        """From the arguments of ``simulate``. The built-in laws are designed anew when keys change."""
        values = {f"plant.{name}": getattr(plant, name) for name in PLANT_KEYS}
        values |= {"plant.initial": initial, "solve.t_end": t_end, "plant.terms": plant.terms or None}
        values |= {f"controller.{name}": value for name, value in _controller_values(plant, controller).items()}
        if (mesh := options.pop("mesh", None)) is not None:
            if isinstance(mesh, int | np.integer):
                values["mesh.elements"] = mesh
            else:
                values["mesh.nodes"] = first_mesh(plant, mesh)[1]
        homes = {key.partition(".")[2]: key for key in keys.KEYS}
        return cls(values | {homes.get(name, name): value for name, value in options.items()})

    def set(self, changes: Mapping[str, Any]) -> Self:
        """A copy with these keys changed; None removes a key."""
        changed = copy(self)
        changed._values, changed._contents = dict(self._values), dict(self._contents)
        changed._update(keys.flattened(changes), [Path(), self._folder])
        return changed

    def get(self, key: str, default: Any = None) -> Any:
        """The value that the case gives a key, if it gives one."""
        return self._values.get(keys.known(key), default)

    def __repr__(self) -> str:
        return f"Case({self._values!r}, name={self.name!r})"

    def _update(self, flat: Mapping[str, Any], folders: list[Path]) -> None:
        for key, given in flat.items():
            value = keys.checked(key, given)
            rivals = next((group for group in keys.ALTERNATIVES if key in group and value is not None), (key,))
            for rival in rivals:
                self._values.pop(rival, None)
                self._contents.pop(rival, None)
            if value is not None:
                self._values[key] = value
                if key in _READERS:
                    self._contents[key] = _READERS[key](locate(value, folders))

    def _section(self, name: str) -> dict[str, Any]:
        return {key.partition(".")[2]: value for key, value in self._values.items() if key.startswith(f"{name}.")}

    @property
    def _mesh(self) -> Any:
        return self._contents.get("mesh.file", self.get("mesh.nodes", self.get("mesh.elements")))

    def _initial(self) -> Given:
        initial, scale = (
            self._contents.get("plant.initial_file", self.get("plant.initial")),
            self.get("plant.initial_scale", 1),
        )
        if initial is None:
            raise ValueError("the case needs plant.initial, or plant.initial_file")
        if scale == 1:
            return initial
        if isinstance(initial, Table):
            return Table(initial.x, scale * initial.u)
        unscaled = Function(initial, ("x",), "plant.initial")
        return lambda x: scale * unscaled(x)

    def _parts(self) -> tuple[Plant, Array, Controller | None]:
        for key in ("plant.diffusion", "solve.t_end"):
            if key not in self._values:
                raise ValueError(f"the case needs {key}")
        plant, nodes = first_mesh(build_plant(self._section("plant")), self._mesh)
        return plant, nodes, build_controller(plant, self._section("controller"))

    def run(self, progress: Callable[[dict[str, float]], None] | None = None) -> Run:
        """Simulate it. ``progress`` is that of ``simulate``."""
        plant, nodes, controller = self._parts()
        options = self._section("solve") | picked(self._section("mesh"), ("degree", "adapt", "min_size"))
        options |= {
            "alpha": self.get("controller.alpha"),
            "exact": self.get("plant.exact"),
            "progress": progress,
        }
        try:
            return self._described(simulate(plant, self._initial(), controller=controller, mesh=nodes, **options))
        except BaseException as error:
            if hasattr(error, "run"):
                error.run = self._described(error.run)
            raise

    def _described(self, run: Run) -> Run:
        """Restore the keys that ``simulate`` saw only as numbers and functions."""
        case = {name: dict(section) for name, section in run.case.items()}
        initial = self.get("plant.initial")
        case["plant"]["initial"] = None if initial is None else Function(initial, ("x",), "initial").text
        case["plant"] |= {
            "initial_file": self.get("plant.initial_file"),
            "initial_scale": self.get("plant.initial_scale", 1.0),
        }
        if self.get("mesh.file"):
            case["mesh"] |= {"elements": None, "nodes": None, "file": self.get("mesh.file")}
        return replace(run, case=case)

    def _fingerprint(self) -> str | None:
        """Equal for cases with equal results; None if Python objects make that unknowable."""
        if "plant.terms" in self._values or any(callable(value) for value in self._values.values()):
            return None
        digest = hashlib.sha256(repr((femctrl.__version__, sorted(self._values.items()))).encode())
        for _, content in sorted(self._contents.items()):
            digest.update(np.array([content.x, content.u] if isinstance(content, Table) else content).tobytes())
        return digest.hexdigest()


def as_case(case: Case | str | os.PathLike[str]) -> Case:
    if not isinstance(case, Case | str | os.PathLike):
        raise ValueError(f"case must be a femctrl.Case, a file or a bundled name, not {checks.shown(case)}")
    return case if isinstance(case, Case) else Case.read(case)


def _controller_values(plant: Plant, controller: Controller | None) -> dict[str, Any]:
    if isinstance(controller, Sampled):
        values = _controller_values(plant, controller.law)
        if isinstance(controller.law, Law) and controller.law._alpha.source != controller._alpha.source:
            values = {"law": controller.law}  # one key cannot hold two α
        return values | controller._options | {"sample_period": controller.period, "alpha": controller._alpha.source}
    if isinstance(controller, Prescribed):
        return {"law": "prescribed", "value": controller._value.source}
    values = case_keys(controller)
    if isinstance(controller, Law) and controller._plant is plant:
        assumed = None if controller._diffusion == plant.diffusion else controller._diffusion
        return values | {"alpha": controller._alpha.source, "assumed_diffusion": assumed}
    return values if controller is None else {"law": controller}
