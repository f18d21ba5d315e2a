"""The levels of a category: which spellings are one level, and what its codes mean."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping

from bidsapp.dataset.tables import in_order, is_number, to_number
from bidsapp.errors import listing
from bidsapp.messages import warn

_WHOLE_NUMBER = re.compile(r"[+-]?\d{1,30}([.,]0*)?", re.ASCII)
# The short forms that BIDS lists for the values of these columns.
_SEXES = {"m": "male", "f": "female", "o": "other"}
_HANDS = {"l": "left", "r": "right", "a": "ambidextrous"}
_SHORT_FORMS = {"sex": _SEXES, "gender": _SEXES, "handedness": _HANDS}


def plain(level: str) -> str:
    """Reduce a level to what its other spellings share: 1, 01 and 1.0, or Male and male."""
    if _WHOLE_NUMBER.fullmatch(level):
        return str(int(re.split("[.,]", level)[0]))
    return " ".join(unicodedata.normalize("NFKC", level).casefold().split())


def level_key(level: str) -> float | str:
    """Give a level in the form for comparing: a number's value, or else its `plain` spelling."""
    return to_number(level) if is_number(level) else plain(level)


def _meanings(column: str, cells: Iterable[str], declared: Mapping[str, str]) -> dict[str, str]:
    """Give each spelling a key, which is the same for the spellings of one level."""
    short_forms = _SHORT_FORMS.get(column.lower().rpartition(".")[2], {})

    def reduced(text: str) -> str:
        return short_forms.get(plain(text), plain(text))

    codes, described = defaultdict(list), defaultdict(list)
    for code, meaning in declared.items():
        codes[reduced(code)].append(code)
        described[reduced(meaning)].append(code)
    keys = {}
    for cell in cells:
        key = reduced(cell)
        # Codes that Levels describes differently stay apart, such as the genotypes Aa and aa.
        if len({reduced(declared[code]) for code in codes[key]}) > 1:
            key = cell
        elif not codes[key] and len(described[key]) == 1 and not is_number(cell):
            key = reduced(described[key][0])  # a code's meaning, written in its place
        keys[cell] = key
    return keys


def level_called(
    name: str, column: str, levels: Collection[str], declared: Mapping[str, str]
) -> str:
    """Give the level of which a name is another spelling or the meaning, or else the name."""
    if name in levels:
        return name
    keys = _meanings(column, [name, *levels], declared)
    alike = [level for level in levels if keys[level] == keys[name]]
    return alike[0] if len(alike) == 1 else name


def _warn_of_look_alikes(column: str, levels: Collection[str], where: str) -> None:
    """Name levels that differ only by punctuation or a letter, or where one is an initial."""
    by_letters = defaultdict(list)
    for level in levels:
        # A sign or a decimal point counts, as in A+ and A-, or 1.5 and 15.
        letters = re.sub(r"(?<=\D)[\s._-]+(?=\w)|[\s._-]+(?=[^\W\d])|\.$", "", level.casefold())
        by_letters[str(to_number(level)) if is_number(level) else letters].append(level)
    for letters, spellings in by_letters.items():
        slips = set()
        if letters.isalpha() and len(letters) > 1:
            slips.add(letters[0])
        if letters.isalpha() and len(letters) > 4:
            for i in range(1, len(letters)):
                slips.add(letters[:i] + letters[i + 1 :])
                slips.add(letters[: i - 1] + letters[i] + letters[i - 1] + letters[i + 1 :])
        alike = [*spellings, *(x for slip in slips - {letters} for x in by_letters.get(slip, ()))]
        if len(alike) > 1:
            warn(
                f"{where}: the levels {listing(map(repr, sorted(alike)))} of {column!r} look "
                "alike, and are taken as different groups. If they are one, spell it in one way."
            )


def unify(
    column: str, cells: Iterable[str], declared: Mapping[str, str], where: str
) -> dict[str, str]:
    """Give the level that each spelling stands for, with a warning where there are several.

    Parameters
    ----------
    column : str
        The column's name.
    cells : iterable of str
        Its cells, without the missing ones.
    declared : mapping
        Its `Levels`: what each code means.
    where : str
        Names its files, for messages.
    """
    counts = Counter(cells)
    keys = _meanings(column, counts, declared)
    spellings = defaultdict(list)
    for cell in sorted(counts):
        spellings[keys[cell]].append(cell)
    names = {
        key: max(alike, key=lambda cell: (cell in declared, counts[cell], cell == key))
        for key, alike in spellings.items()
    }
    # The first level is the reference, which must not hang on a stray capital.
    if len(names) < len(counts) and [names[x] for x in in_order(names)] != in_order(names.values()):
        names = {key: key for key in names}
    for key, alike in spellings.items():
        if len(alike) > 1:
            warn(
                f"{where}: {listing(map(repr, alike))} in {column!r} are taken as one level, "
                f"{names[key]!r}. If they differ, describe each under Levels in the table's JSON."
            )
    known = set(map(plain, declared))
    if not all(plain(level) in known for level in names.values()):
        _warn_of_look_alikes(column, names.values(), where)
    return {cell: names[key] for cell, key in keys.items()}


def meanings_of(levels: Iterable[str], declared: Mapping[str, str]) -> dict[str, str]:
    """Give what `Levels` says of each of these levels, however it spells their codes."""
    by_key = {level_key(code): meaning for code, meaning in declared.items()}
    return {x: declared.get(x, by_key[level_key(x)]) for x in levels if level_key(x) in by_key}


def is_coded(
    column: str, numbers: Collection[str], declared: Mapping[str, str], where: str
) -> bool:
    """Tell whether a column's numbers are codes: `Levels` describes most of them.

    It may also describe only the ends of a scale, or a number that stands for no answer.
    """
    described = meanings_of(numbers, declared)
    others = in_order(set(numbers) - set(described))
    coded = len(described) > len(others)
    if described and others:
        shown = listing((f"{code} ({described[code]})" for code in in_order(described)), 5)
        outcome = f"It is taken as a number, those too, unless you pass --categorical {column}"
        if coded:
            outcome = "Each is taken as a further level"
        warn(
            f"{where}: the Levels of {column!r} describe {shown}, but not {listing(others, 5)}. "
            f"{outcome}. Write n/a for no value."
        )
    return coded
