"""The register stage's jobs: one for each participant.

Finding the maps (`inputs`, `dependence`) and writing them resampled (`outputs`) hold for any kind
of transform. The affine fit in a region is in `compute`, `affine_outputs` and the report.
"""

from functools import partial

from bidsapp.dataset.images import open_image
from bidsapp.dataset.study import Study
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.methods.registration import Settings
from bidsapp.report.blocks import Section
from bidsapp.stages.register import affine_outputs, compute, dependence, inputs, outputs
from bidsapp.stages.register.domain import Roi, make_domain, read_roi
from bidsapp.stages.register.options import TEMPLATE, RegisterOptions

_BYTES = 300 * 2**20


def plan(study: Study, options: RegisterOptions) -> list[Job]:
    """Give a job for each selected participant who has the map that estimates the transform."""
    source_study = inputs.open_source_study(study, options)
    source = inputs.find_source(study, source_study, options.register_contrast)
    roi = read_roi(options.roi, source.entities)
    settings = compute.affine_settings(options)
    reference = inputs.find_reference(options.reference or TEMPLATE, source, source_study)
    jobs = []
    for maps in inputs.find_maps(study, source, reference, options.register_bold):
        work = partial(_work, maps, roi, options.register_slice, settings)
        paths = (*maps.paths, roi.path) if roi.path else maps.paths
        jobs.append(Job("register", maps.entities, work, paths, _BYTES))
    return jobs


def _work(
    maps: inputs.ParticipantMaps,
    roi: Roi,
    which_slice: str | None,
    settings: Settings,
    context: Context,
) -> Section | None:
    like = open_image(maps.sources[0].effect.path)
    domain = make_domain(roi, which_slice, like)
    reader = inputs.open_reader(maps, like, domain)
    dependences = dependence.find_dependences(maps.targets, maps.sources, like)
    dependence.warn_of_dependence(dependences)
    if context.running.dry_run:
        print(
            f"register sub-{maps.entities['sub']}: {maps.sources[0].contrast} to the "
            f"{maps.reference.description}, in the {domain.description} ({domain.region.sum()} "
            f"voxels); applied to {len(maps.targets)} maps and {len(maps.runs)} runs"
        )
        return None
    result = compute.fit_affine(maps, reader, settings, context.threads)
    with writing(context.root) as writer:
        transform = affine_outputs.write_affine(writer, maps, result)
        outputs.write_resampled(writer, maps, dependences, reader, transform)
    outputs.warn_of_leftovers(context.root, maps.entities["sub"], transform)
    if not context.wants_report:
        return None
    from bidsapp.stages.register.report import section

    return section(maps, dependences, result)
