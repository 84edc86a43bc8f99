"""The roots of a loop on one mesh, counted along a line just to the right of the leading one.

If the model's loop gain is good all along that line, the model has every root to its right, by the argument principle.
Modes that the loop does not touch are the open loop's. Its numerical range bounds them, and where that reaches beyond
the line, the response to a random load must be good there too.
"""

from typing import NamedTuple

import numpy as np

from femctrl.base.types import Array
from femctrl.linear.feedback import Feedback, Sampling, feedback_on, relative_to_return
from femctrl.linear.krylov import Miss, Projection, frequencies_for
from femctrl.linear.model import Linearisation
from femctrl.system.backend import SHARED

_BESIDE = 1e-2  # of the leading root's rate, by which the line lies to its right
_LEAST_BESIDE = 1e-6  # the same, of its size
_GOOD = 0.05  # the error of the gain, beside I − Λ, that the model may have anywhere on the line
_SEEN = 1e-3  # the relative error of a random response, below which it hides no mode
_AGREED = 0.1  # the difference of two meshes' gains, beside I − Λ, up to which they count the same roots
_FOR_PASSIVE = 150  # the order up to which a passive loop's leading root is sought; the word does not need it
_ROUNDING = 1e-14  # of the shift
_DROWNED = 1e-6  # of the shift, below which a root is found again with a smaller one
_SHIFTS = 3  # of those smaller ones, at most
_WITH_NOISE = 12  # roots, from the right and from zero, whose rounding is estimated


class Roots(NamedTuple):
    """The roots' ``values``, and the ``noise`` that rounding gives their real and imaginary parts.

    None is missing to the right of ``line``, unless ``doubt`` says why one may be. A loop that ``is_passive`` has no
    growing mode, however many it has.
    """

    values: Array
    noise: Array
    projection: Projection
    feedback: Feedback
    #: The model's states and inputs in each mode
    vectors: tuple[Array, Array]
    line: float = np.inf
    is_passive: bool = False
    doubt: str | None = None

    def modes(self, chosen: Array) -> Array:
        """Return some of the eigenvectors, as rows."""
        return self.projection.lifted(*(each[:, chosen] for each in self.vectors))

    def points(self, line: float) -> Array:
        """Return points on a line at which the loop's gain shows all its features."""
        return _points(self.projection, [self.feedback], line, self.values)


def rough_roots(projection: Projection, sampling: Sampling | None, delay_order: int = 0) -> Roots:
    """Return the roots of a projection as it stands; with a ``delay_order``, those that its approximants reach."""
    feedback = feedback_on(projection, projection.model(), sampling)
    found = (
        feedback.roots_near(delay_order)
        if delay_order and not sampling and projection.loop.lags.any()
        else feedback.roots()
    )
    noise = _ROUNDING * abs(projection.shift - found.values) * (1 + 1j)
    return Roots(found.values, noise, projection, feedback, (found.states, found.inputs), doubt=found.doubt)


def counted_roots(loop: Linearisation, sampling: Sampling | None, accuracy: float) -> Roots:
    """Return a loop's roots, with the leading one to a relative accuracy."""
    projection = _for_counting(loop)
    count = _Count(projection, sampling, accuracy)
    is_complete = projection.refine(count.along_the_lead, _FOR_PASSIVE if loop.is_collocated else np.iinfo(int).max)
    found = count.roots
    line = _line_beside(found)
    word = max(line, _LEAST_BESIDE * loop.shift)
    is_passive = sampling is None and loop.is_collocated and _is_passive(found, word)
    if not is_complete:  # the word needs only the imaginary axis
        line = word
        is_complete = projection.refine(lambda: count.along(word, is_passive))
        found = count.roots
    if not is_complete and not found.doubt:
        found = found._replace(doubt=f"a model of {projection.order} states does not hold all modes that could grow")
    return with_noise(found._replace(line=line, is_passive=is_passive), sampling)


def _for_counting(loop: Linearisation) -> Projection:
    """Return a first model with random loads, or that of a study's earlier trial with the same open loop."""
    models = study.models if (study := SHARED.get()) else []
    for projection in models:
        if projection.order < _FOR_PASSIVE and projection.loop.pencil.is_same(loop.pencil):
            projection.close_by(loop)
            return projection
    projection = Projection(loop, random=2)
    if not projection.is_exact:  # a source that is steep in a small place makes a mode that grows very fast
        projection.expand(complex((loop.shift * loop.fastest) ** 0.5), slice(None), 3)
        models.append(projection)
    return projection


def _line_beside(found: Roots) -> float:
    lead = _lead(found)
    return float(lead.real + _BESIDE * abs(lead.real) + _LEAST_BESIDE * (abs(lead) + abs(found.projection.shift)))


def _lead(found: Roots) -> complex:
    """Return the rightmost root. Of those that only rounding tells apart, it is the slowest."""
    if not found.values.size:
        return complex(-abs(found.projection.shift))
    lead = found.values[(found.values.real - _LEAST_BESIDE / 10 * abs(found.values)).argmax()]
    return complex(lead.real, abs(lead.imag))


def _is_passive(found: Roots, line: float) -> bool:
    """Return whether the loop's gain gives back no power at any frequency, and no mode grows."""
    gains = np.linalg.eigvals(found.feedback.gain(found.points(line)))
    is_still = (found.values.real <= line + _LEAST_BESIDE * abs(found.values)).all() and _lead(found).real < line
    return bool(is_still and line <= _LEAST_BESIDE**0.5 * abs(found.projection.shift) and (gains.real <= _GOOD).all())


def _points(projection: Projection, loops: list[Feedback], line: float, roots: Array) -> Array:
    poles = np.concatenate([roots, *(projection.poles(each.triangular) for each in loops)])
    lowest = abs(np.append(poles, projection.shift) - line).min() / 3
    lowest = max(lowest, _LEAST_BESIDE * abs(projection.shift))
    return line + 1j * frequencies_for(poles, line, lowest, 10 * projection.loop.fastest)


class _Count:
    """Assesses a projection along a line, and keeps the roots that it has."""

    def __init__(self, projection: Projection, sampling: Sampling | None, accuracy: float) -> None:
        self._projection = projection
        self._sampling = sampling
        self._accuracy = accuracy
        self._known: tuple[int, Roots] | None = None

    @property
    def roots(self) -> Roots:
        if self._known is None or self._known[0] != self._projection.order:
            self._known = self._projection.order, rough_roots(self._projection, self._sampling)
        return self._known[1]

    def along_the_lead(self) -> Miss:
        return self.along(_line_beside(self.roots), False)

    def along(self, line: float, is_passive: bool) -> Miss:
        """Return the worse of the errors of the loop's gain, and of the response to the random loads."""
        projection = self._projection
        found = self.roots
        model = projection.model()
        harmonic = projection.harmonic(model)
        other = Feedback(projection, harmonic)
        lead = _lead(found)
        points = np.append(line + 1j * lead.imag, _points(projection, [found.feedback, other], line, found.values))
        is_first = np.arange(len(points)) == 0
        # At the line, a root's error shows as a share of its distance.
        at_lead = min(self._accuracy * (abs(lead) + _LEAST_BESIDE * abs(projection.shift)) / abs(line - lead.real), 1)
        errors = (found.feedback.open_gain(points) - other.open_gain(points)) * found.feedback.share(points)[
            :, None, None
        ]
        excess = relative_to_return(found.feedback.gain(points), errors) / np.where(is_first, _GOOD * at_lead, _GOOD)
        if (excess * (is_first | (not is_passive)) > 1).any():
            return Miss(points, excess * (is_first | (not is_passive)), projection.channels)
        band = projection.band(model, line)
        poles = projection.poles(found.feedback.triangular)
        slowest = poles[abs(poles.real - line).argsort()[:1]]  # which may lead, and be no part of the loop
        points = np.append(line + 1j * abs(slowest.imag), points[points.imag <= (-1 if band is None else 1.2 * band)])
        points = np.append(points, 2 * poles[poles.real > line].real - line + 1j * abs(poles[poles.real > line].imag))
        return projection.state_miss(model, harmonic, points, projection.further, _SEEN)


def with_noise(found: Roots, sampling: Sampling | None, depth: int = _SHIFTS) -> Roots:
    """Return the roots with their rounding. Those that the shift's own rounding drowns are found again."""
    projection = found.projection
    values = found.values
    chosen = np.union1d(np.argsort(-values.real)[:_WITH_NOISE], abs(values).argsort()[:_WITH_NOISE])
    own = np.zeros(len(values), complex)
    modes = found.modes(chosen)
    own[chosen] = projection.loop.noise_of(
        projection.solve, projection.shift, values[chosen], modes, projection.weights
    )
    is_drowned = (abs(values) < _DROWNED * abs(projection.shift)) & (_DROWNED * abs(values) < abs(found.noise + own))
    is_drowned &= (abs(own) < abs(found.noise)) | (
        depth == _SHIFTS
    )  # beside fast parts, the first estimate is too large
    found = found._replace(noise=found.noise + np.nan_to_num(own))
    if not depth or sampling or not is_drowned.any():
        return found
    slow = Projection(projection.loop, shift=_DROWNED * projection.shift, random=2)
    again = with_noise(rough_roots(slow, None), None, depth - 1)
    is_slow, was_slow = (abs(each) < _DROWNED**0.5 * abs(projection.shift) for each in (again.values, values))
    if is_slow.sum() != was_slow.sum():
        return found
    values, noise = values.copy(), found.noise.copy()
    places = np.flatnonzero(was_slow)[values[was_slow].real.argsort()]
    order = np.flatnonzero(is_slow)[again.values[is_slow].real.argsort()]
    values[places], noise[places] = again.values[order], again.noise[order]
    return found._replace(values=values, noise=noise)


def disagreement(fine: Roots, coarse: Roots, known: Array, errors: Array) -> Array:
    """Return the points of the line at which two meshes' gains differ so much that they may count other roots.

    Beside a ``known`` root, they may differ by what its error explains.
    Where the sensor is at the actuator, the gain need not fall, and no mesh holds its size. Then its phase decides.
    """
    loop = fine.projection.loop
    points = fine.points(fine.line)
    is_explained = (_AGREED / 3 * abs(points[:, None] - known) < abs(errors)).any(axis=1)
    points = points[(points.imag <= fine.feedback.nyquist) & ~is_explained]
    own, other = fine.feedback.gain(points), coarse.feedback.gain(points)
    differs = relative_to_return(own, own - other) > _AGREED
    if loop.is_collocated or loop.reads_flux:
        returns = [np.linalg.det(np.eye(own.shape[1]) - each) for each in (own, other)]
        differs &= ((returns[0] * returns[1].conj()).real <= 0) & ((returns[0].real <= 0) | (returns[1].real <= 0))
    elif loop.has_distant_sensor and not loop.lags.any():
        # Two meshes may agree by chance where neither follows the signal to the sensor.
        system, t, y = loop.state
        is_too_fast = points.imag * system.crossing_time(t, y) > 1
        differs |= is_too_fast & (abs(own).max(axis=(1, 2), initial=0) > 1)
    return points[differs]


def responses_at(projection: Projection, points: Array) -> Array:
    """Return the response to each channel at these points, as rows of y."""
    model = projection.model().part(slice(0), projection.channels)
    states = np.hstack(list(model.states(projection.inverted(points)))) if len(points) else model.B[:, :0]
    responses = projection.lifted(states, np.tile(np.eye(model.B.shape[1]), len(points)))
    return responses[responses[:, : len(projection.loop.pencil.order)].any(axis=1)]


def lowest_roots(loop: Linearisation, count: int, accuracy: float, multiple: int) -> tuple[Roots, Array]:
    """Return a loop's roots, and the indices of those nearest to zero, with one for each conjugate pair.

    A root that is repeated is found up to ``multiple`` times.
    """
    projection = Projection(loop, random=min(count, multiple))

    def lowest(found: Roots) -> Array:
        upper = np.flatnonzero(found.values.imag >= 0)
        return upper[abs(found.values[upper]).argsort()[:count]]

    def assess() -> Miss:
        found = rough_roots(projection, None)
        values = found.values[lowest(found)]
        others = Feedback(projection, projection.harmonic(projection.model())).roots().values
        sizes = np.maximum(abs(values), _BESIDE * abs(values).max())
        excess = abs(values[:, None] - others).min(axis=1) / (accuracy * sizes)
        return Miss(values + _BESIDE * sizes, excess + 2 * (len(values) < count), projection.further)

    projection.refine(assess)
    found = with_noise(rough_roots(projection, None), None, 0)
    return found, lowest(found)
