"""Where the first input acts on the boundary. The defaults are those of a plant in which it acts inside."""

from typing import NamedTuple

from femctrl.expressions.tree import ZERO, Node


class Actuator(NamedTuple):
    #: Whether the input gives the main field's value there, as in u = v
    sets_value: bool = False
    #: The input that would give the value which the field has there
    value: Node = ZERO
    #: The field's slope there
    slope: Node = ZERO
    #: The names by which a law reads the flux there, if that is an unknown
    flux_names: frozenset[str] = frozenset()
    #: On a line, which end it is and where that lies
    end: str | None = None
    x: float | None = None
    #: On a mesh, the name of each flux where any input sets the value, and that of the boundary's indicator
    driven_fluxes: tuple[tuple[str, str], ...] = ()

    def is_differentiated_by(self, scalar: Node) -> bool:
        """Return whether a scalar is known to read such a flux, and so the rate of an input."""
        return any(flux in scalar.names and boundary in scalar.names for flux, boundary in self.driven_fluxes)
