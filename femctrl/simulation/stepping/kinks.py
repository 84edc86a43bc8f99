"""Kinks that the state crosses within a step, as a law does when it reaches its limit.

There the method has no high order, and its estimate can vanish by chance. So such a step is judged by its polynomial's
highest mode too, and if it fails, it is taken again to just before the kink.
"""

import math
from collections.abc import Collection, Iterable, Sequence

from femctrl.base.arrays import Array
from femctrl.expressions.kinds import has_kinks
from femctrl.expressions.lookup import LOOKUPS
from femctrl.expressions.tree import FUNCTIONALS, Node, walk
from femctrl.model.equations import Equations
from femctrl.timestep.radau import Step

_SHORT = 0.999  # of the way to a kink; one just after a step's start is harmless, and one just before its end is not
_SLOW_DECAY = 0.05  # of v's two highest modes in a step over the two before them, from which v is not smooth


def _switch(each: Node) -> Node | None:
    """What changes its sign where this node has a kink."""
    if each.op in ("minimum", "maximum", "less", "less_equal"):
        return each.args[0] - each.args[1]
    return each.args[0] if each.op in ("abs", "sign") else None


class Kinks:
    """``crossed`` needs the values of ``switches`` at a step's start and stages.

    ``function_values`` counts the last entries of y that a Python law gives. The ``held`` variables switch only
    between steps.
    """

    def __init__(self, coefficients: Iterable[Node], function_values: int, held: Collection[str] = ()) -> None:
        trees = list(coefficients)
        self._function_values = function_values
        has_function = function_values > 0
        self.are_possible = has_function or has_kinks(trees)
        switches = filter(None, map(_switch, walk(trees, FUNCTIONALS) if self.are_possible else ()))
        self.switches = tuple(dict.fromkeys(tree for tree in switches if tree.names - {"x", "t", *held}))
        self._is_opaque = has_function or any(
            each.op in ("call", "floor", "ceil", "mod", *LOOKUPS) for each in walk(trees)
        )
        self._suspect_until = -math.inf

    @classmethod
    def of(cls, equations: Equations, has_function: bool) -> "Kinks":
        """Return those of a loop, whose law may be a Python function."""
        held = [*(relay.mode for relay in equations.relays), *equations.scope.axes]
        return cls(equations.written.coefficients.values(), len(equations.names.inputs) if has_function else 0, held)

    def rejected(self, step: Step) -> None:
        """A Python function does not show its kinks, but a step that fails may hold one."""
        if self._is_opaque and self.are_possible:
            self._suspect_until = max(self._suspect_until, step.times[-1])

    def crossed(self, step: Step, values: Sequence[Array]) -> float | None:
        """The fraction of the step that is short of its first kink, or 1 if the place of that is not known."""
        points = step.tableau.points
        found = []
        if len(points) < 3:  # backward Euler has no order to lose
            return None
        for g in values:
            flips = (g[2:] * g[1:-1] < 0).cumsum(axis=0) > 0
            if flips[-1].mean() > 0.5:  # a kink that travels along the domain is smooth in time
                k = 1 + int((flips.mean(axis=1) > 0.5).argmax())
                before, after = abs(g[k : k + 2]).mean(axis=1)
                found.append(_SHORT * (points[k] + (points[k + 1] - points[k]) * before / (before + after)))
        if found:
            return float(min(found))
        if len(points) > 4:
            for place in range(-self._function_values, 0):
                *_, a, b, c, d = abs(step.tableau.modes.dot(step.increments[:, place])).tolist()
                if c + d > _SLOW_DECAY * (a + b) + 1e-10 * abs(step.states.item(-1, place)):
                    return 1.0
        return 1.0 if step.times[0] < self._suspect_until else None
