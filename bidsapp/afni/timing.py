"""Timing files: ragged rows of times, which may be married to amplitudes and durations."""

import re
from pathlib import Path

from bidsapp.afni.oned import NUMBER, Repeats, content_lines, inline_lines, to_number
from bidsapp.dataset.text import read_text
from bidsapp.errors import DataError

# A time and the values married to it. The filler `*` is empty.
Entry = tuple[float, ...]

SEPARATOR = r"[^0-9.eE+\-@\s]"
MAX_MARRIED = 26
_MAX_ENTRIES = 100_000
_ENTRY = re.compile(rf"(?:([0-9]+)@)?(\*+[0-9]*|{NUMBER}(?:{SEPARATOR}{NUMBER})*),?")
_DECIMAL_COMMA = re.compile(rf"{NUMBER}[,;'_][0-9]")


def _entries(word: str, place: str, repeats: Repeats) -> list[Entry]:
    """Read one word of a timing file, which `3@12.5` makes into several entries."""
    match = _ENTRY.fullmatch(word)
    if not match or _DECIMAL_COMMA.match(match[2]):
        raise DataError(
            f"{place}: {word[:40]!r} is not a time. Write 12.5, 12.5*3 with an amplitude, 12.5:4 "
            "with a duration, or * for no event; use spaces between, and start other lines with #."
        )
    values = [] if match[2].startswith("*") else re.findall(NUMBER, match[2])
    if len(values) > MAX_MARRIED:
        raise DataError(f"{place}: {len(values)} values are married; the limit is {MAX_MARRIED}.")
    return [tuple(to_number(value, place) for value in values)] * repeats.count(match[1], place)


def looks_local(rows: list[list[Entry]]) -> bool:
    """Guess, as AFNI does, that rows are runs if any row has several entries."""
    return max(map(len, rows)) > 1


def read_timing(source: str) -> list[list[Entry]]:
    """Read the rows of a timing file or of a `1D:` list."""
    inline, repeats = source.startswith("1D:"), Repeats()
    lines = inline_lines(source) if inline else content_lines(read_text(Path(source)), source)
    rows = []
    for place, line in lines:
        rows.append([entry for word in line.split() for entry in _entries(word, place, repeats)])
    if (count := sum(map(len, rows))) > _MAX_ENTRIES:
        raise DataError(f"{source[:80]} has {count} entries; the limit is {_MAX_ENTRIES}.")
    if not any(rows):
        raise DataError(f"{source} holds no times. Write * on the line of a run with no events.")
    return rows
