"""A moving field as a GIF."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from femctrl.analysis.errors import on_grid, thinned
from femctrl.analysis.report import Report
from femctrl.base import checks
from femctrl.io.folder import replacing
from femctrl.plots.fields import draw_field, scale_for, slice_label
from femctrl.plots.figures import COLOURS, symbol, tidy
from femctrl.system.field import Frame


def save_gif(run: Report, target: str | os.PathLike[str], fps: float, name: str) -> Path:
    path = Path(target)
    writer = PillowWriter(fps=max(round(checks.positive("fps", fps)), 1))
    if path.suffix.lower() != ".gif":
        raise ValueError(f"an animation is saved as a .gif, not as {path.name}")
    frames = thinned([frame for frame in run.record.frames if name in frame.fields], 200)
    is_curve = run.record.backend.dimension == 1
    figure = Figure(figsize=(5.5, 3.4 if is_curve else 4.4))
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary, writer.saving(figure, temporary, dpi=90):
        for _ in (_profiles if is_curve else _pictures)(figure, frames, name):
            writer.grab_frame()
    return path


def _profiles(figure: Figure, frames: list[Frame], name: str) -> Iterator[None]:
    """Draw each frame on a line in turn."""
    x, _, u = on_grid(frames, name)
    figure.subplots_adjust(0.15, 0.15, 0.97, 0.9)
    ax = figure.subplots()
    (line,) = ax.plot(x, u[0], color=COLOURS[0])
    (ticks,) = ax.plot([], [], "|", color="0.4", transform=ax.get_xaxis_transform())
    tidy(ax, "$x$", symbol(name))
    # Early frames keep their own scale, which a later blow-up would flatten.
    lows = np.minimum.accumulate(u.min(axis=1))
    highs = np.maximum.accumulate(u.max(axis=1))
    for frame, values, low, high in zip(frames, u, lows, highs, strict=True):
        margin = 0.08 * (high - low) or 1
        nodes = frame.field.space.vertices[:, 0]
        line.set_ydata(values)
        ticks.set_data(nodes, np.full(len(nodes), 0.02))
        ax.set(xlim=x[[0, -1]], ylim=(low - margin, high + margin), title=f"$t$ = {frame.t:.4g}")
        yield


def _pictures(figure: Figure, frames: list[Frame], name: str) -> Iterator[None]:
    """Draw each frame on a mesh in turn, in the colours of its range so far."""
    seen = np.empty(0)
    for frame in frames:
        field = frame.fields[name]
        seen = np.append(seen, [field.u.min(), field.u.max()])
        figure.clear()
        ax = figure.add_axes((0.13, 0.12, 0.68, 0.8))
        if image := draw_field(ax, field, scale_for(seen)):
            figure.colorbar(image, cax=figure.add_axes((0.84, 0.12, 0.03, 0.8)))
        ax.set_title(f"{symbol(name)} at $t$ = {frame.t:.4g}{slice_label(field.space)}")
        yield
