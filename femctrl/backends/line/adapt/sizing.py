"""Where the mesh should be finer or coarser. Errors here are ratios to the tolerance."""

from collections.abc import Callable

import numpy as np

from femctrl.backends.line.adapt import estimate
from femctrl.backends.line.adapt.data import Data
from femctrl.backends.line.adapt.shocks import STRENGTH, reach, widened
from femctrl.backends.line.adapt.tree import Floor, Tree, siblings
from femctrl.backends.line.elements import element
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.base import checks
from femctrl.base.kernels import kernel
from femctrl.base.types import SAME, Array
from femctrl.system.system import Transport

REFINE = 0.2  # when the mesh changes anyway, elements above this are halved too
_SMALL_MESH = 64  # with fewer elements, a change costs more than spare ones do, so that limit is lowered
MERGE = 0.02  # the most that merging two elements may change u
SHOCK_CROSSINGS = 4096  # elements that a shock may cross in a run; each costs a few steps
_STEPS_AHEAD = 6  # for which the mesh is made ready ahead of whatever travels
_BEHIND_SHOCK, _AHEAD_OF_SHOCK = 3, 11  # smallest elements kept beyond its viscosity


def finest_size(space: LineSpace) -> float:
    """That of the smallest element whose nodes floats tell well apart."""
    return max(SAME * space.length, 1e-12 * max(abs(space.nodes[0]), abs(space.nodes[-1])))


def size_floor(space: LineSpace, transport: Transport, duration: float) -> Floor:
    """The smallest allowed elements, where the user sets none.

    A moving shock costs a few steps for every element that it crosses. So shocks get elements of which they cross a
    bounded number, and everything else, boundary layers included, is resolved as far as floats allow.
    """
    inside = finest = finest_size(space)
    for field in transport:
        speed = field.speed.max()
        diffusivity = field.diffusivity.min()
        shock = min(space.length, speed / max(1 / duration, field.rate / 10)) / SHOCK_CROSSINGS
        if (
            field.spreads
            and field.order == 2
            and STRENGTH * speed * shock / space.degree > diffusivity
            and shock >= finest
        ):
            inside = max(inside, shock / 1.5)
    return Floor(finest, inside)


def fitted_to(
    data: Data, tree: Tree, space: LineSpace, allowed: Callable[[LineSpace], Array], floor: Floor
) -> tuple[Tree, Array]:
    """Refine until each element holds the data to within what it is ``allowed``. Also marks those that fail."""
    xi = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    fine = data.field.space.at(xi).ravel()
    wanted = data.field.on_elements(xi).ravel()
    while True:
        space = LineSpace(tree.nodes, space.degree, space.count)
        fit = data.on(space)
        error = estimate.truncation(fit)
        np.maximum.at(error, space.locate(fine), abs(space.evaluate(fit.u, fine) - wanted))
        ratio = error / allowed(space)
        if ratio.max() <= 1:
            return tree, ratio > 1
        # A projection spreads an error to the neighbours, so mend the worst places first.
        worst = (ratio > 1) & (ratio > 0.3 * widened(ratio, 2))
        finer = tree.refined(*_halvings(tree.nodes, worst.astype(np.int64)), floor)
        if len(finer.sizes) == len(tree.sizes) or len(tree.sizes) > checks.MAX_ELEMENTS:
            return tree, ratio > 1
        tree = finer


def coarsened(tree: Tree, field: LineField, ratio: Array, allowed: Array, kept: Array, in_mean: bool) -> Tree:
    """Merge the pairs whose union holds u to well within ``allowed``, except the ``kept`` elements.

    ``in_mean`` says that an element of twice the size is allowed half.
    """
    local = field.space.gather(field.u)
    spent = np.where(kept, np.inf, ratio)
    keys = _merged_keys(tree.keys, local, spent, allowed.copy(), 1.0 + in_mean, estimate.merging(field.space.degree))
    return tree if len(keys) == len(tree.keys) else Tree(tree.roots, keys)


@kernel
def _merged_keys(
    keys: Array, local: Array, spent: Array, allowed: Array, stricter: float, tables: tuple[Array, Array]
) -> Array:
    for _ in range(6):
        lefts = siblings(keys)
        lefts = lefts[np.maximum(spent[lefts], spent[lefts + 1]) < MERGE]
        if not lefts.size:
            break
        values, loss = estimate.merged(local, lefts, tables)
        allowed[lefts] = np.minimum(allowed[lefts], allowed[lefts + 1]) / stricter
        total = 2 * np.maximum(spent[lefts], spent[lefts + 1]) + loss / allowed[lefts]
        spent[lefts] = total
        good = (total < MERGE).nonzero()[0]
        if not good.size:
            break
        local[lefts[good]] = values[good]
        stays = np.ones(len(keys), np.bool_)
        stays[lefts[good] + 1] = False
        remaining = stays[:-1].nonzero()[0]
        keys = keys[stays]
        local = local[remaining]
        spent = spent[remaining]
        allowed = allowed[remaining]
    return keys


def demands(tree: Tree, field: LineField, advance: Array, ratio: Array, shocks: Array | None) -> tuple[Array, Array]:
    """Places, and the element size that each needs now or within the next few steps. ``advance`` is dt times u_t."""
    space = field.space
    velocity, correlation = _travel(
        field.u, advance, space.index(1), space.sizes, element.differentiation(space.degree)
    )
    places, sizes = _smooth_demands(tree.nodes, ratio, _STEPS_AHEAD * velocity * (correlation > 0.99), space.degree + 1)
    if shocks is not None:
        core = np.flatnonzero(shocks)
        tails = reach(space.degree)
        offsets = np.arange(-tails - _BEHIND_SHOCK, tails + _AHEAD_OF_SHOCK + 1)
        size = tree.sizes[core]
        around = (tree.nodes[core] + size / 2)[:, None] + np.where(velocity[core] < 0, -size, size)[:, None] * offsets
        places = np.append(places, around)
        sizes = np.append(sizes, size.repeat(len(offsets)))
    inside = (places > tree.nodes[0]) & (places < tree.nodes[-1])
    return places[inside], sizes[inside]


@kernel
def _smooth_demands(nodes: Array, ratio: Array, shifts: Array, order: int) -> tuple[Array, Array]:
    """Halve the elements that need it, and carry their new sizes along by ``shifts``."""
    h = nodes[1:] - nodes[:-1]
    limit = REFINE * min(max(len(ratio) / _SMALL_MESH, 0.25), 1.0)
    levels = np.minimum(np.ceil(np.log2(np.fmax(ratio / limit, 1)) / order), 3).astype(np.int64)
    places, sizes = _halvings(nodes, levels)
    new = h / (1 << levels)
    moving = ((ratio > limit / 2**order) & (np.abs(shifts) > new / 2)).nonzero()[0]
    if not moving.size:
        return places, sizes
    size = new[moving]
    shift = shifts[moving]
    reach = np.minimum(np.abs(shift), 12 * order * size)
    count = min(int((reach / size).max()) + 1, 12 * order)
    ahead = (nodes[moving] + h[moving] / 2)[:, None] + (np.sign(shift) * reach)[:, None] * np.linspace(0, 1, count + 1)
    return np.concatenate((places, ahead.ravel())), np.concatenate((sizes, size.repeat(count + 1)))


@kernel
def _halvings(nodes: Array, levels: Array) -> tuple[Array, Array]:
    counts = (levels > 0) * (1 << levels)
    index = np.arange(len(levels)).repeat(counts)
    sizes = (nodes[index + 1] - nodes[index]) / counts[index]
    within = np.arange(len(index)) - (counts.cumsum() - counts)[index]
    return nodes[index] + (within + 0.5) * sizes, sizes


@kernel
def _travel(u: Array, rate: Array, index: Array, h: Array, differentiation: Array) -> tuple[Array, Array]:
    """On each element, the c that fits u_t + c u_x = 0 best, and how well u_t and u_x correlate."""
    u_t = rate[index].reshape(len(h), -1)
    ones = np.ones(len(differentiation))
    u_x = u[index].reshape(len(h), -1).dot(differentiation) / h[:, None]
    cross = (u_t * u_x).dot(ones)
    slopes = (u_x * u_x).dot(ones)
    correlation = np.abs(cross) / (np.sqrt(slopes) * np.sqrt((u_t * u_t).dot(ones)))
    return np.where(slopes > 0, -cross / slopes, 0.0), correlation
