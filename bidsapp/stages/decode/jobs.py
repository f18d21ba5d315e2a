"""The decode stage: each run's stimulus time courses, from maps that never saw that run."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp.dataset.runs import RunSet, find_run_sets
from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import sidecar_path, stem
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import DataError, UsageError, suggestion
from bidsapp.messages import progress, silenced, warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.decodetests import shift_test
from bidsapp.methods.decoding import decode, smooth_courses
from bidsapp.report.blocks import Section, as_text
from bidsapp.stages.common.conditions import Condition, condition_terms, read_conditions
from bidsapp.stages.common.scans import Scan, baseline_terms, prepare_scans
from bidsapp.stages.common.series import PERCENT, load_series, run_inputs, series_bytes
from bidsapp.stages.common.vocabulary import find_task_runs
from bidsapp.stages.common.wording import runs_table
from bidsapp.stages.decode import inputs as sources
from bidsapp.stages.decode import outputs as results
from bidsapp.stages.decode.options import DecodeOptions
from bidsapp.stages.decode.report import without_null


def plan(study: Study, options: DecodeOptions) -> list[Job]:
    decoding = options
    if options.selection.model:
        raise UsageError("decode takes its model from flags, not from --model. Run it apart.")
    if decoding.decode_maps and decoding.decode_weights == sources.PRECISION:
        raise UsageError("'--decode-weights precision' needs training. Drop it or --decode-maps.")
    run_sets = (
        find_run_sets(study)
        if decoding.decode_maps
        else find_task_runs(study, options.regression)[0]
    )
    jobs = []
    for each in run_sets:
        given = sources.given_files(decoding, each.entities["sub"])
        weights = sources.weights_file(decoding, each.entities["sub"])
        inputs: list[Path] = [
            *run_inputs(each, options.selection.mask),
            *given.values(),
            *map(sidecar_path, given.values()),
            *filter(None, [weights]),
            *map(sidecar_path, filter(None, [weights, options.selection.mask])),
        ]
        memory = int(2.5 * series_bytes(each, options.selection.mask))
        jobs.append(Job("decode", each.entities, partial(_work, each), tuple(inputs), memory))
    return jobs


def _conditions(scans: Sequence[Scan], options: DecodeOptions) -> list[Condition]:
    if options.decode_maps and not all(scan.run.events for scan in scans):
        return []
    conditions = read_conditions(scans, options.regression)
    for each in conditions:
        if each.response.size > 1 and not each.response.has_derivatives:
            raise UsageError(
                f"decode needs one map for each condition, and {each.response.name} gives "
                f"{each.response.size}. Use an --hrf of fixed shape, such as spm or BLOCK."
            )
    return conditions


def _truth(
    names: Sequence[str], conditions: Sequence[Condition], scans: Sequence[Scan]
) -> tuple[Floats, Floats]:
    """Give the regressor (time, name) that each time course should follow, and the task's (time,).

    The former is NaN where none is known. The latter is that of all conditions' events together.
    """
    known = {term.name: term.columns[:, 0] for term in condition_terms(conditions, scans)}
    for name in (name for name in names if conditions and name not in known):
        warn(
            f"{name!r}{suggestion(name, known)} is no condition of these runs, so it has no score."
        )
    task = np.zeros(sum(len(scan.keep) for scan in scans))
    for each in conditions:
        if each.name in known and not each.modulator:
            task += known[each.name]
    unknown = np.full(len(task), np.nan)
    return np.column_stack([known.get(name, unknown) for name in names]), task


def _decode_run(
    names: Sequence[str],
    scan: Scan,
    data: Floats,
    truth: Floats,
    task: Floats,
    maps: sources.Maps,
    options: DecodeOptions,
) -> results.Decoded:
    chosen = options
    terms = baseline_terms([scan], options.cleaning)
    baseline = np.hstack([term.columns for term in terms])
    estimate = decode(
        data[np.ix_(scan.keep, maps.usable)],
        maps.values[:, maps.usable],
        baseline[scan.keep],
        method=chosen.decode_method,
        alpha=chosen.decode_alpha,
        weights=None if maps.weights is None else maps.weights[:, maps.usable],
    )
    kept = np.flatnonzero(scan.keep)
    stretches = np.split(estimate, np.flatnonzero(np.diff(kept) > 1) + 1)
    estimate = np.vstack([smooth_courses(part, chosen.decode_filter) for part in stretches])
    courses = np.full(truth.shape, np.nan)
    columns = np.array([names.index(name) for name in maps.names])
    courses[np.ix_(kept, columns)] = estimate
    # What is unknown becomes a constant, which gets no score.
    scores = shift_test(
        np.nan_to_num(courses), np.nan_to_num(truth), baseline, task=task, keep=scan.keep
    )
    held_out = maps.held_out(scan)
    if not held_out:
        scores = without_null(scores)
    return results.Decoded(scan, courses, truth, scores, maps.sources, held_out)


def _with_scaling(options: DecodeOptions, given: Iterable[Path]) -> DecodeOptions:
    """Leave the data unscaled unless the user, or the units of the given maps, ask otherwise.

    The decoders take the noise to be equal in all voxels, and percent scaling would blow it up in
    the dim ones at the edge of the brain.
    """
    in_percent = any(each.get("Units") == PERCENT for each in sources.read_sidecars(given))
    if "scaling" in options.given or in_percent:
        return options
    return replace(options, cleaning=replace(options.cleaning, scaling="none"))


def _work(run_set: RunSet, context: Context) -> Section | None:
    participant = run_set.entities["sub"]
    given = sources.given_files(context.options, participant)
    options = _with_scaling(context.options, given.values())
    context = replace(context, options=options)
    scans = prepare_scans(run_set, options.cleaning)
    conditions = _conditions(scans, options)
    if not given and len(scans) < 2:
        raise DataError(
            f"decode trains on the other runs, and {scans[0].image.path} is the only one. "
            "Select more runs, or give maps with --decode-maps."
        )
    names = [name for each in given for name in each] or [each.name for each in conditions]
    if options.running.dry_run:
        print(
            f"decode {stem(run_set.entities)}: {', '.join(names)}",
            as_text(runs_table(scans)),
            sep="\n",
        )
        return None

    series = load_series(scans, options.cleaning, context.threads, options.selection.mask)
    weights = sources.read_weights(options, participant, scans[0], series, len(names))
    if options.decode_method == "K" and len(series.locations) < 5 * max(series.lengths):
        warn("Method K needs many more voxels than volumes. Use method C, or a large alpha.")
    fixed = sources.read_maps(given, weights, scans, series) if given else None
    chosen_from = sources.voxel_choice_origins(options, participant, scans)
    edges = np.cumsum(series.lengths)[:-1]
    truths, tasks = (np.split(each, edges) for each in _truth(names, conditions, scans))
    decoded = []
    with progress("decoding", len(scans), "runs") as advance:
        for i, scan in enumerate(scans):
            with silenced():  # the events' warnings were given once, above
                maps = fixed or sources.train_maps(i, conditions, weights, scans, series, context)
            maps = replace(maps, learnt_from=[*maps.learnt_from, *chosen_from])
            data = series.runs[i]
            decoded.append(_decode_run(names, scan, data, truths[i], tasks[i], maps, options))
            advance(1)
    with writing(context.root) as writer:
        results.write_results(writer, run_set, names, decoded, series, options)
    if not context.wants_report:
        return None
    return results.section(run_set, names, decoded, conditions, series, options)
