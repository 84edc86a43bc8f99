"""Pictures of margins, of a tuning and of a fit."""

from collections.abc import Mapping, Sequence

import numpy as np

from femctrl.base.arrays import Array
from femctrl.base.sections import Section
from femctrl.plots.figures import COLOURS, Panels, axes_for, plain, symbol, tidy

_NYQUIST = 6.0  # the largest half-width of the picture around the origin
_GUIDE: Section = {"color": "0.4", "linewidth": 0.8, "linestyle": ":"}


def frequency_response(frequencies: Array, by_input: Mapping[str, Array], title: str, axes: Panels) -> Panels:
    """Bode's gain and phase of each input's loop, and Nyquist's curve."""
    is_own = axes is None
    gain, phase, nyquist = axes = axes_for(axes, 3)
    for ax in (gain, phase):
        ax.set_xscale("log")
    gain.set_yscale("log")
    for k, (name, response) in enumerate(by_input.items() if len(frequencies) else ()):
        colour = COLOURS[k % len(COLOURS)]
        is_shown = abs(response) > 1e-5 * min(abs(response).max(), 1)
        angles = np.degrees(np.unwrap(np.angle(response[is_shown])))
        gain.plot(frequencies[is_shown], abs(response[is_shown]), color=colour, label=symbol(name))
        phase.plot(frequencies[is_shown], angles - 360 * (angles[:1] > 90), color=colour)
        nyquist.plot(response.real, response.imag, color=colour)
        nyquist.plot(response.real, -response.imag, "--", color=colour, linewidth=0.8)
    gain.axhline(1, **_GUIDE)
    phase.axhline(-180, **_GUIDE)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 100))
    nyquist.plot(circle.real, circle.imag, **_GUIDE)
    nyquist.plot(-1, 0, "+", color=COLOURS[1], markersize=10)
    reach = np.clip(1.1 * max(abs(each).max(initial=0) for each in by_input.values()), 1.3, _NYQUIST)
    nyquist.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    tidy(gain, r"$\omega$", r"$|L(i\omega)|$")
    tidy(phase, r"$\omega$", "phase of $L$, in degrees")
    tidy(nyquist, "real part of $L$", "imaginary part of $L$")
    if len(by_input) > 1:
        gain.legend(frameon=False, fontsize="small")
    (gain.figure.suptitle if is_own else gain.set_title)(plain(title), fontsize="medium")
    return axes


def trials(rows: Sequence[Section], best: Mapping[str, float], label: str, axes: Panels) -> Panels:
    """Each trial's cost against each key. One that gave no result is a cross at the top."""
    axes = axes_for(axes, len(best), 4.6, 3.4)
    costs = np.array([row["cost"] for row in rows])
    is_finite = np.isfinite(costs)
    for ax, (key, value) in zip(np.ravel(axes), best.items(), strict=True):
        values = np.array([row[key] for row in rows])
        if 0 < 30 * costs.min() < costs[is_finite].max():
            ax.set_yscale("log")
        ax.plot(values[is_finite], costs[is_finite], "o", color=COLOURS[0], markersize=4)
        ax.plot(
            values[~is_finite],
            np.full((~is_finite).sum(), 0.97),
            "x",
            color=COLOURS[1],
            transform=ax.get_xaxis_transform(),
        )
        ax.axvline(value, **_GUIDE)
        tidy(ax, plain(key), label)
    return axes


def fitted(
    logs: Mapping[str, tuple[Array, Array]], residuals: Mapping[str, tuple[Array, Array]], axes: Panels
) -> Panels:
    """The logs as dots with the model's outputs as curves, and the residuals."""
    axes = axes_for(axes, 2, 4.8, 3.4)
    for k, (name, (t, logged)) in enumerate(logs.items()):
        colour = COLOURS[k % len(COLOURS)]
        misses = residuals[name][1]
        axes[0].plot(t, logged, ".", color=colour, markersize=4)
        axes[0].plot(t, logged + misses, color=colour, linewidth=1, label=symbol(name))
        axes[1].plot(t, misses, ".", color=colour, markersize=4)
    axes[0].legend(frameon=False, fontsize="small")
    axes[1].axhline(0, **_GUIDE)
    tidy(axes[0], "$t$", "logged (dots) and fitted")
    tidy(axes[1], "$t$", "fitted less logged")
    return axes
