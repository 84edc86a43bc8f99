"""Where each unknown lies in the vector y.

    [ left slopes | node 0 | node 1 | … | last node | right slopes | states | relays | inputs ]

Each block before the states has one entry for each field. A slope's row holds that end's equation, so ends that
speak of their own values and slopes are part of the band.
"""

from functools import lru_cache

import numpy as np

from femctrl.base.types import Array


class LineLayout:
    def __init__(self, fields: tuple[str, ...], scalars: tuple[str, ...], elements: int, degree: int) -> None:
        count = len(fields)
        nodes = elements * degree + 1
        self.count = count
        self.first_scalar = (nodes + 2) * count
        self.size = self.first_scalar + len(scalars)
        self.half_width = count * (degree + 1) - 1
        #: The entries of each field and state
        self.slices = {name: slice(count + k, (nodes + 1) * count, count) for k, name in enumerate(fields)}
        self.slices |= {name: slice(k, k + 1) for k, name in enumerate(scalars, self.first_scalar)}
        blocks = (1, 0, nodes, nodes + 1)
        picks = [*(block * count + k for block in blocks for k in range(count)), *range(self.first_scalar, self.size)]
        #: The place of each variable that is one entry of y
        self.places = dict(zip(scalar_names(fields, scalars), picks, strict=True))
        self.picks = np.array(picks)
        self.named = {name: place for name, place in self.places.items() if "@" not in name or "_x@" in name}
        self.fluxes = np.array([place for name, place in self.places.items() if "_x@" in name])
        self.blocks = [self.slices[name] for name in fields]
        self.unknowns = nodes * count
        local = np.arange(1, nodes, degree)[:, None] + np.arange(degree + 1)
        #: For each field and element, the places of its nodes
        self.index = local * count + np.arange(count)[:, None, None]
        #: Where each plan of the Jacobian puts its entries
        self.targets: dict[object, Array] = {}
        self._rows: dict[tuple[str, ...], Array] = {}
        self._spread: dict[tuple[int, tuple[str, ...]], Array] = {}

    def __getstate__(self) -> dict[str, object]:
        """Without the plans, which other plants have left here too."""
        return vars(self) | {"targets": {}}

    def rows(self, scalars: tuple[str, ...]) -> Array:
        if scalars not in self._rows:
            self._rows[scalars] = np.array([self.places[name] for name in scalars])
        return self._rows[scalars]

    def spread(self, rows: int, scalars: tuple[str, ...]) -> Array:
        """Where the elements' contributions, and then those to the rows of ``scalars``, go in so many vectors."""
        if (rows, scalars) not in self._spread:
            one = np.concatenate([self.index.ravel(), self.rows(scalars)])
            self._spread[rows, scalars] = (one + self.size * np.arange(rows)[:, None]).ravel()
        return self._spread[rows, scalars]

    def in_band(self, row: Array | int, column: Array | int) -> Array:
        """An entry's place in the flattened band."""
        return np.asarray(column * 2 * self.half_width + self.half_width + row)

    def on_entries(self, of_elements: Array) -> Array:
        """Return a weight for each entry of y: the largest of its elements' weights, and 1 where it has none."""
        degree = self.index.shape[2] - 1
        of_nodes = np.append(of_elements.repeat(degree), of_elements[-1])
        of_nodes[degree:-1:degree] = np.maximum(of_elements[1:], of_elements[:-1])
        weights = np.ones(self.size)
        weights[self.count : self.count + self.unknowns] = of_nodes.repeat(self.count)
        return weights


@lru_cache
def scalar_names(fields: tuple[str, ...], scalars: tuple[str, ...]) -> tuple[str, ...]:
    return (*(f"{name}{end}" for end in ("@0", "_x@0", "@1", "_x@1") for name in fields), *scalars)


_small_layout = lru_cache(maxsize=64)(LineLayout)


def layout(fields: tuple[str, ...], scalars: tuple[str, ...], elements: int, degree: int) -> LineLayout:
    """Small ones are kept, since an adaptive mesh returns to the same sizes."""
    return (_small_layout if elements * len(fields) ** 2 < 500 else LineLayout)(fields, scalars, elements, degree)
