"""Pictures of one run."""

from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.figure import Figure

from femctrl.functions import PYTHON_OBJECT, Array, Function
from femctrl.plots.figures import COLOURS, axes_for, detached, tidy
from femctrl.solve.run import Run
from femctrl.solve.sampling import on_grid, thinned

_MOST_ROWS = 20_000


def headline(run: Run) -> str:
    words = {"completed": "completed", "blow_up": "blow-up", "no_solution": "solution ends"}
    return f"{words.get(run.outcome, 'solver failed' if run.complete else 'incomplete')} at $t$ = {run.t_final:.4g}"


def _edges(centres: Array) -> Array:
    if len(centres) == 1:
        return centres + np.array([0.0, 1.0])
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])


def field(run: Run, ax: Any) -> None:
    x, t, u = on_grid(run._frames)
    sizes = abs(u).max(axis=1)
    # The last instants of a blow-up would take the whole colour scale.
    top = sizes[t <= (0.99 if run.growth == "finite_time" else 1) * t[-1]].max() or sizes.max() or 1.0
    typical = np.quantile(np.interp(np.linspace(0, t[-1], 101), t, sizes), 0.25)
    norm, ticks = colors.Normalize(-top, top), None
    if typical < top / 30:  # most of the run would be blank on a linear scale
        decades = int(min(np.ceil(np.log10(top / max(typical, 1e-6 * top))), 5))
        highest = np.floor(np.log10(top))
        norm = colors.SymLogNorm(10 ** (highest - decades), vmin=-top, vmax=top)
        marks = 10 ** np.arange(highest, highest - decades, -2 if decades > 3 else -1)
        ticks = [*-marks, 0, *marks[::-1]]
    if 1 < len(t) < 400:  # join the frames by straight lines, as ParaView does
        fine = np.union1d(t, np.linspace(t[0], t[-1], 400))
        index = (t.searchsorted(fine, side="right") - 1).clip(0, len(t) - 2)
        share = ((fine - t[index]) / np.diff(t)[index])[:, None]
        t, u = fine, (1 - share) * u[index] + share * u[index + 1]
    image = ax.pcolorfast(_edges(t), _edges(x), u.T, cmap="RdBu_r", norm=norm)
    bar = ax.figure.colorbar(image, ax=ax, ticks=ticks, pad=0.02, extend="both" if sizes.max() > top else "neither")
    bar.ax.set_xlabel("$u$", labelpad=12)
    tidy(ax, "$t$", "$x$")
    ax.grid(False)


def promised(run: Run) -> tuple[Array, Array] | None:
    """The solution of dV/dt = −α(V), from the time ∫dV/α that it takes to fall to each level."""
    text, V = run.case["controller"]["alpha"], run.history["V"]
    alpha = run._objects.get("alpha") or (None if text == PYTHON_OBJECT else Function(text, ("V",), "alpha"))
    if alpha is None or not V[0] > 0:
        return None
    falls = np.append(0, np.geomspace(1e-9, np.log(V[0] / V[V > 0].min()) + 5, 2000))
    with np.errstate(all="ignore"):
        middle = V[0] * np.exp(-(falls[1:] + falls[:-1]) / 2)
        t = np.append(0, np.cumsum(np.diff(falls) * middle / alpha(middle)))
    shown = np.linspace(0, min(run.t_final, t[np.isfinite(t)].max()), 200)
    return shown, V[0] * np.exp(-np.interp(shown, t, falls))


def energy(run: Run, ax: Any, **style: Any) -> None:
    stride = 1 + len(run.history["t"]) // _MOST_ROWS
    t, V = (np.append(run.history[name][:-1:stride], run.history[name][-1]) for name in ("t", "V"))
    if (V > 0).any():
        ax.set_yscale("log")
        t, V = t[V > 0], V[V > 0]
    (line,) = ax.plot(t, V, **style)
    if run.outcome != "completed":
        ax.plot(t[-1], V[-1], "x", color=line.get_color(), clip_on=False)
    tidy(ax, "$t$", "$V$")


def control(run: Run, ax: Any, **style: Any) -> None:
    t, v = run.history["t"], run.history["v"]
    held = bool(run.case["controller"].get("sample_period") or run.updates)
    if held:
        changes = np.unique([0, *np.flatnonzero(np.diff(v)) + 1, len(v) - 1])
        t, v = t[changes], v[changes]
    ax.plot(t, v, drawstyle="steps-post" if held else "default", **style)
    tidy(ax, "$t$", "$v$")


def overview(run: Run, axes: Any = None) -> Any:
    axes = axes_for(axes, 3)
    field(run, axes[0])
    energy(run, axes[1], color=COLOURS[0], label="$V$")
    if bound := promised(run):
        axes[1].plot(*bound, "--", color="0.3", linewidth=1, label=r"bound $\dot V = -\alpha(V)$")
        axes[1].legend(frameon=False, fontsize="small")
    control(run, axes[2], color=COLOURS[1])
    if run.t_final:
        for ax in axes:
            ax.set_xlim(0, run.t_final)
    axes[0].set_title(headline(run), fontsize="medium")
    return axes


def overview_figure(run: Run, open_loop: Run | None) -> Figure:
    if open_loop is None:
        return detached(run.plot)
    figure = Figure(figsize=(9.5, 7.5), layout="constrained")
    for axes, name, shown in zip(figure.subplots(3, 2).T, ("Open", "Closed"), (open_loop, run), strict=True):
        overview(shown, axes)[0].set_title(f"{name} loop: {headline(shown)}")
    return figure


def mesh(run: Run, ax: Any = None) -> Any:
    ax, frames = axes_for(ax, 1, 5.2, 3.4), thinned(run._frames, 400)
    nodes = np.unique(np.concatenate([frame.field.space.nodes for frame in frames]))
    spaces, middles = [frame.field.space for frame in frames], (nodes[1:] + nodes[:-1]) / 2
    sizes = np.array([space.sizes[space.locate(middles)] for space in spaces])
    norm = colors.LogNorm(sizes.min() / 1.2, sizes.max() * 1.2)
    image = ax.pcolorfast(_edges(np.array([frame.t for frame in frames])), nodes, sizes.T, cmap="viridis", norm=norm)
    ax.figure.colorbar(image, ax=ax, label="element size", pad=0.02).ax.yaxis.set_minor_formatter(
        ticker.LogFormatterSciNotation()
    )
    tidy(ax, "$t$", "$x$")
    ax.grid(False)
    return ax
