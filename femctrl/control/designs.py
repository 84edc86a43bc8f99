"""The linearisation from which a law is designed."""

from dataclasses import replace

from femctrl.backends.choice import chosen_backend
from femctrl.base.sections import Entries
from femctrl.expressions.function import Given, text_of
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
    plant, backend = chosen_backend(plant, mesh)
    if diffusion not in (None, plant.diffusion):
        plant = replace(plant, diffusion=diffusion)
    return Design(plant, backend, purpose, point, delay_order)


def point_keys(output: Given, set_point: float | None) -> Entries:
    """Return the keys of a case that describe an operating point."""
    return {} if set_point is None else {"output": text_of(output), "set_point": set_point}


def placed_like(plant: BasePlant, design: Design) -> BasePlant:
    """Return the plant as it was given, on the domain and the mesh of its design."""
    own = design.plant
    if own.domain == plant.domain and own.placement is plant.placement:
        return plant
    return replace(plant, domain=own.domain, placement=own.placement)
