"""SBML files to one flat libsbml model. A file may refer only to others in its own folder or below."""

import re
import tempfile
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from odebound.errors import InputError
from odebound.io.text import decoded, path_within, read_bytes

MOST_BYTES = 100_000_000
MOST_DEPTH = 500  # libsbml reads nested elements by recursion
MOST_FILES = 100
# Packages that say nothing of the dynamics. libsbml shows the last for the mathematics of level 3, version 2.
_DESCRIPTIVE = ("layout", "render", "groups", "l3v2extendedmath")
_OF_ANNOTATIONS = (range(10401, 10405), range(10801, 10806), range(99401, 99410))  # libsbml's error numbers


def _text(path: Path) -> str:
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", decoded(read_bytes(path, MOST_BYTES)))
    parser, depth = expat.ParserCreate(), 0

    def enter(name: str, _: object) -> None:
        nonlocal depth
        if not depth and name.rpartition(":")[2] != "sbml":
            raise InputError(f"it is XML, but starts with <{name[:40]}> where SBML has <sbml>.")
        if (depth := depth + 1) > MOST_DEPTH:
            raise InputError(f"its elements are nested more than {MOST_DEPTH} deep; name the parts by rules.")

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*_: object) -> None:
        raise InputError("it has a DOCTYPE, which could refer to other files; remove that line.")

    parser.StartElementHandler, parser.EndElementHandler, parser.StartDoctypeDeclHandler = enter, leave, refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"it is not well-formed XML ({error}).") from None
    return f'<?xml version="1.0" encoding="UTF-8"?>{text}'


def _refuse_errors(document: Any, what: str) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = error.getPackage() in _DESCRIPTIVE[:3] or any(error.getErrorId() in x for x in _OF_ANNOTATIONS)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not harmless:
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())[:300]
            raise InputError(f"{what}: line {error.getLine()}: {error.getShortMessage()}. {detail}")


def _document(path: Path) -> Any:
    document = libsbml.readSBMLFromString(_text(path))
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
        self.made: dict[Path, Path] = {}

    def redirect(self, document: Any, chain: tuple[Path, ...]) -> None:
        """The `chain` has the files that led to this one, and last itself."""
        plugin = document.getPlugin("comp")
        for entry in plugin.getListOfExternalModelDefinitions() if plugin else ():
            try:
                entry.setSource(self._copy(entry.getSource(), chain).as_posix())
            except InputError as error:
                raise InputError(f"the external model {entry.getSource()!r}: {error}") from None

    def _copy(self, source: str, chain: tuple[Path, ...]) -> Path:
        if (path := path_within(self._folder, chain[-1].parent, source, "the model")) in chain:
            raise InputError("the files refer to each other in a circle.")
        if path not in self.made:
            if len(self.made) >= MOST_FILES:
                raise InputError(f"a model may be made of at most {MOST_FILES} files.")
            self.made[path] = self._scratch / f"{len(self.made)}.xml"
            self.redirect(document := _document(path), (*chain, path))
            self.made[path].write_text(libsbml.writeSBMLToString(document), "utf-8")
        return self.made[path]


def flat_document(path: Path) -> tuple[Any, tuple[Path, ...]]:
    """And all the files that it was read from. Its model lives only as long as the document."""
    document = _document(path)
    if document.getPlugin("comp") is None:
        return document, (path,)
    with tempfile.TemporaryDirectory() as scratch:
        (copies := _Copies(path, Path(scratch))).redirect(document, (path.resolve(),))
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        options.addOption("abortIfUnflattenable", "none")
        failed = document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS
    _refuse_errors(document, "its submodels cannot be joined")
    if failed:
        raise InputError("its submodels cannot be joined; check it with an SBML validator.")
    return document, (path, *copies.made)
