"""SBML files to one flat libsbml model. A file may refer only to others in its own folder or below."""

import re
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import libsbml

from odebound.errors import InputError
from odebound.io.places import at
from odebound.io.sbml.markup import check_markup
from odebound.io.sbml.submodels import Part
from odebound.io.text import decoded, path_within, read_bytes

MOST_BYTES = 100_000_000
MOST_FILES = 100
# Packages that say nothing of the dynamics. libsbml shows the last for the mathematics of level 3, version 2.
_DESCRIPTIVE = ("layout", "render", "groups", "l3v2extendedmath")
_OF_ANNOTATIONS = (range(10401, 10405), range(10801, 10806), range(99401, 99410))  # libsbml's error numbers
# The code page that a file declares. Unicode shows in the bytes themselves, and Latin-1 usually means Windows-1252.
_ENCODING = re.compile(rb"""\s*<\?xml[^>]*\sencoding\s*=\s*["'](?!utf|iso-8859-1["'])([\w.-]+)""", re.IGNORECASE)


def _text(path: Path) -> str:
    raw = read_bytes(path, MOST_BYTES)
    declared = _ENCODING.match(raw)
    with decoded(path, raw, declared[1].decode() if declared else "").reading() as content:
        check_markup(text := re.sub(r"^\s*<\?xml[^>]*\?>", "", content))
    return f'<?xml version="1.0" encoding="UTF-8"?>{text}'


def _refuse_errors(document: Any, what: str, with_line: bool = True) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = error.getPackage() in _DESCRIPTIVE[:3] or any(error.getErrorId() in x for x in _OF_ANNOTATIONS)
        is_heading = error.getMessage().rstrip().endswith("errors are from this attempt.")
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not harmless and not is_heading:
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())[:300]
            place = f"line {error.getLine()}: " * with_line
            raise InputError(f"{what}: {place}{error.getShortMessage().rstrip('.')}. {detail}")


def _document(text: str) -> Any:
    document = libsbml.readSBMLFromString(text)
    if document.getLevel() == 1:
        raise InputError("it is SBML of level 1; convert it to level 2 or 3.")
    packages = [document.getPlugin(k).getPackageName() for k in range(document.getNumPlugins())]
    packages += map(document.getUnknownPackagePrefix, range(document.getNumUnknownPackages()))
    for name in (name for name in packages if name not in (*_DESCRIPTIVE, "comp")):
        if name != "fbc" or _has_fluxes(document.getModel()):
            raise InputError(f"it uses the SBML package {name!r}, which is not supported; only 'comp' is.")
    _refuse_errors(document, "it is not valid SBML")
    if document.getModel() is None:
        raise InputError("it holds no model.")
    return document


def _has_fluxes(model: Any) -> bool:
    """Kinetic models use the package fbc for charges and chemical formulas."""
    return model is not None and not all(reaction.isSetKineticLaw() for reaction in model.getListOfReactions())


class _Copies:
    """libsbml would look for a file in several places, so it gets checked copies, by their absolute paths."""

    def __init__(self, top: Path, scratch: Path):
        self._folder, self._scratch = top.resolve().parent, scratch
        self.parts: dict[Path, Part] = {}
        self._copies: dict[Path, Path] = {}

    def redirect(self, part: Part, chain: tuple[Path, ...]) -> None:
        """The `chain` has the files that led to this one, and last itself."""
        for source in part.sources():
            with at(f"the external model {source.value!r}"):
                path = self._read(unquote(source.value), chain)
            part.redirect(source, self._copies[path].as_posix(), self.parts[path])

    def _read(self, source: str, chain: tuple[Path, ...]) -> Path:
        if (path := path_within(self._folder, chain[-1].parent, source, "the model")) in chain:
            raise InputError("the files refer to each other in a circle.")
        if path not in self.parts:
            if len(self.parts) >= MOST_FILES:
                raise InputError(f"a model may be made of at most {MOST_FILES} files.")
            _document(text := _text(path))
            self.parts[path], self._copies[path] = Part(text), self._scratch / f"{len(self.parts)}.xml"
            self.redirect(self.parts[path], (*chain, path))
        return path

    def with_own_names(self, message: str) -> str:
        for path, copy in self._copies.items():
            message = message.replace(copy.as_posix(), path.name)
        return message

    def write(self) -> None:
        for path, part in self.parts.items():
            self._copies[path].write_text(part.text, "utf-8")


def flat_document(path: Path) -> tuple[Any, tuple[Path, ...]]:
    """And all the files that it was read from. Its model lives only as long as the document."""
    document = _document(text := _text(path))
    if document.getPlugin("comp") is None:
        return document, (path,)
    with tempfile.TemporaryDirectory() as scratch:
        (copies := _Copies(path, Path(scratch))).redirect(whole := Part(text), (path.resolve(),))
        whole.prepare([*copies.parts.values()])
        copies.write()
        document = libsbml.readSBMLFromString(whole.text)
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        options.addOption("abortIfUnflattenable", "none")
        failed = document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS
    try:
        _refuse_errors(document, "its submodels cannot be joined", with_line=False)
    except InputError as error:
        raise InputError(copies.with_own_names(str(error))) from None
    if failed:
        raise InputError("its submodels cannot be joined; check it with an SBML validator.")
    return document, (path, *copies.parts)
