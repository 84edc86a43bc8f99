"""What every study returns: rows that print as a table and plot themselves."""

from typing import TYPE_CHECKING

from femctrl.io.runfolder import to_json
from femctrl.system.field import Field

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

import csv
import html
import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
from tabulate import tabulate

from femctrl.base import checks
from femctrl.base.types import Array, Entries
from femctrl.io.folder import Folder
from femctrl.system.field import Frame


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """``rows`` are dictionaries with None where a value does not exist; ``result[name]`` is a column."""

    rows: Sequence[Entries]
    stem: ClassVar[str]  # of its files' names
    _in_json: ClassVar[tuple[str, ...]] = ()  # the attributes in its JSON file, if it has one
    _for_paraview: ClassVar[tuple[str, ...]] = ()  # the files of its ``_frames``

    def __getitem__(self, name: str) -> Array:
        values = [row[name] for row in self.rows]
        numeric = all(value is None or isinstance(value, int | float) for value in values)
        return np.array(values, dtype=float) if numeric else np.fromiter(values, dtype=object)

    def _columns(self) -> list[str]:
        """Those that a printed table shows."""
        return list(self.rows[0])

    def _conclusion(self) -> str:
        return ""

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        raise NotImplementedError

    def table(self, style: str = "simple") -> str:
        """The table in one of tabulate's styles, such as ``"github"`` or ``"latex_booktabs"``."""
        names = [name for name in self._columns() if any(row[name] is not None for row in self.rows)]
        cells = [[_printed(name, row[name]) for name in names] for row in self.rows]
        if style in ("github", "pipe"):
            cells = [[cell.replace("|", r"\|") for cell in line] for line in cells]
        return str(tabulate(cells, names, tablefmt=style, disable_numparse=True))

    def __str__(self) -> str:
        return f"{self.table()}\n\n{self._conclusion()}".rstrip()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from femctrl.plots.figures import inline_image

        return f"{self.table('html')}<p>{html.escape(self._conclusion())}</p>{inline_image(self.plot)}"

    def _more_in_json(self) -> Entries:
        return {}

    def _texts(self) -> dict[str, str]:
        texts = {"csv": as_csv(self.rows), "tex": self.table("latex_booktabs") + "\n"}
        content = {"format": 1} | {name: getattr(self, name) for name in self._in_json} | self._more_in_json()
        return texts | {"json": to_json(content)} if self._in_json else texts

    def _frames(self) -> list[tuple[Frame, dict[str, list[Field]]]]:
        """Return the fields for ParaView, with the components of their fluxes."""
        return []

    @classmethod
    def file_names(cls, figures: str | None = "png") -> list[str]:
        """What ``export`` writes."""
        texts = [f"{cls.stem}.{suffix}" for suffix in ("csv", "tex", *["json"] * bool(cls._in_json))]
        if figures is None:
            return texts
        return [*texts, *cls._for_paraview, f"{cls.stem}.{checks.choice('figures', figures, ('png', 'pdf', 'svg'))}"]

    def export(self, directory: str | os.PathLike[str], *, figures: str | None = "png") -> Path:
        """Write the rows as CSV and LaTeX, and the figure as ``"png"``, ``"pdf"`` or ``"svg"``, or not at all.

        With a figure come the files for ParaView, if it has fields.
        """
        folder = Folder(directory, self.stem)
        names = self.file_names(figures)
        folder.claim(names)
        folder.remove([f"{self.stem}.{suffix}" for suffix in ("png", "pdf", "svg") if suffix != figures])
        folder.remove(() if figures else self._for_paraview)
        for suffix, text in self._texts().items():
            folder.write(f"{self.stem}.{suffix}", text)
        if figures:
            from femctrl.io.vtk import write_frame
            from femctrl.plots.figures import saver

            for name, frame in zip(self._for_paraview, self._frames(), strict=True):
                with folder.replacing(name) as path:
                    write_frame(path, *frame)
            with folder.replacing(names[-1]) as path:
                saver(self.plot)(path)
        return folder.path


def _printed(name: str, value: object) -> str:
    if isinstance(value, float):
        return format(value, ".2f" if name.startswith("order_") else ".2e" if name.startswith("error_") else ".6g")
    return "" if value is None else "".join(c if c.isprintable() else " " for c in str(value))


def as_csv(rows: Sequence[Entries]) -> str:
    """Text such as -u^2 gets a leading space, so that a spreadsheet does not run it as a formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    for row in rows:
        writer.writerow(f" {v}" if isinstance(v, str) and v.startswith(tuple("=+-@\t\r")) else v for v in row.values())
    return text.getvalue()
