"""The frames of a run on one grid in x, for surfaces and pictures."""

from collections.abc import Sequence

import numpy as np

from femctrl.base.arrays import Array
from femctrl.system.field import Frame

_UNIFORM = 257
_CROWDED = 384
_MOST_TIMES = 1000


def thinned(frames: Sequence[Frame], most: int) -> list[Frame]:
    return [frames[k] for k in np.unique(np.linspace(0, len(frames) - 1, most).round().astype(int))]


def values_of(frame: Frame, name: str, x: Array) -> Array:
    """NaN before a controller with this field took over."""
    return frame.fields[name](x) if name in frame.fields else np.full(x.shape[-1:], np.nan)


def on_grid(frames: Sequence[Frame], name: str) -> tuple[Array, Array, Array]:
    """x, t and u[t, x]. Part of the grid is uniform, and the rest crowds where the meshes did."""
    frames = thinned(frames, _MOST_TIMES)
    dofs = np.unique(np.concatenate([frame.field.space.points[:, 0] for frame in thinned(frames, 100)]))
    crowded = dofs[np.linspace(0, len(dofs) - 1, _CROWDED).round().astype(int)]
    x = np.union1d(crowded, np.linspace(dofs[0], dofs[-1], _UNIFORM))
    return x, np.array([frame.t for frame in frames]), np.array([values_of(frame, name, x) for frame in frames])
