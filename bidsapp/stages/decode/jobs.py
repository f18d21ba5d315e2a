"""The decode stage's jobs: one for each participant and task."""

from functools import partial

from bidsapp.dataset.runs import RunSet, find_run_sets
from bidsapp.dataset.study import Study
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import UsageError
from bidsapp.report.blocks import Section
from bidsapp.stages.common.series import series_bytes
from bidsapp.stages.common.vocabulary import find_task_runs
from bidsapp.stages.common.wording import print_plan, runs_table
from bidsapp.stages.decode import compute, inputs, outputs, report
from bidsapp.stages.decode.options import PRECISION, DecodeOptions

_COPIES_OF_THE_DATA = 2.5  # all runs, the training runs again, and room to fit them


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
        memory = int(_COPIES_OF_THE_DATA * series_bytes(run_set, files.mask))
        jobs.append(Job("decode", run_set.entities, work, paths, memory))
    return jobs


def _work(
    run_set: RunSet, files: inputs.UserFiles, options: DecodeOptions, context: Context
) -> Section | None:
    """Decode one participant's runs of a task: inputs, compute, outputs, report."""
    options = inputs.with_scaling(options, files)
    runs = inputs.read_runs(run_set, files, options.cleaning, options.regression)
    if context.running.dry_run:
        print_plan("decode", run_set.entities, ", ".join(runs.names), runs_table(runs.scans))
        return None
    images = inputs.read_images(runs, files, options, context.threads)

    results = compute.decode_runs(runs, images, options, context.threads)

    with writing(context.root) as writer:
        outputs.write_results(writer, run_set, results, images.series.mask, options)

    if not context.wants_report:
        return None
    return report.section(run_set, runs, results, images.series.units, options)
