"""Finding and reading each participant's maps and their reference, for any kind of transform."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bidsapp.dataset.companions import NIFTI, Run
from bidsapp.dataset.geometry import require_same_grid
from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.layout import common_entities, comparable
from bidsapp.dataset.lineage import content_mark
from bidsapp.dataset.maps import EffectMap, MapSet, find_map_sets, read_combined
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.runs import find_run_sets
from bidsapp.dataset.study import Study, open_study
from bidsapp.dataset.timing import read_timing
from bidsapp.derivatives.writer import describe_dataset
from bidsapp.errors import DataError, MissingInputError, UsageError, listing, suggestion
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.options.values import path as given_path
from bidsapp.stages.common.wording import command_for, none_found
from bidsapp.stages.register.dependence import design_path
from bidsapp.stages.register.domain import Domain, read_onto
from bidsapp.stages.register.options import TEMPLATE, RegisterOptions


@dataclass(frozen=True)
class Reference:
    """What participants are registered to: an image, one participant's map, or a template.

    Attributes
    ----------
    description : str
        What the sidecars call it. A group test requires that of all its maps to be the same.
    participants : mapping of str to tuple of EffectMap
        The maps that it is made of, by participant. Empty for an image.
    path : Path or None
        The image.
    template : bool
        Whether it is a template, which leaves out the participant who is being registered.
    stale : mapping of str to str
        Why a participant's maps were kept out of the template.
    """

    description: str
    participants: Mapping[str, tuple[EffectMap, ...]]
    path: Path | None = None
    template: bool = False
    stale: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class ParticipantMaps:
    """The files of one participant's job.

    Attributes
    ----------
    entities : dict
        Those that the `sources` share, which name the transform.
    sources : tuple of EffectMap
        The maps that estimate the transform, once they are combined by fixed effects.
    targets, runs : tuple of EffectMap, tuple of Run
        What the transform is applied to.
    reference : Reference
        What the `sources` are registered to.
    mask : Path or None
        `--mask`, outside which all maps count as missing.
    """

    entities: dict[str, str]
    sources: tuple[EffectMap, ...]
    targets: tuple[EffectMap, ...]
    runs: tuple[Run, ...]
    reference: Reference
    mask: Path | None

    @property
    def is_reference(self) -> bool:
        """Whether `--reference` names this participant, whose transform is then the identity."""
        return not self.reference.template and self.entities["sub"] in self.reference.participants

    @property
    def others(self) -> dict[str, tuple[EffectMap, ...]]:
        """The reference's maps, by participant, without this one's."""
        members = self.reference.participants
        return {label: maps for label, maps in members.items() if label != self.entities["sub"]}

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that is read for these."""
        others = [each for maps in self.others.values() for each in maps]
        files: list[EffectMap | Run] = [*self.sources, *self.targets, *others, *self.runs]
        paths = [path for each in files for path in each.paths]
        paths += filter(Path.is_file, map(design_path, self.targets))
        paths += filter(None, [self.reference.path, self.mask])
        return tuple(dict.fromkeys(paths))


def _map_sets(study: Study) -> list[MapSet]:
    """Find the effect maps, of which there must be some, and all of them volumes."""
    sets = find_map_sets(study)
    if not sets:
        raise none_found(study, "effect maps", command_for(study, "glm"))
    for file in (each.effect for contrast in sets for each in contrast.maps):
        if file.extension not in NIFTI:
            raise DataError(f"register needs volumes, unlike {file.path}. Choose with --space.")
    return sets


def open_source_study(study: Study, options: RegisterOptions) -> Study:
    """Open the study as `--register-from` and `--register-on` select the estimating maps."""
    selection, folder = study.selection, options.register_from
    if not (options.reference or "").endswith(NIFTI):  # it may need participants not selected
        selection = replace(selection, participant_label=())
    if folder:
        if not folder.is_dir():
            raise MissingInputError(f"--register-from {folder} is not a folder. Check the path.")
        selection = replace(selection, derivatives=(*selection.derivatives, folder))
        if not options.running.dry_run:  # name it for the sidecars, after the other datasets
            describe_dataset(study)
            describe_dataset(open_study(selection))
    wide = open_study(selection)
    datasets, filters = wide.datasets, dict(study.filters)
    if folder:
        datasets = tuple(each for each in datasets if folder in (each.root, each.root.parent))
        filters.pop("run", None)  # that dataset is meant to hold other runs
    wanted = defaultdict(list)
    for item in options.register_on:
        key, _, label = item.partition("-")
        wanted[key].append(comparable(key, label))
    filters |= {key: tuple(labels) for key, labels in wanted.items()}
    participants = tuple(sorted({*wide.participants, *study.participants}))
    return replace(wide, datasets=datasets, participants=participants, filters=filters)


def find_source(study: Study, source_study: Study, contrast: str | None) -> MapSet:
    """Find the maps that estimate the transforms, by their contrast's name or its file label."""
    sets = _map_sets(source_study)
    names = sorted({each.contrast for each in sets})
    if contrast is None and len(names) > 1:
        raise UsageError(
            "Choose the contrast that estimates the transform with --register-contrast: "
            f"{listing(names)}. It should be independent of those that you will test."
        )
    matching = [each for each in sets if contrast in (None, each.contrast)]
    if not matching:
        matching = [each for each in sets if contrast == each.maps[0].effect.entities["contrast"]]
    if not matching:
        raise UsageError(
            f"No map has the contrast {contrast!r}{suggestion(contrast or '', names)}. "
            f"Give --register-contrast one of {listing(names)}."
        )
    source = matching[0]
    if len(matching) > 1:
        tasks = [f"task-{each.entities.get('task')}" for each in matching]
        raise UsageError(
            f"{listing(tasks)} all have the contrast {source.contrast!r}. Choose the one that "
            f"estimates the transform, as with --register-on {tasks[0]}."
        )
    remedy = f"make theirs with: {command_for(study, 'glm')}"
    named = replace(source_study, named=study.named)
    named.require_named(source.participants, f"map of {source.contrast!r}", remedy)
    return source


def _template(source: MapSet, study: Study) -> Reference:
    members = dict(sorted(source.participants.items()))
    if len(members) < 3:
        raise UsageError(
            f"A leave-one-out template needs 3 participants, and {len(members)} have a map of "
            f"{source.contrast!r}. Make everyone's maps first, or give --reference a "
            "participant or an image."
        )
    if lacking := [f"sub-{label}" for label in study.participants if label not in members]:
        warn(
            f"The template is made without {listing(lacking)}, who have no map of "
            f"{source.contrast!r}. If their maps are still to come, register everyone after that."
        )
    group = hashlib.sha256(" ".join(members).encode()).hexdigest()[:6]
    # Group tests compare this text with that in stored sidecars, so its wording must stay.
    about = f"leave-one-out template of {source.contrast} in {len(members)} people (group {group})"
    stale = {label: why for label, why in study.stale.items() if label not in members}
    return Reference(about, members, template=True, stale=stale)


def find_reference(text: str, source: MapSet, source_study: Study) -> Reference:
    """Resolve `--reference`: the keyword for a template, a NIfTI file, or a participant's label."""
    if text == TEMPLATE:
        return _template(source, source_study)
    if text.endswith(NIFTI):
        path = given_path(text)
        open_image(path)
        return Reference(f"image {path.name} (content {content_mark(path)})", {}, path)
    label = text.removeprefix("sub-")
    if label not in source.participants:
        raise UsageError(
            f"--reference {text!r}{suggestion(text, [TEMPLATE])} is not {TEMPLATE}, a NIfTI file, "
            f"or a participant with a map of {source.contrast!r}: {listing(source.participants)}."
        )
    return Reference(f"{source.contrast} map of sub-{label}", {label: source.participants[label]})


def find_maps(
    study: Study, source: MapSet, reference: Reference, with_runs: bool
) -> list[ParticipantMaps]:
    """Gather the files of each selected participant who has a map in `source`."""
    of_runs = {key: labels for key, labels in study.filters.items() if key != "node"}
    run_sets = find_run_sets(replace(study, filters=of_runs)) if with_runs else []
    sets = find_map_sets(study) if run_sets else _map_sets(study)  # runs alone are enough
    gathered, lacking, mask = [], [], study.selection.mask
    for label in study.participants:
        if label not in source.participants:
            lacking.append(label)
            continue
        own = source.participants[label]
        files = [each.effect for each in own]
        entities = common_entities(files, without=("contrast", "stat", "desc"))
        targets = tuple(each for maps in sets for each in maps.participants.get(label, ()))
        runs = tuple(run for each in run_sets if each.entities["sub"] == label for run in each.runs)
        gathered.append(ParticipantMaps(entities, own, targets, runs, reference, mask))
    names = listing(f"sub-{label}" for label in lacking)
    if not gathered:
        raise MissingInputError(
            f"There is no map of {source.contrast!r} for {names}. "
            f"Make it with: {command_for(study, 'glm')}"
        )
    if lacking:
        warn(f"{names} have no map of {source.contrast!r} and are not registered.", about=lacking)
    return gathered


@dataclass(frozen=True, eq=False)
class MapReader:
    """Reads maps on the grid of `like` into the domain's array, with NaN outside `mask`."""

    like: Image
    domain: Domain
    mask: Bools

    def take(self, flat: Floats) -> Floats:
        """Cut the domain's array out of a flat image."""
        return np.where(self.mask, self.domain.take(flat), np.nan)

    def combined(self, maps: Sequence[EffectMap]) -> Floats:
        """Give one participant's map, by fixed effects if they have several."""
        return self.take(read_combined(maps, self.like)[0])


def open_reader(maps: ParticipantMaps, like: Image, domain: Domain) -> MapReader:
    """Read the mask, and check the targets and runs, so that no fault waits for the fit's end."""
    inside = read_mask(maps.mask, like) if maps.mask else np.ones(like.grid.size, dtype=bool)
    remedy = "Choose one space and resolution with --space."
    for file in (*(each.effect for each in maps.targets), *(run.bold for run in maps.runs)):
        require_same_grid(open_image(file.path).grid, like.grid, (file.path, like.path), remedy)
    for run in maps.runs:
        read_timing(run, open_image(run.bold.path))
    return MapReader(like, domain, domain.take(inside))


def read_reference(
    maps: ParticipantMaps,
    reader: MapReader,
    own: Floats,
    build_template: Callable[[Iterator[Floats]], Floats],
) -> tuple[Floats, list[str]]:
    """Give the reference's map, and the labels of the participants that it is made of.

    For a template, `build_template` is given the others' maps one at a time: those that vary, and
    cover over half as much of the region as this participant's `own` map does.
    """
    reference, region = maps.reference, reader.domain.region
    covered = np.isfinite(own[region]).sum()
    if not covered:
        raise DataError(
            f"{reader.like.path} has no data in the {reader.domain.description}. Check --roi."
        )
    if reference.path:
        return reader.take(read_onto(reference.path, reader.like, linear=True)), []
    if not reference.template:
        return reader.combined(*reference.participants.values()), list(reference.participants)
    for label, why in reference.stale.items():
        warn(f"The template leaves out the stale results of sub-{label}, {why}.", about=[label])
    used: list[str] = []

    def members() -> Iterator[Floats]:
        for label, theirs in maps.others.items():
            values = reader.combined(theirs)
            inside = values[region & np.isfinite(values)]
            if 2 * len(inside) > covered and np.ptp(inside):
                used.append(label)
                yield values
        if unusable := [f"sub-{label}" for label in maps.others if label not in used]:
            warn(f"The template leaves out {listing(unusable)}, for too little data in the region.")

    return build_template(members()), used
