"""Each run's maps, fitted to the other runs. Neither its data nor its events take any part."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.messages import progress, silenced
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.decoding import fit_held_out, separable_runs
from bidsapp.methods.design import Design, build_design
from bidsapp.methods.regression import Noise, fit_model
from bidsapp.stages.common.conditions import condition_terms, join_design, read_conditions
from bidsapp.stages.common.room import Footprint, fit_footprint
from bidsapp.stages.common.scans import Scan, baseline_terms, polynomial_order, scan_sources
from bidsapp.stages.decode.inputs import DecodeImages, DecodingMaps, TaskRuns
from bidsapp.stages.decode.options import PRECISION, DecodeOptions


@dataclass(frozen=True, eq=False)
class Folds:
    """The `design` of all runs, and the held-out runs whose training design is `shared` with it.

    Those are all fitted in one pass over the data. Each other run takes a fit of its own.
    """

    design: Design
    shared: Bools


def _others(scans: Sequence[Scan], held_out: int) -> list[Scan]:
    return [*scans[:held_out], *scans[held_out + 1 :]]


def plan_folds(runs: TaskRuns, options: DecodeOptions) -> Folds:
    """Build and check the design, before any voxel is read."""
    scans, cleaning = runs.scans, options.cleaning
    with silenced():  # decoding warns of the conditions that it cannot score
        terms = [*condition_terms(runs.conditions, scans), *baseline_terms(scans, cleaning)]
        design = join_design(terms, scans, options.regression.goforit)
    if any(condition.filled for condition in runs.conditions):  # with the training runs' mean
        return Folds(design, np.zeros(len(scans), dtype=bool))
    # The longest run sets the order of the drift, but not when it is the one held out.
    orders = [polynomial_order(_others(scans, run), cleaning) for run in range(len(scans))]
    return Folds(design, separable_runs(design) & np.equal(orders, max(orders)))


def footprint(folds: Folds, locations: int, noise: Noise) -> Footprint:
    """Estimate what `train_maps` needs."""
    design = folds.design
    maps = len(folds.shared) * (4 * int(design.columns_of("signal").sum()) + 8)
    fitted = 0 if folds.shared.all() else locations  # the one pass keeps no baseline coefficient
    fit = fit_footprint(design, fitted, noise)
    return fit + Footprint(held=maps * locations)


def _own_design(held_out: int, runs: TaskRuns, options: DecodeOptions) -> Design:
    """Build the design of the other runs alone. The held-out run is in it as censored zeros."""
    others = _others(runs.scans, held_out)
    # A duration of 0 must mean in these runs what it means in all: an impulse, or a missed trial.
    timed = [condition.name for condition in runs.conditions if condition.events.durations.any()]
    with silenced():  # the events' warnings were given when all runs were read
        signals = condition_terms(read_conditions(others, options.regression, timed), others)
        terms = [*signals, *baseline_terms(others, options.cleaning)]
        design = join_design(terms, others, options.regression.goforit)
    lengths = [len(scan.window) for scan in runs.scans]
    gap = [sum(lengths[:held_out])] * lengths[held_out]
    terms = [replace(term, columns=np.insert(term.columns, gap, 0, axis=0)) for term in terms]
    return build_design(terms, lengths, np.insert(design.keep, gap, False))


def _first_columns(design: Design) -> dict[str, int]:
    """Give each condition's column: that of its HRF, without the derivatives."""
    return {x.name: design.slices[x.name].start for x in design.terms if x.kind == "signal"}


def _centre_modulators(coefficients: Floats, held_out: int, design: Design, runs: TaskRuns) -> None:
    """Move each condition's map from its modulators' mean in all runs to that in the others."""
    columns = _first_columns(design)
    for condition in runs.conditions:
        if not condition.modulator:
            modulated = condition.name  # its modulators follow it
        elif {condition.name, modulated} <= columns.keys():
            slope, events = coefficients[columns[condition.name]], condition.events
            if not np.isnan(slope[0]):
                mean = events.amplitudes[events.runs != held_out].mean()
                coefficients[columns[modulated]] += mean * slope


def train_maps(
    folds: Folds, runs: TaskRuns, images: DecodeImages, options: DecodeOptions, threads: int
) -> Iterator[DecodingMaps]:
    """Yield the maps that decode each run."""
    data, noise = images.series.matrix, options.regression.noise

    def maps_of(run: int, design: Design, coefficients: Floats, variance: Floats) -> DecodingMaps:
        columns = _first_columns(design)
        names = [name for name, at in columns.items() if not np.isnan(coefficients[at, 0])]
        weights = images.weights
        if options.decode_weights == PRECISION:
            weights = 1 / np.where(variance > 0, variance, np.nan)[None]
        elif weights is not None and len(weights) > 1:
            weights = weights[[runs.names.index(name) for name in names]]
        sources = scan_sources(_others(runs.scans, run), events=True)
        return DecodingMaps(names, coefficients[[columns[x] for x in names]], weights, sources)

    def fit_apart(run: int) -> DecodingMaps:
        design = _own_design(run, runs, options)
        fit = fit_model(data, design, noise=noise, threads=threads)
        return maps_of(run, design, fit.coefficients, fit.variance)

    if folds.shared.any():
        with progress("fitting", data.shape[1], "voxels") as advance:
            fits = fit_held_out(data, folds.design, noise=noise, threads=threads, progress=advance)
    for run, shared in enumerate(folds.shared):
        if shared:  # the signals are the design's first columns
            _centre_modulators(fits.coefficients[run], run, folds.design, runs)
            yield maps_of(run, folds.design, fits.coefficients[run], fits.variance[run])
        else:
            yield fit_apart(run)
