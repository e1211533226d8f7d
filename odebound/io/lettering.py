"""Users' text in pictures: never mathematics, never too long for its place, and in a font that has its letters."""

import textwrap
import unicodedata
from functools import cache
from typing import Any

from odebound.io.tables import printable


def lettered(text: str, width: int = 60, lines: int = 1) -> str:
    """Text of at most `lines` lines of `width` letters. A letter that no installed font has is written as its code."""
    text = "".join(x if x.isascii() or _family_with(x) else ascii(x)[1:-1] for x in printable(text))
    wide = sum(unicodedata.east_asian_width(x) in "WF" for x in text)
    width = width * len(text) // (len(text) + wide) if wide else width
    rows = textwrap.wrap(text, width)
    if len(rows) > lines:  # names often differ only at their ends, so the middle goes
        rest, half = " ".join(rows[lines - 1 :]), width // 2 - 1
        rows[lines - 1 :] = [f"{rest[:half]}…{rest[-half:]}"]
    return "\n".join(rows).replace("$", r"\$")


def choose_fonts(text: Any) -> None:
    """Let a matplotlib Text fall back on the fonts that have its letters."""
    families = [_family_with(x) for x in text.get_text() if not x.isascii()]
    text.set_fontfamily([*dict.fromkeys([*text.get_fontfamily(), *filter(None, families)])])


@cache
def _family_with(letter: str) -> str | None:
    from matplotlib.font_manager import fontManager, get_font

    for font in sorted(fontManager.ttflist, key=lambda font: (font.name != "DejaVu Sans", font.name)):
        # The font of last resort has a placeholder for every letter.
        if font.style == "normal" and not font.name.replace(" ", "").lstrip(".").startswith("LastResort"):
            try:
                if get_font(font.fname).get_char_index(ord(letter)):
                    return font.name
            except (OSError, RuntimeError):  # it was removed after matplotlib listed it, or cannot be scaled
                continue
    return None
