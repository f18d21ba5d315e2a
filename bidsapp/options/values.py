"""Readers of flag values, most of them for argparse's `type`."""

import math
import re
import unicodedata
from argparse import ArgumentTypeError
from collections.abc import Callable, Sequence
from pathlib import Path

from bidsapp.errors import UsageError


def path(text: str) -> Path:
    """An absolute path. A link to a file keeps its own name, as DataLad's files have no other."""
    given = Path(text).expanduser()
    if given.is_symlink() and given.suffix and not given.is_dir():
        return given.parent.resolve() / given.name
    return given.resolve()


def number(
    low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> Callable[[str], float]:
    """A finite number of at least `low`, or `above` it, and at most `high`."""

    def read(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or not low <= value <= high or (above and value == low):
            bound = "" if low == -math.inf else f" {'above' if above else 'of at least'} {low:g}"
            bound += "" if high == math.inf else f" and at most {high:g}"
            raise ArgumentTypeError(f"{text!r} is not a number{bound}")
        return value

    return read


def whole(low: int, *words: str) -> Callable[[str], int | str]:
    """A whole number of at least `low`, or one of `words`."""

    def read(text: str) -> int | str:
        for word in words:
            if text.lower() == word.lower():
                return word
        if not re.fullmatch(r"[+-]?\d{1,18}", text, re.ASCII) or int(text) < low:
            others = "".join(f", or {word}" for word in words)
            raise ArgumentTypeError(f"{text!r} is not a whole number of at least {low}{others}")
        return int(text)

    return read


def label(entity: str) -> Callable[[str], str]:
    """A BIDS label, with or without its `entity-` prefix."""

    def read(text: str) -> str:
        bare = text.removeprefix(f"{entity}-")
        if not re.fullmatch(r"[A-Za-z0-9+]+", bare):
            raise ArgumentTypeError(f"{text!r} is not a BIDS label, which is letters and digits")
        return bare

    return read


def fraction(text: str) -> float:
    """Read a number from 0 to 1."""
    value = number(0)(text)
    if value > 1:
        raise ArgumentTypeError(f"{text!r} is not a fraction from 0 to 1")
    return value


def named_items(items: Sequence[str], flag: str) -> dict[str, str]:
    """Split the `NAME=TEXT` items of a repeatable flag. A bare text is its own name."""
    texts: dict[str, str] = {}
    for item in items:
        before, equals, after = unicodedata.normalize("NFC", item).partition("=")
        name = before.strip()
        text = after if equals else before
        if not name or texts.setdefault(name, text) != text:
            raise UsageError(f"{flag} {item!r} needs a name of its own, as in 'NAME=...'.")
    return texts
