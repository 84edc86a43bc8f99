"""What is to be minimised over held inputs, under which constraints, and the quadratic programmes for it."""

from collections.abc import Sequence
from typing import NamedTuple

import daqp
import numpy as np
from scipy import linalg

from femctrl.base import checks
from femctrl.base.types import TINY, Array
from femctrl.control.limits import limits_for
from femctrl.expressions.calculus import degree_in, derivative
from femctrl.expressions.kinds import has_extremes
from femctrl.expressions.tree import Node, constant, leaves, substitute
from femctrl.linear.trajectory import Trajectories
from femctrl.model.domain import Domain
from femctrl.model.equations import WeakEquations
from femctrl.model.loop import comparisons
from femctrl.system.field import Field
from femctrl.system.pencil import Factors
from femctrl.system.system import State

SOFT = 1e4  # the weight of a violation beside the cost, where none can be avoided
FEASIBLE = 1e-6  # the relative violation that counts as none
_UNBOUNDED = 1e30  # as daqp writes it


class Constraint(NamedTuple):
    """It holds where ``excess`` is not positive. ``text`` is as the user wrote it.

    ``side`` is one of its two sides: the constant one, if there is one.
    """

    text: str
    excess: Node
    side: Node

    @property
    def bound(self) -> float:
        """The size of its constant side, or else zero."""
        return abs(self.side.value or 0.0)


class Objective(NamedTuple):
    """∫ ``running`` dt + ``final`` at the end, with each input between ``low`` and ``high``."""

    running: Node
    final: Node
    constraints: list[Constraint]
    low: Array
    high: Array

    @classmethod
    def of(
        cls, equations: WeakEquations, cost: object, final_cost: object, constraints: object, limit: object
    ) -> "Objective":
        """Parse the arguments of ``optimize`` or of ``Predictive``."""
        costs = {"cost": cost, "final_cost": final_cost}
        running, final = (equations.scalar(0 if given is None else given, key) for key, given in costs.items())
        for key, tree in zip(costs, (running, final), strict=True):
            if has_extremes([tree]):
                raise ValueError(f"{key} reads a maximum or a minimum, which has no derivative; make it a constraint")
        listed = [constraints] if isinstance(constraints, str) else constraints or []
        if not isinstance(listed, list | tuple):
            raise ValueError(f'constraints must be a list such as ["surface <= 1.2"], not {checks.shown(listed)}')
        low, high = np.array(limits_for("limit", limit, equations.names.inputs)).T
        return cls(running, final, [each for text in listed for each in _parsed(equations, text)], low, high)

    def at_peaks(self, states: Sequence[State]) -> list[tuple[int, Node]]:
        """Return smooth constraints, each with the number of its own.

        A maximum over the domain is taken at each point where it lies in one of these states.
        """
        found = []
        for number, constraint in enumerate(self.constraints):
            peaks = _maxima_in(constraint.excess)
            for state in states if peaks else states[:1]:
                found.append((number, substitute(constraint.excess, {leaf: _at_peak(leaf, state) for leaf in peaks})))
        return list(dict.fromkeys(found))

    @property
    def has_peaks(self) -> bool:
        """Whether a constraint bounds a maximum or a minimum over the domain."""
        return has_extremes(each.excess for each in self.constraints)

    def may_be_broken(self, state: State, accuracy: float) -> bool:
        """Return whether a state's nodal values fail to show that it meets the constraints on maxima."""
        for constraint in self.constraints:
            peaks = _maxima_in(constraint.excess)
            highest = {leaf: constant(float(_maximised(leaf, state).u.max())) for leaf in peaks}
            excess = substitute(constraint.excess, highest).value if peaks else 0.0
            if excess is None or excess > accuracy * constraint.bound:
                return True
        return False


def _maxima_in(tree: Node) -> list[Node]:
    """Return the maxima over the domain that a scalar reads. A minimum is one of the negative."""
    return [leaf for leaf in leaves([tree]) if leaf.op == "largest"]


def _parsed(equations: WeakEquations, text: object) -> list[Constraint]:
    found = comparisons(equations.scalar(text, "constraints")) if isinstance(text, str) else []
    if not found:
        raise ValueError(f'constraints: {checks.shown(text)} is no inequality, such as "surface <= 1.2"')
    constraints = []
    for lower, upper in (each.args for each in found):
        excess = lower - upper
        for peak in _maxima_in(excess):
            if not (derivative(excess, peak).value or 0) > 0:
                raise ValueError(f"constraints: in {checks.shown(text)}, bound a maximum above or a minimum below")
        constraints.append(Constraint(str(text), excess, upper if lower.value is None else lower))
    return constraints


def _maximised(leaf: Node, state: State) -> Field:
    """Return what a maximum is taken of, as a field."""
    inner = leaf.args[0]
    is_field = inner.op == "variable" and inner.data in state.system.equations.names.fields
    return state.field(inner.data) if is_field else state.system.interpolant(inner, state.t, state.y)


def _at_peak(leaf: Node, state: State) -> Node:
    """Return what a maximum is taken of, at the node where it is largest in a state."""
    field = _maximised(leaf, state)
    values = field.u
    if leaf.data:  # over a boundary or a subdomain, where the true maximum tells the nodes apart
        values = -abs(values - state.value(leaf))
    point = np.atleast_1d(field.space.points[values.argmax()])
    return state.system.equations.scope.at(leaf.args[0], *map(constant, point.tolist()))


def is_quadratic(tree: Node, domain: Domain) -> bool:
    """Return whether a scalar is a polynomial of at most second degree in the state, and does not read t."""
    return "t" not in tree.names and degree_in(tree, domain.is_unknown) <= 2


def require_foreseeable(equations: WeakEquations, purpose: str) -> None:
    """Refuse a loop that fixed steps on a fixed mesh cannot follow, or that has no derivative."""
    obstacles = {
        "events": equations.events or equations.has_relays,
        "delays": equations.delays,
        "waves": equations.has_waves,
    }
    for name in (name for name, is_there in obstacles.items() if is_there):
        raise ValueError(f"{purpose} cannot foresee {name}")


def pushed_states(start: State, duration: float) -> list[State]:
    """Return what a push of each input, either way, makes of a state soon and late. Their peaks are the likely ones."""
    pencil = start.system.pencil(start.t, start.y, ())
    units = np.eye(len(start.inputs), len(start.y), len(start.y) - len(start.inputs))
    found = [start]
    for factors in (Factors(pencil, rate / duration) for rate in (1, 30)):
        found += [start._replace(y=sign * factors.solve(unit)) for unit in units for sign in (1, -1)]
    return found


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
