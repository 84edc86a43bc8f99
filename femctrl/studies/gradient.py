"""The derivatives of a loop's cost in its parameters, by a discrete adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from femctrl.api.case import Case, Subject, as_case
from femctrl.api.inputs import initial_functions
from femctrl.api.keys import flattened
from femctrl.base.progress import Progress, with_a_bar
from femctrl.base.types import SAME, TINY, Array
from femctrl.control.adjoint import WEIGHTS, FixedSteps, Stages
from femctrl.control.objective import require_foreseeable
from femctrl.control.sampled import Sampled
from femctrl.control.wiring import Wiring, wired
from femctrl.expressions.function import Given, probing
from femctrl.expressions.kinds import jumps_in, jumps_with_state
from femctrl.expressions.tree import Node
from femctrl.linear.model import derivative_at
from femctrl.model.equations import WeakEquations
from femctrl.simulation.recorder import CostTrace
from femctrl.studies.result import Result
from femctrl.system.backend import Meshes
from femctrl.system.system import State, System

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

_ROUNDS = 4  # of refining the fixed mesh and steps
_AGREED = 30.0  # tolerances, by which their cost and its derivatives may be off
_GAINED = 2**3 - 1  # the change on halving steps of third order, over the error that is left
_LOOSEST = 1e-5  # the relative difference that is enough, whatever the tolerance
_STEP = 1e-6  # of a parameter, for a difference of the initial data
_TYPED_IN_A_LAW = tuple(f"controller.{key}" for key in ("value", "fields", "states"))
_INSTEAD = "use tune, or a sweep"
_MOVING_JUMP = (
    "gradient cannot differentiate a jump that moves with the state or with one of its keys. "
    f"Write a kink with min, max or abs, and smooth a jump with tanh; or {_INSTEAD}"
)


@dataclass(frozen=True, eq=False, repr=False)
class Gradient(Result):
    """The ``cost``, and its derivatives as ``values`` by key.

    ``error`` is estimated from two fixed meshes and the adaptive run. It is relative to the cost plus the largest
    product of a derivative and its parameter.
    """

    cost: float
    values: dict[str, float]
    error: float

    stem = "gradient"

    def _conclusion(self) -> str:
        return f"The cost is {self.cost:.6g}. Its derivatives have an estimated relative error of {self.error:.1g}."

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """Draw a bar for each key."""
        from femctrl.plots.studies import bars

        return bars(self.values, "derivative of the cost", axes)


@with_a_bar
def gradient(
    case: Subject,
    keys: Sequence[str],
    *,
    cost: Given | None = None,
    final_cost: Given | None = None,
    progress: Progress = None,
    **options: object,
) -> Gradient:
    """Return the integral of ``cost`` plus ``final_cost``, and its derivatives in some parameters.

    The work hardly grows with the number of keys. The law must be typed, continuous or sampled.

    Parameters
    ----------
    keys
        Such as ``["parameters.gain"]``. A parameter may stand in the plant, the law, the initial data or the cost.
    """
    case = as_case(case, options)
    if cost is None and final_cost is None:
        raise ValueError('gradient needs cost or final_cost, as in cost="2*V + v^2"')
    parameters = case.plant().parameters
    names = [key.removeprefix("parameters.") for key in ([keys] if isinstance(keys, str) else keys)]
    for name in (name for name in names if name not in parameters):
        raise ValueError(f"{name} is no parameter of the case; make it one, as gradient differentiates in those alone")
    plant, _, controller = case.parts()
    wiring = wired(plant, controller)
    _require_differentiable(case, wiring, names)
    costs = {"cost": 0 if cost is None else cost, "final_cost": 0 if final_cost is None else final_cost}
    running, final = (wiring.equations.scalar(given, name) for name, given in costs.items())
    trace = CostTrace(running, final)
    run = case.set({"solve.frames": 2, "solve.times": None}).run(trace)
    if run.outcome != "completed":
        raise ValueError(f"the cost has no derivative, since the run does not reach its end. {run.message}")

    equations = wiring.equations.with_symbols(names)
    running, final = (equations.scalar(given, name) for name, given in costs.items())
    differentiated = [running, final, *equations.written.coefficients.values(), *equations.law.formulas]
    if jumps_with_state(differentiated, equations.domain.axes):
        raise ValueError(_MOVING_JUMP)
    meshes = case.backend().meshes(case.settings())
    data = case.first_state(equations)._replace(t=0.0)
    sampled = wiring.controller if isinstance(wiring.controller, Sampled) else None

    def differentiate(system: System, ends: Array) -> tuple[float, Array]:
        replay = _Replay(meshes.transfer(data, system), sampled, ends, running, final)
        if not np.isfinite(replay.cost):
            return np.nan, np.full(len(names), np.nan)
        at_start = replay.adjoint()
        of_data = [at_start @ _change_of_data(case, name, equations, meshes, replay.start) for name in names]
        return replay.cost, at_start[[system.layout.places[name] for name in names]] + of_data

    system = meshes.first_level(data, 3 * len(data.y))
    rough, ends = _two_sets_of_steps(np.array([0.0, *trace.ends]), sampled)
    before = differentiate(system, rough)[1]
    sizes = np.array([abs(parameters[name]) or 1.0 for name in names])
    for attempt in range(_ROUNDS):
        if callable(progress):
            progress(attempt + 1, attempt + 4)
        finer = meshes.finer(system, None)[0]
        system = system if attempt and meshes.unknowns(finer) > meshes.most_unknowns(equations, False) else finer
        fixed_cost, slopes = differentiate(system, ends)
        misses = np.append(sizes * (slopes - before) / _GAINED, fixed_cost - trace.cost)
        error = float(abs(misses).max() / (abs(trace.cost) + abs(sizes * slopes).max() + TINY))
        if error <= max(_AGREED * case.settings().tolerance, _LOOSEST):
            values = {f"parameters.{name}": slope for name, slope in zip(names, slopes.tolist(), strict=True)}
            rows = [{"key": key, "derivative": value} for key, value in values.items()]
            return Gradient(rows, trace.cost, values, error)
        before = slopes
        ends = np.union1d(ends, (ends[1:] + ends[:-1]) / 2)
    raise ValueError(
        f"the gradient has not converged on its fixed meshes and steps, and may be off by a relative {error:.1g}. "
        f"Give a finer first mesh or a looser tolerance; or {_INSTEAD}"
    )


def _is_sample(times: Array, sampled: Sampled | None) -> Array:
    if sampled is None:
        return np.zeros(len(times), bool)
    return abs(times / sampled.period - np.round(times / sampled.period)) < SAME


def _two_sets_of_steps(ends: Array, sampled: Sampled | None) -> tuple[Array, Array]:
    """Return the ends of every other step of a run, with its samples; and those of steps that halve these."""
    is_kept = _is_sample(ends, sampled)
    is_kept[::2] = is_kept[-1] = True
    middles = (ends[1:] + ends[:-1]) / 2
    return ends[is_kept], np.union1d(ends, middles[is_kept[1:] & is_kept[:-1]])


def _require_differentiable(case: Case, wiring: Wiring, names: list[str]) -> None:
    equations = wiring.equations
    require_foreseeable(equations, "gradient")
    options = wiring.controller.options if isinstance(wiring.controller, Sampled) else {}
    for key in (key for key in ("on_demand", "trigger", "noise", "delay") if options.get(key)):
        raise ValueError(f"gradient does not differentiate a law with controller.{key}; {_INSTEAD}")
    if wiring.controller is not None and not equations.law.formulas and case.get("controller.law") != "none":
        raise ValueError("gradient needs a typed law, since a Python function has no derivative")
    if case.get("controller.redesign"):
        raise ValueError(f"gradient holds a designed law fixed, against controller.redesign; {_INSTEAD}")
    given = flattened(case.sections())
    is_prescribed = case.get("controller.law") == "prescribed"
    for name in names:
        for key in case.keys_reading(name):
            is_evaluated = case.get(key) != given[key]
            is_designed = key.startswith("controller.") and (is_prescribed or not key.startswith(_TYPED_IN_A_LAW))
            if is_evaluated or is_designed:
                raise ValueError(f"gradient cannot differentiate {key} in {name}; {_INSTEAD}")


def _change_of_data(case: Case, name: str, equations: WeakEquations, meshes: Meshes, start: State) -> Array:
    """Return the derivative of the first state in a parameter that the initial data read."""
    initial = {key: value for key, value in flattened(case.sections()).items() if ".initial" in key}
    if initial.keys().isdisjoint(case.keys_reading(name)) and not any(map(callable, initial.values())):
        return 0 * start.y
    value = case.plant().parameters[name]
    step = _STEP * (abs(value) or 1.0)
    sides = []
    jumps = []
    for changed in (case.set({f"parameters.{name}": value + sign * step}) for sign in (1, -1)):
        plant, _, controller = changed.parts()
        own = wired(plant, controller).equations
        data = initial_functions(changed.initial(plant), own)
        jumps.append(jumps_in(each.tree for each in data.values()))
        fields = start._replace(y=meshes.guess(start.system, data)).with_values({name: value})
        sides.append(fields.with_values({each: fields.value(tree) for each, (_, tree) in own.initial_states.items()}).y)
    if jumps[0] != jumps[1]:
        raise ValueError(_MOVING_JUMP)
    return (sides[0] - sides[1]) / (2 * step)


class _Replay:
    """A run on one mesh with steps that end at given times, among which are the samples."""

    def __init__(self, start: State, sampled: Sampled | None, ends: Array, running: Node, final: Node) -> None:
        self.start = start
        self._running = running
        self._final = final
        system = start.system
        equations = system.equations
        self._integrator = FixedSteps(system, _STEP / 10)
        self._held: dict[str, Node] = {}
        if sampled:
            names = equations.names.inputs
            laws = zip(names, sampled.limits(names), equations.law.formulas, strict=False)
            self._held = {name: limit.clipped(law) for name, limit, law in laws} | equations.taps
        self._steps: list[tuple[State | None, Stages]] = []
        self.cost = 0.0
        state = start
        with probing():
            for t, dt, is_sample in zip(ends, np.diff(ends), _is_sample(ends, sampled), strict=False):
                before = state._replace(t=t) if is_sample else None
                if before:
                    state = state.with_values(
                        dict(zip(self._held, before.read(list(self._held.values())), strict=True))
                    )
                if (step := self._integrator.step(t, dt, state.y[None])) is None:
                    self.cost = np.inf
                    return
                self._steps.append((before, step))
                self.cost += dt * WEIGHTS @ system.scalars([running], step.times, step.states[:, 0])[:, 0]
                state = State(system, t + dt, step.states[-1, 0])
        self._end = state
        self.cost += state.read([final]).item()

    def adjoint(self) -> Array:
        """Return the cost's derivative in the first state."""
        system = self.start.system
        places = [system.layout.places[name] for name in self._held]
        with probing():
            adjoint = derivative_at(self._end, self._final)
            for before, step in reversed(self._steps):
                stages = zip(WEIGHTS, step.times, step.states[:, 0], strict=True)
                loads = [
                    step.dt * weight * derivative_at(State(system, t, y), self._running) for weight, t, y in stages
                ]
                adjoint = self._integrator.adjoint_step(step, adjoint, loads)
                if before:
                    of_held = adjoint[places]
                    adjoint[places] = 0
                    adjoint += of_held @ np.array([derivative_at(before, tree) for tree in self._held.values()])
        return adjoint
