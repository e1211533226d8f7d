"""Whether text that was read as Windows-1252 is Western European, or was saved in another code page.

Bytes do not say which code page they are in, so none is guessed. Other scripts show as words that no Western language
has: long runs of accented letters, the accents of several languages at once, or signs among the letters.
"""

import re

ISO_2022_ESCAPE = "\x1b$"  # after it, Japanese or Korean is written in ASCII bytes
# Icelandic is left out, since Turkish and Czech read as its letters.
_ALPHABETS = (
    "àâçéèêëîïôœùûüÿ",  # French
    "äöüßéåæøõ",  # German, the Nordic languages and Estonian
    "áàâãçéèêíïñóòôõúü",  # Spanish, Catalan and Portuguese
    "áéèëíïóöúü",  # Dutch
    "àéèìóòù",  # Italian
)
_WORDS_OF_ONE_LETTER = "àéèåøöô"
# Letters and signs up to the next space, digit or ASCII sign, of which one at least is not ASCII.
_STRETCH = re.compile(r"(?<![A-Za-z])[A-Za-z]*+[^\0-\x7f\xa0][^\0-@\[-`{-\x7f\xa0]*")
# Units, ordinals, an apostrophe within a word, and a rule of dashes or dots.
_USUAL = re.compile(
    r"(?<=[A-Za-zÅ])[²ºª]|(?<=[mstxLÅ])³|[°º](?=[A-Z])|µ(?=[A-Za-z])|(?<=[a-z])Å|(?<=\w)[’´](?=\w)|([–—·•…¯])\1+"
)
_SIGN = re.compile("[°±²³¹µ·×÷¼½¾‰€£¥¢§¶©®™†‡–—•…ºª¬¯\xad]")
_PUNCTUATION = re.compile("^[“”„‘’‚«»‹›]?[¿¡]?|[“”‘’«»‹›´]$")
_MISPLACED_SIGN = re.compile(rf"{_SIGN.pattern}{{2}}|\w[±¼½¾£¥¢§¶©¬¯]\w|[a-z][³¹]")
# Three accented letters in a row, a capital within a word, and letters in places where no Western language has them.
_MISPLACED_LETTER = re.compile("[^A-Za-z]{3}|[a-zà-ÿ][À-Þ]|ì.|[ŠŽ](?![a-zà-ÿ])")


def _is_western_word(word: str) -> bool:
    if word.isascii():
        return True
    accented = set(re.findall(r"[^a-zšž]", word.lower()))  # names bring those two into any language
    if len(word) == 1:
        return word.lower() in _WORDS_OF_ONE_LETTER
    return (
        any(accented <= set(alphabet) for alphabet in _ALPHABETS)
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
