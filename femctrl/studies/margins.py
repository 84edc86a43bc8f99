"""How far a loop is from instability: its margins of gain, phase and delay."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from femctrl.analysis.closedloop import refusing_as_no_spectrum
from femctrl.analysis.margins import InputMargins, LoopMargins, loop_margins
from femctrl.analysis.spectrum import Spectrum
from femctrl.api.case import Subject, as_case
from femctrl.base.progress import Progress, reporting_refinement
from femctrl.base.types import Array, Entries
from femctrl.expressions.function import probing
from femctrl.studies.result import Result
from femctrl.studies.stability import spectrum_in_words, spectrum_of_case, steady_state_in_words
from femctrl.studies.steady import Steady

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

#: How the worst of several inputs' margins is chosen
_WORST = {"least_gain": max, "greatest_gain": min, "phase": min, "delay": min, "peak_sensitivity": max}


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Result):
    """A loop's margins. The rows have those of each input alone, and of all together. The attributes have the worst.

    They are against a change in the real actuator, which an observer does not see. A loop that is not known to be
    stable has None for each.

    Attributes
    ----------
    least_gain, greatest_gain
        The factors on the law between which the loop stays stable. They may be 0 and infinity.
    phase, delay
        The least change of phase, in degrees, and the least further delay at the input that make it unstable.
    peak_sensitivity
        The largest ``1 / |1 + L|``.
    frequencies, response
        ω and L(iω), for which ``control.frd(response, frequencies)`` works. With several inputs L has a row for each.
    error
        The largest relative change of a margin from the mesh before.
    """

    stable: bool | None
    message: str
    least_gain: float | None = None
    greatest_gain: float | None = None
    phase: float | None = None
    delay: float | None = None
    peak_sensitivity: float | None = None
    frequencies: Array = field(default_factory=lambda: np.empty(0))
    response: Array = field(default_factory=lambda: np.empty(0, complex))
    error: float | None = None
    stem = "margins"
    _in_json = ("stable", "message", *_WORST, "error", "rows", "frequencies")

    def _conclusion(self) -> str:
        return self.message

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """Bode's gain and phase, and Nyquist's curve, on three axes."""
        from femctrl.plots.studies import frequency_response

        by_input = dict(zip((row["input"] for row in self.rows), np.atleast_2d(self.response), strict=False))
        return frequency_response(self.frequencies, by_input, self.message.split(". ")[0], axes)

    def _more_in_json(self) -> Entries:
        return {"real": self.response.real, "imaginary": self.response.imag}


def margins(case: Subject, *, about: Steady | None = None, progress: Progress = None, **options: object) -> Margins:
    """Break a case's loop at its input, and find how far its gain, phase and delay may change before it is unstable.

    It takes any loop that ``stability`` takes, about the same steady state. Several inputs are changed one at a time,
    and all together.
    """
    case = as_case(case, options)
    loop = case.loop()
    law = loop.equations.law
    if law.is_prescribed or not law.is_continuous:
        raise ValueError("controller.law gives no feedback, so there is no loop to have margins")
    with reporting_refinement(progress, "stability"):
        found = spectrum_of_case(case, loop, about)
    names = loop.equations.names.inputs
    if not found.stable:
        rows: list[Entries] = [{"input": name} | dict.fromkeys(InputMargins._fields) for name in names]
        return Margins(rows, found.stable, f"The loop has no margins, since it is {spectrum_in_words(found)}")
    with probing(), refusing_as_no_spectrum(), reporting_refinement(progress, "margins"):
        own = loop_margins(loop, found, case.settings().tolerance)
    rows = [{"input": name} | each._asdict() for name, each in zip((*names, "all"), own.by_input, strict=False)]
    worst: Entries = {name: choose(row[name] for row in rows) for name, choose in _WORST.items()}
    response = own.response[:, 1:]
    message = " ".join([_in_words(worst, len(names)), *_limits(found, own)])
    arrays: Entries = {"frequencies": own.frequencies[1:], "response": response if len(names) > 1 else response[0]}
    return Margins(rows, True, message, **worst, **arrays, error=own.error)


def _in_words(worst: dict[str, float], inputs: int) -> str:
    least, greatest, phase, delay, peak = worst.values()
    gains = f"from {least:.4g} upward" if greatest == math.inf else f"between {least:.4g} and {greatest:.4g}"
    of_phase = "any change of phase" if phase == math.inf else f"a change of phase of up to {phase:.4g}°"
    of_delay = {0: "no further delay", math.inf: "any delay"}.get(delay, f"a further delay of up to {delay:.4g}")
    return (
        f"The loop stays stable for factors on {'the law' if inputs == 1 else 'any one input, or on all,'} {gains}. "
        f"It bears {of_phase}, and {of_delay}. The sensitivity peaks at {peak:.4g}."
    )


def _limits(found: Spectrum, own: LoopMargins) -> list[str]:
    """Return what the margins are about and how well they are known, in sentences."""
    about = f"The loop is linearised about {steady_state_in_words(found)}."
    sentences = [about, "The margins are those of the first mesh, whose error is not estimated."]
    if own.error is not None:
        sentences[1] = f"The margins changed by a relative {own.error:.1g} from the mesh before."
    if own.is_bound:
        sentences.append(
            f"The greatest factor is a safe bound, and the true one may be larger: it is set by frequencies above "
            f"{own.frequencies[-1]:.3g}, which no mesh resolves."
        )
    elif all(each.greatest_gain == math.inf for each in own.by_input):
        sentences.append(
            "No factor is too large, since L never turns to −180°, and no sensor lies apart from the actuator."
        )
    return sentences
