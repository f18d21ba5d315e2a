"""The job that estimates the group's template once, before the participants' jobs."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.layout import common_entities
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import AppError, DataError, UsageError, listing
from bidsapp.messages import inform, warn
from bidsapp.methods.arrays import Bools
from bidsapp.options.selection import Selection
from bidsapp.report.blocks import Paragraph, Section
from bidsapp.stages.register.benefit import CandidateMaps, held_out_path, write_held_out
from bidsapp.stages.register.inputs import Reference
from bidsapp.stages.register.saved_mean import write_mean
from bidsapp.stages.register.warp.inputs import FittingData

# With two, each would be moved onto the other, and they would only change places.
FEWEST_MEMBERS = 3


def plan_template(
    study: Study,
    fitting: FittingData,
    candidates: Mapping[str, CandidateMaps],
    memory: int,
    model: str = "warp",
) -> tuple[Job, Reference]:
    """Give the template's job, and the reference that it saves. `study` holds everyone."""
    members, selection = fitting.participants, study.selection
    if len(members) < FEWEST_MEMBERS:
        raise UsageError(
            f"A leave-one-out template needs {FEWEST_MEMBERS} participants, and {len(members)} "
            f"have {fitting.title}. Make everyone's maps first, or give --reference a "
            "participant or an image."
        )
    files = [file for features in members.values() for file in features.files]
    entities = common_entities(files, without=("sub", "contrast", "stat", "desc"))
    path = output_path("template", entities, desc=model)
    if model != "warp":
        entities["desc"] = model  # which tells its job from the warp's
    paths = [x for each in (*members.values(), *candidates.values()) for x in each.paths]
    paths += [selection.mask] if selection.mask else []
    absent = {
        label: study.explain(label, f"has none of {fitting.title}")
        for label in study.participants
        if label not in members
    }
    work = partial(_make_template, path, fitting, absent, candidates, selection)
    job = Job("register", entities, work, tuple(paths), memory, first=True)
    return job, Reference("leave-one-out template", {}, selection.output_dir / path, template=True)


def _usable_members(
    fitting: FittingData, like: Image, given: Path | None
) -> tuple[list[str], Bools]:
    """Give the participants who have data in the `given` mask, and the voxels where any has."""
    allowed = like.grid.volume(read_mask(given, like)) if given else True
    members, mask = [], np.zeros(like.grid.shape, dtype=bool)
    for label, features in fitting.participants.items():
        try:
            covered = features.coverage(like) & allowed
        except AppError as error:  # that participant's own job fails, and the others go on
            warn(f"The template leaves out sub-{label}: {error}")
            continue
        if covered.any():
            members.append(label)
            mask |= covered
        else:
            warn(f"The template leaves out sub-{label}, who has no data in the mask.")
    if len(members) < FEWEST_MEMBERS:
        raise DataError(
            f"A leave-one-out template needs {FEWEST_MEMBERS} participants, and {len(members)} "
            "have usable data. See the warnings, and check --mask."
        )
    return members, mask


def _make_template(
    path: Path,
    fitting: FittingData,
    absent: Mapping[str, str],
    candidates: Mapping[str, CandidateMaps],
    selection: Selection,
    context: Context,
) -> Section | None:
    """Do the job: average everyone's features as they lie, and save the mean with its members.

    `absent` says why each of the study's other participants is no member. The mean of the
    `candidates` that are held out is saved too, and shows whether an alignment helped.
    """
    everyone = fitting.participants
    for label, why in absent.items():
        warn(f"The template is made without sub-{label}, who {why}.")
    if context.running.dry_run:
        print(f"register: a template of {fitting.title} in {len(everyone)} participants")
        return None
    like = open_image(next(iter(everyone.values())).files[0].path)
    members, mask = _usable_members(fitting, like, selection.mask)
    about = {
        "Sources": [file.uri for label in members for file in everyone[label].files],
        # This tells a member from another study's participant of the same label.
        "Study": selection.bids_dir.as_uri(),
    }
    features = ((label, everyone[label].read(like, mask)[0]) for label in members)
    with writing(context.root) as writer:
        write_mean(writer, path, fitting.names, features, like.grid, mask, about)
        write_held_out(writer, held_out_path(path), candidates, like, selection.mask)
    inform(f"template: {context.root / path}")
    text = (
        f"{path.as_posix()} is the mean of {fitting.title} in {mask.sum()} voxels, over "
        f"{listing((f'sub-{label}' for label in members), len(members))}. Each of them is aligned "
        "to the mean of the others. Give this file as --reference to align anyone else to it."
    )
    methods = (
        f"The template was the mean of {len(members)} participants' data in anatomical alignment, "
        "each weighted by the inverse of their data's variance over the voxels. It left out the "
        "participant who was being aligned."
    )
    return Section("Functional alignment: the template", [Paragraph(text)], methods)
