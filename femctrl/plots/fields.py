"""Pictures of a field on a mesh. Of a solid they show the slice through its middle in z."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from femctrl.base.arrays import Array
from femctrl.base.sections import Entries
from femctrl.plots.figures import tidy
from femctrl.system.field import Field, Sketch, Space

_ONE_SIGN = 0.01  # of its size, up to which a field may have the other sign and still count as having one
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
    every = np.concatenate([field.u for field in fields])
    spreads = [np.ptp(field.u) for field in fields if np.ptp(field.u) > 1e-9 * abs(every).max()]
    if min(spreads, default=np.inf) >= _VISIBLE * np.ptp(every):
        return [scale_for(every)] * len(fields)
    return [scale_for(field.u, every) for field in fields]


def draw_field(ax: Axes, field: Field, scale: Entries | None = None) -> ScalarMappable | None:
    """Draw a field in the plane, or a solid's middle slice. Returns what a colour bar can be made from."""
    sketch = field.sketch()
    if not len(sketch.triangles):
        ax.set_title("the middle plane misses the mesh")
        return None
    colours = scale or scale_for(sketch.values)
    image = ax.tripcolor(
        Triangulation(sketch.x, sketch.y, sketch.triangles),
        sketch.values,
        shading="gouraud",
        rasterized=True,
        **colours,
    )
    _frame(ax, sketch)
    return image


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
    ax.add_collection(LineCollection(list(sketch.edges), colors="0.62", linewidths=0.3, alpha=0.6, rasterized=True))
    lengths = np.ptp(sketch.box[:2], axis=1)
    ax.set(xlim=sketch.box[0], ylim=sketch.box[1], aspect="equal" if lengths.min() > 0.1 * lengths.max() else "auto")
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
