"""One episode as a Gymnasium environment."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from femctrl.api.inputs import first_mesh, mesh_among, scaled_initial, started_at
from femctrl.api.run import Run
from femctrl.api.simulate import Stepper
from femctrl.base import checks
from femctrl.base.types import Array, Entries, periods_to_cover
from femctrl.control.limits import GivenLimit, limits_for
from femctrl.expressions.function import InitialValue
from femctrl.model.base import BasePlant, required_plant
from femctrl.model.parts import for_each
from femctrl.system.field import Space
from femctrl.system.measurement import Measurement

_UNBOUNDED = float(np.finfo(np.float32).max)  # Gymnasium warns of an infinite bound, and wrappers cast to float32


class _Unrendered(ValueError, TypeError):
    """Stable-Baselines3 asks for pictures, and does without them only after a ``TypeError``."""


class Task:
    """See ``BoundaryControlEnv`` for the arguments. ``parts`` has each field's and state's place in an observation."""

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
        if render_mode is not None:
            raise _Unrendered(f"render_mode must be None, not {checks.shown(render_mode)}; draw env.result() instead")
        mesh, settings = mesh_among(settings)
        plant, initial = started_at(required_plant(plant), initial)
        plant, backend = first_mesh(plant, mesh)
        self.plant = plant
        self.initial = scaled_initial(initial, plant, 1.0)
        self.settings: Entries = settings | {"mesh": backend.mesh}
        self.t_end = checks.positive("t_end", t_end)
        self.period = checks.positive("period", period)
        self.periods = max(periods_to_cover(self.t_end, self.period), 1)
        self.limits = np.array(limits_for("limit", limit, plant.inputs))
        if not np.isfinite(self.limits).all():
            raise ValueError("limit must be finite, since it is the range of an action")
        self.weights = np.array(for_each("input_weight", input_weight, plant.inputs, partial(checks.between, low=0)))
        self.spread = checks.between("spread", spread, 0)
        stepper = self.stepper(1.0)
        self.start = stepper.measure()
        count = backend.defaults.points if points is None else checks.whole("points", points, 2, 10**6)
        self.grid = _grid(stepper.result().record.frames[0].field.space, self.start.domain, count)
        self.blow_up = settings.get("blow_up") or np.inf
        self.fields = plant.observed_fields
        ends = np.cumsum([0, *(self.start(self.grid, name).size for name in self.fields)]).tolist()
        self.parts = {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(self.fields)}
        self.parts |= {name: slice(k, k + 1) for k, name in enumerate(plant.states, ends[-1])}

    def stepper(self, factor: float, **changes: Any) -> Stepper:
        """Return the adaptive solver at the start of an episode whose u₀ has this factor."""
        return Stepper(self.plant, scaled_initial(self.initial, self.plant, factor), **self.settings | changes)

    def drawn_factor(self, generator: np.random.Generator) -> float:
        return 1 + self.spread * generator.uniform(-1, 1)

    def action_space(self) -> gymnasium.spaces.Box:
        return gymnasium.spaces.Box(-1.0, 1.0, (len(self.limits),), np.float32)

    def inputs(self, actions: Array) -> Array:
        """Return the inputs for actions between −1 and 1, along the last axis."""
        low, high = self.limits.T
        return (low + high) / 2 + (high - low) / 2 * actions.clip(-1, 1)

    def observation_space(self) -> gymnasium.spaces.Box:
        bounds = np.full(len(self.observation(self.start)), _UNBOUNDED)
        bounds[self.parts[self.fields[0]]] = min(self.blow_up, _UNBOUNDED)
        return gymnasium.spaces.Box(-bounds, bounds, dtype=np.float64)

    def observation(self, measured: Measurement) -> Array:
        u = measured(self.grid).ravel().clip(-self.blow_up, self.blow_up)
        others = [measured(self.grid, name).ravel() for name in self.fields[1:]]
        return np.concatenate([u, *others, [measured.states[name] for name in self.plant.states]])

    def cost_rate(self, V: float | Array, inputs: Array) -> Array:
        """Return 2V + Σ input_weight · v², for one episode or a row of inputs for each of many."""
        return 2 * V + (inputs * inputs).dot(self.weights)

    def time_left(self, began: float | Array) -> Array:
        """Return the time that is charged for a blow-up in the step that began then."""
        return np.maximum(self.t_end - began, self.period)


def readings(measured: Measurement) -> dict[str, float]:
    return {"V": measured.V, "phi": measured.phi, "slope": measured.slope}


def _grid(space: Space, domain: ArrayLike, count: int) -> Array:
    """Return equally spaced points in the domain, with so many along its longest side, as a field takes them."""
    box = np.atleast_2d(domain)
    lengths = np.ptp(box, axis=1)
    counts = np.maximum(np.round((count - 1) * lengths / lengths.max()), 1).astype(int) + 1
    checks.whole("the number of points", np.prod(counts, dtype=float), 2, 10**6)
    axes = [np.linspace(low, high, own) for (low, high), own in zip(box, counts, strict=True)]
    points = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(box), -1))
    inside = points[:, space.contains(points)]
    if not inside.size:
        raise ValueError(f"with points = {count}, none of the grid lies in the mesh; give more")
    return inside[0] if len(box) == 1 else inside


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
        **settings: object,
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
