"""Output feedback: the linear-quadratic regulator on a Kalman estimate, reduced to a modest order.

The order is cut by balancing the law's responses at the loop's own frequencies, weighted by the closed loop (Willcox
and Peraire, *Balanced model reduction via the proper orthogonal decomposition*). That needs no stable controller.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import linalg

from femctrl.base import checks
from femctrl.base.types import TINY, Array, Entries
from femctrl.control.design import (
    at_points,
    count_not_stable,
    design_for,
    kalman_filter,
    placed_like,
    point_keys,
    shown_eigenvalue,
)
from femctrl.control.lqr import Weights, regulator, with_integrators
from femctrl.control.protocol import ESTIMATION_ERROR, Law, given_keys
from femctrl.control.statespace import linear_combination
from femctrl.expressions.function import Given
from femctrl.expressions.tree import ONE, ZERO, Node, apply, total, variable
from femctrl.linear.design import Design, Linearised, OperatingPoint, design_needs
from femctrl.linear.model import Linearisation
from femctrl.linear.refinement import Finding
from femctrl.linear.roots import counted_roots
from femctrl.linear.statespace import Model
from femctrl.model.base import BasePlant, required_plant
from femctrl.model.parts import Parts, for_each
from femctrl.system.backend import MeshLike
from femctrl.system.system import State

_MOST_STATES = 40
_FREQUENCIES = 120
_MOST_CHECKS = 3  # of laws, against the full plant
#: Changes of the loop's gain: from one mesh to the next, at which a design stops and which it needs on the last; and
#: the least to which the order is cut, which is otherwise what the meshes have left
_SETTLED, _ACCEPTABLE, _FAITHFUL = 1e-3, 2e-2, 1e-5
_UNSEEN = 1e-8  # a mode's share in the sensors, relative to that of the modes beside it, that counts as none


class LQG(Law):
    """The feedback of ``LQR`` on a Kalman estimate, which reads only the sensors and starts at the steady state.

    The filter assumes white noise of intensity 1 at each input. The law is cut to a modest order, and the loop with
    the full plant is checked to be stable. The history has the L² norm of the estimate's error as ``estimation_error``.

    Parameters
    ----------
    sensors
        The names of the plant's outputs that it reads.
    input_weight, sensor_noise
        The weight of v² beside 2V, and the intensity of the white noise at a sensor. Each is one number, or a table.
    assumed_diffusion, set_point, integral_weight, cost, output, guess, mesh, about
        As for ``LQR``.

    Attributes
    ----------
    system
        The law as a ``scipy.signal.StateSpace`` from the sensors to the inputs, both less their steady values.
    """

    def __init__(
        self,
        plant: BasePlant,
        sensors: str | Sequence[str],
        input_weight: float | Mapping[str, float] = 1.0,
        sensor_noise: float | Mapping[str, float] = 1.0,
        *,
        assumed_diffusion: float | None = None,
        set_point: float | Mapping[str, float] | None = None,
        integral_weight: float | Mapping[str, float] | None = None,
        cost: Given | None = None,
        output: Given = "v",
        guess: Given | None = None,
        mesh: MeshLike = None,
        about: object = None,
    ) -> None:
        from scipy.signal import StateSpace  # slow to import

        super().__init__(required_plant(plant), assumed_diffusion)
        sensors = _checked_sensors(sensors, plant)
        intensities = for_each("controller.sensor_noise", sensor_noise, sensors, checks.positive)
        point = OperatingPoint.checked(output, set_point, guess, about)
        design = design_for(plant, "LQG", point, diffusion=self.assumed_diffusion, mesh=mesh)
        weights = Weights.of(design, input_weight, integral_weight, cost)
        self.plant = placed_like(plant, design)
        tracked = [str(output) for output, _ in point.targets[: len(weights.integrals)]]
        for output in (output for output in tracked if output not in sensors):
            raise ValueError(f"controller.integral_weight: {output} has a set point, and must be among the sensors")
        full, accuracy = _settled(design, sensors, weights, intensities)
        for small in _reductions(full, max(accuracy, _FAITHFUL)):
            self.parts, self.expression = _written_out(small.law, full.linear.steady, sensors, weights.states(design))
            if _is_stable(full.linear.steady, self.parts, self.expression):
                break
        else:
            raise ValueError(
                f"LQG finds no law of order up to {_MOST_STATES} under which the full plant is stable: the loop is "
                "too sensitive to what its model leaves out. Move or add a sensor, or raise sensor_noise"
            )
        self.system = StateSpace(
            *_integrating(small.law, np.eye(len(sensors))[[sensors.index(each) for each in tracked]])
        )
        if ESTIMATION_ERROR not in design.equations.scope:
            error = {ESTIMATION_ERROR: _estimation_error(full.linear, small.lifting)}
            self.parts = self.parts.joined(Parts("controller", outputs=error))
        own = given_keys(
            input_weight=input_weight, sensor_noise=sensor_noise, integral_weight=integral_weight, cost=cost
        )
        self.describe("lqg", sensors=sensors, **own, **point_keys(point))


def _checked_sensors(sensors: object, plant: BasePlant) -> list[str]:
    names = [sensors] if isinstance(sensors, str) else sensors
    if not isinstance(names, list | tuple) or not names:
        raise ValueError(
            f'controller.sensors must list the names of outputs, as in ["far"], not {checks.shown(sensors)}'
        )
    for name in names:
        if not isinstance(name, str) or name not in plant.outputs:
            known = f"it has {', '.join(plant.outputs)}" if plant.outputs else 'declare one, as far = "at(u, 1)"'
            raise ValueError(f"controller.sensors: the plant has no output {checks.shown(name)}; {known}")
    if len(set(names)) < len(names):
        raise ValueError("controller.sensors names an output twice")
    return list(names)


class _FullLaw(NamedTuple):
    """The law of the model's own order on one mesh. ``points`` are the values of s at which laws are compared."""

    linear: Linearised
    plant: Model
    law: Model
    points: Array

    def sensed(self) -> Array:
        """Return, at each point, what a disturbance at the inputs does to the sensors in the closed loop."""
        plant = self.plant.response(self.points)
        return plant @ np.linalg.inv(np.eye(plant.shape[2]) - self.law.response(self.points) @ plant)

    def distances_to(self, laws: Iterable[Model]) -> Iterator[float]:
        """Yield each other law's difference times that. The loop stays stable while this is below 1."""
        sensed = self.sensed()
        own = self.law.response(self.points)
        size = min(abs(own @ sensed).max(), 1.0) or 1.0
        for law in laws:
            yield float(abs((law.response(self.points) - own) @ sensed).max() / size)


def _settled(design: Design, sensors: list[str], weights: Weights, intensities: list[float]) -> tuple[_FullLaw, float]:
    """Return the law on the first mesh on which it hardly differs from that on the mesh before, and by how much."""

    def examine(state: State, before: _FullLaw | None) -> Finding[_FullLaw]:
        law = _full_law(design, design.linearised(state), sensors, weights, intensities)
        change = next(law.distances_to([before.law])) if before else np.inf
        return Finding(law, design_needs(law.linear), change / _SETTLED)

    found = design.settled(examine)
    if not found.excess * _SETTLED <= _ACCEPTABLE:
        raise ValueError("LQG's law did not converge on the design meshes; give it a finer first mesh")
    return found.value, _SETTLED * (1.0 if design.is_fixed else min(found.excess, 1.0))


def _full_law(
    design: Design, linear: Linearised, sensors: list[str], weights: Weights, intensities: list[float]
) -> _FullLaw:
    trees = {name: design.equations.scope[name] for name in sensors}
    plant = Model(linear.model.A, linear.model.B, *design.readout(linear, trees))
    _require_seen(plant, sensors)
    A, B, C, D = plant
    gain = regulator(design, linear, weights, "LQG")
    K, of_integrators = np.hsplit(gain, [len(A)])
    L = kalman_filter(plant, intensities, "LQG")
    # The integrators count as part of the plant and as further sensors, so that no reduction touches them.
    law = Model(
        A + B @ K - L @ (C + D @ K),
        np.hstack([L, (B - L @ D) @ of_integrators]),
        K,
        np.pad(of_integrators, ((0, 0), (len(C), 0))),
    )
    count = len(weights.integrals)
    plant = Model(
        *with_integrators(design, linear, weights),
        linalg.block_diag(C, *np.ones(count)),
        np.pad(D, ((0, count), (0, 0))),
    )
    poles = np.concatenate([np.linalg.eigvals(each) for each in (plant.A + plant.B @ gain, A - L @ C)])
    slowest = poles[np.argsort(-poles.real)[:12]]
    spread = np.geomspace(abs(slowest).min() / 30, 30 * abs(slowest).max(), _FREQUENCIES)
    return _FullLaw(linear, plant, law, 1j * np.append(spread, slowest.imag[slowest.imag > 0]))


def _require_seen(plant: Model, sensors: list[str]) -> None:
    """Refuse an unstable mode that no sensor sees."""
    rates, modes = np.linalg.eig(plant.A)
    order = np.lexsort((-rates.imag, -rates.real))
    rates = rates[order]
    unstable = count_not_stable(rates)
    seen = abs(plant.C @ modes[:, order[: unstable + 4]])
    shares = (seen / (seen.max(axis=1, keepdims=True) + TINY)).max(axis=0)
    for k in np.flatnonzero(shares[:unstable] <= _UNSEEN):
        raise ValueError(
            f"LQG cannot stabilise the plant: of its unstable modes, mode {k + 1}, whose eigenvalue is "
            f"{shown_eigenvalue(rates[k])}, is not seen by {' or '.join(sensors)}; move a sensor, or add one"
        )


class _SmallLaw(NamedTuple):
    """``lifting`` takes its states to the estimate, in the model's coordinates."""

    law: Model
    lifting: Array


def _reductions(full: _FullLaw, accuracy: float) -> Iterator[_SmallLaw]:
    """Yield the law of the least order that acts like the full one, and then the next best.

    Only those come into question that stabilise the model.
    """
    A, B, C, D = full.law
    unit = np.eye(len(A))
    reached = Model(A, B, unit, 0 * B).response(full.points) @ full.sensed()
    seen = Model(A.T, C.T, unit, 0 * C.T).response(full.points)
    reached, seen = (np.hstack([*each.real, *each.imag]) for each in (reached, seen))
    left, values, right = np.linalg.svd(seen.T @ reached)
    most = int(np.clip((values > 1e-13 * values[0]).sum(), 1, _MOST_STATES))
    scales = np.maximum(values[:most], TINY) ** -0.5
    lifting = reached @ right[:most].T * scales
    restriction = (seen @ left[:, :most] * scales).T
    A, B, C = restriction @ A @ lifting, restriction @ B, C @ lifting
    laws = [Model(A[:order, :order], B[:order], C[:, :order], D) for order in range(1, most + 1)]
    distances = np.maximum(list(full.distances_to(laws)), accuracy)
    stabilising = (k for k in distances.argsort(kind="stable") if _stabilises(laws[k], full.plant))
    for k in islice(stabilising, _MOST_CHECKS):
        yield _SmallLaw(laws[k], lifting[:, : k + 1])


def _stabilises(law: Model, plant: Model) -> bool:
    inputs = np.hstack([law.D @ plant.C, law.C])
    sensors = np.pad(plant.C, ((0, 0), (0, len(law.A)))) + plant.D @ inputs
    closed = linalg.block_diag(plant.A, law.A) + np.vstack([plant.B @ inputs, law.B @ sensors])
    return bool(np.linalg.eigvals(closed).real.max() < 0)


def _integrating(law: Model, tracked: Array) -> Model:
    """Return a law with the integrators as its last states. ``tracked`` picks their outputs from the sensors."""
    count, sensors = tracked.shape
    A = np.pad(np.hstack([law.A, law.B[:, sensors:]]), ((0, count), (0, 0)))
    return Model(
        A, np.vstack([law.B[:, :sensors], tracked]), np.hstack([law.C, law.D[:, sensors:]]), law.D[:, :sensors]
    )


def _state_names(order: int) -> list[str]:
    return [f"estimate_{k}" for k in range(order)]


def _written_out(
    law: Model, steady: State, sensors: list[str], integrators: dict[str, Entries]
) -> tuple[Parts, str | dict[str, str]]:
    """Return a law's states, and its formula for each input. They read the sensors by name."""
    equations = steady.system.equations
    names = _state_names(len(law.A))
    reads = [f"{name} - ({steady.value(equations.scope[name])!r})" for name in sensors]
    rates = [linear_combination(row, [*names, *reads, *integrators]) for row in np.hstack([law.A, law.B])]
    parts = Parts(
        "controller",
        states={name: {"rate": rate, "initial": 0} for name, rate in zip(names, rates, strict=True)} | integrators,
    )
    gains = np.hstack([law.C, law.D[:, len(sensors) :]])
    formulas = [
        f"{v!r} + {linear_combination(row, [*names, *integrators])}"
        for v, row in zip(steady.inputs, gains, strict=True)
    ]
    return parts, formulas[0] if len(formulas) == 1 else dict(zip(equations.names.inputs, formulas, strict=True))


def _is_stable(steady: State, parts: Parts, formula: object) -> bool:
    """Return whether a law makes a stable loop with the plant on a steady state's mesh, and not only with its model."""
    closed = steady.under(steady.system.equations.under(parts=parts, formula=formula, continuous=True))
    found = counted_roots(Linearisation(closed), None, _SETTLED)
    return bool(found.values.real.max() < 0 and not found.doubt)


def _estimation_error(linear: Linearised, lifting: Array) -> Node:
    """Return the L² distance of the plant's fields and states from their estimate."""
    steady = linear.steady
    system = steady.system
    equations = system.equations
    names = equations.names
    axes = [variable(axis) for axis in equations.scope.axes]
    amplitudes = [ONE, *map(variable, _state_names(lifting.shape[1]))]
    held = [variable(name) - value for name, value in zip(names.inputs, steady.inputs, strict=True)]
    pairs = list(
        zip([*amplitudes, *held], [steady.y, *(linear.model.basis @ lifting).T, *linear.model.direct.T], strict=True)
    )
    squares = ZERO
    for field in (name for name in names.fields if name not in names.multipliers):
        for k, name in enumerate(equations.components[field]):
            shapes = [(factor, system.field(y.copy(), field).components()[k]) for factor, y in pairs if y.any()]
            estimate = total(factor * at_points(shape, axes) for factor, shape in shapes)
            squares += equations.scope.integral((variable(name) - estimate) ** 2)
    for name in names.states:
        squares += (variable(name) - total(factor * float(y[system.layout.places[name]]) for factor, y in pairs)) ** 2
    return apply("sqrt", squares)
