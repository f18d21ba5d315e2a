"""Drift, confounds, unwanted frequencies and censored volumes, removed in one projection.

Done one after another, each step puts back some of what an earlier one took out (Hallquist et al.
2013; Lindquist et al. 2019).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Floats, unmasked
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import decompose

__all__ = ["Cleaned", "clean_series", "stopband_columns"]

# With fewer, every correlation is 1 or -1, or nearly so.
_FEWEST_DOF = 3
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Cleaned:
    """`series` (time, location) is NaN where censored, and at locations with nothing left."""

    series: Floats
    dof: int


def stopband_columns(count: int, tr: float, low: float, high: float) -> Floats:
    """Give the sines and cosines (time, k) of a run's Fourier frequencies outside `low`..`high` Hz.

    >>> stopband_columns(100, 2.0, 0.01, 0.1).shape
    (100, 61)
    """
    if not (tr > 0 and 0 <= low < high):
        raise MethodError(f"Cannot keep {low:g} to {high:g} Hz at a TR of {tr:g} s; check both.")
    cycles = np.arange(1, count // 2 + 1)
    hertz = cycles / (count * tr)
    stopped = cycles[(hertz < low * (1 - _ROUNDING)) | (hertz > high * (1 + _ROUNDING))]
    angles = 2 * np.pi / count * (np.outer(np.arange(count), stopped) % count)
    columns = np.hstack([np.cos(angles), np.sin(angles[:, 2 * stopped < count])])
    return np.where(np.abs(columns) < _ROUNDING, 0.0, columns)


def clean_series(
    series: ArrayLike, nuisance: ArrayLike | None = None, keep: ArrayLike | None = None
) -> Cleaned:
    """Project a constant and `nuisance` (time, k) out of the rows of `series` marked in `keep`.

    For a band-pass, put `stopband_columns` among the nuisance. Censored rows take no part in the
    fit. A location that is not finite, is constant, or is nothing but nuisance becomes NaN.

    >>> clean_series([[1.0], [2.0], [99.0], [4.0], [5.0]], keep=[1, 1, 0, 1, 1]).series.T.round()
    array([[-2., -1., nan,  1.,  2.]])
    """
    values = np.asarray(unmasked(series), dtype=float)
    if values.ndim != 2:
        raise MethodError(f"The series have the shape {values.shape}; give time by location.")
    count = len(values)
    kept = np.ones(count, dtype=bool) if keep is None else np.asarray(keep, dtype=bool)
    columns = (
        np.empty((count, 0)) if nuisance is None else np.asarray(unmasked(nuisance), dtype=float)
    )
    if kept.shape != (count,) or columns.shape[:1] != (count,) or columns.ndim > 2:
        raise MethodError(f"The nuisance and the flags must have the series' {count} time points.")
    model = np.column_stack([np.ones(count), columns])[kept]
    if not np.isfinite(model).all():
        raise MethodError("The nuisance is not finite at some time points; censor them.")
    fit = decompose(model)
    dof = len(model) - fit.rank
    if dof < _FEWEST_DOF:
        raise MethodError(
            f"{len(model)} volumes and {model.shape[1]} regressors leave {dof} degrees of freedom, "
            f"and {_FEWEST_DOF} are needed. Widen the band, censor less, or use fewer confounds."
        )
    data = np.where(np.isfinite(values[kept]).all(axis=0), values[kept], 0.0)
    residuals = fit.residuals(data - data[0])
    alive = np.linalg.norm(residuals, axis=0) > _ROUNDING * np.linalg.norm(data, axis=0)
    cleaned = np.full(values.shape, np.nan)
    cleaned[np.ix_(kept, alive)] = residuals[:, alive]
    return Cleaned(cleaned, dof)
