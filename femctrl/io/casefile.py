"""Find and parse case files. This module loads quickly, without NumPy."""

import os
import re
import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from femctrl.base import checks
from femctrl.base.text import exists, read_text
from femctrl.base.types import Entries

BUNDLED = Path(__file__).parent.parent / "cases"
_GROUPS = {
    "paper": "The paper's example",
    "universal": "The universal laws",
    "linear": "Linear feedback",
    "plants": "Other ends, coefficients and shapes",
    "systems": "Several fields, states and observers",
    "inputs": "Several inputs",
    "switched": "Events, relays and limits",
    "terms": "Delays, elliptic fields, rates, point sources and running integrals",
    "meshes": "Two and three dimensions",
    "waves": "Burgers, Kuramoto-Sivashinsky and Korteweg-de Vries",
    "transport": "Transport, strings, beams and sharp fronts",
    "hard": "Hard input",
}


@cache
def bundled() -> Mapping[str, Path]:
    return dict(sorted((path.stem, path) for path in BUNDLED.glob("*/*.toml")))


def groups() -> dict[str, list[Path]]:
    """The bundled cases under their titles."""
    return {title: sorted((BUNDLED / folder).glob("*.toml")) for folder, title in _GROUPS.items()}


def find_case(source: str | os.PathLike[str]) -> Path:
    """A file wins over a bundled case of the same name; a folder does not."""
    path = Path(source)
    names = bundled()
    if exists(path) and not path.is_dir():
        return path
    if str(source) in names:
        return names[str(source)]
    nearest = checks.hint(source, names) or "; `femctrl cases` lists the bundled ones"
    raise ValueError(f"there is no case file or bundled case {checks.shown(str(source))}{nearest}")


def read_case(source: str | os.PathLike[str]) -> tuple[Entries, str, Path]:
    """The sections, the case's name and its folder."""
    path = find_case(source)
    text = read_text(path, checks.MAX_CASE_BYTES)
    try:
        return tomllib.loads(text), path.stem, path.parent
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_advice(text, str(error))}") from None


def _advice(text: str, error: str) -> str:
    number = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
    value = line.partition("=")[2].partition("#")[0].strip()
    if typeset := re.search("[“”„‘’−–\xa0\u202f\u3000\u200b]", line.partition("#")[0]):
        fix = f"a word processor may have written {checks.shown(typeset[0])}; use plain quotes, hyphens and spaces"
    elif re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", value):
        fix = "write decimals with a point"
    elif value.lower() in ("true", "false", "yes", "no", "on", "off"):
        fix = "write true or false, in lower case"
    elif "\\" in value:
        fix = "write paths with /"
    elif re.fullmatch(r"[-+]?(\.\d+|\d+\.)([eE][-+]?\d+)?", value):
        fix = "put a digit on both sides of the point"
    elif value and value[0] not in "\"'[" and "overwrite" not in error:
        fix = "put words and expressions in quotes"
    else:
        return f", in {checks.shown(line.strip())}"
    return f", in {checks.shown(line.strip())}; {fix}"
