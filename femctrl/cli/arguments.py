"""The commands' arguments, and the values written in them."""

import argparse
import re
import tomllib
from typing import Any

import femctrl
from femctrl.base import checks


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "femctrl",
        description="Does this feedback law work on this partial differential equation?",
        epilog="Start with: femctrl run rescue --compare",
    )
    top.add_argument("--version", action="version", version=f"femctrl {femctrl.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, runs_case: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if runs_case:
            sub.add_argument("case", metavar="CASE", help="a TOML file, or the name of a bundled case")
            sub.add_argument("--out", metavar="DIR", help="where to write (default: runs/CASE)")
            pictures = sub.add_mutually_exclusive_group()
            pictures.add_argument("--figures", choices=("png", "pdf", "svg"), default="png", help="default: png")
            pictures.add_argument(
                "--no-pictures",
                dest="figures",
                action="store_const",
                const=None,
                help="no figure, and nothing for ParaView",
            )
        sub.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="change a key, as in mesh.degree=2",
        )
        return sub

    run = command("run", "run a case and write its folder")
    run.add_argument("--compare", action="store_true", help="also run the open loop, and draw both")
    run.add_argument("--surface", action="store_true", help="also draw u(x, t) in perspective")

    command("stability", "linearise the loop about its steady state, and find the eigenvalues")

    modes = command("modes", "find the plant's lowest modes, with their frequencies and damping")
    modes.add_argument("--count", type=int, default=6, metavar="N", help="default: 6")
    command("steady", "find a steady state of the loop, stable or not, from the initial data")

    command("cases", "list the bundled cases, or print one", False).add_argument("name", nargs="?", metavar="NAME")

    converge = command("converge", "measure the errors and their orders under refinement")
    converge.add_argument("--by", choices=("mesh", "time", "tolerance"), default="mesh", help="default: mesh")
    converge.add_argument("--levels", type=int, default=4, metavar="N", help="default: 4")
    converge.add_argument("--degrees", metavar="P,Q", help="repeat the study for each degree")
    converge.add_argument(
        "--halve", action="append", default=[], metavar="KEY", help="halve this key at each level too"
    )

    sweep = command("sweep", "run a case over a grid of values; run it again to resume")
    sweep.add_argument(
        "--vary", action="append", required=True, metavar="KEY=A,B,C", help="values, or FIRST:LAST:COUNT"
    )
    sweep.add_argument("--by", choices=("behaviour", "stability"), default="behaviour", help="default: behaviour")

    command("margins", "find how far the gain, the phase and the delay may change before the loop is unstable")

    tune = command("tune", "find the values of some keys at which the loop costs least")
    optimize = command("optimize", "find the held inputs that cost least")
    for search in (tune, optimize):
        search.add_argument("--cost", metavar="EXPRESSION", help='integrated over the run, as in "2*V + v^2"')
        search.add_argument("--final-cost", metavar="EXPRESSION", help="added at the run's end")
    optimize.add_argument("--period", type=float, required=True, help="for which each input is held")
    optimize.add_argument(
        "--limit", type=float, nargs="+", metavar="BOUND", help="on |v|, or the least and the greatest"
    )
    optimize.add_argument(
        "--constraint", action="append", dest="constraints", metavar="INEQUALITY", help='as in "maximum(u) <= 350"'
    )
    tune.add_argument("--by", choices=("cost", "stability"), default="cost", help="default: cost")

    fit = command("fit", "find the values of some keys at which the outputs match logged ones")
    fit.add_argument("--log", action="append", required=True, metavar="OUTPUT=FILE", help="an output's logged values")
    fit.add_argument(
        "--column", action="append", default=[], metavar="OUTPUT=HEADING", help="by default the output's name"
    )

    for key in ("argument", "start", "date-format"):
        fit.add_argument(f"--{key}", action="append", default=[], metavar="OUTPUT=TEXT", help="as for a table")
    for search in (tune, fit):
        search.add_argument(
            "--vary", action="append", required=True, metavar="KEY=LOW:HIGH", help="a key and its range"
        )
    for parallel in (sweep, tune, fit):
        where = parallel.add_mutually_exclusive_group()
        where.add_argument("--jobs", type=int, default=1, metavar="N", help="local processes (default: 1)")
        where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler; needs the extra [dask]")

    threshold = command("threshold", "find the value of a key at which the answer changes")
    threshold.add_argument("--of", metavar="KEY", help="any numeric key (default: a factor on the initial data)")
    threshold.add_argument(
        "--by", choices=("blow_up", "behaviour", "stability"), default="blow_up", help="default: blow_up"
    )
    threshold.add_argument("--low", type=float, required=True, metavar="A", help="one end of the bracket")
    threshold.add_argument("--high", type=float, required=True, metavar="B", help="the other, with another answer")
    threshold.add_argument("--precision", type=float, default=1e-4, help="relative; default: 1e-4")
    return top


def assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{checks.shown(text)} must have the form section.key=value")
    return key.strip(), value.strip()


def value_of(key: str, text: str) -> Any:
    """A TOML value, or else the text itself. Nothing, or ``none``, removes the key."""
    if not text or (text.lower() == "none" and key != "controller.law"):
        return None
    if key in ("solve.times", "solve.t_breaks", "plant.domain", "mesh.nodes", "mesh.x_breaks") and not text.startswith(
        "["
    ):
        return [value_of("", part) for part in split(text)]
    if key in ("plant.inputs", "controller.sensors") and not text.startswith("["):
        return split(text)
    if key.endswith((".left", ".right")) and text[0] not in "[\"'" and len(split(text)) > 1:
        return split(text)
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
    return (
        value
        if (isinstance(value, str | int | float | list) and not key.endswith("file")) or text[0] in "\"'"
        else text
    )


def split(text: str) -> list[str]:
    """At the commas outside brackets, so that max(u, 0) stays whole."""
    parts = []
    depth = 0
    start = 0
    for position, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            parts.append(text[start:position].strip())
            start = position + 1
    return [part for part in (*parts, text[start:].strip()) if part]


def values_of(key: str, text: str) -> list[object]:
    if span := re.fullmatch(r"([-+.\deE]+):([-+.\deE]+):(\d+)", text):
        first = float(span[1])
        last = float(span[2])
        count = checks.whole("COUNT", int(span[3]), 2, checks.MAX_SWEEP_POINTS)
        return [float(f"{first + (last - first) * k / (count - 1):.14g}") for k in range(count)]
    return [value_of(key, part) for part in split(text)]


def changes(assignments: list[str]) -> dict[str, object]:
    return {key: value_of(key, text) for key, text in map(assignment, assignments)}


def by_key(option: str, assignments: list[str]) -> dict[str, str]:
    """Return the text after each key of an option that may be given several times."""
    found = dict(map(assignment, assignments))
    if len(found) < len(assignments):
        raise ValueError(f"{option} names a key twice")
    return found


def range_of(key: str, text: str) -> tuple[float, float]:
    """Return the two ends in LOW:HIGH, or in LOW,HIGH."""
    try:
        low, high = map(float, re.split("[:,]", text.strip("[]() ")))
    except ValueError:
        raise ValueError(f"the range of {key} must be LOW:HIGH, as in 0:30, not {checks.shown(text)}") from None
    return low, high
