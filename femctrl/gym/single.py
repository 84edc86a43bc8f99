"""One Gymnasium environment, on the adaptive solver."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from femctrl.api.run import Run
from femctrl.base.arrays import Array
from femctrl.base.sections import Entries
from femctrl.control.limits import GivenLimit
from femctrl.expressions.function import InitialValue
from femctrl.gym.task import Task, readings
from femctrl.model.base import BasePlant


class BoundaryControlEnv(gymnasium.Env[Array, Array]):
    """Each step holds v = ``limit`` · action for ``period``; there is an action in [−1, 1] for each input.

    The observation is u at ``points`` equally spaced places (``grid``), followed by each further field there
    and by the plant's states. The reward is −period · (2V + Σ input_weight · v²) at the end of the step.
    A blow-up terminates the episode and is charged for all the time that was left. ``t_end`` truncates it.
    An event that stops the run terminates it too, with no such charge.

    Parameters
    ----------
    limit, input_weight
        One number for all inputs, or a table by name. A limit ``[low, high]`` maps the actions onto that range.
    points
        By default 33 on a line. On a mesh they are counted along its longest side, by default 17 in 2D and 9 in 3D;
        ``grid`` then has a row for each axis, with the points that lie in the mesh.
    spread
        Each episode scales u₀ by a factor drawn uniformly from 1 ± spread.
    settings
        Those of ``Stepper``.
    """

    def __init__(
        self,
        plant: BasePlant,
        initial: InitialValue,
        t_end: float,
        period: float,
        *,
        limit: GivenLimit | Mapping[str, GivenLimit] = 1.0,
        points: int | None = None,
        input_weight: float | Mapping[str, float] = 0.01,
        spread: float = 0.0,
        render_mode: None = None,
        **settings: Any,
    ) -> None:
        self._task = task = Task(
            plant,
            initial,
            t_end,
            period,
            limit=limit,
            points=points,
            input_weight=input_weight,
            spread=spread,
            render_mode=render_mode,
            **settings,
        )
        self._stepper = task.stepper(1.0)
        self._count = 0
        self.grid = task.grid
        self.action_space = task.action_space()
        self.observation_space = task.observation_space()

    def reset(self, *, seed: int | None = None, options: Entries | None = None) -> tuple[Array, Entries]:
        super().reset(seed=seed)
        self._stepper = self._task.stepper(self._task.drawn_factor(self.np_random))
        self._count = 0
        return self._observe()

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Entries]:
        task = self._task
        stepper = self._stepper
        began = self._stepper.t
        v = task.inputs(np.asarray(action, dtype=float).reshape(len(task.limits)))
        self._count += 1
        V = stepper.advance(v, self._count * task.period - began).V
        if stepper.outcome == "solver_failed":
            raise RuntimeError(stepper.result().message)
        terminated = stepper.outcome is not None
        charged = task.time_left(began) if terminated else task.period
        if stepper.outcome == "stopped":
            charged = stepper.t - began
        truncated = not terminated and self._count >= task.periods
        observation, info = self._observe()
        return observation, float(-charged * task.cost_rate(V, v)), terminated, truncated, info

    def result(self) -> Run:
        """The episode so far."""
        return self._stepper.result()

    def _observe(self) -> tuple[Array, Entries]:
        measured = self._stepper.measure()
        return self._task.observation(measured), {"t": measured.t, **readings(measured), "outputs": measured.outputs}
