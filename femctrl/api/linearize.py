"""A plant's linearisation, for the tools of linear control."""

from typing import TYPE_CHECKING

from femctrl.base.sections import Section
from femctrl.expressions.function import Given
from femctrl.system.backend import MeshLike

if TYPE_CHECKING:
    from scipy.signal import StateSpace


from femctrl.base import checks
from femctrl.control.designs.models import design_for
from femctrl.linear.design import OperatingPoint
from femctrl.linear.response import small_model
from femctrl.model.base import BasePlant, required_plant
from femctrl.model.parts import named

_DELAY_ORDER = 48  # of the Padé approximant of each delay


def linearize(
    plant: BasePlant,
    outputs: Section | None = None,
    *,
    bandwidth: float | None = None,
    accuracy: float | None = None,
    set_point: float | None = None,
    output: Given = "v",
    guess: Given | None = None,
    mesh: MeshLike = None,
    about: object = None,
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
    set_point, output, guess, mesh, about
        As for ``LQR``.
    """
    from scipy.signal import StateSpace  # slow to import

    if not (outputs := named("outputs", required_plant(plant).outputs if outputs is None else outputs)):
        raise ValueError('linearize needs outputs, as in outputs={"far": "at(u, 1)"}')
    bandwidth = None if bandwidth is None else checks.positive("bandwidth", bandwidth)
    point = OperatingPoint.checked(output, set_point, guess, about)
    design = design_for(plant, "linearize", point, mesh=mesh, delay_order=_DELAY_ORDER)
    accuracy = design.backend.defaults.accuracy if accuracy is None else accuracy
    model = small_model(design, outputs, bandwidth, checks.between("accuracy", accuracy, 1e-10, 0.1))
    return StateSpace(model.A, model.B, model.C, model.D)
