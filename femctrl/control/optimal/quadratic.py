"""Quadratic programmes: solving one with daqp, and making its Hessian from a cost."""

import daqp
import numpy as np
from scipy import linalg

from femctrl.base.types import TINY, Array
from femctrl.expressions.tree import Node
from femctrl.linear.trajectory import Trajectories

SOFT = 1e4  # the weight of a violation beside the cost, where none can be avoided
FEASIBLE = 1e-6  # the relative violation that counts as none
_UNBOUNDED = 1e30  # as daqp writes it


def solved_programme(H: Array, f: Array, G: Array, g: Array, low: Array, high: Array, cost: float) -> Array:
    """Return the x between two bounds that minimises ½ xᵀ H x + fᵀ x under G x + g ≤ 0, or violates that least.

    ``cost`` is a typical value, by which the problem is scaled.
    """
    curvatures = np.sqrt(H.diagonal().clip(min=FEASIBLE**2 * abs(H).max() + TINY))
    reach = np.maximum(abs(low), abs(high))
    if not H.any():  # then the constraints give a free input its size
        pulls = abs(G).max(axis=0, initial=0)
        reach = np.where(np.isfinite(reach), reach, 1 / np.where(pulls > 0, pulls, 1))
    gains = abs(f) * np.minimum(abs(f) / curvatures**2, reach)
    unit = np.sqrt(max(cost, gains.max())) or 1.0
    scales = np.minimum(unit / curvatures, reach)
    H = H * np.outer(scales, scales) / unit**2 + FEASIBLE**1.5 * np.eye(len(H))
    f = f * scales / unit**2
    upper = np.append(high / scales, -g).clip(max=_UNBOUNDED)
    lower = np.append(low / scales, np.full(len(G), -np.inf)).clip(min=-_UNBOUNDED)
    x, _, status, _ = daqp.solve(H, f, G * scales, upper, lower, primal_tol=FEASIBLE / 100)
    if status < 0:  # with one more unknown, the violation
        bounds = np.insert(upper, len(x), _UNBOUNDED), np.insert(lower, len(x), 0)
        softened = np.column_stack([G * scales, -np.ones(len(G))])
        x = daqp.solve(linalg.block_diag(H, SOFT), np.append(f, SOFT), softened, *bounds)[0][:-1]
    if abs(x).max() > 1 / FEASIBLE:
        raise ValueError("the cost falls without bound; give the inputs a limit, or add their squares to the cost")
    return (x * scales).clip(low, high)


def made_convex(H: Array) -> Array:
    """Return a symmetric matrix with its negative curvatures turned round."""
    values, vectors = np.linalg.eigh(H)
    return vectors * abs(values) @ vectors.T


def secant_correction(correction: Array, hessian: Array, step: Array, change: Array) -> Array:
    """Return what must be added to a Hessian so that a step explains the ``change`` of the gradient."""
    missing = change - hessian @ step
    if change @ step <= 0:
        return 0 * correction
    correction = correction * min(abs(step @ missing) / (abs(step @ correction @ step) + TINY), 1)
    left, along = missing - correction @ step, change / (change @ step)
    return correction + np.outer(left, along) + np.outer(along, left) - (left @ step) * np.outer(along, along)


def quadratic_form(model: Trajectories, tree: Node, period: float) -> Array:
    """Return the Q of a scalar zᵀ Q z, from its values. z has the number 1 among its entries."""
    size = len(model.A)
    one = np.eye(size)[model.one]
    typical = abs(model.start @ model.flow(period) @ model.lifting).max() or 1.0
    steps = np.diag(typical / (abs(model.lifting).max(axis=1) + TINY) * (1 - one))
    steps[:, ~model.lifting.any(axis=1)] = 0
    first, second = np.triu_indices(size)
    states = one + np.vstack([0 * one, steps, -steps, steps[first] + steps[second]])
    base, above, below, both = np.split(model.read(tree, np.zeros(len(states)), states), np.cumsum([1, size, size]))
    lengths = np.where(steps.diagonal() > 0, steps.diagonal(), np.inf)
    form = np.zeros((size, size))
    form[first, second] = form[second, first] = (both - above[first] - above[second] + base) / 2
    form /= np.outer(lengths, lengths)
    form[model.one] = form[:, model.one] = (above - below) / (4 * lengths)
    form[model.one, model.one] = base.item()
    return form
