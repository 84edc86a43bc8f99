"""A run's record with its verdict and its figures."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from femctrl.analysis import verdict
from femctrl.analysis.behaviour import Assessment, assess
from femctrl.analysis.closedloop import ClosedLoopAnalysis
from femctrl.analysis.errors import last_errors
from femctrl.analysis.notes import notes
from femctrl.analysis.trend import decay_rate, is_exponential
from femctrl.base.types import Array, Entries
from femctrl.expressions.function import PYTHON_OBJECT, Function
from femctrl.model.equations import WeakEquations
from femctrl.simulation.record import Record
from femctrl.system.field import Field, Frame
from femctrl.system.settings import Settings


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The attributes up to ``case`` are keys of ``summary.json``."""

    outcome: str
    message: str
    complete: bool
    t_final: float
    growth: str | None
    decay_held: bool
    decay_rate: float | None
    balance_error: float
    resolved: bool
    notes: tuple[str, ...]
    effort: float
    peak_input: float
    updates: int
    steps: int
    remeshings: int
    max_dofs: int
    solve_seconds: float
    compile_seconds: float
    errors: dict[str, float | None] | None
    case: dict[str, Entries]
    bound_applies: bool  # whether a law promises dV/dt ≤ −α(V), or the user has set α
    record: Record
    stored: Assessment | None = None  # as a run folder has it

    def __post_init__(self) -> None:
        for column in self.history.values():
            column.flags.writeable = False

    @property
    def history(self) -> Mapping[str, Array]:
        return self.record.history

    @property
    def events(self) -> dict[str, int]:
        """How often each event has fired."""
        return {name: log["count"] for name, log in self.record.totals.events.items()}

    @property
    def least_event_interval(self) -> float | None:
        """The least time between two events, if there have been two."""
        return self.record.totals.least_event_interval

    @property
    def times(self) -> Array:
        """The times at which the fields are stored."""
        return np.array([frame.t for frame in self.record.frames])

    @property
    def behaviour(self) -> str:
        """``"decays"``, ``"settles"``, ``"oscillates"``, ``"grows"`` or ``"undecided"``."""
        return self._assessment.behaviour

    @property
    def behaviour_message(self) -> str:
        """The figures behind ``behaviour``, or what would decide it."""
        return self._assessment.reason

    @cached_property
    def _assessment(self) -> Assessment:
        """On first use, since it can take longer than a short run."""
        loop = self._loop() if self.outcome == "completed" and not self.stored else None
        return self.stored or assess(self.record, self.outcome, self.case["solve"]["tolerance"], loop)

    def _loop(self) -> ClosedLoopAnalysis | None:
        return None

    def fluxes_in(self, frame: Frame) -> dict[str, list[Field]]:
        """Return the components of each flux in a frame, by its name in ParaView, if the equations are at hand."""
        return {}

    @property
    def alpha(self) -> Function | None:
        """α, unless it was a Python function that is not at hand."""
        text = self.case["controller"]["alpha"]
        return None if text == PYTHON_OBJECT else Function(text, ("V",), "alpha", self.case.get("parameters"))

    @property
    def point_error(self) -> float | None:
        """On a mesh, the largest estimated error of a field at a point, relative to that field's variation."""
        return self.record.totals.doubts.get("at_a_point", [None])[0]

    def facts(self) -> list[tuple[str, str]]:
        """What ``print`` lists below the verdict."""
        first = self.record.totals.violation
        facts = []
        if outputs := list(self.case.get("outputs", ()))[:8]:
            facts.append(
                ("outputs", ", ".join(f"{name} = {self.history[name][-1]:.6g}" for name in outputs) + " at the end")
            )
        if self.steps and self.bound_applies:
            facts.append(
                (
                    "decay",
                    "dV/dt <= -alpha(V) " + ("held" if first is None else f"did not hold, first at t = {first:.4g}"),
                )
            )
        if (
            self.decay_rate is not None
            and self.outcome == "completed"
            and self.behaviour in ("decays", "grows", "undecided")
            and is_exponential(self.history)
        ):
            facts.append(("fitted rate", f"V ~ exp({-self.decay_rate:.5g} t) over the second half"))
        if self.peak_input:
            updates = f", {self.updates} updates" if self.updates else ""
            size = f"|{inputs[0]}|" if len(inputs := self.record.totals.inputs) == 1 else f"of the {len(inputs)}"
            facts.append(("input", f"peak {size} {self.peak_input:.5g}, effort {self.effort:.5g}{updates}"))
        if self.events:
            least = self.least_event_interval
            counts = ", ".join(f"{count} of {name}" for name, count in list(self.events.items())[:8])
            facts.append(("events", counts + ("" if least is None else f"; at least {least:.4g} apart")))
        if self.errors and None not in (self.errors["l2"], self.errors["max"]):
            facts.append(("error", f"L2 {self.errors['l2']:.2g}, max {self.errors['max']:.2g} against plant.exact"))
        if model := self.record.totals.reduced:
            facts.append(
                ("model", f"of order {model['order']}, with an estimated relative error of {model['error']:.1g}")
            )
        else:
            facts.append(("balance", f"closes to {self.balance_error:.1g} of the largest V"))
        if self.point_error:
            place = ", ".join(f"{each:.3g}" for each in self.record.totals.doubts["at_a_point"][1:])
            facts.append(("at a point", f"the estimated relative error reached {self.point_error:.1g}, near ({place})"))
        cost = f"{self.steps} steps, up to {self.max_dofs} unknowns, {self.solve_seconds:.2f} s"
        facts.append(("cost", cost + f", and {self.compile_seconds:.1f} s for Numba" * (self.compile_seconds > 0.05)))
        return facts + [("note", note) for note in self.notes]

    def __str__(self) -> str:
        verdicts = (f"{self.behaviour}: {self.behaviour_message}", f"{self.outcome}: {self.message}")
        lines = [textwrap.fill(text, 100, subsequent_indent="  ") for text in verdicts]
        for name, text in self.facts():
            lines.append(textwrap.fill(text, 100, initial_indent=f"  {name:<12}", subsequent_indent=" " * 14))
        return "\n".join(lines)


SUMMARY_KEYS = tuple(each.name for each in fields(Report) if each.name not in ("record", "stored"))


def summarised(record: Record, equations: WeakEquations, settings: Settings, exact: Function | None) -> Entries:
    """The summary's keys that follow from the record."""
    history = record.history
    totals = record.totals
    said = verdict.verdict(record, list(equations.outputs))
    balance = float(abs(history["balance"]).max() / (history["V"].max() or 1))
    return {
        "outcome": said.outcome,
        "message": said.message,
        "complete": record.ended is None or record.ended.kind != "interrupted",
        "t_final": float(history["t"][-1]),
        "growth": said.growth,
        "decay_held": totals.violation is None,
        "decay_rate": decay_rate(history),
        "balance_error": balance,
        "resolved": totals.unresolved is None
        and not totals.doubts.keys()
        & {"unseen", "hidden", "quadrature", "cut_cells", "mean_floor", "steep", "young_event", "rough_rate"},
        "notes": notes(record, settings, balance, equations),
        "effort": float(history["effort"][-1]),
        "peak_input": totals.peak_input,
        "updates": totals.updates - record.unapplied,
        "steps": totals.steps,
        "remeshings": record.remeshings,
        "max_dofs": totals.max_dofs,
        "solve_seconds": record.seconds,
        "compile_seconds": record.compile_seconds,
        "errors": exact and last_errors(record, exact, equations.actuator),
    }
