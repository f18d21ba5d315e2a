"""What the glm stage says about its noise model: warnings, sidecar keys and report text."""

from collections.abc import Sequence

import numpy as np

from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.regression import Fit
from bidsapp.stages.common.scans import Scan

# Below these, false positives at 0.05 can pass 7% (see docs/glm.md). The first two are limits of
# arma and ar1. The last is the scan time that the default needs at a fast TR.
_FEW_DOF = 200
_FAST_TR = 1.0
_FEW_SECONDS = 140.0

_SPECTRAL_METHODS = (
    "Each contrast's variance was estimated from the spectrum of the whitened residuals at the "
    "contrast's own frequencies, as a prewhitened sandwich estimator (Andrews and Monahan 1992), "
    "with effective degrees of freedom for t (Satterthwaite 1946) and F (Kenward and Roger 1997)."
)
_SPECTRAL_REFERENCES = (
    "Andrews DWK, Monahan JC (1992). An improved heteroskedasticity and autocorrelation "
    "consistent covariance matrix estimator. Econometrica 60:953-966.",
    "Satterthwaite FE (1946). An approximate distribution of estimates of variance components. "
    "Biometrics Bulletin 2:110-114.",
    "Kenward MG, Roger JH (1997). Small sample inference for fixed effects from restricted "
    "maximum likelihood. Biometrics 53:983-997.",
)


def warn_of_limits(noise: str, scans: Sequence[Scan], fit: Fit) -> None:
    """Say where this noise model is known not to hold."""
    if noise == "ols":
        return
    trs = sorted({scan.timing.tr for scan in scans})
    if len(trs) > 1:
        warn(f"The runs have TRs of {listing(trs)} s, but share each voxel's noise model.")
    consequence = "p values may be too small. Group tests of the effects are not affected."
    remedy = "--noise spectral allows for this."
    seconds = sum(scan.keep.sum() * scan.timing.tr for scan in scans)
    if noise == "spectral":
        if trs[0] < _FAST_TR and seconds < _FEW_SECONDS:
            warn(
                f"With only {seconds:.0f} s of data at a TR of {trs[0]:g} s, slow noise is hard to "
                f"measure, so this participant's {consequence}"
            )
    elif trs[0] < _FAST_TR:
        warn(
            f"At a TR of {trs[0]:g} s, --noise {noise} misses slow noise, so this participant's "
            f"{consequence} {remedy}"
        )
    elif fit.dof < _FEW_DOF:
        warn(
            f"With {fit.dof} degrees of freedom the noise model is uncertain, so this "
            f"participant's {consequence} {remedy}"
        )


def about_dof(fit: Fit) -> dict[str, bool]:
    """Mark the maps whose degrees of freedom are their contrast's own, not the residuals'."""
    return {} if fit.spectrum is None else {"DegreesOfFreedomEffective": True}


def overview_sentence(noise: str, fit: Fit) -> str:
    if noise == "ols":
        return "Noise model: ols."
    a, b = np.median(fit.arma, axis=1)
    return f"Noise model: {noise}, with a median a of {a:g} and b of {b:g}."


def inference_sentences(fit: Fit) -> tuple[list[str], list[str]]:
    """Say how the tests allow for the noise, if prewhitening is not all, with the references."""
    if fit.spectrum is None:
        return [], []
    return [_SPECTRAL_METHODS], list(_SPECTRAL_REFERENCES)
