"""Fields as figures, and a moving one as a GIF."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colors
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from femctrl.analysis.errors import on_grid, thinned
from femctrl.analysis.report import Report
from femctrl.base import checks
from femctrl.base.types import Array, Entries
from femctrl.io.folder import replacing
from femctrl.plots.figures import COLOURS, symbol, tidy
from femctrl.system.field import Field, Frame, Sketch, Space

_ONE_SIGN = 0.01  # of its size, up to which a field may have the other sign and still count as having one
_DISPLACED = 0.1  # of the domain's length, by which the largest displacement moves the picture
_GRID = 80  # points along each side of a square, between which streamlines are followed
_VISIBLE = 0.1  # of the colours, which each picture must span for several to share them


def scale_for(values: Array, among: Array | None = None) -> Entries:
    """The colours for these values: diverging about zero if they have both signs, or those that they are ``among``."""
    low = float(np.nanmin(values))
    high = float(np.nanmax(values))
    top = max(-low, high) or 1.0
    signs = values if among is None else among
    if min(np.nanmax(signs), -np.nanmin(signs)) >= _ONE_SIGN * np.nanmax(abs(signs)):
        return {"cmap": "RdBu_r", "norm": colors.Normalize(-top, top)}
    margin = 1e-3 * top * (high - low <= 1e-9 * top)
    return {"cmap": "viridis", "norm": colors.Normalize(low - margin, high + margin)}


def scales_for(fields: Sequence[Field]) -> list[Entries]:
    """The colours for each of several pictures of one field. They share a range unless that would blank some."""
    values = [_nodal_values(field) for field in fields]
    every = np.concatenate(values)
    spreads = [np.ptp(own) for own in values if np.ptp(own) > 1e-9 * abs(every).max()]
    if min(spreads, default=np.inf) >= _VISIBLE * np.ptp(every):
        return [scale_for(every)] * len(fields)
    return [scale_for(own, every) for own in values]


def _nodal_values(field: Field) -> Array:
    """Return those of a scalar, or the lengths of a vector."""
    components = field.components()
    return field.u if components[0] is field else np.linalg.norm([each.u for each in components], axis=0)


def magnification(name: str, frames: Sequence[Mapping[str, Field]]) -> float | None:
    """Return the factor by which to draw a displacement, a vector that has a velocity; 0 for that; or None."""
    if name.endswith("_t") and any(name.removesuffix("_t") in each for each in frames):
        return 0.0
    fields = [each[name] for each in frames if f"{name}_t" in each]
    if not fields or len(fields[0].components()) != fields[0].space.dimension:
        return None
    largest = max(_nodal_values(field).max() for field in fields)
    return float(f"{_DISPLACED * fields[0].space.length / (largest or np.inf):.1g}")


def field_label(name: str, field: Field, magnified: float | None = None) -> str:
    """Return a field's name as a title has it."""
    label = symbol(name) if field.components()[0] is field else f"|{symbol(name)}|"
    return label + (f", displaced × {magnified:g}," if magnified else "")


def draw_field(
    ax: Axes, field: Field, scale: Entries | None = None, magnified: float | None = None
) -> ScalarMappable | None:
    """Draw a field in the plane, or a solid's middle slice. Returns what a colour bar can be made from.

    A vector's colour is its length. It displaces the picture if it is ``magnified``, and otherwise has streamlines.
    """
    sketch = field.sketch()
    if not len(sketch.triangles):
        ax.set_title("the middle plane misses the mesh")
        return None
    colours = scale or scale_for(sketch.values)
    points = np.array([sketch.x, sketch.y])
    has_direction = sketch.vectors is not None and len(sketch.vectors) == len(sketch.box)
    if magnified is not None and sketch.vectors is not None:
        points = points + magnified * sketch.vectors[:2]
        both = np.hstack([points, sketch.box[:2]])
        sketch = sketch._replace(box=np.column_stack([both.min(axis=1), both.max(axis=1)]))
    elif has_direction and sketch.values.any():
        _streamlines(ax, field, sketch)
        sketch = sketch._replace(edges=sketch.edges[:0])
    triangles = Triangulation(points[0], points[1], sketch.triangles)
    image = ax.tripcolor(triangles, sketch.values, shading="gouraud", rasterized=True, **colours)
    _frame(ax, sketch)
    return image


def _streamlines(ax: Axes, field: Field, sketch: Sketch) -> None:
    """Matplotlib follows them on a regular grid, which is masked outside the domain."""
    lengths = np.ptp(sketch.box[:2], axis=1)
    shares = np.sqrt(lengths / lengths[::-1])
    x, y = (
        np.linspace(ends[0], ends[1], int(_GRID * share) + 2) for ends, share in zip(sketch.box, shares, strict=False)
    )
    grid = np.array(np.meshgrid(x, y, *sketch.box[2:].mean(axis=1))).reshape(len(sketch.box), -1)
    is_inside = field.space.contains(grid)
    velocity = np.full((2, grid.shape[1]), np.nan)
    velocity[:, is_inside] = field.at(grid[:, is_inside])[:2]
    style: Entries = {"color": "white", "linewidth": 0.5, "arrowsize": 0.5, "zorder": 2}
    along_x, along_y = velocity.reshape(2, len(y), len(x))
    ax.streamplot(x, y, along_x, along_y, density=(0.7 * shares[0], 0.7 * shares[1]), **style)


def draw_sizes(ax: Axes, field: Field) -> ScalarMappable:
    """Draw the cells of a field's mesh, coloured by their size."""
    sketch = field.sketch()
    sizes = field.space.sizes
    norm = colors.LogNorm(sizes.min() / 1.2, sizes.max() * 1.2)
    image = ax.tripcolor(
        sketch.x, sketch.y, sketch.triangles, facecolors=sketch.sizes, cmap="viridis", norm=norm, rasterized=True
    )
    _frame(ax, sketch)
    return image


def _frame(ax: Axes, sketch: Sketch) -> None:
    """Draw the axes and the mesh. Short edges fade, so that they do not hide the spot that drew them there."""
    lengths = np.array([np.linalg.norm(edge[-1] - edge[0]) for edge in sketch.edges])
    shades = np.minimum(0.6, 10 * lengths / np.ptp(sketch.box[:2], axis=1).max()) if len(lengths) else None
    ax.add_collection(LineCollection(list(sketch.edges), colors="0.62", linewidths=0.3, alpha=shades, rasterized=True))
    ax.set(xlim=sketch.box[0], ylim=sketch.box[1], aspect="equal")
    tidy(ax, "$x$", "$y$")
    ax.grid(False)
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))  # as many as the panel has room for
    ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))


def slice_label(space: Space) -> str:
    """Return what a title adds for a solid."""
    if space.dimension < 3:
        return ""
    heights = space.points[:, 2]
    return f", $z$ = {(heights.min() + heights.max()) / 2:.3g}"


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
