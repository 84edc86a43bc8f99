"""Where the mesh should be finer or coarser. Errors here are ratios to the tolerance."""

import numpy as np

from femctrl import checks
from femctrl.fem import capture, element, indicator
from femctrl.fem.data import Data
from femctrl.fem.operator import Operator
from femctrl.fem.space import Field, Space
from femctrl.fem.tree import Floor, Tree
from femctrl.functions import Array
from femctrl.solve import scales
from femctrl.solve.layers import Layers
from femctrl.solve.radau import Step
from femctrl.solve.settings import Settings

REFINE = 0.2  # when the mesh changes anyway, elements above this are halved too
MERGE = 0.02  # the most that merging two elements may change u
SHOCK_CROSSINGS = 4096
_BEHIND_SHOCK, _AHEAD_OF_SHOCK = 3, 11  # smallest elements kept beyond its viscosity


def size_floor(settings: Settings, operator: Operator, u: Array, t: float, duration: float) -> Floor:
    """The smallest allowed size of each element, as a function of the nodes.

    A moving shock costs a few steps for every element that it crosses. So unless the user
    sets a size, shocks get elements of which they cross a bounded number, and everything
    else, boundary layers included, is resolved as far as floats allow.
    """
    space = operator.space
    a, b = space.nodes[0], space.nodes[-1]
    finest = max(1e-9 * space.length, 1e-12 * max(abs(a), abs(b)))
    if not settings.adapt:
        return lambda _: np.inf
    if settings.min_size:
        smallest = max(settings.min_size, 1e-3 * finest)
        return lambda _: smallest
    speed, rate = scales.speed(operator, u), scales.reaction_rate(operator, u, t)
    shock = min(space.length, speed / max(1 / duration, rate / 10)) / SHOCK_CROSSINGS
    if capture.STRENGTH * speed * shock / space.degree <= operator.plant.diffusion or shock < finest:
        return lambda _: finest
    return lambda nodes: (np.minimum(nodes[:-1] - a, b - nodes[1:]) / 8).clip(finest, shock / 1.5)


def estimate(operator: Operator, step: Step, scale: float, duration: float) -> Array:
    """Each element's error at the end of a step, relative to ``scale``."""
    plant, space = operator.plant, operator.space
    error = indicator.truncation(step.end)
    if step.source is not None:
        eps = plant.diffusion
        response = np.minimum(min(space.length / (4 * eps), (duration / eps) ** 0.5), duration / space.sizes)
        error += 0.1 * response * indicator.quadrature(space, step.source)
    error /= scale
    if not plant.terms and (operator.viscosity is None or not operator.viscosity[plant._end]):
        slope = plant._inward * step.fluxes[-1] / plant.diffusion
        error[plant._end] = max(error[plant._end], 0.02 * indicator.flux(step.end, plant._end, slope, scale))
    return error


def fitted_to(data: Data, tree: Tree, space: Space, allowed: float, layers: Layers, floor: Floor) -> Tree:
    """Refine until the mesh holds the data to within ``allowed``."""
    xi = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    fine, wanted = data.field.space.at(xi).ravel(), data.field.on_elements(xi).ravel()
    while True:
        space = Space(tree.nodes, space.degree, space.count)
        fit = data.on(space)
        error = indicator.truncation(fit)
        np.maximum.at(error, space.locate(fine), abs(space.evaluate(fit.u, fine) - wanted))
        ratio = error * layers.weights(space, 0.0) / allowed
        if ratio.max() <= 1:
            return tree
        # A projection spreads an error to the neighbours, so mend the worst places first.
        worst = (ratio > 1) & (ratio > 0.3 * capture.widened(ratio, 2))
        finer = tree.refined(*_halvings(tree, worst.astype(int)), floor)
        if len(finer.sizes) == len(tree.sizes) or len(finer.sizes) > checks.MAX_ELEMENTS:
            return finer
        tree = finer


def coarsened(tree: Tree, field: Field, ratio: Array, allowed: float, kept: Array) -> Tree:
    """Merge the pairs whose union holds u to well within ``allowed``, except the ``kept`` elements."""
    local, spent = field.space.gather(field.u), np.where(kept, np.inf, ratio)
    for _ in range(6):
        lefts = tree.siblings()
        lefts = lefts[np.maximum(spent[lefts], spent[lefts + 1]) < MERGE]
        if not lefts.size:
            break
        values, loss = indicator.merged(local, lefts)
        total = 2 * np.maximum(spent[lefts], spent[lefts + 1]) + loss / allowed
        spent[lefts] = total
        good = total < MERGE
        if not good.any():
            break
        local[lefts[good]] = values[good]
        remaining = np.ones(len(spent), dtype=bool)
        remaining[lefts[good] + 1] = False
        tree, local, spent = tree.merge(lefts[good]), local[remaining], spent[remaining]
    return tree


def demands(tree: Tree, step: Step, ratio: Array, shocks: Array | None) -> tuple[Array, Array]:
    """Places, and the element size that each needs now or within the next few steps."""
    order = step.end.space.degree + 1
    levels = np.ceil(np.log2(np.maximum(ratio / REFINE, 1)) / order).clip(0, 3).astype(int)
    places, sizes = _halvings(tree, levels)
    middles = tree.nodes[:-1] + tree.sizes / 2

    needed = np.flatnonzero(ratio > REFINE / 2**order)
    size = tree.sizes[needed] / 2.0 ** levels[needed]
    shift = 6 * step.dt * _velocity(step, needed, 0.99)
    moving = abs(shift) > size / 2
    if moving.any():
        reach = np.minimum(abs(shift), 12 * order * size)[moving]
        count = min(int((reach / size[moving]).max()) + 1, 12 * order)
        ahead = middles[needed[moving], None] + (np.sign(shift[moving]) * reach)[:, None] * np.linspace(0, 1, count + 1)
        places, sizes = np.append(places, ahead), np.append(sizes, size[moving].repeat(count + 1))
    if shocks is not None:
        core, tails = np.flatnonzero(shocks), capture.reach(order - 1)
        offsets = np.arange(-tails - _BEHIND_SHOCK, tails + _AHEAD_OF_SHOCK + 1)
        heading = np.where(_velocity(step, core, 0.0) < 0, -1, 1)
        places = np.append(places, middles[core, None] + (heading * tree.sizes[core])[:, None] * offsets)
        sizes = np.append(sizes, tree.sizes[core].repeat(len(offsets)))
    inside = (places > tree.nodes[0]) & (places < tree.nodes[-1])
    return places[inside], sizes[inside]


def _halvings(tree: Tree, levels: Array) -> tuple[Array, Array]:
    counts = np.where(levels > 0, 1 << levels, 0)
    index = np.arange(len(levels)).repeat(counts)
    sizes = tree.sizes[index] / counts[index]
    within = np.arange(len(index)) - (counts.cumsum() - counts)[index]
    return tree.nodes[index] + (within + 0.5) * sizes, sizes


def _velocity(step: Step, elements: Array, correlation: float) -> Array:
    """The c of u_t + c u_x = 0 on the elements where u_t and u_x correlate that well, and 0 on the others."""
    space = step.end.space
    dofs = space.connectivity[elements]
    u_x = step.end.u[dofs] @ element.differentiation(space.degree) / space.sizes[elements, None]
    u_t = step.rate[dofs]
    cross, slopes = (u_t * u_x).sum(axis=1), (u_x * u_x).sum(axis=1)
    travels = abs(cross) > correlation * np.sqrt(slopes) * np.sqrt((u_t * u_t).sum(axis=1))
    return np.where(travels, -cross / slopes, 0.0)
