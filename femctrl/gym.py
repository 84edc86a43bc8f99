"""A Gymnasium environment on the stepping interface. Needs the extra ``femctrl[gym]``."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from femctrl.api.inputs import initial_function
from femctrl.api.run import Run
from femctrl.api.stepper import Stepper
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.model.inputs import for_each
from femctrl.model.plant import Plant

try:
    import gymnasium
except ImportError as error:
    raise ImportError("femctrl.gym needs Gymnasium: install femctrl with its extra [gym]") from error

__all__ = ["BoundaryControlEnv"]

_UNBOUNDED = float(np.finfo(np.float32).max)  # Gymnasium warns of an infinite bound, and wrappers cast to float32


class BoundaryControlEnv(gymnasium.Env[Array, Array]):
    """Each step holds v = ``limit`` · action for ``period``; there is an action in [−1, 1] for each input.

    The observation is u at ``points`` equally spaced places (``grid``), followed by each further field there
    and by the plant's states. The reward is −period · (2V + Σ input_weight · v²) at the end of the step.
    A blow-up terminates the episode and is charged for all the time that was left. ``t_end`` truncates it.
    An event that stops the run terminates it too, with no such charge.

    Parameters
    ----------
    limit, input_weight
        One number for all inputs, or a table by name.
    spread
        Each episode scales u₀ by a factor drawn uniformly from 1 ± spread.
    settings
        Those of ``Stepper``.
    """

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
        self._plant, self._initial = plant, initial_function(initial, plant)
        self._t_end, self._period = checks.positive("t_end", t_end), checks.positive("period", period)
        self._limits = np.array(for_each("limit", limit, plant.inputs, checks.positive))
        self._weights = np.array(for_each("input_weight", input_weight, plant.inputs, partial(checks.between, low=0)))
        self._spread = checks.between("spread", spread, 0)
        self._stepper, self._count = Stepper(plant, self._initial, **settings), 0
        self._settings = settings
        self.grid = np.linspace(*self._stepper.measure().domain, checks.whole("points", points, 2, 10**6))
        self._threshold = self._stepper.blow_up if settings.get("blow_up") else np.inf
        self._bounds = np.full((1 + len(plant.fields)) * len(self.grid) + len(plant.states), _UNBOUNDED)
        self._bounds[: len(self.grid)] = min(self._threshold, _UNBOUNDED)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (len(plant.inputs),), np.float32)
        self.observation_space = gymnasium.spaces.Box(-self._bounds, self._bounds, dtype=np.float64)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        factor = 1 + self._spread * self.np_random.uniform(-1, 1)
        self._stepper, self._count = Stepper(self._plant, self._initial.scaled(factor), **self._settings), 0
        return self._observe()

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        stepper, began = self._stepper, self._stepper.t
        v = self._limits * np.asarray(action, dtype=float).reshape(len(self._limits)).clip(-1, 1)
        self._count += 1
        V = stepper.advance(v, self._count * self._period - began).V
        if stepper.outcome == "solver_failed":
            raise RuntimeError(stepper.result().message)
        terminated = stepper.outcome is not None
        charged = max(self._t_end - began, self._period) if terminated else self._period
        if stepper.outcome == "stopped":
            charged = stepper.t - began
        truncated = not terminated and self._count >= math.ceil(self._t_end / self._period - 1e-9)
        observation, info = self._observe()
        return observation, -charged * (2 * V + float(self._weights @ (v * v))), terminated, truncated, info

    def result(self) -> Run:
        """The episode so far."""
        return self._stepper.result()

    def _observe(self) -> tuple[Array, dict[str, Any]]:
        measured = self._stepper.measure()
        info = {"t": measured.t, "V": measured.V, "phi": measured.phi, "slope": measured.slope}
        u = measured(self.grid).clip(-self._threshold, self._threshold)
        others = [measured(self.grid, name) for name in self._plant.fields]
        observation = np.concatenate([u, *others, [measured.states[name] for name in self._plant.states]])
        return observation, info | {"outputs": measured.outputs}


gymnasium.register("femctrl/BoundaryControl-v0", "femctrl.gym:BoundaryControlEnv")
