"""One person's job: estimate the transform, and write what comes of it."""

import re
from dataclasses import replace

import numpy as np

from bidsapp.dataset.geometry import require_same_grid
from bidsapp.dataset.images import open_image
from bidsapp.dataset.timing import read_timing
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context
from bidsapp.errors import DataError
from bidsapp.messages import inform, progress, warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration import Registration, register
from bidsapp.report.blocks import Section
from bidsapp.stages.register.dependence import find_dependences, warn_of_dependence
from bidsapp.stages.register.domain import Domain
from bidsapp.stages.register.inputs import Task, open_reader, read_reference
from bidsapp.stages.register.outputs import Outcome, warn_of_leftovers, write_outputs

_CLOSE_RIVAL = 1.25


def _fit(task: Task, domain: Domain, reference: Floats, own: Floats, threads: int) -> Registration:
    settings = task.settings
    pairs = len(set(settings.lambda_transform)) * len(set(settings.lambda_intensity))
    trials = pairs if pairs > 1 and settings.posterior != "anatomical" else 0
    with progress("sampling", trials + 1, "fits") as advance:
        fit = register(
            reference,
            own,
            domain.region,
            domain.affine,
            settings,
            threads=threads,
            progress=advance,
        )
    if fit.problems:  # the paper would drop this participant, which biases a group test
        identity, before = np.eye(own.ndim + 1), fit.similarity[0]
        fit = replace(fit, transform=identity, reverse=identity, similarity=(before, before))
    if len(domain.axes) == 2:  # the method calls any plane's axes x and y
        axes = dict(zip("xy", domain.axes, strict=True))
        names = (re.sub(r"(?<=_)[xy]$", lambda x: axes[x[0]], name) for name in fit.names)
        fit = replace(fit, names=tuple(names))
    return fit


def _report_doubts(fit: Registration, task: Task, domain: Domain) -> None:
    settings, count = task.settings, domain.region.ndim
    if fit.trials and all(trial.problems for trial in fit.trials):
        warn("No trial of the lambdas converged, so the strongest were taken, not the best.")
    if fit.prior.source == "intensity":
        inform(f"the prior comes from an intensity search, because {fit.prior.reason}")
    # The anatomical posterior counts the participant's voxels, which a transform changes in number.
    if settings.posterior != "anatomical" and (lost := int(domain.region.sum()) - fit.voxels[0]):
        inform(f"{lost} of the region's voxels are left out of the fit, at the edge of the data")
    if fit.prior.rival < _CLOSE_RIVAL:
        warn(
            "Another part of this person's map matches about as well, with "
            f"{fit.prior.rival:.2f} times the error. The intervals describe the chosen match only. "
            "A larger --roi or a smaller --register-max-shift would make the choice surer."
        )
    if (width := np.ptp(fit.interval()[:, :count], axis=0).max()) > settings.max_shift:
        warn(
            f"A shift's 95% interval is {width:.0f} mm wide, so the maps hardly decide the "
            "transform. A larger --roi may help."
        )
    if not fit.converged:
        warn(
            f"The registration is doubtful: {'; '.join(fit.problems)}. The participant keeps their "
            "anatomical alignment (the identity), and stays in group tests. Look at the report; a "
            "larger --roi or a stronger contrast may help."
        )


def work(task: Task, context: Context) -> Section | None:
    options = context.options
    reader = open_reader(task, options.register_slice)
    domain, like = reader.domain, reader.like
    for path in (*(x.effect.path for x in task.targets), *(x.bold.path for x in task.runs)):
        remedy = "Choose one space and resolution with --space."
        require_same_grid(open_image(path).grid, like.grid, (path, like.path), remedy)
    for run in task.runs:  # a fault in a sidecar should not wait for the end of the fit
        read_timing(run, open_image(run.bold.path))
    dependences = find_dependences(task.targets, task.sources, like)
    warn_of_dependence(task.targets, dependences)
    if options.running.dry_run:
        print(
            f"register sub-{task.entities['sub']}: {task.sources[0].contrast} to the "
            f"{task.reference.description}, in the {domain.description} ({domain.region.sum()} "
            f"voxels); applied to {len(task.targets)} maps and {len(task.runs)} runs"
        )
        return None

    own = reader.combined(task.sources)
    try:
        reference, people = read_reference(task, reader, own)
        fit = None if task.is_reference else _fit(task, domain, reference, own, context.threads)
    except MethodError as error:
        raise DataError(
            f"{like.path} cannot be registered to the {task.reference.description} in the "
            f"{domain.description}. {error}"
        ) from None
    if fit:
        _report_doubts(fit, task, domain)
    outcome = Outcome(task, reader, reference, tuple(people), own, fit, tuple(dependences))
    with writing(context.root) as writer:
        write_outputs(writer, outcome)
    warn_of_leftovers(context.root, outcome)
    if not context.wants_report:
        return None
    from bidsapp.stages.register.report import section

    return section(outcome)
