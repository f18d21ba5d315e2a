"""The fit, and the response curves and series that are made from its coefficients."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsapp.dataset.geometry import Locations
from bidsapp.errors import listing
from bidsapp.messages import progress, warn
from bidsapp.methods.arrays import Bools, Floats, Matrix
from bidsapp.methods.design import Design, build_design, drift_term
from bidsapp.methods.events import curve_weights
from bidsapp.methods.inference import FTest, f_test
from bidsapp.methods.regression import Fit, Noise, fit_model
from bidsapp.methods.synthesis import Fill, synthesize
from bidsapp.stages.common.conditions import Condition
from bidsapp.stages.common.scans import Scan

# Below these, false positives at 0.05 can pass 7% (see docs/glm.md). The first two are limits of
# arma and ar1. The last is the scan time that the default needs at a fast TR.
_FEW_DOF = 200
_FAST_TR = 1.0
_FEW_SECONDS = 140.0

_ROWS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A participant's fit, with what its files need to say about it.

    Attributes
    ----------
    entities : mapping
        The BIDS entities of its files.
    fit : Fit
        The design, and each location's coefficients and noise model.
    locations : Locations
        Where in the image the locations are.
    units : str
        The unit of the effects.
    mean : array (location,)
        The mean image, as a background for figures.
    sidecar : mapping
        The keys that all of its files' sidecars share.
    """

    entities: Mapping[str, str]
    fit: Fit
    locations: Locations
    units: str
    mean: Floats
    sidecar: Mapping[str, Any]


def _warn_of_limits(noise: Noise, scans: Sequence[Scan], dof: int) -> None:
    """Say where this model of serial correlation is known not to hold."""
    trs = sorted({scan.timing.tr for scan in scans})
    if len(trs) > 1:
        warn(f"The runs have TRs of {listing(trs)} s, but share each voxel's noise model.")
    consequence = (
        "so this participant's p values may be too small. Group tests of the effects are not "
        "affected."
    )
    remedy = "--noise spectral allows for this."
    seconds = sum(scan.keep.sum() * scan.timing.tr for scan in scans)
    if noise == "spectral":
        if trs[0] < _FAST_TR and seconds < _FEW_SECONDS:
            warn(
                f"With only {seconds:.0f} s of data at a TR of {trs[0]:g} s, slow noise is hard to "
                f"measure, {consequence}"
            )
    elif trs[0] < _FAST_TR:
        warn(f"At a TR of {trs[0]:g} s, --noise {noise} misses slow noise, {consequence} {remedy}")
    elif dof < _FEW_DOF:
        warn(f"With {dof} degrees of freedom the noise model is uncertain, {consequence} {remedy}")


def load_compiled_loops(noise: Noise) -> None:
    """Fit one short series, which loads numba and the loops of this noise model."""
    design = build_design([drift_term([20], 0)], [20])
    fit_model(np.cos(np.arange(20.0))[:, None], design, noise=noise)


def fit_runs(
    data: Matrix, design: Design, scans: Sequence[Scan], noise: Noise, threads: int
) -> Fit:
    """Fit the design to `data` (time, location), with prewhitening unless `noise` is "ols"."""
    with progress("fitting", data.shape[1], "voxels") as advance:
        fit = fit_model(data, design, noise=noise, threads=threads, progress=advance)
    if noise != "ols":
        _warn_of_limits(noise, scans, fit.dof)
    return fit


def omnibus_test(fit: Fit, threads: int) -> FTest | None:
    """Test all conditions against the baseline, if the design has any."""
    signal = fit.design.columns_of("signal")
    return f_test(fit, np.eye(len(signal))[signal], threads=threads) if signal.any() else None


def curve_contrasts(
    condition: Condition, scans: Sequence[Scan], design: Design, step: float
) -> tuple[Floats, Floats]:
    """Give the contrasts that trace a condition's estimated HRF, one every `step` seconds.

    Returns
    -------
    lags : array (lag,)
        Seconds from the onset of an event of the median duration.
    weights : array (lag, regressor)
        The contrast whose effect is the response at each lag.
    """
    events, response = condition.events, condition.response
    lags = response.sample_times(step, float(np.median(events.durations)))
    times = [scan.times for scan in scans]
    weights = np.zeros((len(lags), len(design.labels)))
    weights[:, design.slices[condition.name]] = curve_weights(events, response, times, lags)
    return lags, weights


def count_volumes(design: Design, fill: Fill) -> int:
    """Count the volumes of a series that is made from the design."""
    return int(design.keep.sum()) if fill == "none" else len(design.keep)


def fitted_volumes(
    design: Design, coefficients: Floats, columns: Bools | None, fill: Fill
) -> Iterator[Floats]:
    """Yield each volume (location,) of the model's `columns`, without holding the whole series."""
    for start in range(0, count_volumes(design, fill), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        yield from synthesize(design, coefficients, columns, fill=fill, rows=rows)


def residual_volumes(
    data: Matrix, design: Design, coefficients: Floats, fill: Fill
) -> Iterator[Floats]:
    """Yield each volume (location,) of residuals. A censored one is 0, unless `fill` is "none"."""
    fitted = fitted_volumes(design, coefficients, None, "model")
    for observed, predicted, kept in zip(data, fitted, design.keep, strict=True):
        if kept:
            yield observed - predicted
        elif fill != "none":
            yield np.zeros_like(predicted)
