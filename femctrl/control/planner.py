"""The held inputs that cost least over a horizon, on one mesh.

A linear plant with a quadratic cost and linear constraints gives a quadratic programme on its small model. Anything
else gives a sequence of them, with derivatives from a batch of runs that share their steps. Their Hessian is Gauss and
Newton's, with a secant's correction as in Dennis, Gay and Welsch, *An adaptive nonlinear least-squares algorithm*.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from femctrl.base.types import TINY, Array
from femctrl.control.adjoint import SHARES, WEIGHTS, FixedSteps, Stages
from femctrl.control.objective import (
    FEASIBLE,
    SOFT,
    Objective,
    is_quadratic,
    made_convex,
    quadratic_form,
    secant_correction,
    solved_programme,
)
from femctrl.expressions.calculus import is_affine_in
from femctrl.expressions.features import features
from femctrl.expressions.function import probing
from femctrl.expressions.tree import ZERO, Node
from femctrl.linear.trajectory import GAUSS_SHARES, GAUSS_WEIGHTS, Trajectories, signals_of
from femctrl.system.backend import Meshes
from femctrl.system.pencil import Factors
from femctrl.system.system import State

_STEP, _WIDE_STEP = 1e-6, 1e-3  # of a first and of a second difference, relative to an input's size
_MOST_ITERATIONS = 60
_SHORTENED = 4.0 ** -np.arange(8)  # the shares of a step that are tried
_HALVINGS = 2  # of a step, at most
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

    The cost is infinite if the state blows up. ``sizes`` are those of the constraints, and ``first_cost`` is the cost
    from which the search began.
    """

    inputs: Array
    cost: float
    excess: Array
    is_feasible: bool
    sizes: Array | float = 0.0
    first_cost: float = 0.0
    is_global: bool = False


class _Local(NamedTuple):
    """A problem near some inputs, which are measured in their own sizes.

    ``excess`` has the constraints by hold, step and number, and ``slopes`` their derivatives along a last axis.
    ``ends`` has the times at the steps' ends, and the batch of states there.
    """

    inputs: Array
    cost: float
    gradient: Array
    excess: Array
    slopes: Array
    ends: tuple[Array, Array]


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
        self._integrator = FixedSteps(like.system, accuracy / 10)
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
        return [State(self.system, step.times[-1], step.states[-1, 0]) for *_, step in last]

    def also_under(self, constraints: list[tuple[int, Node]]) -> "Planner":
        """Return the same problem with these constraints too."""
        every = list(dict.fromkeys([*zip(self._numbers.tolist(), self._trees, strict=True), *constraints]))
        if len(every) == len(self._trees):
            return self
        return Planner(self._like, self._meshes, self._objective, every, self._horizon, self._accuracy)

    def _planned(self, inputs: Array, cost: float, excess: Array, added: Array, sizes: Array) -> Plan:
        by_hold = np.full((len(excess), len(self._objective.constraints)), -np.inf)
        np.maximum.at(by_hold.T, self._numbers, excess.max(axis=1).T)
        largest = np.zeros(by_hold.shape[1])
        np.maximum.at(largest, self._numbers, sizes)
        is_feasible = bool((excess + added <= FEASIBLE * sizes).all())
        return Plan(inputs.reshape(self._shape), float(cost), by_hold, is_feasible, largest)

    def _sizes(self, excess: Array, slopes: Array) -> Array:
        """Return the size of each constraint: its bound, or else what it reaches, alone or by a small input.

        The ``slopes`` are in the inputs' own sizes.
        """
        bounds = np.array([each.bound for each in self._objective.constraints])[self._numbers]
        reached = (abs(excess) + _WIDE_STEP * abs(slopes).max(axis=-1)).max(axis=(0, 1), initial=0)
        return np.where(bounds > 0, bounds, reached) + TINY

    # A linear plant

    @cached_property
    def _programme(self) -> _Programme | None:
        running, final, *_ = self._objective
        domain = self.system.equations.domain
        are_linear = all("t" not in tree.names and is_affine_in(tree, domain.is_unknown) for tree in self._trees)
        if signals_of(self.system.equations) != [] or not (
            are_linear and is_quadratic(running, domain) and is_quadratic(final, domain)
        ):
            return None
        horizon = self._horizon
        times = np.array([0, horizon.periods.sum()])
        model = Trajectories(self._like, self._meshes, [], times, horizon.lengths(0)[0], self._accuracy)
        size = len(model.A)
        during, at_end = (quadratic_form(model, tree, horizon.periods[0]) for tree in (running, final))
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
        form += z @ at_end @ z.T
        curvature = form[size:, size:]
        if is_affine_in(running + final, domain.is_unknown):
            curvature[:] = 0  # it is rounding
        is_convex = np.allclose(made_convex(curvature), curvature, 0, FEASIBLE * abs(curvature).max())
        return _Programme(model, form, np.array(rows), np.array(ends)) if is_convex else None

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
        sizes = self._sizes(free, rows[..., size:] * self._typical_inputs)
        G = (rows[..., size:] / sizes[:, None]).reshape(-1, len(f))
        first_cost = float(z @ form[:size, :size] @ z)
        inputs = solved_programme(H, f, G, ((free + added) / sizes).ravel(), self._low, self._high, abs(first_cost))
        whole = np.append(z, inputs)
        plan = self._planned(inputs, whole @ form @ whole, rows @ whole, added, sizes)
        return plan._replace(first_cost=first_cost, is_global=True)

    @cached_property
    def _typical_inputs(self) -> Array:
        return self._input_sizes(self._like)

    # Any plant

    def _steps(self, start: State, batch: Array, holds: int) -> Iterator[list[Stages]]:
        """Yield the parts of each step under each row of inputs, until one fails."""
        t = start.t
        y = np.tile(start.y, (len(batch), 1))
        breaks = self._breaks_after(t)
        for hold in range(holds):
            y[:, self.system.inputs] = batch.reshape(-1, *self._shape)[:, hold] if hold < self._shape[0] else 0
            for number, dt in enumerate(self._horizon.lengths(hold)):
                parts: list[Stages] = []
                edges = np.array([t, *breaks[(t < breaks) & (breaks < t + dt)], t + dt])
                for begin, length in zip(edges, np.diff(edges), strict=False):
                    if length > _STEP * dt:
                        # The error just after a jump dies out by itself.
                        if (more := self._integrator.steps(begin, length, y, _HALVINGS * (number > 1))) is None:
                            return
                        parts += more
                        y = more[-1].states[-1].copy()
                yield parts
                t += dt

    def _breaks_after(self, t: float) -> Array:
        """Return the times at which a step must end: just before each switch, and across each narrow feature."""
        trees = [*self.system.equations.written.coefficients.values(), self._objective.running]
        found = features(trees, "t", (t, t + float(self._horizon.periods.sum())))
        return np.union1d(found.breaks[:, 0] * (1 - _STEP**2), found.narrow)

    def _input_sizes(self, start: State) -> Array:
        """Return each input's limit; or else the size at which one hold changes the state by a few times its own."""
        limits = np.maximum(abs(self._objective.low), abs(self._objective.high))
        if not np.isfinite(limits).all():
            factors = Factors(self.system.pencil(start.t, 0 * start.y, ()), 1 / self._horizon.periods[0])
            units = np.eye(len(limits), len(start.y), len(start.y) - len(limits))
            effects = np.array([start.sizes(factors.solve(unit))[0] for unit in units])
            limits = np.where(np.isfinite(limits), limits, 4 * (start.sizes()[0] or effects) / (effects + TINY))
        return np.tile(limits, self._shape[0])

    def _local(self, start: State, inputs: Array, sizes: Array, holds: int, costs: tuple[Node, Node]) -> _Local | int:
        """Return the problem over so many holds near these inputs; or the count of steps before one fails."""
        batch = sizes * (inputs + _STEP * np.eye(len(inputs) + 1, len(inputs), -1))
        steps = list(self._steps(start, batch, holds))
        if len(steps) < holds * self._horizon.steps:
            return len(steps)
        total = self.system.scalars(costs[1:], np.full(len(batch), steps[-1][-1].times[-1]), steps[-1][-1].states[-1])[
            :, 0
        ]
        excess = np.empty((len(steps), len(self._trees), len(batch)))
        for step, own in ((step, own) for parts, own in zip(steps, excess, strict=True) for step in parts):
            read = self.system.scalars(
                [costs[0], *self._trees], step.times.repeat(len(batch)), np.concatenate(step.states)
            )
            read = read.reshape(len(SHARES), len(batch), -1)
            total = total + step.dt * WEIGHTS @ read[..., 0]
            own[:] = read[-1, :, 1:].T
        if not np.isfinite(total).all():
            return 0
        by_hold = excess.reshape(holds, self._horizon.steps, *excess.shape[1:])
        ends = np.array([step.times[-1] for *_, step in steps]), np.array([step.states[-1] for *_, step in steps])
        gradient, slopes = ((each[..., 1:] - each[..., :1]) / _STEP for each in (total, by_hold))
        return _Local(inputs, float(total[0]), gradient, by_hold[..., 0], slopes, ends)

    def _hessian(self, start: State, local: _Local, costs: tuple[Node, Node]) -> Array:
        """Return that of the cost along the linearised states, from the middle and the end of each hold."""
        times, batches = (each[::-1][:: self._horizon.steps // 2][::-1] for each in local.ends)
        changes = (batches - batches[:, :1]) * (_WIDE_STEP / _STEP)
        values = np.zeros((changes.shape[1],) * 2)
        for k in range(len(values)):
            states = batches[:, :1] + changes[:, k : k + 1] + changes[:, : k + 1]
            read = self.system.scalars(costs, times.repeat(k + 1), np.concatenate(states)).reshape(len(times), k + 1, 2)
            values[k, : k + 1] = values[: k + 1, k] = np.diff(times, prepend=start.t) @ read[..., 0] + read[-1, :, 1]
        return (values[1:, 1:] - values[:1, 1:] - values[1:, :1] + values[0, 0]) / _WIDE_STEP**2

    def _descended(
        self, start: State, local: _Local, sizes: Array, costs: tuple[Node, Node], added: Array | None
    ) -> _Local:
        """Return the problem at a local minimum.

        Unless something is ``added`` to the constraints, they do not count.
        """
        holds = len(local.excess)
        of_excess = self._sizes(local.excess, local.slopes)
        accuracy = _WIDE_STEP**0.5 if added is None else self._accuracy
        correction = np.zeros((len(sizes),) * 2)
        reach = 1.0  # the share of a step that is tried first

        def violations(own: _Local) -> Array:
            return np.empty(0) if added is None else ((own.excess + added) / of_excess).ravel()

        def merit(cost: float, excess: Array) -> float:
            return cost + SOFT**0.5 * unit * max(excess.max(initial=0) - FEASIBLE / 2, 0)

        hessian = self._hessian(start, local, costs)
        for _ in range(_MOST_ITERATIONS):
            excess = violations(local)
            is_violated = excess.max(initial=0) > FEASIBLE
            unit = max(abs(local.cost), abs(hessian).max() * (1 if is_violated else FEASIBLE)) or 1.0
            H = made_convex(hessian + correction) + FEASIBLE * unit * np.eye(len(sizes))
            G = (local.slopes / of_excess[:, None]).reshape(-1, len(sizes))[: len(excess)]
            low, high = (np.clip(each / sizes - local.inputs, -1, 1) for each in (self._low, self._high))
            step = solved_programme(H, local.gradient, G, excess, low, high, unit)
            present = merit(local.cost, excess)
            gain = present - merit(local.cost + float(step @ (local.gradient + H @ step / 2)), excess + G @ step)
            if gain <= accuracy * unit and (not is_violated or (excess + G @ step).max() > FEASIBLE):
                break
            tried = (
                self._local(start, local.inputs + share * step, sizes, holds, costs) for share in reach * _SHORTENED
            )
            better = next(
                (each for each in tried if isinstance(each, _Local) and merit(each.cost, violations(each)) < present),
                None,
            )
            if better is None:
                break
            reach = min(2 * abs(better.inputs - local.inputs).max() / abs(step).max(), 1)
            hessian = self._hessian(start, better, costs)
            correction = secant_correction(
                correction, hessian, better.inputs - local.inputs, better.gradient - local.gradient
            )
            local = better
            if added is not None:
                self.watcher((local.inputs * sizes).reshape(self._shape))
        return local

    def _lasting(self, start: State, inputs: Array, sizes: Array) -> _Local | None:
        """Return the problem at inputs under which the state lasts, if they can be found.

        The best constant input is the second guess. From there V is lowered up to where the state fails, again and
        again.
        """
        holds = len(self._horizon.periods)
        last_V = ZERO, self.system.equations.energy.V

        def steps_of(own: Array) -> int:
            return sum(1 for _ in self._steps(start, (own * sizes)[None], holds))

        def best_of(tried: Iterable[Array]) -> Array:
            return max((own.clip(self._low / sizes, self._high / sizes) for own in tried), key=steps_of)

        found = self._local(start, inputs, sizes, holds, self._objective[:2])
        if isinstance(found, int) and found < 2 * self._horizon.steps:
            inputs = best_of([inputs, *np.outer(_TRIED, np.ones(len(inputs)))])
            found = self._local(start, inputs, sizes, holds, self._objective[:2])
        reached = -1
        while isinstance(found, int) and found > reached:
            reached = found
            short = reached // self._horizon.steps
            if not short or isinstance(local := self._local(start, inputs, sizes, short, last_V), int):
                break
            lowered = self._descended(start, local, sizes, last_V, None).inputs
            inputs = best_of([(np.arange(len(inputs)) < short * self._shape[1]) * lowered, lowered])
            found = self._local(start, inputs, sizes, holds, self._objective[:2])
        return None if isinstance(found, int) else found

    def _of_iteration(self, start: State, first: Array, added: Array) -> Plan:
        sizes = self._input_sizes(start)
        if (local := self._lasting(start, first / sizes, sizes)) is None:
            return Plan(
                first.reshape(self._shape), np.inf, np.zeros((len(added), len(self._objective.constraints))), False
            )
        best = self._descended(start, local, sizes, self._objective[:2], added)
        inputs = (best.inputs * sizes).clip(self._low, self._high)
        plan = self._planned(inputs, best.cost, best.excess, added, self._sizes(local.excess, local.slopes))
        return plan._replace(first_cost=local.cost)
