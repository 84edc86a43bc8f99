"""Making, labelling and saving figures."""

import base64
import io
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

#: Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
OUTCOME_COLOURS = {"completed": COLOURS[0], "blow_up": COLOURS[1], "no_solution": COLOURS[4]}

_detached = ContextVar("detached", default=False)


def axes_for(given: Any, count: int, width: float = 3.9, height: float = 3.1) -> Any:
    """The user's axes, or a row of new ones."""
    if given is not None:
        axes = np.ravel(given)
        if len(axes) != count:
            raise ValueError(f"this plot needs {count} axes, not {len(axes)}")
    elif _detached.get():
        axes = np.ravel(Figure(figsize=(width * count, height), layout="constrained").subplots(1, count))
    else:
        from matplotlib import pyplot

        axes = np.ravel(pyplot.subplots(1, count, figsize=(width * count, height), layout="constrained")[1])
    return axes if count > 1 else axes[0]


def detached(plot: Callable[[], Any]) -> Figure:
    """The figure of a plot, made outside pyplot so that it opens no window and needs no closing."""
    token = _detached.set(True)
    try:
        return np.ravel(plot())[0].figure
    finally:
        _detached.reset(token)


def plain(text: Any) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def tidy(ax: Any, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25, linewidth=0.5)
    for name, scale in (("x", ax.get_xscale()), ("y", ax.get_yscale())):
        if scale == "linear":
            ax.ticklabel_format(axis=name, scilimits=(-2, 4), useMathText=True, useOffset=False)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=150, format="png")


def inline_image(plot: Callable[[], Any]) -> str:
    buffer = io.BytesIO()
    detached(plot).savefig(buffer, dpi=90, format="png")
    return f'<img src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"/>'
