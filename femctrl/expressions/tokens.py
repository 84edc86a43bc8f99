"""Split an expression into tokens, reading the spellings of papers, MATLAB and NumPy."""

import re
import unicodedata
from functools import lru_cache

from femctrl.base.checks import shown

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_SYMBOLS = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∗∙", "*")
    | dict.fromkeys("\u200b\ufeff\u2061\u2062", " ")
    | dict.fromkeys("[{", "(")
    | dict.fromkeys("]}", ")")
    | {"÷": "/", "⁄": "/", "∕": "/", "π": " pi ", "√": " sqrt ", "≤": "<=", "≥": ">="}
)
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?:(?:np|numpy|math)\.)?(?P<name>[^\W\d]\w*)
      | \.?(?P<power>\*\*|\^)
      | \.?(?P<product>[*/])
      | (?P<other><=|>=|[-+(),<>|=])
    )""",
    re.VERBOSE,
)


@lru_cache(maxsize=256)
def tokenize(text: str) -> tuple[str, ...]:
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda run: f"^({run[0].translate(_SUPERSCRIPTS)})", text)
    text = re.sub("[¼-¾⅐-⅞]", r"(\g<0>)", text)
    text = unicodedata.normalize("NFKC", text).translate(_SYMBOLS).strip().removesuffix(";").rstrip()
    tokens = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise ValueError(f"cannot read {shown(text[position:].lstrip()[0])}")
        tokens.append("^" if match["power"] else match[str(match.lastgroup)])
        position = match.end()
    return tuple(tokens)
