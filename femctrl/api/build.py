"""From a case's keys to a plant and a controller, and back."""

import json
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from femctrl.api import keys
from femctrl.base import checks
from femctrl.base.types import Entries, Section, nested
from femctrl.control.backstepping import Backstepping, Observer
from femctrl.control.lqg import LQG
from femctrl.control.lqr import LQR
from femctrl.control.modal import ModalSontag
from femctrl.control.pid import PID
from femctrl.control.predictive import Predictive
from femctrl.control.protocol import Controller, Formula, Inputs, Law, Prescribed, joined
from femctrl.control.sampled import Sampled
from femctrl.control.statespace import LinearController, is_linear_system
from femctrl.control.universal import UniversalLaw
from femctrl.expressions.function import PYTHON_OBJECT, Function, InitialValue, class_k, text_of
from femctrl.model.base import BasePlant, parameter_values
from femctrl.model.forms.plant import FormPlant
from femctrl.model.parts import in_order
from femctrl.model.plant import Plant
from femctrl.model.typed import number
from femctrl.system.measurement import Measurement

_OWN_SECTIONS = ("parameters", "tables", "outputs")
#: The keys of the section ``plant`` that are no arguments of a plant
_OF_A_RUN = ("initial", "initial_file", "initial_scale", "exact")
_DESIGNS: dict[str, Callable[..., Controller]] = {
    "prescribed": lambda plant, value: Prescribed(_in_time(value, plant)),
    "formula": lambda _, value: Formula(value),
    "universal": UniversalLaw,
    "backstepping": Backstepping,
    "lqr": LQR,
    "lqg": LQG,
    "sontag": ModalSontag,
    "lin-sontag": lambda plant, bound=1.0, **options: ModalSontag(plant, bound=bound, **options),
    "pid": lambda _, **options: PID(**options),
    "predictive": lambda plant, sample_period, model_elements=None, **options: Predictive(
        plant, sample_period, **options, **({"elements": model_elements} if model_elements else {})
    ),
}
_NEEDS = {
    "prescribed": ("value", "an expression in t"),
    "formula": ("value", "an expression for v"),
    "lqg": ("sensors", 'the outputs that it reads, such as ["far"]'),
    "pid": ("output", 'such as "at(u, 1)"'),
    "predictive": ("sample_period", "for which each v is held"),
}
#: The laws that are made from a model of the plant
_FROM_A_MODEL = ("universal", "backstepping", "lqr", "lqg", "sontag", "lin-sontag", "predictive")
_PARTS = ("fields", "states", "events")


def picked(section: Section, names: tuple[str, ...]) -> Entries:
    return {name: section[name] for name in names if section.get(name) is not None}


def resolved(values: Section) -> Entries:
    """Dotted keys, checked, with the parameters put into every number."""
    parameters = parameter_values(nested(values, "parameters"))
    return {key: keys.checked(key, value, parameters) for key, value in values.items() if value is not None}


def build_plant(values: Section, domain: tuple[float, float] | None = None) -> BasePlant:
    """``domain`` is that of a mesh, for a plant that has none."""
    controller = nested(values, "controller")
    section = {key: value for key, value in nested(values, "plant").items() if key not in _OF_A_RUN}
    theirs = (*controller.get("fields", ()), *controller.get("states", ()))
    named: Entries = {name: nested(values, name) for name in _OWN_SECTIONS} | {"controller_names": theirs}
    if "forms" in section:
        for key in section.keys() - {"forms", "boundaries", "states", "events", "inputs"}:
            raise ValueError(f"plant.{key} is for a typed plant, and this one has the user's forms")
        return FormPlant.of(**named | section)
    if "diffusion" not in section:
        raise ValueError("the case needs plant.diffusion")
    named["domain"] = domain
    return Plant(**named | section)


def plant_values(plant: BasePlant) -> Entries:
    """Its sections, with the keys that it does not use left out."""
    given = plant.arguments
    return {"plant": plant.case_keys} | {name: dict(given[name]) for name in _OWN_SECTIONS if given[name]}


def described_plant(plant: BasePlant) -> dict[str, Entries]:
    """Return its sections as a run folder stores them."""
    described = text_of(plant_values(plant))
    own = described["plant"]
    for name in own.keys() & {"convection", "reaction"}:
        if not isinstance(own[name], str | list):
            own[name] = repr(float(own[name]))
    return described | {"plant": own | ({"terms": PYTHON_OBJECT} if "terms" in own else {})}


def _in_time(value: Any, plant: BasePlant, key: str = "controller.value") -> Any:
    if isinstance(value, Mapping):
        return {name: _in_time(each, plant, f"{key}.{name}") for name, each in value.items()}
    return Function(value, ("t",), key, plant.named_data)


def controller_for(plant: BasePlant, given: Section, build_model: Callable[[Section], BasePlant]) -> Controller | None:
    """Return a case's controller, from its keys as they were given.

    It is designed on ``controller.model`` if there is one, with any parameters in ``controller.designed_for``.
    ``build_model`` makes such a plant.
    """
    section = nested(given, "controller")
    assumed = section.get("designed_for") or {}
    fixed = None if section.get("redesign") or not has_model(section) else section.get("model")
    fixed = keys.checked("controller.model", fixed)
    if not (assumed or fixed) or section.get("law", "none") == "none":
        return _sampled(plant, _law_of(plant, resolved(given)), resolved(given))
    if not isinstance(assumed, Mapping):
        raise ValueError("controller.designed_for must give parameters by name, as in designed_for = { lam = 10 }")
    for name in assumed.keys() - plant.parameters.keys():
        raise ValueError(
            f"controller.designed_for.{name}: there is no such parameter{checks.hint(name, plant.parameters, 0)}"
        )
    numbers = {
        name: number(f"controller.designed_for.{name}", each, plant.parameters) for name, each in assumed.items()
    }
    own = getattr(getattr(section["law"], "plant", None), "parameters", {})
    if not (has_model(section) or section["law"] == "pid" or numbers.items() <= own.items()):
        raise ValueError(
            "controller.designed_for is for a law that femctrl designs; give a formula parameters of its own, "
            "or make a Python law from the model"
        )
    parameters = {f"parameters.{name}": value for name, value in numbers.items()}
    values = resolved({**given, **parameters})
    if not fixed:
        return _sampled(plant, _law_of(build_model(values), values), values)
    of_law = {key: value for key, value in values.items() if key.startswith(("controller.", "outputs."))}
    name = design_name(values)
    if name not in fixed.laws:
        model = resolved({**of_law, **fixed.values, **parameters})
        fixed.laws[name] = _law_of(build_model(model), model)
    return _sampled(plant, fixed.laws[name], values)


def design_name(values: Section) -> str:
    """Return a text that is the same for keys which give the same design on one model."""
    section = nested(values, "controller")
    law = section.get("law")
    names = ["law", "designed_for", "observer", "observer_decay", "observer_initial", *_PARTS]
    return repr(picked(section, (*names, *(keys.LAWS[law] if isinstance(law, str) else ()))))


def model_keys(law: object, plant: BasePlant) -> Entries:
    """Return the keys with which a stored run designs its law again as it was, where that is not for its own plant."""
    law = law.law if isinstance(law, Sampled) else law
    if not (isinstance(law, Law) and law.plant and has_model(law.keys)) or _are_alike(law.plant, plant):
        return {}
    if law.plant.parameters.keys() == plant.parameters.keys() and _are_alike(
        replace(law.plant, parameters=plant.parameters), plant
    ):
        return {
            "designed_for": {name: own for name, own in law.plant.parameters.items() if own != plant.parameters[name]}
        }
    return {"model": json.dumps(described_plant(law.plant), default=lambda each: np.asarray(each).tolist())}


def has_model(controller: Section) -> bool:
    return "observer" in controller or (isinstance(controller.get("law"), str) and controller["law"] in _FROM_A_MODEL)


def note_on_design(values: Section, varied: Collection[str]) -> str:
    """Say whether a designed law stays the same while a study varies these keys of the plant."""
    controller = nested(values, "controller")
    of_plant = [key for key in varied if key.startswith(("parameters.", "plant.", "tables.")) and ".initial" not in key]
    if not (of_plant and (has_model(controller) or getattr(controller.get("law"), "plant", None))):
        return ""
    if controller.get("redesign") and has_model(controller):
        return f"The law is designed anew for each value of {', '.join(of_plant)}."
    return "The law is the one that was given, and is not designed anew."


def _law_of(plant: BasePlant, values: Section) -> Any:
    """Return the law without its sampling. Keys of other laws are passed over, so that one key switches the law."""
    section = nested(values, "controller")
    if "law" not in section and (stray := [name for name in section if name not in ("alpha", "model", *_PARTS)]):
        raise ValueError(f"controller.{stray[0]} is given, but controller.law is not")
    name = section.get("law", "none")
    law = _designed(plant, name, section, nested(values, "plant").get("initial")) if isinstance(name, str) else name
    law = law.as_a_model(section["designed_for"]) if "designed_for" in section and isinstance(law, Law) else law
    law = LinearController(law).joined_to(plant) if is_linear_system(law) else law
    if "observer" in section:
        options = {
            key.partition("_")[2]: value
            for key, value in picked(section, ("observer_decay", "observer_initial")).items()
        }
        law = Observer(plant, law, sensor=section["observer"], **options)
    if parts := picked(section, _PARTS):
        law = Formula(law if law is None or isinstance(law, Law) else _Measuring(law), **parts)
    return law


def _sampled(plant: BasePlant, law: Any, values: Section) -> Controller | None:
    """Return a law with the sampling that a case gives it."""
    section = nested(values, "controller")
    name = section.get("law", "none")
    if isinstance(name, str) and name == "none":
        return law
    if "sample_period" in section:
        alpha: Entries = {"alpha": class_k(section["alpha"], plant.parameters)} if "alpha" in section else {}
        return Sampled(law, section["sample_period"], **picked(section, keys.SAMPLING), **alpha)
    own = ("seed", *(keys.LAWS[name] if isinstance(name, str) else ()))
    if unused := [key for key in keys.SAMPLING if section.get(key) and key not in own]:
        raise ValueError(f"controller.{unused[0]} is for sampled loops only; set controller.sample_period")
    return law


class _Measuring:
    """A controller, marked as one that takes a measurement whatever its argument is called."""

    def __init__(self, law: Controller) -> None:
        self._law = law

    def __call__(self, measurement: Measurement) -> Inputs:
        return self._law(measurement)


def _designed(plant: BasePlant, name: str, section: Section, initial: InitialValue) -> Any:
    if name == "none":
        return None
    if name in _NEEDS and _NEEDS[name][0] not in section:
        raise ValueError("the {} law needs controller.{}, {}".format(name, *_NEEDS[name]))
    options = picked(section, keys.LAWS[name])
    if "set_point" in options and name != "pid":
        options |= {"set_point": _numbers("controller.set_point", options["set_point"], plant)}
        options = ({} if isinstance(initial, tuple | os.PathLike) or initial is None else {"guess": initial}) | options
    if isinstance(options.get("limit"), Mapping):  # of a law with one input
        options["limit"] = in_order("controller.limit", options["limit"], plant.inputs)[0]
    return _DESIGNS[name](plant, **options)


def _numbers(key: str, given: object, plant: BasePlant) -> float | dict[str, float]:
    """Return a number, or a table of them, with the parameters put in."""
    if isinstance(given, Mapping):
        return {name: number(f"{key}.{name}", each, plant.parameters) for name, each in given.items()}
    return number(key, given, plant.parameters)


def controller_values(plant: BasePlant, controller: object) -> Entries:
    """Return the keys of a built-in law; any other controller stays an object."""
    controller = joined(controller) if isinstance(controller, Mapping) else controller
    if isinstance(controller, Sampled):
        law = controller.law
        values = controller_values(plant, controller.law)
        if isinstance(law, UniversalLaw) and law.alpha.source != controller.alpha.source:
            values = {"law": law}  # one key cannot hold two α
        alpha = None if controller.alpha.source == "V" else controller.alpha.source
        return values | controller.options | {"sample_period": controller.period, "alpha": alpha}
    if isinstance(controller, Prescribed):
        value = controller.value
        sources = (
            {name: _source(each) for name, each in value.items()} if isinstance(value, Mapping) else _source(value)
        )
        return {"law": "prescribed", "value": sources}
    if not isinstance(controller, Law) or (controller.plant and not _are_alike(controller.plant, plant)):
        return {"law": "none" if controller is None else controller}
    values = controller.keys | {"alpha": None if controller.alpha.source == "V" else controller.alpha.source}
    if PYTHON_OBJECT in repr(values) or "outputs" in values:
        return {"law": controller}
    assumed = controller.assumed_diffusion
    return values | {"assumed_diffusion": None if assumed == plant.arguments.get("diffusion") else assumed}


def _are_alike(model: BasePlant, plant: BasePlant) -> bool:
    """Return whether two plants have the same equations and outputs, on whichever mesh."""
    one, other = (each.arguments | {"placement": None, "forms": None} for each in (model, plant))
    if plant.domain is None:  # a design puts its plant on its mesh
        one["domain"] = other["domain"] = None
    return type(model) is type(plant) and all(_is_same(one[name], other[name]) for name in one.keys() & plant.arguments)


def _is_same(one: object, other: object) -> bool:
    """Compare plain values by what they hold, and all else by identity."""
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(_is_same(one[name], other[name]) for name in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_is_same, one, other))
    return one is other or (
        isinstance(one, str | int | float) and isinstance(other, str | int | float) and one == other
    )


def _source(signal: Function | str) -> object:
    return signal if isinstance(signal, str) else signal.source
