"""Predictive control: at each sample, the best inputs over a horizon are found, and the first is applied."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from femctrl.backends.choice import chosen_backend
from femctrl.base import checks
from femctrl.base.types import Array, Entries
from femctrl.control.limits import GivenLimit, common_limit
from femctrl.control.objective import Objective, pushed_states, require_foreseeable
from femctrl.control.planner import Horizon, Plan, Planner
from femctrl.control.protocol import Inputs, Law, as_returned, given_keys, require_same_domain
from femctrl.expressions.function import Given
from femctrl.linear import steady
from femctrl.linear.design import alone
from femctrl.model.base import BasePlant, required_plant
from femctrl.system.backend import MeshLike
from femctrl.system.measurement import Measurement
from femctrl.system.system import State, at_rest

_STEPS = 4  # of the prediction, in each sample period
_ACCURACY = 1e-4
_CHECKED = 8  # foreseen states in which peaks are sought, at most; the next is always one
_SETTLED = 2e-3  # the relative change from one mesh to the next; the finer is off by far less
_FOR_AN_ELEMENT = 3  # unknowns of the model


class Predictive(Law):
    """The inputs that cost least over ``horizon`` periods, of which the first ``moves`` are free and the rest zero.

    Wrap it in ``Sampled`` with the same period, or pass it to ``simulate`` as it is. Where no inputs meet the
    constraints it takes the least violation, and the run says so.

    Parameters
    ----------
    cost, final_cost, constraints, limit
        As for ``optimize``. With neither cost it minimises the last V.
    elements
        The model's mesh is refined until it has about three unknowns for each, and for a linear plant until its
        constraints have settled.
    mesh
        For a plant with no domain, as ``simulate`` takes it.
    """

    is_discrete = True

    def __init__(
        self,
        plant: BasePlant,
        period: float,
        *,
        horizon: int = 2,
        moves: int = 1,
        cost: Given | None = None,
        final_cost: Given | None = None,
        constraints: Sequence[str] | None = None,
        limit: GivenLimit | Mapping[str, GivenLimit] | None = None,
        elements: int = 15,
        mesh: MeshLike = None,
    ) -> None:
        super().__init__(required_plant(plant))
        self.period = checks.positive("sample_period", period)
        horizon = checks.whole("horizon", horizon, 1, 1000)
        self._horizon = Horizon(np.full(horizon, self.period), checks.whole("moves", moves, 1, horizon), _STEPS)
        self._elements = checks.whole("model_elements", elements, 2, 200)
        placed, backend = chosen_backend(plant, mesh)
        self._meshes = backend.meshes()
        self._equations = equations = alone(placed).equations.under()
        require_foreseeable(equations, "the predictive law")
        last = "V" if cost is None and final_cost is None else final_cost
        self._objective = Objective.of(equations, cost, last, constraints, limit)
        own = {"horizon": horizon, "moves": moves, "cost": cost, "final_cost": final_cost, "constraints": constraints}
        self._arguments: Entries = own | {"limit": common_limit(limit), "elements": elements, "mesh": mesh}
        keys = given_keys(**own)
        self.describe(
            "predictive", sample_period=self.period, model_elements=elements, limit=common_limit(limit), **keys
        )

    def __reduce__(self) -> tuple[object, ...]:
        return partial(Predictive, **self._arguments), (self.plant, self.period)

    def under_sampling(self, limit: object, period: float | None) -> "Predictive":
        arguments: Entries = self._arguments | {"limit": common_limit(limit, self._arguments["limit"])}
        is_same = arguments["limit"] == self._arguments["limit"]
        return self if is_same else Predictive(required_plant(self.plant), self.period, **arguments)

    @cached_property
    def _planner(self) -> Planner:
        meshes = self._meshes
        system = meshes.coarsest(self._equations)
        while meshes.unknowns(system) < _FOR_AN_ELEMENT * self._elements * 0.8:
            system = meshes.finer(system, None)[0]
        duration = self.period * len(self._horizon.periods)
        constraints = self._objective.at_peaks(pushed_states(at_rest(system), duration))
        before = None
        while True:  # until what the inputs do to the constraints has settled
            zero = at_rest(system)
            like = zero._replace(y=steady.directions(zero, steady.scales_of(zero))[2])
            planner = Planner(like, meshes, self._objective, constraints, self._horizon, _ACCURACY)
            effects = planner.effects()
            if effects is None or (before is not None and abs(effects - before).max() <= _SETTLED * abs(effects).max()):
                return planner
            system, before = meshes.finer(system, None)[0], effects
            if meshes.unknowns(system) > meshes.most_unknowns(self._equations, is_quick=True):
                return planner

    def _on_model(self, measurement: Measurement) -> State:
        equations = self._equations
        require_same_domain(equations.domain.extent, measurement.domain)

        def component(field: str, k: int, *coordinates: Array) -> Array:
            values = measurement(coordinates[0] if len(coordinates) == 1 else np.array(coordinates), field)
            return values if equations.components[field] == (field,) else values[k]

        data: Any = {
            name: partial(component, field, k)
            for field, own in equations.components.items()
            for k, name in enumerate(own)
        }
        system = self._planner.system
        state = State(system, measurement.t, self._meshes.guess(system, data))
        return state.with_values({name: measurement.states[name] for name in equations.names.states})

    def _best_plan(self, start: State, guess: Array | None) -> Plan:
        """Return the plan. Where it would break a bound on a maximum, that point is bounded too from now on."""
        objective = self._objective
        while True:
            planner = self._planner
            plan = planner.plan(start, guess)
            foreseen = planner.foreseen(start, plan) if objective.has_peaks else []
            broken = [
                state
                for state in foreseen[:: 1 + len(foreseen) // _CHECKED]
                if objective.may_be_broken(state, _ACCURACY)
            ]
            self._planner = planner.also_under(objective.at_peaks(broken))
            if self._planner is planner:
                return plan

    def step(self, memory: Entries | None, measurement: Measurement) -> tuple[list[float], Entries]:
        """Return the inputs, and a memory: the plan, when there first was none, and the worst excess so far."""
        guess = None if memory is None else np.array([*memory["plan"][1:], memory["plan"][-1]])
        plan = self._best_plan(self._on_model(measurement), guess)
        memory = dict(memory or {}, plan=plan.inputs.tolist())
        if not plan.is_feasible and self._objective.constraints:
            memory.setdefault("violated", measurement.t)
        allowed = _ACCURACY * np.broadcast_to(plan.sizes, plan.excess[0].shape)
        for constraint, least in zip(self._objective.constraints, allowed, strict=True):
            if constraint.excess.names.isdisjoint(measurement.input_names):
                excess = measurement[constraint.excess]
                if excess > max(least, memory.get("passed", [0.0])[0]):
                    memory["passed"] = [excess, measurement.t, constraint.text]
        return plan.inputs[0].tolist(), memory

    def __call__(self, measurement: Measurement, /) -> Inputs:
        return as_returned(self.step(None, measurement)[0], measurement.input_names)
