"""The decode stage's jobs: one for each participant and task."""

from functools import partial

from bidsapp.dataset.runs import RunSet, find_run_sets
from bidsapp.dataset.study import Study
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import UsageError
from bidsapp.report.blocks import Section
from bidsapp.stages.common.room import Footprint, make_room, planned_bytes, series_footprint
from bidsapp.stages.common.series import find_mask, series_bytes
from bidsapp.stages.common.vocabulary import find_task_runs
from bidsapp.stages.common.wording import print_plan, runs_table
from bidsapp.stages.decode import compute, inputs, outputs, report, training
from bidsapp.stages.decode.options import PRECISION, DecodeOptions

_COPIES_OF_THE_DATA = 1.5  # all runs, and room to fit and decode them


def plan(study: Study, options: DecodeOptions) -> list[Job]:
    """Check the flags, find the runs, and list the jobs.

    An error here stops the command, so a participant's own files are left for their job to check.
    """
    if options.selection.model:
        raise UsageError("decode takes its model from flags, not from --model. Run it apart.")
    if options.decode_maps and options.decode_weights == PRECISION:
        raise UsageError("'--decode-weights precision' needs training. Drop it or --decode-maps.")
    if options.decode_maps:  # given maps can decode runs that have no events
        run_sets = find_run_sets(study)
    else:
        run_sets, _ = find_task_runs(study, options.regression)

    jobs = []
    for run_set in run_sets:
        files = inputs.find_user_files(options, run_set.entities["sub"])
        work = partial(_work, run_set, files, options)
        # While these files and the flags stay the same, the job is not repeated.
        paths = (*run_set.paths, *files.paths)
        memory = planned_bytes(
            _COPIES_OF_THE_DATA * series_bytes(run_set, files.mask), options.running
        )
        entities, decisions = run_set.entities, run_set.study_has_confounds
        jobs.append(Job("decode", entities, work, paths, memory, adapts=True, decisions=decisions))
    return jobs


def _footprint(
    runs: inputs.TaskRuns, folds: training.Folds | None, locations: int, options: DecodeOptions
) -> Footprint:
    """Estimate what the job needs, from the designs and the mask."""
    need = series_footprint(runs.scans, locations, options.cleaning.smoothing)
    # A run is decoded whole, from a copy of its kept volumes and with a few copies of its maps.
    longest = max(len(scan.window) for scan in runs.scans)
    need += Footprint(held=locations * (9 * longest + 48 * len(runs.names)))
    if folds:
        need += training.footprint(folds, locations, options.regression.noise)
    return need


def _work(
    run_set: RunSet, files: inputs.UserFiles, options: DecodeOptions, context: Context
) -> Section | None:
    """Decode one participant's runs of a task: inputs, compute, outputs, report."""
    options = inputs.with_scaling(options, files)
    runs = inputs.read_runs(run_set, files, options.cleaning, options.regression)
    if context.running.dry_run:
        print_plan("decode", run_set.entities, ", ".join(runs.names), runs_table(runs.scans))
        if not context.running.mem:  # only to check that limit does a dry run read the mask
            return None
    folds = None if files.maps else training.plan_folds(runs, options)
    mask = find_mask(runs.scans, files.mask)
    room = make_room(context, _footprint(runs, folds, int(mask.inside.sum()), options))
    if context.running.dry_run:
        return None
    images = inputs.read_images(runs, files, mask, options, room)

    maps = training.train_maps(folds, runs, images, options, room.threads) if folds else images.maps
    results = compute.decode_runs(runs, images, maps, options)

    with writing(context.root) as writer:
        outputs.write_results(writer, run_set, results, images.series.mask, options)

    if not context.wants_report:
        return None
    return report.section(run_set, runs, results, images.series.units, options)
