"""The held inputs that cost least over a horizon, on one mesh.

A linear plant with a quadratic cost and linear constraints gives a quadratic programme on its small model. Anything
else is solved by sequential quadratic programming, with derivatives from a batch of runs that share their steps.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import daqp
import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from femctrl.base.types import Array
from femctrl.control.optimal.integrator import SHARES, WEIGHTS, FixedSteps, Stages
from femctrl.control.optimal.problem import Objective, is_quadratic
from femctrl.expressions.calculus import is_affine_in
from femctrl.expressions.function import probing
from femctrl.expressions.tree import Node
from femctrl.linear.trajectory import GAUSS_SHARES, GAUSS_WEIGHTS, Trajectories, signals_of
from femctrl.model.scope import is_unknown
from femctrl.system.backend import Meshes
from femctrl.system.pencil import Factors
from femctrl.system.system import State

_STEP = 1e-5  # of a difference, relative to an input's size
_SOFT = 1e4  # the weight of a violation beside the cost, where none can be avoided
_FEASIBLE = 1e-6  # the relative violation that counts as none
_FAILED = 1e6  # times the first cost, for inputs under which the state blows up
_MOST_ITERATIONS = 200
_TRIED = np.linspace(-1, 1, 17)  # constant inputs, in their own size, if the first guess fails


class Horizon(NamedTuple):
    """Holds that last ``periods``, of which the first ``moves`` are free and the rest zero.

    Each takes ``steps`` steps.
    """

    periods: Array
    moves: int
    steps: int

    def lengths(self, hold: int) -> Array:
        """Return those of a hold's steps, which are short after its jump."""
        return self.periods[hold] * np.diff(np.linspace(0, 1, self.steps + 1) ** 2)


class Plan(NamedTuple):
    """The ``inputs`` by move, their ``cost``, and each constraint's greatest ``excess`` in each hold (rows).

    The cost is infinite if the state blows up.
    """

    inputs: Array
    cost: float
    excess: Array
    is_feasible: bool
    is_global: bool = False


class _Values(NamedTuple):
    """For each member of a batch: its cost, the constraints by hold, step and number, and its last V."""

    costs: Array
    excess: Array
    V: Array


class _Programme(NamedTuple):
    """The cost xᵀ ``form`` x and the constraints ``rows`` x, where x has the model's z and then all the moves.

    x times each of ``ends`` is z at the end of a hold.
    """

    model: Trajectories
    form: Array
    rows: Array
    ends: Array


class Planner:
    """``constraints`` are smooth, each with the number of the objective's own. ``like`` is a typical first state."""

    def __init__(
        self,
        like: State,
        meshes: Meshes,
        objective: Objective,
        constraints: list[tuple[int, Node]],
        horizon: Horizon,
        accuracy: float,
    ) -> None:
        self.system = like.system
        self._like = like
        self._meshes = meshes
        self._objective = objective
        self._numbers = np.array([number for number, _ in constraints], int)
        self._trees = [tree for _, tree in constraints]
        self._horizon = horizon
        self._accuracy = accuracy
        self._integrator = FixedSteps(like.system)
        self._shape = horizon.moves, len(objective.low)
        self._low, self._high = (np.tile(each, horizon.moves) for each in (objective.low, objective.high))
        #: Called with the inputs after each iteration
        self.watcher: Callable[[Array], None] = lambda inputs: None

    def plan(self, start: State, guess: Array | None = None, offsets: Array | None = None) -> Plan:
        """Return the best inputs from a state. ``offsets`` are added to each constraint in each hold (rows)."""
        holds = len(self._horizon.periods)
        added = np.zeros((holds, 1, len(self._trees))) if offsets is None else offsets[:, None, self._numbers]
        first = np.clip(0 if guess is None else guess.ravel(), self._low, self._high)
        with probing():
            if self._programme:
                return self._of_programme(self._programme, start, added)
            return self._of_iteration(start, first, added)

    def foreseen(self, start: State, plan: Plan) -> list[State]:
        """Return the state at the end of each hold of a plan, as far as it lasts."""
        if self._programme:
            model, *_, ends = self._programme
            whole = np.append(model.nearest(start.y), plan.inputs)
            return [start._replace(y=y) for y in whole @ ends @ model.lifting]
        with probing():
            steps = list(self._steps(start, plan.inputs.reshape(1, -1), len(self._horizon.periods)))
        last = steps[self._horizon.steps - 1 :: self._horizon.steps]
        return [State(self.system, step.times[-1], step.states[-1, 0]) for step in last]

    def also_under(self, constraints: list[tuple[int, Node]]) -> "Planner":
        """Return the same problem with these constraints too."""
        every = list(dict.fromkeys([*zip(self._numbers.tolist(), self._trees, strict=True), *constraints]))
        if len(every) == len(self._trees):
            return self
        return Planner(self._like, self._meshes, self._objective, every, self._horizon, self._accuracy)

    def _planned(self, inputs: Array, cost: float, excess: Array, added: Array, is_global: bool = False) -> Plan:
        by_hold = np.full((len(excess), len(self._objective.constraints)), -np.inf)
        np.maximum.at(by_hold.T, self._numbers, excess.max(axis=1).T)
        is_feasible = bool((excess + added <= _FEASIBLE * self._sizes(excess)).all())
        return Plan(inputs.reshape(self._shape), float(cost), by_hold, is_feasible, is_global)

    def _sizes(self, excess: Array) -> Array:
        """Return the size of each constraint: its bound, or else what it reaches."""
        bounds = np.array([each.bound for each in self._objective.constraints])[self._numbers]
        return np.where(bounds > 0, bounds, abs(excess).max(axis=(0, 1), initial=0)) + 1e-300

    # A linear plant

    @cached_property
    def _programme(self) -> _Programme | None:
        running, final, *_ = self._objective
        are_linear = all("t" not in tree.names and is_affine_in(tree, is_unknown) for tree in self._trees)
        if signals_of(self.system.equations) != [] or not (
            are_linear and is_quadratic(running) and is_quadratic(final)
        ):
            return None
        horizon = self._horizon
        times = np.array([0, horizon.periods.sum()])
        model = Trajectories(self._like, self._meshes, [], times, horizon.lengths(0)[0], self._accuracy)
        size = len(model.A)
        during, at_end = (_quadratic_form(model, tree, horizon.periods[0]) for tree in (running, final))
        read = np.reshape([model.row(tree) for tree in self._trees], (-1, size))
        unit = np.eye(size + self._low.size)
        z = unit[:, :size].copy()  # by entry of x
        form = np.zeros_like(unit)
        rows = []
        ends = []
        for hold in range(len(horizon.periods)):
            z[:, model.inputs] = unit[:, size:].reshape(len(unit), *self._shape)[:, hold] if hold < horizon.moves else 0
            over_hold, readings, flow = self._over_a_hold(model, during, read, hold)
            form += z @ over_hold @ z.T
            rows.append(readings @ z.T)
            z = z @ flow
            ends.append(z.copy())
        return _Programme(model, form + z @ at_end @ z.T, np.array(rows), np.array(ends))

    def effects(self) -> Array | None:
        """Return what each move does to a linear plant's constraints by the end of each hold."""
        with probing():
            if not (self._trees and self._programme):
                return None
        return self._programme.rows[:, -1, :, len(self._programme.model.A) :]

    def _over_a_hold(self, model: Trajectories, cost: Array, read: Array, hold: int) -> tuple[Array, Array, Array]:
        """Return a hold's cost and its constraints after each step, in z at its start, and the flow to its end."""
        flow = np.eye(len(model.A))
        form = np.zeros_like(flow)
        readings = []
        for dt in self._horizon.lengths(hold):
            for share, weight in zip(GAUSS_SHARES, GAUSS_WEIGHTS, strict=True):
                inside = flow @ model.flow(share * dt)
                form += weight * dt * inside @ cost @ inside.T
            flow = flow @ model.flow(dt)
            readings.append(read @ flow.T)
        return form, np.array(readings), flow

    def _of_programme(self, programme: _Programme, start: State, added: Array) -> Plan:
        model, form, rows, _ = programme
        z = model.start if start is self._like else model.nearest(start.y)
        size = len(z)
        H, f = 2 * form[size:, size:], 2 * z @ form[:size, size:]
        free = rows[..., :size] @ z
        sizes = self._sizes(free)
        scales = np.sqrt(H.diagonal().clip(min=_FEASIBLE**2 * abs(H).max() + 1e-300))
        unit = np.sqrt(abs(z @ form[:size, :size] @ z)) or abs(f / scales).max() or 1.0
        scales = unit / scales
        G = (rows[..., size:] / sizes[:, None]).reshape(-1, len(f)) * scales
        upper = np.append(self._high / scales, -((free + added) / sizes).ravel())
        lower = np.append(self._low / scales, np.full(len(G), -np.inf))
        H, f = H * np.outer(scales, scales) / unit**2, f * scales / unit**2
        if np.linalg.eigvalsh(H)[0] < -_FEASIBLE:
            return self._of_iteration(start, np.clip(0, self._low, self._high), added)
        H = H + _FEASIBLE**1.5 * np.eye(len(H))
        x, _, status, _ = daqp.solve(H, f, G, upper.clip(max=1e30), lower.clip(min=-1e30), primal_tol=_FEASIBLE / 100)
        if status < 0:  # with one more unknown, the violation
            H, f = linalg.block_diag(H, _SOFT), np.append(f, _SOFT)
            bounds = np.insert(upper, len(x), np.inf).clip(max=1e30), np.insert(lower, len(x), 0).clip(min=-1e30)
            x = daqp.solve(H, f, np.column_stack([G, -np.ones(len(G))]), *bounds)[0][:-1]
        inputs = (x * scales).clip(self._low, self._high)
        whole = np.append(z, inputs)
        return self._planned(inputs, whole @ form @ whole, rows @ whole, added, is_global=True)

    # Any plant

    def _steps(self, start: State, batch: Array, holds: int) -> Iterator[Stages]:
        """Yield the steps under each row of inputs, until one fails."""
        t = start.t
        y = np.tile(start.y, (len(batch), 1))
        for hold in range(holds):
            y[:, self.system.inputs] = batch.reshape(-1, *self._shape)[:, hold] if hold < self._shape[0] else 0
            for dt in self._horizon.lengths(hold):
                if (step := self._integrator.step(t, dt, y)) is None:
                    return
                yield step
                t, y = t + dt, step.states[-1].copy()

    def _values(self, start: State, batch: Array, holds: int) -> _Values | int:
        """Return what each row of inputs gives over so many holds; or the count of steps before one fails."""
        running, final, *_ = self._objective
        costs = np.zeros(len(batch))
        excess = []
        for step in self._steps(start, batch, holds):
            states = step.states.reshape(-1, len(start.y))
            read = self.system.scalars([running, *self._trees], step.times.repeat(len(batch)), states)
            read = read.reshape(len(SHARES), len(batch), -1)
            costs += step.dt * WEIGHTS @ read[..., 0]
            excess.append(read[-1, :, 1:])
        if len(excess) < holds * self._horizon.steps:
            return len(excess)
        ends = np.full(len(batch), step.times[-1])
        last, V = self.system.scalars([final, self.system.equations.energy.V], ends, step.states[-1]).T
        shaped = (
            np.swapaxes(excess, 0, 1).reshape(len(batch), holds, self._horizon.steps, -1)
            if self._trees
            else np.zeros((len(batch), holds, self._horizon.steps, 0))
        )
        return _Values(costs + last, shaped, V) if np.isfinite(costs + last).all() else 0

    def _input_sizes(self, start: State) -> Array:
        """Return each input's limit; or else the size at which one hold changes the state by a few times its own."""
        limits = np.maximum(abs(self._objective.low), abs(self._objective.high))
        if not np.isfinite(limits).all():
            factors = Factors(self.system.pencil(start.t, 0 * start.y, ()), 1 / self._horizon.periods[0])
            units = np.eye(len(limits), len(start.y), len(start.y) - len(limits))
            effects = np.array([start.sizes(factors.solve(unit))[0] for unit in units])
            limits = np.where(np.isfinite(limits), limits, 4 * (start.sizes()[0] or effects) / (effects + 1e-300))
        return np.tile(limits, self._shape[0])

    def _lasting(self, start: State, inputs: Array, sizes: Array) -> Array:
        """Return inputs under which the state lasts, if they can be found: V is lowered up to where it fails."""
        holds = len(self._horizon.periods)
        all_steps = holds * self._horizon.steps

        def merit(own: Array) -> tuple[int, float]:
            """Return the count of steps that it lasts, and the negative cost if that is all."""
            found = self._values(start, own[None], holds)
            return (found, 0.0) if isinstance(found, int) else (all_steps, -found.costs.item())

        def best_of(tried: Iterable[Array]) -> tuple[int, Array]:
            within = [own.clip(self._low, self._high) for own in tried]
            (steps, _), number = max((merit(own), k) for k, own in enumerate(within))
            return steps, within[number]

        reached = merit(inputs)[0]
        for centre, width in ((0, 1), (1, 1 / 8)):  # all constant inputs, and then those near the best
            if reached < all_steps:
                reached, inputs = best_of(centre * inputs + width * share * sizes for share in _TRIED)
        while reached < all_steps and (short := reached // self._horizon.steps):
            lowered = self._descended(start, inputs, sizes, short, None)
            is_early = np.arange(len(inputs)) < short * self._shape[1]
            steps, better = best_of([is_early * lowered, lowered])
            if steps <= reached:
                break
            reached, inputs = steps, better
        return inputs

    def _descended(self, start: State, first: Array, sizes: Array, holds: int, added: Array | None) -> Array:
        """Return the inputs that SLSQP reaches. Without what is ``added`` to the constraints, it lowers the last V."""
        base = self._values(start, first[None], holds)
        if isinstance(base, int):
            return first
        unit = abs((base.V if added is None else base.costs).item()) or 1.0
        of_excess = self._sizes(base.excess[0])
        count = 0 if added is None else base.excess.size
        known: dict[bytes, tuple[Array, Array]] = {}

        def evaluated(x: Array) -> tuple[Array, Array]:
            """Return the cost and the constraints' slack, and their derivatives in x, whose last is the violation."""
            if x.tobytes() not in known:
                batch = sizes * (
                    x[:-1] + np.vstack([0 * first, _STEP * np.eye(len(first)), -_STEP * np.eye(len(first))])
                )
                found = self._values(start, batch, holds)
                table = np.full((len(batch), 1 + count), _FAILED)
                if not isinstance(found, int) and added is None:
                    table = np.log(found.V / unit + 1e-300)[:, None]
                elif not isinstance(found, int):
                    slack = x[-1] - (found.excess + added) / of_excess
                    table = np.column_stack([found.costs / unit + _SOFT**0.5 * x[-1], slack.reshape(len(batch), -1)])
                above, below = np.split(table[1:], 2)
                slopes = np.vstack([(above - below) / (2 * _STEP), np.append(_SOFT**0.5, np.ones(count))])
                known.clear()
                known[x.tobytes()] = table[0], slopes.T
            return known[x.tobytes()]

        def report(x: Array) -> None:
            if added is not None and evaluated(x)[0][0] < _FAILED:
                self.watcher((x[:-1] * sizes).reshape(self._shape))

        slack = {"type": "ineq", "fun": lambda x: evaluated(x)[0][1:], "jac": lambda x: evaluated(x)[1][1:]}
        violation = ((base.excess[0] + added) / of_excess).max(initial=0) if count else 0.0
        found = minimize(
            lambda x: evaluated(x)[0][0],
            np.append(first / sizes, violation),
            jac=lambda x: evaluated(x)[1][0].copy(),
            method="SLSQP",
            bounds=[*zip(self._low / sizes, self._high / sizes, strict=True), (0, np.inf if count else 0)],
            constraints=[slack] * bool(count),
            options={"ftol": self._accuracy / 10 if added is not None else 1e-2, "maxiter": _MOST_ITERATIONS},
            callback=report,
        )
        return (found.x[:-1] * sizes).clip(self._low, self._high) if found.fun < _FAILED else first

    def _of_iteration(self, start: State, first: Array, added: Array) -> Plan:
        holds = len(self._horizon.periods)
        sizes = self._input_sizes(start)
        inputs = self._descended(start, self._lasting(start, first, sizes), sizes, holds, added)
        found = self._values(start, inputs[None], holds)
        if isinstance(found, int):
            return Plan(inputs.reshape(self._shape), np.inf, np.zeros((holds, len(self._objective.constraints))), False)
        return self._planned(inputs, found.costs.item(), found.excess[0], added)


def _quadratic_form(model: Trajectories, tree: Node, period: float) -> Array:
    """Return the Q of a scalar zᵀ Q z, from its values. z has the number 1 among its entries."""
    size = len(model.A)
    one = np.eye(size)[model.one]
    typical = abs(model.start @ model.flow(period) @ model.lifting).max() or 1.0
    steps = np.diag(typical / (abs(model.lifting).max(axis=1) + 1e-300) * (1 - one))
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
