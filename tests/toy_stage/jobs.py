"""The toy stage's jobs. A real stage has its inputs, compute, outputs and report in files apart."""

from functools import partial

import numpy as np

from bidsapp.dataset.runs import RunSet, find_run_sets
from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.report.blocks import Paragraph, Section
from bidsapp.stages.common.scans import prepare_scans
from bidsapp.stages.common.series import load_series

from .options import ToyOptions


def plan(study: Study, options: ToyOptions) -> list[Job]:
    """Give a job for each participant and task."""
    return [
        Job("toy", runs.entities, partial(_work, runs, options), tuple(runs.paths))
        for runs in find_run_sets(study)
    ]


def _work(runs: RunSet, options: ToyOptions, context: Context) -> Section | None:
    if context.running.dry_run:
        return None
    scans = prepare_scans(runs, options.cleaning)
    series = load_series(scans, options.cleaning, context.threads, options.selection.mask)
    mean = options.toy_factor * float(np.vstack(series.runs).mean())
    with writing(context.root) as writer:
        writer.table(output_path("stats", runs.entities, desc="toy"), ["mean"], [[mean]], {})
    return Section("Toy", [Paragraph(f"The mean is {mean:.0f}.")]) if context.wants_report else None
