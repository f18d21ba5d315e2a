"""One run's functional connectivity: its parcel series cleaned, and then correlated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.errors import DataError, counted, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.cleaning import clean_series, stopband_columns
from bidsapp.methods.connectome import correlate_parcels
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.stages.common.faults import explained
from bidsapp.stages.common.scans import TooFewVolumesError, baseline_terms
from bidsapp.stages.connectome.inputs import ParcelSeries

# With fewer, a correlation's standard error exceeds a quarter.
_FEW_DOF = 15


@dataclass(frozen=True, eq=False)
class Connectome:
    """One run's results.

    Attributes
    ----------
    parcels : ParcelSeries
        What it was made from.
    series : array (time, parcel)
        The cleaned series, NaN at censored volumes.
    matrix : array (parcel, parcel)
        Pearson's r.
    dof : int
        The degrees of freedom that cleaning left.
    missing : list of str
        The parcels that are NaN throughout, since they are uncovered or constant.
    """

    parcels: ParcelSeries
    series: Floats
    matrix: Floats
    dof: int
    missing: list[str]


def correlate_run(
    parcels: ParcelSeries, cleaning: CleaningOptions, band_pass: Sequence[float]
) -> Connectome:
    """Remove drift, confounds and frequencies outside `band_pass` (Hz) at once, and correlate."""
    scan = parcels.scan
    if band_pass and (cut := len(scan.gaps.cut) + scan.gaps.unplaced):
        raise DataError(
            f"Denoising cut {counted(cut, 'volume')} out of {scan.image.path}, so the rest "
            "are not evenly spaced. Drop --band-pass, or start from the preprocessed BOLD."
        )
    with explained(f"{scan.image.path}:"):
        nuisance = [term.columns for term in baseline_terms([scan], cleaning)]
        if band_pass:
            nuisance.append(stopband_columns(len(scan.window), scan.timing.tr, *band_pass))
    with explained(f"{scan.image.path}:", TooFewVolumesError):
        cleaned = clean_series(parcels.series, np.hstack(nuisance), scan.keep)
    if cleaned.dof < _FEW_DOF:
        warn(f"{scan.name}: only {cleaned.dof} degrees of freedom are left after cleaning.")
    matrix = correlate_parcels(cleaned.series)
    missing = [parcels.names[i] for i in np.flatnonzero(np.isnan(np.diag(matrix)))]
    if len(matrix) - len(missing) < 2:
        raise DataError(
            f"{scan.image.path} has data for fewer than 2 of {len(matrix)} parcels. Check the "
            "atlas's space, the mask and --min-coverage."
        )
    if missing:
        warn(f"{scan.name}: uncovered or constant parcels are n/a: {listing(missing)}.")
    return Connectome(parcels, cleaned.series, matrix, cleaned.dof, missing)
