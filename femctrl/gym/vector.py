"""Many episodes at once, as the rows of one matrix."""

import inspect
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space

from femctrl.backends.line.batch import obstacle
from femctrl.base import checks
from femctrl.base.types import Array, Entries
from femctrl.expressions.function import InitialValue
from femctrl.gym.fixed import chosen_by_trial, refusal
from femctrl.gym.single import Task
from femctrl.model.base import required_plant
from femctrl.model.plant import Plant
from femctrl.simulation.blowup import BLOW_UP_FACTOR

_MARGIN = 1.25  # by which a size may exceed the trial's before a warning
_OPTIONS = {*inspect.signature(Task).parameters, "tolerance", "blow_up", "trial_periods", "max_episode_steps"}
_OPTIONS.remove("settings")


class BoundaryControlVectorEnv(VectorEnv[Array, Array, Array]):
    """``num_envs`` episodes of ``BoundaryControlEnv`` on one fixed mesh. One that ends is reset at its next step.

    The mesh and the steps are the cheapest that repeat five episodes of the adaptive solver to the ``tolerance``.

    Parameters
    ----------
    trial_periods
        The most periods in each of those episodes.
    max_episode_steps
        The steps after which an episode is truncated, if ``t_end`` has not come by then.
    options
        ``limit``, ``points``, ``input_weight``, ``spread`` and ``blow_up``, as for one environment.

    Attributes
    ----------
    trial
        The mesh and steps that were chosen, the errors that were found, and the sizes that were covered.
    """

    def __init__(
        self,
        num_envs: int,
        plant: Plant,
        initial: InitialValue,
        t_end: float,
        period: float,
        *,
        tolerance: float = 1e-4,
        trial_periods: int = 200,
        max_episode_steps: int | None = None,
        **options: Any,
    ) -> None:
        for name in sorted(options.keys() - _OPTIONS):
            raise ValueError(f"{name} is no option of the vector environment, which chooses its own mesh and steps")
        self._most_steps = (
            np.inf if max_episode_steps is None else checks.whole("max_episode_steps", max_episode_steps, 1)
        )
        self.num_envs = checks.whole("num_envs", num_envs, 1, 10**6)
        required_plant(plant).require("fixed models", "the vector environment with a tolerance")
        self._task = task = Task(plant, initial, t_end, period, tolerance=tolerance, **options)
        if found := obstacle(plant) or (plant.equations.delays and "delays"):
            raise refusal(f"it has {found}")
        with np.errstate(all="ignore"):
            periods = checks.whole("trial_periods", trial_periods, 1)
            self._mesh, self._model, self.trial = chosen_by_trial(task, tolerance, periods)

        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.grid = task.grid
        self.single_action_space = task.action_space()
        self.single_observation_space = task.observation_space()
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)

        self._start = task.observation(task.start)
        self._covered = np.empty(len(self._start))
        for name, part in task.parts.items():
            self._covered[part] = _MARGIN * self.trial.sizes[name]
        self._levels = BLOW_UP_FACTOR * np.maximum(self._covered, 1)
        if np.isfinite(task.blow_up):
            self._levels[task.parts["u"]] = task.blow_up
        self._has_warned = False
        self._is_timed = any("t" in tree.names for tree in plant.equations.written.coefficients.values())

        self._generators = [np_random()[0] for _ in range(num_envs)]
        self._counts = np.zeros(num_envs, int)
        self._has_ended = np.ones(num_envs, bool)
        self._states = np.empty((num_envs, len(self._mesh.splitting.linear)))
        self._observations = np.empty((num_envs, len(self._start)))
        self._readings = np.empty((num_envs, len(self._mesh.names)))
        self._is_ready = False

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Entries | None = None
    ) -> tuple[Array, Entries]:
        """Episode k gets the seed ``seed`` + k. The option ``reset_mask`` resets only some."""
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not mask.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, of which at least one is true")
        if not (self._is_ready or mask.all()):
            raise gymnasium.error.ResetNeeded("the first reset must be of every episode")
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        if seed is not None and len(seed) != self.num_envs:
            raise ValueError(f"seed must be one number or {self.num_envs}, not {len(seed)}")
        for k, own in enumerate(() if seed is None else seed):
            if own is not None and mask[k]:
                self._generators[k] = np_random(int(own))[0]
        self._restart(mask)
        self._is_ready = True
        return self._observations.copy(), self._info(mask)

    def _restart(self, mask: Array) -> None:
        task = self._task
        mesh = self._mesh
        factors = np.array([task.drawn_factor(self._generators[k]) for k in np.flatnonzero(mask)])
        with np.errstate(all="ignore"):
            unknowns = mesh.starts(factors)
            self._states[mask] = mesh.splitting.coordinates(unknowns)
            self._readings[mask] = mesh.readings(0 * factors, self._states[mask], unknowns)
        self._observations[mask] = unknowns @ mesh.to_observation
        for name in task.fields:  # as given, and not as projected
            part = task.parts[name]
            self._observations[mask, part] = self._start[part] * (factors[:, None] if name == "u" else 1)
        self._counts[mask] = 0
        self._has_ended[mask] = False

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Entries]:
        task = self._task
        restarting = self._has_ended
        inputs = self._inputs(actions)
        began = self._counts * task.period
        with np.errstate(all="ignore"):
            terminated = self._advance(began, inputs) & ~restarting
        self._counts += 1
        charged = np.where(terminated, task.time_left(began), task.period)
        rewards = -charged * task.cost_rate(self._readings[:, 0], inputs)
        if restarting.any():
            rewards[restarting] = 0
            self._restart(restarting.copy())
        truncated = (self._counts >= min(task.periods, self._most_steps)) & ~terminated
        self._has_ended = terminated | truncated
        if not self._has_warned:
            self._warn_if_uncovered()
        return self._observations.copy(), rewards, terminated, truncated, self._info(np.ones(self.num_envs, bool))

    def _inputs(self, actions: Array) -> Array:
        if not self._is_ready:
            raise gymnasium.error.ResetNeeded("call reset before step")
        given = np.asarray(actions, dtype=float)
        limits = self._task.limits
        if given.shape[:1] != (self.num_envs,) or given.size != self.num_envs * len(limits):
            raise ValueError(f"actions must have the shape {self.action_space.shape}, not {given.shape}")
        if np.isnan(given).any():
            raise ValueError(f"the action of episode {np.argwhere(np.isnan(given))[0, 0]} is not a number")
        return self._task.inputs(given.reshape(self.num_envs, -1))

    def _advance(self, began: Array, inputs: Array) -> Array:
        """Take one period, and return which episodes blew up."""
        mesh = self._mesh
        times = began + self._task.period
        before = self._states
        self._states = self._model.advance(began, before, inputs)
        unknowns = mesh.splitting.unknowns(times, self._states)
        self._observations = unknowns.dot(mesh.to_observation)
        blew_up = ~(abs(self._observations) < self._levels).all(axis=1)
        if blew_up.any():
            self._states[blew_up] = before[blew_up]
            unknowns[blew_up] = self._at_threshold(unknowns[blew_up], began[blew_up], before[blew_up])
            self._observations[blew_up] = (unknowns[blew_up] @ mesh.to_observation).clip(-self._levels, self._levels)
        self._readings = mesh.readings(times, self._states, unknowns)
        return blew_up

    def _at_threshold(self, unknowns: Array, began: Array, before: Array) -> Array:
        """Return the last finite state of each blow-up, scaled to the threshold."""
        is_finite = np.isfinite(unknowns).all(axis=1, keepdims=True)
        last = np.where(is_finite, unknowns, self._mesh.splitting.unknowns(began, before))
        shares = (abs(last @ self._mesh.to_observation) / self._levels).max(axis=1, keepdims=True)
        return last / np.where(shares > 0, shares, 1)

    def _warn_if_uncovered(self) -> None:
        is_beyond = (abs(self._observations) > self._covered) & (self._counts > 0)[:, None]
        if is_beyond.any():
            name = next(name for name, part in self._task.parts.items() if is_beyond[:, part].any())
            what = f"|{name}| has exceeded {self.trial.sizes[name]:.3g}, the most that the trial covered"
        elif self._is_timed and (self._counts.max() - 0.5) * self._task.period > self.trial.duration:
            what = f"the plant changes with time, and the trial covered only t ≤ {self.trial.duration:g}"
        else:
            return
        self._has_warned = True
        advice = "Errors there are unknown, and a blow-up may be the fixed mesh's own; judge a policy with simulate"
        warnings.warn(f"{what}. {advice}.", stacklevel=3)

    def _info(self, mask: Array) -> Entries:
        V, phi, slope, *outputs = self._readings.T.copy()
        info = {"t": self._counts * self._task.period, "V": V, "phi": phi, "slope": slope}
        named = dict(zip(self._mesh.names[3:], outputs, strict=True))
        return _masked({**info, "outputs": _masked(named, mask)}, mask)


def _masked(values: Entries, mask: Array) -> Entries:
    """Add Gymnasium's entries that say which episodes have each key."""
    return values | {f"_{name}": mask.copy() for name in values}


def vector_environment(num_envs: int, **arguments: Any) -> VectorEnv[Array, Array, Array]:
    """The entry point of ``gymnasium.make_vec``, which also comes here if it is given no mode.

    A ``tolerance`` asks for the fixed mesh. Without one, or with a setting of the adaptive solver, that solver is used.
    """
    has_fixed_models = "fixed models" in required_plant(arguments.get("plant")).abilities
    if has_fixed_models and arguments.get("tolerance") is not None and arguments.keys() <= _OPTIONS:
        return BoundaryControlVectorEnv(num_envs, **arguments)
    if arguments.get("tolerance") is not None and has_fixed_models:
        others = ", ".join(sorted(arguments.keys() - _OPTIONS))
        warnings.warn(f"with {others}, each episode runs on the adaptive solver, which is far slower", stacklevel=3)
    return SyncVectorEnv([partial(gymnasium.make, "femctrl/BoundaryControl-v0", **arguments)] * num_envs)
