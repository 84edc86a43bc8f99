"""Pictures of convergence studies, sweeps, thresholds and comparisons."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.patches import Patch

from femctrl.plots import runs
from femctrl.plots.figures import COLOURS, OUTCOME_COLOURS, axes_for, plain, tidy
from femctrl.solve.run import Run

Rows = Sequence[Mapping[str, Any]]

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


def convergence(rows: Rows, parameter: str, exact: bool, ax: Any) -> Any:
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
            order = max((round(row[f"order_{name}"] or 0) for row in shown[-2:]), default=0)
            if name in ("u", "v", "t") and order >= 1 and len(size) > 1:
                slope = 0.35 * error[-2] * (size[-2:] / size[-2]) ** order
                ax.plot(size[-2:], slope, ":", color=colour, linewidth=1)
                middle = np.sqrt(size[-2:].prod()), np.sqrt(slope.prod())
                ax.annotate(str(order), middle, (3, -9), textcoords="offset points", color=colour, fontsize="small")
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


def _label(value: Any) -> str:
    return plain(f"{value:.4g}" if isinstance(value, float) else value)


def sweep(rows: Rows, keys: Sequence[str], axes: Any) -> Any:
    """The first key runs along x, and the combinations of the others along y."""
    across = list(dict.fromkeys(repr(row[keys[0]]) for row in rows))
    down = list(dict.fromkeys(repr([row[key] for key in keys[1:]]) for row in rows))
    axes = axes_for(axes, 2, 5.2, 3.8)
    picture, rates = np.ones((len(down), len(across), 3)), np.full((len(down), len(across)), np.nan)
    xlabels, ylabels = [""] * len(across), [""] * len(down)
    for row in rows:
        i, j = down.index(repr([row[key] for key in keys[1:]])), across.index(repr(row[keys[0]]))
        xlabels[j], ylabels[i] = _label(row[keys[0]]), ", ".join(_label(row[key]) for key in keys[1:])
        picture[i, j] = colors.to_rgb(OUTCOME_COLOURS.get(row["outcome"], _FAILED))
        if row["outcome"] == "completed" and row["decay_rate"] is not None:
            rates[i, j] = row["decay_rate"]
    axes[0].imshow(picture, origin="lower", aspect="auto", interpolation="nearest")
    outcomes = dict.fromkeys(row["outcome"] for row in rows)
    handles = [Patch(color=OUTCOME_COLOURS.get(name, _FAILED), label=name) for name in outcomes]
    axes[0].legend(
        handles=handles, frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small"
    )
    if len(keys) == 1:
        axes[1].plot(rates[0], "o-", color=COLOURS[0], markersize=4)
        axes[1].set_xlim(-0.5, len(across) - 0.5)
        tidy(axes[1], "", "decay rate of $V$")
    else:
        top = np.nanmax(abs(rates), initial=0) or 1
        image = axes[1].imshow(
            rates, origin="lower", aspect="auto", cmap="RdBu", vmin=-top, vmax=top, interpolation="nearest"
        )
        axes[1].set_facecolor("0.85")
        axes[1].figure.colorbar(image, ax=axes[1], label="decay rate of $V$", pad=0.02)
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


def threshold(rows: Rows, scale: float, ax: Any) -> Any:
    ax = axes_for(ax, 1, 5.0, 3.4)
    for outcome, marker in (("completed", "o"), ("blow_up", "x")):
        points = np.array([(row["scale"], row["t_final"]) for row in rows if row["outcome"] == outcome])
        ax.plot(*points.T, marker, color=OUTCOME_COLOURS[outcome], label=outcome)
    ax.axvline(scale, color="0.3", linestyle="--", linewidth=1, label=f"threshold {scale:.5g}")
    ax.legend(frameon=False, fontsize="small")
    tidy(ax, "factor on $u_0$", "end time")
    return ax


def comparison(results: Mapping[str, Run], axes: Any) -> Any:
    axes = axes_for(axes, 2, 5.4, 3.6)
    lines = []
    for k, run in enumerate(results.values()):
        style = {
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
    labels = map(plain, results)
    axes[1].legend(lines, labels, frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return axes
