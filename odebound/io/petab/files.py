"""The YAML file. It is read as plain text, lists and mappings, and may name only files in its own folder or below."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from odebound.errors import InputError, suggest
from odebound.io.petab.tables import File
from odebound.io.places import at
from odebound.io.text import path_within, read_text

_MOST_BYTES, _MOST_FILES = 1_000_000, 1000
_TABLES = ("parameter", "condition", "experiment", "observable", "measurement", "mapping", "visualization")
_OF_A_PROBLEM = ("sbml_files", "condition_files", "observable_files", "measurement_files", "visualization_files")


class MeasurementFile(NamedTuple):
    file: File
    model: str  # in version 1, which has no column for it


def _mapping(node: Any, keys: Collection[str] | None = None, required: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(node, yaml.MappingNode):
        raise InputError("expected keys with values, as in `key: value`.")
    found: dict[str, Any] = {}
    for key, value in node.value:
        if (name := _text(key)) in found:
            raise InputError(f"the key {name!r} stands twice; keep one.")
        if keys is not None and name not in keys:
            raise InputError(f"there is no key {name[:40]!r} in this version of PEtab; {suggest(name, keys)}")
        found[name] = value
    for name in (name for name in required if name not in found):
        raise InputError(f"the key {name!r} is missing; add it.")
    return found


def _text(node: Any) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise InputError(f"line {node.start_mark.line + 1}: expected one word, number or file name.")
    return str(node.value)


def _is_empty(node: Any) -> bool:
    return node is None or node.tag == "tag:yaml.org,2002:null"


def _listed(node: Any) -> list[Any]:
    entries = [] if _is_empty(node) else node.value if isinstance(node, yaml.SequenceNode) else [node]
    if len(entries) > _MOST_FILES:
        raise InputError(f"a list may have at most {_MOST_FILES} entries.")
    return entries


def _composed(text: str) -> Any:
    try:
        return yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        raise InputError(f"line {error.problem_mark.line + 1}: it is not valid YAML ({error.problem}).") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError("it is not valid YAML, or is nested too deeply.") from None


class Files:
    """`tables` holds the files of each kind, such as "condition". `models` holds the SBML files by their ids."""

    def __init__(self, path: Path):
        self._folder = path.absolute().parent.resolve()
        self.tables: dict[str, list[File]] = {kind: [] for kind in _TABLES}
        self.models: dict[str, File] = {}
        self.measured: list[MeasurementFile] = []
        self.notes: list[str] = []
        with read_text(path, _MOST_BYTES).reading() as text:
            self._read(_composed(text), path.stem)

    def _read(self, top: Any, usual_title: str) -> None:
        stated = _mapping(top, required=["format_version"])
        if not re.fullmatch(r"[12](\.0)*", version := _text(stated["format_version"])):
            raise InputError(f"format_version is {version[:20]!r}, and only 1 and 2.0.0 are supported.")
        self.version = int(version[0])
        self.title = _text(stated["id"]) if "id" in stated else usual_title
        (self._read_version_1 if self.version == 1 else self._read_version_2)(top)
        with at("extensions"):
            self._read_extensions(stated.get("extensions"))
        for kind in (kind for kind in ("parameter", "observable", "measurement") if not self.tables[kind]):
            raise InputError(f"it names no {kind} table; add one.")

    def _file(self, node: Any) -> File:
        with at(repr((name := _text(node))[:200])):
            path = path_within(self._folder, self._folder, name, "the YAML file")
            if not path.is_file():
                raise InputError("there is no such file; check the name.")
        return File(name, path)

    def _add(self, stated: dict[str, Any], model: str = "") -> None:
        for key, node in stated.items():
            if (kind := key.rpartition("_")[0]) not in _TABLES:
                continue
            if kind == "visualization":
                self.notes += ["The visualization tables are not used."] * bool(_listed(node))
                continue
            with at(key):
                for file in map(self._file, _listed(node)):
                    if kind == "measurement":
                        self.measured.append(MeasurementFile(file, model))
                    if all(file.path != other.path for other in self.tables[kind]):
                        self.tables[kind].append(file)

    def _read_version_1(self, top: Any) -> None:
        required = ("format_version", "parameter_file", "problems")
        self._add(stated := _mapping(top, (*required, "extensions"), required))
        for index, node in enumerate(_listed(stated["problems"])):
            with at(f"problems[{index}]"):
                problem = _mapping(node, (*_OF_A_PROBLEM, "mapping_files"), ["sbml_files"])
                if len(models := _listed(problem["sbml_files"])) != 1:
                    raise InputError("sbml_files must name one file; give each model a problem of its own.")
                self.models[name := f"model{index + 1}"] = self._file(models[0])
                self._add(problem, name)

    def _read_version_2(self, top: Any) -> None:
        keys = ("format_version", "id", "model_files", "extensions", *(f"{kind}_files" for kind in _TABLES))
        self._add(stated := _mapping(top, keys, ["model_files"]))
        with at("model_files"):
            for name, node in _mapping(stated["model_files"]).items():
                model = _mapping(node, ("location", "language"), ("location", "language"))
                if (language := _text(model["language"])).lower() != "sbml":
                    raise InputError(f"the language {language[:20]!r} is not supported; export the model as SBML.")
                self.models[name] = self._file(model["location"])
            if not self.models:
                raise InputError("there is no model; add one.")

    def _read_extensions(self, node: Any) -> None:
        for name, entry in ({} if _is_empty(node) else _mapping(node)).items():
            if "required" not in (stated := _mapping(entry)) or _text(stated["required"]).lower() != "false":
                raise InputError(
                    f"the extension {name!r} is not supported; if it changes nothing, mark it `required: false`."
                )
            self.notes.append(f"The extension {name} is not used.")
