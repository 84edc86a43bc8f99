"""The linearisation from which a law is designed."""

from dataclasses import replace

from femctrl.backends.choice import chosen_backend
from femctrl.base.sections import Entries
from femctrl.expressions.function import PYTHON_OBJECT, text_of
from femctrl.linear.design import Design, OperatingPoint
from femctrl.model.base import BasePlant


def design_for(
    plant: BasePlant,
    purpose: str,
    point: OperatingPoint,
    *,
    diffusion: float | None = None,
    mesh: object = None,
    delay_order: int = 0,
) -> Design:
    """Return a plant's design on a mesh in any form. ``diffusion`` takes the place of u's own."""
    if point.about and mesh is not None:
        raise ValueError("give about or mesh, not both: a steady state has its own mesh")
    plant, backend = chosen_backend(plant, point.about.backend.mesh if point.about else mesh)
    if diffusion not in (None, plant.arguments.get("diffusion")):
        if plant.elements:
            raise ValueError("assumed_diffusion is for a typed plant; set a parameter in designed_for instead")
        plant = replace(plant, diffusion=diffusion)
    return Design(plant, backend, purpose, point, delay_order)


def point_keys(point: OperatingPoint) -> Entries:
    """Return the keys of a case that describe an operating point."""
    if point.about:
        return {"about": PYTHON_OBJECT}
    return {} if point.set_point is None else {"output": text_of(point.output), "set_point": point.set_point}


def placed_like(plant: BasePlant, design: Design) -> BasePlant:
    """Return the plant as it was given, on the domain and the mesh of its design."""
    own = design.plant
    if own.domain == plant.domain and own.placement is plant.placement:
        return plant
    return replace(plant, **{name: own.arguments[name] for name in ("domain", "placement") if name in own.arguments})
