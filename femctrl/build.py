"""From the sections of a case to a plant and a controller."""

from collections.abc import Callable, Mapping
from typing import Any

from femctrl.control.backstepping import Backstepping
from femctrl.control.lqr import LQR
from femctrl.control.modal import ModalSontag
from femctrl.control.protocol import Controller, Prescribed
from femctrl.control.sampled import Sampled
from femctrl.control.universal import UniversalLaw
from femctrl.keys import LAWS, SAMPLING
from femctrl.plant import Plant

_DESIGNS: dict[str, Callable[..., Controller]] = {
    "prescribed": lambda _, value: Prescribed(value),
    "universal": UniversalLaw,
    "backstepping": Backstepping,
    "lqr": LQR,
    "sontag": ModalSontag,
    "lin-sontag": ModalSontag,
}
PLANT_KEYS = ("diffusion", "convection", "reaction", "actuator", "domain", "terms")


def picked(section: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: section[name] for name in names if section.get(name) is not None}


def build_plant(section: Mapping[str, Any]) -> Plant:
    return Plant(**picked(section, PLANT_KEYS))


def build_controller(plant: Plant, section: Mapping[str, Any]) -> Controller | None:
    """Keys of other laws are passed over, so that one key switches the law."""
    if "law" not in section and (stray := [name for name in section if name != "alpha"]):
        raise ValueError(f"controller.{stray[0]} is given, but controller.law is not")
    law = section.get("law", "none")
    if isinstance(law, str):
        if law == "none":
            return None
        if law == "prescribed" and "value" not in section:
            raise ValueError("the prescribed law needs controller.value, an expression in t")
        options = picked(section, LAWS[law])
        if law == "lin-sontag":
            options.setdefault("bound", 1.0)
        law = _DESIGNS[law](plant, **options)
    if "sample_period" in section:
        return Sampled(law, section["sample_period"], **picked(section, (*SAMPLING, "alpha")))
    if unused := [name for name in SAMPLING if section.get(name) and name != "seed"]:
        raise ValueError(f"controller.{unused[0]} is for sampled loops only; set controller.sample_period")
    return law
