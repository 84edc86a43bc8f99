"""The frames of a run on a line, as the arrays of its folder."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.base.arrays import Array
from femctrl.system.field import Frame, joined_values


def stored_frames(frames: Sequence[Frame], names: Sequence[str]) -> dict[str, Array]:
    """Return each frame's mesh and values, one after the other. A field that a frame lacks is NaN there."""
    spaces = [cast(LineSpace, frame.field.space) for frame in frames]
    viscosities = [
        0 * space.nodes if frame.viscosity is None else frame.viscosity
        for frame, space in zip(frames, spaces, strict=True)
    ]
    arrays = {
        "shape": np.array([(space.elements, space.degree, space.count) for space in spaces]),
        "nodes": np.concatenate([space.nodes for space in spaces]),
        "u": joined_values(frames, names[0]),
        "viscosity": np.concatenate(viscosities),
    }
    if names[1:]:
        arrays["others"] = np.array([joined_values(frames, name) for name in names[1:]])
    return arrays


def restored_frames(arrays: Mapping[str, Array], names: Sequence[str]) -> tuple[Frame, ...]:
    """Return the frames that ``stored_frames`` has made these arrays of."""
    elements, degrees, counts = arrays["shape"].T
    if arrays["shape"].min() < 1:  # compiled kernels do not check their indices
        raise ValueError("its array shape has a size below one")

    def pieces(name: str, lengths: Array) -> list[Array]:
        if lengths.sum() != arrays[name].shape[-1]:
            raise ValueError(f"its array {name} has the wrong length")
        return np.split(arrays[name], lengths.cumsum()[:-1], axis=-1)

    spaces = map(LineSpace, pieces("nodes", elements + 1), degrees.tolist(), counts.tolist())
    values = [[u] for u in pieces("u", elements * degrees + 1)]
    for own, others in zip(values, pieces("others", elements * degrees + 1) if names[1:] else (), strict=False):
        own.extend(others)
    fields = (
        {name: LineField(space, u) for name, u in zip(names, own, strict=True) if name == "u" or not np.isnan(u).all()}
        for space, own in zip(spaces, values, strict=True)
    )
    viscosities = (each if each.any() else None for each in pieces("viscosity", elements + 1))
    return tuple(map(Frame, arrays["t"].tolist(), fields, pieces("indicator", elements), viscosities))
