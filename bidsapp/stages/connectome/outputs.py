"""The connectome stage's files, and its part of the report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp import __version__
from bidsapp.dataset.companions import Run
from bidsapp.derivatives.names import output_path, stem
from bidsapp.derivatives.writer import Writer
from bidsapp.methods.arrays import Floats
from bidsapp.options.stage import parameters
from bidsapp.report.blocks import Block, Section, Table
from bidsapp.stages.common.scans import polynomial_order, scan_sources
from bidsapp.stages.common.wording import cleaning_sentences
from bidsapp.stages.connectome.compute import Parcels
from bidsapp.stages.connectome.inputs import Source
from bidsapp.stages.connectome.options import ConnectomeOptions

_LINDQUIST_2019 = (
    "Lindquist MA, Geuter S, Wager TD, Caffo BS (2019). Modular preprocessing pipelines can "
    "reintroduce artifacts into fMRI data. Human Brain Mapping 40:2358-2376."
)


@dataclass(frozen=True, eq=False)
class Connectome:
    """One run's cleaned series (time, parcel) and their correlations."""

    parcels: Parcels
    series: Floats
    matrix: Floats
    dof: int

    @property
    def missing(self) -> list[str]:
        return [self.parcels.names[i] for i in np.flatnonzero(np.isnan(np.diag(self.matrix)))]


def _paths(source: Source, run: Run) -> tuple[Path, Path, Path]:
    entities = source.renamed(run.bold.entities)
    return (
        output_path("timeseries", entities, stat="mean"),
        output_path("coverage", entities, stat="coverage"),
        output_path("relmat", entities, stat="pearsoncorrelation"),
    )


def write_results(
    writer: Writer, source: Source, runs: Sequence[Connectome], options: ConnectomeOptions
) -> None:
    for run in source.run_set.runs:  # one that is now censored whole must not keep its old matrix
        for path in _paths(source, run):
            writer.discard(path)
    atlas = [source.atlas.path.as_uri()] if source.atlas else []
    for each in runs:
        found, scan = each.parcels, each.parcels.scan
        sidecar = {
            "Sources": [*scan_sources([scan]), *found.sources, *atlas],
            "Parameters": parameters(options.cleaning, options),
            **scan.describe(),
            "PolynomialOrder": max(polynomial_order([scan], options.cleaning), 0),
            "DegreesOfFreedom": each.dof,
            "AtlasResampled": found.resampled,
            "MissingParcels": each.missing,
        }
        series, coverage, matrix = _paths(source, scan.run)
        timed = {"StartTime": float(scan.times[0]), "SamplingFrequency": 1 / scan.timing.tr}
        about = {**sidecar, **timed, "Units": found.units}
        writer.table(series, found.names, each.series.tolist(), about)
        about = {**sidecar, "coverage": {"Description": found.coverage_meaning}}
        shares = zip(found.names, found.coverage, strict=True)
        writer.table(coverage, ["Node", "coverage"], shares, about)
        rows = ([name, *row] for name, row in zip(found.names, each.matrix.tolist(), strict=True))
        writer.table(matrix, ["Node", *found.names], rows, sidecar)


def _methods(source: Source, runs: Sequence[Connectome], options: ConnectomeOptions) -> str:
    chosen, first = options, runs[0].parcels
    cleaning = options.cleaning
    if source.atlas:
        moved = ", resampled by nearest neighbour" if first.resampled else ""
        start = (
            f"BOLD was averaged in the {len(first.names)} parcels of the atlas {source.atlas.name}"
            f"{moved}, leaving out parcels less than {chosen.min_coverage:.0%} covered."
        )
    else:
        start = f"The series of {len(first.names)} parcels of the atlas {source.label} were given."
        cleaning = replace(cleaning, smoothing=0.0)
    scans = [each.parcels.scan for each in runs]
    sentences = [start, cleaning_sentences(scans, cleaning, first.units)]
    if len({polynomial_order([scan], cleaning) for scan in scans}) > 1:
        sentences.append("Shorter runs had polynomials of lower order.")
    if chosen.band_pass:
        low, high = chosen.band_pass
        sentences.append(f"Sines and cosines outside {low:g} to {high:g} Hz joined the baseline.")
    sentences.append(
        "The whole baseline was projected out of the uncensored volumes in one step (Lindquist et "
        f"al. 2019), and Pearson's r was taken between parcels, in boldalign {__version__}."
    )
    return " ".join(filter(None, sentences))


def section(source: Source, runs: Sequence[Connectome], options: ConnectomeOptions) -> Section:
    from bidsapp.report.connectivity import correlation_figure

    rows = []
    for i, each in enumerate(runs):
        scan, edges = each.parcels.scan, each.matrix[np.triu_indices(len(each.matrix), 1)]
        used = f"{scan.keep.sum()} of {scan.image.count}"
        rows.append([i + 1, scan.name, used, each.dof, len(each.missing), float(np.nanmean(edges))])
    header = ["Run", "Source", "Volumes used", "Degrees of freedom", "Parcels n/a", "Mean r"]
    blocks: list[Block] = [Table(f"Runs, each of {len(runs[0].matrix)} parcels", header, rows)]
    blocks += [
        correlation_figure(each.matrix, each.parcels.names, each.parcels.coverage, f"Run {i + 1}")
        for i, each in enumerate(runs)
    ]
    title = f"Connectome: {stem(source.entities).partition('_')[2].replace('_', ' ')}"
    return Section(title, blocks, _methods(source, runs, options), [_LINDQUIST_2019])
