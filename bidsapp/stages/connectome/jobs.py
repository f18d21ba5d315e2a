"""The connectome stage: each run's cleaned parcel series, their coverage and their correlations."""

from dataclasses import replace
from functools import partial

import numpy as np

from bidsapp.dataset.atlases import lay_atlas
from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import stem
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import DataError, UsageError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.cleaning import clean_series, stopband_columns
from bidsapp.methods.connectome import correlate_parcels
from bidsapp.methods.errors import MethodError
from bidsapp.report.blocks import Section, as_text
from bidsapp.stages.common.scans import Scan, baseline_terms, prepare_scans
from bidsapp.stages.common.series import run_inputs, series_bytes
from bidsapp.stages.common.wording import runs_table
from bidsapp.stages.connectome import compute as parcels
from bidsapp.stages.connectome import outputs as results
from bidsapp.stages.connectome.inputs import Source, find_sources, warn_of_orphans
from bidsapp.stages.connectome.options import ConnectomeOptions

# With fewer, a correlation's standard error exceeds a quarter.
_FEW_DOF = 15


def plan(study: Study, options: ConnectomeOptions) -> list[Job]:
    band = options.band_pass
    if band and band[0] >= band[1]:
        raise UsageError(f"--band-pass {band[0]:g} {band[1]:g} is empty. Give the lower one first.")
    jobs, sources = [], find_sources(study, options)
    warn_of_orphans(study, sources)
    for source in sources:
        runs = source.run_set.runs
        # Runs are read one at a time, and a table is too small to count.
        memory = (
            series_bytes(source.run_set, options.selection.mask) // len(runs) if source.atlas else 0
        )
        inputs = (*run_inputs(source.run_set, options.selection.mask), *source.paths)
        jobs.append(Job("connectome", source.entities, partial(_work, source), inputs, memory))
    return jobs


def _nuisance(scan: Scan, options: ConnectomeOptions) -> Floats:
    columns = [term.columns for term in baseline_terms([scan], options.cleaning)]
    if options.band_pass:
        low, high = options.band_pass
        columns.append(stopband_columns(len(scan.window), scan.timing.tr, low, high))
    return np.hstack(columns)


def _connectome(found: parcels.Parcels, options: ConnectomeOptions) -> results.Connectome:
    scan = found.scan
    try:
        cleaned = clean_series(found.series, _nuisance(scan, options), scan.keep)
    except MethodError as error:
        raise DataError(f"{scan.image.path}: {error}") from None
    if cleaned.dof < _FEW_DOF:
        warn(f"{scan.name}: only {cleaned.dof} degrees of freedom are left after cleaning.")
    run = results.Connectome(found, cleaned.series, correlate_parcels(cleaned.series), cleaned.dof)
    if len(found.names) - len(run.missing) < 2:
        raise DataError(
            f"{scan.image.path} has data for fewer than 2 of {len(found.names)} parcels. Check the "
            "atlas's space, the mask and --min-coverage."
        )
    if run.missing:
        warn(f"{scan.name}: uncovered or constant parcels are n/a: {listing(run.missing)}.")
    return run


def _work(source: Source, context: Context) -> Section | None:
    options = context.options
    if "scaling" not in options.given:  # a parcel's series is the plain mean of its voxels
        options = replace(options, cleaning=replace(options.cleaning, scaling="none"))
    scans = prepare_scans(source.run_set, options.cleaning)
    laid = lay_atlas(source.atlas, scans[0].image) if source.atlas else None
    if options.running.dry_run:
        count = len(laid.names) if laid else scans[0].image.grid.size
        print(f"connectome {stem(source.entities)}: {count} parcels")
        print(as_text(runs_table(scans)))
        return None
    found = (
        parcels.from_bold(scan, laid, options, context.threads)
        if laid
        else parcels.from_table(scan, source, options)
        for scan in scans
    )
    runs = [_connectome(each, options) for each in found]
    with writing(context.root) as writer:
        results.write_results(writer, source, runs, options)
    return results.section(source, runs, options) if context.wants_report else None
