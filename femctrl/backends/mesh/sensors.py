"""Errors at a grid of sensors over a domain's bounding box, as a smooth function."""

from collections.abc import Callable

import numpy as np

from femctrl.base.arrays import Array

_GAPS = {1: 32, 2: 8, 3: 4}  # between the sensors along the longest side, by dimension


def sensor_spacing(box: Array) -> float:
    return float(np.ptp(box, axis=1).max()) / _GAPS[len(box)]


def sensor_errors(box: Array, draw: Callable[[tuple[int, ...]], Array]) -> Callable[[Array], Array]:
    """Return the cosine series through the drawn errors, for points that have a row for each axis.

    Straight lines between the sensors would have kinks inside the cells, which no mesh holds.
    """
    lengths = np.ptp(box, axis=1)
    gaps = np.maximum((lengths / sensor_spacing(box)).round(), 1).astype(int)
    errors = draw(tuple((gaps + 1).tolist()))
    if errors.ndim != len(box):
        raise ValueError(f"the errors need an axis for each of the mesh's {len(box)}")

    def at(points: Array) -> Array:
        shares = (points.reshape(len(box), -1) - box[:, :1]) / lengths[:, None]
        values = np.broadcast_to(errors, (shares.shape[1], *errors.shape))
        for share, count in zip(shares, errors.shape, strict=True):
            waves = np.pi * np.arange(count)
            to_series = np.linalg.inv(np.cos(np.outer(np.linspace(0, 1, count), waves)))
            values = np.einsum("ps,ps...->p...", np.cos(np.outer(share, waves)) @ to_series, values)
        return values.reshape(points.shape[1:])

    return at
