"""The job that estimates the group's template once, before the participants' jobs."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.layout import common_entities
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context
from bidsapp.errors import AppError, DataError, UsageError, listing
from bidsapp.messages import inform, warn
from bidsapp.methods.arrays import Bools
from bidsapp.report.blocks import Paragraph, Section
from bidsapp.stages.register.benefit import CandidateMaps, held_out_path, write_held_out
from bidsapp.stages.register.saved_mean import write_mean
from bidsapp.stages.register.warp.inputs import FittingData

# With two, each would be moved onto the other, and they would only change places.
FEWEST_MEMBERS = 3


@dataclass(frozen=True)
class TemplateFiles:
    """The files of the template's job.

    Attributes
    ----------
    entities : dict
        Those that everyone's features share, which name the template.
    fitting : FittingData
        Everyone's features, whoever is selected.
    mask : Path or None
        `--mask`.
    study : Path
        BIDS_DIR, which tells a member from another study's participant of the same label.
    absent : mapping of str to str
        Why each of the study's other participants is no member.
    candidates : mapping of str to CandidateMaps
        Everyone's other maps. The mean of those that are held out shows whether a warp helped.
    model : str
        The model that it is made for, which names its file.
    """

    entities: dict[str, str]
    fitting: FittingData
    mask: Path | None
    study: Path
    absent: Mapping[str, str]
    candidates: Mapping[str, CandidateMaps]
    model: str = "warp"

    @property
    def path(self) -> Path:
        """The template's place in the output folder."""
        return output_path("template", self.entities, desc=self.model)

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that is read for it."""
        paths = [path for each in self.fitting.participants.values() for path in each.paths]
        paths += [path for each in self.candidates.values() for path in each.paths]
        return (*paths, self.mask) if self.mask else tuple(paths)


def find_template(
    fitting: FittingData, study: Study, candidates: dict[str, CandidateMaps]
) -> TemplateFiles:
    """Gather the files of the template's job. `study` holds everyone, whoever is selected."""
    members = fitting.participants
    if len(members) < FEWEST_MEMBERS:
        raise UsageError(
            f"A leave-one-out template needs {FEWEST_MEMBERS} participants, and {len(members)} "
            f"have {fitting.title}. Make everyone's maps first, or give --reference a "
            "participant or an image."
        )
    files = [file for features in members.values() for file in features.files]
    entities = common_entities(files, without=("sub", "contrast", "stat", "desc"))
    absent = {
        label: study.explain(label, f"has none of {fitting.title}")
        for label in study.participants
        if label not in members
    }
    return TemplateFiles(
        entities, fitting, study.selection.mask, study.selection.bids_dir, absent, candidates
    )


def _usable_members(files: TemplateFiles, like: Image) -> tuple[list[str], Bools]:
    """Give the participants who have data in the mask, and the voxels where any of them has."""
    allowed = like.grid.volume(read_mask(files.mask, like)) if files.mask else True
    members, mask = [], np.zeros(like.grid.shape, dtype=bool)
    for label, features in files.fitting.participants.items():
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


def make_template(files: TemplateFiles, context: Context) -> Section | None:
    """Do the job: average everyone's features as they lie, and save the mean with its members."""
    fitting, everyone = files.fitting, files.fitting.participants
    for label, why in files.absent.items():
        warn(f"The template is made without sub-{label}, who {why}.")
    if context.running.dry_run:
        print(f"register: a template of {fitting.title} in {len(everyone)} participants")
        return None
    like = open_image(next(iter(everyone.values())).first_image)
    members, mask = _usable_members(files, like)
    about = {
        "Sources": [uri for label in members for uri in everyone[label].uris],
        "Study": files.study.as_uri(),
    }
    features = ((label, everyone[label].read(like, mask)[0]) for label in members)
    with writing(context.root) as writer:
        write_mean(writer, files.path, fitting.names, features, like.grid, mask, about)
        write_held_out(writer, held_out_path(files.path), files.candidates, like, files.mask)
    inform(f"template: {context.root / files.path}")
    text = (
        f"{files.path.as_posix()} is the mean of {fitting.title} in {mask.sum()} voxels, over "
        f"{listing((f'sub-{label}' for label in members), len(members))}. Each of them is aligned "
        "to the mean of the others. Give this file as --reference to align anyone else to it."
    )
    methods = (
        f"The template was the mean of {len(members)} participants' data in anatomical alignment, "
        "each weighted by the inverse of their data's variance over the voxels. It left out the "
        "participant who was being aligned."
    )
    return Section("Functional alignment: the template", [Paragraph(text)], methods)
