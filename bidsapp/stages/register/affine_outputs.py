"""The files of the affine fit in a region: its matrix, posterior and diagnostics."""

from dataclasses import asdict
from typing import Any

import numpy as np
from nitransforms.io.itk import ITKLinearTransform  # type: ignore[import-untyped, unused-ignore]

from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import Sidecar, Writer
from bidsapp.methods.registration import Lambdas, Registration, Trial, covered_share
from bidsapp.stages.register.benefit import Assessment, benefit_sidecar
from bidsapp.stages.register.compute import AffineResult
from bidsapp.stages.register.domain import Domain
from bidsapp.stages.register.inputs import ParticipantMaps
from bidsapp.stages.register.outputs import (
    TO_REFERENCE,
    WrittenTransform,
    discard_transform,
    shared_sidecar,
    transform_id,
)

_TRIAL_COLUMNS = (
    *("fit", *(f"lambda_{name}" for name in Lambdas._fields), "elpd", "reverse_elpd"),
    *("high_pareto_k", "rhat", "ess", "divergences", "draws", "usable"),
)


def _diagnostics(fit: Registration, domain: Domain) -> dict[str, Any]:
    prior = fit.prior
    rows = zip(fit.names, fit.mean, fit.interval().T, strict=True)
    return {
        "Problems": fit.problems,
        "Rhat": fit.fit.rhat,
        "EffectiveSampleSize": fit.fit.ess,
        "Divergences": fit.fit.divergences,
        "Lambdas": fit.fit.lambdas._asdict(),
        "PriorSource": prior.source,
        "PriorReason": prior.reason,
        "RivalErrorRatio": prior.rival,
        "PriorMatrix": domain.to_world(prior.transform),
        "ReverseMatrix": domain.to_world(fit.reverse),
        "Axes": domain.axes,
        "Centre": fit.centre,
        "Estimates": {name: {"Mean": mean, "Interval95": ends} for name, mean, ends in rows},
        "Landmarks": {
            "Reference": prior.reference_landmarks,
            "Individual": prior.floating_landmarks,
            "Matches": prior.matches,
        },
        "Correlation": dict(zip(("Before", "After"), fit.similarity, strict=True)),
        "KrigingRange": dict(zip(("Reference", "Individual"), fit.ranges, strict=True)),
        "Voxels": dict(zip(("Forward", "Reverse"), fit.voxels, strict=True)),
        "EffectiveVoxels": fit.effective_voxels,
    }


def _trial_row(name: str, trial: Trial) -> list[object]:
    scores = [*trial.elpd, trial.unreliable, trial.rhat, trial.ess, trial.divergences, trial.draws]
    return [name, *trial.lambdas, *scores, int(not trial.problems)]


def _write_posterior(
    writer: Writer, maps: ParticipantMaps, result: AffineResult, shared: Sidecar
) -> None:
    entities, fit, domain = maps.entities, result.fit, result.domain
    draws = output_path("posterior", entities)
    trials = output_path("stats", entities, desc="registration")
    credible = output_path("region", entities, desc="credible")
    template = output_path("template", entities, desc="reference")
    discard_transform(writer, entities)
    if not fit:
        return
    places = np.ndindex(fit.draws.shape[:2])
    rows = ([chain + 1, draw + 1, *fit.draws[chain, draw]] for chain, draw in places)
    about = {**shared, "Axes": domain.axes, "Centre": fit.centre}
    writer.table(draws, ["chain", "draw", *fit.names], rows, about)

    fits = [_trial_row("trial", trial) for trial in fit.trials]
    writer.table(trials, _TRIAL_COLUMNS, [*fits, _trial_row("final", fit.fit)], shared)

    reached = covered_share(fit.credible, domain.region, domain.affine) > 0
    about = {**shared, "Type": "ROI", "SpatialReference": maps.sources[0].effect.uri}
    if "res" in entities:
        about["Resolution"] = "that of the effect maps"
    writer.mask(credible, domain.locations(reached), np.ones(reached.sum()), about)
    if maps.reference.template:
        known = np.isfinite(result.reference)
        writer.map(template, domain.locations(known), result.reference[known], shared)


def write_affine(
    writer: Writer,
    maps: ParticipantMaps,
    result: AffineResult,
    mirrored: AffineResult,
    assessment: Assessment | None,
) -> WrittenTransform:
    """Write the transform in ITK's format, and its posterior."""
    fit, domain, settings = result.fit, result.domain, result.settings
    shared = {
        **benefit_sidecar(assessment),
        **shared_sidecar(maps, result.members, domain, fit.converged if fit else True),
        "RegistrationContrast": maps.sources[0].contrast,
        "RegistrationSettings": asdict(settings),
        "TransformID": transform_id(result.transform),
        "RandomSeed": settings.seed,
    }
    matrix = domain.to_world(result.transform)
    about = {
        **shared,
        "Description": "Carries a point of the reference to its partner in this person's maps.",
        "Matrix": matrix,
        "MeanDisplacement": result.displacement,
        "ReferenceParticipants": result.members,
        **(_diagnostics(fit, domain) if fit else {}),
    }
    path = output_path("transform", maps.entities, **TO_REFERENCE)
    writer.file(path, about).write_bytes(ITKLinearTransform.from_ras(matrix).to_string().encode())
    _write_posterior(writer, maps, result, shared)
    return WrittenTransform(
        f"bids::{path.as_posix()}", shared, result.resampler, mirrored.resampler
    )
