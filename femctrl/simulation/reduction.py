"""The mesh and the small model on which a linear plant is run.

Each mesh gives a model, and with it the responses to the data and to a step in each input. The mesh is refined until
all that is read of these responses has settled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femctrl.base.types import TINY, Array
from femctrl.control.sampled import after_unit_time
from femctrl.expressions.kinds import functions_of_time
from femctrl.expressions.program import program
from femctrl.expressions.tree import Node, leaves, names_of, substituted, variable
from femctrl.linear import steady
from femctrl.linear.refinement import Finding, needs_of, settled
from femctrl.linear.trajectory import MOST_ORDER, Trajectories
from femctrl.model.equations import WeakEquations
from femctrl.model.scope import T
from femctrl.system.backend import SHARED, Meshes, Opening
from femctrl.system.field import variation
from femctrl.system.settings import Settings
from femctrl.system.system import State

OF_MODEL = 0.1  # of the tolerance, that the model's own error may take
_BETWEEN_MESHES = 1.5  # tolerances; even beside a corner, the finer mesh is off by less than the change
_BY_ROUGHNESS = 1.5  # an error falls at least like this power of that in the energy's norm
_LEAST_LEFT = 0.25  # of the change between two meshes, that the finer is taken to be off by
_MOST_FALL = 10.0  # of the error from one mesh to the next, for which a model is made
TRIED = 24  # times at which two meshes' responses are compared, both evenly and in the logarithm
_GROWN = 5.0  # the log of the factor by which an unstable response is followed; a law must act sooner
_FAINT = 1e-2  # of what a reading would show of a field of the same size, below which it is zero
_DECAYED = 1e-6  # of its peak, below which a response is no longer followed


class Reduction(NamedTuple):
    """One mesh's model and data, and its trial responses: z by trial and time, and the readings there."""

    model: Trajectories
    data: State
    times: Array
    states: Array
    readings: Array
    amplitudes: Array
    error: float = 1.0  # until two meshes have been compared
    roughness: float = 0.0  # the estimated error in the energy's norm, where it is known
    at_a_point: Sequence[float] = ()  # the largest estimated relative error of a field, and its place
    coarser: "Reduction | None" = None  # that of the mesh before, if it too meets the tolerance


@dataclass(frozen=True)
class Reducer:
    """Finds the reduction of a linear loop with these ``signals`` of time, from a run's opening.

    Attributes
    ----------
    watched
        The scalars for which the tolerance holds.
    telling
        The times at which the signals show all their values, from 0 to the horizon.
    soonest
        The least time after a jump at which the state is read.
    """

    meshes: Meshes
    settings: Settings
    signals: Sequence[Node]
    watched: list[Node]
    telling: Array
    soonest: float

    def reduction(self, opening: Opening) -> Reduction | None:
        """Return it, or None if no model of modest order holds the responses. Undamped waves get the best there is."""
        meshes = self.meshes
        data = opening.data
        shared = study.settled if (study := SHARED.get()) else None
        earlier = shared.get(Reduction) if shared else None
        if earlier and (known := meshes.alike(earlier.model.system, data.system.equations)):
            found = self._examine(meshes.transfer(data, known), None).value
            found = found._replace(error=earlier.error, at_a_point=earlier.at_a_point)
        else:
            first = opening.adaptivity.carry(data, opening.adaptivity.system)
            limit = self.settings.max_unknowns
            most_unknowns = min(limit or 0, meshes.most_unknowns(data.system.equations, is_quick=False))
            found = settled(
                meshes, first, lambda system, _: meshes.transfer(data, system), self._examine, most_unknowns, limit
            ).value
        if not ((found.model.is_accurate or _has_waves(data)) and found.error < 1):
            return None
        if shared is not None:  # a study repeats its work, so it takes the least mesh that will do
            shared[Reduction] = found = found.coarser or found
        return found

    def _examine(self, data: State, before: Reduction | None) -> Finding[Reduction]:
        """Make one mesh's model, and compare its responses with those on the mesh before."""
        tolerance = self.settings.tolerance
        sizes = [(variation(values), abs(values).max()) for values in (each.u for each in data.fields().values())]
        spread = min((max(own / size, _FAINT**1.5) for own, size in sizes if size), default=1.0)
        expected = before.error / _MOST_FALL if before and before.error < 1 else 0.0  # on a mesh that will not do
        accuracy = OF_MODEL * max(tolerance, expected) * spread
        most_order = MOST_ORDER // 2 if _has_waves(data) and before is None else MOST_ORDER  # so that two models differ
        is_mild = self._reads_only_displacements(data.system.equations)
        model = Trajectories(data, self.meshes, self.signals, self.telling, self.soonest, accuracy, most_order, is_mild)
        if before and not 1 / 2 < self._followed_until(model) / before.times[-1] < 2:
            # The meshes disagree on how fast the loop grows, as where a projection has made up a mode.
            return Finding(before._replace(error=1.0), needs_of(data), 0.0, is_whole=True)
        found = self._trials(model, data, before)
        responses = np.concatenate(found.states[:, [0, len(found.times) // 2, -1]]) @ model.lifting
        needs = needs_of(data._replace(y=0 * data.y), responses[responses.any(axis=1)][::2])
        if not (model.is_accurate or _has_waves(data)):
            return Finding(found, needs, 0.0, is_whole=True)
        if before is None:
            return Finding(found, needs)
        in_mean, at_a_point, place = _change_of_fields(found, before)
        change = max(_change_of_readings(found, before, self.watched), in_mean)
        if not model.is_accurate:  # waves of every length, which a finer mesh would not hold either
            return Finding(found._replace(error=min(change, 1 - tolerance)), needs, 0.0, is_whole=True)
        has_same_degree = data.system.space.degree == before.data.system.space.degree
        if has_same_degree or change > _BETWEEN_MESHES * tolerance:
            errors = self.meshes.errors(needs)
            needs = needs._replace(errors=errors)
            found = found._replace(roughness=float(np.linalg.norm(errors)))
        fall = (found.roughness / before.roughness) ** _BY_ROUGHNESS if has_same_degree and before.roughness else 1.0
        is_whole = fall < 0.5
        share = max(fall / (1 - fall), _LEAST_LEFT) if is_whole else 1 / _BETWEEN_MESHES
        error = max(share * change, OF_MODEL * expected)
        found = found._replace(error=error, at_a_point=[share * at_a_point, *place.tolist()])
        if change <= tolerance and not expected > tolerance:
            found = found._replace(coarser=before._replace(error=change, at_a_point=[at_a_point, *place.tolist()]))
        return Finding(found, needs, error / tolerance, is_whole)

    def _reads_only_displacements(self, equations: WeakEquations) -> bool:
        """Return whether a loop reads no more of its solids than where they are, apart from V."""
        read = names_of(tree for tree in self.watched if tree is not equations.energy.V) & equations.scope.pointwise
        displacements = {field.test for field in equations.fields if field.is_velocity}
        is_known = equations.law.formulas or equations.names.unused_inputs  # a Python law may read anything
        return bool(displacements and is_known) and read <= {*displacements, *equations.domain.axes}

    def _followed_until(self, model: Trajectories) -> float:
        """Return the end of the trial responses: the horizon, or sooner if they grow."""
        growth = model.poles.real.max(initial=0)
        return float(min(self.telling[-1], _GROWN / growth if growth > 0 else np.inf))

    def _trials(self, model: Trajectories, data: State, before: Reduction | None) -> Reduction:
        """Return the response to the data, and the same with a step in each input and each function of t."""
        end = self._followed_until(model)
        doublings = self.soonest * 2.0 ** np.arange(max(np.log2(end / TRIED / self.soonest), 0))
        times = before.times if before else np.concatenate([doublings, end * np.arange(1, TRIED + 1) / TRIED])
        stepped = [*range(model.inputs.start, model.inputs.stop), *model.signals[0]]
        z = np.vstack([model.start, np.eye(len(model.A))[stepped], *model.taps.values()])
        states = []
        for duration in np.diff(times, prepend=0):
            states.append(z := z @ model.flow(duration))
        responses = np.stack(states, axis=1)
        responses[..., model.of_law] = 0
        norms = np.linalg.norm(responses[..., : model.order], axis=2).max(axis=1)
        alike = np.divide(norms[0] or norms, norms, out=np.ones(len(norms)), where=norms > 0)
        amplitudes = before.amplitudes if before else alike[:, None, None]
        if before is None and norms[0]:  # a step counts as much as the data's own variation
            main = model.lifting[:, model.system.layout.slices[data.system.equations.names.main]]
            free = responses[0, [0, -1]] @ main
            amplitudes = amplitudes * max(variation(free) / (abs(free).max() + TINY), _FAINT**1.5)
        trials = np.concatenate([responses[:1], responses[:1] + (amplitudes * responses)[1:]])
        trials = trials if norms[0] or len(trials) == 1 else trials[1:]
        every = trials.reshape(-1, trials.shape[-1])
        readings = [model.read(tree, np.tile(times, len(trials)), every) for tree in self.watched]
        return Reduction(model, data, times, trials, np.reshape(readings, (-1, *trials.shape[:2])), amplitudes)


class DigitalStates:
    """The states of a sampled law whose rates are not linear, as under anti-windup, or which read noise.

    They read only what is held, and the plant does not read them. So they are integrated by themselves from stop to
    stop, and the model is given their mean rates. In its ``equations`` each rate is a tap.
    """

    def __init__(self, clean: WeakEquations, noisy: WeakEquations) -> None:
        self.equations = clean.under(taps=frozenset(["rates"]))
        self._names = list(clean.closure.parts.states)
        self.signals = functions_of_time([clean.rates[name] for name in self._names])
        rates = [noisy.rates[name] for name in self._names]
        self._read = [leaf for leaf in dict.fromkeys([*map(variable, self._names), *leaves(rates)]) if leaf is not T]
        plain = {leaf: variable(f"@{k}") for k, leaf in enumerate(self._read)}
        inputs = (*(each.data for each in plain.values()), "t")
        self._rates = program(tuple(substituted(rates, plain)), inputs).bind()

    @classmethod
    def of(cls, clean: WeakEquations, noisy: WeakEquations) -> "DigitalStates | None":
        """Return those of a loop, if its law has nothing but such states."""
        is_digital = "readings" in clean.closure.taps and not (clean.closure.parts.fields or noisy.relays)
        return cls(clean, noisy) if is_digital and clean.closure.parts.states else None

    def mean_rates(self, read: Callable[[Node], float], start: float, end: float) -> dict[str, float]:
        """Return the value of each of the model's taps between two times. ``read`` gives any scalar at the first."""
        first, held = np.split([*map(read, self._read)], [len(self._names)])

        def rates(share: float, states: Array) -> Array:
            return (end - start) * np.array(self._rates([*states, *held, np.array(start + share * (end - start))]))

        means = (after_unit_time(rates, first) - first) / (end - start)
        taps = (self.equations.rates[name] for name in self._names)
        return {tap.data: mean for tap, mean in zip(taps, means.tolist(), strict=True) if tap.names}


def _has_waves(state: State) -> bool:
    return any(field.is_wave for field in state.system.equations.traits)


def _change_of_readings(fine: Reduction, coarse: Reduction, trees: list[Node]) -> float:
    """Return the largest, relative to what each reading still reaches later, or to its variation if that is less."""
    if not trees:
        return 0.0
    values = fine.readings
    later = np.maximum.accumulate(abs(values)[..., ::-1], axis=-1)[..., ::-1]
    felt = _faintest(fine, trees)[:, None]
    ranges = np.ptp(
        np.concatenate([values, fine.data.read(trees)[:, None, None] + 0 * values[..., :1]], axis=-1),
        axis=-1,
        keepdims=True,
    )
    scales = np.maximum(np.minimum(np.maximum(later, _DECAYED * later[..., :1]), ranges), np.fmax(felt, 1e-9 * later))
    return float(np.nan_to_num(abs(values - coarse.readings) / (scales + TINY)).max())


def _faintest(found: Reduction, trees: list[Node]) -> Array:
    """Return, by reading and time, what a faint change would show that is in proportion to the data's response."""
    states = [found.model.state(0.0, z) for z in found.states[0]]
    names = found.model.system.equations.names
    sizes = np.array([[variation(state.part(name)) for name in names.components] for state in states])
    later = np.maximum.accumulate(sizes[::-1])[::-1]
    state = states[len(states) // 2]
    changed = state.y + np.vstack([0 * state.y, _FAINT * steady.directions(state, later[0])[:2]])
    base, *others = state.system.scalars(trees, np.zeros(len(changed)), changed)
    left = np.divide(later, later[0], out=np.ones(later.shape), where=later[0] > 0)[:, : len(names.fields)].min(axis=1)
    return np.outer(np.fmax.reduce(abs(others - base)), np.maximum(left, _DECAYED))


def _change_of_fields(fine: Reduction, coarse: Reduction) -> tuple[float, float, Array]:
    """Return the largest in the mean square at a few times, and the largest at a point, with its place.

    A velocity and a pressure count only where they are read.
    """
    system = fine.model.system
    picked = [len(fine.times) - TRIED, len(fine.times) - TRIED // 2, -1]
    seen = [0, *picked]  # the soonest counts only for the error at a point
    own, other = (each.states[:, seen] @ each.model.lifting for each in (fine, coarse))
    changes = own - system.interpolate(np.concatenate(other), coarse.model.system).reshape(own.shape)
    worst = 0.0
    at_a_point = 0.0, system.space.points[0]
    for field in (
        each for each in system.equations.traits if not (each.is_velocity or each.is_multiplier or each.is_derivative)
    ):
        part = system.layout.slices[field.name]
        with_mass = system.layout.slices[f"{field.name}_t"] if field.is_wave else part
        volumes = abs(fine.model.projection.loop.pencil.mass.diagonal()[with_mass]) + TINY
        errors = np.sqrt(changes[:, 1:, part] ** 2 @ volumes / volumes.sum())
        for trial, values in zip(errors, own[:, 1:, part], strict=True):
            sizes = [
                min(abs(values[k:]).max(), variation(np.append(values, fine.data.y[part]))) for k in range(len(picked))
            ]
            worst = max(worst, float((trial / (np.maximum(sizes, _DECAYED * sizes[0]) + TINY)).max()))
        size = variation(np.append(own[..., part], fine.data.y[part]))
        relative = abs(changes[..., part]).max(axis=(0, 1)) / (size + TINY)
        if relative.max() > at_a_point[0]:
            at_a_point = float(relative.max()), fine.data.positions(field.name)[relative.argmax()]
    return worst, *at_a_point
