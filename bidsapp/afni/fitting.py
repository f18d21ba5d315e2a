"""Fitting a model to datasets, and the series that come of it."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bidsapp.messages import log, warn
from bidsapp.methods.arrays import Bools, Floats, Progress
from bidsapp.methods.design import Design
from bidsapp.methods.regression import Fit, Noise, fit_model
from bidsapp.methods.synthesis import Fill, synthesize

_ROWS = 16


@contextmanager
def _meter(total: int) -> Iterator[Progress | None]:
    """AFNI's progress meter: a digit for each 2% of the voxels."""
    if total < 50 or not log.isEnabledFor(logging.INFO):
        yield None
        return
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        steps = range(50 * done // total, 50 * (done + count) // total)
        done += count
        digits = "".join(str(step % 10) + "." * (step % 10 == 9) for step in steps)
        print(digits, end="", file=sys.stderr, flush=True)

    print("++ voxel loop:", end="", file=sys.stderr)
    try:
        yield advance
    finally:
        print(file=sys.stderr)


def fit_data(data: Floats, design: Design, noise: Noise = "ols", threads: int = 1) -> Fit:
    """Fit `data` (time, location) with AFNI's degrees of freedom, which count columns, not rank.

    3dREMLfit leaves all-zero columns out of that count, and 3dDeconvolve does not.
    """
    counted = design.matrix[design.keep].any(axis=0) | (noise == "ols")
    dof = int(design.keep.sum() - counted.sum())
    with _meter(data.shape[1]) as progress:
        fit = fit_model(data, design, noise=noise, dof=dof, threads=threads, progress=progress)
    if not_finite := np.isnan(fit.variance).sum():
        warn(f"{not_finite} voxels have values that are not finite; their results are 0.")
    # A series that varies yet fits exactly has the noise of float32's rounding, so that it tests
    # as highly significant. A constant one keeps no variance, and its statistics are 0.
    exact = np.flatnonzero(fit.variance == 0)
    exact = exact[fit.coefficients[:, exact].any(axis=0)]
    spread = np.ptp(data[np.ix_(design.keep, exact)], axis=0).astype(float)
    fit.variance[exact] = (1e-7 * spread) ** 2
    return fit


def model_series(
    design: Design, coefficients: Floats, columns: Bools | None = None, fill: Fill = "model"
) -> Iterator[Floats]:
    """Yield the volumes (location,) of `synthesis.synthesize`, made a few at a time."""
    for start in range(0, len(design.keep), _ROWS):
        rows = slice(start, start + _ROWS)
        yield from synthesize(design, coefficients, columns, fill=fill, rows=rows)


def fitted_series(fit: Fit, data: Floats) -> Iterator[Floats]:
    """Yield the fitted volumes. As in AFNI, a censored one holds the data, so its residual is 0."""
    fitted = model_series(fit.design, fit.coefficients)
    for kept, model, observed in zip(fit.design.keep, fitted, data, strict=True):
        yield model if kept else observed


def residual_series(fit: Fit, data: Floats) -> Iterator[Floats]:
    """Yield each volume of the data less the fitted one."""
    for observed, fitted in zip(data, fitted_series(fit, data), strict=True):
        with np.errstate(invalid="ignore"):
            residual = observed - fitted
        yield residual
