"""Exchangeability blocks: the ways in which a trait may be rearranged among participants."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods._rearrangements import count_shuffles, shuffles, sign_flips
from bidsapp.methods.arrays import Floats, Ints
from bidsapp.methods.errors import MethodError


@dataclass(frozen=True, eq=False)
class Blocks:
    """`numbers` (participant,) count the blocks from 0.

    A trait is shuffled within each block or, if `whole`, has its sign flipped block by block.
    Unlike an exchange of whole blocks, that needs no two of them to be of one size.
    """

    numbers: Ints
    whole: bool

    @property
    def units(self) -> Ints:
        """Each participant's number among the sets whose noise is independent of each other's."""
        return self.numbers if self.whole else np.arange(len(self.numbers))

    @property
    def covariates(self) -> Floats:
        """The blocks' indicators, where shuffles leave the blocks' means untested."""
        adjusted = np.arange(1, 1 if self.whole else self.numbers.max() + 1)
        return (self.numbers[:, None] == adjusted).astype(float)

    def count(self, trait: Floats) -> int:
        """The number of distinct rearrangements of a trait (participant,)."""
        if self.whole:
            return int(2 ** (int(self.numbers.max()) + 1))
        return count_shuffles(trait[:, None], self.numbers)

    def rearrange(self, values: Floats, rng: np.random.Generator, count: int) -> Floats:
        """Draw rearrangements (count, participant) of `values`, with replacement."""
        if self.whole:
            drawn = sign_flips(self.numbers, count, rng)
        else:
            drawn = shuffles(np.arange(len(values), dtype=float)[:, None], self.numbers, count, rng)
        if drawn.exact:
            rows = drawn.rows[rng.integers(len(drawn.rows), size=count)]
        else:
            rows = drawn.rows[1:]
        return values * rows if self.whole else values[rows]


def as_blocks(labels: ArrayLike | None, whole: bool, participants: int) -> Blocks:
    """Check and number the labels of blocks. Without any, all participants are in one."""
    if labels is None and not whole:
        return Blocks(np.zeros(participants, dtype=int), False)
    given = np.asarray(labels)
    if given.shape != (participants,):
        raise MethodError(f"`blocks` needs a label for each of the {participants} participants.")
    if any(label is None or label != label for label in given.tolist()):
        raise MethodError("`blocks` has missing labels; drop those participants, or label them.")
    return Blocks(np.unique(given.astype(str), return_inverse=True)[1], whole)
