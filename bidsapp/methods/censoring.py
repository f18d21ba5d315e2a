"""Lists of time points to censor, in the grammar of 3dDeconvolve's `-CENSORTR`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.methods.arrays import Bools
from bidsapp.methods.errors import MethodError

__all__ = ["Censoring", "parse_censoring"]

_ITEM = re.compile(r"(?:(\*|\d{1,9}):)?(\d{1,9})(?:(?:\.\.|-)(\d{1,9}))?", re.ASCII)


@dataclass(frozen=True, eq=False)
class Censoring:
    """`keep` is False at the censored time points; `warnings` name doubtful items."""

    keep: Bools
    warnings: tuple[str, ...]


def parse_censoring(text: str, run_lengths: Sequence[int]) -> Censoring:
    """Read items such as `37`, `37..47`, `2:37-47` and `*:0-2`, parted by spaces or commas.

    Runs count from 1 and time points from 0. An item with no run counts through all runs.

    >>> parse_censoring("*:0 2:2, 1", [3, 3]).keep.astype(int).tolist()
    [0, 0, 1, 0, 1, 0]
    """
    keep = np.ones(sum(run_lengths), dtype=bool)
    runs = np.split(keep, np.cumsum(run_lengths)[:-1])
    warnings, styles = [], set()
    for item in text.replace(",", " ").split():
        match = _ITEM.fullmatch(item)
        if not match or int(match[3] or match[2]) < int(match[2]):
            raise MethodError(
                f"Cannot read the censoring item {item[:50]!r}; write 37, 37..47, 2:37..47 "
                "or '*:0..2', with the lower index first."
            )
        run, first, last = match[1], int(match[2]), int(match[3] or match[2])
        if run not in (None, "*") and not 1 <= int(run) <= len(runs):
            raise MethodError(
                f"The censoring item {item!r} names run {run}; use runs 1 to {len(runs)}."
            )
        styles.add(run is None)
        spans = [keep] if run is None else runs if run == "*" else [runs[int(run) - 1]]
        for span in spans:
            span[first : last + 1] = False
        shortest = min(len(span) for span in spans)
        if last >= shortest:
            warnings.append(f"The censoring item {item} reaches past time point {shortest - 1}.")
    if len(styles) > 1:
        warnings.append(
            "Some censoring items name a run and some do not. Those that do not count through "
            "all runs: 2:37,47 is point 37 of run 2 and point 47 of the whole series."
        )
    return Censoring(keep, tuple(warnings))
