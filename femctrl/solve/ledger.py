"""What a run records: the history, the energy balance, the frames and what went unresolved."""

from array import array
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femctrl.fem import indicator
from femctrl.fem.field import Field
from femctrl.fem.measure import Measurement
from femctrl.fem.operator import Operator
from femctrl.functions import Array, Function
from femctrl.kernels import kernel, largest
from femctrl.solve.mesher import Review
from femctrl.solve.radau import Step

COLUMNS = (
    *("t", "V", "v", "ux", "Phi", "max_abs_u", "dofs"),
    *("G", "flux_power", "captured", "dVdt", "alpha"),
    *("V_flow", "V_jumps", "V_transfers", "balance", "effort"),
)
Row = dict[str, float]


@dataclass(frozen=True, eq=False)
class Frame:
    t: float
    field: Field
    indicator: Array
    viscosity: Array | None


class Ledger:
    """``row`` is the latest row, which stays open so that a sample can put its v there."""

    def __init__(self, alpha: Function, tolerance: float, spare_frames: int) -> None:
        self.alpha, self.tolerance = alpha, tolerance
        self.watcher: Callable[[Row], None] | None = None
        self.row: Row = dict.fromkeys(COLUMNS, 0.0)
        self.frames: list[Frame] = []
        self.latest: Frame
        self.steps = self.max_dofs = self.updates = self.cut_steps = 0
        self.largest = self.peak_input = self.initial_V = 0.0
        self.violation: float | None = None  # when the decay first failed
        self.vanished: tuple[float, float] | None = None
        self.floored: tuple[float, float] | None = None
        #: first and last time, least and greatest x, and the largest estimate
        self.unresolved: list[float] | None = None
        self.captured = False
        self._closed = array("d")
        self._now: Row | None = None
        # A run that ends early meets few regular frames, so an even choice of steps is kept too.
        self._spares: list[Frame] = []
        self._spare_limit, self._stride = spare_frames, 1

    def open(self, first: Measurement, dofs: int) -> None:
        plant, field = first._plant, first._field
        v = field.u[[plant._end]]
        G, work = float(plant._convection.G(v)[0]), float(-plant._inward * plant.diffusion * first.slope * v[0])
        self.initial_V, self.largest, self.max_dofs = first.V, field.peak()[0], dofs
        self.row |= {"t": first.t, "V": first.V, "v": float(v[0]), "ux": first.slope, "Phi": first.phi}
        self.row |= {"max_abs_u": self.largest, "dofs": dofs, "G": G, "flux_power": work}
        self.row |= {"dVdt": first.phi + G + work, "alpha": float(self.alpha(np.float64(first.V)))}
        self.latest = Frame(first.t, field, indicator.truncation(field) / (self.largest or 1), None)
        self.keep_frame()

    def reopen(self, history: dict[str, Array], frames: list[Frame]) -> None:
        table = np.array([history[name] for name in COLUMNS]).T
        self._closed.frombytes(table[:-1].tobytes())
        self.row = dict(zip(COLUMNS, table[-1].tolist(), strict=True))
        self.frames, self.latest = list(frames), frames[-1]
        self.initial_V, self.largest = float(history["V"][0]), float(history["max_abs_u"].max())

    def record(
        self, step: Step, review: Review, operator: Operator, b: Array, t: float, jumped: bool, noise: bool
    ) -> None:
        """Add an accepted step. The decay of a state that is mere ``noise`` is not judged."""
        plant, space, energy, old = operator.plant, operator.space, step.energy, self._now or self.row
        v, phi, sigma = step.inputs, energy.phi, step.fluxes
        G, alpha = plant._convection.G(v), self.alpha(energy.V)
        peak, moved = step.end.peak()[0], float(energy.V[0]) - old["V"]
        rate, mean_rate, mean_square, excess = _over_stages(b, v, sigma, phi, G, alpha, peak, self.tolerance)
        if self.violation is None and excess > 0 and energy.V[-1] > 1e-280 and not noise:
            self.violation = old["t"]
        V = float(energy.V[-1]) if peak else 0.0
        flow = old["V_flow"] + step.dt * mean_rate
        jumps = old["V_jumps"] + moved * jumped
        transfers = old["V_transfers"] + moved * (not jumped) + (V - float(energy.V[-1]))
        self._now = {
            "t": t,
            "V": V,
            "v": float(v[-1]),
            "ux": plant._inward * float(sigma[-1]) / plant.diffusion,
            "Phi": float(phi[-1]),
            "max_abs_u": peak,
            "dofs": space.dofs,
            "G": float(G[-1]),
            "flux_power": float(-sigma[-1] * v[-1]),
            "captured": float(energy.captured[-1]),
            "dVdt": rate,
            "alpha": float(alpha[-1]),
            "V_flow": flow,
            "V_jumps": jumps,
            "V_transfers": transfers,
            "balance": V - self.initial_V - flow - jumps - transfers,
            "effort": old["effort"] + step.dt * mean_square,
        }
        if t > self.row["t"]:  # the first steps in a layer can be too short to move t
            self._close()
            self.row, self.latest = self._now, Frame(t, step.end, review.error, operator.viscosity)
        self.steps += 1
        self.max_dofs, self.largest = max(self.max_dofs, space.dofs), max(self.largest, peak)
        self.peak_input = max(self.peak_input, largest(v))
        self._note_resolution(review, operator, t)
        self._keep_spare()

    def _close(self) -> None:
        self._closed.extend(self.row.values())
        if self.watcher:
            self.watcher(self.row)

    def _note_resolution(self, review: Review, operator: Operator, t: float) -> None:
        if review.worst <= 10 and operator.viscosity is None:
            return
        bad = review.ratio > 10
        if operator.viscosity is not None:
            self.captured = True
            bad |= operator.viscosity[1:] + operator.viscosity[:-1] > 0
        if bad.any():
            index, nodes = np.flatnonzero(bad), operator.space.nodes
            first, _, low, high, worst = self.unresolved or (t, t, np.inf, -np.inf, 0.0)
            low, high = min(low, float(nodes[index[0]])), max(high, float(nodes[index[-1] + 1]))
            self.unresolved = [first, t, low, high, max(worst, float(review.error[bad].max()))]

    def _keep_spare(self) -> None:
        if self._spare_limit and self.steps % self._stride == 0:
            self._spares.append(self.latest)
            if len(self._spares) > self._spare_limit:
                self._spares, self._stride = self._spares[1::2], 2 * self._stride

    def keep_frame(self) -> None:
        if not self.frames or self.latest.t > self.frames[-1].t:
            self.frames.append(self.latest)

    def all_frames(self, ended_early: bool) -> list[Frame]:
        spares = self._spares if ended_early and len(self.frames) < self._spare_limit / 2 else []
        by_time = {frame.t: frame for frame in (*spares, self.latest, *self.frames)}
        return [by_time[t] for t in sorted(by_time)]

    def history(self) -> dict[str, Array]:
        whole = len(self._closed) // len(COLUMNS) * len(COLUMNS)
        table = np.append(self._closed[:whole], list(self.row.values())).reshape(-1, len(COLUMNS))
        table = table[np.append(np.diff(table[:, 0]) > 0, True)]  # an interrupt can leave the last row twice
        return {name: table[:, k].astype(int if name == "dofs" else float) for k, name in enumerate(COLUMNS)}


@kernel
def _over_stages(
    b: Array, v: Array, sigma: Array, phi: Array, G: Array, alpha: Array, peak: float, tolerance: float
) -> tuple[float, float, float, float]:
    """dV/dt at the end and its mean, the mean of v², and by how much dV/dt exceeds −α beyond doubt."""
    rate = (phi + G - sigma * v)[1:]
    excess = rate + (alpha - 10 * tolerance * (np.abs(phi) + np.abs(G) + np.abs(sigma) * peak + alpha))[1:]
    return float(rate[-1]), float(b.dot(rate)), float(b.dot((v * v)[1:])), float(max(excess[-1], b.dot(excess)))
