"""The unknowns that are single numbers: delayed signals, the levels of relays, and inputs under a typed law."""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain, repeat
from typing import NamedTuple

from femctrl.expressions.tree import FUNCTIONALS, STEPS, ZERO, Node, apply, rate_of, substitute, variable, walk
from femctrl.model.parts import Key


class Delay(NamedTuple):
    """The unknown ``name`` is the ``signal`` of one ``lag`` ago, and ``before`` until then.

    In a run its equation is d = f(t − lag), from the stored past. In a steady state it is d = f.
    """

    name: str
    signal: Node
    lag: float
    before: Node

    @property
    def reads_start(self) -> bool:
        """Whether ``before`` is a scalar that is read off the first state, and no function of t."""
        return bool(self.before.names - {"t"})

    def switched_on(self, late: Node, early: Node | None = None) -> Node:
        """Return ``before``, or else ``early``, until t reaches the lag, and this tree from then on."""
        return apply("where", apply("less", variable("t"), self.lag), early or self.before, late)


SLIDING = -1.0


class Relay(NamedTuple):
    """A jump of the equations where a ``switching`` function of the state changes sign, as in v = −sign(∫u).

    It has three unknowns, named here. Its ``level`` stands for the jump, and is 0 on the negative side and 1 on the
    positive side. Its ``mode`` is that same number, or ``SLIDING``. While it slides, the level is whatever holds the
    switching function at zero: the equivalent control of Utkin, *Sliding Modes in Control and Optimization*. So the
    equations are smooth within every step, and the mode changes at events.

    A new mesh moves the switching function by a little, which a short step could undo only by an impulse. So each
    step holds it at its ``offset``, the value that it has at the step's start.
    """

    switching: Node
    level: str
    mode: str
    offset: str

    @property
    def slides(self) -> Node:
        return apply("less", variable(self.mode), 0)

    @property
    def gap(self) -> Node:
        """What vanishes in the level's own equation."""
        held = self.switching - variable(self.offset)
        return apply("where", self.slides, held, variable(self.mode) - variable(self.level))

    @property
    def wrong_side(self) -> Node:
        """Positive once the switching function has left the side that the mode stands for."""
        return apply("where", self.slides, 0, (1 - 2 * variable(self.mode)) * self.switching)

    @property
    def saturated(self) -> Node:
        """Positive once sliding would need a level outside [0, 1]."""
        level = variable(self.level)
        return apply("where", self.slides, level * (level - 1), -0.25)


def find_relays(trees: Collection[Node], excluded: Collection[str]) -> tuple[list[Relay], dict[Node, Node]]:
    """The relays in these trees, and what takes the place of each jump.

    A switching function that uses an ``excluded`` name is left as it is.
    """
    relays: dict[Node, Relay] = {}
    changes: dict[Node, Node] = {}
    blends: dict[Node, Relay] = {}
    for each in walk(trees, FUNCTIONALS):
        if each.op not in ("sign", "less", "less_equal"):
            continue
        switching, is_reversed = _switching(each, relays)
        is_nested = any(part.op in STEPS and part.names - {"t"} for part in walk([switching], FUNCTIONALS))
        if switching.names <= {"t"} or is_nested or not switching.free.isdisjoint(excluded):
            continue
        relay = relays.setdefault(
            switching, Relay(switching, *(f"{name}.{len(relays)}" for name in ("level", "mode", "offset")))
        )
        level = 1 - variable(relay.level) if is_reversed else variable(relay.level)
        changes[each], blends[each] = 2 * level - 1 if each.op == "sign" else level, relay
    for each in walk(trees, FUNCTIONALS):
        if each.op == "where" and each.args[0] in changes and each.args[0].op != "sign":
            changes[each] = _blended(each, blends[each.args[0]], changes)
    return list(relays.values()), changes


def _switching(jump: Node, known: Collection[Node]) -> tuple[Node, bool]:
    """A function on whose positive side the jump is high, or a known one for which that is reversed."""
    switching = jump.args[0] if jump.op == "sign" else jump.args[1] - jump.args[0]
    is_reversed = False
    if switching.op == "multiply" and switching.args[0].value is not None:
        switching, is_reversed = switching.args[1], switching.args[0].data < 0
    if switching.op == "subtract" and (opposite := switching.args[1] - switching.args[0]) in known:
        return opposite, not is_reversed
    return switching, is_reversed


def _blended(choice: Node, relay: Relay, changes: dict[Node, Node]) -> Node:
    """where(test, a, b), which mixes its branches only while it slides, since one not taken may be NaN."""
    level, a, b = (substitute(arg, changes) for arg in choice.args)
    return apply("where", relay.slides, level * a + (1 - level) * b, apply("where", apply("less", 0.5, level), a, b))


class TypedLaw(NamedTuple):
    """What the equations know of the law. ``formulas`` has one for each input, or none if it is no expression."""

    inputs: tuple[str, ...]
    formulas: tuple[Node, ...]
    is_continuous: bool

    @property
    def is_prescribed(self) -> bool:
        """Whether the inputs are given functions of t."""
        return self.is_continuous and bool(self.formulas) and all(each.names <= {"t"} for each in self.formulas)

    @property
    def values(self) -> tuple[Node, ...]:
        """What stands for each input in the equations: its variable, or its function of t."""
        return self.formulas if self.is_prescribed else tuple(map(variable, self.inputs))

    @property
    def by_key(self) -> dict[Key, Node]:
        """Each formula under the key that a case has for it."""
        if len(self.formulas) == 1:
            return {Key("controller.value"): self.formulas[0]}
        return {Key(f"controller.value.{name}"): each for name, each in zip(self.inputs, self.formulas, strict=False)}


class Scalars(NamedTuple):
    """The unknowns that are single numbers. ``names`` has the states, the relays' levels and the inputs, in order.

    The first have ``rates``, the next have ``algebraic`` residuals, and any that remain are inputs that are held.
    An input's residual is law − v. If the law is a Python function it is −v, and the system adds the law.
    """

    names: tuple[str, ...]
    rates: tuple[Node, ...]
    algebraic: tuple[Node, ...]

    @property
    def solved(self) -> tuple[str, ...]:
        """The names of those that have an equation."""
        return self.names[: len(self.rates) + len(self.algebraic)]

    @property
    def is_closed(self) -> bool:
        """Whether the inputs are solved for, as they are in a continuous loop."""
        return len(self.rates) + len(self.algebraic) == len(self.names)

    def residuals(self) -> list[Node]:
        """What must vanish, for each of ``solved``."""
        return [*(rate - rate_of(name) for name, rate in zip(self.names, self.rates, strict=False)), *self.algebraic]

    def under(self, inputs: Sequence[str], laws: Sequence[Node]) -> "Scalars":
        """Return them with law − input = 0 as each input's equation. A law that is missing is zero."""
        others = self.algebraic[: len(self.names) - len(self.rates) - len(inputs)]
        pairs = zip(inputs, chain(laws, repeat(ZERO)), strict=False)
        return self._replace(algebraic=(*others, *(law - variable(name) for name, law in pairs)))


def scalar_equations(
    rates: Mapping[str, Node], relays: Sequence[Relay], values: Mapping[str, Node]
) -> tuple[dict[str, Node], dict[str, Node]]:
    """Return the rates and the algebraic residuals of the states, the relays, and unknowns with these ``values``."""
    rates = dict(rates)
    algebraic = {}
    for relay in relays:
        rates[relay.mode] = rates[relay.offset] = ZERO  # these change only at events
        algebraic[relay.level] = relay.gap
    return rates, algebraic | {name: tree - variable(name) for name, tree in values.items()}
