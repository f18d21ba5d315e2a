"""The selectors that may follow a file name: `[columns]`, `{rows}` and `'` to transpose."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bidsapp.errors import UsageError, listing, suggestion

_COLUMNS = r"\[((?:[^][]|\[\d+\])*)\]"  # a label may hold an index, as mot[0]#0 does
_SELECTED = re.compile(rf"(.+?)(?:\{{([^{{}}]*)\}})?(?:{_COLUMNS})?(?:\{{([^{{}}]*)\}})?(')?", re.S)
_STEP = re.compile(r"(.+)\(([1-9][0-9]{0,8})\)")
_MAX_CHOSEN = 1_000_000


@dataclass(frozen=True)
class Selected:
    """A name with its selectors. Those of a dataset's sub-bricks are its `columns`."""

    name: str
    columns: str | None = None
    rows: str | None = None
    transposed: bool = False


def split_selectors(text: str) -> Selected:
    """Separate a name from its selectors, unless a file has the whole text as its name."""
    match = _SELECTED.fullmatch(text)
    if not match or (len(text) < 250 and Path(text).is_file()):
        return Selected(text)
    if text.endswith(">") and "<" in text:
        raise UsageError(f"The <range> selector of {text} is not supported. Make a mask instead.")
    name, rows_before, columns, rows_after, quote = match.groups()
    if rows_before is not None and rows_after is not None:
        raise UsageError(f"{text} has two row selectors. Keep one.")
    return Selected(name, columns, rows_after if rows_before is None else rows_before, bool(quote))


def _position(word: str, count: int, labels: Sequence[str], name: str) -> int:
    """Give the index that a number, a label or `$` (the last) stands for."""
    if word == "$":
        return count - 1
    if re.fullmatch(r"[0-9]{1,9}", word):
        if int(word) >= count:
            raise UsageError(f"The selector of {name} asks for {word}; use 0 to {count - 1}.")
        return int(word)
    if word not in labels:
        raise UsageError(
            f"The selector of {name} asks for {word[:80]!r}{suggestion(word, labels)}. Write "
            f"[3], [0,2..5] or [0..$(2)], or use its labels: {listing(labels)}."
        )
    return labels.index(word)


def choose(selector: str | None, count: int, name: str, labels: Sequence[str] = ()) -> list[int]:
    """Expand a list of indices, labels and ranges such as `2..$(3)`; None chooses all."""
    if selector is None:
        return list(range(count))
    chosen: list[int] = []
    for item in map(str.strip, selector.split(",")):
        stepped = None if item in labels else _STEP.fullmatch(item)
        span, step = (stepped[1], int(stepped[2])) if stepped else (item, 1)
        dotted = re.sub(r"^([0-9]+|\$)-(?=[0-9$])", r"\1..", span)  # 2-5 is 2..5
        ends = [span] if span in labels else dotted.split("..", 1)
        first, last = (_position(end, count, labels, name) for end in (ends[0], ends[-1]))
        chosen += range(first, last + 1, step) if first <= last else range(first, last - 1, -step)
        if len(chosen) > _MAX_CHOSEN:
            raise UsageError(f"The selector of {name} is over the limit of {_MAX_CHOSEN} items.")
    return chosen
