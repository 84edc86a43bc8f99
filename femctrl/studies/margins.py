"""How far a loop is from instability: its margins of gain, phase and delay."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from femctrl.analysis.spectra.closedloop import ClosedLoopAnalysis
from femctrl.analysis.spectra.margins import InputMargins, LoopMargins, loop_margins
from femctrl.analysis.spectra.spectrum import Spectrum
from femctrl.api.case import Subject, as_case
from femctrl.base.types import Array, Entries
from femctrl.expressions.function import probing
from femctrl.io.export import to_json
from femctrl.studies.result import Result
from femctrl.studies.stability import spectrum_in_words, spectrum_of_case
from femctrl.studies.steady import Steady

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

#: How the worst of several inputs' margins is chosen
_WORST = {"least_gain": max, "greatest_gain": min, "phase": min, "delay": min, "peak_sensitivity": max}


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Result):
    """A loop's margins. The rows have those of each input, and the attributes the worst of them.

    An unstable loop has None for each.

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

    stable: bool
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
    _suffixes = ("csv", "tex", "json")

    def _conclusion(self) -> str:
        return self.message

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """Bode's gain and phase, and Nyquist's curve, on three axes."""
        from femctrl.plots.studies import frequency_response

        by_input = dict(zip((row["input"] for row in self.rows), np.atleast_2d(self.response), strict=False))
        return frequency_response(self.frequencies, by_input, self.message.split(". ")[0], axes)

    def _texts(self) -> dict[str, str]:
        content = {name: getattr(self, name) for name in ("stable", "message", *_WORST, "error", "rows", "frequencies")}
        content |= {"real": self.response.real, "imaginary": self.response.imag}
        return super()._texts() | {"json": to_json({"format": 1} | content)}


def margins(case: Subject, *, about: Steady | None = None, **options: object) -> Margins:
    """Break a case's loop at its input, and find how far its gain, phase and delay may change before it is unstable.

    It takes any loop that ``stability`` takes, about the same steady state. Several inputs are broken one at a time.
    """
    case = as_case(case, options)
    loop = case.loop()
    law = loop.equations.law
    if law.is_prescribed or not law.is_continuous:
        raise ValueError("controller.law gives no feedback, so there is no loop to have margins")
    found = spectrum_of_case(case, loop, about)
    names = loop.equations.names.inputs
    if found.sign() >= 0:
        rows: list[Entries] = [{"input": name} | dict.fromkeys(InputMargins._fields) for name in names]
        return Margins(rows, False, f"The loop has no margins, since it is {spectrum_in_words(found)}")
    with probing():
        own = loop_margins(loop, found, case.settings().tolerance)
    rows = [{"input": name} | each._asdict() for name, each in zip(names, own.by_input, strict=True)]
    worst: Entries = {name: choose(row[name] for row in rows) for name, choose in _WORST.items()}
    response = 1 / own.sensitivity[:, 1:] - 1
    message = " ".join([_in_words(worst, len(names)), *_limits(loop, found, own, worst["greatest_gain"])])
    arrays: Entries = {"frequencies": own.frequencies[1:], "response": response if len(names) > 1 else response[0]}
    return Margins(rows, True, message, **worst, **arrays, error=own.error)


def _in_words(worst: dict[str, float], inputs: int) -> str:
    least, greatest, phase, delay, peak = worst.values()
    gains = f"from {least:.4g} upward" if greatest == math.inf else f"between {least:.4g} and {greatest:.4g}"
    of_phase = "any change of phase" if phase == math.inf else f"a change of phase of up to {phase:.4g}°"
    of_delay = {0: "no further delay", math.inf: "any delay"}.get(delay, f"a further delay of up to {delay:.4g}")
    return (
        f"The loop stays stable for factors on {'the law' if inputs == 1 else 'any one input'} {gains}. "
        f"It bears {of_phase}, and {of_delay}. The sensitivity peaks at {peak:.4g}."
    )


def _limits(loop: ClosedLoopAnalysis, found: Spectrum, own: LoopMargins, greatest_gain: float) -> list[str]:
    """Return what the margins do not cover, in sentences."""
    sentences = ["They are those of the first mesh, whose error is not estimated."]
    if own.error is not None:
        sentences = [f"They changed by a relative {own.error:.1g} from the mesh before."]
    highest = own.frequencies[-1]
    last = abs(1 / own.sensitivity[:, own.frequencies >= 0.7 * highest] - 1).max()
    if loop.period:
        sentences.append("The loop is sampled, so its delay margin holds exactly only for whole samples.")
    elif last * min(greatest_gain, 1e6) > 1.01:
        sentences.append(
            f"Frequencies above {highest:.3g} were not searched. There |L| is still {last:.2g}, "
            f"so factors above {max(1 / last, 1):.2g} are not certain."
        )
    if loop.reads_own_input:
        sentences.append(
            "The controller's own equations read its input, and see it as the plant gets it. So these are margins "
            "against changes that its observer knows of; against unknown ones they may be smaller."
        )
    return sentences + [f"A faster mode is not ruled out: {found.gap}."] * bool(found.gap)
