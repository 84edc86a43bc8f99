"""``femctrl cases``."""

import json

from femctrl import checks
from femctrl.cli.arguments import changes
from femctrl.io.casefile import bundled


def show(name: str | None, assignments: list[str]) -> int:
    cases = bundled()
    if name is None:
        if assignments:
            raise ValueError("--set needs the name of a case to change")
        for known, path in cases.items():
            summary = path.read_text("utf-8").partition("\n")[0].removeprefix("# ")
            print(f"{known:<{max(map(len, cases))}}  {summary}")
    elif name not in cases:
        raise ValueError(f"there is no bundled case {checks.shown(name)}{checks.hint(name, cases, 0)}")
    elif not assignments:
        print(cases[name].read_text("utf-8"), end="")
    else:
        from femctrl.case import Case
        from femctrl.keys import SECTIONS

        case = Case.read(cases[name]).set(changes(assignments))
        blocks = [
            "\n".join(
                [
                    f"[{section}]",
                    *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items()),
                ]
            )
            for section in SECTIONS
            if (values := case._section(section))
        ]
        print("\n\n".join(blocks))
    return 0
