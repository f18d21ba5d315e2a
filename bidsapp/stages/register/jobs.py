"""The register stage's jobs: one for each participant.

Finding the maps (`inputs`, `dependence`) and writing them resampled (`outputs`) hold for any kind
of transform. The affine fit in a region is in `compute`, `affine_template`, `affine_outputs` and
the report. Without `--roi`, the folder `warp` aligns the whole mask.
"""

from functools import partial

import numpy as np

from bidsapp.dataset.images import open_image
from bidsapp.dataset.maps import MapSet
from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import counted
from bidsapp.methods.registration import Settings
from bidsapp.report.blocks import Section
from bidsapp.stages.register import affine_outputs, benefit, compute, dependence, inputs, outputs
from bidsapp.stages.register.affine_template import plan_reference, read_saved_template
from bidsapp.stages.register.domain import Roi, make_domain, read_roi
from bidsapp.stages.register.options import TEMPLATE, RegisterOptions

_BYTES = 300 * 2**20


def plan(study: Study, options: RegisterOptions) -> list[Job]:
    """Give a job for each selected participant who has the map that estimates the transform."""
    if options.roi is None:
        from bidsapp.stages.register.warp.jobs import plan as plan_warp

        return plan_warp(study, options)
    inputs.note_idle_cleaning(options)
    source_study = inputs.open_source_study(study, options)
    source = inputs.find_source(study, source_study, options.register_contrast)
    roi = read_roi(options.roi, source.entities)
    settings = compute.affine_settings(options)
    chosen = options.reference or TEMPLATE
    jobs, reference = plan_reference(study, source_study, source, chosen, settings)
    averaging, predictor = _plan_held_out(study, source, reference)
    jobs += averaging
    for maps in inputs.find_maps(study, source, reference, options.register_bold):
        work = partial(_work, maps, predictor, roi, settings, options)
        paths = (*maps.paths, roi.path) if roi.path else maps.paths
        jobs.append(Job("register", maps.entities, work, (*paths, *predictor.paths), _BYTES))
    return jobs


def _plan_held_out(
    study: Study, source: MapSet, reference: inputs.Reference
) -> tuple[list[Job], benefit.Predictor]:
    """Find what predicts held-out maps, with the job that averages the group's if there is any."""
    if reference.path or not reference.template:
        return [], benefit.find_predictor(study, source, reference)
    candidates, mask = benefit.find_candidates(study, source), study.selection.mask
    if len(candidates) < 2:
        return [], benefit.Predictor()
    path = benefit.held_out_path(output_path("template", source.entities, desc="affine"))
    paths = [path for each in candidates.values() for path in each.paths] + ([mask] if mask else [])
    work = partial(benefit.save_held_out, path, candidates, mask)
    job = Job(
        "register", {**source.entities, "desc": "heldOut"}, work, tuple(paths), _BYTES, first=True
    )
    return [job], benefit.Predictor(study.selection.output_dir / path)


def _work(
    maps: inputs.ParticipantMaps,
    predictor: benefit.Predictor,
    roi: Roi,
    settings: Settings,
    options: RegisterOptions,
    context: Context,
) -> Section | None:
    like = open_image(maps.sources[0].effect.path)
    domain = make_domain(roi, options.register_slice, like)
    reader = inputs.open_reader(maps, like, domain)
    dependences = dependence.find_dependences(maps.targets, maps.sources, like)
    dependence.warn_of_dependence(dependences)
    if context.running.dry_run:
        print(
            f"register sub-{maps.entities['sub']}: {maps.sources[0].contrast} to the "
            f"{maps.reference.description}, in the {domain.description} ({domain.region.sum()} "
            f"voxels); applied to {counted(len(maps.targets), 'map')} and "
            f"{counted(len(maps.runs), 'run')}"
        )
        return None
    maps, saved = read_saved_template(maps, reader, options.selection.bids_dir, context.root)
    result = compute.fit_affine(maps, reader, saved, settings, context.threads)
    assessment = None
    if not maps.is_reference:
        fields = domain.as_field(np.linalg.inv(result.transform)), domain.as_field(result.transform)
        assessment = predictor.assess(dependences, like, domain.region_in_volume, *fields)
        benefit.log_benefit(assessment)
    mirrored = compute.fit_mirrored_affine(result, context.threads) if maps.targets else result
    with writing(context.root) as writer:
        transform = affine_outputs.write_affine(writer, maps, result, mirrored, assessment)
        outputs.write_resampled(writer, maps, dependences, reader, transform)
    outputs.warn_of_leftovers(context.root, maps.entities["sub"], transform)
    if not context.wants_report:
        return None
    from bidsapp.stages.register.report import section

    return section(maps, dependences, result, assessment)
