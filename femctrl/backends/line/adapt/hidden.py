"""What a typed coefficient of several moving values can hide between a step's stages and quadrature points.

``peaks`` serves a function of one value. Two edges that move, as those of s < x < q do, a spot in several states, or
a peak in a slope need more. Over a step, each value that the coefficient reads is a polynomial on each element. So
the coefficient can be bounded there, and the boxes in which its bounds leave its samples far behind are divided.
"""

from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache, partial
from itertools import accumulate, chain, filterfalse, pairwise

import numpy as np
from numpy.polynomial.legendre import legvander

from femctrl.backends.line.adapt import estimate
from femctrl.backends.line.elements.quadrature import EVERYWHERE, column
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import LineState, refined
from femctrl.backends.peaks import PeakCrossing, StatePeaks, is_understood
from femctrl.base.types import Array
from femctrl.expressions.bounds import bounds_of
from femctrl.expressions.kinds import has_moving_kinks, integrands
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import FUNCTIONALS, Node, substitute, variable, walk

_POINTS, _PARTS = np.linspace(0, 1, 7), 8  # of a box along each side, and into which it is divided
_FINEST = 1e-10  # of the domain or the step. Boxes keep so far from their ends, where an edge is in its place.
_MOST_BOXES = 2000
_HALVINGS = 30
_HIDDEN = 3.0  # times the spread of an element's samples, by which a value must lie outside them
_SLIGHT = 0.1  # share of an operation's size that bounds may overstate, and that tails may add
_NOTHING = 1e-20  # the far tail of a peak is not followed
_ARITHMETIC = ("add", "subtract", "multiply", "square")


class PeakSearch:
    """All peaks that move with the state, in the trees that act and in the integrals of those that are only read.

    ``arguments`` are the trees whose values at a step's start and stages ``passage`` needs.
    """

    def __init__(self, acting: Collection[Node], read: Iterable[Node], pointwise: Collection[str]) -> None:
        inner = list(dict.fromkeys(part for tree in (*acting, *read) for part in integrands(tree)))
        groups: dict[bool, list[Node]] = {}
        for root in filterfalse(is_understood, (*acting, *inner)):
            groups.setdefault(not root.free.isdisjoint(pointwise), []).append(root)
        self._of_one = StatePeaks([*acting, *inner])
        self._of_several = [_BoxSearch(tuple(roots), is_wide) for is_wide, roots in groups.items()]
        # A smooth peak that shows must also be integrated well. For a kink that moves, the run has a note.
        smooth = [tree for tree in inner if tree in groups.get(True, ()) and not has_moving_kinks(tree)]
        parts = [self._of_one.arguments, smooth, *(search.arguments for search in self._of_several)]
        self.arguments = tuple(chain(*parts))
        self._ends = list(pairwise(accumulate(map(len, parts), initial=0)))

    def passage(
        self, values: Sequence[Array], space: LineSpace, stages: Array, young: Array | None, tolerance: float
    ) -> PeakCrossing:
        """``stages`` are the fractions of the step, and ``young`` the elements' weights in a young layer."""
        if not self.arguments:
            return PeakCrossing()
        of_one, smooth, *of_several = (values[first:last] for first, last in self._ends)
        passage = self._of_one.passage(of_one, partial(_with_neighbours, space.count), young)
        if smooth:
            coarse = np.any([_unresolved(each[-1], space, tolerance) for each in smooth], axis=0)
            passage = passage.joined(PeakCrossing(coarse=coarse if young is None else coarse & (young >= 1)))
        for search, own in () if passage.is_skipped else zip(self._of_several, of_several, strict=True):
            passage = passage.joined(search.passage(own, space, stages, young, tolerance))
        return passage

    def resolving(self, state: LineState, tolerance: float) -> LineState:
        """The same state, on a mesh that shows its peaks."""
        for _ in range(_HALVINGS if self.arguments else 0):
            values = state.system.evaluate(self.arguments, np.full(2, state.t), np.array([state.y, state.y]))
            coarse = self.passage(values, state.system.space, np.arange(2.0), None, tolerance).coarse
            if coarse is None or not coarse.any():
                break
            state = refined(state, state.system.space.at(np.array([0.5]))[coarse].ravel())
        return state


def _with_neighbours(count: int, g: Array) -> Array:
    """Return the values in each element, which also answers for the gaps to its neighbours' nearest points."""
    padded = np.pad(g, 1, mode="edge")
    return np.column_stack([padded[:-2:count], g.reshape(-1, count), padded[count + 1 :: count]])


def _unresolved(integrand: Array, space: LineSpace, tolerance: float) -> Array:
    whole = abs(integrand).reshape(space.elements, -1).dot(space.tables.weights).dot(space.sizes)
    return estimate.quadrature(integrand, space.sizes, space.tables.to_legendre) > tolerance * whole + _NOTHING


@lru_cache(maxsize=64)
def _searched(roots: tuple[Node, ...]) -> tuple[list[Node], list[Node]]:
    """What the roots read, and their operations that can hide a peak, with variables "0", "1", … for the former."""
    read: list[Node] = []
    for each in walk(roots, (*FUNCTIONALS, "call")):
        if each.op in (*FUNCTIONALS, "call") or (each.op == "variable" and each.data not in ("x", "t")):
            read.append(each)
        elif each.names - {"x", "t"}:
            read += [arg for arg in each.args if arg.names and arg.names <= {"x", "t"}]
    renamed = {tree: variable(str(k)) for k, tree in enumerate(dict.fromkeys(read))}
    watched: dict[Node, None] = {}
    for each in walk(substitute(root, renamed) for root in roots):
        if each.args and (each.op not in _ARITHMETIC or any(arg in watched for arg in each.args)):
            watched[each] = None
    return list(renamed), list(watched)


class _BoxSearch:
    """For trees that all vary along the domain, or that are all scalars."""

    def __init__(self, roots: tuple[Node, ...], is_wide: bool) -> None:
        read, self._watched = _searched(roots)
        self.arguments = tuple(column(e * EVERYWHERE if is_wide else e) for e in read)
        self._is_wide = is_wide

    def passage(
        self, values: Sequence[Array], space: LineSpace, stages: Array, young: Array | None, tolerance: float
    ) -> PeakCrossing:
        """A young layer takes every value at first, and is passed over."""
        points, shares = (
            (space.tables.points, space.sizes / space.length) if self._is_wide else (np.zeros(1), np.ones(1))
        )
        step = _Step(self._watched, np.reshape(values, (len(values), len(stages), len(shares), -1)), stages, points)
        margins = np.minimum(_FINEST / shares, 0.5)
        elements = np.arange(len(shares))
        boxes = np.column_stack([elements, 0 * shares + _FINEST, 0 * shares + 1 - _FINEST, margins, 1 - margins])
        boxes = boxes[young >= 1] if self._is_wide and young is not None else boxes
        boxes, found = step.examined(boxes, shares, tolerance)
        while len(boxes) and not len(found):
            if len(boxes) > _MOST_BOXES:
                return PeakCrossing(doubt="unsearched")
            # Along a thin line, dividing across it leaves the fewer boxes. In a tie, the longer side goes first.
            lengths = np.column_stack([boxes[:, 2] - boxes[:, 1], (boxes[:, 4] - boxes[:, 3]) * self._is_wide]).max(0)
            sides = [side for side in np.argsort(-lengths) if lengths[side] > _FINEST]
            tried = [step.examined(_divided(boxes, side), shares, tolerance) for side in sides]
            boxes, found = min(tried, key=lambda each: (-len(each[1]), len(each[0])), default=(boxes[:0], found))
        if not len(found):
            return PeakCrossing()
        at_a_stage, at_a_point = step.reaches(found)
        coarse = np.isin(elements, found[~at_a_point | at_a_stage, 0]) if self._is_wide else None
        return PeakCrossing(is_skipped=not at_a_stage.all(), coarse=coarse, doubt="hidden")


def _divided(boxes: Array, side: int) -> Array:
    """A box is a row: its element, and its two ends in the step and in the element."""
    parts = boxes.repeat(_PARTS, axis=0)
    low = 1 + 2 * side
    edges = np.linspace(boxes[:, low], boxes[:, low + 1], _PARTS + 1, axis=1)
    parts[:, low], parts[:, low + 1] = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    return parts


def _across(ends: Array) -> Array:
    return ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * _POINTS


class _Step:
    """``values`` has the axes: what is read, stages, elements, quadrature points."""

    def __init__(self, watched: list[Node], values: Array, stages: Array, points: Array) -> None:
        self._watched = watched
        self._nodes = (stages, points)
        values = values.swapaxes(1, 2)
        in_t, in_x = (np.linalg.inv(legvander(2 * each - 1, len(each) - 1)) for each in self._nodes)
        self._modes = in_t @ values @ in_x.T
        known = values_of(watched, {str(k): each for k, each in enumerate(values)})
        sizes = {each: abs(value[np.isfinite(value)]).max(initial=0) for each, value in known.items()}
        samples = np.array([known[each] for each in watched]).reshape(len(watched), values.shape[1], -1)
        least = samples.min(axis=2)
        most = samples.max(axis=2)
        terms = [each.args if each.op in ("add", "subtract") else [each] for each in watched]
        self._sizes = np.array([[max(sizes[term] for term in group)] for group in terms]) + _NOTHING
        margin = _HIDDEN * (most - least) + _SLIGHT * self._sizes
        self._least = least - margin
        self._most = most + margin

    def _read(self, elements: Array, in_t: Array, in_x: Array) -> Array:
        """On a grid in each of the elements."""
        t, x = (legvander(2 * at - 1, len(nodes) - 1) for at, nodes in zip((in_t, in_x), self._nodes, strict=True))
        return t @ self._modes[:, elements] @ x.swapaxes(-1, -2)

    def _outside(self, elements: Array, read: Array) -> Array:
        """Whether any operation lies far outside its element's samples."""
        known = values_of(self._watched, {str(k): each for k, each in enumerate(read)})
        values = np.array([known[each] for each in self._watched])
        return ((values < self._least[:, elements, None, None]) | (values > self._most[:, elements, None, None])).any(0)

    def examined(self, boxes: Array, shares: Array, tolerance: float) -> tuple[Array, Array]:
        """The boxes that may hide something, and rows of an element and two fractions where something shows."""
        elements = boxes[:, 0].astype(int)
        in_t = _across(boxes[:, 1:3])
        in_x = _across(boxes[:, 3:])
        read = self._read(elements, in_t, in_x)
        bend = sum(abs(np.diff(read, 2, axis)).max(axis=(2, 3)) for axis in (2, 3)) / 4
        ranges = zip(read.min(axis=(2, 3)) - bend, read.max(axis=(2, 3)) + bend, strict=True)
        bounds = bounds_of(self._watched, {str(k): each for k, each in enumerate(ranges)})
        low, high = np.array([bounds[each] for each in self._watched]).swapaxes(0, 1)
        excess = np.maximum(self._least[:, elements] - low, high - self._most[:, elements])
        area = (boxes[:, 2] - boxes[:, 1]) * (boxes[:, 4] - boxes[:, 3]) * shares[elements]
        kept = np.flatnonzero((excess * area > 0.01 * tolerance * self._sizes).any(axis=0))
        if not len(kept):
            return boxes[:0], np.empty((0, 3))
        box, t, x = np.nonzero(self._outside(elements[kept], read[:, kept]))
        found = np.column_stack([elements[kept[box]], in_t[kept[box], t], in_x[kept[box], x]])
        return boxes[kept], found[np.unique(found[:, 0], return_index=True)[1]]

    def reaches(self, found: Array) -> tuple[Array, Array]:
        """Whether what shows at each place lasts until a stage, and whether it extends to a quadrature point."""
        elements = found[:, 0].astype(int)
        stages, points = self._nodes
        in_t, in_x = (self._read(elements, *grid) for grid in ((stages, found[:, 2:]), (found[:, 1:2], points)))
        return self._outside(elements, in_t).max(axis=(1, 2)), self._outside(elements, in_x).max(axis=(1, 2))
