"""Pictures of convergence studies, sweeps, thresholds and comparisons."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from femctrl.analysis.report import Report
from femctrl.base.types import TINY, Array, Entries, Section
from femctrl.plots import runs
from femctrl.plots.fields import draw_field, field_label, magnification, slice_label
from femctrl.plots.figures import COLOURS, VERDICT_COLOURS, Panels, axes_for, plain, symbol, tidy
from femctrl.system.field import Field

Rows = Sequence[Section]

_ERRORS = {
    "u": "$u$ in $L^2$",
    "h1": "$u$ in $H^1$",
    "max": "$u$, maximum",
    "v": "$v$",
    "ux": "slope",
    "V": "$V$",
    "t": "end time",
}
_FAILED = "0.55"
_TURNED = 720.0  # degrees past the last crossover, up to which the phase is drawn
_NYQUIST = 6.0  # the largest half-width of the picture around the origin
_GUIDE: Section = {"color": "0.4", "linewidth": 0.8, "linestyle": ":"}


def convergence(rows: Rows, parameter: str, exact: bool, ax: Panels) -> Panels:
    ax = axes_for(ax, 1, 6.6, 4.0)
    degrees = list(dict.fromkeys(row["degree"] for row in rows))
    names = list(_ERRORS) if len(degrees) == 1 else ["u", "v", "t"]
    ax.set(xscale="log", yscale="log")
    for d, degree in enumerate(degrees):
        for n, name in enumerate(names):
            shown = [row for row in rows if row["degree"] == degree and row[f"error_{name}"]]
            if not shown:
                continue
            size, error = np.array([(row[parameter], row[f"error_{name}"]) for row in shown]).T
            colour = COLOURS[(d if len(degrees) > 1 else n) % len(COLOURS)]
            label = _ERRORS[name] + f", $p$ = {degree}" * (len(degrees) > 1)
            ax.plot(size, error, "-" + "os^vDP*"[n], color=colour, markersize=4, linewidth=1.2, label=label)
            order = shown[-1][f"order_{name}"]  # in the legend, where it cannot lie on another curve
            if order is not None:
                ax.lines[-1].set_label(f"{label}: order {order:.1f}")
            if name in ("u", "t") and order and order > 0.5 and len(size) > 1:
                guide = 0.35 * error[-2] * (size[-2:] / size[-2]) ** order
                ax.plot(size[-2:], guide, ":", color=colour, linewidth=1, label=f"a guide of slope {order:.1f}")
    sizes = sorted({row[parameter] for row in rows})
    if not ax.lines:
        ax.set(xlim=(sizes[0] / 1.2, sizes[-1] * 1.2), ylim=(1e-16, 1))
        ax.text(0.5, 0.5, "no errors to show", ha="center", transform=ax.transAxes)
    else:
        ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    ax.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    label = {"h": "element size $h$", "step": "time step", "tolerance": "tolerance"}[parameter]
    tidy(ax, label, "error" if exact else "change from the level before")
    return ax


def _label(value: object) -> str:
    return plain(f"{value:.4g}" if isinstance(value, float) else value)


def sweep(rows: Rows, keys: Sequence[str], verdicts: Sequence[str], rate: tuple[str, str], axes: Panels) -> Panels:
    """The first key runs along x, and the combinations of the others along y. ``rate`` is a column and its label."""
    across = list(dict.fromkeys(repr(row[keys[0]]) for row in rows))
    down = list(dict.fromkeys(repr([row[key] for key in keys[1:]]) for row in rows))
    axes = axes_for(axes, 2, 5.2, 3.8)
    picture = np.ones((len(down), len(across), 3))
    rates = np.full((len(down), len(across)), np.nan)
    xlabels = [""] * len(across)
    ylabels = [""] * len(down)
    for row, verdict in zip(rows, verdicts, strict=True):
        i = down.index(repr([row[key] for key in keys[1:]]))
        j = across.index(repr(row[keys[0]]))
        xlabels[j], ylabels[i] = _label(row[keys[0]]), ", ".join(_label(row[key]) for key in keys[1:])
        picture[i, j] = colors.to_rgb(VERDICT_COLOURS.get(verdict, _FAILED))
        if row[rate[0]] is not None:
            rates[i, j] = row[rate[0]]
    axes[0].imshow(picture, origin="lower", aspect="auto", interpolation="nearest")
    handles = [Patch(color=VERDICT_COLOURS.get(name, _FAILED), label=name) for name in dict.fromkeys(verdicts)]
    axes[0].legend(
        handles=handles, frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small"
    )
    if len(keys) == 1:
        axes[1].plot(rates[0], "o-", color=COLOURS[0], markersize=4)
        axes[1].set_xlim(-0.5, len(across) - 0.5)
        tidy(axes[1], "", rate[1])
    else:
        top = np.nanmax(abs(rates), initial=0) or 1
        image = axes[1].imshow(
            rates,
            origin="lower",
            aspect="auto",
            cmap="RdBu" if rate[0] == "decay_rate" else "RdBu_r",
            vmin=-top,
            vmax=top,
            interpolation="nearest",
        )
        axes[1].set_facecolor("0.85")
        axes[1].figure.colorbar(image, ax=axes[1], label=rate[1], pad=0.02)
    for ax in axes:
        every = 1 + (len(across) - 1) // 8
        slant = {"rotation": 30, "ha": "right"} if max(map(len, xlabels)) > 7 else {}
        ax.set_xticks(range(0, len(across), every), xlabels[::every], **slant)
        ax.set_xlabel(keys[0])
        if ax.images:
            every = 1 + (len(down) - 1) // 12
            ax.set_yticks(range(0, len(down), every) if keys[1:] else [], ylabels[::every] if keys[1:] else [])
            ax.set_ylabel(", ".join(keys[1:]))
    return axes


def threshold(rows: Rows, value: float, labels: tuple[str, str], ax: Panels) -> Panels:
    """``labels`` are the key's, and the name of the column to draw."""
    ax = axes_for(ax, 1, 5.0, 3.4)
    for answer, marker in zip(dict.fromkeys(row["answer"] for row in rows), "oxs^v", strict=False):
        points = np.array([(row["value"], row[labels[1]]) for row in rows if row["answer"] == answer])
        ax.plot(*points.T, marker, color=VERDICT_COLOURS.get(answer, _FAILED), label=answer)
    ax.axvline(value, color="0.3", linestyle="--", linewidth=1, label=f"threshold {value:.5g}")
    ax.legend(frameon=False, fontsize="small")
    tidy(ax, labels[0], {"t_final": "end time", "growth_rate": "growth rate"}[labels[1]])
    return ax


def spectrum(eigenvalues: Array, title: str, axes: Panels) -> Panels:
    """On the first of two axes."""
    is_own = axes is None
    axes = axes_for(axes, 2, 4.8, 3.6)
    shown = eigenvalues[: 12 + int(np.sum(eigenvalues.real > 0))]
    colours = [VERDICT_COLOURS["unstable" if value.real > 0 else "stable"] for value in shown]
    axes[0].axvline(0, color="0.3", linewidth=1)
    axes[0].scatter(shown.real, shown.imag, c=colours, s=22, zorder=3)
    tidy(axes[0], "real part", "imaginary part")
    slow = 10 ** np.ceil(np.log10(max(abs(shown[0].real), 1e-3 * abs(shown[:4].real).max(), TINY)))
    if abs(shown.real).max() > 30 * slow:  # or the leading ones would be one dot
        axes[0].set_xscale("symlog", linthresh=slow)
        axes[0].set_xlim(2 * shown.real.min(), max(2 * shown.real.max(), slow))
    (axes[0].figure.suptitle if is_own else axes[0].set_title)(title, fontsize="medium")
    return axes


def mode_on_line(ax: Axes, x: Array, mode: Mapping[str, Array]) -> None:
    for k, (name, values) in enumerate(mode.items()):
        colour = COLOURS[k % len(COLOURS)]
        ax.plot(x, values.real, color=colour, label=symbol(name))
        if abs(values.imag).max() > 1e-6:
            ax.plot(x, values.imag, "--", color=colour, label=f"{symbol(name)}, imaginary part")
    ax.legend(frameon=False, fontsize="small")
    tidy(ax, "$x$", "leading mode")


def mode_on_mesh(ax: Axes, real_parts: Mapping[str, Field], is_complex: bool) -> None:
    """The field in which it is largest, other than a solid's velocity."""
    shown = [name for name in real_parts if name.removesuffix("_t") == name or name[:-2] not in real_parts]
    name = max(shown, key=lambda each: abs(real_parts[each].u).max())
    if image := draw_field(ax, real_parts[name], None, magnification(name, [real_parts])):
        ax.figure.colorbar(image, ax=ax, pad=0.02)
    title = f"leading mode of {symbol(name)}" + ", real part" * is_complex + slice_label(real_parts[name].space)
    ax.set_title(title, fontsize="medium")


def single_fields(panels: Sequence[tuple[Mapping[str, Field], str, str]], axes: Panels) -> Panels:
    """Draw a field on each of the axes. A panel has some fields, the name of the one to draw, and its caption."""
    axes = axes_for(axes, len(panels), 4.8, 3.4)
    for ax, (fields, name, caption) in zip(np.ravel(axes), panels, strict=True):
        field = fields[name]
        magnified = magnification(name, [fields])
        if field.space.dimension == 1:
            ends = field.space.vertices[:, 0]
            x = np.linspace(ends[:-1], ends[1:], 25, axis=1).ravel()
            ax.plot(x, field(x).T)
            tidy(ax, "$x$", symbol(name))
        elif image := draw_field(ax, field, None, magnified):
            ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.04, 1)))
        ax.set_title(f"{field_label(name, field, magnified)} {caption}{slice_label(field.space)}", fontsize="medium")
    return axes


def comparison(results: Mapping[str, Report], axes: Panels) -> Panels:
    axes = axes_for(axes, 2, 5.4, 3.6)
    lines = []
    for k, run in enumerate(results.values()):
        style: Entries = {
            "color": COLOURS[k % len(COLOURS)],
            "linestyle": ("-", "--", ":")[k // len(COLOURS) % 3],
            "linewidth": 1.2,
        }
        runs.energy(run, axes[0], **style)
        runs.control(run, axes[1], **style)
        lines.append(axes[1].lines[-1])
    peaks = [run.peak_input for run in results.values() if run.peak_input]
    if peaks and max(peaks) > 30 * np.median(peaks):
        axes[1].set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.median(peaks))))
    labels = [plain(name) for name in results]
    axes[1].legend(lines, labels, frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return axes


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
        # A delay turns the phase without end, and soon faster than the frequencies can follow.
        last_crossover = np.flatnonzero(abs(response[is_shown]) >= 1).max(initial=0)
        is_followed = np.logical_and.accumulate(angles > angles[: last_crossover + 1].min(initial=0) - _TURNED)
        angles = angles - 360 * (angles[:1] > 90)
        phase.plot(frequencies[is_shown][is_followed], angles[is_followed], color=colour)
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


def optimum(
    history: Mapping[str, Array], inputs: list[str], outputs: list[str], bounds: Mapping[str, list[float]], axes: Panels
) -> Panels:
    """Draw held inputs and the outputs under them, each with its bounds."""
    axes = axes_for(axes, 2, 9.0, 3.6)
    for ax, names, style in zip(axes, (inputs, outputs), ("steps-post", "default"), strict=True):
        for name, colour in zip(names, cycle(COLOURS)):
            ax.plot(history["t"], history[name], color=colour, drawstyle=style, label=plain(name))
            for bound in filter(np.isfinite, bounds.get(name, ())):
                ax.axhline(bound, **{**_GUIDE, "color": colour})
        ax.legend()
        tidy(ax, "$t$", "")
    return axes


def bars(values: Mapping[str, float], label: str, ax: Panels) -> Panels:
    """Draw a bar for each name."""
    ax = axes_for(ax, 1, 6.6, 1.2 + 0.25 * len(values))
    ax.barh([plain(name) for name in values], list(values.values()), color=COLOURS[0])
    tidy(ax, label, "")
    return ax
