"""The warp's jobs: one for the template, and then one for each participant."""

from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

from bidsapp.dataset.companions import NIFTI
from bidsapp.dataset.images import open_image
from bidsapp.dataset.maps import MapSet
from bidsapp.dataset.study import Study
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import UsageError, counted, listing
from bidsapp.messages import warn
from bidsapp.report.blocks import Section
from bidsapp.stages.register.benefit import Predictor, find_candidates, find_predictor, log_benefit
from bidsapp.stages.register.dependence import find_dependences, warn_of_dependence
from bidsapp.stages.register.inputs import find_maps, find_reference, open_reader, open_source_study
from bidsapp.stages.register.options import AFFINE_ONLY, MEAN, TEMPLATE, RegisterOptions
from bidsapp.stages.register.outputs import warn_of_leftovers, write_resampled
from bidsapp.stages.register.warp.compute import cross_validate, fit_mirrored_warp, fit_participant
from bidsapp.stages.register.warp.inputs import WarpFiles, find_fitting_data, read_warp_data
from bidsapp.stages.register.warp.outputs import write_warp
from bidsapp.stages.register.warp.runs import short_names
from bidsapp.stages.register.warp.template import plan_template

# A job's bytes for each voxel of the grid: for the fields, and for each feature.
_FIELD_BYTES, _FEATURE_BYTES = 400, 24


def plan(study: Study, options: RegisterOptions) -> list[Job]:
    """Give the template's job, unless `--reference` replaces it, and each participant's."""
    _check_flags(options)
    source_study = open_source_study(study, options)
    fitting = find_fitting_data(study, source_study, options)
    everyone = fitting.participants
    source = MapSet(fitting.title, {}, {label: each.maps for label, each in everyone.items()})
    grid = open_image(next(iter(everyone.values())).files[0].path).grid
    memory = grid.size * (_FIELD_BYTES + _FEATURE_BYTES * len(fitting.names))
    fitted_runs = {label: each.files for label, each in fitting.runs.items()}
    if fitted_runs:
        memory += next(iter(fitting.runs.values())).run_bytes

    jobs, partner, chosen = [], None, options.reference or TEMPLATE
    if chosen in (TEMPLATE, MEAN):
        candidates = find_candidates(study, source, fitted_runs)
        job, reference = plan_template(source_study, fitting, candidates, memory)
        jobs.append(job)
    else:
        reference = find_reference(chosen, source, source_study)
        if not chosen.endswith(NIFTI):
            partner = everyone[chosen.removeprefix("sub-")]
    predictor = find_predictor(study, source, reference, fitted_runs)
    for maps in find_maps(study, source, reference, options.register_bold, fitted_runs):
        files = WarpFiles(maps, fitting.names, everyone[maps.entities["sub"]], partner)
        work = partial(_work, files, predictor, study.selection.bids_dir)
        paths = (*files.paths, *predictor.paths)
        # The features are those that the participants share, such as the shortest run's volumes.
        jobs.append(Job("register", maps.entities, work, paths, memory, decisions=fitting.names))
    return jobs


def _check_flags(options: RegisterOptions) -> None:
    if options.register_slice:
        raise UsageError("--register-slice needs --roi. Without one, the whole mask is warped.")
    if idle := [f"--{name.replace('_', '-')}" for name in AFFINE_ONLY if name in options.given]:
        warn(
            f"Only the affine model uses {listing(idle)}, so here it has no effect. Without "
            "--roi, the whole mask is warped."
        )


def _work(files: WarpFiles, predictor: Predictor, study: Path, context: Context) -> Section | None:
    maps, like = files.maps, open_image(files.features.files[0].path)
    dependences = find_dependences(maps.targets, maps.sources, like, maps.fitted_runs)
    warn_of_dependence(dependences)
    if context.running.dry_run:
        names = listing(short_names(files.names), 4)
        print(
            f"register sub-{maps.entities['sub']}: a warp of {names} "
            f"to the {maps.reference.description}; applied to "
            f"{counted(len(maps.targets), 'map')} and {counted(len(maps.runs), 'run')}"
        )
        return None
    data = read_warp_data(files, like, study, context.root)
    reader = open_reader(maps, like, data.domain)
    result = fit_participant(data)
    assessment, mirrored = None, result
    if not maps.is_reference:
        with ThreadPoolExecutor(1) as spare_core:
            mirroring = spare_core.submit(fit_mirrored_warp, result) if maps.targets else None
            if mirroring and context.threads == 1:  # there is no core to spare
                wait([mirroring])
            fields = result.warp.to_template, result.warp.to_participant
            assessment = predictor.assess(dependences, like, data.domain.region, *fields)
            assessment = assessment or cross_validate(result)
            mirrored = mirroring.result() if mirroring else result
        log_benefit(assessment)
    with writing(context.root) as writer:
        transform = write_warp(writer, result, mirrored, assessment)
        write_resampled(writer, maps, dependences, reader, transform)
    warn_of_leftovers(context.root, maps.entities["sub"], transform)
    if not context.wants_report:
        return None
    from bidsapp.stages.register.warp.report import section  # matplotlib is slow to import

    return section(dependences, result, assessment)
