"""What the solver needs to know of a field, whatever form its equation has."""

from typing import NamedTuple

from femctrl.expressions.tree import ZERO, Node


class FieldTraits(NamedTuple):
    """The defaults are those of a field of the heat equation."""

    name: str
    #: The section of a case that declares it
    key: str
    #: Whether it has no time derivative
    is_algebraic: bool = False
    #: Whether its own equation lacks it too, as div u = 0 lacks the pressure
    is_multiplier: bool = False
    #: Whether it is algebraic and stands for derivatives of other fields, as a chemical potential does
    is_derivative: bool = False
    is_vector: bool = False
    #: Whether it has a term of second or higher order
    diffuses: bool = True
    #: Whether its fast modes last, as those of transport or of a string do
    is_wave: bool = False
    #: Whether it is the velocity of a string or a beam
    is_velocity: bool = False
    #: Whether anything carries it along, and its errors with it
    travels: bool = False
    #: Whether convection may carry all of it out of the domain
    washes_out: bool = False
    #: Whether a sink may take it to zero in a finite time
    extinguishes: bool = False
    #: The size below which its equation loses it to rounding
    rounding: float = 0.0
    #: Whether its mass matrix is the same at every state and time
    has_constant_mass: bool = True
    #: The diffusion that a scalar's forms amount to. Beside other fields, it may well be negative
    own_diffusion: Node = ZERO
    #: Its algebraic equations that have kinks: each one's row in y, and the factor of the field's value in it
    kinked_rows: tuple[tuple[str, float], ...] = ()

    @property
    def of_plant(self) -> bool:
        """Whether it is the plant's, and not a controller's."""
        return self.key.startswith("plant")


class PositiveCoefficient(NamedTuple):
    """A diffusion, a capacity or an inertia of this ``field`` that varies, and must not turn negative."""

    tree: Node
    field: str
    may_vanish: bool = False
