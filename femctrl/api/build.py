"""From a case's keys to a plant, and back."""

from femctrl.api import keys
from femctrl.base.sections import Entries, Section
from femctrl.expressions.function import PYTHON_OBJECT, text_of
from femctrl.model.base import BasePlant, parameter_values
from femctrl.model.forms.plant import FormPlant
from femctrl.model.plant import Plant

_OWN_SECTIONS = ("parameters", "tables", "outputs")
#: The keys of the section ``plant`` that are no arguments of a plant
_OF_A_RUN = ("initial", "initial_file", "initial_scale", "exact")


def picked(section: Section, names: tuple[str, ...]) -> Entries:
    return {name: section[name] for name in names if section.get(name) is not None}


def resolved(values: Section) -> Entries:
    """Dotted keys, checked, with the parameters put into every number."""
    parameters = parameter_values(keys.section(values, "parameters"))
    return {key: keys.checked(key, value, parameters) for key, value in values.items() if value is not None}


def build_plant(values: Section, domain: tuple[float, float] | None = None) -> BasePlant:
    """``domain`` is that of a mesh, for a plant that has none."""
    controller = keys.section(values, "controller")
    section = {key: value for key, value in keys.section(values, "plant").items() if key not in _OF_A_RUN}
    theirs = (*controller.get("fields", ()), *controller.get("states", ()))
    named: Entries = {name: keys.section(values, name) for name in _OWN_SECTIONS} | {"controller_names": theirs}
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
