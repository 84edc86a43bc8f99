"""A plant's linearisation, for the tools of linear control."""

from typing import TYPE_CHECKING

from femctrl.api.case import Subject, as_case
from femctrl.base.types import Section
from femctrl.expressions.function import Given

if TYPE_CHECKING:
    from scipy.signal import StateSpace


from femctrl.base import checks
from femctrl.control.design import design_for
from femctrl.linear.design import OperatingPoint
from femctrl.linear.response import small_model
from femctrl.model.base import BasePlant
from femctrl.model.parts import named


def linearize(
    plant: Subject,
    outputs: Section | None = None,
    *,
    bandwidth: float | None = None,
    accuracy: float | None = None,
    order: int | None = None,
    set_point: float | None = None,
    output: Given = "v",
    guess: Given | None = None,
    about: object = None,
    **options: object,
) -> "StateSpace":
    """A ``scipy.signal.StateSpace`` of modest order from the inputs to the outputs, about zero or a steady state.

    Parameters
    ----------
    outputs
        By name, as ``{"far": "at(u, 1)"}``. By default the plant's own.
    bandwidth, accuracy
        The gains are met to this relative accuracy for ``|s|`` up to the bandwidth, wherever they are above a
        thousandth of their largest. By default the bandwidth is ten times the second slowest pole, and
        the accuracy is 1e-7 on a line and 1e-4 on other meshes.
    order
        The number of states, in place of the least that meets the accuracy. The result has the largest relative error
        of its gains as ``error``, and the ``bandwidth`` up to which that holds.
    set_point, output, guess, about
        As for ``LQR``.
    options
        The keywords of ``simulate``, such as ``mesh``. A case's controller plays no part.
    """
    from scipy.signal import StateSpace  # slow to import

    if about is not None and isinstance(plant, BasePlant) and not options:
        mesh = None
    else:
        case = as_case(plant, options)
        plant, mesh = case.plant(), case.backend().mesh if about is None or options.get("mesh") else None
    if not (outputs := named("outputs", plant.outputs if outputs is None else outputs)):
        raise ValueError('linearize needs outputs, as in outputs={"far": "at(u, 1)"}')
    bandwidth = None if bandwidth is None else checks.positive("bandwidth", bandwidth)
    point = OperatingPoint.checked(output, set_point, guess, about)
    design = design_for(plant, "linearize", point, mesh=mesh, takes_delays=True)
    accuracy = design.backend.defaults.accuracy if accuracy is None else accuracy
    order = None if order is None else checks.whole("order", order, 1)
    found = small_model(design, outputs, bandwidth, checks.between("accuracy", accuracy, 1e-10, 0.1), order)
    system = StateSpace(*found.model)
    system.error = found.error
    system.bandwidth = found.bandwidth
    return system
