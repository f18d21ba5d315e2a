"""The result of a test, and its p value."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.nulledge._corrected import CorrectedSimilarity

Method = Literal["matched", "joint", "signflip"]

# A draw this close to the observed value is a tie, whatever the rounding.
_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Comparison:
    """The similarity of two effects, and its test.

    Attributes
    ----------
    method : {"matched", "joint", "signflip"}
        The null that was drawn.
    r : float
        The similarity of the estimated effects.
    p : float
        Two-sided and never 0; with no draws it is NaN.
    null : array (draw,)
        Null values of `r`. Of the two nulls that `matched` draws, it is the one with the larger p.
    effects : array (2, edge)
        The two maps that were compared. An effect is in the edges' units for each unit of a trait.
    p_floor : float
        The least p that the draws allow and, for `matched`, the traits' distinct rearrangements.
    corrected : CorrectedSimilarity or None
        `r` corrected for noise, with its interval. It is None for `signflip`.
    """

    method: str
    r: float
    p: float
    null: Floats
    effects: Floats
    p_floor: float = np.nan
    corrected: CorrectedSimilarity | None = None


def _p_value(method: Method, r: float, null: Floats) -> float:
    """Only the signflip null is centred on 0; the others' smaller tail is doubled."""
    tie = _TIE * max(abs(r), np.abs(null).max())
    if method == "signflip":
        return (1 + int((np.abs(null) >= abs(r) - tie).sum())) / (1 + len(null))
    tail = int(min((null >= r - tie).sum(), (null <= r + tie).sum()))
    return min(1.0, 2 * (1 + tail) / (1 + len(null)))


def least_p(method: Method, draws: int, rearrangements: Iterable[int]) -> float:
    """Give the floor of p. `rearrangements` counts each trait's distinct ones.

    The observed order is one of them, so neither tail holds less than its share, however many
    draws are made. Only the matched null is held to that.
    """
    if not draws:
        return np.nan
    if method == "signflip":
        return 1 / (draws + 1)
    outcomes = min(draws + 1, *rearrangements) if method == "matched" else draws + 1
    return min(1.0, 2 / outcomes)


def conclude(
    method: Method,
    r: float,
    effects: Floats,
    nulls: Floats,
    floor: float,
    corrected: CorrectedSimilarity | None,
) -> Comparison:
    """Test `r` against `nulls` (null, draw), and keep the one that it departs from least."""
    if not nulls.size:
        return Comparison(method, r, np.nan, nulls[0], effects, floor, corrected)
    null = max(nulls, key=lambda draws: (_p_value(method, r, draws), draws.std()))
    p = max(_p_value(method, r, null), floor)
    return Comparison(method, r, p, null, effects, floor, corrected)
