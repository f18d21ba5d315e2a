"""The sync stage's jobs: one for each task and hemisphere, over all participants."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from bidsapp.dataset.job_records import PRIVATE
from bidsapp.dataset.participants import Traits, read_traits
from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.study import Study
from bidsapp.dataset.variables import VariableLookup
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import listing
from bidsapp.messages import inform, progress, warn
from bidsapp.methods.brainsync import working_precision
from bidsapp.methods.syncgroup import Workspace
from bidsapp.options.running import Running
from bidsapp.report.blocks import Section
from bidsapp.resources import PROCESS_BYTES
from bidsapp.stages.common.registered import select_registered
from bidsapp.stages.common.sample import GroupSample, choose_sample
from bidsapp.stages.common.series import run_inputs, series_bytes
from bidsapp.stages.common.wording import print_plan, runs_table
from bidsapp.stages.sync import compute, inputs, outputs
from bidsapp.stages.sync.options import TEMPLATE, SyncOptions
from bidsapp.stages.sync.scratch import ArrayStore, scratch_folder


def plan(study: Study, options: SyncOptions) -> list[Job]:
    """Give a job for each task and hemisphere that two or more participants have."""
    columns, lookup = [*options.sync_variable, *options.group.covariates], VariableLookup(study)
    if not columns and (options.group.permutations or "sync_tests" in options.given):
        warn("sync has nothing to test. Name a column of participants.tsv with --sync-variable.")
    if options.registered:
        study = select_registered(study)
    jobs = []
    for run_sets in inputs.find_groups(study, options.sync_input):
        inputs.check_reference(options.reference or TEMPLATE, run_sets)
        entities = inputs.shared_entities(run_sets)
        outputs.protect_other_kind(options.selection.output_dir, entities, run_sets)
        having = {runs.entities["sub"] for runs in run_sets}
        lack = f"has no run of task {run_sets[0].entities['task']}"
        lacking = {label: lack for label in study.participants if label not in having}
        sample = choose_sample(study, lacking.get)
        sample.warn_of_left_out()
        paths = [path for runs in run_sets for path in run_inputs(runs, options.selection.mask)]
        traits = None
        if columns:
            scans = {x.entities["sub"]: [run.bold.entities for run in x.runs] for x in run_sets}
            traits = read_traits(lookup, columns, scans, options.group)
            paths += traits.files.values()
        # Two scans' worth is held throughout, and three more by each thread.
        scan = series_bytes(max(run_sets, key=lambda runs: len(runs.runs)), None)
        threads = _threads_that_fit(options.running, options.running.nprocs, 2 * scan, 3 * scan)
        memory = (2 + 3 * threads) * scan
        work = partial(_work, run_sets, sample, entities, traits, options)
        jobs.append(Job("sync", entities, work, tuple(dict.fromkeys(paths)), memory))
    return jobs


def _threads_that_fit(running: Running, most: int, shared_bytes: int, thread_bytes: int) -> int:
    free = running.memory_budget() - PROCESS_BYTES - shared_bytes
    return max(min(most, free // max(thread_bytes, 1)), 1)


def _within_memory(
    context: Context, participants: Sequence[inputs.Participant], locations: int
) -> Context:
    """Leave as many threads as fit. Each holds one participant as read, and two as cleaned."""
    values = len(participants[0].volumes) * locations
    cleaned = values * working_precision(values).itemsize
    volumes = max(sum(len(scan.keep) for scan in each.uncut) for each in participants)
    thread_bytes = 4 * volumes * locations + 2 * cleaned
    threads = _threads_that_fit(context.running, context.threads, 2 * cleaned, thread_bytes)
    if threads < context.threads:
        inform(f"memory allows {threads} of {context.threads} threads")
    return replace(context, threads=threads)


def _scratch_bytes(
    participants: int, times: int, locations: int, tests: Sequence[compute.DistanceDesign]
) -> int:
    """Count the series and maps of each participant and two sums, pairs' maps, and transforms."""
    pairs = sum(len(test.pairs) for test in tests if test.pairs is not None)
    maps = (participants + 2) * (times + 5) + pairs
    itemsize = working_precision(times * locations).itemsize
    return itemsize * maps * locations + 24 * participants * times**2


def _work(
    run_sets: Sequence[RunSet],
    sample: GroupSample,
    entities: Mapping[str, str],
    traits: Traits | None,
    options: SyncOptions,
    context: Context,
) -> Section | None:
    reference = options.reference or TEMPLATE
    participants = inputs.read_participants(run_sets, options.cleaning, reference)
    region = inputs.find_region(participants, options.selection.mask)
    inputs.warn_of_circularity(participants)
    labels, times = [each.label for each in participants], len(participants[0].volumes)
    # Planned now, so that a fault in a design shows before the long work.
    tests = compute.plan_tests(labels, compute.named_reference(labels, reference), traits, options)
    need = _scratch_bytes(len(participants), times, len(region.folds), tests)
    if context.running.dry_run:
        listed = listing(f"{test.kind} ({', '.join(test.terms)})" for test in tests)
        summary = (
            f"{len(participants)} participants, {times} volumes, {(region.folds >= 0).sum()} "
            f"locations to fit; reference: {reference}; tests: {listed}; "
            f"scratch files: {need / 1e6:.0f} MB"
        )
        scans = [scan for each in participants for scan in each.scans]
        print_plan("sync", entities, summary, runs_table(scans))
        return None
    outputs.warn_of_other_participants(context.root, entities, labels)
    context = _within_memory(context, participants, len(region.folds))
    shared = context.root / PRIVATE if context.cluster else None  # which every worker can reach
    with scratch_folder(context.running.work_dir or shared, need) as folder:
        workspace = Workspace(partial(ArrayStore, folder), context.map, context.threads, progress)
        cleaned = inputs.clean_group(participants, region, options.cleaning, workspace)
        results = compute.analyse(cleaned, tests, traits, options, workspace)
        with writing(context.root) as writer:
            outputs.write_results(writer, entities, results, traits, options, context)
        if not context.wants_report:
            return None
        from bidsapp.stages.sync.report import section

        return section(entities, results, options.cleaning, sample)
