"""The jumps, kinks and narrow features of a plant's coefficients, ends, rates and formula, in x and in t."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Self

import numpy as np

from femctrl.expressions.features import NONE, Features, features, merged, refuse_unresolvable_peaks
from femctrl.expressions.function import probing
from femctrl.expressions.kinds import functions_of_time, integrands
from femctrl.expressions.peaks import FeatureBoxes, spots
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import Node, constant, leaves, substitute, variable, walk
from femctrl.model.equations import WeakEquations
from femctrl.model.parts import Key

_GENERIC = 0.7313  # a value at which no likely expression vanishes or is singular
_CROSSINGS = np.array([0.0, 0.113, 0.307, 0.5, 0.689, 0.901])  # where a callable of x and t is followed in the other
_BRIEFEST = 1e-9  # of t; floats cannot give a briefer pulse its length


class CoefficientFeatures:
    """``typical`` has a value for each field and state, at which parts that depend on them are searched too."""

    def __init__(
        self, equations: WeakEquations, typical: Mapping[str, float], hints: Mapping[str, Sequence[float]]
    ) -> None:
        self._interval = equations.domain.box[0]
        self._hints = hints
        self._has_delays = bool(equations.delays)
        self._acting = {*equations.written.coefficients, *equations.written.conditions}
        self._trees = {
            key: [tree, *(_frozen(part, typical) for part in (tree, *integrands(tree)))]
            for key, tree in equations.written.everything.items()
            if tree.names & {"x", "t"}
        }

    def including(self, acting: Mapping[Key, Node]) -> Self:
        """Return a copy that searches these trees too."""
        wider = copy(self)
        wider._trees = self._trees | {key: [tree] for key, tree in acting.items()}
        wider._acting = self._acting | acting.keys()
        return wider

    def in_x(self, times: tuple[float, float]) -> Features:
        return self._search(self._trees, "x", self._interval, "t", times)

    def in_t(self, times: tuple[float, float]) -> Features:
        acting = {key: trees for key, trees in self._trees.items() if key in self._acting}
        found = self._search(acting, "t", times, "x", self._interval)
        gaps = found.breaks[1:, 0] - found.breaks[:-1, 1]
        if (brief := np.flatnonzero(gaps < _BRIEFEST * found.breaks[1:, 0])).size:
            t = found.breaks[brief[0], 1]
            gap = gaps[brief[0]]
            raise ValueError(f"two switches at t = {t:.6g} are {gap:.1g} apart, which floats cannot resolve there")
        return found

    def vary_in(self, times: tuple[float, float]) -> bool:
        """Whether any changes with time by more than rounding."""
        if self._has_delays:  # the past acts as a forcing
            return True
        trees = [tree for key in self._acting & set(self._trees) for tree in self._trees[key][:1] if "t" in tree.names]
        parts = functions_of_time(trees)
        with probing():
            values = values_of(parts, {"t": np.linspace(*times, 38)})
        return any(not np.ptp(values[part]) <= 1e-12 * abs(values[part]).max() for part in parts)

    def in_x_and_t(self, times: tuple[float, float]) -> FeatureBoxes:
        return spots(
            [tree for key in self._acting & set(self._trees) for tree in self._trees[key]], self._interval, times
        )

    def _search(
        self,
        trees: Mapping[Key, list[Node]],
        name: str,
        span: tuple[float, float],
        other: str,
        across: tuple[float, float],
    ) -> Features:
        hints = [hint for hint in self._hints[name] if span[0] <= hint <= span[1]]
        found = [Features(np.array(hints, dtype=float).repeat(2).reshape(-1, 2), NONE.narrow)]
        for key, parts in trees.items():
            try:
                with probing():  # typical values need not be ones that the run takes
                    found.append(features([*parts, *self._sections(parts, other, across)], name, span, hints))
                refuse_unresolvable_peaks(parts, name, span, found[-1])
            except ValueError as error:
                raise ValueError(str(error) if str(error).startswith(key.name) else f"{key}: {error}") from None
        breaks, narrow = (np.concatenate(kind) for kind in zip(*found, strict=True))
        return Features(merged(breaks), narrow[narrow[:, 0].argsort()])

    def _sections(self, parts: list[Node], name: str, span: tuple[float, float]) -> Iterator[Node]:
        """Callables of both x and t, at some values of one: regular ones, the user's, and those between them."""
        calls = [each for each in walk(parts) if each.op == "call" and each.names == {"x", "t"}]
        if calls:
            hints = np.sort([hint for hint in self._hints[name] if span[0] <= hint <= span[1]])[:50]
            for value in (*(span[0] + _CROSSINGS * np.ptp(span)), *hints, *(hints[1:] + hints[:-1]) / 2):
                yield from (substitute(each, {variable(name): constant(value)}) for each in calls)


def _frozen(tree: Node, typical: Mapping[str, float]) -> Node:
    """With all but x and t held at a typical value."""
    held = [leaf for leaf in leaves([tree]) if leaf.data not in ("x", "t")]
    return substitute(tree, {leaf: constant(typical.get(str(leaf.data).partition("@")[0], _GENERIC)) for leaf in held})
