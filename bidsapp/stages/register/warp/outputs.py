"""The warp's files: both displacement fields, the Jacobian and the posterior SD."""

import numpy as np

from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import Writer
from bidsapp.stages.register.benefit import Assessment, benefit_sidecar
from bidsapp.stages.register.outputs import (
    TO_INDIVIDUAL,
    TO_REFERENCE,
    WrittenTransform,
    discard_transform,
    shared_sidecar,
    transform_id,
)
from bidsapp.stages.register.warp.compute import WarpResult
from bidsapp.stages.register.warp.runs import short_names


def write_warp(
    writer: Writer, result: WarpResult, mirrored: WarpResult, assessment: Assessment | None
) -> WrittenTransform:
    """Write the fields in ITK's format, and the maps that describe them."""
    data, warp = result.data, result.warp
    maps, domain, names = data.maps, data.domain, short_names(data.names)
    entities = maps.entities
    shared = {
        **benefit_sidecar(assessment),
        **shared_sidecar(maps, data.members, domain),
        "RegistrationContrast": names[0] if len(names) == 1 else names,
        "RegistrationTasks": sorted({run.entities["task"] for run in maps.fitted_runs}),
        "RegistrationSettings": {"model": "warp"},
        "TransformID": transform_id(warp.to_participant[domain.region]),
    }
    about = {
        **shared,
        "Description": "Carries a point of the reference to its partner in this participant's "
        "maps, and so resamples them onto the reference.",
        "Units": "mm",
        "ReferenceParticipants": data.members,
        "MeanDisplacement": result.distances.mean(),
        "MaximumDisplacement": result.distances.max(),
        "Prior": {"SD": warp.prior.sd, "Length": warp.prior.length},
        "EffectiveVoxels": warp.effective_voxels,
        "Scale": warp.scale,
    }
    discard_transform(writer, entities)
    path = output_path("field", entities, **TO_REFERENCE)
    writer.displacements(path, domain.grid, warp.to_participant, about)

    uri = f"bids::{path.as_posix()}"
    derived = {**shared, "Sources": [uri]}
    about = {**derived, "Description": "The inverse of its source.", "Units": "mm"}
    inverse = output_path("field", entities, **TO_INDIVIDUAL)
    writer.displacements(inverse, domain.grid, warp.to_template, about)

    locations = domain.locations(domain.region)
    text = "The participant's volume that each voxel stands for, as a multiple of its own."
    jacobian = warp.jacobian[domain.region]
    writer.map(
        output_path("jacobian", entities), locations, jacobian, {**derived, "Description": text}
    )
    text = "The posterior SD of each of the participant's voxels' displacement, along one axis."
    sd = np.zeros_like(result.sd) if maps.is_reference else result.sd
    about = {**derived, "Description": text, "Units": "mm"}
    writer.map(output_path("uncertainty", entities), locations, sd, about)
    return WrittenTransform(uri, shared, result.resampler, mirrored.resampler, whole_mask=True)
