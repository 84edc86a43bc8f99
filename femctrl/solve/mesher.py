"""The mesh and the shock viscosity of a run, and when they change."""

from typing import NamedTuple

import numpy as np

from femctrl.fem import capture, indicator
from femctrl.fem.data import Data, reaction_features
from femctrl.fem.field import Field
from femctrl.fem.operator import Operator, quadrature_count
from femctrl.fem.space import Space
from femctrl.fem.tree import Floor, Tree
from femctrl.functions import Array
from femctrl.kernels import largest
from femctrl.plant import Plant
from femctrl.solve import adapt
from femctrl.solve.layers import Layers
from femctrl.solve.radau import Step
from femctrl.solve.settings import Settings

_PATIENCE = 10  # steps between looks for elements to merge


class Review(NamedTuple):
    """The spatial error of a step, element by element."""

    error: Array  # relative to the size of u
    ratio: Array  # to the tolerance, discounted in young layers
    worst: float  # of the ratios
    allowed: float  # the tolerance in the units of u
    shocks: Array | None
    floor: Floor | None
    too_coarse: bool


class Mesher:
    """Owns ``operator``, and replaces it when the mesh or the viscosity changes."""

    def __init__(self, plant: Plant, settings: Settings, tree: Tree, duration: float) -> None:
        self.plant, self.settings, self.tree, self.duration = plant, settings, tree, duration
        self._count = quadrature_count(plant, settings.degree)
        self.operator = Operator(plant, Space(tree.nodes, settings.degree, self._count))
        #: The tolerance worked to. A captured shock limits the accuracy, and more would be wasted.
        self.tolerance = settings.tolerance
        self.changes = 0
        self._pinned = np.empty(0), np.empty(0)
        self._quiet, self._last_ratio = 0, np.inf

    @property
    def _target(self) -> float:
        # At degree 1 the error that builds up over time is of the same order as the local one.
        return self.tolerance * (0.3 if self.settings.degree == 1 else 1.0)

    def fit(self, field: Field, t: float, data: tuple[Data, Layers] | None = None) -> None:
        """Adapt the first mesh to the reaction, and to the initial data if ``field`` is those."""
        if not self.settings.adapt:
            return
        size = abs(field.u).max()
        floor = adapt.size_floor(self.settings, Operator(self.plant, field.space), field.u, t, self.duration)
        self._pinned = reaction_features(self.plant, size or 1.0, self.duration)
        tree = self.tree.refined(*self._pinned, floor)
        if data and size:
            allowed = adapt.REFINE * self._target * size
            tree = adapt.fitted_to(data[0], tree, self.operator.space, allowed, data[1], floor)
        if tree is not self.tree:
            self._use(tree)

    def _floor(self, u: Array, t: float) -> Floor:
        return adapt.size_floor(self.settings, self.operator, u, t, self.duration)

    def review(self, step: Step, t: float, scale: float, weights: Array | None) -> Review:
        truncation = indicator.truncation(step.end)
        error = adapt.estimate(self.operator, step, truncation, scale, self.duration)
        weighted = error if weights is None else error * weights
        ratio = weighted / self._target
        worst, floor, shocks, too_coarse = largest(ratio), None, None, False
        if worst > 1 or self.operator.viscosity is not None:
            floor = self._floor(step.end.u, t)
            splittable = self.tree.splittable(floor)
            too_coarse = bool((ratio[splittable] > 1).any())
            if not splittable.all():
                trigger = max(capture.TRIGGER, self.settings.tolerance)
                wiggles = truncation / scale * (1 if weights is None else weights)
                shocks = capture.shocks(self.operator, step.end.u, wiggles, ~splittable, trigger)
        return Review(error, ratio, worst, self._target * scale, shocks, floor, too_coarse)

    def mend(self, step: Step, review: Review, t: float, reach: float) -> bool:
        """Change what made the step inaccurate. True if it must be taken again."""
        if review.shocks is not None:
            present = self.operator.viscosity
            have = 0 if present is None else np.minimum(present[1:], present[:-1])
            if (have + self.plant.diffusion < 0.5 * (review.shocks + self.plant.diffusion)).any():
                self._set_viscosity(review.shocks, memory=1.0)
                return True
        return review.too_coarse and self._remesh(step, review, t, reach, merge=self._quiet > 0)

    def follow(self, step: Step, review: Review, t: float, reach: float) -> None:
        """After an accepted step, prepare for the next. Nothing is merged within ``reach`` of the actuator."""
        shocks, self._quiet = review.shocks, self._quiet + 1
        if shocks is not None or self.operator.viscosity is not None:
            self._set_viscosity(shocks, memory=0.7)
        if not self.settings.adapt:
            return
        worst = review.worst if review.floor is None else largest(review.ratio * self.tree.splittable(review.floor))
        last, self._last_ratio = self._last_ratio, worst
        soon = worst > adapt.REFINE and worst * worst > last  # at this growth, the next step would fail
        if shocks is not None and review.floor is not None:
            size = capture.widened(np.where(shocks > 0, self.tree.sizes, 0), capture.reach(self.settings.degree) + 2)
            soon |= bool(((size > 0) & (self.tree.sizes > 1.5 * size) & self.tree.splittable(review.floor)).any())
        if soon:
            self._remesh(step, review, t, reach, merge=True)
        elif self._quiet % _PATIENCE == 0 and len(self.tree.keys) > len(self.tree.roots):
            self._remesh(step, review, t, reach, merge=True, saving=0.2)

    def _remesh(self, step: Step, review: Review, t: float, reach: float, merge: bool, saving: float = 0) -> bool:
        tree, most = self.tree, (1 - saving) * len(self.tree.sizes)
        if merge:
            distance = abs(tree.nodes - tree.nodes[self.plant._end])
            kept = np.minimum(distance[:-1], distance[1:]) < reach
            tree = adapt.coarsened(tree, step.end, review.ratio, review.allowed, kept)
        if saving and len(tree.sizes) > most:
            return False
        floor = review.floor or self._floor(step.end.u, t)
        places, sizes = adapt.demands(self.tree, step, review.ratio, review.shocks)
        tree = tree.refined(np.concatenate([places, self._pinned[0]]), np.concatenate([sizes, self._pinned[1]]), floor)
        if (saving and len(tree.sizes) > most) or np.array_equal(tree.keys, self.tree.keys):
            return False
        self._use(tree)
        self.changes += 1
        return True

    def _use(self, tree: Tree) -> None:
        viscosity = self.operator.viscosity
        if viscosity is not None:
            viscosity = np.interp(tree.nodes, self.tree.nodes, viscosity)
        self.tree, self._quiet, self._last_ratio = tree, 0, np.inf
        self.operator = Operator(self.plant, Space(tree.nodes, self.settings.degree, self._count), viscosity)

    def _set_viscosity(self, shocks: Array | None, memory: float) -> None:
        space = self.operator.space
        viscosity = None if shocks is None else capture.viscosity(shocks, space.degree, self.operator.viscosity, memory)
        self.operator = Operator(self.plant, space, viscosity)
        reachable = 0.0 if shocks is None else min(space.sizes[shocks > 0].max() / space.length, capture.TRIGGER)
        self.tolerance = max(self.settings.tolerance, reachable)
