"""Pictures of one run."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from mpl_toolkits.mplot3d import Axes3D

from femctrl.analysis.errors import on_grid, thinned
from femctrl.analysis.report import Report
from femctrl.base.types import Array, Entries
from femctrl.control.protocol import ESTIMATION_ERROR
from femctrl.plots.fields import draw_field, draw_sizes, field_label, magnification, scales_for, slice_label
from femctrl.plots.figures import COLOURS, Panels, axes_for, new_figure, plain, symbol, tidy
from femctrl.system.field import Frame

_MOST_ROWS = 20_000  # of the history in one curve
_MOST_FIELDS = 4  # that a mesh's overview shows
_MOST_GROUPS = 4  # of outputs, each with an axis of its own
_THIN = 4  # heights in a width, beyond which snapshots stand in two wide columns
_VISIBLE = 0.1  # of an axis, which each curve on it must span
_QUIET = 0.01  # of its whole range, within which a curve has nothing more to show


def headline(run: Report, width: int = 130) -> str:
    """The behaviour, and the first sentence on it."""
    early = {"no_solution": "The solution ends", "solver_failed": "The solver stopped"}.get(run.outcome)
    reason = f"{early} at t = {run.t_final:.4g}" if early else run.behaviour_message.split(". ")[0].rstrip(".")
    unbroken = f"{run.behaviour}: {reason}".replace(" = ", "\0=\0").replace(" t)", "\0t)")
    return plain(textwrap.fill(unbroken, width, break_on_hyphens=False).replace("\0", " "))


def _curves(run: Report) -> list[str]:
    """The outputs, and a few states."""
    named = run.record.named
    outputs = [name for name in named if name in (*run.case.get("outputs", ()), ESTIMATION_ERROR)]
    if ESTIMATION_ERROR in named:  # which says more than an estimate's many states
        named = [name for name in named if not name.startswith("estimate_")]
    repeated = [name for name in named if any(np.array_equal(run.history[name], run.history[o]) for o in outputs)]
    return outputs + [name for name in named if name not in repeated][: max(6 - len(outputs), 0)]


def window(run: Report) -> float:
    """The time up to which the fields and v are shown: the whole run, unless all happens in its first third."""
    t = run.history["t"]
    last = 0.0
    sizes = [name for name in run.history if name.startswith("max_abs_")]
    for name in (*run.record.totals.inputs, "V", *_curves(run), *sizes):
        distance = np.nan_to_num(abs(run.history[name] - run.history[name][-1]))
        last = max(last, t[distance > _QUIET * distance.max()].max(initial=0))
    end = max(1.25 * last, run.times[min(10, len(run.times) - 1)])
    return float(end) if last and end < run.t_final / 2.4 else run.t_final


def _shown(run: Report, name: str) -> tuple[Array, Array, Array, float]:
    """x, t and the field within the window, and its size without the last instants of a blow-up."""
    frames = run.record.frames
    x, t, u = on_grid(frames[: int(run.times.searchsorted(window(run))) + 1], name)
    sizes = np.nan_to_num(abs(u)).max(axis=1)
    return x, t, u, sizes[t <= (0.99 if run.growth == "finite_time" else 1) * t[-1]].max() or sizes.max() or 1.0


def _edges(centres: Array) -> Array:
    if len(centres) == 1:
        return centres + np.array([0.0, 1.0])
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])


def field(run: Report, ax: Axes, name: str) -> None:
    x, t, u, top = _shown(run, name)
    sizes = np.nan_to_num(abs(u)).max(axis=1)
    low, high = (np.nanmin(u), np.nanmax(u))
    typical = np.quantile(np.interp(np.linspace(0, t[-1], 101), t, sizes), 0.25)
    norm = colors.Normalize(-top, top)
    ticks = None
    palette = "RdBu_r"
    if min(high, -low) < _QUIET * top and low < high and typical >= top / 30:  # one sign would use half the colours
        norm = colors.Normalize(max(low, -top), min(high, top))
        palette = "viridis"
    elif typical < top / 30:  # most of the run would be blank on a linear scale
        decades = int(min(np.ceil(np.log10(top / max(typical, 1e-6 * top))), 5))
        highest = np.floor(np.log10(top))
        norm = colors.SymLogNorm(10 ** (highest - decades), vmin=-top, vmax=top)
        marks = 10 ** np.arange(highest, highest - decades, -2 if decades > 3 else -1)
        ticks = [*-marks, 0, *marks[::-1]]
    if 1 < len(t) < 400:  # join the frames by straight lines, as ParaView does
        fine = np.union1d(t, np.linspace(t[0], t[-1], 400))
        index = (t.searchsorted(fine, side="right") - 1).clip(0, len(t) - 2)
        share = ((fine - t[index]) / np.diff(t)[index])[:, None]
        t = fine
        u = (1 - share) * u[index] + share * u[index + 1]
    image = ax.pcolorfast(_edges(t), _edges(x), u.T, cmap=palette, norm=norm)
    bar = ax.figure.colorbar(image, ax=ax, ticks=ticks, pad=0.02, extend="both" if sizes.max() > top else "neither")
    bar.ax.set_xlabel(symbol(name), labelpad=12)
    tidy(ax, "$t$", "$x$")
    ax.grid(False)


def promised(run: Report) -> tuple[Array, Array] | None:
    """The solution of dV/dt = −α(V), from the time ∫dV/α that it takes to fall to each level."""
    alpha = run.alpha
    V = run.history["V"]
    if alpha is None or not V[0] > 0:
        return None
    falls = np.append(0, np.geomspace(1e-9, np.log(V[0] / V[V > 0].min()) + 5, 2000))
    with np.errstate(all="ignore"):
        middle = V[0] * np.exp(-(falls[1:] + falls[:-1]) / 2)
        t = np.append(0, np.cumsum(np.diff(falls) * middle / alpha(middle)))
    shown = np.linspace(0, min(run.t_final, t[np.isfinite(t)].max()), 200)
    return shown, V[0] * np.exp(-np.interp(shown, t, falls))


def energy(run: Report, ax: Axes, *, is_log: bool = True, **style: Any) -> None:
    stride = 1 + len(run.history["t"]) // _MOST_ROWS
    t, V = (np.append(run.history[name][:-1:stride], run.history[name][-1]) for name in ("t", "V"))
    if is_log and (V > 0).any():
        ax.set_yscale("log")
        t = t[V > 0]
        V = V[V > 0]
    (line,) = ax.plot(t, V, **style)
    if run.outcome != "completed":
        ax.plot(t[-1], V[-1], "x", color=line.get_color(), clip_on=False)
    tidy(ax, "$t$", "$V$")


def control(run: Report, ax: Axes, **style: Any) -> None:
    """Each input against time. Several have a colour each, unless they are drawn behind another run's."""
    names = run.record.totals.inputs
    is_first = not ax.lines
    for k, name in enumerate(names):
        t = run.history["t"]
        v = run.history[name]
        changes = np.unique([0, *np.flatnonzero(np.diff(v)) + 1, len(v) - 1])
        is_switched = bool(run.events) and len(changes) <= sum(run.events.values()) + 2
        is_held = bool(run.case["controller"].get("sample_period") or run.updates or is_switched)
        rows = changes if is_held else slice(None)
        own: Entries = (
            {"color": COLOURS[(k + 1) % len(COLOURS)], "label": symbol(name)} if len(names) > 1 and is_first else {}
        )
        ax.plot(t[rows], v[rows], drawstyle="steps-post" if is_held else "default", **style | own)
    if 1 < len(names) <= len(COLOURS) and is_first:
        ax.legend(frameon=False, fontsize="small")
    tidy(ax, "$t$", symbol(names[0]) if len(names) == 1 else "inputs")


def _curve_groups(run: Report) -> list[list[str]]:
    """The curves, in groups that can share an axis without one of them looking flat."""
    groups: list[list[str]] = []

    def least_share(names: list[str]) -> float:
        columns = np.nan_to_num([run.history[name] for name in names], posinf=0, neginf=0)
        spans = np.ptp(columns, axis=1)
        return float(spans[spans > 0].min(initial=np.inf) / (np.ptp(columns) or 1))

    for name in _curves(run):
        best = max(groups, key=lambda group: least_share([*group, name]), default=[])
        if best and (least_share([*best, name]) >= _VISIBLE or len(groups) == _MOST_GROUPS):
            best.append(name)
        else:
            groups.append([name])
    return groups


def outputs(run: Report, ax: Axes, names: list[str]) -> None:
    lines = []
    states = run.case["plant"].get("states", {}) | run.case["controller"].get("states", {})
    for name in names:
        k = _curves(run).index(name)
        style = "steps-post" if name in states and "rate" not in states[name] else "default"
        lines += ax.plot(run.history["t"], run.history[name], color=COLOURS[(k + 2) % len(COLOURS)], drawstyle=style)
    ax.legend(lines[:8], map(symbol, names[:8]), frameon=False, fontsize="small")
    tidy(ax, "$t$", "outputs" if set(names) <= set(run.case.get("outputs", ())) else "outputs and states")


def _has_time_axis(run: Report) -> bool:
    """Return whether its fields are drawn over (x, t), and not as snapshots."""
    return run.record.backend.dimension == 1


def _panels(run: Report) -> int:
    return 2 + len(run.record.frames[-1].fields) + len(_curve_groups(run))


def overview(run: Report, axes: Panels = None) -> Panels:
    """u, V and v; then the other fields and the outputs, if there are axes for them."""
    is_own = axes is None
    if is_own and not _has_time_axis(run):
        return _overview_on_mesh([run], [""])
    with_one_for_outputs = 2 + len(run.record.frames[-1].fields) + bool(_curves(run))
    counts = _panels(run), with_one_for_outputs
    axes = axes_for(axes, _panels(run) if is_own else np.size(axes) if np.size(axes) in counts else 3)
    _draw(run, axes)
    if is_own:
        axes[0].figure.suptitle(headline(run, 110), fontsize="medium")
    else:
        axes[0].set_title(headline(run, 44), fontsize="medium")
    return axes


def _draw(run: Report, axes: Panels) -> None:
    main, *others = run.record.frames[-1].fields
    for ax, name in zip([axes[0], *axes[3:]], [main, *others], strict=False):
        if _has_time_axis(run):
            field(run, ax, name)
        else:
            last = run.record.frames[-1]
            _snapshot(ax, last, name, None, magnification(name, [last.fields]))
    _draw_curves(run, [axes[1], axes[2], *axes[3 + len(others) :]])
    for ax in [axes[0], *axes[3 : 3 + len(others)]] if run.t_final and _has_time_axis(run) else ():
        ax.set_xlim(0, window(run))


def _draw_curves(run: Report, axes: Panels) -> None:
    """V and the inputs, and the outputs on any further axes."""
    if len(axes) > 2 and run.case.get("outputs"):  # which then come first
        axes = [axes[-1], axes[-2], *axes[:-2]]
    V = run.history["V"]
    is_level = run.behaviour not in ("decays", "grows") and V.max() < 10 * V[run.history["t"] >= run.t_final / 5].min()
    energy(run, axes[0], is_log=run.bound_applies or not is_level, color=COLOURS[0], label="$V$")
    if run.bound_applies and (bound := promised(run)):
        axes[0].plot(*bound, "--", color="0.3", linewidth=1, label=r"bound $\dot V = -\alpha(V)$")
        axes[0].legend(frameon=False, fontsize="small")
    control(run, axes[1], color=COLOURS[1])
    groups = _curve_groups(run) if len(axes) > 3 else [_curves(run)]
    for ax, names in zip(axes[2:], groups, strict=False):
        outputs(run, ax, names)
    if run.t_final:
        for ax in axes:
            ax.set_xlim(0, run.t_final if ax is axes[0] else window(run))
        if window(run) < run.t_final:
            axes[0].axvspan(0, window(run), color="0.92", zorder=0, label="the other panels")
            axes[0].legend(frameon=False, fontsize="small")


def _snapshot(ax: Axes, frame: Frame, name: str, scale: Entries | None = None, magnified: float | None = None) -> None:
    """A field on its mesh, by default with a colour scale of its own."""
    if name not in frame.fields:
        return
    if image := draw_field(ax, frame.fields[name], scale, magnified):
        bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), ticks=ticker.MaxNLocator("auto"))
        bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True, useOffset=False)
    ax.set_title(
        f"{field_label(name, frame.fields[name], magnified)} at $t$ = {frame.t:.4g}{slice_label(frame.field.space)}",
        fontsize="medium",
    )


def _overview_on_mesh(shown: list[Report], titles: list[str]) -> Panels:
    """For each run, a row of snapshots of each field above a row of curves."""
    rows = [min(len(run.record.frames[-1].fields), _MOST_FIELDS) + 1 for run in shown]
    figure = new_figure(13, 2.9 * sum(rows) + 0.3)
    parts = figure.subfigures(len(shown), height_ratios=rows, squeeze=False)[:, 0]
    for run, title, part, count in zip(shown, titles, parts, rows, strict=True):
        grid = part.add_gridspec(count, 1)
        frames = run.record.frames
        times = window(run) * np.array([0, 0.1, 0.4, 1])
        chosen = [frames[k] for k in np.unique(abs(run.times[:, None] - times).argmin(axis=0))]
        width, height = np.ptp(frames[-1].field.sketch().box[:2], axis=1)
        shape = (-(-len(chosen) // 2), 2) if width > _THIN * height else (1, len(chosen))
        for row, name in enumerate(list(frames[-1].fields)[: count - 1]):
            having = [frame for frame in chosen if name in frame.fields]
            scales = scales_for([frame.fields[name] for frame in having]) if having else []
            magnified = magnification(name, [frame.fields for frame in having])
            for cell, frame, scale in zip(grid[row].subgridspec(*shape), having, scales, strict=False):
                _snapshot(part.add_subplot(cell), frame, name, scale, magnified)
        _draw_curves(run, [part.add_subplot(cell) for cell in grid[-1].subgridspec(1, 2 + len(_curve_groups(run)))])
        part.suptitle(title + headline(run), fontsize="medium")
    return np.array(figure.axes)


def overview_beside(run: Report, open_loop: Report | None) -> Panels:
    if open_loop is None:
        return overview(run)
    if not _has_time_axis(run):
        return _overview_on_mesh([open_loop, run], ["Open loop; ", "Closed loop; "])
    count = max(_panels(run), _panels(open_loop))
    grid = new_figure(10, 2.6 * count).subplots(count, 2).T
    for axes, name, shown in zip(grid, ("Open", "Closed"), (open_loop, run), strict=True):
        _draw(shown, axes[: _panels(shown)])
        axes[0].set_title(f"{name} loop\n{headline(shown, 56)}", fontsize="medium")
        for spare in axes[_panels(shown) :]:
            spare.remove()
    return grid[0]


def surface(run: Report, ax: Axes3D | None, name: str) -> Axes3D:
    ax = ax or new_figure(6.4, 4.8).add_subplot(projection="3d")
    if not hasattr(ax, "plot_surface"):
        raise ValueError('this plot needs axes made with projection="3d"')
    x, t, u, top = _shown(run, name)
    rows = np.unique(np.linspace(0, len(t) - 1, 150).round().astype(int)).repeat(1 + (len(t) == 1))
    columns = np.unique(np.linspace(0, len(x) - 1, 220).round().astype(int))
    heights = u[np.ix_(rows, columns)].clip(-top, top)
    style = {"cmap": "viridis", "linewidth": 0, "antialiased": False, "rasterized": True}
    ax.plot_surface(*np.meshgrid(t[rows], x[columns], indexing="ij"), heights, rstride=1, cstride=1, **style)
    ax.set(xlabel="$t$", ylabel="$x$", zlabel=symbol(name))
    ax.view_init(28, -55 if abs(u[0]).max() > abs(u[-1]).max() / 2 else -125)  # from the side on which it is lower
    ax.set_box_aspect((1.3, 1, 0.7), zoom=0.92)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.labelpad = 8
    return ax


def mesh(run: Report, ax: Panels = None) -> Axes:
    ax = axes_for(ax, 1, 5.2, 3.4)
    frames = thinned(run.record.frames, 400)
    if not _has_time_axis(run):
        ax.figure.colorbar(draw_sizes(ax, frames[-1].field), ax=ax, label="element size", pad=0.02)
        return ax
    meshes = [frame.field.space.vertices[:, 0] for frame in frames]
    nodes = np.unique(np.concatenate(meshes))
    middles = (nodes[1:] + nodes[:-1]) / 2
    sizes = np.array([np.diff(own)[own[1:-1].searchsorted(middles, side="right")] for own in meshes])
    norm = colors.LogNorm(sizes.min() / 1.2, sizes.max() * 1.2)
    image = ax.pcolorfast(_edges(np.array([frame.t for frame in frames])), nodes, sizes.T, cmap="viridis", norm=norm)
    ax.figure.colorbar(image, ax=ax, label="element size", pad=0.02).ax.yaxis.set_minor_formatter(
        ticker.LogFormatterSciNotation()
    )
    tidy(ax, "$t$", "$x$")
    ax.grid(False)
    return ax
