"""What a run is made from, and the one way in which it becomes a simulation and a summary."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from femctrl.analysis.closedloop import ClosedLoopAnalysis
from femctrl.analysis.report import summarised
from femctrl.api import build, keys
from femctrl.api.inputs import first_mesh, mesh_among, started_at
from femctrl.api.keys import DesignModel
from femctrl.base.kernels import unmasked
from femctrl.base.types import Entries, Section, nested
from femctrl.control.protocol import Controller, Law
from femctrl.control.sampled import Sampled, case_keys
from femctrl.control.universal import UniversalLaw
from femctrl.control.wiring import Wiring, wired
from femctrl.expressions.function import PYTHON_OBJECT, Function, Given, InitialValue, class_k
from femctrl.model.base import BasePlant, required_plant
from femctrl.simulation.driver import Driver
from femctrl.simulation.record import Record
from femctrl.simulation.reduced import ReducedSimulation
from femctrl.simulation.simulation import Simulation
from femctrl.system.backend import Backend, InitialData
from femctrl.system.settings import Settings, keywords_in
from femctrl.timestep.protocols import Ended

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Setup:
    """``alpha`` is None unless the user has set it apart from the controller."""

    plant: BasePlant
    controller: Controller | None
    backend: Backend
    settings: Settings
    alpha: Given | None = None
    exact: Given | None = None

    @classmethod
    def of(
        cls,
        plant: BasePlant,
        initial: InitialValue,
        controller: Controller | None,
        options: Section,
        alpha: Given | None = None,
        exact: Given | None = None,
    ) -> tuple["Setup", InitialValue]:
        """Return that for the arguments of ``simulate``, and the initial data of the fields."""
        plant, initial = started_at(required_plant(plant), initial)
        mesh, settings = mesh_among(options)
        plant, backend = first_mesh(plant, mesh)
        return cls(plant, controller, backend, backend.settings(settings), alpha, exact), initial

    @classmethod
    def of_case(
        cls, case: Section, backend: Backend, plant: BasePlant | None = None, controller: Controller | None = None
    ) -> "Setup":
        """From a stored case. What is given here is not built from it, and may have been a Python object."""
        values = {key: value for key, value in keys.flattened(case).items() if value is not None}
        alpha = values.get("controller.alpha")
        exact = values.get("plant.exact")
        unused = ["plant.initial", "plant.exact", "solve", "mesh"] + ["plant.", "outputs.", "tables."] * (
            plant is not None
        )
        unused += ["controller."] * (controller is not None)
        for key in [
            key for key in values if key.endswith((".initial", ".initial_rate")) and values[key] == PYTHON_OBJECT
        ]:
            values[key] = 0.0  # a continued run does not read them
        values = {key: value for key, value in values.items() if not key.startswith(tuple(unused))}
        given = plant
        stored = {name: case[name] for name in ("plant", "parameters", "tables", "outputs") if name in case}
        stored = {
            key: value
            for key, value in keys.flattened(stored).items()
            if "initial" not in key or ".states." in key or ".fields." in key
        }
        if given and PYTHON_OBJECT not in repr(stored):  # the law stays designed for the plant that the run had
            values.setdefault("controller.model", DesignModel(stored))

        def placed(own: Section) -> BasePlant:
            if given and "plant.diffusion" not in own:
                return first_mesh(replace(given, parameters=nested(own, "parameters")), backend.mesh)[0]
            return first_mesh(build.build_plant(own), backend.mesh)[0]

        checked = build.resolved(values)
        plant = first_mesh(given, backend.mesh)[0] if given else placed(checked)
        controller = build.controller_for(plant, values, placed) if controller is None else controller
        settings = Settings(**keywords_in(keys.flattened(case)))
        alpha = None if isinstance(controller, Law | Sampled) and controller.alpha.text != "V" else alpha
        alpha = keys.checked("controller.alpha", None if alpha == "V" else alpha)
        return cls(plant, controller, backend, settings, alpha, None if exact == PYTHON_OBJECT else exact)

    def wiring(self) -> Wiring:
        return wired(self.plant, self.controller)

    def analysis(self) -> ClosedLoopAnalysis:
        """Return the plant under its controller, for the analysis of stability."""
        return ClosedLoopAnalysis(self.wiring(), self.backend.meshes(self.settings))

    @property
    def checked_alpha(self) -> Function:
        own = self.controller.alpha if isinstance(self.controller, Law | Sampled) else "V"
        return class_k(own if self.alpha is None else self.alpha, self.plant.parameters)

    @property
    def known_solution(self) -> Function | None:
        return (
            None
            if self.exact is None
            else Function(self.exact, (*self.plant.axes, "t"), "exact", self.plant.named_data)
        )

    def simulation(self, wiring: Wiring, spare_frames: int = 0) -> Simulation:
        return ReducedSimulation(wiring, self.backend, self.settings, self.checked_alpha, spare_frames)

    def summary(self, simulation: Simulation, record: Record, controller: Controller | None, own: Section) -> Entries:
        """``own`` has the keys of the case that only the caller knows, by section."""
        law = getattr(controller, "value", controller) if isinstance(controller, Law) else controller
        promised = isinstance(law, UniversalLaw) or self.alpha is not None or self.checked_alpha.text != "V"
        summary = summarised(record, simulation.equations, self.settings, self.known_solution)
        return summary | {"case": self._described(record, controller, own), "bound_applies": promised}

    def _described(self, record: Record, controller: Controller | None, own: Section) -> dict[str, Entries]:
        """Return the run as a case, with every default filled in."""
        settings = replace(self.settings, blow_up=record.totals.threshold)
        exact = self.known_solution
        case = build.described_plant(self.plant)
        law: Entries = (
            case_keys(controller) | build.model_keys(controller, self.plant) | {"alpha": self.checked_alpha.text}
        )
        domain = self.plant.domain
        case["plant"] |= {"domain": domain and np.array(domain).tolist(), "exact": exact and exact.text}
        case["plant"] |= own.get("plant", {})
        if outputs := law.pop("outputs", None):
            case["outputs"] = case.get("outputs", {}) | outputs
        return case | {
            "controller": law | own.get("controller", {}),
            "solve": own["solve"] | settings.section("solve"),
            "mesh": own.get("mesh") or self.backend.case_keys() | settings.section("mesh"),
        }


def drive(driver: Driver, data: InitialData, result: Callable[[], Result]) -> Result:
    """Run, and return ``result()``. An exception passes through with that as its attribute ``run``."""
    simulation = driver.simulation
    try:
        with unmasked():
            driver.run(data)
    except BaseException as error:
        if not simulation.is_open or (not simulation.has_begun and isinstance(error, ValueError)):
            raise
        cause = "Ctrl-C" if isinstance(error, KeyboardInterrupt) else f"{type(error).__name__} ({error})"
        cause = "a lack of memory" if isinstance(error, MemoryError) else cause
        simulation.end(Ended("interrupted", simulation.t, cause=cause))
        error.run = result()  # type: ignore[attr-defined]
        error.add_note(f"The run up to t = {simulation.t:.6g} is this exception's attribute `run`.")
        raise
    return result()
