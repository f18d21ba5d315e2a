"""Which template the affine model takes, and the saved mean that it shares with the warp."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bidsapp.dataset.images import open_image
from bidsapp.dataset.maps import MapSet
from bidsapp.dataset.study import Study
from bidsapp.engine.jobs import Job
from bidsapp.errors import UsageError, listing
from bidsapp.methods.arrays import Floats
from bidsapp.methods.registration import Settings
from bidsapp.stages.register.benefit import find_candidates
from bidsapp.stages.register.features import MapFeatures
from bidsapp.stages.register.inputs import MapReader, ParticipantMaps, Reference, find_reference
from bidsapp.stages.register.options import ITERATED, MEAN, TEMPLATE
from bidsapp.stages.register.saved_mean import saved_sidecar
from bidsapp.stages.register.warp.inputs import FittingData, WarpFiles, read_warp_data
from bidsapp.stages.register.warp.runs import short_names
from bidsapp.stages.register.warp.template import plan_template

# The mean of the others lies 1 / (n - 1) of a participant's offset beyond the group's centre, which
# the iterated template corrects. That matters in a small group, where its cost does not.
_FEWEST_FOR_MEAN = 16
_BYTES_PER_VOXEL = 400


def plan_reference(
    study: Study, source_study: Study, source: MapSet, text: str, settings: Settings
) -> tuple[list[Job], Reference]:
    """Resolve `--reference`, and give the job that saves the group's mean if that is taken."""
    large = len(source.participants) >= _FEWEST_FOR_MEAN and settings.posterior == "anatomical"
    if text == MEAN or (text == TEMPLATE and large):
        members = sorted(source.participants.items())
        features = {label: MapFeatures((own,)) for label, own in members}
        fitting = FittingData((source.contrast,), features)
        candidates = find_candidates(study, source)
        memory = _BYTES_PER_VOXEL * open_image(source.maps[0].effect.path).grid.size
        job, reference = plan_template(source_study, fitting, candidates, memory, "affine")
        return [job], reference
    reference = find_reference(TEMPLATE if text == ITERATED else text, source, source_study)
    saved = saved_sidecar(reference.path) if reference.path else None
    if saved and saved["Features"] != [source.contrast]:
        raise UsageError(
            f"{reference.path} is a template of {listing(short_names(saved['Features']))}, and "
            f"--roi fits {source.contrast!r} alone. Give a template that was made of that."
        )
    return [], replace(reference, template=True) if saved else reference


def read_saved_template(
    maps: ParticipantMaps, reader: MapReader, study: Path, root: Path
) -> tuple[ParticipantMaps, tuple[Floats, list[str]] | None]:
    """Read the reference without this participant, if it is a saved mean.

    Returns
    -------
    maps : ParticipantMaps
        With a reference that describes what was read.
    template : tuple or None
        The mean in the domain's array, and its members' labels. None for any other reference.
    """
    if not (maps.reference.template and maps.reference.path):
        return maps, None
    files = WarpFiles(maps, (maps.sources[0].contrast,), MapFeatures((maps.sources,)))
    data = read_warp_data(files, reader.like, study, root)
    mean = data.domain.locations(data.domain.region).frame(data.reference[0], dtype=np.float64)
    return data.maps, (reader.take(mean), data.members)
