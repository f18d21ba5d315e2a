"""Lists of time points to censor (scrub), in the notation of 3dDeconvolve's `-CENSORTR`."""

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
    """The time points that a list of censored ones leaves.

    Attributes
    ----------
    keep : array of bool (time,)
        False at the censored time points, with the runs end to end.
    warnings : tuple of str
        A sentence for each item that reaches past its run, and one if only some items name a run.
    """

    keep: Bools
    warnings: tuple[str, ...]


def parse_censoring(text: str, run_lengths: Sequence[int]) -> Censoring:
    """Read a list of time points to censor.

    Parameters
    ----------
    text : str
        Items such as `37`, `37..47`, `2:37-47` (in run 2) and `*:0-2` (in every run), separated by
        spaces or commas. Runs count from 1 and time points from 0, and a range includes both its
        ends. An item with no run counts through all runs.
    run_lengths : sequence of int
        The number of time points in each run.

    Returns
    -------
    Censoring
        Its `keep` can be passed to `design.build_design`.

    Examples
    --------
    >>> parse_censoring("*:0 2:2, 1", [3, 3]).keep.astype(int).tolist()
    [0, 0, 1, 0, 1, 0]
    """
    keep = np.ones(sum(run_lengths), dtype=bool)
    runs = np.split(keep, np.cumsum(run_lengths)[:-1])  # views: writing to them changes `keep`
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
        spans = runs
        if run != "*":
            spans = [runs[int(run) - 1] if run else keep]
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
