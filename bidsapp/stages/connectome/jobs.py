"""The connectome stage's jobs: one for each participant, task and atlas."""

from dataclasses import replace
from functools import partial

from bidsapp.dataset.atlases import lay_atlas
from bidsapp.dataset.masks import file_for
from bidsapp.dataset.study import Study
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import UsageError
from bidsapp.messages import warn
from bidsapp.report.blocks import Section
from bidsapp.stages.common.registered import select_registered
from bidsapp.stages.common.room import planned_bytes
from bidsapp.stages.common.scans import TooFewVolumesError
from bidsapp.stages.common.series import run_inputs, series_bytes
from bidsapp.stages.common.wording import print_plan, runs_table
from bidsapp.stages.connectome import compute, inputs, outputs, report
from bidsapp.stages.connectome.hemispheres import prepare_brains
from bidsapp.stages.connectome.options import ConnectomeOptions


def plan(study: Study, options: ConnectomeOptions) -> list[Job]:
    """Check the flags, find the BOLD or the parcel series, and list the jobs."""
    band, mask = options.band_pass, options.selection.mask
    if band and band[0] >= band[1]:
        raise UsageError(f"--band-pass {band[0]:g} {band[1]:g} is empty. Give the lower one first.")
    # By default a parcel's series is the plain mean of its voxels.
    options = replace(options, cleaning=options.cleaning.unscaled_by_default(options.given))
    if options.registered:
        study = select_registered(study)
    sources = inputs.find_sources(study, options.atlas, options.given)
    inputs.warn_of_orphans(study, sources)
    jobs = []
    for source in sources:
        # Runs are read one at a time, and a table is too small to count.
        size = sum(series_bytes(each, mask) for each in source.run_sets) if source.atlas else 0
        paths = [path for each in source.run_sets for path in run_inputs(each, mask)]
        read = tuple(dict.fromkeys([*paths, *source.paths]))
        work = partial(_work, source, options)
        memory = planned_bytes(size / len(source.runs), options.running)
        decisions = source.run_sets[0].study_has_confounds
        jobs.append(
            Job("connectome", source.entities, work, read, memory, adapts=True, decisions=decisions)
        )
    return jobs


def _work(
    source: inputs.ParcelSource, options: ConnectomeOptions, context: Context
) -> Section | None:
    brains = prepare_brains(source.run_sets, options.cleaning)
    laid = []
    if source.atlas:
        for scan in brains[0]:
            if len(brains[0]) > 1:
                file_for(source.atlas.path, scan.image)  # a GIFTI atlas must have both too
            laid.append(lay_atlas(source.atlas, scan.image))
    if context.running.dry_run:
        scans = [scan for brain in brains for scan in brain]
        count = len(laid[0].names) if laid else scans[0].image.grid.size
        print_plan("connectome", source.entities, f"{count} parcels", runs_table(scans))
        return None

    connectomes, too_short = [], {}
    for brain in brains:
        try:
            if laid:
                series = inputs.series_from_bold(brain, laid, options, context)
            else:
                series = inputs.series_from_table(brain[0], source, options)
            connectomes.append(compute.correlate_run(series, options.cleaning, options.band_pass))
        except TooFewVolumesError as error:
            too_short[brain[0].name] = error
    for name, reason in too_short.items():
        if not connectomes:
            raise reason
        warn(f"{name} is left out. {reason}")

    with writing(context.root) as writer:
        outputs.write_results(writer, source, connectomes, options)
    return report.section(source, connectomes, options) if context.wants_report else None
