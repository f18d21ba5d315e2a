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
    """Adjust p values for the false discovery rate (FDR), by Benjamini and Hochberg.

    Parameters
    ----------
    p : array of any shape
        Uncorrected p values, all of one family. A NaN is not counted as a test, and stays NaN.

    Returns
    -------
    array
        The q values, in the shape of `p`.

    Raises
    ------
    MethodError
        If a value lies outside 0 to 1.

    Notes
    -----
    For m values in rising order, the i-th becomes:

        min over j >= i of p_j m / j

    References
    ----------
    - Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and powerful
      approach to multiple testing. Journal of the Royal Statistical Society B 57:289-300.

    Examples
    --------
    >>> fdr([0.01, 0.04, np.nan, 0.03]).tolist()
    [0.03, 0.04, nan, 0.04]
    """
    values, order = _ranked(p)
    scaled = values.flat[order] * (len(order) / np.arange(1, len(order) + 1))
    values.flat[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return values


def holm(p: ArrayLike) -> Floats:
    """Adjust p values for the family-wise error rate (FWE), by Holm's step-down method.

    Parameters
    ----------
    p : array of any shape
        Uncorrected p values, all of one family. A NaN is not counted as a test, and stays NaN.

    Returns
    -------
    array
        The adjusted p values, in the shape of `p`.

    Raises
    ------
    MethodError
        If a value lies outside 0 to 1.

    Notes
    -----
    For m values in rising order, the i-th becomes:

        min(1, max over j <= i of p_j (m - j + 1))

    References
    ----------
    - Holm S (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal
      of Statistics 6:65-70.

    Examples
    --------
    >>> holm([0.01, 0.04, np.nan, 0.03]).tolist()
    [0.03, 0.06, nan, 0.06]
    """
    values, order = _ranked(p)
    scaled = values.flat[order] * np.arange(len(order), 0, -1)
    values.flat[order] = np.minimum(np.maximum.accumulate(scaled), 1.0)
    return values
