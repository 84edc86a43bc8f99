"""What is left of a run when it has stopped."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from femctrl.base.types import SAME_TIME, Array, Entries
from femctrl.model.parts import COLUMNS
from femctrl.system.adaptivity import Cautions
from femctrl.system.backend import Backend
from femctrl.system.field import Frame
from femctrl.timestep.protocols import Ended


@dataclass
class Totals:
    """What a run carries along besides its history, and a run folder stores as its ``state``."""

    hold: Entries | None = None  # a sampled controller's memory
    #: What a sampled controller's own equations have read at the last sample
    taps: dict[str, float] = field(default_factory=dict)
    steps: int = 0
    max_dofs: int = 0
    updates: int = 0
    cut_steps: int = 0  # fixed steps that had to be divided
    peak_input: float = 0.0
    violation: float | None = None  # when dV/dt ≤ −α(V) first failed
    vanished: Sequence[float | str] | None = None  # when, from what size, and which component
    floored: Sequence[float | str] | None = None  # when, to what size errors became relative, and which component
    unresolved: list[float] | None = None  # first and last time, least and greatest x, and the largest estimate
    captured: bool = False
    threshold: float = 0.0
    is_threshold_default: bool = False  # so that it may be raised
    discontinuous: bool = False
    doubts: Cautions = field(default_factory=dict)  # further reasons for a note, by their kind
    inputs: list[str] = field(default_factory=lambda: ["v"])
    events: dict[str, Entries] = field(default_factory=dict)  # each one's count, and whether it holds at the end
    last_event: float | None = None
    least_event_interval: float | None = None
    reduced: Entries | None = None  # the order and the estimated error of the small model that the run was made on
    past: Entries | None = None  # of the delayed signals, as far back as their lags

    def add_cautions(self, cautions: Cautions) -> None:
        """Enter a discretisation's reasons for notes. What an earlier part of the run has entered stays."""
        for kind, value in cautions.items():
            if kind in ("vanished", "floored", "discontinuous"):
                setattr(self, kind, getattr(self, kind) or value)
            elif kind in ("drift", "quadrature", "mean_floor"):
                self.doubts[kind] = max(self.doubts.get(kind, 0), value)
            elif kind == "mean":
                if kind not in self.doubts and not self.captured:  # what was missed so far is that front, as it formed
                    self.unresolved = None
                self.doubts.setdefault(kind, value)
            elif kind in ("at_a_point", "steep", "rough_rate"):
                self.doubts[kind] = max(list(self.doubts.get(kind, ())), list(value))
            else:
                self.doubts.setdefault(kind, value)


@dataclass(frozen=True, eq=False)
class Record:
    """``backend`` has the first mesh, and ``keys`` the refinements that make the last one."""

    history: Mapping[str, Array]
    frames: tuple[Frame, ...]
    backend: Backend
    keys: Array
    totals: Totals
    ended: Ended | None = None
    remeshings: int = 0
    seconds: float = 0.0
    compile_seconds: float = 0.0
    unapplied: bool = False  # whether the last update came too late to act, as one at the end does

    @property
    def main_size(self) -> str:
        """The history's column with max |·| of the main field."""
        return f"max_abs_{next(iter(self.frames[0].fields))}"

    def row(self, t: float) -> dict[str, float]:
        """The history's last row up to t."""
        index = max(int(self.history["t"].searchsorted(t * (1 + SAME_TIME), side="right")) - 1, 0)
        return {name: float(column[index]) for name, column in self.history.items()}

    def scalars(self, t: float, states: Iterable[str]) -> dict[str, float]:
        """The inputs that were applied until t, and these states from then on; NaN for one that the run lacks."""
        row = self.row(t)
        before = self.row(t * (1 - 1e-11))
        return {name: row.get(name, math.nan) for name in states} | {name: before[name] for name in self.totals.inputs}

    @property
    def named(self) -> list[str]:
        """The history's columns that are states or outputs."""
        own = (*COLUMNS, *self.totals.inputs)
        return [name for name in self.history if name not in own and not name.startswith("max_abs_")]
