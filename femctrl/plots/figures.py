"""Making, labelling and saving figures."""

import base64
import io
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

#: Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
#: Of behaviours, outcomes and stability. Anything else is grey.
VERDICT_COLOURS = {
    **dict.fromkeys(("decays", "completed", "stable"), COLOURS[0]),
    **dict.fromkeys(("grows", "blow_up", "unstable"), COLOURS[1]),
    "settles": COLOURS[2],
    "oscillates": COLOURS[3],
    "no_solution": COLOURS[4],
    "undecided": "0.8",
}
#: One of Matplotlib's axes or an array of them, as ``subplots`` returns either
Panels: TypeAlias = Any

FORMATS = ("png", "pdf", "svg")

_detached = ContextVar("detached", default=False)


def new_figure(width: float, height: float) -> Figure:
    if _detached.get():
        return Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes_for(given: Any, count: int, width: float = 3.9, height: float = 3.1) -> Any:
    """The user's axes, or new ones in rows of up to three."""
    if given is not None:
        axes = np.ravel(given)
        if len(axes) != count:
            raise ValueError(f"this plot needs {count} axes, not {len(axes)}")
    else:
        across = 2 if count == 4 else min(count, 3)
        figure = new_figure(width * across * (1.25 if count == 4 else 1), height * (down := -(-count // across)))
        axes = np.array([figure.add_subplot(down, across, k + 1) for k in range(count)])
    return axes if count > 1 else axes[0]


def detached(plot: Callable[[], Any]) -> Figure:
    """The figure of a plot, made outside pyplot so that it opens no window and needs no closing."""
    token = _detached.set(True)
    try:
        return np.ravel(plot())[0].figure.figure  # the whole one, if that is a subfigure
    finally:
        _detached.reset(token)


def plain(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def symbol(name: str) -> str:
    """A field's or an output's name, in italics if it is one letter."""
    return f"${name}$" if len(name) == 1 and name.isascii() and name.isalpha() else name


def tidy(ax: Axes, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25, linewidth=0.5)
    scales: dict[Literal["x", "y"], str] = {"x": ax.get_xscale(), "y": ax.get_yscale()}
    for name, scale in scales.items():
        if scale == "linear":
            ax.locator_params(axis=name, nbins=6 if name == "y" else 4, steps=[1, 2, 2.5, 5, 10])
            ax.ticklabel_format(axis=name, scilimits=(-2, 4), useMathText=True, useOffset=False)


def saver(plot: Callable[[], object]) -> Callable[[Path], None]:
    """What draws a plot into a file, in the format that its name ends with."""

    def save(path: Path) -> None:
        undated = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}.get(path.suffix)
        detached(plot).savefig(path, dpi=150, metadata=undated)

    return save


def inline_image(plot: Callable[[], object]) -> str:
    buffer = io.BytesIO()
    detached(plot).savefig(buffer, dpi=90, format="png")
    return f'<img src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"/>'
