"""Tables with one row for each measurement: a column of names, one of values, and any number of others."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.io.headers import NO_TIME, Kind, Meaning, Vocabulary, is_deviation, stems, unit_of
from odebound.io.numerals import is_number, quoted
from odebound.io.sheets import MOST_CELLS, Cell
from odebound.models.labels import NAME_LABELS, VALUE_LABELS

NAMES = Kind.ROLE, "name"
_MOST_ENTRIES = 20_000  # different cells of a column that are looked at, to tell what it holds


def with_roles(
    found: dict[int, list[Meaning]],
    headers: Sequence[str],
    column: Callable[[int], list[Cell]],
    vocabulary: Vocabulary,
    notes: list[str],
) -> tuple[dict[int, list[Meaning]], list[str]]:
    """The meanings of the columns, and the entries of the column of names. A wide table has none, and is unchanged."""
    stated = {x[0].name: index for index, x in found.items() if x and x[0].kind is Kind.ROLE}
    unknown = [] if vocabulary.skips_others else [index for index, meanings in found.items() if not meanings]

    def entries(index: int) -> list[Cell]:
        return list(dict.fromkeys(column(index)))[:_MOST_ENTRIES]

    def is_name(cell: Cell) -> bool:
        return not is_number(cell) and any(x.kind is Kind.VALUE for x in vocabulary.meanings(str(cell)))

    def one_of(candidates: list[int], usual: Sequence[str], role: str, alone: bool = True) -> int:
        """The column that is stated, or the only candidate, or the one with a usual header."""
        usually = [index for index in candidates if not set(stems(headers[index])).isdisjoint(usual)]
        chosen = [stated[role]] if role in stated else candidates if alone and len(candidates) == 1 else usually
        if len(chosen) != 1:
            among = f", among {', '.join(quoted(headers[index]) for index in candidates)}" * bool(candidates)
            raise InputError(
                f"the table has a row for each measurement, and it is unclear which column holds the {role}s{among}; "
                f'head it {role}, or map its header to "{role}" under `columns`.'
            )
        return chosen[0]

    naming = [index for index in unknown if any(map(is_name, entries(index)))]
    if not naming and not stated:
        return found, []
    if not any(x.kind is Kind.TIME for meanings in found.values() for x in meanings):
        raise InputError(NO_TIME)
    roles = {one_of(naming, NAME_LABELS, "name"): "name"}
    spreads = [index for index in unknown if any(map(is_deviation, stems(headers[index])))]
    if spreads or "sd" in stated:
        roles[one_of(spreads, (), "sd")] = "sd"
    numeric = [index for index in unknown if index not in roles and any(map(is_number, entries(index)))]
    # A column with a name of the model suggests a wide table, so then only its header can mark the values.
    named = [
        index for index, meanings in found.items() if any(x.kind in (Kind.VALUE, Kind.DEVIATION) for x in meanings)
    ]
    roles[one_of(numeric, VALUE_LABELS, "value", alone=not named)] = "value"
    if others := sorted({*unknown, *named} - roles.keys()):
        notes.append(f"Further columns were not used: {', '.join(quoted(headers[index]) for index in others)}.")
    found = found | {index: [Meaning(Kind.IGNORED)] for index in others}
    for index, role in roles.items():
        found[index] = found[index] or [Meaning(Kind.ROLE, role, unit_of(headers[index]) * (role == "value"))]
    return found, [*map(str, entries(next(iter(roles))))]


def widened(
    names: Sequence[Cell], arrays: Mapping[tuple[Kind, str], Array], rows: Array, vocabulary: Vocabulary
) -> dict[tuple[Kind, str], Array]:
    """The values and any deviations of each name, with NaN in the rows of the others."""
    texts, which = np.unique(np.array([*map(str, names)], object), return_inverse=True)
    if len(texts) * len(rows) > 5 * MOST_CELLS:
        raise InputError(f"{len(texts)} names in {len(rows)} rows are too many; split the table.")
    values, sd = arrays[Kind.ROLE, "value"], arrays.get((Kind.ROLE, "sd"))
    found: dict[tuple[Kind, str], Array] = {}
    for index, text in enumerate(texts):
        own, meanings = (which == index) & ~np.isnan(values), vocabulary.meanings(text)
        if not own.any() or [x.kind for x in meanings] == [Kind.IGNORED]:
            continue
        if [x.kind for x in meanings] != [Kind.VALUE]:
            problem = f"the name {quoted(text)} is {'ambiguous' if len(meanings) > 1 else 'unknown'}"
            cause = f"{problem}; {vocabulary.advice(text)}" if text else "the name is missing; give it in every row."
            raise InputError(f"row {rows[own][0]}: {cause}")
        for kind, array in ((Kind.VALUE, values), (Kind.DEVIATION, sd)):
            if array is not None and not np.isnan(array[own]).all():
                found.setdefault((kind, meanings[0].name), np.full(len(rows), np.nan))[own] = array[own]
    return found
