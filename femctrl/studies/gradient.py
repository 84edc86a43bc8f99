"""The derivatives of a loop's cost in its parameters, by a discrete adjoint."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from femctrl.api.case import Case, Subject, as_case
from femctrl.api.inputs import initial_functions
from femctrl.api.keys import flattened
from femctrl.base.progress import Progress, with_a_bar
from femctrl.base.types import Array
from femctrl.control.optimal.integrator import WEIGHTS, FixedSteps, Stages
from femctrl.control.optimal.problem import require_foreseeable
from femctrl.control.sampled import Sampled
from femctrl.control.wiring import Wiring, wired
from femctrl.expressions.function import Given, probing
from femctrl.expressions.tree import Node, apply
from femctrl.linear.model import derivative_at
from femctrl.model.equations import WeakEquations
from femctrl.simulation.recorder import CostTrace
from femctrl.studies.result import Result
from femctrl.system.backend import Meshes
from femctrl.system.system import State

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

_ROUNDS = 4  # of refining the fixed mesh and steps
_AGREED = 30.0  # tolerances, by which their cost may differ from the adaptive run's
_LOOSEST = 1e-5  # the relative difference that is enough, whatever the tolerance
_STEP = 1e-6  # of a parameter, for a difference of the initial data


@dataclass(frozen=True, eq=False, repr=False)
class Gradient(Result):
    """The ``cost``, and its derivatives as ``values`` by key.

    ``error`` is the relative difference of the cost on the fixed mesh and steps that were differentiated from that of
    the adaptive run.
    """

    cost: float
    values: dict[str, float]
    error: float

    stem = "gradient"

    def _conclusion(self) -> str:
        return (
            f"The cost is {self.cost:.6g}. That which was differentiated differs from it by a relative "
            f"{self.error:.1g}."
        )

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
    exact = trace.cost

    equations = wiring.equations.with_symbols(names)
    running, final = (equations.scalar(given, name) for name, given in costs.items())
    meshes = case.backend().meshes(case.settings())
    data = case.first_state(equations)._replace(t=0.0)
    system = meshes.finer(meshes.first_level(data, 3 * len(data.y)), None)[0]
    sampled = wiring.controller if isinstance(wiring.controller, Sampled) else None
    ends = np.array([0.0, *trace.ends])
    allowed = max(_AGREED * case.settings().tolerance, _LOOSEST)
    for attempt in range(_ROUNDS):
        if callable(progress):
            progress(attempt + 1, attempt + 4)
        replay = _Replay(meshes.transfer(data, system), sampled, ends, running, final)
        error = abs(replay.cost - exact) / (abs(exact) + 1e-300)
        if error <= allowed or attempt == _ROUNDS - 1:
            break
        ends = np.union1d(ends, (ends[1:] + ends[:-1]) / 2)
        finer = meshes.finer(system, None)[0] if attempt % 2 else system
        system = finer if meshes.unknowns(finer) <= meshes.most_unknowns(equations, is_quick=False) else system
    if not np.isfinite(error):
        raise ValueError("the fixed mesh and steps on which the gradient is found cannot follow this run")
    at_start = replay.adjoint()
    values = {}
    for name in names:
        change = _change_of_data(case, name, equations, meshes, replay.start)
        values[f"parameters.{name}"] = float(at_start[system.layout.places[name]] + at_start @ change)
    return Gradient([{"key": key, "derivative": value} for key, value in values.items()], exact, values, float(error))


def _require_differentiable(case: Case, wiring: Wiring, names: list[str]) -> None:
    equations = wiring.equations
    require_foreseeable(equations, "gradient")
    options = wiring.controller.options if isinstance(wiring.controller, Sampled) else {}
    for key in (key for key in ("on_demand", "trigger", "noise", "delay") if options.get(key)):
        raise ValueError(f"gradient does not differentiate a law with controller.{key}; use tune, or a sweep")
    if wiring.controller is not None and not equations.law.formulas and case.get("controller.law") != "none":
        raise ValueError("gradient needs a typed law, since a Python function has no derivative")
    for key, value in flattened(case.sections()).items():
        is_number = key.startswith(("solve.", "mesh.", "parameters.", "plant.domain", "plant.initial_scale"))
        is_designed = key.startswith("controller.") and (
            (key.count(".") == 1 and key != "controller.value") or case.get("controller.law") == "prescribed"
        )
        if (is_number or is_designed) and (used := _names_in(value) & {*names}):
            raise ValueError(f"gradient cannot differentiate {key} in {min(used)}; use tune, or a sweep")


def _names_in(value: object) -> set[str]:
    return set(re.findall(r"\w+", str(value))) if isinstance(value, str | list | dict) else set()


def _change_of_data(case: Case, name: str, equations: WeakEquations, meshes: Meshes, start: State) -> Array:
    """Return the derivative of the first state in a parameter that the initial data read."""
    initial = [value for key, value in flattened(case.sections()).items() if ".initial" in key]
    if not any(name in _names_in(each) or callable(each) for each in initial):
        return 0 * start.y
    value = case.plant().parameters[name]
    step = _STEP * (abs(value) or 1.0)
    sides = []
    for changed in (case.set({f"parameters.{name}": value + sign * step}) for sign in (1, -1)):
        plant, _, controller = changed.parts()
        own = wired(plant, controller).equations
        y = meshes.guess(start.system, initial_functions(changed.initial(plant), own))
        fields = start._replace(y=y).with_values({name: value})
        sides.append(fields.with_values({each: fields.value(tree) for each, (_, tree) in own.initial_states.items()}).y)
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
            for name, law, (low, high) in zip(names, equations.law.formulas, sampled.limits(names), strict=False):
                self._held[name] = (
                    apply("maximum", low, apply("minimum", high, law)) if sampled.options["limit"] else law
                )
            self._held |= equations.taps
        self._steps: list[tuple[State | None, Stages]] = []
        self.cost = 0.0
        state = start
        with probing():
            for t, dt in zip(ends[:-1], np.diff(ends), strict=True):
                is_sample = sampled is not None and abs(t / sampled.period - round(t / sampled.period)) < 1e-9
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
