"""``femctrl cases``."""

import json
from collections.abc import Iterator
from pathlib import Path

from femctrl.base import checks
from femctrl.base.types import Entries
from femctrl.cli.arguments import changes
from femctrl.io.casefile import bundled, groups


def show(name: str | None, assignments: list[str]) -> int:
    cases = bundled()
    if name is None:
        if assignments:
            raise ValueError("--set needs the name of a case to change")
        width = max(map(len, cases))
        print(
            "\n\n".join(
                "\n".join([title, *(_entry(path, width) for path in paths)]) for title, paths in groups().items()
            )
        )
    elif name not in cases:
        raise ValueError(f"there is no bundled case {checks.shown(name)}{checks.hint(name, cases, 0)}")
    elif not assignments:
        print(_with_whole_paths(cases[name].read_text("utf-8"), cases[name].parent), end="")
    else:
        from femctrl.api.case import Case

        sections = Case.read(cases[name]).set(changes(assignments)).sections()
        text = "\n\n".join(block for section, values in sections.items() for block in _blocks(section, values))
        print(_with_whole_paths(text, cases[name].parent))
    return 0


def _with_whole_paths(text: str, folder: Path) -> str:
    """So that a copy of a case finds the mesh that lies beside it."""
    for mesh in folder.glob("*.msh"):
        text = text.replace(f'file = "{mesh.name}"', f"file = {json.dumps(mesh.as_posix())}")
    return text


def _entry(path: Path, width: int) -> str:
    return f"  {path.stem:<{width}}  " + path.read_text("utf-8").partition("\n")[0].removeprefix("# ")


def _key(name: str) -> str:
    return name if name.isascii() else f'"{name}"'


def _blocks(title: str, values: Entries) -> Iterator[str]:
    own = {key: value for key, value in values.items() if not isinstance(value, dict)}
    if own:
        yield "\n".join(
            [f"[{title}]", *(f"{_key(key)} = {json.dumps(value, ensure_ascii=False)}" for key, value in own.items())]
        )
    for key in (key for key in values if key not in own):
        yield from _blocks(f"{title}.{_key(key)}", values[key])
