"""One run's parcel series before cleaning: averaged from BOLD, or read from a table."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.dataset.atlases import MAX_PARCELS, Parcellation
from bidsapp.dataset.layout import BidsFile
from bidsapp.dataset.tables import read_table, require_names
from bidsapp.errors import DataError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.connectome import average_parcels
from bidsapp.stages.common.scans import Scan
from bidsapp.stages.common.series import ARBITRARY, find_mask, load_series
from bidsapp.stages.connectome.inputs import ParcelSource
from bidsapp.stages.connectome.options import ConnectomeOptions


@dataclass(frozen=True, eq=False)
class ParcelSeries:
    """One run's mean series in each parcel.

    Attributes
    ----------
    scan : Scan
        The run, with any volumes censored that its table marks as such.
    names : tuple of str
        The parcels' names.
    series : array (time, parcel)
        NaN for a parcel with less than `--min-coverage`.
    coverage : array (parcel,)
        The share of each parcel that has data.
    coverage_meaning : str
        How that was measured, for its sidecar.
    sources : tuple of str
        The URIs of the masks or tables that were read beside the run.
    units : str
        The unit of `series`.
    resampled : bool
        Whether the atlas was resampled to the run's grid.
    """

    scan: Scan
    names: tuple[str, ...]
    series: Floats
    coverage: Floats
    coverage_meaning: str
    sources: tuple[str, ...]
    units: str = ARBITRARY
    resampled: bool = False


def from_bold(
    scan: Scan, atlas: Parcellation, options: ConnectomeOptions, threads: int
) -> ParcelSeries:
    """Average the voxels that are in the run's mask, finite and not constant."""
    mask = find_mask([scan], options.selection.mask)
    labelled = atlas.parcels >= 0
    mask = replace(mask, inside=mask.inside & labelled)
    if not mask.inside.any():
        raise DataError(
            f"No parcel lies in the mask of {scan.image.path}. Check the atlas's space."
        )
    loaded = load_series([scan], options.cleaning, threads, mask)
    count = len(atlas.names)
    means = average_parcels(loaded.matrix, atlas.parcels[loaded.locations.indices], count)
    full_sizes = np.bincount(atlas.parcels[labelled], minlength=count)
    coverage = atlas.in_view * means.sizes / np.maximum(full_sizes, 1)
    series = np.where(coverage >= options.min_coverage, means.series, np.nan)
    meaning = "The share of the parcel that is in the image and the mask, finite and not constant."
    return ParcelSeries(
        scan, atlas.names, series, coverage, meaning, mask.sources, loaded.units, atlas.resampled
    )


def _not_outliers(scan: Scan, file: BidsFile, filtering: bool) -> Bools:
    """Mark the volumes to keep. XCP-D either interpolates those that it flags, or removes them."""
    flags = read_table(file.path).numbers("framewise_displacement") != 0
    if len(flags) == scan.image.count:
        if flags.any():
            warn(
                f"{scan.name}: the {flags.sum()} volumes flagged in {file.path.name} are censored."
            )
        return ~flags[scan.window.start : scan.window.stop]
    if (~flags).sum() != scan.image.count:
        raise DataError(
            f"{file.path} has {len(flags)} rows, {flags.sum()} of them flagged, but "
            f"{scan.image.path} has {scan.image.count}. Give the files of one XCP-D run."
        )
    if filtering:
        raise DataError(
            f"{flags.sum()} volumes were cut out of {scan.image.path}, so its rows are not evenly "
            "spaced. Drop --band-pass, or start from BOLD with --atlas."
        )
    return np.ones_like(scan.keep)


def _names(scan: Scan) -> tuple[str, ...]:
    assert scan.image.grid.layout
    names: tuple[str, ...] = scan.image.grid.layout.detail
    require_names(scan.image.path, names)
    if len(names) > MAX_PARCELS:
        raise DataError(f"{scan.image.path} has {len(names)} parcels. Give {MAX_PARCELS} at most.")
    return names


def from_table(scan: Scan, source: ParcelSource, options: ConnectomeOptions) -> ParcelSeries:
    """Read existing parcel series. A row that is n/a throughout is a censored volume."""
    names = _names(scan)
    series = scan.image.matrix()[scan.window.start : scan.window.stop]
    outliers = source.outliers.get(scan.image.path)
    blank = np.isnan(series).all(axis=1)
    keep = scan.keep & ~blank
    if outliers:
        keep &= _not_outliers(scan, outliers, bool(options.band_pass))
    if not keep.any():
        raise DataError(f"Every row of {scan.image.path} is n/a or censored. Leave that run out.")
    if blank.any():
        warn(f"{scan.name}: {blank.sum()} rows that are n/a throughout are censored.")
    if scan.confounds and options.cleaning.confounds is None:
        warn(
            "Motion confounds are removed from existing parcel series. If those are denoised "
            "already, this puts noise back: pass '--confounds none'."
        )
    gaps = np.isnan(series[keep])
    if patchy := np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)).tolist():
        warn(f"{scan.name}: some volumes are n/a for {listing(names[i] for i in patchy)}.")

    recorded = source.coverage.get(scan.image.path)
    coverage = (np.ptp(series[keep], axis=0) > 0).astype(float)
    meaning = "The source series record no coverage: 1 where a series is usable, and otherwise 0."
    if recorded:
        table = read_table(recorded.path)
        shares = dict(zip(table.texts("Node"), table.numbers("coverage"), strict=True))
        coverage = np.array([shares.get(name, np.nan) for name in names])
        meaning = "The coverage that came with the source series."
        series = np.where(coverage < options.min_coverage, np.nan, series)
    elif "min_coverage" in options.given:
        warn("--min-coverage cannot apply to parcel series that record no coverage.")
    sources = tuple(file.uri for file in (outliers, recorded) if file)
    return ParcelSeries(replace(scan, keep=keep), names, series, coverage, meaning, sources)
