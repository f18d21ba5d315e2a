"""Parcels' mean series, their correlations, and the edges of a person's runs combined."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Floats, group_indices, unmasked
from bidsapp.methods.errors import MethodError

__all__ = ["ParcelMeans", "average_parcels", "correlate_parcels", "mean_fisher_z"]


@dataclass(frozen=True, eq=False)
class ParcelMeans:
    """`series` (time, parcel) is NaN for a parcel whose count of locations in `sizes` is 0."""

    series: Floats
    sizes: Floats


def average_parcels(data: ArrayLike, parcels: ArrayLike, count: int) -> ParcelMeans:
    """Average `data` (time, location) in `count` parcels. `parcels` counts from 0; -1 is none.

    >>> average_parcels([[1.0, 3.0, 7.0]], [0, 0, -1], 2).series
    array([[ 2., nan]])
    """
    values, labels = np.asarray(unmasked(data)), np.asarray(parcels)
    if values.ndim != 2 or labels.shape != values.shape[1:] or labels.dtype.kind not in "iu":
        raise MethodError(f"Give a whole number for each location of data of shape {values.shape}.")
    if labels.size and not -1 <= labels.min() <= labels.max() < count:
        raise MethodError(
            f"Parcels run from {labels.min()} to {labels.max()}; use -1..{count - 1}."
        )
    series, sizes = np.full((len(values), count), np.nan), np.zeros(count)
    for parcel, members in group_indices(labels):
        if parcel >= 0:
            series[:, parcel] = values[:, members].mean(axis=1, dtype=float)
            sizes[parcel] = len(members)
    return ParcelMeans(series, sizes)


def correlate_parcels(series: ArrayLike) -> Floats:
    """Give Pearson's r (parcel, parcel) of `series` (time, parcel).

    Rows that are all NaN are censored. A parcel that is constant, or lacks any other value, is NaN.
    """
    values = np.asarray(unmasked(series), dtype=float)
    if values.ndim != 2:
        raise MethodError(f"The series have the shape {values.shape}; give time by parcel.")
    values = values[~np.isnan(values).all(axis=1)]
    usable = np.isfinite(values).all(axis=0) & (values != values[:1]).any(axis=0)
    matrix = np.full((len(usable), len(usable)), np.nan)
    if usable.any():
        r = np.atleast_2d(np.corrcoef(values[:, usable], rowvar=False))
        np.fill_diagonal(r, 1.0)
        matrix[np.ix_(usable, usable)] = (r + r.T) / 2
    return matrix


def mean_fisher_z(correlations: ArrayLike) -> Floats:
    """Average Fisher's z of `correlations` (run, edge) over the runs that have each edge.

    A correlation of 1 or -1 has no z, and counts as missing.

    >>> mean_fisher_z([[0.0, np.nan, 1.0], [0.5, 0.5, np.nan]]).round(3)
    array([0.275, 0.549,   nan])
    """
    r = np.asarray(unmasked(correlations), dtype=float)
    if r.ndim != 2 or (np.abs(r) > 1).any():
        raise MethodError("Give correlations from -1 to 1, with a row for each run.")
    known = np.abs(r) < 1
    total, count = np.arctanh(np.where(known, r, 0)).sum(axis=0), known.sum(axis=0)
    return np.divide(total, count, out=np.full(len(total), np.nan), where=count > 0)
