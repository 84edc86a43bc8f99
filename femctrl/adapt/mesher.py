"""The mesh and the shock viscosity of a run, and when they change."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from femctrl.adapt import capture, indicator, sizing
from femctrl.adapt.data import Data
from femctrl.adapt.layers import YoungLayers
from femctrl.adapt.transport import Transport, transport
from femctrl.adapt.tree import Floor, Tree
from femctrl.base.arrays import Array
from femctrl.base.kernels import largest
from femctrl.expressions.tree import Node, walk
from femctrl.fem.field import Field
from femctrl.fem.space import Space
from femctrl.fem.state import State, integrands, switches_with_state
from femctrl.fem.system import System, quadrature_count
from femctrl.model.equations import Equations

_PATIENCE = 10  # steps between looks for elements to merge
_SAVING = 0.2  # the share of the elements that such a look must save
_SOURCE_WEIGHT = 0.1  # the quadrature indicator is a bound, and overstates about this much
_SLOPE_WEIGHT = 0.02  # the end's slope is of order 2p, and far better than the gradient that it is compared with
_ON_PEAK = 10.0  # times the tolerance: the error assumed on an element too coarse for a peak, which gets it halved
_UNRESOLVED = 10  # times the tolerance; the indicator is no sharper than that
_LEAST_INTEGRAL = 1e-3
_NO_PINS = np.empty(0), np.empty(0)

#: No elements are merged within these distances of the two ends, where the next jump will need them.
Kept = tuple[float, float]


class Resolution(NamedTuple):
    """What the user asks of the mesh."""

    tolerance: float
    degree: int
    adapt: bool
    min_size: float | None


class StepEnd(NamedTuple):
    """A step as the mesh sees it. ``scales`` and ``sources`` have an entry for each field."""

    state: State
    fields: list[Field]
    dt: float
    rates: Array
    scales: Sequence[float]
    sources: Sequence[Array | None]  # R at the quadrature points
    weights: Array | None  # of the elements, in young layers
    coarse: Array | None  # the elements too coarse for a narrow peak of a coefficient


class MeshError(NamedTuple):
    """The spatial error of a step, element by element, in the field where it is largest."""

    error: Array  # relative to the field's size
    ratio: Array  # to the tolerance, discounted in young layers
    worst: float  # of the ratios
    ratios: list[Array]  # of each field
    shocks: Array | None  # the viscosity that each field and element needs
    floor: Floor | None
    too_coarse: bool

    def unresolved(self, nodes: Array, viscosity: Array | None) -> tuple[float, float, float] | None:
        """The least and the greatest x at which the tolerance is clearly missed, and the largest estimate there."""
        if self.worst <= _UNRESOLVED and viscosity is None:
            return None
        is_bad = self.ratio > _UNRESOLVED
        if viscosity is not None:
            is_bad |= viscosity[1:] + viscosity[:-1] > 0
        if not (index := np.flatnonzero(is_bad)).size:
            return None
        return float(nodes[index[0]]), float(nodes[index[-1] + 1]), float(self.error[is_bad].max())


class MeshChange(NamedTuple):
    """A new mesh; or, with ``shocks``, the same mesh with the viscosity that each field and element needs."""

    tree: Tree
    shocks: Array | None = None


class MeshAdapter:
    """Owns ``system``, and replaces it when the mesh or the viscosity changes."""

    def __init__(self, equations: Equations, resolution: Resolution, tree: Tree, duration: float) -> None:
        self.equations, self.resolution, self.tree, self.duration = equations, resolution, tree, duration
        self._count = quadrature_count(equations, resolution.degree)
        self.system = System(equations, Space(tree.nodes, resolution.degree, self._count))
        self._reachable = 0.0
        self._share = self._in_space = 1.0
        self.changes = 0
        self._pins: dict[str, tuple[Array, Array]] = {}
        self._quiet, self._last_ratio = 0, np.inf
        self._diffusivities: list[float] = []
        read = walk([*equations.coefficients().values(), *equations.readings])
        self._read_slopes = [
            (e.data[0], e.args[0].data) for e in read if e.op == "sample" and e.data[1] and e.args[0].value
        ]

    def expect(self, duration: float) -> None:
        self.duration = duration

    def allow(self, share: float, in_space: float) -> None:
        """Set the share of the tolerance that a step may use, and the share of that which the indicator may reach."""
        self._share, self._in_space = share, in_space

    @property
    def tolerance(self) -> float:
        """The one worked to. A captured shock limits the accuracy, and more would be wasted."""
        own = self.resolution.tolerance
        return max(own, self._reachable) if self._reachable else own * self._share

    @property
    def _target(self) -> float:
        # At degree 1 the error that builds up over time is of the same order as the local one.
        return self.tolerance * (0.3 if self.resolution.degree == 1 else 1.0 if self._reachable else self._in_space)

    def floor(self, state: State, known: Transport | None = None) -> Floor:
        if not self.resolution.adapt:
            return Floor(np.inf, np.inf)
        if self.resolution.min_size:
            return self._lowest
        return sizing.size_floor(state.system.space, known or transport(state), self.duration)

    @property
    def _lowest(self) -> Floor:
        smallest = max(self.resolution.min_size or 0, 1e-3 * sizing.finest_size(self.system.space))
        return Floor(smallest, smallest)

    def pin(self, reason: str, pieces: Array) -> None:
        """Keep the elements small enough that quadrature sees a feature as wide as each piece, a row of two ends."""
        if len(pieces) or reason in self._pins:
            self._pins[reason] = pieces.mean(axis=1), np.diff(pieces)[:, 0] * min(self._count / 3, 4)
            if (
                self.resolution.adapt
                and (tree := self.tree.refined(*self._pins[reason], self._lowest)) is not self.tree
            ):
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

    def pin_kernels(self, state: State, trees: Sequence[Node]) -> None:
        """Refine where the integrals that the equations use have kernels that are not smooth, such as √x."""
        rough = [part for tree in trees if not switches_with_state(tree) for part in integrands(tree)]
        kernels = [each for each in walk(rough) if each.names == {"x"} and each.op != "variable"]
        outermost = [each for each in kernels if not any(each in other.args for other in kernels)]
        fine = state = State(self.system, state.t, np.zeros(self.system.layout.size))
        for _ in range(8 * bool(outermost)):  # a kernel may be singular alone and not in its product
            if (finer := fine.refined(fine.unresolved(outermost, 0.1 * self.tolerance))) is fine:
                break
            fine = finer
        if fine is not state:
            nodes = fine.system.space.nodes
            pieces = np.column_stack([nodes[:-1], nodes[:-1] + np.diff(nodes) / min(self._count / 3, 4)])
            self.pin("kernels", pieces[~np.isin(nodes[:-1], self.tree.nodes) | ~np.isin(nodes[1:], self.tree.nodes)])

    def fit(self, data: Mapping[str, Data], layers: YoungLayers, floor: Floor, least: Mapping[str, float]) -> None:
        """Adapt the first mesh to the initial data. A field's errors are relative to no less than its ``least``."""
        tree = self.tree
        diffusing = [field.name for field in self.equations.fields if field.diffuses]
        for name, each in data.items():
            if self.resolution.adapt and (size := largest(each.field.u)):
                size = max(size, least.get(name, 0.0))
                allowed, own = sizing.REFINE * self._target * size, layers if name in diffusing else layers.nowhere()
                tree = sizing.fitted_to(each, tree, self.system.space, allowed, own, floor)
        if tree is not self.tree:
            self._use(tree)

    @staticmethod
    def first_estimate(field: Field) -> Array:
        """The indicator of the initial data."""
        return indicator.truncation(field) / (field.peak()[0] or 1)

    def error(self, end: StepEnd) -> MeshError:
        truncations = [
            indicator.truncation(field) / scale for field, scale in zip(end.fields, end.scales, strict=False)
        ]
        errors = [self._estimate(end, k, truncation) for k, truncation in enumerate(truncations)]
        factor = 1 / self._target if end.weights is None else end.weights / self._target
        for field, scale in self._running_integrals(end):
            errors[0] = np.maximum(errors[0], indicator.truncation(field) / scale)
        pairs = zip(errors, self.equations.fields, strict=True)
        ratios = [error * factor if field.diffuses else error / self._target for error, field in pairs]
        error, ratio = reduce(np.maximum, errors), reduce(np.maximum, ratios)
        worst, floor, shocks, too_coarse = largest(ratio), None, None, False
        if worst > 1 or self.system.viscosity is not None:
            known = transport(end.state)
            floor = self.floor(end.state, known)
            splittable = self.tree.splittable(floor)
            too_coarse = bool((ratio[splittable] > 1).any())
            if not splittable.all():
                shocks = self._shocks(end, truncations, known, ~splittable)
        return MeshError(error, ratio, worst, ratios, shocks, floor, too_coarse)

    def _running_integrals(self, end: StepEnd) -> list[tuple[Field, float]]:
        """Each with its scale. One that is far smaller than ∫u may be no more than rounding."""
        fields = map(end.state.field, self.equations.scope.running.values())
        return [(field, largest(field.u) + _LEAST_INTEGRAL * end.scales[0] * field.space.length) for field in fields]

    def _estimate(self, end: StepEnd, k: int, truncation: Array) -> Array:
        """A field's error on each element, relative to its scale."""
        equations, system, field, scale = self.equations, end.state.system, end.fields[k], end.scales[k]
        space, name, error = system.space, equations.fields[k].name, truncation.copy()
        if (source := end.sources[k]) is not None:
            if not self._diffusivities:
                self._diffusivities = [
                    max(np.median(f.diffusivity), f.spreading / space.length ** (f.order - 2))
                    for f in transport(end.state)
                ]
            eps = self._diffusivities[k]
            duration = np.inf if equations.fields[k].is_elliptic else self.duration
            limits = min(space.length / (4 * eps), (duration / eps) ** 0.5), duration
            error += _SOURCE_WEIGHT / scale * indicator.response(source, space.sizes, space.tables.to_legendre, *limits)
        if end.coarse is not None:
            error = np.maximum(error, _ON_PEAK * self.resolution.tolerance * end.coarse)
        side = equations.side
        has_flux = equations.fields[k].diffuses and not equations.declared.terms
        if has_flux and (system.viscosity is None or not system.viscosity[k, -side]):
            slope = end.state.y.item(system.layout.places[f"{name}_x@{side}"])
            error[-side] = max(error[-side], _SLOPE_WEIGHT * indicator.flux(field, -side, slope, scale))
        for read, x in self._read_slopes:
            if read == name:  # a slope inside is one order less accurate than a value
                element = space.locate(np.array(x))
                error[element] = max(
                    error[element], truncation[element] * min(space.length / space.sizes[element], 1e3)
                )
        return error

    def _shocks(self, end: StepEnd, truncations: list[Array], known: Transport, at_floor: Array) -> Array | None:
        trigger, present = max(capture.TRIGGER, self.resolution.tolerance), self.system.viscosity
        needed = np.zeros((len(known), len(at_floor)))
        for k, (field, moves) in enumerate(zip(end.fields, known, strict=True)):
            wiggles = truncations[k] if end.weights is None else truncations[k] * end.weights
            core = capture.cores(field, None if present is None else present[k], wiggles, trigger) & at_floor
            if moves.spreads and moves.order == 2 and core.any():
                needed[k] = core * moves.capacity * capture.needed(field.space, moves.speed, moves.diffusivity)
        return needed if needed.any() else None

    def needed_change(self, end: StepEnd, error: MeshError, kept: Kept) -> MeshChange | None:
        """What must change before the step is taken again, or None if it is accurate."""
        if error.shocks is not None:
            present = self.system.viscosity
            have = 0 if present is None else np.minimum(present[:, 1:], present[:, :-1])
            lacking = have < 0.5 * error.shocks
            if lacking.any():
                own = np.array([moves.diffusivity * moves.capacity for moves in transport(end.state)])
                if (have + own < 0.5 * (error.shocks + own)).any():
                    return MeshChange(self.tree, error.shocks)
        return self._next_mesh(end, error, kept if self._quiet else None) if error.too_coarse else None

    def make(self, change: MeshChange | None) -> None:
        if change and change.shocks is not None:
            self._set_viscosity(change.shocks, memory=1.0)
        elif change:
            self._use(change.tree)
            self.changes += 1

    def follow(self, end: StepEnd, error: MeshError, kept: Kept) -> None:
        """After an accepted step, prepare for the next."""
        shocks, self._quiet = error.shocks, self._quiet + 1
        if shocks is not None or self.system.viscosity is not None:
            self._set_viscosity(shocks, memory=0.7)
        if not self.resolution.adapt:
            return
        worst = error.worst if error.floor is None else largest(error.ratio * self.tree.splittable(error.floor))
        last, self._last_ratio = self._last_ratio, worst
        soon = worst > sizing.REFINE and worst * worst > last  # at this growth, the next step would fail
        if shocks is not None and error.floor is not None:
            size = capture.widened(self.tree.sizes * shocks.any(axis=0), capture.reach(self.resolution.degree) + 2)
            soon |= bool(((size > 0) & (self.tree.sizes > 1.5 * size) & self.tree.splittable(error.floor)).any())
        if soon:
            self.make(self._next_mesh(end, error, kept))
        elif self._quiet % _PATIENCE == 0:
            if any(field.diffusion.value is None or field.capacity.value is None for field in self.equations.fields):
                self._diffusivities = []
            if len(self.tree.keys) > len(self.tree.roots):
                self.make(self._next_mesh(end, error, kept, _SAVING))

    def _next_mesh(self, end: StepEnd, error: MeshError, kept: Kept | None, saving: float = 0) -> MeshChange | None:
        """Without ``kept`` no elements are merged. With ``saving``, only a mesh so much smaller is worth a change."""
        tree, most = self._coarsened(end, error, kept) if kept else self.tree, (1 - saving) * len(self.tree.sizes)
        if saving and len(tree.sizes) > most:
            return None
        if self._pins:
            tree = tree.refined(*self._pinned, self._lowest)
        floor, slices = error.floor or self.floor(end.state), end.state.system.layout.slices
        for k, (equation, field) in enumerate(zip(self.equations.fields, end.fields, strict=True)):
            shocks = None if error.shocks is None else error.shocks[k]
            advance = end.dt * end.rates[slices[equation.name]]
            tree = tree.refined(*sizing.demands(self.tree, field, advance, error.ratios[k], shocks), floor)
        if (saving and len(tree.sizes) > most) or np.array_equal(tree.keys, self.tree.keys):
            return None
        return MeshChange(tree)

    def _coarsened(self, end: StepEnd, error: MeshError, reach: Kept) -> Tree:
        nodes = self.tree.nodes
        kept = (nodes[:-1] < nodes[0] + reach[0]) | (nodes[1:] > nodes[-1] - reach[1])
        trees = [
            sizing.coarsened(self.tree, field, error.ratio, self._target * scale, kept)
            for field, scale in (*zip(end.fields, end.scales, strict=False), *self._running_integrals(end))
        ]
        return (
            trees[0] if len(trees) == 1 else Tree(self.tree.roots, np.unique(np.concatenate([t.keys for t in trees])))
        )

    def _use(self, tree: Tree) -> None:
        viscosity = self.system.viscosity
        if viscosity is not None:
            viscosity = np.array([np.interp(tree.nodes, self.tree.nodes, row) for row in viscosity])
        self.tree, self._quiet, self._last_ratio = tree, 0, np.inf
        self.system = System(self.equations, Space(tree.nodes, self.resolution.degree, self._count), viscosity)

    def _set_viscosity(self, shocks: Array | None, memory: float) -> None:
        space, before, viscosity, reachable = self.system.space, self.system.viscosity, None, 0.0
        if shocks is not None:
            rows = [None] * len(shocks) if before is None else list(before)
            viscosity = np.array(
                [capture.viscosity(s, space.degree, row, memory) for s, row in zip(shocks, rows, strict=True)]
            )
            reachable = min(space.sizes[shocks.any(axis=0)].max() / space.length, capture.TRIGGER)
        self.system, self._reachable = System(self.equations, space, viscosity), reachable
