"""A state-space model of modest order with the plant's frequency response.

The small model of the plant is projected once more, on the principal directions of its responses in the band. That
keeps a stable plant stable, and goes on to rounding. Balanced truncation would stop near 1e-8, and needs a stable
plant.
"""

from typing import NamedTuple

import numpy as np

from femctrl.base.types import TINY, Array, Section
from femctrl.linear.design import Design
from femctrl.linear.feedback import with_delays
from femctrl.linear.krylov import Miss, Projection, frequencies_for
from femctrl.linear.model import Linearisation
from femctrl.linear.refinement import Finding, needs_of
from femctrl.linear.roots import counted_roots, responses_at
from femctrl.linear.statespace import Model, in_time, reach
from femctrl.system.system import State

_DELAY_ORDER = 48  # of the approximant of each delay
_MOST_STATES = 120  # for each input
_FAINT = 1e-3  # of a gain's largest value, below which its error is absolute
_OFF_AXIS = 1e-3  # of their frequency, by which the points lie to the right of any undamped pole
_BLURRED = 0.07  # the same between two meshes, so that the error of a resonance is that of its frequency
_BETWEEN_MESHES = 10.0  # times the accuracy; the change from one mesh to the next is far above the finer one's error


class Response(NamedTuple):
    """A ``model`` in s, and its largest relative ``error`` up to the ``bandwidth``."""

    model: Model
    error: float
    bandwidth: float


class _Level(NamedTuple):
    """One mesh's model from the inputs to the outputs, in 1 / (shift − s), and the points of the band."""

    model: Model
    shift: float
    points: Array

    def response(self, points: Array) -> Array:
        return self.model.response(1 / (self.shift - points))


def _errors(one: Array, other: Array) -> Array:
    """Return those at each point, relative to each gain where that has not fallen too far."""
    sizes = np.maximum(abs(other), _FAINT * abs(other).max(axis=0))
    return (abs(one - other) / (sizes + TINY)).max(axis=(1, 2))


def _to_outputs(projection: Projection, model: Model) -> Model:
    """Return a projection's model from the inputs to the outputs, with the delays closed through approximants."""
    loop = projection.loop
    own = model.part(slice(None), projection.channels)
    closed = with_delays(own, loop.lags, projection.shift, _DELAY_ORDER, np.zeros(len(loop.lags), bool))
    return closed.part(slice(2 * len(loop.lags), len(own.C)), slice(len(loop.state.inputs)))


def _band(poles: Array, longest_lag: float, bandwidth: float | None) -> float:
    widest = reach(_DELAY_ORDER) / longest_lag if longest_lag else np.inf
    if bandwidth and bandwidth > widest:
        raise ValueError(f"with a lag of {longest_lag:g}, the bandwidth can be {widest:.3g} at most")
    usual = max(10 * np.sort(abs(poles))[:2].max(initial=0), 3 * abs(poles[poles.real > 0]).max(initial=0))
    return bandwidth or min(usual, widest / 4)


def small_model(
    design: Design, outputs: Section, bandwidth: float | None, accuracy: float, order: int | None
) -> Response:
    """Return the model of least order that has this accuracy in the band, or else the one of this ``order``."""
    trees = {name: design.equations.scalar(each, f"outputs.{name}") for name, each in outputs.items()}
    first = counted_roots(Linearisation(design.first), None, accuracy)
    band = _band(first.values, first.projection.loop.lags.max(), bandwidth) or first.projection.loop.shift

    def examine(state: State, before: _Level | None) -> Finding[_Level]:
        projection = Projection(Linearisation(state), outputs=design.rows_of(state, trees))
        levels: list[_Level] = []

        def assess() -> Miss:
            model = projection.model()
            own, other = (_to_outputs(projection, each) for each in (model, projection.harmonic(model)))
            frequencies = frequencies_for(projection.poles(own.triangular()), 0.0, 1e-3 * band, band)[1:]
            points = frequencies[frequencies <= band] * (_OFF_AXIS + 1j)
            levels[:] = [_Level(each, projection.shift.real, points) for each in (own, other)]
            errors = _errors(*(each.response(points) for each in levels))
            return Miss(points, errors / (accuracy / 3), projection.channels)

        projection.refine(assess)
        if not levels:
            assess()
        level = levels[0]
        wide = level.points + _BLURRED * abs(level.points)
        errors = _errors(before.response(wide), level.response(wide)) if before else np.ones(1) * np.inf
        worst = level.points[[int(errors.argmax()), -1]]
        needs = needs_of(state, responses=responses_at(projection, worst))
        return Finding(level, needs, errors.max() / (_BETWEEN_MESHES * accuracy))

    found = design.settled(examine)
    if found.excess > 1 and order is None:
        raise ValueError(
            "the plant's response did not converge on the design meshes; lower the bandwidth or the accuracy"
        )
    model, error = _truncated(found.value, accuracy, order)
    return Response(model, max(error, found.excess * accuracy), band)


def _truncated(full: _Level, accuracy: float, order: int | None) -> tuple[Model, float]:
    """Return a model in s, and its error.

    It has no unstable pole that the full one lacks, unless its order is given.
    """
    inverted = 1 / (full.shift - full.points)
    wanted = full.response(full.points)
    states = np.hstack(list(full.model.states(inverted)))
    states = states / (np.linalg.norm(states, axis=0) + TINY)
    directions, sizes, _ = np.linalg.svd(np.hstack([states.real, states.imag]), full_matrices=False)
    poles = full.shift - 1 / (np.linalg.eigvals(full.model.A) + TINY)
    most = min(int((sizes > 1e-15 * sizes.max(initial=0)).sum()), _MOST_STATES * full.model.B.shape[1])
    for count in range(most + 1) if order is None else [min(order, most)]:
        small = in_time(full.model.projected(directions[:, :count]), full.shift).model
        error = float(_errors(small.response(full.points), wanted).max())
        unstable = [pole for pole in np.linalg.eigvals(small.A) if pole.real > 1e-9 * full.shift]
        is_faithful = all(abs(poles - pole).min() < 1e-4 * (full.shift + abs(pole)) for pole in unstable)
        if order is not None or (error <= accuracy and is_faithful):
            return small, error
    raise ValueError(f"no model of up to {most} states meets the accuracy; lower it, or the bandwidth")
