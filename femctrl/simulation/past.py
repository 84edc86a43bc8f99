"""The stored past of the delayed signals."""

import hashlib
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from femctrl.base.types import Array, Entries, Section
from femctrl.expressions.function import is_probing
from femctrl.expressions.tree import Node, fold
from femctrl.model.scalars import Delay
from femctrl.simulation.events import AHEAD_OF_READING, reads_points
from femctrl.simulation.judge import Accepted, StepAttempt
from femctrl.simulation.schedule import Breaks, Forecast
from femctrl.timestep.protocols import Decision, Shorten

_SPACING = 0.5  # radians of the highest frequency, from one tap to the next
_WIDTH = 5.4  # taps; with it the filter passes a third of that frequency, and none of twice as much
_EDGES = np.arange(-32.5, 33)
#: How far the filter reads to each side, in radians of the highest frequency
REACH = _SPACING * _EDGES[-1]
_ORDERS = np.arange(9)
_POINTS = (1 + chebyshev.chebpts2(len(_ORDERS))) / 2
_TO_MODES = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, _ORDERS[-1]))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_MOST_PIECES = 100  # of one step; a signal that is rounding noise would take any number
_PASSES = 4  # through the loop, after which a kink is smooth enough for error control alone
_OVERLOOKED = 0.1  # of a signal's size, by which it may leave a step's polynomial between two stages


def _taps() -> Array:
    """Return the weights of the signal's means between the edges: a Gaussian times an even polynomial."""
    powers = np.array([0, 2, 4])[:, None]
    centres = (_EDGES[1:] + _EDGES[:-1]) / 2
    shapes = (centres / _WIDTH) ** powers * np.exp(-((centres / _WIDTH) ** 2) / 2)
    moments = np.diff(_EDGES ** (powers + 1)) / (powers + 1)
    return np.linalg.solve(moments @ shapes.T, [1, 0, 0]) @ shapes


_TAPS = _taps()


class Smoothed:
    """A signal that is given as Chebyshev series on adjoining pieces, without what lies above a frequency."""

    def __init__(self, starts: Array, lengths: Array, modes: Array, frequency: float) -> None:
        self._starts = starts
        self._lengths = lengths
        self._spacing = _SPACING / frequency
        self._modes = modes
        self._integrals = chebyshev.chebint(modes, lbnd=-1, axis=1) * lengths[:, None] / 2
        self._totals = np.append(0, self._integrals.sum(axis=1).cumsum())

    def __call__(self, times: Array) -> Array:
        edges = np.asarray(times)[..., None] + self._spacing * _EDGES
        return np.diff(self._integral(edges)) @ _TAPS / self._spacing

    def _integral(self, times: Array) -> Array:
        """Return it from the first piece's start. Beyond the pieces the signal keeps its value."""
        piece = (self._starts.searchsorted(times, "right") - 1).clip(0)
        offsets = times - self._starts[piece]
        inside = offsets.clip(0, self._lengths[piece])
        angles = np.arccos(2 * inside / self._lengths[piece] - 1)
        polynomials = np.cos(angles[..., None] * np.arange(self._integrals.shape[1]))
        values = (polynomials[..., :-1] * self._modes[piece]).sum(axis=-1)
        return self._totals[piece] + (polynomials * self._integrals[piece]).sum(axis=-1) + values * (offsets - inside)


class Past:
    """One signal over the last lag, as Chebyshev series on pieces. Its times are those at which the pieces act."""

    def __init__(self, lag: float) -> None:
        self.lag = lag
        self.start: float | None = None
        self.starts: list[float] = []
        self.lengths: list[float] = []
        self.modes: list[Array] = []
        self.size = 0.0  # the largest value that is remembered, or was until lately
        self._frequency = np.inf
        self._smoothed: Smoothed | None = None

    def first(self, times: Array) -> Array:
        return (self.start or 0.0) + 0 * times

    def __call__(self, times: Array) -> Array:
        """Where a state is only probed, the past is no datum of the problem, and has no value."""
        if is_probing() or not self.starts:
            return np.nan * times
        if self.reach:
            if self._smoothed is None:
                starts, lengths, modes = map(np.array, (self.starts, self.lengths, self.modes))
                self._smoothed = Smoothed(starts, lengths, modes, self._frequency)
            return self._smoothed(times)
        return np.array([self._at(t) for t in np.ravel(times).tolist()]).reshape(np.shape(times))

    @property
    def reach(self) -> float:
        """How far before and after a time the pieces are read."""
        return REACH / self._frequency

    def smooth(self, frequency: float) -> None:
        """From now on, leave out what lies above this frequency, as far as half the lag allows."""
        self._frequency = max(frequency, 2 * REACH / self.lag)
        self._smoothed = None

    def _at(self, t: float) -> float:
        k = max(bisect_right(self.starts, t) - 1, 0)
        share = min(max((t - self.starts[k]) / self.lengths[k], 0.0), 1.0)
        return float(np.cos(_ORDERS * np.arccos(2 * share - 1)).dot(self.modes[k]))

    def add(self, t: float, dt: float, signal: Callable[[Array], Array], tolerance: float) -> None:
        """Remember a step from t. ``signal`` takes its fractions, and is halved where one series does not hold it."""
        pending = deque([(0.0, 1.0)])
        done = dict[float, tuple[float, Array]]()
        while pending:
            low, high = pending.popleft()
            values = signal(low + (high - low) * _POINTS)
            modes = _TO_MODES @ values
            self.size = max(self.size, abs(values).max())
            if abs(modes[-2:]).sum() > 0.1 * tolerance * self.size and len(done) + len(pending) < _MOST_PIECES:
                pending += [(low, (low + high) / 2), ((low + high) / 2, high)]
            else:
                done[low] = high, modes
        for low, (high, modes) in sorted(done.items()):
            self.starts.append(max(t + self.lag + low * dt, *self.starts[-1:], 0.0))
            self.lengths.append((high - low) * dt)
            self.modes.append(modes)

    def forget_before(self, t: float) -> None:
        """Drop the pieces that have acted, once they are a quarter of all."""
        if 4 * (count := bisect_left(self.starts, t - self.reach) - 1) > len(self.starts):
            del self.starts[:count], self.lengths[:count], self.modes[:count]
            self.size = float(abs(np.array(self.modes)).sum(axis=1).max())

    def restore(self, stored: Section) -> None:
        """Take over the pieces that a run folder has."""
        self.starts = list(stored["starts"])
        self.lengths = list(stored["lengths"])
        self.modes = list(np.array(stored["modes"]))
        self.size = max((float(abs(modes).sum()) for modes in self.modes), default=0.0)

    def jumps_at(self, t: float, tolerance: float) -> bool:
        """The first piece follows the value before the lag, and counts as a jump."""
        step = abs(self._at(t) - self._at(np.nextafter(t, 0)))
        return t <= self.lag or step > 10 * tolerance * self.size

    def is_overlooked(self, t: float, dt: float, seen: Callable[[Array], Array], tolerance: float) -> bool:
        """Whether a step's stages, whose polynomial is ``seen``, have missed something that lies between them."""
        inner = self.starts[bisect_right(self.starts, t) : bisect_left(self.starts, t + dt)]
        if len(inner) < 2:
            return False
        edges = (np.array([t, *inner, t + dt]) - t) / dt
        halves = np.diff(edges)[:, None] / 2
        fractions = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
        misses = self(t + dt * fractions) - seen(fractions)
        area = dt * misses @ (halves * _WEIGHTS).ravel()
        return bool(abs(area) > tolerance * self.size * self.lag or abs(misses).max() > _OVERLOOKED * self.size)


class Memory:
    """The past of each delay, and ``arrivals``: when the run's disturbances come back, and after how many passes."""

    def __init__(self, delays: Sequence[Delay], tolerance: float) -> None:
        self._tolerance = tolerance
        self.shortest_lag = min(delay.lag for delay in delays)
        self._pasts = {delay.name: (delay, Past(delay.lag)) for delay in delays}
        self._reads_points = any(reads_points(delay.signal) for delay in delays)
        self._arrivals: list[tuple[float, int, str]] = []
        self._breaks = Breaks()
        self._t = 0.0

    def past_of(self, delay: Delay) -> Past:
        return self._pasts[delay.name][1]

    def horizon(self, span: float) -> float:
        """The time within which a new layer must be accurate, if the next stop comes after ``span``."""
        return min(span, self.shortest_lag) * (AHEAD_OF_READING if self._reads_points else 1)

    @property
    def breaks(self) -> Breaks:
        """The arrivals, as jumps of the equations."""
        return self._breaks

    def disturbed(self, t: float, passes: int = 0) -> None:
        """The equations have a jump or a kink at this time, which has been through the loop so often."""
        self._expect([*self._arrivals, *((t + past.lag, passes, name) for name, (_, past) in self._pasts.items())])

    def _expect(self, arrivals: list[tuple[float, int, str]]) -> None:
        self._arrivals = sorted(set(arrivals))
        after = np.unique([time for time, _, _ in self._arrivals])
        self._breaks = Breaks(Forecast(np.column_stack([np.nextafter(after, 0), after]), np.empty((0, 2))))

    def arrives(self, t: float) -> float | None:
        """If a disturbance comes back at this time, send it round again and return the exact time of its arrival."""
        latest = self._breaks.window(t)[0]
        due = [each for each in self._arrivals if each[0] <= latest]
        if not due:
            return None
        self._expect(self._arrivals[len(due) :])
        passes = min(
            0 if self._pasts[name][1].jumps_at(time, self._tolerance) else 1 + count for time, count, name in due
        )
        if passes < _PASSES:
            self.disturbed(t, passes)
        return latest

    def review(self, attempt: StepAttempt) -> Decision:
        """A long step must not pass over a brief event of the past."""
        step = attempt.step
        places = attempt.end.system.layout.places
        for name, (_, past) in self._pasts.items() if attempt.timing.is_controlled else ():
            own = step._replace(states=step.states[:, places[name]], increments=step.increments[:, places[name]])
            if attempt.timing.t >= past.lag and past.is_overlooked(
                attempt.timing.t, step.dt, own.states_at, self._tolerance
            ):
                return Shorten()
        return None

    @property
    def longest_step(self) -> float:
        """That of a step which reads only what earlier ones have left."""
        return min(past.lag - past.reach for _, past in self._pasts.values())

    def record(self, accepted: Accepted, highest_frequency: float) -> None:
        """Remember a step. What lies above the mesh's ``highest_frequency`` does not come back."""
        step = accepted.step
        system = accepted.end.system
        for delay, past in self._pasts.values():

            def signal(fractions: Array, tree: Node = delay.signal) -> Array:
                return system.scalars([tree], step.times_at(fractions), step.states_at(fractions))[:, 0]

            past.add(self._t, step.dt, signal, self._tolerance)
            past.smooth(highest_frequency)
            past.forget_before(self._t)
        self._t = accepted.end.t

    def stored(self) -> Entries:
        """As a run folder keeps it. Each past is known by its signal and its lag, or in old runs by its place."""
        return {
            _signature(delay): {
                "start": past.start,
                "starts": list(past.starts),
                "lengths": list(past.lengths),
                "modes": np.array(past.modes).tolist(),
                "arrivals": [[time, passes] for time, passes, own in self._arrivals if own == name],
            }
            for name, (delay, past) in self._pasts.items()
        }

    def restore(self, stored: Section | None, t: float) -> None:
        """Take over the memory of a run that has come to this time."""
        self._t = t
        arrivals = []
        for k, (name, (delay, past)) in enumerate(self._pasts.items()):
            known = stored or {}
            if (own := known.get(_signature(delay), known.get(f"{k} by {delay.lag!r}"))) is None:
                raise ValueError(
                    f"the run has not kept the past of what is now delayed by {delay.lag:g}; "
                    "it can be continued only with the delays that it was made with"
                )
            past.restore(own)
            past.start = own.get("start")
            arrivals += [(time, passes, name) for time, passes in own["arrivals"]]
        self._expect(arrivals)


def _signature(delay: Delay) -> str:
    """Equal in any process for equal delays. Python functions and tables are not told apart."""

    def visit(each: Node, args: list[str]) -> str:
        data = each.data if isinstance(each.data, str | float | tuple) else None
        return hashlib.sha256(repr((each.op, data, args)).encode()).hexdigest()[:16]

    return f"{fold([delay.signal], visit)[delay.signal]} by {delay.lag!r}"
