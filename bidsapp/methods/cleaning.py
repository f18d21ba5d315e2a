"""Denoising for functional connectivity: detrending, confound regression, filtering and scrubbing.

All are done in one projection. Done one after another, each step puts back some of what an earlier
one took out (Hallquist et al. 2013; Lindquist et al. 2019).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Floats, as_floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import decompose

__all__ = ["Cleaned", "clean_series", "stopband_columns"]

# With fewer, every correlation is 1 or -1, or nearly so.
_FEWEST_DOF = 3
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Cleaned:
    """Denoised time series.

    Attributes
    ----------
    series : array (time, location)
        The residuals, in the data's units. NaN at censored time points, and at locations with
        nothing left.
    dof : int
        The kept time points, less the rank of what was projected out.
    """

    series: Floats
    dof: int


def stopband_columns(count: int, tr: float, low: float, high: float) -> Floats:
    """Give regressors that act as a band-pass filter on one run.

    Parameters
    ----------
    count : int
        The number of time points, censored ones included.
    tr : float
        The repetition time, in seconds.
    low, high : float
        The edges of the pass band in Hz, both kept. Use 0 or infinity for an open end.

    Returns
    -------
    array (count, k)
        The cosines, then the sines, of the Fourier frequencies `j / (count * tr)` outside the band,
        for j from 1. Each column costs a degree of freedom.

    Examples
    --------
    >>> stopband_columns(100, 2.0, 0.01, 0.1).shape
    (100, 61)
    """
    if not (tr > 0 and 0 <= low < high):
        raise MethodError(f"Cannot keep {low:g} to {high:g} Hz at a TR of {tr:g} s; check both.")
    cycles = np.arange(1, count // 2 + 1)
    hertz = cycles / (count * tr)
    stopped = cycles[(hertz < low * (1 - _ROUNDING)) | (hertz > high * (1 + _ROUNDING))]
    angles = 2 * np.pi / count * (np.outer(np.arange(count), stopped) % count)
    # The Nyquist frequency has no sine.
    columns = np.hstack([np.cos(angles), np.sin(angles[:, 2 * stopped < count])])
    return np.where(np.abs(columns) < _ROUNDING, 0.0, columns)


def clean_series(
    series: ArrayLike, nuisance: ArrayLike | None = None, keep: ArrayLike | None = None
) -> Cleaned:
    """Regress a constant and nuisance regressors out of time series.

    Parameters
    ----------
    series : array (time, location)
        The data. A location that is not finite where kept, is constant, or is nothing but nuisance
        becomes NaN.
    nuisance : array (time,) or (time, k), optional
        Drift and confounds, which may be collinear. For a band-pass, add `stopband_columns`.
    keep : array of bool (time,), optional
        False at censored time points. They take no part in the fit, and are not interpolated.

    Returns
    -------
    Cleaned
        The residuals and their degrees of freedom.

    Raises
    ------
    MethodError
        If fewer than 3 degrees of freedom would remain.

    Notes
    -----
    With N the kept rows of the constant and the nuisance regressors:

        cleaned = y - N N^+ y

    References
    ----------
    - Hallquist MN, Hwang K, Luna B (2013). The nuisance of nuisance regression: spectral
      misspecification in a common approach to resting-state fMRI preprocessing reintroduces noise
      and obscures functional connectivity. NeuroImage 82:208-225.
    - Lindquist MA, Geuter S, Wager TD, Caffo BS (2019). Modular preprocessing pipelines can
      reintroduce artifacts into fMRI data. Human Brain Mapping 40:2358-2376.

    Examples
    --------
    >>> clean_series([[1.0], [2.0], [99.0], [4.0], [5.0]], keep=[1, 1, 0, 1, 1]).series.T.round()
    array([[-2., -1., nan,  1.,  2.]])
    """
    values = as_floats(series)
    if values.ndim != 2:
        raise MethodError(f"The series have the shape {values.shape}; give time by location.")
    count = len(values)
    kept = np.ones(count, dtype=bool) if keep is None else np.asarray(keep, dtype=bool)
    columns = np.empty((count, 0)) if nuisance is None else as_floats(nuisance)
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
    residuals = fit.residuals(data - data[0])  # so that a constant series gives exact zeros
    has_signal = np.linalg.norm(residuals, axis=0) > _ROUNDING * np.linalg.norm(data, axis=0)
    cleaned = np.full(values.shape, np.nan)
    cleaned[np.ix_(kept, has_signal)] = residuals[:, has_signal]
    return Cleaned(cleaned, dof)
