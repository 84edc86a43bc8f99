"""Jumps of the equations where a scalar function of the state changes sign, as in v = −sign(∫u).

Each such relay gets three unknowns. Its ``level`` stands for the jump, and is 0 on the negative side of the switching
function and 1 on the positive side. Its ``mode`` is that same number, or ``SLIDING``. While it slides, the level is
whatever holds the switching function at zero: the equivalent control of Utkin, *Sliding Modes in Control and
Optimization*. So the equations are smooth within every step, and the mode changes at events.

A new mesh moves the switching function by a little, which a short step could undo only by an impulse. So each step
holds it at its ``offset``, the value that it has at the step's start.
"""

from collections.abc import Collection
from typing import NamedTuple

from femctrl.expressions.operations import STEPS
from femctrl.expressions.tree import FUNCTIONALS, Node, apply, substitute, variable, walk

SLIDING = -1.0


class Relay(NamedTuple):
    """``level``, ``mode`` and ``offset`` are the names of its unknowns."""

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
