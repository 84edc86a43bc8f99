"""The system of a plant on a line: its band, with its ends and its characteristics."""

from typing import Self, cast

from femctrl.backends.line.characteristics import require_hyperbolic
from femctrl.backends.line.constraints import end_constraints
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import BandSystem, on_line, quadrature_count
from femctrl.backends.line.transport import line_transport
from femctrl.base.types import Array
from femctrl.model.equations import WeakEquations
from femctrl.system.system import Constraints, State, Transport


class LineSystem(BandSystem):
    def transport(self, t: float, y: Array) -> Transport:
        return line_transport(State(self, t, y))

    def require_well_posed(self, t: float, y: Array) -> None:
        require_hyperbolic(State(self, t, y))

    @property
    def constraints(self) -> Constraints[Self]:
        return cast(Constraints[Self], end_constraints(self.equations))


def line_system(equations: WeakEquations, nodes: Array, degree: int) -> BandSystem:
    """Return the system on these nodes, with the quadrature that its equations need."""
    own = on_line(equations)
    return LineSystem(own, LineSpace(nodes, degree, quadrature_count(own, degree)))
