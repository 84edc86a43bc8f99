"""The mesh and the shock viscosity of a run, and when they change."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple, cast

import numpy as np

from femctrl.backends.line.adapt import estimate, sizing
from femctrl.backends.line.adapt.data import Data
from femctrl.backends.line.adapt.estimate import Estimator, LineStepEnd
from femctrl.backends.line.adapt.layers import YoungLayers
from femctrl.backends.line.adapt.shocks import TRIGGER, Fronts, needed_viscosity, nodal_viscosity, reach, widened
from femctrl.backends.line.adapt.tree import Floor, Tree
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import LineState, quadrature_count, refined, unresolved_places
from femctrl.backends.line.system import LineSystem
from femctrl.base.kernels import largest
from femctrl.base.types import Array
from femctrl.expressions.kinds import integrands, switches_with_state
from femctrl.expressions.tree import Node, walk
from femctrl.model.line.equations import LineEquations
from femctrl.system.adaptivity import Unresolved
from femctrl.system.settings import Settings
from femctrl.system.system import Transport, at_rest

_PATIENCE = 10  # steps between looks for elements to merge
_SAVING = 0.2  # the share of the elements that such a look must save
_UNRESOLVED = 10  # times the tolerance; the indicator is no sharper than that
_NO_PINS = np.empty(0), np.empty(0)

#: No elements are merged within these distances of the two ends, where the next jump will need them.
Kept = tuple[float, float]


class MeshError(NamedTuple):
    """The spatial error of a step, element by element, in the field where it is largest."""

    error: Array  # relative to the field's size
    ratio: Array  # to the tolerance, discounted in young layers
    worst: float  # of the ratios
    ratios: list[Array]  # of each field
    shocks: Array | None  # the viscosity that each field and element needs
    floor: Floor | None
    too_coarse: bool
    gains: Sequence[Array | float] = ()  # by which each field's error on each element counts
    meets_front: bool = False

    def unresolved(self, nodes: Array, viscosity: Array | None) -> Unresolved | None:
        """The least and the greatest x at which the tolerance is clearly missed, and the largest estimate there."""
        if self.worst <= _UNRESOLVED and viscosity is None:
            return None
        is_bad = self.ratio > _UNRESOLVED
        if viscosity is not None:
            is_bad |= viscosity[1:] + viscosity[:-1] > 0
        if not (index := np.flatnonzero(is_bad)).size:
            return None
        return Unresolved(nodes[index[:1]], nodes[index[-1:] + 1], float(self.error[is_bad].max()))


class MeshChange(NamedTuple):
    """A new mesh; or, with ``shocks``, the same mesh with the viscosity that each field and element needs."""

    tree: Tree
    shocks: Array | None = None
    front: float | None = None  # and errors in the mean from this time on


class MeshAdapter:
    """Owns ``system``, and replaces it when the mesh or the viscosity changes."""

    def __init__(self, equations: LineEquations, settings: Settings, tree: Tree, duration: float) -> None:
        self.equations = equations
        self.settings = settings
        self.tree = tree
        self.duration = duration
        self._count = quadrature_count(equations, settings.degree)
        self.system = LineSystem(equations, LineSpace(tree.nodes, settings.degree, self._count))
        self.fronts = Fronts(equations)
        self._reachable = 0.0
        self._share = self._in_space = 1.0
        self.changes = 0
        self._pins: dict[str, tuple[Array, Array]] = {}
        self._quiet = 0
        self._last_ratio = np.inf
        self._estimator = Estimator(equations, settings.tolerance)

    def expect(self, duration: float) -> None:
        self.duration = duration

    def allow(self, share: float, in_space: float) -> None:
        """Set the share of the tolerance that a step may use, and the share of that which the indicator may reach."""
        self._share = share
        self._in_space = in_space

    @property
    def tolerance(self) -> float:
        """The one worked to. A captured shock limits the accuracy, and more would be wasted."""
        own = self.settings.tolerance
        if self.fronts.since is not None:
            return max(own, self.fronts.reached)
        return max(own, self._reachable) if self._reachable else own * self._share

    @property
    def _target(self) -> float:
        # At degree 1 the error that builds up over time is of the same order as the local one.
        if self.fronts.since is not None:
            return self.tolerance
        return self.tolerance * (0.3 if self.settings.degree == 1 else 1.0 if self._reachable else self._in_space)

    def floor(self, state: LineState, known: Transport | None = None) -> Floor:
        if not self.settings.adapt:
            return Floor(np.inf, np.inf)
        if self.settings.min_size:
            return self._lowest
        space = state.system.space
        known = known or state.transport()
        if self.fronts.since is not None:
            return Floor(*[self.fronts.smallest(space, known, self.duration)] * 2)
        return sizing.size_floor(space, known, self.duration)

    @property
    def _lowest(self) -> Floor:
        smallest = max(self.settings.min_size or 0, 1e-3 * sizing.finest_size(self.system.space))
        return Floor(smallest, smallest)

    def pin(self, reason: str, pieces: Array) -> None:
        """Keep the elements small enough that quadrature sees a feature as wide as each piece, a row of two ends."""
        if len(pieces) or reason in self._pins:
            self._pins[reason] = pieces.mean(axis=1), np.diff(pieces)[:, 0] * min(self._count / 3, 4)
            if self.settings.adapt and (tree := self.tree.refined(*self._pins[reason], self._lowest)) is not self.tree:
                self._use(tree)

    def unpin(self, *reasons: str) -> None:
        for reason in self._pins.keys() & reasons:
            del self._pins[reason]

    def unseen(self) -> Array:
        """The places of features for which the mesh is not allowed to be fine enough."""
        places, sizes = self._pinned
        return places[self.tree.sizes[self.system.space.locate(places)] > 4 * sizes]

    @property
    def _pinned(self) -> tuple[Array, Array]:
        places, sizes = zip(_NO_PINS, *self._pins.values(), strict=True)
        return np.concatenate(places), np.concatenate(sizes)

    def pin_kernels(self, state: LineState, trees: Sequence[Node]) -> None:
        """Refine where the integrals that the equations use have kernels that are not smooth, such as √x."""
        rough = [part for tree in trees if not switches_with_state(tree) for part in integrands(tree)]
        kernels = [each for each in walk(rough) if each.names == {"x"} and each.op != "variable"]
        outermost = [each for each in kernels if not any(each in other.args for other in kernels)]
        fine = state = cast(LineState, at_rest(self.system, state.t))
        for _ in range(8 * bool(outermost)):  # a kernel may be singular alone and not in its product
            if (finer := refined(fine, unresolved_places(fine, outermost, 0.1 * self.tolerance))) is fine:
                break
            fine = finer
        if fine is not state:
            nodes = fine.system.space.nodes
            pieces = np.column_stack([nodes[:-1], nodes[:-1] + np.diff(nodes) / min(self._count / 3, 4)])
            self.pin("kernels", pieces[~np.isin(nodes[:-1], self.tree.nodes) | ~np.isin(nodes[1:], self.tree.nodes)])

    def fit(self, data: Mapping[str, Data], layers: YoungLayers, state: LineState, least: Mapping[str, float]) -> None:
        """Adapt the first mesh to this state's data. A field's errors are relative to no less than its ``least``."""
        tree = self.tree
        moves = state.transport()
        for k, field in enumerate(self.equations.templates):
            each = data.get(field.name)
            if not (each and self.settings.adapt and (size := largest(each.field.u))):
                continue
            size = max(size, least.get(field.name, 0.0))
            own = layers.nowhere() if field.keeps_errors else layers

            def allowed(space: LineSpace, k: int = k, size: float = size, own: YoungLayers = own) -> Array:
                frequency = moves[k].frequency(np.pi / space.length)
                weights = (
                    own.weights(space, 0.0)
                    * self._estimator.gain(k, space, moves, frequency)
                    * _or_one(self.fronts.weights(space))
                )
                return sizing.REFINE * self._target * size / weights

            if field.is_wave and self.fronts.since is None:
                sharp = Floor(*[self.fronts.sharp_size(self.system.space) / 2] * 2)
                if sizing.fitted_to(each, tree, self.system.space, allowed, sharp)[1].any():
                    self.fronts.begin(state.t)
            tree = sizing.fitted_to(each, tree, self.system.space, allowed, self.floor(state, moves))[0]
        if tree is not self.tree:
            self._use(tree)

    @staticmethod
    def first_estimate(field: LineField) -> Array:
        """The indicator of the initial data."""
        return estimate.truncation(field) / (field.peak()[0] or 1)

    def error(self, end: LineStepEnd) -> MeshError:
        fields = self.equations.templates
        space = end.state.system.space
        is_in_mean = self.fronts.since is not None
        known = end.state.transport() if self.equations.has_waves else None
        truncations = [estimate.truncation(field) / scale for field, scale in zip(end.fields, end.scales, strict=False)]
        errors = [
            self._estimator.estimate(end, k, truncation, self.duration, is_in_mean)
            for k, truncation in enumerate(truncations)
        ]
        for field, scale in self._estimator.running_integrals(end):
            errors[0] = np.maximum(errors[0], estimate.truncation(field) / scale)
        gains = self._estimator.gains(end, known, _or_one(self.fronts.weights(space)))
        young = _or_one(end.weights)
        ratios = [
            e * (g * (1.0 if f.keeps_errors else young) / self._target)
            for e, g, f in zip(errors, gains, fields, strict=True)
        ]
        error = reduce(np.maximum, errors)
        ratio = reduce(np.maximum, ratios)
        worst = largest(ratio)
        floor = None
        shocks = None
        too_coarse = False
        meets_front = self.settings.adapt and not is_in_mean and self.fronts.is_met(space, ratio > 1)
        if worst > 1 or is_in_mean or self.system.viscosity is not None:
            known = known or end.state.transport()
            floor = self.floor(end.state, known)
            splittable = self.tree.splittable(floor)
            too_coarse = bool((ratio[splittable] > 1).any())
            if is_in_mean or not splittable.all():
                shocks = needed_viscosity(end, truncations, known, ~splittable, self.settings.tolerance, is_in_mean)
        return MeshError(error, ratio, worst, ratios, shocks, floor, too_coarse, gains, meets_front)

    def needed_change(self, end: LineStepEnd, error: MeshError, kept: Kept) -> MeshChange | None:
        """What must change before the step is taken again, or None if it is accurate."""
        if error.meets_front:
            smallest = self.settings.min_size or self.fronts.smallest(
                end.state.system.space, end.state.transport(), self.duration
            )
            tree = self.tree.merged_to(smallest).refined(*self._pinned, self._lowest)
            return MeshChange(tree, front=end.state.t - end.dt)
        if error.shocks is not None:
            present = self.system.viscosity
            have = 0 if present is None else np.minimum(present[:, 1:], present[:, :-1])
            lacking = have < 0.5 * error.shocks
            if lacking.any():
                own = np.array([moves.diffusivity * moves.capacity for moves in end.state.transport()])
                if (have + own < 0.5 * (error.shocks + own)).any():
                    return MeshChange(self.tree, error.shocks)
        return self._next_mesh(end, error, kept if self._quiet else None) if error.too_coarse else None

    def make(self, change: MeshChange | None) -> None:
        if change and change.front is not None:
            self.fronts.begin(change.front)
            self._use(change.tree)
        elif change and change.shocks is not None:
            self._set_viscosity(change.shocks, memory=1.0, keeps_all=self.fronts.since is not None)
        elif change:
            self._use(change.tree)
            self.changes += 1

    def follow(self, end: LineStepEnd, error: MeshError, kept: Kept) -> None:
        """After an accepted step, prepare for the next."""
        shocks = error.shocks
        self._quiet = self._quiet + 1
        if shocks is not None or self.system.viscosity is not None:
            self._set_viscosity(shocks, memory=0.7)
        if not self.settings.adapt:
            return
        self.fronts.look_for_edges(end.state)
        if self.fronts.since is not None and error.floor is not None:
            self.fronts.follow(largest(error.ratio * ~self.tree.splittable(error.floor)) * self._target)
        worst = error.worst if error.floor is None else largest(error.ratio * self.tree.splittable(error.floor))
        last = self._last_ratio
        self._last_ratio = worst
        soon = worst > sizing.REFINE and worst * worst > last  # at this growth, the next step would fail
        if shocks is not None and error.floor is not None:
            size = widened(self.tree.sizes * shocks.any(axis=0), reach(self.settings.degree) + 2)
            soon |= bool(((size > 0) & (self.tree.sizes > 1.5 * size) & self.tree.splittable(error.floor)).any())
        if soon:
            self.make(self._next_mesh(end, error, kept))
        elif self._quiet % _PATIENCE == 0:
            self._estimator.forget_diffusivities()
            if len(self.tree.keys) > len(self.tree.roots):
                self.make(self._next_mesh(end, error, kept, _SAVING))

    def _next_mesh(self, end: LineStepEnd, error: MeshError, kept: Kept | None, saving: float = 0) -> MeshChange | None:
        """Without ``kept`` no elements are merged. With ``saving``, only a mesh so much smaller is worth a change."""
        tree = self._coarsened(end, error, kept) if kept else self.tree
        most = (1 - saving) * len(self.tree.sizes)
        if saving and len(tree.sizes) > most:
            return None
        if self._pins:
            tree = tree.refined(*self._pinned, self._lowest)
        floor = error.floor or self.floor(end.state)
        slices = end.state.system.layout.slices
        for k, (equation, field) in enumerate(zip(self.equations.templates, end.fields, strict=True)):
            shocks = None if error.shocks is None else error.shocks[k]
            advance = end.dt * end.rates[slices[equation.name]]
            tree = tree.refined(*sizing.demands(self.tree, field, advance, error.ratios[k], shocks), floor)
        if (saving and len(tree.sizes) > most) or np.array_equal(tree.keys, self.tree.keys):
            return None
        return MeshChange(tree)

    def _coarsened(self, end: LineStepEnd, error: MeshError, reach: Kept) -> Tree:
        nodes = self.tree.nodes
        kept = (nodes[:-1] < nodes[0] + reach[0]) | (nodes[1:] > nodes[-1] - reach[1])
        is_in_mean = self.fronts.since is not None
        everywhere = np.full(len(kept), self._target)
        allowed = [
            (f, everywhere * scale / gain) for f, scale, gain in zip(end.fields, end.scales, error.gains, strict=False)
        ]
        allowed += [(field, everywhere * scale) for field, scale in self._estimator.running_integrals(end)]
        trees = [sizing.coarsened(self.tree, field, error.ratio, own, kept, is_in_mean) for field, own in allowed]
        return (
            trees[0] if len(trees) == 1 else Tree(self.tree.roots, np.unique(np.concatenate([t.keys for t in trees])))
        )

    def _use(self, tree: Tree) -> None:
        viscosity = self.system.viscosity
        if viscosity is not None:
            viscosity = np.array([np.interp(tree.nodes, self.tree.nodes, row) for row in viscosity])
        self.tree = tree
        self._quiet = 0
        self._last_ratio = np.inf
        self.system = LineSystem(self.equations, LineSpace(tree.nodes, self.settings.degree, self._count), viscosity)

    def _set_viscosity(self, shocks: Array | None, memory: float, keeps_all: bool = False) -> None:
        """With ``keeps_all`` none is taken away, so that the repeats of one step cannot cycle between two shocks."""
        space = self.system.space
        before = self.system.viscosity
        viscosity = None
        reachable = 0.0
        if shocks is not None:
            rows = [None] * len(shocks) if before is None else list(before)
            viscosity = np.array(
                [nodal_viscosity(s, space.degree, row, memory) for s, row in zip(shocks, rows, strict=True)]
            )
            viscosity = np.maximum(viscosity, before) if keeps_all and before is not None else viscosity
            reachable = min(space.sizes[shocks.any(axis=0)].max() / space.length, TRIGGER)
        self.system = LineSystem(self.equations, space, viscosity)
        self._reachable = reachable


def _or_one(weights: Array | None) -> Array | float:
    return 1.0 if weights is None else weights
