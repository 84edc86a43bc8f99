"""The unknowns that are single numbers, and their equations."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from femctrl.expressions.tree import ZERO, Node, variable
from femctrl.model.scalars.delays import Delay
from femctrl.model.scalars.relays import Relay
from femctrl.model.scope import rate_of


class Scalars(NamedTuple):
    """The unknowns that are single numbers. ``names`` has the states, the relays' levels and the inputs, in order.

    The first of them have ``rates``, the next have ``gaps``, and any that remain are inputs that are held.
    An input's gap is law − v. If the law is a Python function it is −v, and the system adds the law.
    """

    names: tuple[str, ...]
    rates: tuple[Node, ...]
    gaps: tuple[Node, ...]

    @property
    def solved(self) -> tuple[str, ...]:
        """The names of those that have an equation."""
        return self.names[: len(self.rates) + len(self.gaps)]

    @property
    def is_closed(self) -> bool:
        """Whether the inputs are solved for, as they are in a continuous loop."""
        return len(self.rates) + len(self.gaps) == len(self.names)

    def residuals(self) -> list[Node]:
        """What must vanish, for each of ``solved``."""
        return [*(rate - rate_of(name) for name, rate in zip(self.names, self.rates, strict=False)), *self.gaps]


def scalar_equations(
    rates: Mapping[str, Node], relays: Sequence[Relay], delays: Mapping[Delay, Node | None], delay_order: int
) -> tuple[dict[str, Node], dict[str, Node]]:
    """Return the rates and the gaps of the states, the relays and the delays, by the names of their unknowns.

    ``delays`` has each one's stored past, or None where an approximant of ``delay_order`` takes its place.
    """
    rates = dict(rates)
    gaps = {}
    for relay in relays:
        rates[relay.mode] = rates[relay.offset] = ZERO  # these change only at events
        gaps[relay.level] = relay.gap
    for delay, past in delays.items():
        of_approximant, gap = delay.approximated(delay_order)
        rates |= of_approximant
        gaps[delay.name] = gap if past is None else past - variable(delay.name)
    return rates, gaps
