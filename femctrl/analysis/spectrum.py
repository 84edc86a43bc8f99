"""A loop's steady state and eigenvalues, on finer and finer meshes until two agree.

``stability`` and a run's behaviour both take their figures from here, or for waves from ``analysis.waves``.
"""

import math
from typing import NamedTuple

import numpy as np

from femctrl.analysis.closedloop import ClosedLoopAnalysis
from femctrl.base.types import TINY, Array
from femctrl.linear.dispersion import coarse_cells, coupled_rate, has_coupled_waves
from femctrl.linear.model import NoSpectrum
from femctrl.linear.refinement import Finding, needs_of, settled
from femctrl.linear.roots import Roots, disagreement, responses_at
from femctrl.system.backend import SHARED, Needs
from femctrl.system.system import State, System

_TRUSTED = 1e-3  # the relative change between two meshes below which an eigenvalue belongs to the PDE
_TIGHTEST, _LOOSEST = 1e-9, 1e-4  # the relative accuracy aimed at, whatever the tolerance
_ROUNDING = 1e-9  # of its frequency, below which a mode's growth rate is rounding
_MARGIN = 10  # times its error, below which a number cannot be told from zero
_ROUGH = 0.05  # the same for the leading one, whose sign is then certain
_FOR_RATES = 100.0  # times an eigenvalue's relative accuracy, for its real part alone
_FOLLOWED = 3  # leading modes for which the next mesh is made


class Unsettled(NoSpectrum):
    """The loop has a linearisation, but no mesh within reach gives any of its eigenvalues."""


class Aim(NamedTuple):
    """The relative ``tolerance`` of a spectrum. One that only judges a run ``is_quick``, and keeps to small meshes.

    One that ``is_trial`` of a search needs no more of the growth rate than its sign, and no steady state of a linear
    loop.
    """

    tolerance: float
    is_quick: bool = False
    is_trial: bool = False

    @property
    def accuracy(self) -> float:
        """That of the eigenvalues, which meshes and rounding allow."""
        return min(max(self.tolerance, _TIGHTEST), _LOOSEST)

    @property
    def of_rates(self) -> float:
        """That of their real parts alone."""
        return 1 / _MARGIN if self.is_trial else _FOR_RATES * self.accuracy


class Spectrum(NamedTuple):
    """``eigenvalues`` fall in real part, and ``mode`` is the first one's eigenvector.

    ``errors`` are their changes from the mesh before, on which the steady state was ``coarse``, plus their rounding.
    ``rate_errors`` are the same for their real parts.
    With ``is_essential``, the first real part is the limit of those of ever faster waves. It is −∞ if all leave.
    ``gap`` says why the count is not complete, if it is not.
    """

    steady: State
    coarse: State
    eigenvalues: Array
    errors: Array
    rate_errors: Array
    mode: Array
    is_essential: bool = False
    gap: str | None = None

    @property
    def is_zero(self) -> Array:
        """For each eigenvalue, whether it cannot be told from zero."""
        return abs(self.eigenvalues) <= _MARGIN * self.errors

    def sign(self, k: int = 0) -> int:
        """That of an eigenvalue's real part, or 0 if its error leaves that open."""
        rate = self.eigenvalues[k].real
        frequency = abs(self.eigenvalues[k].imag)
        return int(np.sign(rate)) if abs(rate) > _MARGIN * self.rate_errors[k] + _ROUNDING * frequency else 0

    def is_accurate(self, accuracy: float) -> bool:
        """Return whether the leading eigenvalue has this accuracy, beside itself or the slowest natural rate."""
        return bool(self.errors[0] <= accuracy * (abs(self.eigenvalues[0]) + 1 / max(self.steady.time_scales())))

    @property
    def stable(self) -> bool | None:
        """True if all modes decay, False if one is confirmed not to, and None if the count is not complete."""
        is_confirmed = self.steady is not self.coarse or not self.gap
        if self.sign() > 0 and is_confirmed:
            return False
        if self.gap or not (self.sign() or self.is_accurate(_TRUSTED)):
            return None
        return self.sign() < 0

    def steady_value(self, name: str) -> tuple[float, float]:
        """v, V, an output or a state at the steady state, and its change from the mesh before."""
        tree = self.steady.system.equations.scope[name]
        value = self.steady.value(tree)
        return value, abs(value - self.coarse.value(tree))


def confirmed(value: float, error: float, most_digits: int = 6) -> str:
    """A number with no more digits than its error allows; "0" if the error is as large as the number."""
    if not abs(value) > error:
        return "0"
    if math.isinf(value):
        return str(value)
    digits = math.floor(math.log10(abs(value) / max(error, 1e-16 * abs(value))))
    return f"{value:.{min(max(digits, 1), most_digits)}g}"


class _Level(NamedTuple):
    """One mesh's roots, and the spectrum that it shares with the mesh before.

    ``doubted`` has, for each mesh so far, the size of the slowest root that leads on it alone.
    """

    roots: Roots
    spectrum: Spectrum
    doubted: tuple[float, ...] = ()
    excess: float = np.inf


def on_one_mesh(state: State, roots: Roots) -> Spectrum:
    """Return the spectrum that some roots make by themselves."""
    return _spectrum_of(state, state, roots, np.ones(len(roots.values), bool), roots.noise, roots.doubt)


def _spectrum_of(state: State, coarse: State, roots: Roots, is_kept: Array, errors: Array, gap: str | None) -> Spectrum:
    """The kept roots fall in real part. Of those whose real parts only rounding tells apart, the slowest leads."""
    index = np.flatnonzero(is_kept)
    if not index.size:
        raise Unsettled(gap or "the loop has no eigenvalue on its mesh")
    values = roots.values[index]
    noise = roots.noise[index].real + _TIGHTEST * abs(values)
    is_level = values.real + _MARGIN * noise >= (values.real - _MARGIN * noise).max()
    order = index[np.lexsort((-values.imag, np.where(is_level, abs(values), -values.real), ~is_level))]
    mode = roots.modes(order[:1])[0]
    return Spectrum(state, coarse, roots.values[order], abs(errors[order]), errors[order].real, mode, gap=gap)


def spectrum(loop: ClosedLoopAnalysis, state: State, aim: Aim) -> Spectrum:
    """Return that of the loop at a steady state."""
    most_unknowns = loop.meshes.most_unknowns(loop.equations, aim.is_quick)
    shared = study.settled if (study := SHARED.get()) else None
    if shared and (known := loop.meshes.alike(shared.get(Spectrum), loop.equations)):
        steady = loop.carried(known, state)
        return on_one_mesh(steady, loop.roots(steady, aim.accuracy))
    first = loop.carried(loop.meshes.first_level(state, most_unknowns), state)

    def examine(steady: State, before: _Level | None) -> Finding[_Level]:
        roots = loop.roots(steady, aim.accuracy)
        needs = needs_of(steady, roots.modes(np.argsort(-roots.values.real)[:_FOLLOWED]))
        needs = needs._replace(is_coarse=coarse_cells(steady, roots.values.real.max(initial=-np.inf)))
        if before is None or not before.roots.values.size:
            alone = on_one_mesh(steady, roots)._replace(gap=_unsettled(most_unknowns))
            return Finding(_Level(roots, alone), needs)
        level, needs = _compared(roots, before, needs, aim, most_unknowns)
        is_stalled = before.excess / 2 < level.excess < np.inf and level.spectrum.is_accurate(_LOOSEST)  # by rounding
        return Finding(level, needs, 0.0 if is_stalled else level.excess)

    # Each mesh starts from the given state, which has the conserved amounts.
    found = settled(loop.meshes, first, lambda system, _: loop.carried(system, state), examine, most_unknowns)
    if shared is not None:
        shared[Spectrum] = found.value.spectrum.steady.system
    return found.value.spectrum


def _unsettled(most_unknowns: int) -> str:
    return f"the eigenvalues do not settle on meshes of up to {most_unknowns:,} unknowns"


def _are_held_by(coarse: System, fine: System, modes: Array) -> Array:
    """Return whether the coarser mesh can show each mode.

    Among many spurious ones, some eigenvalues agree by chance.
    """
    fields = slice(fine.layout.unknowns)
    parts = np.vstack([modes.real, modes.imag])
    lost = (parts - fine.interpolate(coarse.interpolate(parts, fine), coarse))[:, fields]
    losses, sizes = ((each**2).sum(axis=1).reshape(2, -1).sum(axis=0) for each in (lost, parts[:, fields]))
    return np.asarray(losses <= _ROUGH * sizes)


def _compared(roots: Roots, before: _Level, needs: Needs, aim: Aim, most_unknowns: int) -> tuple[_Level, Needs]:
    """An eigenvalue counts only if two meshes agree on it, and no other may lie to its right unless it runs off."""
    state = needs.steady
    values = roots.values
    differences = values[:, None] - before.roots.values
    changes = differences[np.arange(len(values)), abs(differences).argmin(axis=1)]
    errors = abs(changes.real) + 1j * abs(changes.imag) + roots.noise
    slow = 1 / max(state.time_scales())
    yardsticks = abs(values.real) + coupled_rate(state) if has_coupled_waves(state) else abs(values) + slow
    is_trusted = abs(changes) <= _TRUSTED * yardsticks + np.minimum(abs(roots.noise), _TRUSTED * yardsticks)
    is_first = values.real == values.real.max()
    is_trusted |= is_first & (abs(changes) < _ROUGH * abs(values)) & (errors.real < _ROUGH * abs(values.real))
    coarse = before.spectrum.steady
    if (growing := np.flatnonzero(is_trusted & (values.real > 0))).size:
        is_trusted[growing] = _are_held_by(coarse.system, state.system, roots.modes(growing))
    if not is_trusted.any():
        found = _spectrum_of(state, coarse, roots, ~is_trusted, errors, _unsettled(most_unknowns))
        return _Level(roots, found, (*before.doubted, np.inf)), needs
    found = _spectrum_of(state, coarse, roots, is_trusted, errors, None)
    lead = found.eigenvalues[0].real
    is_ahead = ~is_trusted & (values.real - roots.noise.real > lead + found.rate_errors[0] + 1e-6 * abs(values))
    doubted = (*before.doubted, abs(values[is_ahead]).min(initial=np.inf))
    runs_off = len(doubted) > 2 and doubted[-1] > 2 * doubted[-2] > 4 * doubted[-3]
    gap = roots.doubt
    points = disagreement(roots, before.roots, values[is_trusted], changes[is_trusted])
    if is_ahead.any() and not (runs_off or roots.is_passive):
        gap = _unsettled(most_unknowns)
    elif not (is_ahead.any() or roots.is_passive) and points.size:
        needs = needs._replace(responses=responses_at(roots.projection, points[:1]))
        gap = f"the feedback is strong at frequencies of about {abs(points[0]):.2g}, which no mesh resolves"
    if needs.is_coarse.any():
        size = state.system.space.sizes[needs.is_coarse].max()
        gap = f"the equations allow a faster mode that is too fine for cells of the size {size:.2g}"
    # What is reported: the eigenvalues up to the first that is not zero.
    reported = found.eigenvalues[: np.append(found.is_zero, False).argmin() + 1]
    own = abs(values[:, None] - reported).argmin(axis=0)
    changes, noise, rates = changes[own], roots.noise[own], abs(reported.real)
    of_rates = np.where(rates > _MARGIN * noise.real, rates * aim.of_rates, np.inf)
    V, change_of_V = found.steady_value("V")
    excess = max(
        (abs(changes) / (aim.accuracy * abs(reported) + abs(noise))).max(),
        (abs(changes.real) / (of_rates + noise.real)).max(),
        change_of_V / (aim.accuracy * V + TINY),
    )
    return _Level(roots, found._replace(gap=gap), doubted, np.inf if gap else float(excess)), needs
