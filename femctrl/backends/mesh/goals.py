"""The error in space of what users read: the fields in the mean square, and V, the outputs and all that a law reads.

Each such goal weights the cells' residuals with the roughness of its adjoint, as in Becker and Rannacher, *An optimal
control approach to a posteriori error estimation in finite element methods*. The adjoint is that of one long step of
backward Euler, since a residual acts for about as long as the run has lasted.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem
from femctrl.backends.mesh.data import fill_of
from femctrl.backends.mesh.indicator import indicator_of
from femctrl.base.types import TINY, Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.kinds import fields_read
from femctrl.expressions.tree import variable, walk
from femctrl.linear.model import OFF_CENTRE
from femctrl.linear.steady import directions
from femctrl.model.domain import BOUNDARY, CELLS
from femctrl.model.equations import WeakEquations
from femctrl.system.field import variation
from femctrl.system.pencil import ROUGH, Factors

#: The indicators overstate with the degree p. On exact solutions, with corners, convection and a flow, the error was
#: about 2/p of theirs in the mean square, and (3.5/p)³ of their products in a goal. That was tried between these
#: degrees.
_OF_MEAN, _OF_PRODUCT, _DEGREES = 2.0, 3.5, (1.5, 5)
_FAINT = 1e-2  # of what a goal would show of a field of the same size, below which it counts as zero
_FORESEEN = 0.05  # of the run; before then, errors count against what the fields are about to reach
_STALE = 4.0  # the factor by which a rate or a nonlinear field may change before the adjoints are made anew


class Estimate(NamedTuple):
    """``excess`` is the largest error of a goal, over what it is allowed.

    ``errors`` has each cell's largest relative error at a point. ``ratios`` are the factors by which these must fall,
    if all cells are to have like shares of what is allowed.
    """

    errors: Array
    ratios: Array
    excess: float
    #: Each goal's gradient, over its scale
    rows: Array
    #: For each field, the share of its scale against which its mean square counts
    fills: Array
    #: Each cell's error over what is allowed, where it holds a peak
    at_peaks: Array


class _Adjoints(NamedTuple):
    """Those at a ``state`` and a ``rate``. ``rows`` has each goal's gradient, and ``weights`` its adjoint's error."""

    state: MeshState
    rate: float
    rows: Array
    weights: Array
    #: The change of y that the present rates lead to
    drift: Array


class Goals:
    """Estimates the errors of a run's states, and remembers the range that each goal has had."""

    def __init__(self, equations: WeakEquations) -> None:
        rates = {*equations.names.rate_fields}  # which magnify what is far below the tolerance in their fields
        self._trees = [tree for tree in equations.goals if rates.isdisjoint(fields_read([tree]))]
        self._least = np.full(len(self._trees), np.inf)
        self._greatest = -self._least
        self._most_felt = np.zeros(len(self._trees))
        self._adjoints: _Adjoints | None = None
        #: The latest time of any estimate, with the scales and the mean sizes there
        self._furthest: tuple[float, Sequence[float], Array] = -np.inf, (), np.empty(0)

    def estimate(
        self, state: MeshState, rates: Array, scales: Sequence[float], tolerance: float, end: float, counted: Array
    ) -> Estimate:
        """Return the errors that the ``counted`` fields cause, in a run up to the time ``end``."""
        system = state.system
        indicator = indicator_of(system)
        duration = max(end, state.t)
        errors, residuals = indicator.of_step(state.t, state.y, rates, duration)
        errors, residuals = (np.nan_to_num(each, posinf=0) * counted[:, None] for each in (errors, residuals))
        if state.t < self._furthest[0]:  # a look ahead has shown what is about to be reached
            scales = np.maximum(scales, self._furthest[1]).tolist()
        sizes = np.array(scales[: len(errors)])
        adjoints = self._adjoints_at(state, rates, duration)
        pace = min(adjoints.rate, state.sizes(rates)[0] / (state.sizes(adjoints.drift)[0] + TINY))
        ahead = state.y + max(_FORESEEN * end - state.t, 0) * pace * adjoints.drift
        degree = np.clip(system.space.degree, *_DEGREES)
        measures = indicator.measures / indicator.measures.sum()
        in_mean = _mean_sizes(system, np.array([state.y, ahead]), sizes, measures)
        if state.t < self._furthest[0]:
            in_mean = np.maximum(in_mean, self._furthest[2])
        else:
            self._furthest = state.t, scales, in_mean
        of_fields = measures * (_OF_MEAN / degree * errors / in_mean[:, None] / tolerance) ** 2
        of_goals = (_OF_PRODUCT / degree) ** 3 * np.einsum("gfc,fc->gc", adjoints.weights, residuals)
        of_goals /= tolerance * (goal_scales := self._scales(state, ahead, adjoints.rows, scales)[:, None])
        relative = (errors / sizes[:, None]).max(axis=0)
        at_peaks = relative * _holds_a_peak(state, rates) / tolerance
        excess = max(of_fields.sum(axis=1).max() ** 0.5, of_goals.sum(axis=1).max(initial=0))
        ratios = (len(measures) * np.vstack([of_fields, of_goals]).max(axis=0)) ** 0.5
        return Estimate(
            relative, ratios, float(excess), adjoints.rows / goal_scales, np.minimum(in_mean / sizes, 1), at_peaks
        )

    def _scales(self, state: MeshState, ahead: Array, rows: Array, scales: Sequence[float]) -> Array:
        """Return each goal's range so far, which shrinks with the fields. A faint goal counts against those."""
        if not self._trees:
            return np.empty(0)
        values = state.read(self._trees)
        coming = values + rows @ (ahead - state.y)
        self._least = np.fmin(self._least, values)
        self._greatest = np.fmax(self._greatest, values)
        changes = directions(state, np.array(scales))
        changes[:, state.system.layout.fluxes] = 0
        felt = abs(rows @ changes.T).max(axis=1) + TINY
        self._most_felt = np.maximum(self._most_felt, felt)
        felt = self._most_felt if state.t < self._furthest[0] else felt
        ranges = np.fmax(self._greatest, coming) - np.fmin(self._least, coming)
        return np.fmax(ranges * felt / self._most_felt, np.maximum(_FAINT * felt, np.minimum(abs(values), felt)))

    def _adjoints_at(self, state: MeshState, rates: Array, duration: float) -> _Adjoints:
        system = state.system
        rate = OFF_CENTRE / max(state.t, _FORESEEN * duration)
        known = self._adjoints
        if known and known.state.system is system and rate * _STALE > known.rate:
            sizes = np.array([state.sizes(), known.state.sizes(), state.sizes(state.y - known.state.y)])
            if (sizes[2] <= (1 - 1 / _STALE) * sizes[:2].max(axis=0)).all():
                return known
        rows = system.gradients(self._trees, state.t, state.y)
        pencil = system.matrices(state.t, state.y, rates)
        solved = np.zeros((1 + len(rows), len(state.y)))
        with suppress(np.linalg.LinAlgError):  # which the step itself explains
            factors = Factors(pencil, complex(rate), ROUGH)
            solved[0, : pencil.size] = factors.solve(pencil.mass_times(rates[: pencil.size]))
            for row, adjoint in zip(rows, solved[1:], strict=True):
                adjoint[: pencil.size] = factors.solve_transposed(row[: pencil.size])
        self._adjoints = _Adjoints(state, rate, rows, indicator_of(system).of_adjoints(solved[1:]), solved[0])
        return self._adjoints


def _mean_sizes(system: MeshSystem, states: Array, scales: Array, measures: Array) -> Array:
    """Return each field's scale or its variation over some states, less if it fills only a small part of the domain."""
    found = []
    for name, scale in zip(system.equations.names.fields, scales, strict=True):
        space = system.layout.spaces[name]
        own = states[:, system.layout.slices[name]]
        fills = [fill_of(values.reshape(-1, space.dofs)[:, space.connectivity], measures, scale) for values in own]
        found.append(max(scale, variation(own)) * max(fills))
    return np.array(found)


def _holds_a_peak(state: MeshState, rates: Array) -> Array:
    """Return whether each cell holds a maximum that is read, or a peak that may blow up. There a point counts."""
    system = state.system
    equations = system.equations
    holds = np.zeros(system.space.elements, bool)
    values = system.at(*state.rows)
    for extreme in (each for each in walk(equations.written.everything.values()) if each.op == "largest"):
        region = BOUNDARY if str(extreme.data).startswith("@on:") else CELLS
        inside = system.regions[region].fixed[extreme.data] > 0 if extreme.data else True
        holds[system.regions[region].cells[np.where(inside, values(region, extreme.args[:1])[0], -np.inf).argmax()]] = (
            True
        )
    for field in (each for each in equations.fields if each.name in equations.components):
        part = system.layout.slices[field.name]
        node = int(abs(state.y[part]).argmax())
        around = (system.layout.spaces[field.name].connectivity == node).any(axis=1)
        gain = derivative(field.source, variable(field.name))
        runs_away = rates[part][node] * state.y[part][node] * state.t > 2 * state.y[part][node] ** 2
        if field.name in gain.free:
            runs_away |= (values(CELLS, [gain])[0].reshape(len(around), -1)[around] > 0).any()
        cell_nodes = part.start + system.layout.spaces[field.name].connectivity[around]
        holds |= around & runs_away & (not np.isin(cell_nodes, system.layout.held).any())
    return holds


def size_in_time(system: MeshSystem, rows: Array, fills: Array, relative: Array, weights: Array) -> float:
    """Return the size of a step's error, whose entries are ``relative`` by their ``weights``, for goals with these
    rows.
    """
    layout = system.layout
    measures = indicator_of(system).measures
    sizes = [abs(relative[layout.first_scalar :]).max(), *abs(rows @ (relative / np.where(weights > 0, weights, 1)))]
    for name, fill in (
        (each.name, fill) for each, fill in zip(system.equations.traits, fills, strict=True) if not each.is_velocity
    ):
        space = layout.spaces[name]
        on_cells = relative[layout.slices[name]].reshape(-1, space.dofs)[:, space.connectivity]
        sizes.append(_OF_MEAN / fill * ((on_cells**2).sum(axis=0).mean(axis=1) @ measures / measures.sum()) ** 0.5)
    return float(max(sizes))
