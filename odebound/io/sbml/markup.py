"""Checks of a file's XML, for what libsbml would misread in silence, or could not finish reading."""

import re
from dataclasses import dataclass, field
from xml.parsers import expat

from odebound.errors import InputError

MOST_DEPTH = 500  # libsbml reads nested elements by recursion
MOST_OPERANDS = 5000  # and it nests a long sum, in a time that grows with the square
_REAL, _WHOLE = r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", r"\s*[+-]?\d+(\.0*)?\s*"
# libsbml reads as much of a number as it can, so that 1,5 would be 1.
_NUMBERS = {
    "real": _REAL,
    "integer": _WHOLE,
    "rational": f"{_WHOLE}(<sep/>{_WHOLE})?",
    "e-notation": f"{_REAL}(<sep/>{_WHOLE})?",
}
_QUALIFIED = {"logbase": "log", "degree": "root"}
_REMARKS = ("annotation", "annotation-xml", "notes", "message")


@dataclass
class _Element:
    name: str
    attributes: dict[str, str]
    is_remark: bool
    children: list[str] = field(default_factory=list)
    text: str = ""


def _fault(element: _Element) -> str | None:
    """libsbml goes by the places of an element's children, and not by their names."""
    children = element.children
    if element.name == "cn":
        kind = element.attributes.get("type", "real").strip()
        if element.attributes.get("base", "10") != "10" or not re.fullmatch(_NUMBERS.get(kind, _REAL), element.text):
            return f"{element.text.strip()[:40]!r} is no number of type {kind} in base ten; use the form <cn>1.5</cn>"
    elif element.name == "piecewise" and "otherwise" in children[:-1]:
        return "<otherwise> is not the last part of its <piecewise>; move it there"
    elif element.name in ("apply", "piecewise") and len(children) > MOST_OPERANDS + 1:
        return f"an operation has more than {MOST_OPERANDS:,} operands; name its parts by rules"
    elif element.name == "apply":
        for name, operation in _QUALIFIED.items():
            if (name in children or (children[:1] == [operation] and len(children) > 2)) and (
                children[:2] != [operation, name] or len(children) != 3
            ):
                return f"<{operation}> takes one operand, with any <{name}> before it; write it so"
    return None


def check_markup(text: str) -> None:
    parser, stack = expat.ParserCreate(), list[_Element]()

    def enter(tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        if not stack and name != "sbml":
            raise InputError(f"it is XML, but starts with <{tag[:40]}> where SBML has <sbml>.")
        if len(stack) >= MOST_DEPTH:
            raise InputError(f"its elements are nested more than {MOST_DEPTH} deep; name the parts by rules.")
        if stack:
            stack[-1].children.append(name)
            add_text(f"<{name}/>")
        stack.append(_Element(name, attributes, name in _REMARKS or any(x.is_remark for x in stack[-1:])))

    def add_text(part: str) -> None:
        if stack[-1].name == "cn":
            stack[-1].text += part

    def leave(_: str) -> None:
        if not (element := stack.pop()).is_remark and (fault := _fault(element)):
            raise InputError(f"line {parser.CurrentLineNumber}: {fault}.")

    def refuse(*_: object) -> None:
        raise InputError("it has a DOCTYPE, which could refer to other files; remove that line.")

    parser.StartElementHandler, parser.EndElementHandler, parser.StartDoctypeDeclHandler = enter, leave, refuse
    parser.CharacterDataHandler, parser.buffer_text = add_text, True
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"it is not well-formed XML ({error}).") from None
