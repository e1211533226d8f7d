"""Whether text that was read as Windows-1252 is Western European, or was saved in another code page.

Bytes do not say which code page they are in, so none is guessed. Other scripts show as words that no Western language
has: long runs of accented letters, capitals within a word, or signs among the letters.
"""

import re

ISO_2022_ESCAPE = "\x1b$"  # after it, Japanese or Korean is written in ASCII bytes
# Icelandic's ð, ý and þ are left out, since Turkish and Czech letters read as those.
_WORD = re.compile("[a-zàáâãäåæçèéêëìíîïñòóôõöøœšßùúûüÿž]+")
_WORDS_OF_ONE_LETTER = "àéèåøöô"
# Letters and signs up to the next space, digit or ASCII sign, of which one at least is not ASCII.
_STRETCH = re.compile(r"(?<![A-Za-z])[A-Za-z]*+[^\0-\x7f\xa0][^\0-@\[-`{-\x7f\xa0]*")
# Powers, ordinals, units, an apostrophe within a word, and a rule of dashes or dots.
_USUAL = re.compile(
    r"(?:^|(?<=[A-Za-zÅµ]))[²ºª]|(?:^|(?<=[mstL])|(?<=\b\w))³|[°º](?=[A-Z])|µ|(?<=[a-z])Å"
    r"|(?<=\w)[’´](?=\w)|([–—·•…¯])\1+"
)
_SIGN = re.compile("[°±²³¹·×÷¼½¾‰€£¥¢§¶©®™†‡–—•…ºª¬¯\xad]")
_PUNCTUATION = re.compile("^[“”„‘’‚«»‹›]?[¿¡]?|[“”‘’«»‹›´]$")
_MISPLACED_SIGN = re.compile(rf"{_SIGN.pattern}{{2}}|\w[±¼½¾£¥¢§¶©¬¯]\w|[a-z][³¹]")
# Three accented letters in a row, a capital within a word, and letters in places where no Western language has them.
_MISPLACED_LETTER = re.compile("[^A-Za-z]{3}|[a-zà-ÿ][À-Þ]|ì.|[ŠŽ](?![a-zà-ÿ])")


def _is_western_word(word: str) -> bool:
    if word.isascii():
        return True
    if len(word) == 1:
        return word.lower() in _WORDS_OF_ONE_LETTER
    return (
        _WORD.fullmatch(word.lower()) is not None
        and re.search("[A-Za-z]", word) is not None
        and not _MISPLACED_LETTER.search(word)
    )


def _is_western(stretch: str) -> bool:
    stretch = _USUAL.sub(" ", _PUNCTUATION.sub("", stretch))
    return not _MISPLACED_SIGN.search(stretch) and all(map(_is_western_word, _SIGN.sub(" ", stretch).split()))


def first_foreign_line(text: str) -> int | None:
    """The number of the first line that is not Western European text."""
    seen: set[str] = set()
    for number, line in enumerate(text.split("\n"), 1):
        if ISO_2022_ESCAPE in line:
            return number
        if not line.isascii():
            if not all(map(_is_western, stretches := set(_STRETCH.findall(line)) - seen)):
                return number
            seen |= stretches
    return None
