"""A whole simulation as data, which commands and studies can change key by key."""

import hashlib
import os
import pickle
import reprlib
from collections.abc import Callable, Collection
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

import femctrl
from femctrl.analysis.closedloop import ClosedLoopAnalysis
from femctrl.api import build, keys
from femctrl.api.inputs import StartingPoint, first_mesh, initial_functions, mesh_among, scaled_initial, started_at
from femctrl.api.keys import DesignModel
from femctrl.api.run import Run
from femctrl.api.simulate import simulate
from femctrl.backends.choice import loaded_mesh, mesh_nodes
from femctrl.base import checks
from femctrl.base.progress import Progress
from femctrl.base.text import locate, read_bytes
from femctrl.base.types import Array, Entries, Section, nested
from femctrl.control.protocol import Controller
from femctrl.control.sampled import Sampled
from femctrl.control.wiring import wired
from femctrl.expressions.function import PYTHON_OBJECT, InitialValue, Table, text_of
from femctrl.expressions.parser import names_in
from femctrl.expressions.tables.reading import TableFile, read_table
from femctrl.io.casefile import read_case
from femctrl.model.base import BasePlant, parameter_values, required_plant
from femctrl.model.domain import NamedMesh, refusal_of
from femctrl.model.equations import WeakEquations
from femctrl.model.forms.declared import Forms
from femctrl.system.backend import SHARED, Backend
from femctrl.system.settings import Settings, keywords_in
from femctrl.system.system import State

_WITH_FIELDS = (".vtu", ".vtk", ".msh", ".xdmf", ".xmf", ".med")


class _FieldFile(NamedTuple):
    """A mesh file with initial data, which is read once the plant is known."""

    path: Path
    digest: bytes


def _initial_data(path: Path) -> Table | _FieldFile:
    if path.suffix.lower() not in _WITH_FIELDS:
        return read_table(path)
    return _FieldFile(path.resolve(), hashlib.sha256(read_bytes(path, checks.MAX_MESH_BYTES)).digest())


_READERS: dict[str, Callable[[Path], object]] = {"plant.initial_file": _initial_data, "mesh.file": loaded_mesh}


def _reader(key: str) -> Callable[[Path], object] | None:
    """What reads the file that this key names, if it names one."""
    return TableFile.read if key.startswith("tables.") and key.endswith(".file") else _READERS.get(key)


class Parts(NamedTuple):
    plant: BasePlant
    nodes: Array | NamedMesh  # of a line; for a plant with boundaries, its mesh
    controller: Controller | None


class Case:
    """The keys of a case file, as ``{"plant": {"diffusion": 1}}`` or ``{"plant.diffusion": 1}``.

    In Python, an expression may be a callable and ``controller.law`` any controller.
    Files are read at once, so that a case can be sent to another machine.
    """

    def __init__(self, sections: Section, *, name: str = "case", folder: str | os.PathLike[str] = ".") -> None:
        self.name = name
        self._folder = Path(folder)
        self._values: Entries = {}
        self._contents: Entries = {}
        self._added: frozenset[str] = frozenset()  # parameters that were set later, and may be misspelt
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
        cls,
        plant: BasePlant,
        initial: InitialValue = 0,
        t_end: float | None = None,
        controller: Controller | None = None,
        **options: object,
    ) -> Self:
        """Return the case for the arguments of ``simulate``. A study that makes no run needs no ``t_end``."""
        plant, initial = started_at(required_plant(plant), initial)
        mesh = {} if mesh_among(options)[0] is not None else {"mesh": plant.mesh}
        given = options | mesh | {"initial": initial, "t_end": t_end, "controller": controller}
        return cls(build.plant_values(plant) | _keys_for(plant, given)).keeping(controller)

    def with_law_fixed(self) -> Self:
        """Return a copy whose law stays designed for the plant as it is now, whatever is set later."""
        controller = nested(self._values, "controller")
        if "model" in controller or not build.has_model(controller):
            return self
        of_plant = ("plant.", "parameters.", "tables.", "outputs.")
        model = DesignModel({key: value for key, value in self._values.items() if key.startswith(of_plant)})
        fixed = copy(self)
        fixed._values = self._values | {"controller.model": model}
        return fixed

    def keeping(self, controller: object) -> Self:
        """Return a copy that has this very controller, until one of its own keys is set."""
        fixed = self.with_law_fixed()
        if model := fixed._values.get("controller.model"):
            law = controller.law if isinstance(controller, Sampled) else controller
            model.laws[build.design_name(build.resolved(fixed._values))] = law
        return fixed

    def changed(self, options: Section) -> Self:
        """Return a copy with some arguments of ``simulate`` changed, by their keywords."""
        if not options:
            return self
        replaced = [key for key in self._values if key.startswith("controller.") and "controller" in options]
        changed = self.set(dict.fromkeys(replaced)).set(_keys_for(self.plant(), options))
        return changed.keeping(options["controller"]) if "controller" in options else changed

    def plant(self) -> BasePlant:
        """Return its plant, on its first mesh."""
        return self._placed()[0]

    def set(self, changes: Section) -> Self:
        """A copy with these keys changed; None removes a key."""
        changed = copy(self)
        changed._values = dict(self._values)
        changed._contents = dict(self._contents)
        changed._update(flat := keys.flattened(changes), [Path(), self._folder])
        changed._added = self._added | {
            key for key in flat.keys() - self._values.keys() if key.startswith("parameters.")
        }
        return changed

    def get(self, key: str, default: object = None) -> Any:
        """The value that the case gives a key, if it gives one."""
        value = self._values.get(keys.known(key), default)
        if key in self._values and isinstance(value, str | list):  # a number may be an expression of the parameters
            return keys.checked(key, value, parameter_values(nested(self._values, "parameters")))
        return value

    def sections(self) -> dict[str, Entries]:
        """The keys that it gives, as a file would have them."""
        own = {key: value for key, value in self._values.items() if key != "controller.model"}
        return {name: found for name in keys.SECTIONS if (found := nested(own, name))}

    def __repr__(self) -> str:
        shown = reprlib.Repr()
        shown.maxstring = shown.maxother = 60
        shown.maxdict = 12
        lines = [f"  {name}: {shown.repr(text_of(section))}" for name, section in self.sections().items()]
        return "\n".join([f"Case {self.name!r}", *lines])

    def __reduce__(self) -> tuple[object, ...]:
        """Forms and lambdas go to other processes by value, which ``pickle`` alone cannot do."""
        import cloudpickle

        return _unpickled, (type(self), cloudpickle.dumps(vars(self)))

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def _update(self, flat: Section, folders: list[Path]) -> None:
        for key, given in flat.items():
            value = keys.checked(key, given)
            rivals = next((group for group in keys.ALTERNATIVES if key in group and value is not None), ())
            for rival in (*rivals, *keys.rivals(key, self._values)):
                self._values.pop(rival, None)
                self._contents.pop(rival, None)
            if value is not None:
                self._values[key] = value
                if reader := _reader(key):
                    self._contents[key] = reader(locate(value, folders))

    def keys_reading(self, name: str) -> list[str]:
        """Return the keys in whose text this name stands."""
        return [
            key
            for key, value in self._values.items()
            if any(name in _words(text) for text in _entries(value) if isinstance(text, str))
        ]

    def _require_used_parameters(self) -> None:
        entries = [each for value in self._values.values() for each in _entries(value)]
        if not any(callable(each) or isinstance(each, Forms) for each in entries):
            for key in sorted(self._added & self._values.keys()):
                if not self.keys_reading(name := key.partition(".")[2]):
                    others = nested(self._values, "parameters").keys() - {name}
                    raise ValueError(f"{key} is set, but the case uses no such parameter{checks.hint(name, others)}")

    def parts(self) -> Parts:
        """Its plant, its first mesh's nodes and its controller."""
        self._require_used_parameters()
        plant, backend = self._placed()
        controller = build.controller_for(plant, self._values, lambda values: self._plant_on_mesh(values)[0])
        return Parts(plant, backend.mesh, controller)

    def note_on_design(self, varied: Collection[str]) -> str:
        """Say whether its law is designed anew when these keys change; nothing if that is no question."""
        return build.note_on_design(self._values, varied)

    def _placed(self) -> tuple[BasePlant, Backend]:
        """Return its plant and its back end. Only a study keeps them, since a form may read a variable that changes."""
        latest = study.latest if (study := SHARED.get()) else {}
        if self not in latest:
            latest.clear()
            latest[self] = self._plant_on_mesh(build.resolved(self._values))
        return latest[self]

    def _plant_on_mesh(self, values: Section) -> tuple[BasePlant, Backend]:
        mesh = self._contents.get("mesh.file", values.get("mesh.nodes", values.get("mesh.elements")))
        nodes = mesh_nodes(mesh)
        files = {key: file for key, file in self._contents.items() if isinstance(file, TableFile)}
        plant = build.build_plant({**values, **files}, None if nodes is None else (float(nodes[0]), float(nodes[-1])))
        return first_mesh(plant, mesh)

    def backend(self) -> Backend:
        """Return the back end that solves it, which has its first mesh."""
        return self._placed()[1]

    def settings(self) -> Settings:
        """Return its settings, with the defaults of its mesh."""
        return self.backend().settings(keywords_in(build.resolved(self._values)))

    @property
    def t_end(self) -> float:
        """The end of its run."""
        if (t_end := self.get("solve.t_end")) is None:
            raise ValueError("the case needs solve.t_end; in Python that is the argument t_end")
        return t_end

    def loop(self) -> ClosedLoopAnalysis:
        """Its plant under its controller, for the analysis of stability."""
        plant, _, controller = self.parts()
        return ClosedLoopAnalysis(wired(plant, controller), self.backend().meshes(self.settings()))

    def first_state(self, equations: WeakEquations, initial: InitialValue = None) -> State:
        """Return its initial data, or these, on a mesh that holds them, as a guess at the state at t_end."""
        plant, backend = self._placed()
        given = self.initial(plant) if initial is None else started_at(plant, initial)[1]
        settings = self.settings()
        t_end = self.get("solve.t_end", 1.0)
        state = backend.open(equations, settings, initial_functions(given, equations), t_end, t_end).data
        if isinstance(initial, StartingPoint):
            known = {**initial.states, **initial.inputs}
            state = state.with_values({name: known[name] for name in known.keys() & state.system.layout.places})
        return state._replace(t=t_end)

    @property
    def _given_initial(self) -> object:
        return nested(self._values, "plant").get("initial")

    def initial(self, plant: BasePlant) -> InitialValue:
        """Return its initial data for its plant, as ``simulate`` takes them."""
        initial = self._contents.get("plant.initial_file", self._given_initial)
        if initial is None and not plant.equations.traits[0].is_algebraic:
            raise ValueError("the case needs plant.initial, or plant.initial_file")
        if isinstance(initial, _FieldFile):
            initial = initial.path
        if isinstance(initial, Table) and len(plant.axes) > 1:
            raise refusal_of("tables of initial data", "plant.initial_file")
        return scaled_initial(
            0 if initial is None else initial, plant, self.get("plant.initial_scale", 1.0), "plant.initial"
        )

    def run(self, progress: Progress = None) -> Run:
        """Simulate it. ``progress`` is that of ``simulate``."""
        plant, nodes, controller = self.parts()
        values = build.resolved(self._values)
        options: Entries = keywords_in(values) | {"t_end": self.t_end}
        options |= {"alpha": values.get("controller.alpha"), "exact": values.get("plant.exact"), "progress": progress}
        try:
            return self._described(simulate(plant, self.initial(plant), controller=controller, mesh=nodes, **options))
        except BaseException as error:
            if hasattr(error, "run"):
                error.run = self._described(error.run)
            raise

    def _described(self, run: Run) -> Run:
        """Restore the keys that ``simulate`` saw only as numbers and functions."""
        case = {name: dict(section) for name, section in run.case.items()}
        case["plant"] |= {
            "initial": None if self._given_initial is None else case["plant"]["initial"],
            "initial_file": self.get("plant.initial_file"),
            "initial_scale": self.get("plant.initial_scale", 1.0),
        }
        if self.get("mesh.file"):
            case["mesh"] |= {"elements": None, "nodes": None, "file": self.get("mesh.file")}
        return replace(run, case=case)

    def fingerprint(self) -> str | None:
        """Equal for cases with equal results; None if Python objects make that unknowable."""
        if PYTHON_OBJECT in repr(text_of(self.sections())):
            return None
        digest = hashlib.sha256(repr((femctrl.__version__, sorted(self._values.items()))).encode())
        for _, content in sorted(self._contents.items()):
            if isinstance(content, TableFile):
                content = np.frombuffer(content.text.encode(), np.uint8)
            if isinstance(content, _FieldFile):
                content = np.frombuffer(content.digest, np.uint8)
            if isinstance(content, NamedMesh):
                digest.update(repr((list(content.boundaries), list(content.subdomains))).encode())
                content = np.concatenate([each.ravel() for each in content.arrays().values()], dtype=float)
            digest.update(np.array([content.x, content.u] if isinstance(content, Table) else content).tobytes())
        return digest.hexdigest()


def _unpickled(kind: type[Case], attributes: bytes) -> Case:
    case = object.__new__(kind)
    vars(case).update(pickle.loads(attributes))
    return case


def _entries(value: object) -> list[object]:
    """Return a value, or those in a list or in a list of lists."""
    return [entry for each in value for entry in _entries(each)] if isinstance(value, list) else [value]


def _words(text: str) -> set[str]:
    try:
        return names_in(text)
    except ValueError:  # a path, for one
        return set()


def _keys_for(plant: BasePlant, options: Section) -> Entries:
    """Return the keys of a case that some keywords of ``simulate`` stand for."""
    mesh, others = mesh_among(options)
    values: Entries = {}
    if "controller" in others:
        values["controller"] = build.controller_values(plant, others.pop("controller"))
    if "initial" in others:
        others["initial"] = started_at(plant, others["initial"])[1]
    if isinstance(mesh := loaded_mesh(mesh), NamedMesh):
        values["mesh.nodes"] = mesh
    elif mesh is not None:
        values |= {"mesh.elements": mesh} if (nodes := mesh_nodes(mesh)) is None else {"mesh.nodes": nodes}
    homes = {key.partition(".")[2]: key for key in keys.KEYS}
    for name in others.keys() - homes.keys() - keys.KEYS.keys():
        raise ValueError(f"there is no keyword {checks.shown(name)}{checks.hint(name, homes)}")
    return values | {homes.get(name, name): value for name, value in others.items()}


#: What a study takes: a plant, a case, a case's file, or the name of a bundled case
Subject: TypeAlias = BasePlant | Case | str | os.PathLike[str]


def as_case(subject: Subject, options: Section) -> Case:
    """Return the case that a study is about. ``options`` are keywords of ``simulate``, such as ``controller``."""
    if isinstance(subject, BasePlant):
        return Case.of(subject, **options)
    if not isinstance(subject, Case | str | os.PathLike):
        raise ValueError(f"case must be a plant, a femctrl.Case, a file or a bundled name, not {checks.shown(subject)}")
    return (subject if isinstance(subject, Case) else Case.read(subject)).changed(options).with_law_fixed()
