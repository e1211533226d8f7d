"""The files of a hierarchical model, made safe for libsbml to flatten.

They are edited as XML, since libsbml would write numbers with only 15 digits.
"""

from collections.abc import Iterator, Sequence
from typing import Any
from xml.dom import minidom

from odebound.errors import InputError

LOCAL = "__odebound_local"  # ends the id of a local parameter, which could else hide an id that flattening brings in
MOST_SUBMODELS, MOST_LEVELS = 2000, 50


def _named(top: Any, name: str) -> Any:
    return top.getElementsByTagNameNS("*", name)


def _attributes(element: Any, name: str) -> list[Any]:
    """With any prefix, or none."""
    return [x for x in element.attributes.values() if x.localName == name]


def _value(element: Any, name: str) -> str:
    return next((x.value.strip() for x in _attributes(element, name)), "")


class Part:
    """One file."""

    def __init__(self, text: str):
        self._tree = minidom.parseString(text)
        self._main = next(x for x in _named(self._tree, "model") if x.parentNode is self._tree.documentElement)
        self._models = {_value(x, "id"): x for x in (*_named(self._tree, "modelDefinition"), self._main)}
        self._external: dict[str, tuple[Part, str]] = {}

    @property
    def text(self) -> str:
        return self._tree.toxml("UTF-8").decode()

    def sources(self) -> list[Any]:
        """The attributes that name other files."""
        return [x for entry in _named(self._tree, "externalModelDefinition") for x in _attributes(entry, "source")]

    def redirect(self, source: Any, copy: str, part: "Part") -> None:
        source.value, entry = copy, source.ownerElement
        self._external[_value(entry, "id")] = part, _value(entry, "modelRef") or _value(part._main, "id")

    def _model(self, name: str) -> tuple["Part", Any]:
        part = self
        while name in part._external:
            part, name = part._external[name]
        if name not in part._models:
            raise InputError(f"a submodel refers to the model {name!r}, which is not defined.")
        return part, part._models[name]

    def _instances(self, model: Any, chain: tuple[Any, ...] = (), scaled: bool = False) -> Iterator[tuple[Any, bool]]:
        """The model of each submodel at any depth, and whether its time is converted."""
        if model in chain or len(chain) > MOST_LEVELS:
            name = _value(model, "id")
            raise InputError(f"the model {name!r} holds itself, or lies more than {MOST_LEVELS} submodels deep.")
        for entry in (
            x for child in model.childNodes if child.localName == "listOfSubmodels" for x in child.childNodes
        ):
            if entry.localName == "submodel":
                part, inner = self._model(_value(entry, "modelRef"))
                yield inner, (converted := scaled or bool(_value(entry, "timeConversionFactor")))
                yield from part._instances(inner, (*chain, model), converted)

    def prepare(self, others: Sequence["Part"]) -> None:
        """Of the whole model's file, once all others are read."""
        models: dict[Any, bool] = {}
        for count, (model, scaled) in enumerate(self._instances(self._main)):
            if count >= MOST_SUBMODELS:
                raise InputError(f"a model may have at most {MOST_SUBMODELS:,} submodels, with those inside others.")
            models[model] = scaled or models.get(model, False)
        referred = {_value(x, "metaIdRef") for part in (self, *others) for x in _named(part._tree, "*")} - {""}
        for model, scaled in models.items():
            symbols = _named(model, "csymbol") if scaled else ()
            if any(_value(x, "definitionURL").endswith("/rateOf") for x in symbols):
                raise InputError(
                    f"the model {_value(model, 'id')!r} has rateOf and gets a time conversion factor, which is not "
                    "supported; write out the rate."
                )
            _pass_on_factor(model)
            for law in _named(model, "kineticLaw"):
                _mark_locals(law, referred)


def _pass_on_factor(model: Any) -> None:
    """Flattening would drop a submodel's own conversion factor, but keeps those of its species."""
    if factor := _value(model, "conversionFactor"):
        for species in (x for x in _named(model, "species") if not _value(x, "conversionFactor")):
            species.setAttribute("conversionFactor", factor)


def _mark_locals(law: Any, referred: set[str]) -> None:
    """One that is `referred` to may be deleted, which lays bare the global id of its name."""
    entries = [x for x in _named(law, "localParameter") if _value(x, "metaid") not in referred]
    names = {_value(x, "id") for x in entries}
    for entry in entries:
        entry.setAttribute("id", _value(entry, "id") + LOCAL)
    for symbol in _named(law, "ci"):
        texts = [x for x in symbol.childNodes if isinstance(x, minidom.Text)]
        if (name := "".join(x.data for x in texts).strip()) in names:
            symbol.childNodes[:] = [law.ownerDocument.createTextNode(name + LOCAL)]
