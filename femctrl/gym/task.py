"""What the environments share: their actions, observations, rewards and length."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import gymnasium
import numpy as np

from femctrl.api.inputs import initial_function
from femctrl.api.stepper import Stepper
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.fem.measure import Measurement
from femctrl.model.inputs import for_each
from femctrl.model.plant import Plant

_UNBOUNDED = float(np.finfo(np.float32).max)  # Gymnasium warns of an infinite bound, and wrappers cast to float32


class Task:
    """See ``BoundaryControlEnv`` for the arguments. ``parts`` has each field's and state's place in an observation."""

    def __init__(
        self,
        plant: Plant,
        initial: Any,
        t_end: float,
        period: float,
        *,
        limit: float | Mapping[str, float] = 1.0,
        points: int = 33,
        input_weight: float | Mapping[str, float] = 0.01,
        spread: float = 0.0,
        render_mode: None = None,
        **settings: Any,
    ) -> None:
        if render_mode is not None:
            raise ValueError(f"render_mode must be None, not {checks.shown(render_mode)}; draw env.result() instead")
        if not plant.is_line:
            raise ValueError("the environment observes a plant along a line; on other meshes, use a Stepper")
        self.plant, self.initial, self.settings = plant, initial_function(initial, plant), settings
        self.t_end, self.period = checks.positive("t_end", t_end), checks.positive("period", period)
        self.periods = max(math.ceil(self.t_end / self.period - 1e-9), 1)
        self.limits = np.array(for_each("limit", limit, plant.inputs, checks.positive))
        self.weights = np.array(for_each("input_weight", input_weight, plant.inputs, partial(checks.between, low=0)))
        self.spread = checks.between("spread", spread, 0)
        self.start = self.stepper(1.0).measure()
        self.grid = np.linspace(*self.start.domain, checks.whole("points", points, 2, 10**6))
        self.blow_up = settings.get("blow_up") or np.inf
        self.fields, count = ["u", *plant.fields], len(self.grid)
        self.parts = {name: slice(k * count, (k + 1) * count) for k, name in enumerate(self.fields)}
        self.parts |= {name: slice(k, k + 1) for k, name in enumerate(plant.states, len(self.fields) * count)}

    def stepper(self, factor: float, **changes: Any) -> Stepper:
        """Return the adaptive solver at the start of an episode whose u₀ has this factor."""
        return Stepper(self.plant, self.initial.scaled(factor), **self.settings | changes)

    def drawn_factor(self, generator: np.random.Generator) -> float:
        return 1 + self.spread * generator.uniform(-1, 1)

    def action_space(self) -> gymnasium.spaces.Box:
        return gymnasium.spaces.Box(-1.0, 1.0, (len(self.limits),), np.float32)

    def observation_space(self) -> gymnasium.spaces.Box:
        bounds = np.full(len(self.observation(self.start)), _UNBOUNDED)
        bounds[self.parts["u"]] = min(self.blow_up, _UNBOUNDED)
        return gymnasium.spaces.Box(-bounds, bounds, dtype=np.float64)

    def observation(self, measured: Measurement) -> Array:
        u = measured(self.grid).clip(-self.blow_up, self.blow_up)
        others = [measured(self.grid, name) for name in self.plant.fields]
        return np.concatenate([u, *others, [measured.states[name] for name in self.plant.states]])

    def cost_rate(self, V: Any, inputs: Array) -> Any:
        """Return 2V + Σ input_weight · v², for one episode or a row of inputs for each of many."""
        return 2 * V + (inputs * inputs).dot(self.weights)

    def time_left(self, began: Any) -> Any:
        """Return the time that is charged for a blow-up in the step that began then."""
        return np.maximum(self.t_end - began, self.period)


def readings(measured: Measurement) -> dict[str, float]:
    return {"V": measured.V, "phi": measured.phi, "slope": measured.slope}
