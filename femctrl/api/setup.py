"""What a run is made from, and the one way in which it becomes a simulation and a summary."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from femctrl.analysis.report import summarised
from femctrl.api import build, keys
from femctrl.api.inputs import first_mesh
from femctrl.base.kernels import unmasked
from femctrl.control.protocol import Law
from femctrl.control.sampled import Sampled, case_keys
from femctrl.control.universal import UniversalLaw
from femctrl.control.wiring import Wiring, wired
from femctrl.expressions.function import PYTHON_OBJECT, Function, Given, class_k
from femctrl.loop.endings import Ended
from femctrl.loop.record import Record
from femctrl.loop.settings import Settings
from femctrl.model.plant import Plant
from femctrl.simulation.driver import Driver
from femctrl.simulation.simulation import Simulation


@dataclass(frozen=True, eq=False)
class Setup:
    """``alpha`` is None unless the user has set it apart from the controller."""

    plant: Plant
    controller: Any
    roots: Any
    settings: Settings
    alpha: Given | None = None
    exact: Given | None = None

    @classmethod
    def of_case(
        cls, case: Mapping[str, Any], roots: Any, plant: Plant | None = None, controller: Any = None
    ) -> "Setup":
        """From a stored case. What is given here is not built from it, and may have been a Python object."""
        values = {key: value for key, value in keys.flattened(case).items() if value is not None}
        alpha, exact = values.get("controller.alpha"), values.get("plant.exact")
        unused = ["plant.initial", "plant.exact", "solve", "mesh"] + ["plant.", "outputs.", "tables."] * (
            plant is not None
        )
        unused += ["controller."] * (controller is not None)
        for key in [
            key for key in values if key.endswith((".initial", ".initial_rate")) and values[key] == PYTHON_OBJECT
        ]:
            values[key] = 0.0  # a continued run does not read them
        values = build.resolved({key: value for key, value in values.items() if not key.startswith(tuple(unused))})
        plant = plant or build.build_plant(values)
        plant = plant if plant.is_line else first_mesh(plant, roots)[0]
        controller = build.build_controller(plant, values) if controller is None else controller
        settings = Settings(**build.picked(case["solve"] | case["mesh"], tuple(each.name for each in fields(Settings))))
        alpha = None if isinstance(controller, Law | Sampled) and controller.alpha.text != "V" else alpha
        alpha = keys.checked("controller.alpha", None if alpha == "V" else alpha)
        return cls(plant, controller, roots, settings, alpha, None if exact == PYTHON_OBJECT else exact)

    def wiring(self) -> Wiring:
        return wired(self.plant, self.controller)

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
        return Simulation(wiring, self.roots, self.settings, self.checked_alpha, spare_frames)

    def summary(
        self, simulation: Simulation, record: Record, controller: Any, own: Mapping[str, Any]
    ) -> dict[str, Any]:
        """``own`` has the keys of the case that only the caller knows, by section."""
        law = getattr(controller, "value", controller) if isinstance(controller, Law) else controller
        promised = isinstance(law, UniversalLaw) or self.alpha is not None or self.checked_alpha.text != "V"
        summary = summarised(record, simulation.equations, self.settings, self.known_solution)
        return summary | {"case": self._described(record, controller, own), "bound_applies": promised}

    def _described(self, record: Record, controller: Any, own: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """The run as a case, with every default filled in."""
        numerics, exact = asdict(replace(self.settings, blow_up=record.totals.threshold)), self.known_solution
        x_breaks, t_breaks = (list(numerics.pop(name)) for name in ("x_breaks", "t_breaks"))
        if numerics["absolute_tolerance"] is None:
            del numerics["absolute_tolerance"]
        mesh = {name: numerics.pop(name) for name in ("degree", "adapt", "min_size")} | (
            {"x_breaks": x_breaks} if x_breaks else {}
        )
        if (most := numerics.pop("max_unknowns")) is not None:
            mesh["max_unknowns"] = most
        case = build.described_plant(self.plant)
        law: dict[str, Any] = case_keys(controller) | {"alpha": self.checked_alpha.text}
        case["plant"] |= {"domain": self._described_domain(), "exact": exact and exact.text} | own.get("plant", {})
        if outputs := law.pop("outputs", None):
            case["outputs"] = case.get("outputs", {}) | outputs
        return case | {
            "controller": law | own.get("controller", {}),
            "solve": own["solve"] | numerics | ({"t_breaks": t_breaks} if t_breaks else {}),
            "mesh": own.get("mesh") or self._described_mesh() | mesh,
        }

    def _described_domain(self) -> list[Any] | None:
        if self.plant.is_line:
            return self.roots[[0, -1]].tolist()
        return self.plant.domain and np.array(self.plant.domain).tolist()

    def _described_mesh(self) -> dict[str, Any]:
        """A mesh that is neither a line nor the default of a box is a Python object, unless a case names its file."""
        roots = self.roots
        if not self.plant.is_line:
            return {"nodes": PYTHON_OBJECT} if roots.divisions is None else {"elements": roots.divisions}
        is_uniform = np.array_equal(roots, np.linspace(roots[0], roots[-1], len(roots)))
        return {"elements": len(roots) - 1} if is_uniform else {"nodes": roots.tolist()}


def drive(driver: Driver, data: Mapping[str, Given], result: Any) -> Any:
    """Run, and return ``result()``. An exception passes through with that as its attribute ``run``."""
    simulation = driver.simulation
    try:
        with unmasked():
            driver.run(data)
    except BaseException as error:
        if not simulation.is_open or (not simulation.has_begun and isinstance(error, ValueError)):
            raise
        cause = "Ctrl-C" if isinstance(error, KeyboardInterrupt) else f"{type(error).__name__} ({error})"
        simulation.end(Ended("interrupted", simulation.t, cause=cause))
        error.run = result()  # type: ignore[attr-defined]
        error.add_note(f"The run up to t = {simulation.t:.6g} is this exception's attribute `run`.")
        raise
    return result()
