"""What is left of a run when it has stopped."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from femctrl.base.arrays import Array
from femctrl.fem.field import Field
from femctrl.loop.endings import Ended


class Frame(NamedTuple):
    """The user's fields at one time, by name."""

    t: float
    fields: Mapping[str, Field]
    indicator: Array
    viscosity: Array | None

    @property
    def field(self) -> Field:
        return self.fields["u"]


@dataclass
class Totals:
    """What a run carries along besides its history, and a run folder stores as its ``state``."""

    hold: dict[str, Any] | None = None  # a sampled controller's memory
    steps: int = 0
    max_dofs: int = 0
    updates: int = 0
    cut_steps: int = 0  # fixed steps that had to be divided
    peak_input: float = 0.0
    violation: float | None = None  # when dV/dt ≤ −α(V) first failed
    vanished: tuple[Any, ...] | None = None  # when, from what size, and which component
    floored: tuple[Any, ...] | None = None  # when, to what size errors became relative, and which component
    unresolved: list[float] | None = None  # first and last time, least and greatest x, and the largest estimate
    captured: bool = False
    threshold: float = 0.0
    is_threshold_default: bool = False  # so that it may be raised
    discontinuous: bool = False
    doubts: dict[str, Any] = field(default_factory=dict)  # further reasons for a note, by their kind


@dataclass(frozen=True, eq=False)
class Record:
    """``roots`` and ``keys`` are the last mesh, as a ``Tree`` takes it."""

    history: Mapping[str, Array]
    frames: tuple[Frame, ...]
    roots: Array
    keys: Array
    totals: Totals
    ended: Ended | None = None
    remeshings: int = 0
    seconds: float = 0.0
    compile_seconds: float = 0.0
    unapplied: bool = False  # whether the last update came too late to act, as one at the end does

    def row(self, t: float) -> dict[str, float]:
        """The history's last row up to t."""
        index = max(int(self.history["t"].searchsorted(t * (1 + 1e-12), side="right")) - 1, 0)
        return {name: float(column[index]) for name, column in self.history.items()}
