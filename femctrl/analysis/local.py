"""The steady state nearest to a run's end, its spectrum, and whether the run is close enough for that to apply.

Along a mode whose eigenvalue is zero, the nonlinear terms decide whether the loop can rest. They vanish if the mode is
a conserved amount, or if the steady states form a line along it, as they do under an adaptive gain.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from femctrl.analysis.closedloop import ClosedLoopAnalysis
from femctrl.analysis.spectrum import Aim, Spectrum, Unsettled, confirmed
from femctrl.analysis.waves import any_spectrum
from femctrl.base.types import Array
from femctrl.expressions.kinds import has_kinks
from femctrl.linear import steady
from femctrl.linear.model import Drifting, Linearisation, NoSpectrum
from femctrl.simulation.record import Record
from femctrl.system.consistency import with_fluxes_met
from femctrl.system.field import Field
from femctrl.system.system import State

_SHORT = 1 / 128  # of the way back, over which the loop is taken to be linear
_REACH = 0.25  # of the distance to the steady state, by which the linear model may miss it
Neutrality = Literal["conserved", "line", "drifts", "unknown"]

_AMPLITUDES = 10.0 ** np.arange(-2, 13)  # of the run's sizes; a high power of u shows only far above small data
_ROUNDING = 1e-8  # of the terms of a sum, with an eigenvector among their factors


class LocalModel(NamedTuple):
    """The loop near a steady state.

    The leading eigenvalue is the first that is not zero. ``miss`` is how far from linear the loop is between
    there and the run's end. ``slip`` is the relative error of the steady state along its neutral modes.
    """

    spectrum: Spectrum
    index_of_leading: int
    miss: float
    slip: float
    is_origin: bool

    @property
    def leading(self) -> complex:
        return complex(self.spectrum.eigenvalues[self.index_of_leading])

    @property
    def sign(self) -> int:
        """−1 if the steady state is stable, 1 if it is unstable, and 0 if the eigenvalues do not tell."""
        return self.spectrum.sign(self.index_of_leading)

    @property
    def is_near(self) -> bool:
        """Whether the linearisation applies. The nonlinearity allowed shrinks with the damping ratio."""
        if not np.isfinite(self.leading):
            return self.miss <= _REACH
        return self.miss <= max(_REACH * min(2 * abs(self.leading.real) / abs(self.leading), 1), 1e-6)

    @property
    def fades_slowly(self) -> bool:
        """Whether every slow mode decays, while the damping of ever faster waves tends to zero."""
        found = self.spectrum
        slow = np.argsort(abs(found.eigenvalues))[:4]
        return bool(
            found.is_essential and not self.sign and len(slow) > 1 and all(found.sign(k) < 0 for k in slow if k)
        )

    @property
    def name(self) -> str:
        return "The origin" if self.is_origin else "The nearest steady state"

    @property
    def V(self) -> float:
        return self.spectrum.steady_value("V")[0]

    def rate(self, factor: float = 1) -> str:
        """A multiple of the leading real part, to the digits that two meshes confirm."""
        error = self.spectrum.rate_errors[self.index_of_leading] + self.slip * abs(self.leading.real)
        return confirmed(factor * self.leading.real, factor * error, 4)


class LocalAnalysis:
    """Looks at a loop near a run's ``last`` state. Where ``model`` finds none, these attributes say why.

    Attributes
    ----------
    is_unsettled
        The eigenvalues did not converge.
    is_neutral
        One of them is zero, and the nonlinear terms move its mode.
    drifts
        That is so, or the equations are smooth and have no steady state here. A state that seems at rest is then not.
    """

    def __init__(self, record: Record, tolerance: float, loop: ClosedLoopAnalysis) -> None:
        self._record = record
        self._tolerance = tolerance
        self.loop = loop
        self.last = loop.state_of(record.frames[-1], record)
        columns = zip(loop.equations.names.size_columns, self.last.sizes(), strict=True)
        self._scales = np.array([np.nanmax(abs(record.history.get(name, last))) or 1.0 for name, last in columns])
        self.is_unsettled = self.is_neutral = self.drifts = False

    def is_forced(self) -> bool:
        """Whether the equations still change with time."""
        is_waiting = any(self.last.t < delay.lag for delay in self.loop.equations.acting_delays)
        return is_waiting or self.loop.changing(self.last, self._scales) is not None

    def coarse_last(self) -> State:
        """The last state, on a mesh on which its eigenvalues are found quickly."""
        return self.loop.meshes.quick(self.last)

    def model(self) -> LocalModel | None:
        """The linearisation at the nearest steady state, if there is one and it decides what happens there."""
        loop = self.loop
        last = self.last
        zero = last._replace(y=0 * last.y)
        rest = None if loop.switch else loop.steady(last)
        if rest is None:
            self.drifts = not (loop.switch or loop.law or has_kinks(list(loop.equations.written.coefficients.values())))
            if loop.switch or not loop.is_steady(zero):
                return None
        is_at_rest = rest is not None
        is_small = last.sizes((rest or zero).y) <= 1e-6 * last.sizes()
        if rest is None or (is_small.all() and loop.is_steady(zero)):
            rest = zero
        if (found := self._spectrum(rest)) is None or found.is_zero.all():
            return None
        if self._has_moved(found, rest):
            rest = found.steady.interpolated(last.system)
        is_origin = bool(is_small[self._of_plant].all())
        slip = 0.0
        # Waves that last go on whatever holds the neutral modes, if Newton's method has found those at rest.
        swings = is_at_rest and loop.equations.has_waves and not found.sign(int(found.is_zero.argmin()))
        if found.is_zero.any() and not swings:
            kind = neutrality(loop, found, self._scales)
            self.drifts = kind in ("drifts", "unknown")
            self.is_neutral = kind == "drifts"
            if self.drifts or (not is_at_rest and self._distance(zero) > 10 * self._tolerance):
                return None
            # Newton's method keeps only amounts that are linear in the state.
            is_linear = all(field.has_constant_mass for field in loop.equations.traits)
            slip = 0.0 if kind == "conserved" and is_linear else self._distance(rest)
            is_origin = self._holds_nothing(rest)
        return LocalModel(found, int(found.is_zero.argmin()), self._miss(rest), slip, is_origin)

    def _has_moved(self, found: Spectrum, rest: State) -> bool:
        """Whether the spectrum's steady state is another, as it is where a very slow mode had not come to rest."""
        sizes = rest.sizes()
        return bool((abs(found.steady.sizes() - sizes) > 0.01 * self._scales).any())

    def _spectrum(self, rest: State) -> Spectrum | None:
        try:
            self.loop.require_derivative(rest, self._scales)
        except NoSpectrum:
            return None
        try:
            state = rest if rest.y.any() else self.loop.zero(rest.t)
            found = any_spectrum(self.loop, state, Aim(self._tolerance, is_quick=True))
            if found.stable is None:
                raise Unsettled(found.gap)
            return found
        except NoSpectrum as refusal:
            self.is_unsettled = isinstance(refusal, Unsettled)
            self.drifts = self.drifts or isinstance(refusal, Drifting)
            return None

    @property
    def _of_plant(self) -> Array:
        equations = self.loop.equations
        return np.isin(equations.names.components, equations.names.of_plant)

    def _distance(self, rest: State) -> float:
        """From the last state, relative to the components' sizes in the run."""
        return float((rest.sizes(self.last.y - rest.y) / self._scales).max())

    def _holds_nothing(self, rest: State) -> bool:
        """Whether the plant is zero there. What is conserved is known to the tolerance only."""
        allowed = 10 * self._tolerance
        names = set(self.loop.equations.names.fields)
        is_small = (rest.sizes() <= allowed * self._scales)[self._of_plant].all()
        amounts = [self._amounts(frame.fields) for frame in self._record.frames if frame.fields.keys() >= names]
        return bool(is_small and (self._amounts(rest.fields()) <= allowed * np.max(amounts, axis=0)).all())

    def _amounts(self, fields: Mapping[str, Field]) -> Array:
        """Return ∫x^m |f| of each of the plant's fields. For a spike it is far less than its height suggests."""
        equations = self.loop.equations
        amounts = []
        for name in fields.keys() & equations.names.of_plant:
            points, weights, values, _ = fields[name].samples()
            amounts.append((name, weights * points[0] ** equations.declared.radial @ abs(values)))
        return np.array([amount for _, amount in sorted(amounts)])

    def _miss(self, rest: State) -> float:
        """Of the linear model's way back from the last state, relative to the distance."""
        t = self.last.t
        problem = self.loop.problem(rest.system)
        away = self.last.y - rest.y
        shift = 1e-3 / max(rest.time_scale(), t)
        states = rest.y + np.outer([1, 0, _SHORT], away)
        # M·shift·away is what the shifted matrix adds to the linear model's residual.
        residuals = problem.residual(np.full(3, t), states, np.outer([shift, 0, shift * _SHORT], away))
        solve = rest._replace(t=t).euler_solver(problem, 1 / shift)
        whole, short = residuals[[0, 2]] - residuals[1]
        # The first form has less rounding. The second does not need an exact solver.
        lefts = away + solve(whole), solve(whole - short / _SHORT)
        distance = self._distance(rest)
        size = (rest.sizes() / self._scales).max()
        miss = min((rest.sizes(left) / self._scales).max() for left in lefts)
        return 0.0 if distance <= 1e-7 * size else float(np.nan_to_num(miss / distance, nan=np.inf))


def neutrality(loop: ClosedLoopAnalysis, spectrum: Spectrum, scales: Array) -> Neutrality:
    """Return what holds the modes whose eigenvalue is zero. ``scales`` are the components' sizes in the run."""
    state = spectrum.steady
    count = int(spectrum.is_zero.sum())
    if loop.equations.acting_delays:  # part of a conserved amount is on its way
        return "unknown"
    if count > len(loop.equations.names.components) + len(loop.equations.names.inputs):  # they fill a region
        return "unknown"
    model = loop.linearised(state)
    right, left = model.neutral_modes(count)
    typical = np.full(len(state.y), scales[0])
    for name, scale in zip(loop.equations.names.components, scales, strict=True):
        typical[state.system.layout.slices[name]] = scale
    rows = model.term_sizes(typical, 1 / max(state.t, state.time_scale()))
    disturbed = _residuals_nearby(loop, state, scales)
    amounts = [_cleaned(each, rows) for each in left.T]
    if all(_is_conserved(each, disturbed[1:]) for each in amounts):
        is_fed = any(abs(disturbed[0] @ each) > _ROUNDING * abs(disturbed[0]) @ abs(each) for each in amounts)
        return "drifts" if is_fed else "conserved"  # a source too weak to show beside the state shows at zero
    directions = [_unit(_cleaned(each, 1 / typical), typical) for each in right.T]
    state = state._replace(y=np.where(abs(state.y) > _ROUNDING * typical, state.y, 0))
    forms_line = all(_stays_steady(loop, state, each, model) for each in [*directions, np.sum(directions, axis=0)])
    return "line" if forms_line else "drifts"


def _unit(vector: Array, typical: Array) -> Array:
    """The real multiple whose largest entry has its typical size."""
    relative = vector / typical
    return (vector / relative[abs(relative).argmax()]).real


def _cleaned(vector: Array, weights: Array) -> Array:
    """Without the entries that are only rounding, which a nonlinear term would magnify."""
    sizes = abs(vector) * weights
    return np.where(sizes > _ROUNDING / 100 * sizes.max(), vector, 0)


def _residuals_nearby(loop: ClosedLoopAnalysis, state: State, scales: Array) -> Array:
    """F at zero and at smooth changes of the state, small and large, each made to meet the boundary's equations."""
    problem = loop.problem(state.system)
    duration = state.t or 1.0
    change = steady.directions(state, scales)[0]
    changed = [0 * state.y, *(state.y + size * each for size in _AMPLITUDES for each in (change, abs(change)))]
    met = [state.system.constraints.meet_boundaries(problem, state._replace(y=y), duration) for y in changed]
    states = with_fluxes_met(problem, state, np.array([each.y if each else np.nan * change for each in met]))
    return state.residuals(problem, states)


def _is_conserved(weights: Array, residuals: Array) -> bool:
    residuals = residuals[np.isfinite(residuals).all(axis=1)]
    return len(residuals) > 0 and bool((abs(residuals @ weights) <= _ROUNDING * (abs(residuals) @ abs(weights))).all())


def _stays_steady(loop: ClosedLoopAnalysis, state: State, direction: Array, model: Linearisation) -> bool:
    states = state.y + np.append(0, _AMPLITUDES)[:, None] * direction
    residuals = state.residuals(loop.problem(state.system), states)
    allowed = _ROUNDING * model.term_sizes(abs(states[1:]).T, 0.0).T + np.outer(_AMPLITUDES + 1, abs(residuals[0]))
    return not (abs(residuals[1:] - residuals[0]) > allowed).any()
