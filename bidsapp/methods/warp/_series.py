"""A run's volumes as maps that a warp can be fitted to."""

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Floats, unmasked
from bidsapp.methods.cleaning import clean_series
from bidsapp.methods.errors import MethodError

# Voxels are cleaned this many at a time, so that the run is never held in double precision.
_BLOCK = 2048


def stretch_means(
    series: ArrayLike,
    stretches: ArrayLike,
    nuisance: ArrayLike | None = None,
    keep: ArrayLike | None = None,
) -> Floats:
    """Clean a run, give each voxel a variance of 1, and average its volumes in stretches.

    Parameters
    ----------
    series : array (time, voxel)
        One run.
    stretches : array (stretch, 2) of int
        Each one's first volume, and the one after its last. They may reach beyond the run.
    nuisance, keep : array (time, k) and array of bool (time,), optional
        As for `clean_series`.

    Returns
    -------
    array (stretch, voxel)
        The mean of each stretch's uncensored volumes. It is NaN where those are fewer than half of
        the stretch, and at a voxel of which cleaning leaves nothing.

    Examples
    --------
    >>> run = [[0.0], [0.0], [2.0], [2.0]]
    >>> stretch_means(run, [(0, 2), (2, 4), (4, 6)]).ravel().round(6).tolist()
    [-1.0, 1.0, nan]
    """
    values, ends = np.asarray(unmasked(series)), np.asarray(stretches)
    if values.ndim != 2 or ends.shape[1:] != (2,) or (ends[:, 1] <= ends[:, 0]).any():
        raise MethodError("Give a run (time, voxel), and each stretch as a start and a later stop.")
    kept = np.ones(len(values), dtype=bool) if keep is None else np.asarray(keep, dtype=bool)
    times = np.flatnonzero(kept)
    within = (ends[:, :1] <= times) & (times < ends[:, 1:])
    counts = within.sum(axis=1)
    weights = within / np.where(2 * counts >= ends[:, 1] - ends[:, 0], counts, np.nan)[:, None]
    means = np.empty((len(ends), values.shape[1]))
    for start in range(0, values.shape[1], _BLOCK):
        block = slice(start, start + _BLOCK)
        cleaned = clean_series(values[:, block], nuisance, kept).series[kept]
        means[:, block] = weights @ cleaned / cleaned.std(axis=0)
    return means
