"""Continue a run, in memory or loaded, to a later time."""

from dataclasses import fields, replace
from typing import Any

from femctrl import checks, keys
from femctrl.build import PLANT_KEYS, build_controller, build_plant, picked
from femctrl.control.protocol import Controller
from femctrl.functions import PYTHON_OBJECT
from femctrl.plant import Plant
from femctrl.solve.run import Run
from femctrl.solve.session import Session
from femctrl.solve.settings import Settings
from femctrl.solve.simulate import Driver


def resume(run: Run, t_end: float, plant: Plant | None, controller: Controller | None) -> Run:
    if checks.finite("t_end", t_end) <= run.t_final * (1 + 1e-9):
        raise ValueError(f"t_end must be later than the run's end at {run.t_final:g}")
    if run.outcome in ("blow_up", "no_solution"):
        raise ValueError(f"a run that ended as {run.outcome} cannot be continued")
    case, objects = run.case, run._objects
    plant = plant or objects.get("plant") or build_plant(_checked("plant", picked(case["plant"], PLANT_KEYS)))
    if controller is None:
        stored = picked(case["controller"], tuple(case["controller"]))
        controller = objects["controller"] if objects else build_controller(plant, _checked("controller", stored))
    alpha = objects.get("alpha") or getattr(controller, "_alpha", None) or case["controller"]["alpha"]
    exact = objects.get("exact") or case["plant"].get("exact")

    settings = Settings(**picked(case["solve"] | case["mesh"], tuple(field.name for field in fields(Settings))))
    frames = case["solve"].get("frames", 101)
    session = Session(plant, 0, run._roots, settings, keys.checked("controller.alpha", alpha), frames)
    times = case["solve"].get("times", ())
    later = Driver(session, controller, t_end, times, frames, None if exact == PYTHON_OBJECT else exact, run).run()
    data = {name: value for name, value in case["plant"].items() if name.startswith("initial")}
    described = later.case | {"plant": later.case["plant"] | data, "mesh": case["mesh"]}
    return replace(later, case=described, remeshings=run.remeshings + later.remeshings)


def _checked(section: str, values: dict[str, Any]) -> dict[str, Any]:
    return {name: keys.checked(f"{section}.{name}", value) for name, value in values.items()}
