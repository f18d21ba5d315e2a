"""Finding what the warp is fitted to, and reading a participant's features and their reference."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp.dataset.companions import NIFTI
from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.maps import MapSet
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.study import Study
from bidsapp.dataset.text import listed
from bidsapp.errors import DataError, MissingInputError, UsageError, listing
from bidsapp.messages import silenced, warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.options.values import path as given_path
from bidsapp.stages.common.wording import command_for
from bidsapp.stages.register.domain import Domain, read_volumes_onto, whole_domain
from bidsapp.stages.register.features import MapFeatures
from bidsapp.stages.register.inputs import (
    ParticipantMaps,
    Reference,
    choose_sources,
    effect_map_sets,
    map_sets_if_any,
    note_idle_cleaning,
)
from bidsapp.stages.register.options import RegisterOptions
from bidsapp.stages.register.saved_mean import SavedMean, saved_sidecar
from bidsapp.stages.register.warp.runs import (
    RunFeatures,
    find_fitting_runs,
    short_names,
    stretches_named,
)


@dataclass(frozen=True)
class FittingData:
    """What estimates the warps: the features' `names`, and each participant's, by label."""

    names: tuple[str, ...]
    participants: Mapping[str, MapFeatures | RunFeatures]

    @property
    def title(self) -> str:
        """What messages call the features."""
        return listing(short_names(self.names), 4)

    @property
    def runs(self) -> dict[str, RunFeatures]:
        """The participants' features if they are BOLD, and otherwise nothing."""
        return {k: each for k, each in self.participants.items() if isinstance(each, RunFeatures)}


@dataclass(frozen=True)
class WarpFiles:
    """The files of one participant's job.

    Attributes
    ----------
    maps : ParticipantMaps
        What the warp is applied to, and its reference. A template is the reference's `path`.
    names : tuple of str
        The features' names.
    features : MapFeatures or RunFeatures
        The participant's own.
    partner : MapFeatures, RunFeatures or None
        Those of the participant whom `--reference` names.
    """

    maps: ParticipantMaps
    names: tuple[str, ...]
    features: MapFeatures | RunFeatures
    partner: MapFeatures | RunFeatures | None = None

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that is read for these."""
        paths = [*self.maps.paths, *self.features.paths]
        paths += self.partner.paths if self.partner else ()
        return tuple(dict.fromkeys(paths))


@dataclass(frozen=True, eq=False)
class WarpData:
    """What one fit needs.

    Attributes
    ----------
    maps, names
        As in `WarpFiles`, but with a reference that describes what was read.
    domain : Domain
        The whole grid, whose `region` is the mask.
    own, variances, reference : array (feature, voxel)
        With NaN for no data. `variances` may be None.
    members : list of str
        The labels of the participants that the reference is made of.
    """

    maps: ParticipantMaps
    names: tuple[str, ...]
    domain: Domain
    own: Floats
    variances: Floats | None
    reference: Floats
    members: list[str]


def _find_fitting_maps(
    study: Study, everyone: Study, options: RegisterOptions, image: Path | None, saved: list[str]
) -> FittingData:
    """Find each participant's maps of the contrasts that estimate the warp.

    `image` is the reference, if that is one, and `saved` its features, if it is a saved template.
    """
    sets, names = effect_map_sets(everyone), options.register_contrast or saved
    if not names and (options.register_on or options.register_from):
        names = sorted({each.contrast for each in sets})
    # With an image for a reference only the selected participants are seen, who may lack some.
    chosen = choose_sources(study, everyone, sets, names, may_lack=image is not None)
    if image:
        chosen = _in_order_of_image(chosen, image, saved)
    labels = sorted({label for each in chosen for label in each.participants})
    participants = {
        label: MapFeatures(tuple(each.participants.get(label, ()) for each in chosen))
        for label in labels
    }
    for label in study.participants:
        lacking = [each.contrast for each in chosen if label not in each.participants]
        if lacking and label in participants:
            warn(
                f"sub-{label} has no map of {listing(lacking)}, and is fitted on the rest.", [label]
            )
    return FittingData(tuple(each.contrast for each in chosen), participants)


def find_fitting_data(study: Study, source_study: Study, options: RegisterOptions) -> FittingData:
    """Find the features: the selected effect maps or, where there are none, the runs' volumes."""
    reference = options.reference or ""
    image = given_path(reference) if reference.endswith(NIFTI) else None
    about = saved_sidecar(image) if image else None
    saved = [str(name) for name in about["Features"]] if about else []
    stretches = stretches_named(saved)
    names_runs = bool(stretches) or "desc-preproc" in options.register_on
    with silenced():  # the maps are sought again below
        of_maps = options.register_contrast or (not names_runs and map_sets_if_any(source_study))
    if of_maps or (image and not stretches):
        note_idle_cleaning(options)
        return _find_fitting_maps(study, source_study, options, image, saved)
    try:
        participants = find_fitting_runs(study, source_study, options.cleaning, stretches)
    except MissingInputError as error:
        raise type(error)(
            f"{error} Effect maps would do too: {command_for(study, 'glm')}"
        ) from None
    rows = next(iter(participants.values())).stretches
    return FittingData(tuple(each.name for each in rows), participants)


def _in_order_of_image(chosen: list[MapSet], path: Path, saved: list[str]) -> list[MapSet]:
    """Check that the image has a volume for each contrast. A saved template names their order."""
    by_name, count = {each.contrast: each for each in chosen}, open_image(path).count
    if saved:
        if set(saved) != set(by_name):
            raise UsageError(
                f"{path} is a template of {listing(saved)}, not of {listing(by_name)}. "
                "Leave out --register-contrast, or make another template."
            )
        return [by_name[name] for name in saved]
    if count != len(chosen):
        raise UsageError(
            f"--reference {path} has {count} volumes, for the {len(chosen)} contrasts "
            f"{listing(by_name)}. Give one for each, in the order of --register-contrast. A "
            "template that boldalign saved needs its JSON file beside it."
        )
    return chosen


def _check_stranger(saved: SavedMean, label: str, path: Path, study: Path, root: Path) -> None:
    """Refuse a member whose features have changed, since they cannot be taken out any more."""
    if label not in saved.sidecar["Members"]:
        return
    if saved.sidecar.get("Study") == study.as_uri() or path.is_relative_to(root):
        raise DataError(
            f"The template {path} holds other data of sub-{label} than are fitted now, so it "
            "cannot leave them out. Give the --register-on and cleaning that it was made with, "
            "or make it "
            "again by leaving out --reference."
        )
    warn(
        f"The template {path.name} has a sub-{label} with other data, from another folder, who is "
        "taken to be someone else. If it is the same participant, make the template again."
    )


def _read_from_template(
    files: WarpFiles, path: Path, like: Image, mask: Bools | None, study: Path, root: Path
) -> WarpData:
    saved, label = SavedMean.read(path, like), files.maps.entities["sub"]
    if tuple(saved.sidecar["Features"]) != files.names:
        raise DataError(f"Another command has replaced {path} meanwhile. Run this one again.")
    region = saved.mask | files.features.coverage(like) if mask is None else mask
    # A member is taken out on the template's own voxels, whatever the mask is now.
    voxels = region | saved.mask
    own, variances = files.features.read(like, voxels)
    mean, member = saved.for_participant(own, voxels)
    if member is None:
        _check_stranger(saved, label, path, study, root)
    kept, members = region[voxels], saved.sidecar["Members"]
    sources = listed(saved.sidecar.get("Sources")) if path.is_relative_to(root) else []
    # Group tests compare this text between participants, members or not.
    content = saved.sidecar["TemplateID"][:8]
    text = f"leave-one-out template of {len(members)} participants (content {content})"
    read = Reference(text, {}, path, template=True, sources=sources, of_others=not member)
    return WarpData(
        replace(files.maps, reference=read),
        files.names,
        whole_domain(like.grid, region, files.maps.mask),
        own[:, kept],
        None if variances is None else variances[:, kept],
        mean[:, kept],
        [each for each in members if each != member],
    )


def read_warp_data(files: WarpFiles, like: Image, study: Path, root: Path) -> WarpData:
    """Read the participant's features and the reference's. `study` and `root` are the folders."""
    maps, path = files.maps, files.maps.reference.path
    mask = like.grid.volume(read_mask(maps.mask, like)) if maps.mask else None
    if path and (maps.reference.template or saved_sidecar(path)):
        data = _read_from_template(files, path, like, mask, study, root)
    else:
        region = files.features.coverage(like) if mask is None else mask
        if files.partner:
            if mask is None:
                region = region | files.partner.coverage(like)
            reference = files.partner.read(like, region)[0]
            sources = [file.uri for file in files.partner.files]
            maps = replace(maps, reference=replace(maps.reference, sources=sources))
        else:
            assert path
            volumes = read_volumes_onto(open_image(path), like, len(files.names))
            reference = np.array([like.grid.volume(x)[region] for x in volumes])
        own, variances = files.features.read(like, region)
        domain, members = whole_domain(like.grid, region, maps.mask), maps.reference.participants
        data = WarpData(maps, files.names, domain, own, variances, reference, list(members))
    if not np.isfinite(data.own).any():
        raise DataError(
            f"{like.path} has no data in the {data.domain.description}. Check it, and --mask."
        )
    return data
