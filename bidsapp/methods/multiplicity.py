"""p values adjusted for the number of tests."""

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Floats, Ints, unmasked
from bidsapp.methods.errors import MethodError

__all__ = ["fdr", "holm"]


def _ranked(p: ArrayLike) -> tuple[Floats, Ints]:
    """A copy of `p`, and the flat positions of its numbers from smallest to largest."""
    values = np.array(unmasked(p), dtype=float, order="C")
    wrong = values[(values < 0) | (values > 1)]
    if wrong.size:
        raise MethodError(f"p values lie from 0 to 1, but one is {wrong[0]:g}.")
    return values, np.argsort(values, axis=None)[: np.count_nonzero(~np.isnan(values))]


def fdr(p: ArrayLike) -> Floats:
    """Give the q values of Benjamini and Hochberg (1995), in the shape of `p`.

    All of `p` is one family. A NaN is not counted as a test, and stays NaN.

    >>> fdr([0.01, 0.04, np.nan, 0.03]).tolist()
    [0.03, 0.04, nan, 0.04]
    """
    values, order = _ranked(p)
    scaled = values.flat[order] * (len(order) / np.arange(1, len(order) + 1))
    values.flat[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return values


def holm(p: ArrayLike) -> Floats:
    """Give the family-wise p values of Holm (1979), in the shape of `p`.

    All of `p` is one family. A NaN is not counted as a test, and stays NaN.

    >>> holm([0.01, 0.04, np.nan, 0.03]).tolist()
    [0.03, 0.06, nan, 0.06]
    """
    values, order = _ranked(p)
    scaled = values.flat[order] * np.arange(len(order), 0, -1)
    values.flat[order] = np.minimum(np.maximum.accumulate(scaled), 1.0)
    return values
