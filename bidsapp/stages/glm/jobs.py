"""The glm stage's jobs: one for each participant and task, or for each saved fit."""

from dataclasses import replace
from functools import partial

from bidsapp.dataset.companions import REGISTERED
from bidsapp.dataset.layout import BidsFile
from bidsapp.dataset.meshes import MeshFiles, find_meshes
from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.study import Study
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import UsageError, listing
from bidsapp.methods.regression import Noise
from bidsapp.options.regression import RegressionOptions
from bidsapp.report.blocks import Section
from bidsapp.stages.common.conditions import term_names
from bidsapp.stages.common.registered import select_registered, with_desc
from bidsapp.stages.common.room import (
    Footprint,
    fit_footprint,
    make_room,
    planned_bytes,
    series_footprint,
)
from bidsapp.stages.common.series import find_mask, load_series, run_inputs, series_bytes
from bidsapp.stages.common.vocabulary import find_task_runs
from bidsapp.stages.common.wording import print_plan
from bidsapp.stages.glm import outputs, report, saved_fit
from bidsapp.stages.glm.compute import FittedModel, fit_runs, load_compiled_loops, omnibus_test
from bidsapp.stages.glm.contrasts import TaskContrasts, plan_contrasts, resolve_contrasts
from bidsapp.stages.glm.description import EquivalentWriter, FirstLevel
from bidsapp.stages.glm.inputs import (
    GlmInputs,
    protect_originals,
    read_inputs,
    read_predictors,
    sub_model_parts,
)
from bidsapp.stages.glm.options import GlmOptions
from bidsapp.stages.glm.trials import estimate_trials, trials_footprint


def plan(
    study: Study, options: GlmOptions, write_equivalent: EquivalentWriter | None = None
) -> list[Job]:
    """Plan the model that the flags describe. `write_equivalent` is as in `FirstLevel`."""
    if options.reuse_fit:
        return _plan_reuse(study, options)
    if options.registered:
        study = select_registered(study)
    run_sets, vocabulary = find_task_runs(study, options.regression)
    if options.registered:
        run_sets = [replace(x, entities={**x.entities, "desc": REGISTERED}) for x in run_sets]
    tasks = plan_contrasts(options.contrast, options.regression, vocabulary)
    words = {word for parts in sub_model_parts(options.synthesize).values() for word in parts}
    if words:  # a condition that only others have must not pass for a column
        vocabulary.widen()
    names = frozenset(term_names(vocabulary.names, options.regression) & words)
    jobs = []
    for run_set in run_sets:
        task = tasks[run_set.entities["task"]]
        level = FirstLevel(
            options,
            read_predictors,
            partial(resolve_contrasts, task),
            names,
            filters=study.filters,
            write_equivalent=write_equivalent,
        )
        jobs.append(glm_job(run_set, level, decisions=(task.contrasts, sorted(names))))
    return jobs


def glm_job(run_set: RunSet, level: FirstLevel, decisions: tuple[object, ...]) -> Job:
    """Make the job that fits a first-level model to these runs. `decisions` are as in `Job`."""
    selection = level.options.selection
    protect_originals(run_set, selection.output_dir)
    copies = 2.5 if level.options.single_trials else 1.5
    memory = planned_bytes(copies * series_bytes(run_set, selection.mask), level.options.running)
    paths = (*run_inputs(run_set, selection.mask), *filter(None, [selection.model]))
    work, decisions = partial(_fit, run_set, level), (*decisions, run_set.study_has_confounds)
    return Job("glm", run_set.entities, work, paths, memory, adapts=True, decisions=decisions)


def _footprint(inputs: GlmInputs, locations: int, options: GlmOptions) -> Footprint:
    """Estimate what the job needs, from the design and the mask."""
    design, noise = inputs.design, options.regression.noise
    need = series_footprint(inputs.scans, locations, options.cleaning.smoothing)
    need += fit_footprint(design, locations, noise)
    need += Footprint(held=4 * locations * len(inputs.contrasts))  # the z maps
    if inputs.sub_models or options.save:  # at most a copy of the coefficients, and some volumes
        need += Footprint(held=4 * locations * (len(design.labels) + 100))
    # One method's trials are let go before the next is begun.
    trials = [trials_footprint(each, design, locations, noise) for each in inputs.trial_models]
    movable = max((each.movable for each in trials), default=0)
    return need + Footprint(movable, max((each.held for each in trials), default=0))


def _load_libraries(noise: Noise, wants_report: bool) -> None:
    """Load what the fit and the report will need, which takes a second or more."""
    load_compiled_loops(noise)
    if wants_report:
        report.load_figures()


def _fit(run_set: RunSet, level: FirstLevel, context: Context) -> Section | None:
    options = level.options
    inputs = read_inputs(run_set, level)
    if inputs is None:
        return None
    if context.running.dry_run:
        report.print_design(run_set.entities, inputs)
        if not context.running.mem:  # only to check that limit does a dry run read the mask
            return None
    mask = find_mask(inputs.scans, options.selection.mask)
    room = make_room(context, _footprint(inputs, int(mask.inside.sum()), options))
    if context.running.dry_run:
        return None
    threads = room.threads
    noise = options.regression.noise
    preload = partial(_load_libraries, noise, context.wants_report)
    series = load_series(inputs.scans, options.cleaning, threads, mask, room.matrix, preload)

    fit = fit_runs(series.matrix, inputs.design, inputs.scans, noise, threads)
    omnibus = omnibus_test(fit, threads)
    sidecar = outputs.shared_sidecar(inputs.scans, series, fit, level)
    sidecar |= outputs.about_quality(inputs.scans, series, omnibus)
    model = FittedModel(run_set.entities, fit, series.locations, series.units, series.mean, sidecar)

    # Contrasts and trials are estimated as they are written, so that few are in memory at once.
    with writing(context.root) as writer:
        outputs.write_model(writer, model, inputs, series, omnibus)
        z_maps = outputs.write_contrasts(writer, model, inputs.contrasts, threads)
        if level.write_equivalent:
            level.write_equivalent(writer, model, inputs.conditions, inputs.contrasts, level)
        outputs.write_extras(writer, model, inputs, series, options)
        for trials in inputs.trial_models:
            estimates = estimate_trials(trials, series.matrix, fit, noise, room)
            outputs.write_trials(writer, model, trials, estimates)
            del estimates  # before the next method makes its own
        outputs.warn_of_older_results(writer, model)
    if not context.wants_report:
        return None
    return report.fit_section(model, inputs, series.matrix, z_maps, options)


def _plan_reuse(study: Study, options: GlmOptions) -> list[Job]:
    """Plan new contrasts on saved fits, with no BOLD read."""
    needing_bold = options.given & {"synthesize", "single_trials", "mask"}
    if refused := needing_bold or set(options.save) - {"fit"}:
        raise UsageError(f"--reuse-fit gives contrasts only. Drop it to use {listing(refused)}.")
    fits = saved_fit.find_fits(study, options.registered)
    vocabulary = saved_fit.read_vocabulary(study, fits, options)
    # The fits' terms already show any modulators and ignored conditions.
    tasks = plan_contrasts(options.contrast, RegressionOptions(), vocabulary)
    jobs = []
    for file in fits:
        on_surface = {"hemi", "den"} & set(file.entities) or file.entities.get("space") == "fsLR"
        meshes = find_meshes(study, file.entities) if on_surface else MeshFiles()
        task, entities = tasks[file.entities["task"]], with_desc(file.entities, "reused")
        work = partial(_reuse, file, task, meshes)
        memory = 3 * file.path.stat().st_size
        jobs.append(Job("glm", entities, work, (file.path,), memory, decisions=(task.contrasts,)))
    return jobs


def _reuse(
    file: BidsFile, task: TaskContrasts, meshes: MeshFiles, context: Context
) -> Section | None:
    model = saved_fit.load_fit(file, context.root)
    contrasts = resolve_contrasts(task, model.fit.design)
    if context.running.dry_run:
        table = report.efficiency_table(model.fit.design, contrasts)
        print_plan("glm", model.entities, f"from {file.path}", table)
        return None
    with writing(context.root) as writer:
        z_maps = outputs.write_contrasts(writer, model, contrasts, context.threads)
    return report.reuse_section(model, contrasts, z_maps, meshes) if context.wants_report else None
